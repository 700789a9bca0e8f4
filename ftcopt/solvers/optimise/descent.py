"""Smooth minimisation in a box, for searches whose result is checked elsewhere."""

from __future__ import annotations

import time

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.record import SolverRecord


def descend(
    variables: ca.MX, cost: ca.MX, start: Array, bounds: Array, purpose: str, iterations: int = 60
) -> tuple[Array, SolverRecord]:
    """Lower ``cost`` from ``start`` with L-BFGS-B, keeping |variables| <= ``bounds``.

    The record's residual is the largest slope at the end.
    """
    from scipy.optimize import minimize

    began = time.perf_counter()
    function = ca.Function("cost", [variables], [cost, ca.gradient(cost, variables)])

    def evaluate(point: Array) -> tuple[float, Array]:
        value, slope = function(point)
        return float(value), slope.full().ravel()

    box = np.column_stack([-bounds, bounds])
    options = {"maxiter": iterations, "maxls": 50, "maxcor": 20}
    found = minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    status = {0: "optimal", 1: "limit"}.get(found.status, "inaccurate")
    residual = float(np.abs(evaluate(found.x)[1]).max())
    seconds = time.perf_counter() - began
    record = SolverRecord(
        purpose, "NLP", "L-BFGS-B", status, len(start), 0, int(found.nit), seconds, residual
    )
    return found.x, record
