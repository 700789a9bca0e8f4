"""A convex QP with penalised rows, for a caller who can solve its Newton systems quickly.

    minimise  cost(x) + Σ price(r_i),  where r = values + J x

A row is free of charge up to 0. Beyond, its multiplier rises from ``ceiling`` with the slope
``stiffness``, so a row holds exactly unless that would cost more than the ceiling.

The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) changes all the rows that
are wrongly active or inactive at once, and needs one iteration if its first guess was right. It
can cycle, so an interior-point method follows where it has not ended. The part of a multiplier
below the ceiling comes from the method of multipliers. All of it is one CasADi graph, whose work
is bounded.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.graphs.building import Layout, function, like, only_if, until_done

ACTIVE_SET_ITERATIONS, INTERIOR_ITERATIONS = 12, 60
ITERATIONS = ACTIVE_SET_ITERATIONS + INTERIOR_ITERATIONS
# How often the multipliers are updated for one QP. A row that x hardly moves would never settle.
UPDATES = 2
# The most by which a row that is taken as inactive, or a multiplier, may have the wrong sign.
TOLERANCE = 2e-8
# The products of multipliers and slacks at which the interior-point method starts, and ends.
FIRST_GAP, LAST_GAP = 1e4, 1e-9
# The gap that will do at the last iteration allowed, and about the iterations to either gap.
FAIR_GAP, FAIR_ITERATIONS, USUAL_ITERATIONS = 1e-4, 20, 24
LEAST_GUESSES = 4
# The share of the way to the boundary that one of its steps may go.
REACH = 0.995

Newton = Callable[..., Sequence[ca.MX]]
"""(weights, forces, *given) -> (x, J x), where x minimises cost + Σ weight (Jx)²/2 + force Jx."""


@dataclass(frozen=True)
class Penalties:
    """The price of each row. ``leeway`` is the excess that is not worth a further iteration."""

    stiffness: Array
    ceiling: Array
    leeway: Array


class PenaltyQp:
    """``solve``: (values, active, multipliers, allowed, *given) -> (x, rows, multipliers,
    iterations, solved).

    ``active`` and ``multipliers`` are first guesses, and ``allowed`` is the most iterations, of
    which one is always made. Unless it is ``solved``, x is the last trial. If ``most`` is the most
    that is ever allowed, the active-set method leaves the other its share of that.
    """

    def __init__(self, newton: ca.Function, penalties: Penalties, most: int = ITERATIONS) -> None:
        guesses = ACTIVE_SET_ITERATIONS
        if most >= LEAST_GUESSES + FAIR_ITERATIONS:
            guesses = min(max(most - USUAL_ITERATIONS, LEAST_GUESSES), guesses)
        self._newton, self._penalties = newton, penalties
        self._stiffness = ca.MX(ca.DM(penalties.stiffness))
        self._yielding = ca.MX(ca.DM(1 / penalties.stiffness))
        size, count = newton.numel_out(0), len(penalties.stiffness)
        # `done` is 1 at the solution, and -1 when the iterations or the numbers have given out.
        shared: dict[str, Any] = {"done": 1, "left": 1, "x": size, "rows": count, "found": count}
        self._guessing = Layout(**shared, updates=1, active=count, base=count)
        self._centring = Layout(**shared, centring=1, multipliers=count, slacks=count)

        values, active, multipliers = (ca.MX.sym("rows", count) for _ in range(3))
        allowed, given = ca.MX.sym("allowed"), like(*newton.mx_in()[2:])
        once = self._active_set_iteration(values, given)
        first = self._guessing.join(
            done=0,
            left=allowed,
            x=ca.MX(size, 1),
            rows=values,
            found=multipliers,
            updates=UPDATES,
            active=active,
            base=ca.fmin(multipliers, penalties.ceiling),
        )
        state = once(first, values, *given)
        state = until_done(once, guesses - 1, state, values, *given)
        common = state[: self._guessing.at["updates"].start]
        base = state[self._guessing.at["base"]]
        [common] = only_if(
            state[0] == 0, self._from_inside, [state[1], base, values, *given], [common]
        )
        end = Layout(**shared).split(common)
        self.solve = function(
            "penalty_qp",
            [values, active, multipliers, allowed, *given],
            [end.x, end.rows, ca.fmax(end.found, 0), allowed - end.left, end.done > 0],
        )

    def _active_set_iteration(self, values: ca.MX, given: list[ca.MX]) -> ca.Function:
        state = ca.MX.sym("state", self._guessing.size)
        old, penalties = self._guessing.split(state), self._penalties
        force = old.base + self._stiffness * values
        x, change = self._newton(old.active * self._stiffness, old.active * force, *given)
        # The sum is taken last, so that a stiff row's small multiplier keeps its digits.
        rows, force = values + change, force + self._stiffness * change
        found = old.active * force
        missed = ca.mmax((force - found) * self._yielding)
        right = (missed <= TOLERANCE) * (ca.mmin(found) >= -TOLERANCE)
        capped = ca.fmin(found, penalties.ceiling)
        # A row whose multiplier is beyond the ceiling gives way in any case.
        excess = ca.fabs(capped - old.base) * (found <= penalties.ceiling)
        loose = ca.mmax(excess - penalties.leeway * penalties.stiffness) > 0
        again = right * loose * (old.updates > 0) * (old.left > 1)
        new = self._guessing.join(
            done=_outcome(right - again, old.left, x),
            left=old.left - 1,
            x=x,
            rows=rows,
            found=found,
            updates=old.updates - again,
            active=force > 0,
            base=old.base + again * (capped - old.base),
        )
        return function("active_set", [state, values, *given], [new])

    def _from_inside(self, left: ca.MX, base: ca.MX, values: ca.MX, *given: ca.MX) -> list[ca.MX]:
        shifted = values + base * self._yielding
        slacks = ca.fmax(ca.fabs(shifted), 1)
        blank = {key: ca.MX(*self._centring.shapes[key]) for key in ("done", "x", "rows", "found")}
        first = self._centring.join(
            **blank, left=left, centring=0.1, multipliers=FIRST_GAP / slacks, slacks=slacks
        )
        own = like(values, shifted, *given)
        once = self._interior_iteration(own[0], own[1], own[2:])
        last = until_done(once, INTERIOR_ITERATIONS, first, values, shifted, *given)
        return [last[: self._centring.at["centring"].start]]

    def _interior_iteration(self, values: ca.MX, shifted: ca.MX, given: list[ca.MX]) -> ca.Function:
        """A Newton step on multiplier · slack = gap. It needs no earlier x, as all is linear."""
        state = ca.MX.sym("state", self._centring.size)
        old = self._centring.split(state)
        y, t = old.multipliers, old.slacks
        gap = ca.fmax(old.centring * ca.dot(y, t) / y.numel(), LAST_GAP / 10)
        weights = 1 / (self._yielding + t / y)
        forces = weights * (shifted + gap / y + t)
        x, change = self._newton(weights, forces, *given)
        found = forces + weights * change
        slacks = (gap + t * (y - found)) / y
        shrinking = 1 - ca.mmin(ca.fmin(found / y, slacks / t))
        share = ca.fmin(REACH / ca.fmax(shrinking, 1e-9), 1)
        inside = ca.fmin(ca.mmin(slacks), ca.mmin(found)) >= -TOLERANCE
        enough = ca.if_else(old.left > 1, LAST_GAP, FAIR_GAP)
        near = ca.mmax(ca.fabs(found * slacks)) <= enough * ca.fmax(ca.mmax(found), 1)
        new = self._centring.join(
            done=_outcome(inside * near, old.left, x),
            left=old.left - 1,
            x=x,
            rows=values + change,
            found=found * (found > slacks),
            centring=ca.fmin(ca.fmax((1 - share) ** 2, 0.02), 0.5),
            multipliers=y + share * (found - y),
            slacks=t + share * (slacks - t),
        )
        return function("interior_point", [state, values, shifted, *given], [new])


def _outcome(solved: ca.MX, left: ca.MX, x: ca.MX) -> ca.MX:
    finite = ca.sumsqr(x) < np.inf
    return ca.if_else(solved * finite, 1, finite * (left > 1) - 1)
