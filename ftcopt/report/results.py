"""Designs and results as data: what a study returns, and what is stored."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftcopt.errors import InputError
from ftcopt.report.data.folder import Folder, Location, stored_folder
from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.html import notebook
from ftcopt.report.html.page import REPORT
from ftcopt.report.parts import PartDesign, find_part
from ftcopt.report.plots.figures import plot_result, plot_results
from ftcopt.report.store import store, store_failure

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Design(DesignRecord):
    """The result of the offline work. ``data`` is the content of ``design.json``."""

    @property
    def sets(self) -> dict[str, Any]:
        """Each :class:`ftcopt.sets.SafeSet`, by name."""
        from ftcopt.sets.safe_set import SafeSet

        return {name: SafeSet.from_json(entry) for name, entry in self.data["sets"].items()}

    def part(self, name: str) -> Any:
        """The design of one part, such as "main" or "controllers.main", with NumPy arrays.

        A set is a :class:`ftcopt.sets.SafeSet`. Of any other part, each key of its entry in
        ``design.json`` is an attribute, as in ``design.part("main").K``.
        """
        roles = ("controllers", "observers", "sets", "supervisor", "analyses")
        role, name = find_part({role: self.data[role] for role in roles}, name)
        return self.sets[name] if role == "sets" else PartDesign(self.data[role][name])

    def save(self, folder: Location) -> Path:
        """Store it in ``folder`` with a report, and return its file.

        Results that are there stay, with the designs that they were run on. A design that failed
        never displaces a whole one.
        """
        if self.failure:
            return store_failure(folder, self)
        return store(folder, self).path / "design.json"

    def save_mat(self, path: Location) -> Path:
        """Write it for MATLAB: each key of ``data`` is a variable, and each table a struct."""
        from ftcopt.report.data.matlab import write_mat

        write_mat(self.data, Path(path))
        return Path(path)

    def _repr_html_(self) -> str:
        return notebook.design_html(self)

    def __repr__(self) -> str:
        sets = [f"{name} {s['status']} ({s['evidence']})" for name, s in self.data["sets"].items()]
        parts = [*self.data["controllers"], *self.data["observers"], *sets]
        said = f"failed: {self.failure}" if self.failure else ", ".join(parts) or "open loop"
        return f"<Design of {self.data['name']!r}: {said}>"


@dataclass(frozen=True, eq=False, repr=False)
class Result(RunRecord):
    """One scenario's run. ``summary`` is its entry in summary.json; ``result["x"]`` a column."""

    design: Design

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
        return plot_result(self, ax, signals)

    def _repr_html_(self) -> str:
        return notebook.run_html(self)

    def __repr__(self) -> str:
        recovery = {True: "recovered", False: "not recovered", None: "recovery unknown"}
        said = [self.verdict, recovery[self.recovered]]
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
        return plot_results(self, ax, signals)

    def save(self, folder: Location) -> Path:
        """Store them in ``folder``, keeping its other scenarios, and return the report's file."""
        return store(folder, self.design, self.scenarios, self.fingerprints).path / REPORT

    def _repr_html_(self) -> str:
        return notebook.runs_html(self.design, self)

    def __repr__(self) -> str:
        verdicts = ", ".join(f"{name} {result.verdict}" for name, result in self.items())
        return f"<Results of {self.design.data['name']!r}: {verdicts or 'no scenarios'}>"


def load_results(folder: Location) -> Results:
    """The results stored in ``folder``. A summary's ``stale`` says that the study has changed."""
    found = stored_folder(folder)
    if found.design is None:
        raise InputError("has no design.json; run the study again", file=str(folder))
    design = functools.cache(lambda record: Design(record.data))
    scenarios = {
        name: Result(name, run.summary, run.columns, run.details, design(run.design))
        for name, run in found.results().items()
    }
    return Results(design(found.design), scenarios, (found.summary or {}).get("fingerprints", {}))


def load_designs(folder: Location) -> list[Design]:
    """The designs in ``folder``, if any, for ``stored`` of a study's ``design`` and ``run``."""
    return [Design(record.data) for record in Folder.read(folder).designs()]
