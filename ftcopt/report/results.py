"""Designs and results as data: what a study returns, and what is stored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ftcopt.arrays import Array
from ftcopt.errors import unknown


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The result of the offline work. ``data`` is the content of ``design.json``."""

    data: dict[str, Any]

    @property
    def fingerprint(self) -> str:
        """A digest of all that the design depends on."""
        return self.data["fingerprint"]

    @property
    def operating_point(self) -> dict[str, float]:
        """The steady states and inputs."""
        return self.data["operating_point"]

    @property
    def sets(self) -> dict[str, Any]:
        """Each :class:`ftcopt.sets.SafeSet`, by name."""
        from ftcopt.sets.safe_set import SafeSet

        return {name: SafeSet.from_json(entry) for name, entry in self.data["sets"].items()}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One scenario's run. ``summary`` is its entry in ``summary.json``; ``result["x"]`` a column."""

    name: str
    summary: dict[str, Any]
    columns: dict[str, Array]
    details: dict[str, Any]
    design: Design

    def __getitem__(self, column: str) -> Array:
        if column not in self.columns:
            raise unknown("column", column, self.columns)
        return self.columns[column]

    @property
    def verdict(self) -> str:
        """``safe``, ``violated`` or ``diverged``."""
        return self.summary["verdict"]

    @property
    def recovered(self) -> bool:
        """Whether it kept its limits and came back to its set point in time."""
        return self.summary["recovered"]

    @property
    def violations(self) -> list[dict[str, Any]]:
        """The first crossing of each limit."""
        return self.summary["violations"]

    def events(self, kind: str | None = None) -> list[dict[str, Any]]:
        """The timeline, or its events of one kind."""
        return [event for event in self.summary["events"] if kind in (None, event["kind"])]


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[str, Result]):
    """The results of a study by scenario, with its design.

    ``fingerprints`` holds that of every scenario now in the study, run or not; a stored result with
    another is stale.
    """

    design: Design
    scenarios: dict[str, Result]
    fingerprints: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Result:
        return self.scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scenarios)

    def __len__(self) -> int:
        return len(self.scenarios)
