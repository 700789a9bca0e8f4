"""The plant's equations over all stretches of the logs, by collocation.

A path is q at every point of the meshes, a row each. It obeys the plant where its defects vanish:

    c = L q - G(p) F(q, p),    F = (f, g, v)

For a state, L q is the element's length times the slope and G that length. For a dead time, G
shifts v by the lag. Every row of a log is an edge of the mesh, so its inputs are exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ftcopt.arrays import Array
from ftcopt.fitting.equations import Equations
from ftcopt.fitting.stretches import Stretch
from ftcopt.plant.forms.collocation import Mesh
from ftcopt.solvers.graphs.kernel import Kernel

# The rows, columns and values of a matrix. SciPy takes too long to join its own small ones.
Entries = tuple[Any, Any, Array]
# From coarse to fine: the points of an element, and the elements between two rows.
LEVELS = ((2, 1), (3, 1), (3, 2), (3, 4), (3, 8), (3, 16), (3, 32))
FEWEST_ELEMENTS, LONGEST_PAUSE = 40, 1000
SAMPLED_POINTS = 200


@dataclass(frozen=True)
class Readings:
    """Flat arrays over all readings, in order of time within each stretch."""

    stretch: Any
    output: Any
    point: Any
    time: Array
    value: Array
    side: Array


@dataclass(frozen=True)
class Slopes:
    """The Jacobians of the defects, C, and of the model's readings, Y, by the path and by p."""

    C: sparse.csr_array
    Cp: Array
    Y: sparse.csr_array
    Yp: Array


class Transcription:
    """``firsts`` are the points at which the stretches begin, and ``owner`` each point's stretch.

    ``free`` are the places in a flat path that no equation fixes, a row for each stretch.
    """

    def __init__(self, equations: Equations, stretches: Sequence[Stretch], level: int) -> None:
        self.equations, self.stretches, self.level = equations, stretches, level
        points, splits = LEVELS[level]
        self.duration = sum(np.ptp(item.times) for item in stretches)
        self.meshes = [
            Mesh(_edges(item.times, splits, self.duration), points) for item in stretches
        ]
        counts = [len(mesh.times) for mesh in self.meshes]
        self.firsts = np.cumsum([0, *counts[:-1]])
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self.times = np.concatenate([mesh.times for mesh in self.meshes])
        self.lengths = np.concatenate([mesh.lengths for mesh in self.meshes])
        count, n = len(self.times), equations.size
        self.free = self.firsts[:, None] * n + equations.started
        self.readings = self._readings()

        self._given = np.vstack(
            [_given(*pair, equations) for pair in zip(stretches, self.meshes, strict=True)]
        )
        self._values = Kernel(equations.values.map(count), [None, self._given.ravel(), None])
        self._slopes = Kernel(equations.slopes.map(count), self._values.arguments)
        self._differences = self._joined([mesh.slopes for mesh in self.meshes])
        self._shifts: dict[float, tuple[Entries, Entries]] = {}
        rows, columns = equations.pattern
        every = np.arange(count)[:, None]
        self._height = n + len(equations.plant.outputs)
        self._places = (every * self._height + rows).ravel(), (every * n + columns).ravel()
        self._read = self.readings.point * self._height + n + self.readings.output
        self._lags: list[float] | None = None

    def _readings(self) -> Readings:
        parts = []
        for i, (item, mesh) in enumerate(zip(self.stretches, self.meshes, strict=True)):
            there = np.isfinite(item.readings) & self.equations.modelled
            # The first reading may be of the inputs as they were before the log.
            there[0] &= ~self.equations.jumping
            rows, outputs = np.nonzero(there)
            times = item.times[rows]
            points = self.firsts[i] + mesh.points * mesh.edges.searchsorted(times)
            values = item.readings[there], item.sides[there]
            parts.append((np.full(len(rows), i), outputs, points, times, *values))
        return Readings(*map(np.concatenate, zip(*parts, strict=True)))

    def _joined(self, matrices: Sequence[sparse.coo_array]) -> Entries:
        """A matrix for each mesh, as one over all points."""
        parts = [(m.row + i, m.col + i, m.data) for i, m in zip(self.firsts, matrices, strict=True)]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def _shift(self, lag: float) -> tuple[Entries, Entries]:
        """(M, B) for which d = M v + B d. Each stretch's first d stands for all its past."""
        if lag not in self._shifts:
            shifts, before = zip(*(mesh.delayed(lag) for mesh in self.meshes), strict=True)
            shares = np.concatenate(before)
            shares[self.firsts] = 1
            rows = np.flatnonzero(shares)
            past = rows, self.firsts[self.owner[rows]], shares[rows]
            self._shifts[lag] = self._joined(shifts), past
        return self._shifts[lag]

    def _arrange(self, p: Array) -> None:
        """Set L and G for the dead times that ``p`` gives."""
        lags = np.maximum(self.equations.lags(p)[0].full().ravel(), 0).tolist()
        if lags == self._lags:
            return
        self._lags, equations = lags, self.equations
        self._shifts = {lag: pair for lag, pair in self._shifts.items() if lag in lags}
        every, count = np.arange(len(self.times)), len(self.times)
        unit = (every, every, np.ones(count))
        states, algebraic = np.split(np.arange(equations.first_delayed), [equations.states])
        L, G = [(states, self._differences)], [(states, (every, every, self.lengths))]
        G.append((algebraic, unit))
        for i, lag in enumerate(lags, equations.first_delayed):
            shift, (rows, columns, shares) = self._shift(lag)
            L += [(np.array([i]), unit), (np.array([i]), (rows, columns, -shares))]
            G.append((np.array([i]), shift))
        self._L = _spread(L, count, equations.size, equations.size)
        self._G = _spread(G, count, equations.size, self._height)

    def _evaluated(self, kernel: Kernel, path: Array, p: Array) -> list[Array]:
        kernel.arguments[0][:] = path.ravel()
        kernel.arguments[2].reshape(len(path), -1)[:] = p
        return kernel()

    def values(self, path: Array, p: Array) -> tuple[Array, Array]:
        """The flat defects, and the model's value for each reading."""
        self._arrange(p)
        (values,) = self._evaluated(self._values, path, p)
        return self._L @ path.ravel() - self._G @ values, values[self._read]

    def outputs(self, path: Array, p: Array) -> Array:
        """The outputs at every point."""
        (values,) = self._evaluated(self._values, path, p)
        return values.reshape(len(path), -1)[:, self.equations.size :].copy()

    def slopes(self, path: Array, p: Array) -> Slopes:
        """The Jacobians of :meth:`values`. A slope that is not finite, as of a root at 0, is 0."""
        self._arrange(p)
        entries, by_p = (
            np.nan_to_num(found, posinf=0, neginf=0)
            for found in self._evaluated(self._slopes, path, p)
        )
        F = sparse.csr_array((entries, self._places), (len(path) * self._height, path.size))
        Fp = by_p.reshape(-1, len(p))
        Cp = -(self._G @ Fp)
        if (moving := self.equations.lags(p)[1].full()).any():
            entering = self._evaluated(self._values, path, p)[0].reshape(len(path), -1)
            nudge = 1e-5 * np.median(self.lengths)
            for i, (lag, row) in enumerate(zip(self._lags or (), moving, strict=True)):
                if row.any():
                    at = self.equations.first_delayed + i
                    now, later = (
                        _applied(shift, entering[:, at]) + _applied(past, path[:, at])
                        for shift, past in map(self._shift, (lag, lag + nudge))
                    )
                    Cp[at :: path.shape[1]] -= np.outer((later - now) / nudge, row)
        return Slopes(self._L - self._G @ F, Cp, F[self._read], Fp[self._read])

    def growth(self, path: Array, p: Array) -> float:
        """The time integral of the unstable poles' real parts, from a sample of the points."""
        equations = self.equations
        chosen = np.linspace(0, len(path) - 1, SAMPLED_POINTS).astype(int)
        entries = equations.slopes(path[chosen].T, self._given[chosen].T, p)[0].full().T
        F = np.zeros((len(chosen), self._height, equations.size))
        rows, columns = equations.pattern
        F[:, rows, columns] = np.nan_to_num(entries, posinf=0, neginf=0)
        x, z = slice(equations.states), slice(equations.states, equations.first_delayed)
        A = F[:, x, x] - F[:, x, z] @ np.linalg.pinv(F[:, z, z]) @ F[:, z, x]
        rate = np.maximum(np.linalg.eigvals(A).real, 0).sum(axis=1).mean()
        return float(rate * self.duration)

    def carried(self, path: Array, other: Transcription) -> Array:
        """A ``path`` of another mesh on the same stretches, at this one's points."""
        parts = zip(self.meshes, other.meshes, np.split(path, other.firsts[1:]), strict=True)
        return np.vstack(
            [
                np.column_stack([np.interp(new.times, old.times, column) for column in values.T])
                for new, old, values in parts
            ]
        )


