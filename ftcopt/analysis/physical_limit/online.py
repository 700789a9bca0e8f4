"""What the analysis does at the end of a run."""

from dataclasses import replace
from typing import Any

import numpy as np

from ftcopt.analysis.physical_limit.equations import Takeover, foreseen
from ftcopt.analysis.physical_limit.exhibits import GOALS, report
from ftcopt.analysis.physical_limit.outlook import FOLLOWED, Outlook, outlook
from ftcopt.analysis.physical_limit.path import UnsupervisedPath
from ftcopt.analysis.physical_limit.search import Answer, beyond_holding, latest
from ftcopt.analysis.physical_limit.settings import PhysicalLimitSettings
from ftcopt.errors import InputError
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.method import Truth
from ftcopt.solvers.record import Recorder

TIME_CONSTANTS = 20


def analyse(settings: PhysicalLimitSettings, context: Context, truth: Truth, run: Run) -> None:
    """Find and report both limits for a run that has ended."""
    if not run.detailed:
        return
    full, path, ahead = _posed(settings, context, truth, run)
    tasks = {"limits": replace(full, bands={}), "recovery": full}
    answers = {
        goal: latest(task, path, settings.elements, f"latest takeover to {GOALS[goal]}", run.record)
        for goal, task in tasks.items()
    }
    # An input that recovers keeps the limits too, even where the first search fell short.
    kept, recovered = answers.values()
    if recovered.time is not None and (kept.time is None or kept.time < recovered.time):
        answers["limits"] = recovered
    _warn(run, context.name, tasks["limits"], ahead, answers["limits"])
    if ahead.frozen:
        answers = {goal: _if_frozen(answer, ahead) for goal, answer in answers.items()}
    report(run, context, full, path, answers)
    run.results[context.name] |= {"followed_until": ahead.end, "frozen": ahead.frozen}


def latest_takeover(
    context: Context, truth: Truth, run: Run, record: Recorder | None = None, **settings: Any
) -> Answer:
    """The limit for keeping the limits alone, with no report. ``record`` may end the search."""
    chosen = PhysicalLimitSettings(**settings)
    full, path, ahead = _posed(chosen, context, truth, run)
    purpose = f"latest takeover to {GOALS['limits']}"
    answer = latest(replace(full, bands={}), path, chosen.elements, purpose, record or run.record)
    return _if_frozen(answer, ahead) if ahead.frozen else answer


def _posed(
    settings: PhysicalLimitSettings, context: Context, truth: Truth, run: Run
) -> tuple[Takeover, UnsupervisedPath, Outlook]:
    end, since = float(run.times[-1]), settings.since
    if since is None:
        since = min((fault.at for fault in run.scenario.faults), default=0.0)
    if since > end:
        key = f"analyses.{context.name}.since"
        raise InputError(f"comes after the end of the run ({end:g}); lower it", key)
    path, (bands, deadline) = UnsupervisedPath(truth, run, since), context.recovery
    # A study judges recovery at the end of the run at the latest.
    deadline = end if deadline is None else min(deadline, end)
    plant = context.plant
    inputs = settings.inputs or list(plant.inputs)
    tail = settings.horizon or TIME_CONSTANTS * plant.scales.slowest
    # Off the path, since a factor that is zero on it would hide a term that grows.
    last = path.at(path.last)[: len(truth.plant.states)]
    probe = last + 0.1 * np.maximum(np.abs(last), 1e-6)
    ahead = outlook(truth.plant, run.scenario, inputs, probe, run.times, tail)
    given = (truth.plant, foreseen(run.scenario, ahead.end, path.stuck), inputs, ahead.end, tail)
    return Takeover(context.setpoints, *given, bands, deadline), path, ahead


def _if_frozen(answer: Answer, ahead: Outlook) -> Answer:
    held = f"with {' and '.join(ahead.frozen)} frozen at {ahead.end:.4g}"
    answer = replace(answer, frozen=True)
    if answer.time is None:
        return replace(answer, reason=f"{answer.reason}, {held}")
    return replace(answer, reason=f"no bound for the scenario as written: it holds only {held}")


def _warn(run: Run, name: str, task: Takeover, ahead: Outlook, answer: Answer) -> None:
    for term, time in ahead.followed.items():
        run.warn(
            f"At the end of the run, {term} is still growing or changing. The physical limit "
            f"({name}) follows it as written until it settles at {time:.4g}, but the verdict does "
            "not; lengthen the run."
        )
    if not ahead.frozen:
        return
    matters = "Any later change can shorten the time to act"
    if answer.time is not None and task.states:
        lost = beyond_holding(task, FOLLOWED * (task.end + task.tail), run.record)
        if lost is not None:
            matters += f", and from about {lost:.3g} on no steady state within the limits is found"
    run.warn(
        f"At the end of the run, {' and '.join(ahead.frozen)} is still growing or changing, and "
        f"does not settle. The physical limit ({name}) freezes it at {ahead.end:.4g}, so its "
        f"figures are no bounds. {matters}. Give it an end, as in min(age, 3)."
    )
