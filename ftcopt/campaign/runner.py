"""Runs a campaign in a results folder, from where it stopped."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ftcopt.campaign.changes import reasons
from ftcopt.campaign.exhibits import HEADLINES, Exhibits
from ftcopt.campaign.judge import COLUMNS
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.campaign.pools import Pool, pool_for
from ftcopt.campaign.rows import Row, Rows
from ftcopt.campaign.search import refine as refine_tallies
from ftcopt.campaign.summary import summary_of
from ftcopt.campaign.tally import Tallies
from ftcopt.errors import InputError
from ftcopt.exhibits import Table
from ftcopt.interrupts import interruptible
from ftcopt.report.data.files import damaged, read_json
from ftcopt.report.data.folder import Folder, Location
from ftcopt.report.data.staging import take_lock
from ftcopt.report.html.notebook import exhibits_html
from ftcopt.report.results import Result, load_designs
from ftcopt.report.store import store
from ftcopt.study.study import Progress, Study, load_study

if TYPE_CHECKING:
    import pandas as pd

SWEEP, SEARCH, STATE = "campaign.csv", "campaign.search.csv", "campaign.json"
_STATE = {
    "identity": {
        "designs": {str: {"tables": dict, "fingerprint": str}},
        "campaign": {"seed": int, "runs": int, "cases": dict},
        "code": str,
    }
}


@dataclass(frozen=True)
class CampaignResult:
    """A finished campaign. ``summary`` and ``exhibits`` are those of ``campaign.json``."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    exhibits: list[dict[str, Any]] = field(repr=False)
    _plan: RunPlan = field(repr=False)

    def frame(self, search: bool = False) -> pd.DataFrame:
        """The rows of the sweep by run; with ``search``, those of the searches too."""
        import pandas as pd

        names = [SWEEP, SEARCH] if search and self.summary["search_runs"] else [SWEEP]
        plan = self._plan
        records = (
            {"run": task.run, "design": plan.designs[task.design], "seed": task.seed}
            | {"case": plan.cases[task.case].name, **task.values}
            | {key: cell for key, cell in zip(COLUMNS, outcome, strict=True) if cell is not None}
            for name in names
            for task, outcome in Rows(self.folder / name, plan)
        )
        columns = ["run", "design", "case", *plan.axes, "seed", *COLUMNS]
        return pd.DataFrame(records, columns=columns).set_index("run")

    def rerun(self, run: int, supervised: bool = True) -> Result:
        """One run again, as an ordinary scenario, with or without the supervisor."""
        return _rerun(self._plan, self.folder, run, supervised, None)

    def _repr_html_(self) -> str:
        headlines = (item for item in self.exhibits if item["title"] in HEADLINES)
        return exhibits_html(f"Campaign of {self._plan.study.name}", headlines)


@interruptible()
def run_campaign(
    study: Study | Location,
    out: Location,
    *,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    compare: Sequence[Study | Location] = (),
    refine: bool | None = None,
    restart: bool = False,
    progress: Progress | None = None,
) -> CampaignResult:
    """Run a study's campaign, and store its rows and its report in the folder ``out``.

    ``runs``, ``seed`` and ``refine`` replace those of the study. ``workers`` is the number of
    processes, by default one for each core; with 0 all runs are made in this one. ``scheduler`` is
    the address of a Dask cluster instead. The studies in ``compare`` meet the same faults. A
    campaign that is already in ``out`` is resumed, unless ``restart`` discards it.
    """
    main, *others = (s if isinstance(s, Study) else load_study(s) for s in (study, *compare))
    report = progress or (lambda label, share: None)
    folder = Folder.for_study(out, main.name)
    given = {"runs": runs, "seed": seed, "refine": refine}
    plan = RunPlan(main, {key: value for key, value in given.items() if value is not None}, others)
    settings, path = plan.settings, folder.path
    state: dict[str, Any] = {
        "identity": plan.identity(),
        "search": [settings.tolerance, settings.search],
    }
    with _alone(path), contextlib.ExitStack() as stack:
        before = None if restart else _resumable(path, state["identity"])
        if any(entry["file"].casefold() == SWEEP for entry in folder.entries.values()):
            raise InputError(
                "holds a scenario named campaign; choose another folder (--out)", file=str(path)
            )
        known = load_designs(path)
        designs = [item.design(progress, known) for item in plan.distinct]
        pool = stack.enter_context(contextlib.closing(pool_for(plan, workers, scheduler)))
        sweep, search = Rows(path / SWEEP, plan), Rows(path / SEARCH, plan)
        # The old rows go before the new identity is written, so that no kill can pair them.
        if before is None:
            sweep.path.unlink(missing_ok=True)
        stale = before is None or before.get("search") != state["search"]
        retry = sweep.has_outdated()
        if stale or retry or search.has_outdated():
            search.path.unlink(missing_ok=True)
        if retry:
            sweep.drop_outdated()

        def save(**content: Any) -> Folder:
            prints, campaign = main.fingerprints(), content | state
            return store(path, main.design(), None, prints, variants=designs, campaign=campaign)

        done = np.zeros(plan.total + 1, dtype=bool)
        for number in sweep.runs():
            if number > plan.total:
                raise damaged(sweep.path, f"the campaign has no run {number}")
            done[number] = True
        if stale or not done[1:].all():
            caption = "This campaign has not finished. Run the same command again to resume it."
            save(complete=False, exhibits=[Table("Unfinished", ["runs"], [[plan.total]], caption)])
        sweep.mend()
        _sweep(plan, pool, sweep, done, report)
        report("Reading the rows", None)
        sweep.sort()
        tallies = Tallies(plan)
        for row in sweep:
            tallies.add(row)
        if settings.refine:
            refine_tallies(plan, tallies, _searcher(pool, search, report))
            search.sort()
        stack.close()
        report("Writing the report", None)
        summary = summary_of(tallies)
        stored = save(complete=True, summary=summary, exhibits=Exhibits(tallies, summary).all())
    content = stored.campaign or {}
    return CampaignResult(path, content["summary"], content["exhibits"], plan)


