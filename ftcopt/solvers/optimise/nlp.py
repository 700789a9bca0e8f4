"""The door to the IPOPT that CasADi bundles: silent, with a residual from the returned point."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.interrupts import interruptible
from ftcopt.solvers.record import SolverRecord

# The most by which a point called optimal may break a scaled constraint.
TOLERANCE = 1e-5
# For a start near the solution, as in MPC.
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-4, "warm_start_mult_bound_push": 1e-6}
_STATUSES = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "inaccurate",
    "Search_Direction_Becomes_Too_Small": "inaccurate",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
}


def ipopt_options(**ipopt: Any) -> dict[str, Any]:
    """Options of ``casadi.nlpsol`` under which it neither prints nor throws, plus IPOPT's own."""
    own = {"print_level": 0, "sb": "yes", "option_file_name": "", **ipopt}
    return {
        "print_time": False,
        "show_eval_warnings": False,
        "error_on_fail": False,
        "inputs_check": False,
        "calc_lam_p": False,
        **{f"ipopt.{key}": value for key, value in own.items()},
    }


def _violation(values: Array, low: Array, high: Array) -> float:
    """The most by which ``values`` leave their bounds; infinite if one is not finite."""
    if not np.isfinite(values).all():
        return np.inf
    return float(np.maximum(low - values, values - high).max(initial=0.0))


@dataclass(frozen=True)
class NlpResult:
    """``x`` is feasible only if ``record.status`` is "optimal" or "inaccurate"."""

    x: Array
    cost: float
    record: SolverRecord


class Nlp:
    """Solves one ``casadi.nlpsol`` again and again. Build that with :func:`ipopt_options`.

    ``given`` holds its arguments (x0, p, lbx, ubx, lbg, ubg), which keep their values between
    solves. The multipliers of a successful solve start the next, until :meth:`forget`.
    """

    def __init__(self, solver: ca.Function, purpose: str, name: str = "IPOPT (CasADi)") -> None:
        self.purpose, self.name = purpose, name
        self._solver, self._oracle = solver, solver.oracle().buffer()
        self._buffer, self._solve = solver.buffer()
        self.given = {key: np.zeros(solver.nnz_in(key)) for key in solver.name_in()}
        self._found = {key: np.zeros(solver.nnz_out(key)) for key in solver.name_out()}
        for key in ("x", "g"):
            self.given["lb" + key][:], self.given["ub" + key][:] = -np.inf, np.inf
        for i, array in enumerate(self.given.values()):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._found.values()):
            self._buffer.set_res(i, array.data)
        for i, array in enumerate((self._found["x"], self.given["p"])):
            self._oracle[0].set_arg(i, array.data)
        for i, key in enumerate(("f", "g")):
            self._oracle[0].set_res(i, self._found[key].data)

    def forget(self) -> None:
        """Drop the multipliers, so that the next solve depends on none before it."""
        self.given["lam_x0"][:] = self.given["lam_g0"][:] = 0.0

    def solve(self, **changes: Any) -> NlpResult:
        """Solve with ``changes`` made to ``given``."""
        given, found = self.given, self._found
        for key, value in changes.items():
            given[key][:] = value
        began = time.perf_counter()
        with interruptible():
            self._solve()
        stats = self._buffer.stats()
        status = _STATUSES.get(stats["return_status"], "failed")
        result = self.checked(found["x"], status, max(int(stats["iter_count"]), 0), began)
        if result.record.status == "optimal":
            given["lam_x0"][:], given["lam_g0"][:] = found["lam_x"], found["lam_g"]
        else:
            self.forget()
        return result

    def checked(self, x: Any, status: str, iterations: int, began: float) -> NlpResult:
        """The result for a point from any solver, whose ``status`` stands unless x refutes it."""
        given, found = self.given, self._found
        found["x"][:] = x
        self._oracle[1]()
        residual = max(_violation(found[k], given["lb" + k], given["ub" + k]) for k in ("x", "g"))
        if status in ("optimal", "inaccurate") and residual > TOLERANCE:
            status = "failed"
        effort = found["x"].size, found["g"].size, iterations, time.perf_counter() - began
        record = SolverRecord(self.purpose, "NLP", self.name, status, *effort, residual)
        return NlpResult(found["x"].copy(), float(found["f"][0]), record)