def _applied(matrix: Entries, signal: Array) -> Array:
    rows, columns, values = matrix
    return np.bincount(rows, values * signal[columns], len(signal)).astype(float)


def _spread(parts: Sequence[tuple[Any, Entries]], count: int, height: int, width: int) -> Any:
    """The sum of matrices over the points, each acting on some of the entries at a point."""
    each = [
        np.broadcast_arrays(rows * height + own[:, None], columns * width + own[:, None], values)
        for own, (rows, columns, values) in parts
    ]
    rows, columns, values = (np.concatenate(side, axis=None) for side in zip(*each, strict=True))
    return sparse.csr_array((values, (rows, columns)), (count * height, count * width))


def _edges(times: Array, splits: int, duration: float) -> Array:
    """``times`` with more between them: ``splits`` elements to a usual step, and enough in all."""
    widths = np.diff(times)
    longest = min(1.5 * np.median(widths), duration / FEWEST_ELEMENTS)
    counts = np.minimum(np.ceil(widths / longest), LONGEST_PAUSE).astype(int) * splits
    ends = np.append(0, np.cumsum(counts))
    edges = np.interp(np.arange(ends[-1] + 1), ends, times)
    edges[ends] = times
    return edges


def _given(stretch: Stretch, mesh: Mesh, equations: Equations) -> Array:
    """The inputs and disturbances at the mesh's points; an actuator keeps to its rate limit."""
    times, given = stretch.times, stretch.given
    row = np.maximum(times.searchsorted(mesh.times) - 1, 0)
    since, widths = mesh.times - times[row], np.diff(times)
    change = np.diff(given, axis=0) * ~stretch.held
    values = given[row] + change[row] * (since / widths[row])[:, None]
    for name, rate in equations.plant.ode.rates.items():
        i = equations.plant.inputs.index(name)
        low, high = (side[i] for side in equations.limits)
        targets = np.clip(np.append(given[0, i], given[:-1, i] + change[:, i]), low, high)
        positions = [float(targets[0])]
        for target, most in zip(targets[1:].tolist(), (rate * widths).tolist(), strict=True):
            positions.append(min(max(target, positions[-1] - most), positions[-1] + most))
        last, reach = np.array(positions)[row], rate * since
        values[:, i] = np.clip(np.clip(values[:, i], low, high), last - reach, last + reach)
    return values
