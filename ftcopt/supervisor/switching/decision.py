"""The record of what a supervisor decided, and why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ftcopt.exhibits import plain
from ftcopt.simulation.protocol.recovery import Prospect


@dataclass
class Decision:
    """``delay`` includes the ``detection_time``. The fields from ``unit`` on are a network's.

    ``first_choice`` is the fallback that was picked from the forecast, if another one acted.
    """

    time: float
    cause: str
    detection_time: float
    delay: float
    state: dict[str, float]
    predicted: dict[str, float]
    chosen: str | None
    forced: bool
    fallbacks: dict[str, Prospect]
    guaranteed: bool = False
    first_choice: str | None = None
    outcome: str = "it never took effect"
    delays: dict[str, list[list[float]]] = field(default_factory=dict)
    delays_examined: list[float] | None = None
    predicted_range: dict[str, list[float]] | None = None
    unit: str | None = None
    bounds: Mapping[str, Sequence[float]] | None = None
    regions: dict[str, dict[str, Any]] = field(default_factory=dict)

    def reconsidered(self, now: float) -> tuple[str, float]:
        """The cause and the detection time of a decision that replaces this one."""
        return f"a better estimate, after {self.cause}", self.detection_time + now - self.time

    def stored(self) -> dict[str, Any]:
        """As the summary holds it: a fallback's delays and region stand in its own entry."""
        given = {k: plain(v) for k, v in vars(self).items() if v is not None or k == "chosen"}
        extras = {"delays": given.pop("delays"), "region": given.pop("regions")}
        for name, entry in given["fallbacks"].items():
            del entry["records"]
            entry |= {key: found[name] for key, found in extras.items() if name in found}
        return given
