"""The analysis ``physical-limit``: how long any controller at all could wait after a fault."""

from __future__ import annotations

from functools import partial

from pydantic import Field

from ftcopt.analysis.physical_limit.exhibits import GOALS, report
from ftcopt.analysis.physical_limit.path import Unaided
from ftcopt.analysis.physical_limit.search import latest
from ftcopt.analysis.physical_limit.task import Task, foreseen
from ftcopt.errors import InputError, located
from ftcopt.exhibits import Exhibit
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Loop, Method, Run
from ftcopt.simulation.protocol.method import Truth

TIME_CONSTANTS = 20


class PhysicalLimit(Method):
    """The latest moments at which some input still keeps the limits, and still recovers."""

    inputs: Names | None = Field(default=None, min_length=1)
    """The actuators that remain. The others are idle from the takeover on, and a faulty one keeps
    its fault. Default: all."""
    since: NonNegative | None = None
    """The earliest takeover, from which delays are counted. Default: the first fault."""
    horizon: Positive | None = None
    """The time after the end of the run by which the plant must have come to rest. Default: twenty
    of its longest time constants."""
    elements: int = Field(default=48, ge=8, le=1000)
    """The number of collocation elements, over each of which the input is held. It is doubled if
    the simulation does not confirm the input found."""

    def check(self, context: Context) -> list[Exhibit]:
        """Refuse inputs that the plant does not have."""
        if not context.plant.inputs:
            raise InputError("the plant has no input to take over with; remove this analysis")
        context.plant.index("inputs", self.inputs or (), "inputs")
        return []

    def connect(self, context: Context, loop: Loop) -> None:
        """Analyse each detailed run once it has ended."""
        if context.truth is not None:
            loop.on_finish(partial(self._analyse, context, context.truth))

    def _analyse(self, context: Context, truth: Truth, run: Run) -> None:
        if not run.detailed:
            return
        end, since = float(run.times[-1]), self.since
        if since is None:
            since = min((fault.at for fault in run.scenario.faults), default=0.0)
        if since > end:
            with located(f"analyses.{context.name}"):
                raise InputError(f"comes after the end of the run ({end:g}); lower it", "since")
        path, (bands, deadline) = Unaided(truth, run, since), context.recovery
        # A study judges recovery at the end of the run at the latest.
        deadline = end if deadline is None else min(deadline, end)
        posed = partial(
            Task,
            context.setpoints,
            truth.plant,
            foreseen(run.scenario, end, path.stuck),
            self.inputs or context.plant.inputs,
            end,
            self.horizon or TIME_CONSTANTS * context.plant.scales.slowest,
        )
        tasks = {"limits": posed({}, deadline), "recovery": posed(bands, deadline)}
        answers = {
            goal: latest(task, path, self.elements, f"latest takeover to {GOALS[goal]}", run.record)
            for goal, task in tasks.items()
        }
        # An input that recovers keeps the limits too, even where the first search fell short.
        kept, recovered = answers.values()
        if recovered.time is not None and (kept.time is None or kept.time < recovered.time):
            answers["limits"] = recovered
        report(run, context, tasks["recovery"], path, answers)