def _resumable(path: Path, identity: Mapping[str, Any]) -> dict[str, Any] | None:
    """The stored state of this very campaign, if there is one; any other is refused."""
    if not (path / STATE).exists():
        if os.path.lexists(path / SWEEP):
            raise InputError(
                f"has no {STATE} beside it, so it cannot be resumed; replace it with --restart, or "
                "choose another folder (--out)",
                file=str(path / SWEEP),
            )
        return None
    stored = read_json(path / STATE, _STATE)
    if why := reasons(stored["identity"], identity):
        raise InputError(
            f"cannot resume the campaign, as the study has changed since it began: {why}. Undo "
            "that, choose another folder (--out), or discard the rows with --restart",
            file=str(path),
        )
    return stored


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[None]:
    """Refuse a folder in which another campaign is running, where the file system has locks."""
    path.mkdir(parents=True, exist_ok=True)
    with (path / ".campaign.lock").open("ab") as file:
        if not take_lock(file.fileno(), wait=False):
            remedy = "wait, or choose another folder (--out)"
            raise InputError(f"another campaign is running here; {remedy}", file=str(path))
        yield


def _sweep(plan: RunPlan, pool: Pool, rows: Rows, done: Any, progress: Progress) -> None:
    """Make the runs that are not ``done``."""
    count = int(done.sum())
    progress(f"{count:,} of {plan.total:,} runs", count / plan.total)
    if count == plan.total:
        return
    pool.prepare(plan.total - count)
    first: tuple[float, int] | None = None
    for finished in pool.map((t for t in plan.tasks() if not done[t.run]), plan.total - count):
        rows.append(finished)
        count += len(finished)
        words = f"{count:,} of {plan.total:,} runs"
        # The pace counts from the first rows, since starting the workers says nothing about it.
        if first is None and finished:
            first = time.monotonic(), count
        elif first is not None and count > first[1]:
            pace = (time.monotonic() - first[0]) / (count - first[1])
            words += f", {time_in_words(pace * (plan.total - count))} left"
        progress(words, count / plan.total)


def time_in_words(seconds: float) -> str:
    """A time on the clock, as exactly as an estimate deserves."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _searcher(pool: Pool, rows: Rows, progress: Progress) -> Callable[[list[RunTask]], list[Row]]:
    """Makes the runs of a round of searches, but for those that are stored."""
    rows.mend()
    known = {row.task.run: row for row in rows}

    def run(tasks: list[RunTask]) -> list[Row]:
        missing = [task for task in tasks if task.run not in known]
        for finished in pool.map(missing, len(missing)):
            rows.append(finished)
            for task, outcome in finished:
                known[task.run] = Row(task, outcome)
            progress(f"Searching for borders and worst cases: {len(known):,} runs", None)
        return [known[task.run] for task in tasks]

    return run


def rerun(
    study: Study,
    out: Location,
    run: int,
    supervised: bool = True,
    compare: Sequence[Study] = (),
    progress: Progress | None = None,
) -> tuple[Result, str]:
    """One run of the campaign stored in ``out``, and how the study has changed since, if it has."""
    folder = Folder.for_study(out, study.name)
    if folder.campaign is None:
        raise InputError(
            "holds no campaign; run it first, or name its folder (--out)", file=str(out)
        )
    old = read_json(folder.path / STATE, _STATE)["identity"]
    settings = {key: old["campaign"][key] for key in ("seed", "runs")}
    plan = RunPlan(study, settings, compare)
    new = plan.identity()
    if _layout(old) != _layout(new):
        raise InputError(
            f"its rows belong to another campaign: {reasons(old, new)}. Undo that, or run the "
            "campaign again with --restart",
            file=str(out),
        )
    return _rerun(plan, folder.path, run, supervised, progress), reasons(old, new)


def _layout(identity: Mapping[str, Any]) -> Any:
    """What gives a row its meaning: the designs, the cases, their axes and listed values."""
    cases = [
        [name, [(k, v.get("values") if isinstance(v, dict) else v) for k, v in case.items()]]
        for name, case in identity["campaign"]["cases"].items()
    ]
    return list(identity["designs"]), cases


def _rerun(
    plan: RunPlan, path: Path, run: int, supervised: bool, progress: Progress | None
) -> Result:
    row = Rows(path / (SWEEP if run <= plan.total else SEARCH), plan).find(run)
    if row is None:
        raise InputError(f"there is no run {run} in {SWEEP} or {SEARCH}", "--row", str(path))
    task = row.task
    case, study = plan.cases[task.case], plan.studies[task.design][task.case]
    values = ", ".join(f"{key} = {task.values[key]}" for key in case.varied)
    words = f"Run {run} of the campaign: {case.name}" + (f", with {values}" if values else "")
    table = case.scenario(task.values, task.seed) | {"expect": plan.settings.expect}
    table["description"] = words + ("" if supervised else ", without the supervisor")
    study.design(progress, load_designs(path))
    result = study.simulate(table if supervised else table | {"supervised": False}, progress)
    return dataclasses.replace(result, name=f"run-{run}" + ("" if supervised else "-unaided"))
