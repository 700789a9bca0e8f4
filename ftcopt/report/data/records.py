"""A design and a run as plain data, which is all that storing and drawing them takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ftcopt.arrays import Array
from ftcopt.errors import unknown


@dataclass(frozen=True, eq=False, repr=False)
class DesignRecord:
    """The content of ``design.json``."""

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
    def failure(self) -> str | None:
        """Why the design stopped short, if it did."""
        return self.data.get("failure")


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord:
    """A run's entry in ``summary.json``, its CSV file, its file of details, and its design."""

    name: str
    summary: dict[str, Any]
    columns: dict[str, Array]
    details: dict[str, Any]
    design: DesignRecord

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
