"""Norms of linear systems by linear algebra alone, against which an LMI's claims are checked."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ftcopt.arrays import Array


def l2_gain(A: Array, B: Array, C: Array) -> float:
    """The largest L2 gain of x' = A[i] x + B d, z = C x; infinite if one of them is unstable.

    A level is passed at the frequencies where a Hamiltonian matrix has imaginary eigenvalues, so
    it is raised to the gain between them until none is left (Bruinsma and Steinbuch, 1990).
    """
    poles, level = np.linalg.eigvals(A), 0.0
    if poles.real.max() >= 0:
        return np.inf
    for matrix, own in zip(A, poles, strict=True):
        frequencies = np.append(abs(own), 0.0)
        for step in range(50):
            resolvent = 1j * frequencies[:, None, None] * np.eye(len(matrix)) - matrix
            peak = np.linalg.norm(C @ np.linalg.solve(resolvent, B), 2, axis=(1, 2)).max()
            if step and peak <= level:
                break
            level = max(level, float(peak))
            above = level * (1 + 1e-9) or 1.0
            hamiltonian = np.block([[matrix, B @ B.T / above], [-C.T @ C / above, -matrix.T]])
            # Every eigenvalue is tried, which needs no tolerance on its real part.
            crossings = np.sort(np.linalg.eigvals(hamiltonian).imag)
            frequencies = abs(crossings[1:] + crossings[:-1]) / 2
    return level


def h2_norm(A: Array, B: Array, C: Array) -> float:
    """The largest H2 norm of x' = A[i] x + B[i] n, z = C x; infinite if one is unstable."""
    if np.linalg.eigvals(A).real.max() >= 0:
        return np.inf
    variances = (
        np.trace(C @ solve_continuous_lyapunov(matrix, -noise @ noise.T) @ C.T)
        for matrix, noise in zip(A, B, strict=True)
    )
    return float(np.sqrt(max(max(variances), 0.0)))
