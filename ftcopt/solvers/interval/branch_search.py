"""Branch and bound on the maximum of one function, under side conditions g <= 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.interval import arithmetic as iv
from ftcopt.solvers.interval.arithmetic import Interval
from ftcopt.solvers.interval.graph import Enclosure, IntervalGraph

# Below the first count NumPy's overhead dominates; above the second its arrays leave the cache.
_LEAST_BATCH, _LARGEST_BATCH = 128, 2048
# A side this much shorter than it began is not halved again.
_FINEST = 2.0**-60


@dataclass(frozen=True)
class Goal:
    """When the search may stop.

    Boxes bounded by ``floor``, or within the tolerances of the best value found, are not refined.
    A value above ``enough`` ends the search.
    """

    floor: float = -np.inf
    enough: float = np.inf
    absolute: float = 0.0
    relative: float = 0.0

    def cutoff(self, best: float) -> float:
        if not np.isfinite(best):
            return self.floor
        return max(self.floor, best + max(self.absolute, self.relative * abs(best)))


@dataclass(frozen=True)
class Maximum:
    """The true maximum lies between ``attained``, which ``point`` reaches, and ``bound``.

    ``bound`` is -inf where no point meets the conditions. ``obstacle`` is where the search was
    stuck if it did not converge; ``undefined`` says that the function has no value there.
    """

    bound: float
    attained: float
    point: Array | None
    boxes: int
    obstacle: Array | None = None
    undefined: bool = False


def maximise(graph: IntervalGraph, lower: Array, upper: Array, goal: Goal, budget: int) -> Maximum:
    """Bound the graph's first output where the others are <= 0, within ``budget`` boxes."""
    span = np.where(upper > lower, upper - lower, 1.0)[:, None]
    lo, hi, bounds = lower[:, None], upper[:, None], np.array([np.inf])
    best, point, spent = -np.inf, None, 0
    # The largest bound among boxes that are finished with, and the worst box too small to halve.
    closed, stuck_bound, stuck = -np.inf, -np.inf, None
    with np.errstate(all="ignore"):
        while bounds.size and spent < budget and best <= goal.enough:
            order = np.argsort(-bounds, kind="stable")
            now, later = np.split(order, [min(_LARGEST_BATCH, budget - spent)])
            box = Interval(lo[:, now], hi[:, now])
            found = graph.enclose(*box)
            spent += now.size

            bound = np.minimum(_upper_bound(found, box), bounds[now])
            for points, values in _trials(graph, found, box, bound):
                usable = (values.hi[1:] <= 0).all(axis=0) & values.known[0]
                reached = np.where(usable, values.lo[0], -np.inf)
                if reached.max() > best:
                    best, point = float(reached.max()), points[:, reached.argmax()]
            allowed = (found.centre.hi[1:] <= 0).all(axis=0)
            undefined = allowed & ~found.centre.known[0]
            if undefined.any():
                where = found.points[:, undefined.argmax()]
                return Maximum(np.inf, best, point, spent, where, undefined=True)
            # No splitting narrows a bound that is too high at a single point.
            hopeless = np.where(allowed, found.centre.hi[0], -np.inf)
            if graph.unsplit.lo.size and hopeless.max() > goal.enough:
                return Maximum(np.inf, best, point, spent, found.points[:, hopeless.argmax()])

            cutoff = goal.cutoff(best)
            open_, waiting = bound > cutoff, bounds[later] > cutoff
            closed = max(
                bound[~open_].max(initial=closed), bounds[later][~waiting].max(initial=closed)
            )
            box, moved = _follow_slopes(found, box)
            scores = _scores(found, box, span, cutoff)
            exhausted = open_ & ~moved & (scores.max(axis=0, initial=0) == 0)
            if bound[exhausted].max(initial=-np.inf) > stuck_bound:
                worst = np.where(exhausted, bound, -np.inf).argmax()
                stuck_bound, stuck = float(bound[worst]), found.points[:, worst]
            keep, later = open_ & ~exhausted, later[waiting]
            new_lo, new_hi, new_bounds = _split(
                box.at((slice(None), keep)), bound[keep], scores[:, keep], moved[keep], later.size
            )
            lo, hi = np.hstack([lo[:, later], new_lo]), np.hstack([hi[:, later], new_hi])
            bounds = np.concatenate([bounds[later], new_bounds])

    if bounds.max(initial=-np.inf) > stuck_bound:
        stuck_bound, stuck = float(bounds.max()), Interval(lo, hi).middle[:, bounds.argmax()]
    obstacle = stuck if stuck_bound > goal.cutoff(best) else None
    return Maximum(float(max(closed, stuck_bound, best)), best, point, spent, obstacle)


