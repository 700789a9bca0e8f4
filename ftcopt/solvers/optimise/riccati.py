"""The Riccati equation of the linear-quadratic regulator, rechecked."""

from __future__ import annotations

import time

import numpy as np
from scipy.linalg import solve_continuous_are, solve_discrete_are

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.solvers.record import SolverRecord


def solve_lqr(
    A: Array, B: Array, Q: Array, R: Array, *, discrete: bool, purpose: str = "LQR gain"
) -> tuple[Array, Array, SolverRecord]:
    """Return (K, P, record), where u = K x is optimal and x'Px its cost. Scale the data first."""
    began = time.perf_counter()
    try:
        P = (solve_discrete_are if discrete else solve_continuous_are)(A, B, Q, R)
        K = -np.linalg.solve(*((R + B.T @ P @ B, B.T @ P @ A) if discrete else (R, B.T @ P)))
        closed = A + B @ K
        poles = np.linalg.eigvals(closed)
    except (np.linalg.LinAlgError, ValueError):
        poles = np.array([np.nan])
    if not (np.abs(poles).max() < 1 if discrete else poles.real.max() < 0):
        raise DesignError(f"no {purpose} is stabilising: a mode that is not stable is out of reach")
    decrease = closed.T @ P @ closed - P if discrete else closed.T @ P + P @ closed
    size = np.linalg.norm(P) * max(float(np.linalg.norm(closed)), 1.0 if discrete else 0.0)
    residual = float(np.linalg.norm(decrease + Q + K.T @ R @ K) / (size or 1.0))
    if residual > 1e-6:
        raise DesignError(f"the {purpose} is inaccurate ({residual:.1e}); use less extreme weights")
    seconds, entries = time.perf_counter() - began, len(A) * (len(A) + 1) // 2
    record = SolverRecord(
        purpose, "Riccati", "SciPy", "optimal", entries, entries, 1, seconds, residual
    )
    return K, P, record
