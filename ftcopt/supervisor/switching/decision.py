"""The record of what a supervisor decided, and why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ftcopt.exhibits import plain


@dataclass
class Assessment:
    """How one fallback was judged. ``delays`` are the intervals after which it would pass."""

    recovers: bool
    margin: float | None
    evidence: str
    reason: str
    delays: list[list[float]] | None = None
    region: dict[str, Any] | None = None


@dataclass
class Decision:
    """The ``delay`` includes the ``detection_time``. The last three fields are a network's."""

    time: float
    cause: str
    detection_time: float
    delay: float
    state: dict[str, float]
    predicted: dict[str, float]
    chosen: str | None
    forced: bool
    fallbacks: dict[str, Assessment]
    guaranteed: bool = False
    outcome: str = "it never took effect"
    delays_examined: list[float] | None = None
    unit: str | None = None
    bounds: Mapping[str, Sequence[float]] | None = None
    predicted_range: dict[str, list[float]] | None = None

    def stored(self) -> dict[str, Any]:
        """As the summary holds it, without the optional fields that were not filled in."""
        fallbacks = {name: _filled(entry) for name, entry in self.fallbacks.items()}
        return plain(_filled(self) | {"fallbacks": fallbacks})


def _filled(record: Any) -> dict[str, Any]:
    optional = {item.name for item in fields(record) if item.default is None}
    return {k: v for k, v in vars(record).items() if v is not None or k not in optional}
