"""What the analysis does at the end of a run."""

from dataclasses import replace

from ftcopt.analysis.physical_limit.equations import Takeover, foreseen
from ftcopt.analysis.physical_limit.exhibits import GOALS, report
from ftcopt.analysis.physical_limit.path import UnsupervisedPath
from ftcopt.analysis.physical_limit.search import latest
from ftcopt.analysis.physical_limit.settings import PhysicalLimitSettings
from ftcopt.errors import InputError
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.method import Truth

TIME_CONSTANTS = 20


def analyse(settings: PhysicalLimitSettings, context: Context, truth: Truth, run: Run) -> None:
    """Find and report both limits for a run that has ended."""
    if not run.detailed:
        return
    end, since = float(run.times[-1]), settings.since
    if since is None:
        since = min((fault.at for fault in run.scenario.faults), default=0.0)
    if since > end:
        key = f"analyses.{context.name}.since"
        raise InputError(f"comes after the end of the run ({end:g}); lower it", key)
    path, (bands, deadline) = UnsupervisedPath(truth, run, since), context.recovery
    # A study judges recovery at the end of the run at the latest.
    deadline = end if deadline is None else min(deadline, end)
    scenario, plant = foreseen(run.scenario, end, path.stuck), context.plant
    inputs = settings.inputs or list(plant.inputs)
    tail = settings.horizon or TIME_CONSTANTS * plant.scales.slowest
    full = Takeover(context.setpoints, truth.plant, scenario, inputs, end, tail, bands, deadline)
    tasks = {"limits": replace(full, bands={}), "recovery": full}
    answers = {
        goal: latest(task, path, settings.elements, f"latest takeover to {GOALS[goal]}", run.record)
        for goal, task in tasks.items()
    }
    # An input that recovers keeps the limits too, even where the first search fell short.
    kept, recovered = answers.values()
    if recovered.time is not None and (kept.time is None or kept.time < recovered.time):
        answers["limits"] = recovered
    report(run, context, full, path, answers)
