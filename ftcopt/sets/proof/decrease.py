"""Proofs that a function V falls along a flow everywhere in a level set {V <= level}.

The least V at which anything fails (V stops falling, a limit is reached, the set meets the edge
of its box) is bracketed by branch and bound, so one search both proves a level and finds the
largest. It runs in coordinates z with V ~ |z|^2, which makes it independent of units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import InputError
from ftcopt.sets.proof.decrease_core import falling_annulus
from ftcopt.sets.proof.uncertain import Box, used
from ftcopt.solvers.interval.branch import DEFAULT_BUDGET, bound_maximum
from ftcopt.solvers.interval.branch_search import Goal, Maximum
from ftcopt.solvers.record import SolverRecord

_STALLS = "V stops falling"


@dataclass(frozen=True)
class LyapunovCandidate:
    """A continuous function ``value`` of ``variables`` that is least, and zero, at ``centre``.

    The set is the part of the box ``lower``..``upper`` where value <= level, and it must keep clear
    of the box's edge. Variables that ``value`` lacks (faults, disturbances, other states) range
    over their whole interval. Give either ``flow``, the time derivative of every variable, or
    ``rate``, which is negative only where the value falls. ``limits`` must stay below zero.
    """

    variables: ca.SX
    value: ca.SX
    centre: Any
    lower: Any
    upper: Any
    flow: ca.SX | None = None
    rate: ca.SX | None = None
    limits: ca.SX | None = None


@dataclass(frozen=True)
class Decrease:
    """``status`` is ``proved``, ``refuted`` or ``undecided``.

    If proved, V falls wherever ``core`` < V <= ``level``, so every run that starts in the set stays
    there and ends in {V <= core}. ``point`` is where a level fails: the counterexample if refuted,
    and otherwise what kept the search from going further, which ``reason`` describes.
    ``failure`` is the first failing point that the search met within the level asked for.
    """

    status: str
    level: float
    core: float
    point: Array | None
    reason: str
    records: tuple[SolverRecord, ...]
    failure: Array | None = None


def prove_decrease(
    candidate: LyapunovCandidate,
    level: float,
    *,
    floor: float = 0.0,
    tolerance: float | None = None,
    budget: int = DEFAULT_BUDGET,
) -> Decrease:
    """Prove or refute that V falls wherever ``floor`` <= V <= ``level``.

    A lasting disturbance needs a ``floor`` above zero; ``floor = level`` asks for invariance alone.
    With a relative ``tolerance``, the level is lowered to the largest that the budget can prove.

    >>> x = ca.SX.sym("x")
    >>> cubic = LyapunovCandidate(x, x**2, [0], [-2], [2], flow=x**3 - x)
    >>> prove_decrease(cubic, 0.99).status, prove_decrease(cubic, 1.01).status
    ('proved', 'refuted')
    """
    if (candidate.flow is None) == (candidate.rate is None):
        raise InputError("give either flow or rate")
    if not (0 < level < np.inf and 0 <= floor <= level):
        raise InputError("must be positive, finite and not below the floor", "level")
    return _LevelProof(candidate, float(level), floor, budget, tolerance).run()


@dataclass
class _LevelProof:
    """Lowers the level past each kind of failure; with no ``tolerance``, stops at the first."""

    candidate: LyapunovCandidate
    asked: float
    floor: float
    budget: int
    tolerance: float | None

    def __post_init__(self) -> None:
        candidate, x = self.candidate, self.candidate.variables
        self.records: list[SolverRecord] = []
        self.result = Decrease("proved", self.asked, self.floor, None, "", ())
        self.centre, self.lower, self.upper = (
            checked_array(np.ravel(getattr(candidate, name)), name, (x.numel(),))
            for name in ("centre", "lower", "upper")
        )
        self.own = used(candidate.value, x)
        if ((self.lower >= self.centre) | (self.upper <= self.centre))[self.own].any():
            raise InputError("must lie strictly between lower and upper", "centre")

    def run(self) -> Decrease:
        root = self._root()
        if root is None:
            reason = "V has no strict quadratic minimum at the centre"
            return Decrease("undecided", 0.0, 0.0, self.centre, reason, ())
        self._clear_of_edges(self.lower, self.upper)
        if self.result.status == "proved" or self.tolerance is None:
            self._falls(root, self.lower, self.upper)
        result = replace(self.result, records=tuple(self.records))
        # A level that barely clears the core says nothing.
        least = self.floor if self.floor > 0 else 1e4 * result.core
        if result.status == "proved" and not (result.level > 0 and result.level >= least):
            reason = result.reason or "V cannot be bounded next to the centre"
            return replace(result, status="undecided", level=0.0, reason=reason)
        return result

    def _root(self) -> Array | None:
        """Upper triangular R with V ~ |R (x - centre)|^2."""
        x, value = self.candidate.variables, self.candidate.value
        curvature = ca.Function("H", [x], [ca.hessian(value, x)[0]])(self.centre).full() / 2
        try:
            root = np.linalg.cholesky(curvature[np.ix_(self.own, self.own)]).T
        except np.linalg.LinAlgError:
            return None
        regular = self.own and (np.diag(root) > 1e-7 * np.linalg.norm(root, axis=0)).all()
        return root if regular else None

    def _clear_of_edges(self, lower: Array, upper: Array) -> None:
        x, value = self.candidate.variables, self.candidate.value
        for index in self.own:
            for end in (lower, upper):
                lo, hi = lower.copy(), upper.copy()
                lo[index] = hi[index] = end[index]
                reason = f"the set reaches the edge of the range searched in {x[index]}"
                self._least(x, x, value, ca.SX(0, 1), (lo, hi), reason)

    def _falls(self, root: Array, lower: Array, upper: Array) -> None:
        candidate, own = self.candidate, self.own
        z = ca.SX.sym("z", self.centre.size)
        # Back substitution inside the graph inverts R exactly, which a rounded inverse would not.
        shift = ca.SX.zeros(len(own))
        for row in reversed(range(len(own))):
            shift[row] = (z[own[row]] - ca.dot(ca.DM(root[row]), shift)) / root[row, row]
        x = ca.SX(z)
        x[own] = self.centre[own] + shift
        reach = 1.001 * np.abs(root) @ np.maximum(upper - self.centre, self.centre - lower)[own]
        lo, hi = lower.copy(), upper.copy()
        lo[own], hi[own] = -reach, reach
        inside = ca.vertcat(lower[own] - x[own], x[own] - upper[own])

        def in_z(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, candidate.variables, x)

        value = in_z(candidate.value)
        limits = [] if candidate.limits is None else ca.vertsplit(in_z(candidate.limits))
        for limit in limits:
            self._least(z, x, value, ca.vertcat(-limit, inside), (lo, hi), "a limit is reached")

        if candidate.flow is None:
            rate, velocity = in_z(candidate.rate), None
        else:
            velocity = ca.mtimes(ca.DM(root), in_z(candidate.flow[own]))
            rate = ca.dot(ca.gradient(value, z)[own], velocity)
        if self.floor > 0:
            outside = self.floor - value
        else:
            radius = float(np.sqrt(max(self.result.level, 0.0)))
            outer, core = falling_annulus(z, own, value, velocity, (lo, hi), radius)
            self.result = replace(self.result, core=core)
            outside = outer**2 - ca.sumsqr(z[own])
        self._least(z, x, value, ca.vertcat(-rate, outside, inside), (lo, hi), _STALLS)

    def _least(
        self, z: ca.SX, x: ca.SX, value: ca.SX, failing: ca.SX, box: Box, reason: str
    ) -> None:
        """Bracket the least V where all of ``failing`` is <= 0. An empty one cannot refute."""
        if self.result.status == "refuted":
            return
        floor = float(np.nextafter(-self.result.level, -np.inf))
        if self.tolerance is None:
            goal = Goal(floor=floor, enough=floor)
        else:
            goal = Goal(floor=floor, relative=self.tolerance)
        left = self.budget - sum(record.iterations for record in self.records)
        found, record = bound_maximum(
            ca.Function("value", [z], [-value]),
            *box,
            goal,
            conditions=ca.Function("failing", [z], [failing]),
            # The decrease comes last and needs the most.
            budget=left if reason == _STALLS else left // 8,
            purpose=f"least level at which {reason}",
        )
        if found.bound > floor:
            refuted = failing.numel() > 0 and found.attained > floor
            self._fail(found, ca.Function("x", [z], [x]), reason, refuted)
            record = record if self.tolerance else replace(record, status=self.result.status)
        self.records.append(record)

    def _fail(self, found: Maximum, to_x: ca.Function, reason: str, refuted: bool) -> None:
        stuck = found.obstacle is not None and (self.tolerance or found.attained < -self.asked)
        where = found.obstacle if stuck else found.point
        point = None if where is None else to_x(where).full().ravel()
        if refuted and self.result.failure is None:
            self.result = replace(self.result, failure=to_x(found.point).full().ravel())
        if stuck:
            cause = "V is undefined" if found.undefined else "the budget of boxes ran out"
            reason = f"{cause} in the search for where {reason}"
        if self.tolerance is None:
            status = "refuted" if refuted else "undecided"
            self.result = replace(self.result, status=status, point=point, reason=reason)
        else:
            level = max(float(np.nextafter(-found.bound, -np.inf)), 0.0)
            self.result = replace(self.result, level=level, point=point, reason=reason)
