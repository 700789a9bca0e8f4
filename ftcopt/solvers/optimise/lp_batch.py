"""Many small, dense linear programs with one matrix, by the dual simplex method on all at once.

HiGHS takes them one at a time and is built for sparse matrices. Here a pivot of the whole batch is
one matrix product. A program that this does not settle is left to the caller, for HiGHS.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcopt.arrays import Array
from ftcopt.solvers.record import SolverRecord

Indices = NDArray[np.intp]

NAME = "batched simplex"
# Every program starts from a corner of the box with this half-width. The caller scales to suit.
REACH = 1e3
FEASIBLE = 1e-12
LEAST_PIVOT = 1e-9
# The entries of the largest array, so that a pivot works within the processor's cache.
BLOCK = 400_000
# A matrix with more entries is first priced in single precision, whose error is below ROUGH.
LARGE, ROUGH = 5000, 1e-5


@dataclass(frozen=True)
class Batch:
    """A row for each program. ``weights`` are the multipliers of the ``rows``.

    The optimum lies between ``lower`` and ``upper``, which are infinite where nothing was shown.
    Both follow from ``points`` and ``weights`` by arithmetic. ``solved`` says where they meet.
    """

    points: Array
    rows: Indices
    weights: Array
    lower: Array
    upper: Array
    solved: NDArray[np.bool_]
    record: SolverRecord


def maximise_each(
    A: Array,
    b: Array,
    objectives: Array,
    purpose: str,
    *,
    goals: Array | None = None,
    without: Indices | None = None,
    reach: float = REACH,
) -> Batch:
    """Maximise c'x over A x <= b for each row c of ``objectives``; b may have a row for each too.

    With ``goals``, which need b > 0, a program stops once it is known on which side of its goal the
    optimum lies. ``without`` names for each program one row that it leaves out.
    """
    began, (count, size), faces = time.perf_counter(), objectives.shape, len(A)
    A = np.concatenate([A, np.eye(size), -np.eye(size)])
    b = np.concatenate([b, np.full((*b.shape[:-1], 2 * size), reach)], axis=-1)
    block = max(BLOCK // len(A), 16)
    parts = []
    for first in range(0, max(count, 1), block):
        own = slice(first, first + block)
        extras: list[Any] = [None if given is None else given[own] for given in (goals, without)]
        parts.append(_solve(A, b if b.ndim == 1 else b[own], objectives[own], *extras))
    points, rows, weights, bounds, worst, pivots = map(np.concatenate, zip(*parts, strict=True))

    weights = np.where(rows < faces, np.maximum(weights, 0.0), 0.0)
    miss = np.abs((weights[:, None, :] @ A[rows])[:, 0] - objectives).max(axis=1)
    rounding = FEASIBLE * np.maximum(weights.max(axis=1), 1.0)
    upper = np.where(miss <= rounding, (weights * bounds).sum(axis=1), np.inf)
    value = (objectives * points).sum(axis=1)
    rounding *= 10 * np.maximum(np.abs(points).max(axis=1), 1.0)
    lower = np.where(worst <= rounding, value, -np.inf)
    solved = np.abs(upper - lower) <= rounding
    if goals is not None:
        lower = value / (1 + np.maximum(worst, 0.0) / b.min())
    residual = float(np.maximum(miss, worst).max(where=solved, initial=0.0))
    effort = size, faces, int(pivots.sum()), time.perf_counter() - began, residual, count
    record = SolverRecord(purpose, "LP", NAME, "optimal", *effort)
    return Batch(points, np.where(rows < faces, rows, 0), weights, lower, upper, solved, record)


def _solve(
    A: Array, b: Array, objectives: Array, goals: Array | None, without: Indices | None
) -> tuple[Array, Indices, Array, Array, Array, Indices]:
    """The last basis of each: point, rows, their multipliers and bounds, violation, and pivots."""
    count, size = objectives.shape
    least, pricing = b.min(initial=np.inf), _Pricing(A, b, without)

    # Row k of ``inverse`` is how x moves as the k-th row of the basis is relaxed.
    signs = np.where(objectives < 0, -1.0, 1.0)
    rows = len(A) - 2 * size + np.arange(size) + size * (objectives < 0)
    inverses, pivots = signs[:, :, None] * np.eye(size), np.zeros(count, dtype=np.intp)
    live = each = everything = np.arange(count)
    x, y, inverse, c = signs * b[..., -1:], np.abs(objectives), inverses, objectives
    most = 50 + 20 * size
    for pivot in range(most + 1):
        entering, worst = pricing.rough(x, live)
        along = (inverse @ A[entering][:, :, None])[:, :, 0]
        going = (worst > FEASIBLE) & (along.max(axis=1) > LEAST_PIVOT) & (pivot < most)
        if goals is not None:
            value, goal = (c * x).sum(axis=1), goals[live]
            going &= value <= goal * (1 + ROUGH + worst / least)
            going &= (value >= goal) | (rows[live].max(axis=1) >= len(A) - 2 * size)
        if not going.all() or not count:
            inverses[live[~going]], pivots[live[~going]] = inverse[~going], pivot
            if not going.any():
                break
            state = (live, x, y, inverse, c, entering, worst, along)
            live, x, y, inverse, c, entering, worst, along = (part[going] for part in state)
            each = everything[: len(live)]
        # Among ties, the small shift prefers the largest pivot.
        leaving = (along / (np.maximum(y, 0.0) + 1e-14)).argmax(axis=1)
        step = y[each, leaving] / along[each, leaving]
        edge = inverse[each, leaving] / along[each, leaving][:, None]
        x -= worst[:, None] * edge
        y -= step[:, None] * along
        inverse -= np.einsum("ki,kj->kij", along, edge)
        y[each, leaving], inverse[each, leaving], rows[live, leaving] = step, edge, entering

    basis = A[rows]
    bounds = b[rows] if b.ndim == 1 else np.take_along_axis(b, rows, axis=1)
    x, y = np.zeros((2, count, size, 1))
    for _ in range(2):  # The second pass removes the rounding that the updates have gathered.
        x = x + inverses.transpose(0, 2, 1) @ (bounds[:, :, None] - basis @ x)
        y = y + inverses @ (objectives[:, :, None] - basis.transpose(0, 2, 1) @ y)
    x, y = x[:, :, 0], y[:, :, 0]
    return x, rows, y, bounds, pricing.exact(x, everything)[1], pivots


class _Pricing:
    """For points x of the programs ``which``, the row that each breaks most, and by how much."""

    def __init__(self, A: Array, b: Array, without: Indices | None) -> None:
        self._A, self._b, self._without = A, b, without
        # With one bound for all rows but those of the box, the largest product is the worst row.
        own = len(A) - 2 * A.shape[1]
        large = A.size > LARGE and b.ndim == 1 and (b[:own] == b[0]).all()
        self._single = np.ascontiguousarray(A[:own].T, dtype=np.float32) if large else None

    def exact(self, x: Array, which: Indices) -> tuple[Indices, Array]:
        over = x @ self._A.T
        over -= self._b if self._b.ndim == 1 else self._b[which]
        return self._largest(over, which), over.max(axis=1)

    def rough(self, x: Array, which: Indices) -> tuple[Indices, Array]:
        """The same in single precision, which is twice as fast, but for the last few pivots."""
        if self._single is None:
            return self.exact(x, which)
        rows = self._largest(x.astype(np.float32) @ self._single, which)
        worst = (self._A[rows] * x).sum(axis=1) - self._b[0]
        if len(close := np.flatnonzero(worst < ROUGH)):
            rows[close], worst[close] = self.exact(x[close], which[close])
        return rows, worst

    def _largest(self, over: Any, which: Indices) -> Indices:
        if self._without is not None:
            over[np.arange(len(which)), self._without[which]] = -np.inf
        return over.argmax(axis=1)
