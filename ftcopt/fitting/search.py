"""The parameters that fit best: a bounded descent, started from several points."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ftcopt.arrays import Array
from ftcopt.fitting.paths import Problem, Solution, best_path
from ftcopt.fitting.unknowns import Unknowns

# A parameter is drawn to its guess as if that were known within a factor of e to this power.
# That decides only where the data do not.
VAGUE = 10.0
# The slack with which a search from afar begins, and those that lead from it to none.
SLACKS = (3e-3, 1e-4, 3e-6)
# If a slack gives no path, one this much larger is tried.
LOOSER = 100
# A mean square of the residuals below this is rounding.
NEGLIGIBLE = 1e-3


class _Arrived(Exception):
    """No step promises to lower the cost by enough to be tried."""


@dataclass(frozen=True)
class Candidate:
    """Coordinates ``z`` of the parameters, and the best path for them."""

    z: Array
    solution: Solution
    converged: bool = True


def descend(
    unknowns: Unknowns,
    start: Candidate,
    *,
    moving: Any = None,
    counted: Any = None,
    precision: float = 1e-3,
    evaluations: int = 100,
) -> Candidate:
    """The nearest minimum over the ``moving`` parameters, of the ``counted`` residuals.

    It ends when the cost would fall by less than ``precision`` of a residual's mean square.
    """
    moving = np.arange(len(start.z)) if moving is None else moving
    counted = slice(None) if counted is None else counted
    if not len(moving):
        return start
    readings, best, least = np.count_nonzero(start.solution.problem.weights), start, np.inf

    def residuals(shift: Array) -> Array:
        nonlocal best, least
        z = start.z.copy()
        z[moving] += shift
        found = best if (z == best.z).all() else moved(unknowns, best, z)
        if found is None and least == np.inf:
            found = best
        if found is None:
            return np.full(size, np.nan)
        values = stacked(found)
        if values @ values < least:
            best, least = found, float(values @ values)
        return values

    def slopes(_: Array) -> Array:
        # These are asked for only after a step that lowered the cost.
        own = np.vstack([jacobian(unknowns, best)[counted], _growth_slopes(unknowns, best)])
        own = np.r_[own[:, moving], np.eye(len(moving)) / VAGUE]
        promised = own @ np.linalg.lstsq(own, stacked(best))[0]
        if promised @ promised < precision * max(least / readings, NEGLIGIBLE):
            raise _Arrived
        return own

    def stacked(found: Candidate) -> Array:
        pulls = (found.z - unknowns.guess)[moving] / VAGUE
        return np.r_[found.solution.residuals[counted], _as_residual(found.solution.growth), pulls]

    size = len(stacked(start))
    converged = True
    with np.errstate(all="ignore"), contextlib.suppress(_Arrived):
        result = least_squares(
            residuals,
            np.zeros(len(moving)),
            slopes,
            tuple((side - start.z)[moving] for side in (unknowns.low, unknowns.high)),
            "dogbox",
            ftol=max(precision / readings, 1e-12),
            xtol=1e-6,
            gtol=1e-9,
            max_nfev=evaluations,
        )
        converged = result.status > 0
    return replace(best, converged=converged)


def jacobian(unknowns: Unknowns, candidate: Candidate) -> Array:
    """The slopes of the residuals by z, with the path following."""
    return candidate.solution.linear.following[1] * unknowns.slopes(candidate.z)


def _as_residual(growth: float) -> float:
    """A residual whose square rises as the cost does with the growth."""
    return float(np.sqrt(1 + 2 * growth))


def _growth_slopes(unknowns: Unknowns, candidate: Candidate, nudge: float = 1e-5) -> Array:
    solution, size = candidate.solution, len(candidate.z)
    if not solution.problem.unstable:
        return np.zeros(size)
    nearby = map(unknowns.values, candidate.z + nudge * np.eye(size))
    found = [_as_residual(solution.problem.grid.growth(solution.predicted(p), p)) for p in nearby]
    return (np.array(found) - _as_residual(solution.growth)) / nudge


def moved(unknowns: Unknowns, candidate: Candidate, z: Array) -> Candidate | None:
    """The candidate at other parameters, or None if no path is found there."""
    old, p = candidate.solution, unknowns.values(z)
    near = np.abs(z - candidate.z).max() < 0.5
    found = best_path(old.problem, p, old.predicted(p)) if near else None
    found = found or best_path(old.problem, p, old.path)
    return Candidate(z, found) if found else None


def begin(unknowns: Unknowns, problem: Problem, z: Array, path: Array) -> Candidate | None:
    """A candidate from a rough ``path``, if need be by way of less and less slack."""
    p = unknowns.values(z)
    if not (found := best_path(problem, p, path)):
        for slack in SLACKS:
            if eased := best_path(replace(problem, slack=slack), p, path):
                path = eased.path
        found = best_path(problem, p, path)
    return Candidate(z, found) if found else None


def from_afar(unknowns: Unknowns, problem: Problem, z: Array, path: Array) -> Candidate | None:
    """A candidate whose parameters were first fitted with slack, which has fewer false minima."""

    def eased(slack: float) -> Solution | None:
        return best_path(replace(problem, slack=slack), unknowns.values(z), path)

    for slack in SLACKS:
        if not (start := eased(slack) or eased(LOOSER * slack)):
            break
        found = descend(unknowns, Candidate(z, start), precision=1.0, evaluations=25)
        z, path = found.z, found.solution.path
        if exact := best_path(problem, found.solution.p, path):
            return Candidate(z, exact)
    return None


def starting_points(unknowns: Unknowns, count: int) -> Array:
    """The guess, and a Latin hypercube about it within the bounds."""
    random, size = np.random.default_rng(0), len(unknowns.names)
    shares = random.permuted(np.tile((np.arange(count - 1) + 0.5), (size, 1)), axis=1).T
    low = np.maximum(unknowns.guess - unknowns.steps, unknowns.low)
    high = np.minimum(unknowns.guess + unknowns.steps, unknowns.high)
    return np.vstack([unknowns.guess, low + (high - low) * shares / max(count - 1, 1)])


def search(
    unknowns: Unknowns, problem: Problem, path: Array, count: int, report: Callable[[float], None]
) -> list[Candidate]:
    """Where the descents from ``count`` points end, the best first. Failures are left out."""
    found = []
    for i, z in enumerate(starting_points(unknowns, count)):
        report(i / count)
        # Slack is slow, and the two ways end in different false minima, so each gets a turn.
        direct = best_path(problem, unknowns.values(z), path) if i % 3 else None
        start = Candidate(z, direct) if direct else from_afar(unknowns, problem, z, path)
        if start:
            found.append(descend(unknowns, start, precision=0.1, evaluations=40))
    return sorted(found, key=lambda item: penalised(unknowns, item))


def penalised(unknowns: Unknowns, candidate: Candidate) -> float:
    """What a descent minimises."""
    return candidate.solution.cost + float(np.sum((candidate.z - unknowns.guess) ** 2)) / VAGUE**2
