"""The modes of a plant as its user wrote it, and how many of them can be moved or seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.csgraph import connected_components

from ftcopt.arrays import Array, scaled_map
from ftcopt.plant.linear import RANK_TOLERANCE, unreachable_poles
from ftcopt.plant.model import Plant
from ftcopt.plant.symbolic import balance_slopes

# A direction is out of reach if it needs this many times the input that the easiest one does.
EFFORT = 1e6


@dataclass(frozen=True)
class Modes:
    """The scaled linear model without its algebraic variables, which have no modes.

    The ``declared`` states come first; the rest approximate dead times. ``time`` is typical.
    """

    A: Array
    B: Array
    C: Array
    declared: int
    time: float

    @classmethod
    def of(cls, plant: Plant) -> Modes:
        """At the operating point."""
        linear, scales = balance_slopes(plant).checked(), plant.scales
        whole = np.block([[linear.A, linear.B], [linear.C, linear.D]])
        whole = scaled_map(whole, np.append(scales.x, scales.y), np.append(scales.x, scales.u))
        if own := plant.index("states", plant.ode.algebraic):
            whole = whole - whole[:, own] @ np.linalg.solve(whole[np.ix_(own, own)], whole[own])
            whole = np.delete(np.delete(whole, own, 0), own, 1)
        n = len(plant.states) - len(own)
        return cls(
            whole[:n, :n], whole[:n, n:], whole[n:, :n], len(plant.ode.declared), scales.time
        )

    @property
    def poles(self) -> np.ndarray:
        """Least stable first. A dead time adds some only where the plant feeds back through it."""
        labels = connected_components(self.A != 0, connection="strong")[1]
        kept = np.isin(labels, labels[: self.declared])
        return np.sort_complex(np.linalg.eigvals(self.A[np.ix_(kept, kept)]))[::-1]

    def dual(self) -> Modes:
        """The model whose inputs can move what this one's outputs can see."""
        return Modes(self.A.T, self.C.T, self.B.T, self.declared, self.time)

    def reach(self, inputs: list[int], critical: np.ndarray) -> tuple[int, list[complex]]:
        """How many declared states these inputs move, and which ``critical`` poles they do not.

        A long chain can be steered to any state in exact arithmetic, but some directions need
        inputs beyond all measure. So the count is the numerical rank of the Gramian.
        """
        A, B, n = self.A, self.B[:, inputs], self.declared
        lengths, size = np.linalg.norm(B, axis=0), np.linalg.norm(A, 1) or 1.0
        B, eye = B[:, lengths > 0] / lengths[lengths > 0], np.eye(len(A))
        # Shifting every pole into the left half-plane changes nothing about what can be reached.
        shift = 2 * critical.real.max(initial=0.0) + 1 / self.time if len(critical) else 0.0
        gramian = solve_continuous_lyapunov(A - shift * eye, -B @ B.T)[:n, :n]
        reaches = np.linalg.eigvalsh(gramian)
        rank = (reaches > max(reaches[-1], 0) / EFFORT**2).sum()
        lost = [
            pole
            for pole in critical
            if np.linalg.svd(np.hstack([(A - pole * eye) / size, B]), compute_uv=False)[-1]
            < RANK_TOLERANCE
        ]
        return int(min(rank, len(A) - len(unreachable_poles(A, B)))), lost
