"""Follows the unaided path for as long as a plan is found, then has the last plan confirmed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ftcopt.analysis.physical_limit.collocation import TakeoverProblem, can_rest
from ftcopt.analysis.physical_limit.equations import RescuePlan, Takeover
from ftcopt.analysis.physical_limit.path import UnsupervisedPath
from ftcopt.analysis.physical_limit.trial import Trial
from ftcopt.plant.effects import STICKY
from ftcopt.simulation import Run
from ftcopt.solvers.record import SolverRecord

# Each attempt's margin, in scales, and its factor on the number of elements.
ATTEMPTS = ((1e-3, 1), (4e-3, 2), (2e-2, 2), (5e-2, 4))
# In scales, how well a cubic follows the path while the search advances.
FIT = 0.02
MOST_SOLVES = 60


@dataclass(frozen=True)
class Answer:
    """``status`` is "found", "no-limit", "too-late" or "unconfirmed".

    For the first two, ``run`` is the simulation that confirms a takeover at ``time``.
    ``frozen`` says that a term which goes on changing was taken to stop.
    """

    status: str
    reason: str
    time: float | None = None
    run: Run | None = None
    margin: float | None = None
    frozen: bool = False


def latest(
    task: Takeover,
    path: UnsupervisedPath,
    elements: int,
    purpose: str,
    record: Callable[[SolverRecord], None],
) -> Answer:
    """The latest takeover that is found and confirmed.

    Waiting cannot go on past ``upper``, where the unaided plant itself misses the goal.
    """
    outside = path.outside(task.bands, task.setpoints, task.deadline)
    upper, open_ended = min(path.last, outside), not path.lost and outside == np.inf
    if upper < path.since:
        what = "is outside its band" if outside < path.last else "has left its limits"
        return Answer("too-late", f"the plant {what} already at {upper:.5g}")
    if obstacle := _obstacle(task):
        return Answer("unconfirmed", obstacle)
    if not task.states:
        reason = "no limit depends on a state"
        if open_ended:
            return Answer("no-limit", f"{reason}, and the run crosses none", upper)
        return Answer("unconfirmed", f"{reason}, so there is nothing to plan")
    passed = task.scaled(path.at(np.linspace(path.since, path.last, 3)))
    around = np.random.default_rng(0).uniform(-2, 2, (4, len(task.states)))
    if not can_rest(task, [0 * passed[0], *passed, *around], record):
        where = "the limits and the band" if task.bands else "the limits"
        return Answer("too-late", f"no steady state within {where} was found under the fault")
    trial, problem, plan, why = Trial(task), None, None, ""
    for margin, factor in ATTEMPTS:
        count = factor * max(elements, 4 * len(task.breaks) + 4)
        if problem is None or problem.elements != count:
            problem = TakeoverProblem(task, count, purpose, record)
        search = _Continuation(problem, path, margin, upper)
        found = search.best(open_ended, plan)
        if found is None and plan is None:
            if problem.infeasible:
                return Answer("too-late", "no input was found even for a takeover at once")
            return Answer("unconfirmed", "the solver does not converge; try more elements")
        if found is None:
            break
        plan = found
        trial.continue_from(path.in_transit(plan.start))
        run, why = trial.run(plan, path.exactly(plan.start))
        if run is not None and open_ended and plan.start >= upper:
            reason = "the plant needs no help during the run, and can be held from its end"
            return Answer("no-limit", reason, plan.start, run, margin)
        if run is not None:
            reason = "a lower bound, confirmed by simulation"
            return Answer("found", reason, plan.start, run, margin)
    return Answer("unconfirmed", f"the solver found an input, but {why}")


def _obstacle(task: Takeover) -> str:
    """What the scenario has that no plan allows for, if anything."""
    for fault in task.scenario.faults:
        for effect in filter(STICKY.__contains__, fault.effects):
            return f"no plan allows for the {effect} of {fault.target}; try it as a stuck actuator"
    return ""


def beyond_holding(
    task: Takeover, last: float, record: Callable[[SolverRecord], None]
) -> float | None:
    """About when a changing scenario leaves no steady state within the limits, if by ``last``."""

    def holds(time: float) -> bool:
        return can_rest(replace(task, end=time), [np.zeros(len(task.states))], record)

    early, late = task.end, task.end + task.model.scales.time
    while holds(late):
        if late > last:
            return None
        early, late = late, task.end + 4 * (late - task.end)
    for _ in range(6):
        middle = (early + late) / 2
        early, late = (middle, late) if holds(middle) else (early, middle)
    return late


@dataclass
class _Continuation:
    problem: TakeoverProblem
    path: UnsupervisedPath
    margin: float
    upper: float

    def _solve(self, first: float, last: float, guess: RescuePlan) -> RescuePlan | None:
        return self.problem.solve(self.path, first, last, self.margin, guess)

    def _at(self, start: float) -> RescuePlan | None:
        """A plan from ``start``. The guesses are a return to the operating point, and staying."""
        task = self.problem.task
        here, usual = task.scaled(self.path.at(start)), task.usual
        times = np.array([start, start + 3 * task.model.scales.time])
        for rest in (0 * here, here):
            guess = RescuePlan(times, times, np.array([here, rest]), usual[None], rest, usual)
            if plan := self._solve(start, start, guess):
                return plan
        return None

    def _next_change(self, time: float) -> float:
        return min([self.upper, *(t for t in self.problem.task.breaks if t > time)])

    def best(self, open_ended: bool, known: RescuePlan | None) -> RescuePlan | None:
        """The latest plan; ``known`` is that of an earlier attempt."""
        path, task = self.path, self.problem.task
        if open_ended and (plan := self._at(self.upper)):
            return plan
        if known and (plan := self._polished(known, (known.start - path.since) / 32)):
            return plan
        if (plan := self._at(path.since)) is None:
            return None
        tolerance = np.full(len(task.whole), np.inf)
        tolerance[task.kept] = FIT * task.scale
        first, width, shrunk = path.since, np.inf, 0
        for _ in range(MOST_SOLVES):
            if first >= self.upper or shrunk > 3:
                return plan
            last = path.reach(first, min(self._next_change(first), first + width), tolerance)
            found = self._solve(first, last, plan)
            if found is None:
                width, shrunk = (last - first) / 4, shrunk + 1
            elif found.start < last:
                return self._polished(found, (last - first) / 16) or plan
            else:
                plan, first, width = found, last, 4 * (last - first) if shrunk else np.inf
        return plan

    def _polished(self, plan: RescuePlan, width: float) -> RescuePlan | None:
        """Solve again on a short interval, where the cubic is exact and the mesh fits."""
        best = None
        for _ in range(8):
            start = plan.start
            past = (t for t in self.problem.task.breaks if t <= start)
            first = max(self.path.since, start - width, *past)
            last = min(start + width, self._next_change(start))
            found = self._solve(first, last, plan)
            if found is None and (best or first > start - width):
                break
            if found is not None:
                best = plan = found
                if found.start < last or last >= self.upper:
                    break
            width *= 3
        return best
