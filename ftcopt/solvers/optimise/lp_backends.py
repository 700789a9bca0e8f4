"""The two back ends of ``LinearProgram``."""

from __future__ import annotations

from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.convex import solve_with_cvxpy

# The tightest values that HiGHS accepts. Its presolve would discard the basis, and cannot tell
# infeasible from unbounded.
HIGHS_OPTIONS: dict[str, Any] = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "infinite_cost": 1e300,
    "infinite_bound": 1e300,
}
_NOTHING = np.empty(0)
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4

# Status, point, multipliers and iterations.
Answer = tuple[str, Array, Array, int]


class HighsBackend:
    """Holds the dual, min b'y with A'y = c and y >= 0, whose basis has one row per variable.

    A set has far more faces than variables, so this basis is much the smaller one. The primal
    simplex method then brings in the most violated face, where the dual one would walk past every
    vertex on the way.
    """

    name = "HiGHS"

    def __init__(self, size: int) -> None:
        import highspy

        self._highs = highspy.Highs()
        options = HIGHS_OPTIONS | {"simplex_scale_strategy": 0, "simplex_iteration_limit": 100_000}
        for option, value in ({"output_flag": False} | options).items():
            self._highs.setOptionValue(option, value)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._index = np.arange(size, dtype=np.int32)
        zeros = np.zeros(size)
        self._highs.addRows(size, zeros, zeros, 0, self._index * 0, self._index[:0], _NOTHING)

    def add(self, A: Array, b: Array) -> None:
        count, size = A.shape
        starts = np.arange(0, A.size, size, dtype=np.int32)
        columns = np.tile(self._index, count)
        lower, upper = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(count, b, lower, upper, A.size, starts, columns, A.ravel())

    def set_bound(self, row: int, bound: float) -> None:
        self._highs.changeColCost(row, bound)

    def drop(self, row: int) -> None:
        self._highs.changeColBounds(row, 0.0, 0.0)

    def solve(self, objective: Array, retry: bool) -> Answer:
        if retry:
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        status, iterations = self._run(objective)
        if retry:
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        if status == "kOptimal":
            solution = self._highs.getSolution()
            return "optimal", np.array(solution.row_dual), np.array(solution.col_value), iterations
        if status in ("kInfeasible", "kUnboundedOrInfeasible"):
            # With no dual point the program is unbounded, provided that it has a point itself.
            status, more = self._run(np.zeros_like(objective))
            iterations += more
        meaning = {"kOptimal": "unbounded", "kUnbounded": "infeasible", "kIterationLimit": "limit"}
        return meaning.get(status, "failed"), _NOTHING, _NOTHING, iterations

    def _run(self, objective: Array) -> tuple[str, int]:
        highs = self._highs
        highs.changeRowsBounds(len(objective), self._index, objective, objective)
        highs.run()
        return highs.getModelStatus().name, max(0, highs.getInfoValue("simplex_iteration_count")[1])


class CvxpyBackend:
    """Poses the program as it stands, anew for each objective."""

    name = "cvxpy/HiGHS"

    def __init__(self, size: int) -> None:
        self._A, self._b, self._dropped = np.empty((0, size)), np.empty(0), list[int]()

    def add(self, A: Array, b: Array) -> None:
        self._A, self._b = np.concatenate([self._A, A]), np.concatenate([self._b, b])

    def set_bound(self, row: int, bound: float) -> None:
        self._b[row] = bound

    def drop(self, row: int) -> None:
        self._dropped.append(row)

    def solve(self, objective: Array, retry: bool) -> Answer:
        import cvxpy as cp

        x, kept = cp.Variable(len(objective)), np.delete(np.arange(len(self._b)), self._dropped)
        rows = self._A[kept] @ x <= self._b[kept]
        problem = cp.Problem(cp.Maximize(objective @ x), [rows])
        strategy = {"simplex_strategy": _PRIMAL_SIMPLEX if retry else _DUAL_SIMPLEX}
        status, iterations = solve_with_cvxpy(problem, "HIGHS", HIGHS_OPTIONS | strategy)
        if status not in ("optimal", "inaccurate"):
            return status, _NOTHING, _NOTHING, iterations
        multipliers = np.zeros(len(self._b))
        multipliers[kept] = rows.dual_value
        return status, np.array(x.value), multipliers, iterations


BACKENDS: dict[str, type[HighsBackend | CvxpyBackend]] = {
    "highs": HighsBackend,
    "cvxpy": CvxpyBackend,
}
