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
from ftcopt.sets.proof.uncertain import used
from ftcopt.solvers.interval.branch import DEFAULT_BUDGET, bound_maximum
from ftcopt.solvers.interval.branch_search import Goal, Maximum
from ftcopt.solvers.record import SolverRecord

# Where the flow has no derivative at the centre, decrease is followed in to this share of the
# set's radius. Much closer, the rounding of the equilibrium itself would decide the sign.
_CORE_RADIUS = 1e-6
_STALLS = "V stops falling"


@dataclass(frozen=True)
class LyapunovCandidate:
    """A continuous function ``value`` of ``variables`` that is least, and zero, at ``centre``.

    The set is the part of the box ``lower``..``upper`` where value <= level, and it must keep clear
    of the box's edge; an infinite bound is replaced by one that suits a quadratic ``value``.
    Variables that ``value`` lacks (faults, disturbances, other states) range over their whole
    interval. Give either ``flow``, the time derivative of every variable, or ``rate``, any
    expression whose being negative implies that the value falls. ``limits`` must stay below zero.
    """

    variables: ca.SX
    value: ca.SX
    centre: Any
    lower: Any = None
    upper: Any = None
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
    candidate: LyapunovCandidate, level: float, *, floor: float = 0.0, budget: int = DEFAULT_BUDGET
) -> Decrease:
    """Prove or refute that V falls wherever ``floor`` <= V <= ``level``.

    A lasting disturbance needs a ``floor`` above zero; ``floor = level`` asks for invariance alone.

    >>> x = ca.SX.sym("x")
    >>> cubic = LyapunovCandidate(x, x**2, [0], flow=x**3 - x)
    >>> prove_decrease(cubic, 0.99).status, prove_decrease(cubic, 1.01).status
    ('proved', 'refuted')
    """
    return _LevelProof(candidate, level, floor, budget, None).run()


def largest_proved_level(
    candidate: LyapunovCandidate,
    ceiling: float,
    *,
    floor: float = 0.0,
    tolerance: float = 1e-3,
    budget: int = DEFAULT_BUDGET,
) -> Decrease:
    """Find the largest level up to ``ceiling`` that can be proved, to a relative ``tolerance``.

    If the budget runs out, the level is smaller than it could be but still proved.
    """
    return _LevelProof(candidate, ceiling, floor, budget, tolerance).run()


class _LevelProof:
    """Lowers ``level`` past each kind of failure; with no ``tolerance``, stops at the first."""

    def __init__(
        self,
        candidate: LyapunovCandidate,
        level: float,
        floor: float,
        budget: int,
        tolerance: float | None,
    ) -> None:
        if (candidate.flow is None) == (candidate.rate is None):
            raise InputError("give either flow or rate")
        if not (0 < level < np.inf and 0 <= floor <= level):
            raise InputError("must be positive, finite and not below the floor", "level")
        self.candidate, self.asked, self.floor = candidate, float(level), floor
        self.budget, self.tolerance = budget, tolerance
        self.records: list[SolverRecord] = []
        self.result = Decrease("proved", self.asked, floor, None, "", ())
        x = candidate.variables
        self.centre = checked_array(np.ravel(candidate.centre), "centre", (x.numel(),))
        self.own = used(candidate.value, x)

    def run(self) -> Decrease:
        root = self._root()
        if root is None:
            reason = "V has no strict quadratic minimum at the centre"
            return Decrease("undecided", 0.0, 0.0, self.centre, reason, ())
        lower, upper = self._box(root)
        self._clear_of_edges(lower, upper)
        if self.result.status == "proved" or self.tolerance is None:
            self._falls(root, lower, upper)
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

    def _box(self, root: Array) -> tuple[Array, Array]:
        reach = np.zeros(self.centre.size)
        reach[self.own] = 1.1 * np.sqrt(self.asked) * np.linalg.norm(np.linalg.inv(root), axis=1)
        ends = []
        for name, side in (("lower", -1), ("upper", 1)):
            given = getattr(self.candidate, name)
            end = np.full(reach.size, side * np.inf) if given is None else np.ravel(given) * 1.0
            if end.shape == reach.shape:
                self._require_ranges(np.isinf(end) & (reach == 0), name)
                end = np.where(np.isinf(end), self.centre + side * reach, end)
            ends.append(checked_array(end, name, reach.shape))
        if ((ends[0] >= self.centre) | (ends[1] <= self.centre))[self.own].any():
            raise InputError("must lie strictly between lower and upper", "centre")
        return ends[0], ends[1]

    def _require_ranges(self, unbounded: Any, name: str) -> None:
        candidate = self.candidate
        motion = candidate.rate if candidate.flow is None else candidate.flow[self.own]
        rows = ca.vertcat(motion, *([] if candidate.limits is None else [candidate.limits]))
        for index in used(rows, candidate.variables):
            if unbounded[index]:
                symbol = candidate.variables[index]
                raise InputError(f"must be finite for {symbol}, which V does not bound", name)

    def _clear_of_edges(self, lower: Array, upper: Array) -> None:
        x, value = self.candidate.variables, self.candidate.value
        for index in self.own:
            for end in (lower, upper):
                lo, hi = lower.copy(), upper.copy()
                lo[index] = hi[index] = end[index]
                reason = f"the set reaches the edge of the range searched in {x[index]}"
                self._least(x, x, value, ca.SX(0, 1), lo, hi, reason, refutes=False)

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
            self._least(z, x, value, ca.vertcat(-limit, inside), lo, hi, "a limit is reached")

        if candidate.flow is None:
            rate, velocity = in_z(candidate.rate), None
        else:
            velocity = ca.mtimes(ca.DM(root), in_z(candidate.flow[own]))
            rate = ca.dot(ca.gradient(value, z)[own], velocity)
        if self.floor > 0:
            outside = self.floor - value
        else:
            radius = float(np.sqrt(max(self.result.level, 0.0)))
            outer, core = falling_annulus(z, own, value, velocity, lo, hi, radius, _CORE_RADIUS)
            self.result = replace(self.result, core=core)
            outside = outer**2 - ca.sumsqr(z[own])
        self._least(z, x, value, ca.vertcat(-rate, outside, inside), lo, hi, _STALLS)

    def _least(
        self,
        z: ca.SX,
        x: ca.SX,
        value: ca.SX,
        failing: ca.SX,
        lo: Array,
        hi: Array,
        reason: str,
        refutes: bool = True,
    ) -> None:
        """Bracket the least V where every entry of ``failing`` is <= 0."""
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
            lo,
            hi,
            goal,
            conditions=ca.Function("failing", [z], [failing]),
            # The decrease comes last and needs the most.
            budget=left if reason == _STALLS else left // 8,
            purpose=f"least level at which {reason}",
        )
        if found.bound > floor:
            self._fail(
                found, ca.Function("x", [z], [x]), reason, refutes and found.attained > floor
            )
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
