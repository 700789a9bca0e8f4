"""Proofs of inequalities, and guaranteed ranges, by interval branch and bound.

A function's inputs are taken as one vector, in order, and so are its outputs (matrices column by
column). ``conditions`` has the same inputs; only points where all of its outputs are <= 0 count.
Budgets count boxes, so an answer does not depend on the machine's speed.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import InputError
from ftcopt.solvers.interval.arithmetic import Interval
from ftcopt.solvers.interval.branch_search import Goal, Maximum, maximise
from ftcopt.solvers.interval.graph import IntervalGraph, flatten
from ftcopt.solvers.record import SolverRecord

DEFAULT_BUDGET = 200_000


@dataclass(frozen=True)
class Proof:
    """``status`` is ``proved``, ``refuted`` or ``undecided``.

    If refuted, output number ``output`` is at least ``value`` at ``point``, rounding included.
    If undecided, ``point`` is where the search was stuck, and ``reason`` says why;
    ``undefined`` is set if the function has no value there.
    """

    status: str
    record: SolverRecord
    point: Array | None = None
    output: int | None = None
    value: float | None = None
    reason: str = ""
    undefined: bool = False


@dataclass(frozen=True)
class RangeBounds:
    """Bounds that always hold; infinite where an output is undefined or could not be bounded.

    Where no point meets the conditions, ``lower`` is above ``upper``.
    """

    lower: Array
    upper: Array
    record: SolverRecord


class _BoxProblem:
    """Checked arguments, and the boxes spent on them."""

    def __init__(
        self,
        function: ca.Function,
        lower: Any,
        upper: Any,
        conditions: ca.Function | None,
        unsplit: int = 0,
    ) -> None:
        size = function.nnz_in()
        self.lower = checked_array(np.ravel(lower), "lower", (size,))
        self.upper = checked_array(np.ravel(upper), "upper", (size,))
        if (self.lower > self.upper).any():
            raise InputError("must not be above upper", "lower")
        if conditions is not None and conditions.nnz_in() != size:
            raise InputError(f"must take the function's {size} variables", "conditions")
        self.variables = ca.SX.sym("x", size)
        self.outputs = ca.vertsplit(flatten(function, self.variables))
        self.conditions = ca.SX(0, 1) if conditions is None else flatten(conditions, self.variables)
        self.split, self.boxes = size - unsplit, 0
        self.started = time.perf_counter()

    def maximise(self, objective: ca.SX, goal: Goal, budget: int) -> Maximum:
        box, split = Interval(self.lower, self.upper), self.split
        rest = box.at(slice(split, None))
        graph = IntervalGraph(self.variables, ca.vertcat(objective, self.conditions), rest)
        found = maximise(graph, self.lower[:split], self.upper[:split], goal, budget)
        self.boxes += found.boxes
        point, obstacle = (
            None if where is None else np.append(where, rest.middle)
            for where in (found.point, found.obstacle)
        )
        return replace(found, point=point, obstacle=obstacle)

    def record(self, purpose: str, status: str, residual: float | None) -> SolverRecord:
        return SolverRecord(
            purpose=purpose,
            problem="interval",
            solver="branch and bound",
            status=status,
            variables=int((self.upper > self.lower)[: self.split].sum()),
            constraints=len(self.outputs) + self.conditions.numel(),
            iterations=self.boxes,
            seconds=time.perf_counter() - self.started,
            residual=residual if residual is not None and np.isfinite(residual) else None,
        )


def prove_nonpositive(
    function: ca.Function,
    lower: Any,
    upper: Any,
    *,
    conditions: ca.Function | None = None,
    unsplit: int = 0,
    budget: int = DEFAULT_BUDGET,
    purpose: str = "inequality",
) -> Proof:
    """Prove that every output is <= 0 on the box, or find where one is not.

    The outputs share the budget; what one leaves goes to the next. The last ``unsplit`` variables
    keep their whole ranges in every box, which suits many variables of little effect.

    >>> x = ca.SX.sym("x")
    >>> prove_nonpositive(ca.Function("f", [x], [x * (1 - x) - 0.26]), [0], [1]).status
    'proved'
    """
    problem = _BoxProblem(function, lower, upper, conditions, unsplit)
    doubt: tuple[int, Maximum] | None = None
    for index, output in enumerate(problem.outputs):
        share = (budget - problem.boxes) // min(2, len(problem.outputs) - index)
        found = problem.maximise(output, Goal(floor=0.0, enough=0.0), share)
        if found.attained > 0:
            record = problem.record(purpose, "refuted", found.attained)
            return Proof("refuted", record, found.point, index, found.attained)
        if found.bound > 0 and doubt is None:
            doubt = index, found
    if doubt is None:
        return Proof("proved", problem.record(purpose, "proved", 0.0))
    index, found = doubt
    if found.undefined:
        reason = "the function is undefined there, or uses an operation that cannot be bounded"
    else:
        reason = f"its sign was still open after {found.boxes} boxes"
    record = problem.record(purpose, "undecided", found.bound)
    return Proof("undecided", record, found.obstacle, index, None, reason, found.undefined)


def bound_maximum(
    function: ca.Function,
    lower: Any,
    upper: Any,
    goal: Goal,
    *,
    conditions: ca.Function | None = None,
    unsplit: int = 0,
    budget: int = DEFAULT_BUDGET,
    purpose: str = "maximum",
) -> tuple[Maximum, SolverRecord]:
    """Bracket the maximum of a function with one output, as closely as ``goal`` asks."""
    problem = _BoxProblem(function, lower, upper, conditions, unsplit)
    if len(problem.outputs) != 1:
        raise InputError(f"must have one output, not {len(problem.outputs)}", "function")
    found = problem.maximise(problem.outputs[0], goal, budget)
    status = "proved" if found.obstacle is None else "undecided"
    return found, problem.record(purpose, status, found.bound - found.attained)


def enclose_range(
    function: ca.Function,
    lower: Any,
    upper: Any,
    *,
    conditions: ca.Function | None = None,
    tolerance: float = 1e-4,
    budget: int = 20_000,
    purpose: str = "range",
) -> RangeBounds:
    """Bound each output over the box, to within ``tolerance`` times the width of its range.

    ``budget`` is for each bound. When it runs out the bound still holds, but is not tight. The
    record's residual is the largest possible excess, as a share of the range's width.

    >>> x = ca.SX.sym("x")
    >>> found = enclose_range(ca.Function("f", [x], [x * (1 - x)]), [0], [1])
    >>> found.upper.round(3).tolist()
    [0.25]
    """
    problem = _BoxProblem(function, lower, upper, conditions)
    count = len(problem.outputs)
    least, most, excess = np.empty(count), np.empty(count), 0.0
    for index, (output, width) in enumerate(zip(problem.outputs, _widths(problem), strict=True)):
        # The relative part ends the search on an output that is constant but for rounding.
        goal = Goal(absolute=tolerance * width, relative=1e-12)
        below, above = (problem.maximise(side, goal, budget) for side in (-output, output))
        least[index], most[index] = 0.0 - below.bound, above.bound
        gap = max(below.bound - below.attained, above.bound - above.attained)
        reached = above.attained + below.attained
        if reached > 0:
            excess = max(excess, gap / reached)
    bounded = bool((least > -np.inf).all() and (most < np.inf).all())
    record = problem.record(purpose, "proved" if bounded else "undecided", excess)
    return RangeBounds(least, most, record)


def _widths(problem: _BoxProblem) -> Array:
    """Underestimate the width of each output's range from a fixed sample."""
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (problem.lower.size, 256)).clip(0, 1)
    points = problem.lower[:, None] + shares * (problem.upper - problem.lower)[:, None]
    graph = IntervalGraph(problem.variables, ca.vertcat(*problem.outputs, problem.conditions))
    values, count = graph.bound(points, points), len(problem.outputs)
    usable = np.isfinite(values.magnitude[:count]) & (values.hi[count:] <= 0).all(axis=0)
    top = np.where(usable, values.lo[:count], -np.inf).max(axis=1)
    bottom = np.where(usable, values.hi[:count], np.inf).min(axis=1)
    return np.maximum(top - bottom, 0.0)
