"""Boxes that surely hold a polytope and each of its faces, and variables that range over a face.

The boxes come from linear programs, but rest on their multipliers alone, which are checked here.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.optimise.lp import LinearProgram

# Both are shares of the polytope's size: how far a face reaches inward when its box is sought,
# and how far outward when it is proved.
_WEDGE, _SLAB = 1e-6, 1e-9


@dataclass(frozen=True, eq=False)
class Face:
    """The states on and just outside a face, as functions of ``variables``.

    The first variable is the offset b. The rest are the states, with a'x in the place ``pivot``.
    ``lower``..``upper`` covers the face, and a slab outside it when a'x rises by ``thickness``.
    ``conditions`` are <= 0 on the face, and ``beyond`` is a'x - b.
    """

    normal: Array
    variables: ca.SX
    state: ca.SX
    beyond: ca.SX
    conditions: ca.SX
    lower: Array
    upper: Array
    pivot: int
    thickness: float


class Faces:
    """The faces of a bounded polytope with an interior."""

    def __init__(self, polytope: Halfspaces) -> None:
        self.A, self.b = _exact_axes(polytope.A, polytope.b)
        self._frame = polytope.frame
        self._rows, self._offsets = self._frame.rows(self.A, self.b)
        self.program = LinearProgram(self._rows, self._offsets)
        self._axes = np.vstack([-np.eye(polytope.dimension), np.eye(polytope.dimension)])
        # If |y| <= B + r |y| on the polytope, then |y| <= B / (1 - r).
        bounds, errors = np.array([self._support(axis) for axis in self._axes]).T
        self._radius = 2 * bounds.max() if errors.max() < 0.4 else np.inf

        self._on_axis = (np.count_nonzero(self.A, axis=1) == 1) & (np.abs(self.A).max(axis=1) == 1)
        below, above = (self._on_axis[:, None] & (side == self.A) for side in (-1, 1))
        self._least = np.where(below, -self.b[:, None], -np.inf).max(axis=0)
        self._most = np.where(above, self.b[:, None], np.inf).min(axis=0)
        self.box = self._box()
        # A face is boxed only when its turn comes, as most refutations need few.
        self.face = cache(self._face)

    def slanted(self, x: ca.SX) -> ca.SX:
        """The conditions that cut the polytope out of ``box``."""
        return self._conditions(x, ~self._on_axis)

    def _face(self, row: int) -> Face | None:
        """Face number ``row``, or None if the polytope surely does not reach it."""
        if not self.A[row].any() or self._bound(self._rows[row]) < self._offsets[row]:
            return None
        self.program.add(-self._rows[row : row + 1], _WEDGE - self._offsets[row : row + 1])
        lower, upper = self._box()
        # Leaving out a condition only widens what is proved, so this needs no certificate.
        reach = np.array([self.program.solve(other).value for other in self._rows])
        self.program.drop(len(self.program.b) - 1)
        near = ~(reach < self._offsets - 10 * _WEDGE)
        repeats = np.abs(self._rows - self._rows[row]).max(axis=1) < 1e-14
        near &= ~(repeats & (self._offsets >= self._offsets[row] - self._frame.noise))

        normal, offset = self.A[row], self.b[row]
        pivot = self._pivot(normal, lower, upper)
        variables = ca.SX.sym("face", normal.size + 1)
        others = np.where(np.arange(normal.size) == pivot, 0.0, normal)

        def state_at(height: ca.SX) -> ca.SX:
            state = variables[1:]
            state[pivot] = (height - ca.dot(ca.DM(others), variables[1:])) / normal[pivot]
            return state

        state, foot = state_at(variables[pivot + 1]), state_at(variables[0])
        if others.any() and self._touches(lower, upper)[pivot]:
            # Boxes overlap the edge of the face, where the plant may be undefined.
            state[pivot] = ca.fmin(ca.fmax(state[pivot], self._least[pivot]), self._most[pivot])
        conditions = self._conditions(foot, near & (~self._on_axis | (self.A[:, pivot] != 0)))
        lower[pivot] = upper[pivot] = offset
        thickness = max(_SLAB * np.abs(normal) @ self._frame.scale, 16 * np.spacing(abs(offset)))
        ends = np.append(offset, lower), np.append(offset, upper)
        beyond = variables[pivot + 1] - variables[0]
        return Face(normal, variables, state, beyond, conditions, *ends, pivot + 1, thickness)

    def _pivot(self, normal: Array, lower: Array, upper: Array) -> int:
        """The state to solve the face for: one that varies much, and clear of its own bounds."""
        weight = np.abs(normal) * np.maximum(upper - lower, _WEDGE * self._frame.scale)
        return int(np.argmax(weight * np.where(self._touches(lower, upper), 0.01, 1.0)))

    def _touches(self, lower: Array, upper: Array) -> Array:
        return (lower <= self._least) | (upper >= self._most)

    def _conditions(self, x: ca.SX, rows: np.ndarray) -> ca.SX:
        if not rows.any():
            return ca.SX(0, 1)
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(self.A[rows])), x) - self.b[rows])

    def _box(self) -> tuple[Array, Array]:
        down, up = np.split(np.array([self._bound(axis) for axis in self._axes]), 2)
        lower, upper = self._frame.points(-down), self._frame.points(up)
        return np.maximum(lower, self._least), np.minimum(upper, self._most)

    def _bound(self, direction: Array) -> float:
        bound, error = self._support(direction)
        return min(bound + error * self._radius, np.abs(direction).sum() * self._radius)

    def _support(self, direction: Array) -> tuple[float, float]:
        """(B, r) with direction'y <= B + r max|y| on the program's polyhedron, by weak duality."""
        program = self.program
        weights = program.solve(direction).multipliers
        if not weights.size:
            return np.inf, 1.0
        weights = np.where(program.enabled, np.maximum(weights, 0.0), 0.0)
        rounding = (1 + weights.sum()) * (1e-12 + 10 * self._frame.noise)
        error = np.abs(direction - weights @ program.A).sum()
        return float(weights @ program.b + rounding), float(error + rounding)


def _exact_axes(A: Array, b: Array) -> tuple[Array, Array]:
    """Give a bound on one state the coefficient 1 or -1, where no rounding comes of it."""
    A, b = A.copy(), b.copy()
    for row in np.flatnonzero(np.count_nonzero(A, axis=1) == 1):
        size = np.abs(A[row]).max()
        if Fraction(b[row] / size) * Fraction(size) == Fraction(b[row]):
            A[row], b[row] = A[row] / size, b[row] / size
    return A, b
