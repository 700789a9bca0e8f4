"""The door to DAQP, for small dense convex QPs. It is symbolic, so it can join the fused loop."""

from __future__ import annotations

import functools
import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.record import SolverRecord

# A status inside a CasADi graph is a position in this list.
STATUSES = ("optimal", "inaccurate", "infeasible", "limit", "failed")
OPTIMAL, INACCURATE, INFEASIBLE, LIMIT, FAILED = range(len(STATUSES))
TOLERANCE = 1e-6


@functools.lru_cache(maxsize=64)
def qp_function(variables: int, constraints: int, *, diagonal: bool = False) -> ca.Function:
    """Minimise x'Hx / 2 + g'x subject to lba <= A x <= uba and lbx <= x <= ubx.

    The function maps (H, g, A, lba, uba, lbx, ubx) to (x, lam_a, lam_x, status, residual) and may
    be called on numbers, SX or MX. H is positive definite, and sparse if ``diagonal``. Scale the
    data first. A multiplier is positive at an upper bound and negative at a lower one.

    It neither throws nor prints, whatever the data. ``residual`` is the worst error in the
    optimality conditions at the returned point, and ``status`` follows from that point alone:
    OPTIMAL, INACCURATE (feasible only), INFEASIBLE (it breaks a constraint) or FAILED (not finite).
    """
    n, m = variables, constraints
    shape = ca.Sparsity.diag(n) if diagonal else ca.Sparsity.dense(n, n)
    options = {
        "error_on_fail": False,
        "inputs_check": False,
        "daqp": {"primal_tol": 1e-9, "iter_limit": 200 + 5 * (n + m)},
    }
    daqp = ca.conic("daqp", "daqp", {"h": shape, "a": ca.Sparsity.dense(m, n)}, options)
    H, A = ca.MX.sym("H", shape), ca.MX.sym("A", m, n)
    g, lbx, ubx = (ca.MX.sym(name, n) for name in ("g", "lbx", "ubx"))
    lba, uba = ca.MX.sym("lba", m), ca.MX.sym("uba", m)
    found = daqp(h=H, g=g, a=A, lba=lba, uba=uba, lbx=lbx, ubx=ubx)
    x, lam_a, lam_x = found["x"], found["lam_a"], found["lam_x"]
    status, residual = _verdict(n, m)(
        ca.horzcat(H @ x, g, (lam_a.T @ A).T, lam_x),
        ca.vertcat(x, A @ x),
        ca.vertcat(lam_x, lam_a),
        ca.vertcat(lbx, lba),
        ca.vertcat(ubx, uba),
    )
    return ca.Function(
        "qp",
        [H, g, A, lba, uba, lbx, ubx],
        [x, lam_a, lam_x, status, residual],
        ["H", "g", "A", "lba", "uba", "lbx", "ubx"],
        ["x", "lam_a", "lam_x", "status", "residual"],
        {"never_inline": True},
    )


def _verdict(n: int, m: int) -> ca.Function:
    """The conditions of Karush, Kuhn and Tucker; ``forces`` are the terms of the gradient."""
    forces = ca.SX.sym("forces", n, 4)
    values, lam, low, high = (ca.SX.sym("v", n + m) for _ in range(4))
    size = 1 + ca.mmax(ca.fabs(forces))
    above, below = values - high, low - values
    primal = ca.fmax(ca.mmax(ca.fmax(above, below)), 0)
    dual = ca.mmax(ca.fabs(ca.sum2(forces))) / size
    share = lam / size
    slack = ca.mmax(ca.fmax(ca.fmin(share, -above), ca.fmin(-share, -below)))
    # A NaN anywhere reaches one of these sums; bounds may be infinite, but not undefined.
    finite = ca.fabs(ca.sum1(ca.sum2(forces)) + ca.sum1(values)) < np.inf
    finite = ca.logic_and(finite, ca.sum1(high - low) >= -np.inf)
    residual = ca.if_else(finite, ca.fmax(primal, ca.fmax(dual, slack)), np.inf)
    status = ca.if_else(primal > TOLERANCE, INFEASIBLE, INACCURATE * (residual > TOLERANCE))
    results = [ca.if_else(finite, status, FAILED), residual]
    return ca.Function("verdict", [forces, values, lam, low, high], results)


@dataclass(frozen=True)
class QpResult:
    """``x`` is a solution only if ``record.status`` is "optimal"."""

    x: Array
    lam_a: Array
    lam_x: Array
    record: SolverRecord


def solve_qp(
    H: Any,
    g: Any,
    A: Any = None,
    lba: Any = -np.inf,
    uba: Any = np.inf,
    lbx: Any = -np.inf,
    ubx: Any = np.inf,
    *,
    purpose: str = "QP",
) -> QpResult:
    """:func:`qp_function` on numbers. CasADi does not pass on DAQP's count of iterations."""
    n = len(g)
    rows = np.zeros((0, n)) if A is None else np.reshape(A, (-1, n))
    function = qp_function(n, len(rows))
    sides = (np.broadcast_to(side, len(rows)).astype(float) for side in (lba, uba))
    began = time.perf_counter()
    *vectors, status, residual = function(H, g, rows, *sides, lbx, ubx)
    seconds = time.perf_counter() - began
    record = SolverRecord(
        purpose, "QP", "DAQP", STATUSES[int(status)], n, len(rows), 1, seconds, float(residual)
    )
    x, lam_a, lam_x = (vector.full().ravel() for vector in vectors)
    return QpResult(x, lam_a, lam_x, record)
