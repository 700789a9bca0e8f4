"""Designs and results as data: what a study returns, and what is stored."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftcopt.arrays import Array
from ftcopt.errors import unknown

if TYPE_CHECKING:
    import pandas as pd

Location = str | os.PathLike[str]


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

    @property
    def failure(self) -> str | None:
        """Why the design stopped short, if it did."""
        return self.data.get("failure")

    def save(self, folder: Location) -> Path:
        """Store it in ``folder`` with a report, and return its file.

        Results that are there stay, with the designs that they were run on. A design that failed
        never displaces a whole one.
        """
        from ftcopt.report.html.store import store, store_failure

        if self.failure:
            return store_failure(folder, self)
        return store(folder, self).path / "design.json"

    def save_mat(self, path: Location) -> Path:
        """Write it for MATLAB: each key of ``data`` is a variable, and each table a struct."""
        from ftcopt.report.data.matlab import write_mat

        write_mat(self.data, Path(path))
        return Path(path)

    def __repr__(self) -> str:
        sets = [f"{name} {s['status']} ({s['evidence']})" for name, s in self.data["sets"].items()]
        parts = [*self.data["controllers"], *self.data["observers"], *sets]
        said = f"failed: {self.failure}" if self.failure else ", ".join(parts) or "open loop"
        return f"<Design of {self.data['name']!r}: {said}>"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One scenario's run. ``summary`` is its entry in summary.json; ``result["x"]`` a column."""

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

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the columns, as in the CSV file; ``attrs["units"]`` holds their units."""
        import pandas as pd

        frame = pd.DataFrame(self.columns, copy=True)
        frame.attrs["units"] = dict(self.details.get("units", {}))
        return frame

    def plot(self, ax: Any = None, signals: str | Sequence[str] | None = None) -> Any:
        """Plot ``signals`` against time with their limits, set points, estimates and events.

        ``ax`` is one Matplotlib axes, or one for each signal; without it a figure is made, by
        default of the states and inputs. Returns the axes: an array if there are several.
        """
        from ftcopt.report.plots.figures import plot_result

        return plot_result(self, ax, signals)

    def __repr__(self) -> str:
        said = [self.verdict, "recovered" if self.recovered else "not recovered"]
        said += [f"{v['variable']} crossed at t = {v['time']:.6g}" for v in self.violations[:1]]
        said += ["stale"] if self.summary.get("stale") else []
        return f"<Result {self.name!r}: {', '.join(said)}>"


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

    @property
    def frame(self) -> pd.DataFrame:
        """The scenarios' frames, one below the other, indexed by scenario and sample."""
        import pandas as pd

        frames = {name: result.frame for name, result in self.items()}
        return pd.concat(frames, names=["scenario", "sample"]) if frames else pd.DataFrame()

    def plot(self, ax: Any = None, signals: str | Sequence[str] | None = None) -> Any:
        """Overlay the scenarios; the arguments are those of :meth:`Result.plot`."""
        from ftcopt.report.plots.figures import plot_results

        return plot_results(self, ax, signals)

    def save(self, folder: Location) -> Path:
        """Store them in ``folder``, keeping its other scenarios, and return the report's file."""
        from ftcopt.report.html.store import REPORT, store

        return store(folder, self.design, self.scenarios, self.fingerprints).path / REPORT

    def __repr__(self) -> str:
        verdicts = ", ".join(f"{name} {result.verdict}" for name, result in self.items())
        return f"<Results of {self.design.data['name']!r}: {verdicts or 'no scenarios'}>"
