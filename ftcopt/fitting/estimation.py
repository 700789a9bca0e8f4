"""From stretches of logs to an estimate: search, weigh, refine, and test on what was left out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import ConvergenceError, InputError
from ftcopt.fitting.equations import Equations
from ftcopt.fitting.intervals import Intervals, intervals_of
from ftcopt.fitting.paths import Problem, Solution, best_path
from ftcopt.fitting.search import Candidate, begin, descend, from_afar, jacobian, search
from ftcopt.fitting.settings import Fit
from ftcopt.fitting.stretches import Stretch, abridged
from ftcopt.fitting.transcription import LEVELS, Transcription
from ftcopt.fitting.unknowns import Unknowns
from ftcopt.fitting.weighing import TIGHTER, fewest_readings, first_problem, loosened, reweighed

Progress = Callable[[str, float | None], None]
# The search from several points sees at most so many rows, and so many values of q in all.
SEARCHED_ROWS, SEARCHED_VALUES = 1000, 6000
# A mesh is refined only up to so many values of q, and no fit is tried on more than the second.
REFINED_VALUES, MOST_VALUES = 3_000_000, 10_000_000
ROUNDS, RIVALS = 8, 2
# In standard deviations: how far a finer mesh may move the readings, and the parameters.
MESH_ERROR = 0.2


@dataclass(frozen=True)
class Estimate:
    """``best`` is the fit to all readings, and ``intervals`` lie about it.

    ``rivals`` are other values of z that fit as well. ``predicted`` is the solution with parameters
    that were fitted without the readings ``left_out``. ``finished`` of the starts led to a fit, and
    ``agreeing`` to one as good as the best. ``coarse`` says that the finest mesh was not enough.
    """

    unknowns: Unknowns
    best: Candidate
    intervals: Intervals
    rivals: list[Array]
    predicted: Solution | None
    left_out: Any
    finished: int
    agreeing: int
    coarse: bool


def estimate(
    equations: Equations,
    unknowns: Unknowns,
    versions: Sequence[Sequence[Stretch]],
    known: Mapping[str, float],
    settings: Fit,
    progress: Progress,
) -> Estimate:
    """``versions`` are the same stretches with the inputs read in each way that is plausible."""
    _check_size(equations, stretches := versions[0])
    rows = min(SEARCHED_ROWS, max(SEARCHED_VALUES // equations.size, 150))
    brief = abridged(stretches, rows, equations.plant.scales.slowest / 30)
    problem, path = first_problem(Transcription(equations, brief, 0), known)
    tightness = _tightness(unknowns, problem, path)
    problem = problem.with_spread(tightness)
    found = search(unknowns, problem, path, settings.starts, lambda s: progress("Searching", s))
    costs = np.array([item.solution.cost for item in found])
    good = [item for item, cost in zip(found, costs, strict=True) if cost <= 1.1 * costs[0] + 0.01]

    progress("Fitting", None)
    if any(a is not b for a, b in zip(brief, stretches, strict=False)):
        problem, path = first_problem(Transcription(equations, stretches, 0), known)
        problem = problem.with_spread(tightness)
        tried = (
            start(unknowns, problem, item.z, path) for item in found for start in (begin, from_afar)
        )
    else:
        tried = (item for item in found)
    if not (best := next(filter(None, tried), None)):
        raise ConvergenceError(
            "no path of the model was found that follows the log, from any starting point. Check "
            "the units of the log, give closer guesses of the parameters and of the states, and "
            "see that the equations are defined for all values in the log"
        )
    best, coarse = _refined(unknowns, _settled(unknowns, best))
    other = None
    if len(versions) > 1 and (other := _on(unknowns, best, versions[1])):
        other = descend(unknowns, other)
        if other.solution.cost < best.solution.cost:
            best, coarse = _refined(unknowns, _settled(unknowns, other))
            other = _on(unknowns, best, stretches)
            other = other and descend(unknowns, other)

    progress("Finding the intervals", None)
    intervals = intervals_of(unknowns, best)
    rivals: list[Any] = []
    for item in _apart(good, best, intervals)[:RIVALS]:
        if not (rival := _descent_from(unknowns, best, item)):
            continue
        if rival.solution.cost < best.solution.cost - intervals.rise.max():
            best, coarse = _refined(unknowns, _settled(unknowns, rival))
            intervals, rivals, other = intervals_of(unknowns, best), [], None
        elif _as_good(best, rival, intervals) and _outside(intervals, rival.z).any():
            rivals.append(rival.z)
    if other and _as_good(best, other, intervals):
        # The data do not say how the inputs moved between the rows, so either way must be covered.
        intervals = _widened(unknowns, intervals, other.z - best.z)
    for z in rivals:
        torn = _outside(intervals, z)
        low, high = np.where(torn, -np.inf, intervals.low), np.where(torn, np.inf, intervals.high)
        intervals = replace(intervals, low=low, high=high)

    progress("Predicting what was left out", None)
    left_out, predicted = _held_out(unknowns, best, settings.held_out)
    return Estimate(
        unknowns, best, intervals, rivals, predicted, left_out, len(found), len(good), coarse
    )


def _check_size(equations: Equations, stretches: Sequence[Stretch]) -> None:
    rows = sum(len(item.times) for item in stretches)
    if 2 * rows * equations.size > MOST_VALUES:
        raise InputError(
            f"{rows:,} rows are too many for a plant of {equations.size} variables; export at most "
            f"{MOST_VALUES // 2 // equations.size:,}, at a longer step or of a shorter period"
        )
    plain = sum(
        np.count_nonzero((np.isfinite(item.readings) & (item.sides == 0))[:, equations.modelled])
        for item in stretches
    )
    needed = fewest_readings(equations, len(stretches))
    if plain < needed:
        raise InputError(
            f"the logs hold {plain} readings of the model's outputs while the inputs are known, "
            f"and at least {needed} are needed. If the inputs were logged only when they changed, "
            "set replay.longest_step to more than their longest pause"
        )


def _tightness(unknowns: Unknowns, problem: Problem, path: Array) -> float:
    """By how much the search narrows the starts: only if that alone gives the guess a path."""
    p = unknowns.values(unknowns.guess)
    factors = (f for f in (1, TIGHTER, TIGHTER**2) if best_path(problem.with_spread(f), p, path))
    return next(factors, 1)


def _settled(unknowns: Unknowns, best: Candidate) -> Candidate:
    """Fit and weigh in turn, until the noise and the outliers stay as they are."""
    # Until the fit is finished, a reading is not to blame for being far from it.
    best, failed = descend(unknowns, best, precision=0.1), 0
    for turn in range(ROUNDS):
        old, weights, spreads = best.solution, reweighed(best.solution), loosened(best.solution)
        same = np.allclose(weights, old.problem.weights, rtol=0.03, atol=0)
        if turn and same and (spreads[failed] < 1.3 * old.problem.spread).all():
            break
        for spread in spreads[failed:]:
            new = replace(old.problem, weights=weights, spread=spread, unstable=old.linear.unstable)
            if found := best_path(new, old.p, old.path):
                break
            failed = min(failed + 1, 2)
        else:
            return replace(best, converged=False)
        best = descend(unknowns, Candidate(best.z, found))
    return best


def _on(
    unknowns: Unknowns, best: Candidate, stretches: Sequence[Stretch], finer: int = 0
) -> Candidate | None:
    """The same parameters and weights, on other inputs or on a finer mesh."""
    old = best.solution.problem.grid
    grid = Transcription(old.equations, stretches, old.level + finer)
    path = grid.carried(best.solution.path, old)
    return begin(unknowns, replace(best.solution.problem, grid=grid), best.z, path)


def _refined(unknowns: Unknowns, best: Candidate) -> tuple[Candidate, bool]:
    """The fit on the first mesh that a finer one agrees with, and whether there was none."""
    while (grid := best.solution.problem.grid).level + 1 < len(LEVELS):
        if best.solution.path.size > REFINED_VALUES:
            break
        if not (finer := _on(unknowns, best, grid.stretches, 1)):
            break
        change = finer.solution.residuals - best.solution.residuals
        slopes = jacobian(unknowns, best)
        moves = slopes @ np.linalg.lstsq(slopes, change, 1e-6)[0]
        if max(np.sqrt(np.mean(change**2)), np.linalg.norm(moves)) < MESH_ERROR:
            return best, False
        best = _settled(unknowns, finer)
    return best, True


def _outside(intervals: Intervals, z: Array) -> Any:
    """Which of the identified parameters lie well outside their intervals at ``z``."""
    low, high = (np.where(intervals.identified, end, z) for end in (intervals.low, intervals.high))
    return np.maximum(low - z, z - high) > np.maximum((high - low) / 2, 0.05)


def _apart(found: Sequence[Candidate], best: Candidate, intervals: Intervals) -> list[Candidate]:
    """Those outside the intervals, the furthest first, and only one of any that lie together."""

    def distance(one: Candidate, other: Candidate) -> float:
        return float(np.abs(one.z - other.z)[intervals.identified].max(initial=0))

    kept: list[Candidate] = []
    for item in sorted(found, key=lambda item: -distance(item, best)):
        if _outside(intervals, item.z).any() and all(distance(item, k) > 0.1 for k in kept):
            kept.append(item)
    return kept


def _descent_from(unknowns: Unknowns, best: Candidate, other: Candidate) -> Candidate | None:
    """Where the parameters of ``other`` lead, on the readings and weights of ``best``."""
    start = begin(unknowns, best.solution.problem, other.z, best.solution.path)
    return start and descend(unknowns, start)


def _as_good(best: Candidate, other: Candidate, intervals: Intervals) -> bool:
    return bool(other.solution.cost < best.solution.cost + intervals.rise.max())


def _widened(unknowns: Unknowns, intervals: Intervals, shift: Array) -> Intervals:
    """Intervals that also hold those ``shift`` away."""
    low, high = (
        np.where(np.isfinite(end), np.clip(end + move(shift, 0), unknowns.low, unknowns.high), end)
        for end, move in ((intervals.low, np.minimum), (intervals.high, np.maximum))
    )
    return replace(intervals, low=low, high=high)


def _held_out(unknowns: Unknowns, best: Candidate, share: float) -> tuple[Any, Solution | None]:
    """The readings in the last ``share`` of each stretch, and a fit that does not count them."""
    solution, problem = best.solution, best.solution.problem
    readings = problem.grid.readings
    first, last = np.array([item.times[[0, -1]] for item in problem.grid.stretches]).T
    left_out = readings.time > (last - share * (last - first))[readings.stretch]
    if not (left_out.any() and problem.weights[~left_out].any()):
        return left_out, None
    counted = np.ones(len(solution.residuals), dtype=bool)
    counted[: len(left_out)] = ~left_out
    start: Solution | None = solution
    # An unstable plant cannot be run freely, so there the readings still steer its path.
    if not solution.linear.unstable:
        blind = replace(problem, weights=problem.weights * ~left_out)
        start = best_path(blind, solution.p, solution.path)
    found = start and descend(unknowns, Candidate(best.z, start), counted=counted, precision=0.1)
    return left_out, found.solution if found else None