def _trials(
    graph: IntervalGraph, found: Enclosure, box: Interval, bound: Array
) -> Iterator[tuple[Array, Interval]]:
    """Yield points and their values: all centres, then points just inside a condition.

    A constrained maximum lies on a condition's boundary, which centres approach only slowly.
    """
    yield found.points, found.centre
    cut = (found.value.hi[1:] > 0).any(axis=0) & np.isfinite(bound)
    chosen = np.argsort(np.where(cut, -bound, np.inf), kind="stable")[: min(32, cut.sum())]
    if not chosen.size:
        return
    width = (box.hi - box.lo)[:, chosen]
    slopes = found.gradient.middle[1:, :, chosen] * width
    lengths = np.sqrt((slopes**2).sum(axis=1))
    distances = np.nan_to_num(found.centre.hi[1:, chosen] / lengths, nan=-np.inf)
    nearest, each = distances.argmax(axis=0), np.arange(chosen.size)
    distance = distances[nearest, each]
    normal = slopes[nearest, :, each].T / lengths[nearest, each] * width
    steps = [np.nan_to_num((distance + inset * abs(distance)) * normal) for inset in (1e-3, 0.1)]
    points = np.hstack(
        [(found.points[:, chosen] - s).clip(box.lo[:, chosen], box.hi[:, chosen]) for s in steps]
    )
    yield points, graph.bound(points, points)


def _upper_bound(found: Enclosure, box: Interval) -> Array:
    """Bound the objective on the part of each box that meets the conditions.

    There f <= f - λg for any λ >= 0. The mean-value form of the right side keeps the excess
    quadratic in the width on a box that a condition cuts.
    """
    bound = np.where(found.value.known[0], found.value.hi[0], np.inf)
    bound[(found.value.lo[1:] > 0).any(axis=0)] = -np.inf
    offsets = iv.sub(box, iv.point(found.points))
    centre, slope = found.anchor.at(0), found.slope.at(0)
    for row in range(1, len(found.value.lo)):
        cut = (found.value.hi[row] > 0) & np.isfinite(bound)
        if not (cut.any() and len(box.lo)):
            continue
        g, g_slope = found.anchor.at(row), found.slope.at(row)
        # The bound is nearly piecewise linear in λ, with a corner where each slope cancels.
        trials = np.nan_to_num(slope.middle / g_slope.middle, posinf=0, neginf=0).clip(min=0)
        left = np.maximum(
            slope.hi - trials[:, None] * g_slope.lo, trials[:, None] * g_slope.hi - slope.lo
        )
        estimates = (left * offsets.hi).sum(axis=1) - trials * g.lo
        gains = (slope.magnitude * offsets.hi).sum(axis=0) - estimates
        gains = np.where(gains > 0, gains, 0.0)
        useful = cut & (gains.max(axis=0) > 0)
        weight = iv.point(trials[gains.argmax(axis=0), np.arange(bound.size)])
        centre = iv.choose(useful, iv.sub(centre, iv.mul(weight, g)), centre)
        slope = iv.choose(useful, iv.sub(slope, iv.mul(weight, g_slope)), slope)
        bound = np.fmin(bound, iv.add(centre, iv.total(iv.mul(slope, offsets))).hi)
    return bound


def _follow_slopes(found: Enclosure, box: Interval) -> tuple[Interval, Any]:
    """Shrink each box to the face on which its maximum lies, if no condition bars the way."""
    lo, hi = found.gradient
    met = (found.value.hi[1:] <= 0)[:, None]
    known = found.value.known[0]
    up = known & (lo[0] >= 0) & (met | (hi[1:] <= 0)).all(axis=0)
    down = known & (hi[0] <= 0) & (met | (lo[1:] >= 0)).all(axis=0) & ~up
    moved = ((up | down) & (box.hi > box.lo)).any(axis=0)
    return Interval(np.where(up, box.hi, box.lo), np.where(down, box.lo, box.hi)), moved


def _scores(found: Enclosure, box: Interval, span: Array, cutoff: float) -> Array:
    """Rate each side by its share in the spread of the objective and of the open conditions."""
    width, middle = box.hi - box.lo, box.middle
    width = width * ((box.lo < middle) & (middle < box.hi) & (width > _FINEST * span))
    steepness = found.gradient.magnitude
    spread = np.where(width > 0, steepness * width, 0.0)
    # Without a slope, only the width of the sides that matter is left to go by.
    blind = ~np.isfinite(spread).all(axis=1, keepdims=True)
    spread = np.where(blind, (steepness != 0) * width / span, spread)
    shares = np.nan_to_num(spread / spread.sum(axis=1, keepdims=True))
    matters = 1.0 * ~(found.value.hi <= 0)
    # Where the objective is surely above the cutoff, only a condition can dismiss the box.
    matters[0] = np.where(found.value.lo[0] > cutoff, 0.05, 1.0)
    return (shares * matters[:, None]).sum(axis=0)


def _split(
    box: Interval, bounds: Array, scores: Array, moved: Any, waiting: int
) -> tuple[Array, Array, Array]:
    """Halve each box across its best side, and again while there are too few for a batch."""
    lo, hi = box
    # A box that has just shrunk is first bounded anew, unless the batch has room to spare.
    halve = ~moved
    while scores.size:
        columns = np.flatnonzero(halve & (scores.max(axis=0) > 0))
        sides, new = scores[:, columns].argmax(axis=0), np.arange(columns.size) + bounds.size
        middle = Interval(lo, hi).at((sides, columns)).middle
        middle = middle.clip(lo[sides, columns], hi[sides, columns])
        scores[sides, columns] /= 2
        every = np.concatenate([np.arange(bounds.size), columns])
        lo, hi, scores, bounds = lo[:, every], hi[:, every], scores[:, every], bounds[every]
        hi[sides, columns] = lo[sides, new] = middle
        if 2 * bounds.size + waiting > _LEAST_BATCH or not scores.any():
            break
        halve = np.ones(bounds.size, dtype=bool)
    return lo, hi, bounds
