"""The door to DAQP, for small dense convex QPs. It is symbolic, so it can join the fused loop."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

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
    # Operations on whole vectors become loops in generated code, which keeps it short.
    forces = ca.MX.sym("forces", n, 4)
    values, lam, low, high = (ca.MX.sym("v", n + m) for _ in range(4))
    size = 1 + ca.norm_inf(forces)
    under, over, share = high - values, values - low, lam / size
    gradient = forces @ ca.DM.ones(4)
    slack = ca.mmax(ca.fmax(ca.fmin(share, under), ca.fmin(-share, over)))
    # A NaN anywhere reaches one of the sums; bounds may be infinite, but not undefined.
    sums = [ca.sumsqr(gradient) + ca.sumsqr(values), ca.sumsqr(high) + ca.sumsqr(low)]
    found = ca.vertcat(-ca.mmin(ca.fmin(under, over)), ca.norm_inf(gradient) / size, slack, *sums)

    scalars = ca.SX.sym("scalars", 5)
    primal, *others, point, bounds = scalars.elements()
    finite = ca.logic_and(point < np.inf, bounds <= np.inf)
    residual = ca.if_else(finite, ca.mmax(ca.vertcat(primal, *others)), np.inf)
    status = ca.if_else(primal > TOLERANCE, INFEASIBLE, INACCURATE * (residual > TOLERANCE))
    judge = ca.Function("judge", [scalars], [ca.if_else(finite, status, FAILED), residual])
    return ca.Function("verdict", [forces, values, lam, low, high], judge.call([found]))
