"""Linear programs over one polyhedron: maximise c'x subject to A x <= b, for many c."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, unknown
from ftcopt.solvers.optimise.convex import solve_with_cvxpy
from ftcopt.solvers.optimise.lp_backends import BACKENDS, HIGHS_OPTIONS, CvxpyBackend, HighsBackend
from ftcopt.solvers.optimise.lp_batch import Indices, maximise_each
from ftcopt.solvers.record import SolverRecord, summed

# An "optimal" answer whose recomputed residual is larger than this is only "inaccurate".
ACCURACY = 1e-8
# Screening needs this much room around the origin, and decides only by this margin.
ROOM, CLEAR = 1e-3, 1e-7
# The entries of a matrix below which it does not pay.
SMALL = 400
# A batch takes the last of these that it met. An unbounded LP is an ordinary answer.
_SEVERITY = ("unbounded", "optimal", "infeasible", "inaccurate", "limit", "failed")

Flags = NDArray[np.bool_]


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
        self.A, self.b = np.array(A, dtype=float), np.array(b, dtype=float)
        self.enabled = np.ones(len(b), dtype=bool)
        self._kind = BACKENDS[backend]
        # A program that :meth:`screen` settles never needs its back end.
        self._built: HighsBackend | CvxpyBackend | None = None
        self._records: list[SolverRecord] = []

    @property
    def _backend(self) -> HighsBackend | CvxpyBackend:
        if self._built is None:
            self._built = self._kind(self.A.shape[1])
            self._built.add(self.A, self.b)
            for row in np.flatnonzero(~self.enabled).tolist():
                self._built.drop(row)
        return self._built

    def add(self, A: Array, b: Array) -> None:
        """Append the rows A x <= b."""
        if len(b):
            self.A = np.concatenate([self.A, A])
            self.b = np.concatenate([self.b, b])
            self.enabled = np.concatenate([self.enabled, np.ones(len(b), dtype=bool)])
            if self._built:
                self._built.add(A, b)

    def set_bound(self, row: int, bound: float) -> None:
        """Change the right-hand side of one row."""
        self.b[row] = bound
        if self._built:
            self._built.set_bound(row, bound)

    def drop(self, row: int) -> None:
        """Stop enforcing one row. All rows keep their numbers."""
        self.enabled[row] = False
        if self._built:
            self._built.drop(row)

    @property
    def screens(self) -> bool:
        """Whether :meth:`screen` can decide anything. HiGHS is as quick on a small program."""
        if self._kind is not HighsBackend or self.A.size < SMALL or not self.enabled.any():
            return False
        return bool(self.b[self.enabled].min() >= ROOM)

    def screen(
        self, objectives: Array, goals: Array, without: Indices | None = None
    ) -> tuple[Flags, Flags, Array]:
        """Which maxima are clearly above their goals, which clearly below, and points of the first.

        This is much quicker than to solve each, but may leave any in doubt, and needs ``screens``.
        ``without`` names for each objective a row that does not count.
        """
        rows = np.flatnonzero(self.enabled)
        polar, clear = self.A[rows] / self.b[rows, None], CLEAR * np.maximum(np.abs(goals), 1.0)
        skipped = None if without is None else rows.searchsorted(without)
        found = maximise_each(
            polar, np.ones(len(rows)), objectives, "", goals=goals, without=skipped
        )
        self._records.append(found.record)
        return found.lower > goals + clear, found.upper < goals - clear, found.points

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
        if len(batch) > 1
        else batch[0]
        for batch in batches.values()
    )
