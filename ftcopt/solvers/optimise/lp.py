"""Linear programs over one polyhedron: maximise c'x subject to A x <= b, for many c."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, unknown
from ftcopt.solvers.optimise.convex import solve_with_cvxpy
from ftcopt.solvers.optimise.lp_backends import BACKENDS, HIGHS_OPTIONS
from ftcopt.solvers.record import SolverRecord, summed

# An "optimal" answer whose recomputed residual is larger than this is only "inaccurate".
ACCURACY = 1e-8
# A batch takes the last of these that it met. An unbounded LP is an ordinary answer.
_SEVERITY = ("unbounded", "optimal", "infeasible", "inaccurate", "limit", "failed")


@dataclass(frozen=True)
class LPResult:
    """``value`` is inf when unbounded, -inf when infeasible and NaN when nothing is known.

    ``residual`` is the worst of the primal, dual and complementarity errors of ``point`` and
    ``multipliers``, which are empty unless the status is ``optimal`` or ``inaccurate``.
    """

    status: str
    value: float
    point: Array = field(default_factory=lambda: np.empty(0))
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    residual: float | None = None


class LinearProgram:
    """A polyhedron whose rows may come and go between solves. The caller scales it.

    ``highs`` keeps one model and starts each solve from the last basis; ``cvxpy`` poses each
    solve afresh.
    """

    def __init__(self, A: Array, b: Array, backend: str = "highs") -> None:
        check_backend(backend)
        self.A = np.empty((0, A.shape[1]))
        self.b = np.empty(0)
        self.enabled = np.empty(0, dtype=bool)
        self._backend = BACKENDS[backend](A.shape[1])
        self._records: list[SolverRecord] = []
        self.add(A, b)

    def add(self, A: Array, b: Array) -> None:
        """Append the rows A x <= b."""
        if len(b):
            self.A = np.concatenate([self.A, A])
            self.b = np.concatenate([self.b, b])
            self.enabled = np.concatenate([self.enabled, np.ones(len(b), dtype=bool)])
            self._backend.add(A, b)

    def set_bound(self, row: int, bound: float) -> None:
        """Change the right-hand side of one row."""
        self.b[row] = bound
        self._backend.set_bound(row, bound)

    def drop(self, row: int) -> None:
        """Stop enforcing one row. All rows keep their numbers."""
        self.enabled[row] = False
        self._backend.drop(row)

    def solve(self, objective: Array) -> LPResult:
        """Maximise, by a second method if the first fails, and report whatever happened."""
        start = time.perf_counter()
        result, iterations = self._attempt(objective, retry=False)
        if result.status in ("inaccurate", "limit", "failed"):
            result, more = self._attempt(objective, retry=True)
            iterations += more
        effort = len(objective), len(self.b), iterations, time.perf_counter() - start
        self._records.append(
            SolverRecord("", "LP", self._backend.name, result.status, *effort, result.residual)
        )
        return result

    def maximise(self, objective: Array) -> LPResult:
        """Maximise; raise unless the answer is optimal, infeasible or unbounded."""
        result = self.solve(objective)
        if result.status not in ("optimal", "infeasible", "unbounded"):
            raise DesignError(
                f"a linear program over {self.enabled.sum()} faces ended as {result.status!r}; "
                "remove limits that are far away or nearly equal"
            )
        return result

    def take_records(self, purpose: str) -> list[SolverRecord]:
        """Sum the solves since the last call into one record, or none if there were none."""
        batch, self._records = merge_records(self._records), []
        return [replace(record, purpose=purpose, constraints=len(self.b)) for record in batch]

    def _attempt(self, objective: Array, retry: bool) -> tuple[LPResult, int]:
        if not self.enabled.any():
            if objective.any():
                return LPResult("unbounded", np.inf), 0
            return LPResult("optimal", 0.0, np.zeros_like(objective), np.zeros_like(self.b), 0.0), 0
        status, point, multipliers, iterations = self._backend.solve(objective, retry)
        if status not in ("optimal", "inaccurate"):
            value = {"unbounded": np.inf, "infeasible": -np.inf}.get(status, np.nan)
            return LPResult(status, value), iterations
        value = float(objective @ point)
        size = max(1.0, np.abs(point).max())
        weight = max(1.0, multipliers.max())
        residual = max(
            (self.A @ point - self.b).max(where=self.enabled, initial=0.0) / size,
            np.abs(multipliers @ self.A - objective).max() / weight,
            -multipliers.min() / weight,
            abs(multipliers @ self.b - value) / (size * weight),
        )
        status = status if residual <= ACCURACY else "inaccurate"
        return LPResult(status, value, point, multipliers, float(residual)), iterations


def check_backend(backend: str) -> None:
    """Refuse a name that is not an LP back end."""
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise unknown("LP back end", str(backend), BACKENDS, "backend")


def solve_standard_form(
    cost: Array, matrix: Any, target: Array, purpose: str
) -> tuple[Array | None, SolverRecord]:
    """Minimise cost'x over x >= 0 with matrix x = target, through cvxpy; ``matrix`` is sparse."""
    import cvxpy as cp

    start = time.perf_counter()
    x = cp.Variable(len(cost), nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ x), [matrix @ x == target])
    options = HIGHS_OPTIONS | {"primal_feasibility_tolerance": ACCURACY}
    status, iterations = solve_with_cvxpy(problem, "HIGHS", options)
    if status != "optimal":
        status, iterations = solve_with_cvxpy(problem, "HIGHS", {"warm_start": False})
    seconds = time.perf_counter() - start
    record = SolverRecord(
        purpose, "LP", "cvxpy/HiGHS", status, len(cost), len(target), iterations, seconds, None
    )
    if status not in ("optimal", "inaccurate"):
        return None, record
    point = np.maximum(x.value, 0.0)
    return point, replace(record, residual=float(np.abs(matrix @ point - target).max()))


def merge_records(records: list[SolverRecord]) -> tuple[SolverRecord, ...]:
    """Sum the records that share a purpose and a solver."""
    batches: dict[tuple[str, str], list[SolverRecord]] = {}
    for record in records:
        batches.setdefault((record.purpose, record.solver), []).append(record)
    return tuple(
        summed(batch, status=max((one.status for one in batch), key=_SEVERITY.index))
        for batch in batches.values()
    )
