"""Linear models: exact discretisation and the modes that inputs or sensors cannot reach."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import expm, matrix_balance

from ftcopt.arrays import Array
from ftcopt.errors import DesignError

RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Linearisation:
    """x' = A x + B u + Bf f + Bw w and y = C x + D u + Df f + Dw w, in deviations."""

    A: Array
    B: Array
    Bf: Array
    Bw: Array
    C: Array
    D: Array
    Df: Array
    Dw: Array

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, least stable first."""
        return np.sort_complex(np.linalg.eigvals(self.checked().A))[::-1]

    def checked(self) -> Linearisation:
        """Itself, if every slope is finite."""
        if not all(np.isfinite(getattr(self, item.name)).all() for item in fields(self)):
            raise DesignError(
                "the equations have no finite slope at the operating point, as sqrt has none at "
                "zero; choose another operating point or smooth that term"
            )
        return self

    def discretise(self, step: float) -> Linearisation:
        """The model from sample to sample, with u, f and w held."""
        A, B = discretise(self.checked().A, np.hstack([self.B, self.Bf, self.Bw]), step)
        B, Bf, Bw = np.hsplit(B, np.cumsum([self.B.shape[1], self.Bf.shape[1]]))
        return Linearisation(A, B, Bf, Bw, self.C, self.D, self.Df, self.Dw)


def discretise(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """Return (e^(A h), the integral of e^(A s) B over 0..h), which is exact for a held input."""
    n, m = B.shape
    balanced, (scale, _) = matrix_balance(A * step, permute=False, separate=True)
    forcing = B * step / scale[:, None]
    size = np.abs(forcing).max(axis=0, initial=0.0)
    size[size == 0] = 1.0
    both = expm(np.block([[balanced, forcing / size], [np.zeros((m, n + m))]]))
    return both[:n, :n] * scale[:, None] / scale, both[:n, n:] * scale[:, None] * size


def gramian(A: Array, Q: Array) -> Array:
    """The sum of A^k Q A'^k over all k, for a stable A."""
    # Smith's doubling adds only positive terms, so slow poles cost it no accuracy.
    while np.abs(A).max(initial=0.0) > 1e-12:
        # Products that underflow are slow, and a long chain is full of them.
        A, Q = (np.where(np.abs(M) < 1e-100 * np.abs(M).max(), 0.0, M) for M in (A, Q))
        Q, A = Q + A @ Q @ A.T, A @ A
    return Q


def minimal(A: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """The part of a scaled single loop that its input moves and its output sees."""
    for _ in range(2):
        rows, vector = np.zeros(A.shape), b / (np.linalg.norm(b) or 1.0)
        size, count = np.linalg.norm(A) or 1.0, 0
        while count < len(A) and (length := np.linalg.norm(vector)) > RANK_TOLERANCE:
            rows[count] = vector / length
            vector, count = A @ rows[count] / size, count + 1
            # Arnoldi's method keeps its rows orthogonal only if it projects twice.
            for _ in range(2):
                vector = vector - (rows[:count] @ vector) @ rows[:count]
        basis = rows[:count].T
        # The same step on the transposed system removes what the output cannot see.
        A, b, c = (basis.T @ A @ basis).T, c @ basis, basis.T @ b
    return A, b, c


def unreachable_poles(A: Array, B: Array) -> np.ndarray:
    """The poles of a scaled pair that B cannot move; pass (A', C') for those that C cannot see."""
    size = np.linalg.norm(A, 2) or 1.0
    lengths = np.linalg.norm(B, axis=0)
    rest, reach = A / size, B[:, lengths > 0] / lengths[lengths > 0]
    # The controllability staircase: orthogonal steps only, so no powers of A are formed.
    while rest.size and reach.size:
        basis, values, _ = np.linalg.svd(reach)
        rank = int((values > RANK_TOLERANCE).sum())
        if rank == 0:
            break
        turned = basis.T @ rest @ basis
        rest, reach = turned[rank:, rank:], turned[rank:, :rank]
    return np.linalg.eigvals(rest) * size
