"""The door to cvxpy: silent, and with its statuses in the words of ``SolverRecord``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

_STATUSES = {
    "optimal": "optimal",
    "optimal_inaccurate": "inaccurate",
    "infeasible": "infeasible",
    "infeasible_inaccurate": "infeasible",
    "unbounded": "unbounded",
    "user_limit": "limit",
}


def solve_with_cvxpy(problem: Any, solver: str, options: Mapping[str, Any]) -> tuple[str, int]:
    """Solve a cvxpy problem; return its status and the count of iterations."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They repeat the status.
            problem.solve(solver=solver, **options)
    except (cp.SolverError, ValueError):  # cvxpy raises ValueError for an unknown status.
        return "failed", 0
    return _STATUSES.get(problem.status, "failed"), max(0, problem.solver_stats.num_iters or 0)
