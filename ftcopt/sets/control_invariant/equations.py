"""One step of a linear plant whose input is free, and what it asks of a polytope.

A polytope H x <= b is control invariant if from each of its points some allowed u gives
H (A x + B u) + max H w <= b for every mode. By convexity it is enough that each vertex has one
(Blanchini, Automatica 35 (1999) 1747). The search for that u is a small LP, min t with all these
rows relaxed by t. Where t > 0, its multipliers combine the rows into one without u, which every
control-invariant subset keeps and that vertex breaks: a cut.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.sets.admissible.mode import Mode
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.optimise.lp import LinearProgram
from ftcopt.solvers.optimise.lp_batch import Indices, maximise_each
from ftcopt.solvers.record import SolverRecord

PURPOSE = "inputs at the vertices"
# The entries of the largest table of vertices and faces that is held at once.
BLOCK = 2_000_000


class Unbounded(DesignError):
    """The set has no end to one side."""


@dataclass(frozen=True)
class Step:
    """x+ = A x + B u + w, with w in the sum of the hull of ``points`` and a zonotope."""

    A: Array
    B: Array
    points: Array
    generators: Array

    @classmethod
    def of(cls, mode: Mode, B: Array) -> Step:
        """The ``mode`` with an input."""
        spread = mode.disturbance
        points = np.zeros((1, len(B))) if spread is None else spread.vertices()
        return cls(mode.A, B, points + mode.offset, mode.generators)

    def reach(self, rows: Array) -> Array:
        """For each row, the largest row'w."""
        return (rows @ self.points.T).max(axis=1) + np.abs(rows @ self.generators).sum(axis=1)


@dataclass(frozen=True)
class System:
    """Any mixture of the ``steps``, under an input within |u| <= 1 that keeps C x + D u <= e."""

    steps: Sequence[Step]
    C: Array
    D: Array
    e: Array

    def seen(self, origin: Array, axes: Array, inverse: Array) -> System:
        """The same in y = ``inverse`` (x - origin), where x = origin + ``axes`` y."""
        steps = [
            Step(
                inverse @ step.A @ axes,
                inverse @ step.B,
                (step.points + (step.A - np.eye(len(origin))) @ origin) @ inverse.T,
                inverse @ step.generators,
            )
            for step in self.steps
        ]
        return System(steps, self.C @ axes, self.D, self.e - self.C @ origin)


def scaled_system(steps: Sequence[Step], limits: Halfspaces, low: Array, high: Array) -> System:
    """The system within ``limits`` on (x, u), given the range of each input."""
    size, middle, radius = len(steps[0].A), (low + high) / 2, (high - low) / 2
    free = radius > 1e-13 * np.abs(middle)
    C, D = limits.A[:, :size], limits.A[:, size:]
    e, D = limits.b - D @ middle, (D * radius)[:, free]
    length = np.linalg.norm(D, axis=1)
    rows = (length > 0) | C.any(axis=1)
    length = np.where(length > 0, length, 1.0)[rows]
    scaled = [
        Step(s.A, (s.B * radius)[:, free], s.points + s.B @ middle, s.generators) for s in steps
    ]
    return System(scaled, C[rows] / length[:, None], D[rows] / length[:, None], e[rows] / length)


class Demands:
    """The rows N x + M u <= r that keep the next state within H x <= b, and u within its limits.

    ``faces`` has, for each row, the face that it stands for, or zeros for a limit of the input.
    """

    def __init__(self, system: System, H: Array, b: Array) -> None:
        steps, inputs = system.steps, system.D.shape[1]
        # So weighted, a limit of the input is never the cheaper row to break.
        weight = 10 * max(1.0, *(np.abs(step.B).sum() for step in steps))
        self.N = np.vstack([*(H @ step.A for step in steps), weight * system.C])
        self.M = np.vstack([*(H @ step.B for step in steps), weight * system.D])
        self.r = np.concatenate([*(b - step.reach(H) for step in steps), weight * system.e])
        self.faces = np.vstack([*[H] * len(steps), np.zeros_like(system.C)])
        self._lifted = np.column_stack([self.M, -np.ones(len(self.r))])
        self._objective = -np.eye(inputs + 1)[-1]

    def best(self, points: Array, records: list[SolverRecord]) -> tuple[Array, Indices, Array]:
        """For each point, by how much its best input breaks a row; and the rows to blame, weighted.

        The amount is recomputed from that input, so it is an upper bound whatever the solver did.
        """
        block = max(BLOCK // len(self.r), 1)
        parts = [self._best(points[k : k + block], records) for k in range(0, len(points), block)]
        excess, rows, weights = map(np.concatenate, zip(*parts, strict=True))
        return excess, rows, weights

    def _best(self, points: Array, records: list[SolverRecord]) -> tuple[Array, Indices, Array]:
        room = self.r - points @ self.N.T
        reach = 2 * (np.abs(room).max() + np.abs(self.M).sum(axis=1).max()) + 2
        objectives = np.tile(self._objective, (len(points), 1))
        found = maximise_each(self._lifted, room, objectives, PURPOSE, reach=reach)
        records.append(found.record)
        inputs, rows, weights = found.points[:, :-1], found.rows, found.weights
        for k in np.flatnonzero(~found.solved):
            program = LinearProgram(self._lifted, room[k])
            result = program.maximise(self._objective)
            rows[k] = np.resize(np.argsort(-result.multipliers), rows.shape[1])
            inputs[k], weights[k] = result.point[:-1], np.maximum(result.multipliers[rows[k]], 0)
            records += program.take_records(PURPOSE)
        return (inputs @ self.M.T - room).max(axis=1), rows, weights

    def cuts(self, rows: Indices, weights: Array, margins: Array) -> tuple[Array, Array]:
        """These sums of rows, each row tightened by its margin. What remains of u is bounded."""

        def summed(table: Array) -> Array:
            return np.einsum("kr,kr...->k...", weights, table[rows])

        return summed(self.N), summed(self.r - margins) + np.abs(summed(self.M)).sum(axis=1)
