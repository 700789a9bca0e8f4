"""The path that fits the readings best for given parameters, by Gauss and Newton's method.

    minimise |r(q, p)|²  subject to  c(q, p) = 0

r holds the weighted errors of the readings and a weak pull on each start. All points are solved
for at once, so an unstable plant is no harder than a stable one (Bock, 1981). The search for the
parameters sees only the minimum and its slope, as in variable projection.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import log_ndtr

from ftcopt.arrays import Array
from ftcopt.fitting.transcription import Transcription

# (defects, residuals) -> the scaled change of the path, a column for each of theirs.
Solver = Callable[[Array, Array], Array]
# The most factorisations, the most without a shorter step, and the most steps with the last.
ITERATIONS, PATIENCE, CORRECTIONS = 20, 5, 8
# In scales: the error that may remain in a path, and the step after which its slopes still hold.
TOLERANCE, SMALL_STEP = 1e-9, 1e-3
# If a change of the start grows more than this, the plant counts as unstable.
AMPLIFIED = 1e5


@dataclass(frozen=True)
class Problem:
    """``weights`` are 1 / the standard deviation of each reading, or 0 for one that is left out.

    Each start lies about ``spread`` from ``centre``, which is a guess unless it is ``known``.
    ``scale`` is that of the entries of q. With ``slack``, a state may stray from its equation by
    that share of its scale in a usual element. The path then follows the readings even where the
    parameters are far off. If ``unstable``, the cost includes :attr:`Solution.growth`.
    """

    grid: Transcription
    weights: Array
    centre: Array
    spread: Array
    known: Any
    scale: Array
    slack: float = 0.0
    unstable: bool = False

    @cached_property
    def sizes(self) -> Array:
        """The scale of each entry of a flat path."""
        return np.tile(self.scale, len(self.grid.times))

    @cached_property
    def soft(self) -> tuple[Any, Array]:
        """The defects that have slack, and their weights."""
        grid = self.grid
        if not self.slack:
            return np.zeros(0, dtype=int), np.zeros(0)
        shares = np.outer(grid.lengths, np.arange(len(self.scale)) < grid.equations.states).ravel()
        rows = np.flatnonzero(shares)
        shares = shares[rows] / np.median(grid.lengths)
        return rows, 1 / (self.slack * self.sizes[rows] * np.sqrt(shares))

    def with_spread(self, factor: float) -> Problem:
        """The problem with the spread of the guessed starts multiplied."""
        return replace(self, spread=self.spread * np.where(self.known, 1, factor))

    def misfit(self, model: Array) -> tuple[Array, Array]:
        """The weighted error of each reading, and its slope by the ``model``'s value.

        For a censored reading, half the square is minus the log of the chance to read beyond it.
        """
        readings, slopes = self.grid.readings, self.weights.copy()
        errors = np.where(self.weights > 0, (model - readings.value) * self.weights, 0.0)
        if (censored := np.flatnonzero(readings.side * self.weights)).size:
            beyond = np.minimum(errors[censored] * readings.side[censored], 30.0)
            chance = log_ndtr(beyond)
            root = np.sqrt(-2 * chance)
            errors[censored] = -readings.side[censored] * root
            steepness = np.exp(-(beyond**2) / 2 - chance) / np.sqrt(2 * np.pi) / root
            slopes[censored] *= np.where(beyond < -1e3, 1.0, steepness)
        return errors, slopes

    def values(self, path: Array, p: Array) -> tuple[Array, Array, Array]:
        """The defects, the residuals, and the model's value for each reading."""
        defects, model = self.grid.values(path, p)
        pulls = (path.ravel()[self.grid.free] - self.centre) / self.spread
        rows, weights = self.soft
        return defects, np.r_[self.misfit(model)[0], pulls.ravel(), defects[rows] * weights], model


class Linearised:
    """The problem about one path. H and C are the slopes of r and c by the scaled path."""

    def __init__(self, problem: Problem, path: Array, p: Array, model: Array) -> None:
        grid, (soft, weights) = problem.grid, problem.soft
        slopes, steepness = grid.slopes(path, p), problem.misfit(model)[1]
        sizes, free = problem.sizes, grid.free.ravel()
        pulls = (sizes[free] / problem.spread.ravel(), free, np.arange(free.size + 1))
        rows = [
            _scaled(slopes.Y, steepness, sizes),
            sparse.csr_array(pulls, (free.size, path.size)),
        ]
        if problem.slack:
            rows.append(_scaled(slopes.C[soft], weights, sizes))
        self.H = sparse.vstack(rows, "csr")
        still = np.zeros((free.size, len(p)))
        self._Cp = slopes.Cp
        self._Hp = np.r_[steepness[:, None] * slopes.Yp, still, weights[:, None] * slopes.Cp[soft]]
        sums = abs(slopes.C) @ sizes
        self._rows = 1 / np.where(sums > 0, sums, 1.0)
        C = _scaled(slopes.C, self._rows, sizes)
        marching = None if problem.slack else _marching(grid, C, self.H)
        self.unstable = marching is None
        hard = np.ones(path.size, dtype=bool)
        hard[free] = hard[soft] = False
        self._solve = marching or _simultaneous(C, self.H, np.flatnonzero(hard))

    def step(self, defects: Array, residuals: Array) -> Array:
        """The scaled change of the path that removes these defects and leaves least of these."""
        c, r = (values.reshape(len(values), -1) for values in (defects, residuals))
        return self._solve(self._rows[:, None] * c, r).reshape(defects.shape)

    @cached_property
    def following(self) -> tuple[Array, Array]:
        """The slopes by p of the best scaled path, and of its residuals."""
        moves = self.step(self._Cp, self._Hp)
        return moves, self.H @ moves + self._Hp


def _scaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _marching(grid: Transcription, C: Any, H: Any) -> Solver | None:
    """Solves forward in time and then for the starts, which is quick; None if that is unstable."""
    size, free = C.shape[0], grid.free
    fixed = np.zeros(size)
    fixed[free] = 1
    # Stretches do not affect each other, so they share columns. The floor keeps a decaying mode
    # out of the denormal numbers, which are slow.
    starts = np.full((size, free.shape[1]), 1e-100, order="F")
    starts[free, np.arange(free.shape[1])] = 1
    try:
        square = sparse.csc_array(C + sparse.diags_array(fixed))
        factors = splu(square, "NATURAL", diag_pivot_thresh=0.01, panel_size=2, relax=1)
    except RuntimeError:
        return None
    responses = factors.solve(starts)
    if not np.abs(responses).max() < AMPLIFIED:
        return None
    seen, count = H @ responses, len(grid.readings.value)
    ends = grid.readings.stretch.searchsorted(np.arange(len(free) + 1))
    pulls = count + np.arange(free.size).reshape(free.shape)
    rows = [np.r_[ends[i] : ends[i + 1], pulls[i]] for i in range(len(free))]
    inverses = [_inverse(seen[own]) for own in rows]
    places = np.append(grid.firsts * grid.equations.size, size)

    def solve(defects: Array, residuals: Array) -> Array:
        step = factors.solve(1e-100 - defects)
        left = residuals + H @ step
        for i, (own, inverse) in enumerate(zip(rows, inverses, strict=True)):
            part = slice(places[i], places[i + 1])
            step[part] -= responses[part] @ (inverse @ left[own])
        return step

    return solve


def _inverse(matrix: Array) -> Array:
    """The left inverse, however the columns are scaled."""
    sizes = np.linalg.norm(matrix, axis=0)
    return np.linalg.pinv(matrix / sizes, 1e-14) / sizes[:, None]


def _simultaneous(C: Any, H: Any, hard: Any) -> Solver:
    """Solves the conditions of optimality, in which an unstable mode is fixed by its future."""
    normal, C = H.T @ H, C[hard]
    diagonal = normal.diagonal()
    unit = np.median(diagonal[diagonal > 0])
    factors = splu(sparse.block_array([[normal / unit, C.T], [C, None]], format="csc"))

    def solve(defects: Array, residuals: Array) -> Array:
        return factors.solve(1e-100 - np.r_[H.T @ residuals / unit, defects[hard]])[: H.shape[1]]

    return solve


@dataclass(frozen=True)
class Solution:
    """The best ``path`` for ``p``, with the ``model``'s value for each reading."""

    problem: Problem
    p: Array
    path: Array
    residuals: Array
    model: Array
    linear: Linearised

    @property
    def cost(self) -> float:
        """Twice the negative log-likelihood, but for a constant."""
        return float(self.residuals @ self.residuals) + 2 * self.growth

    @cached_property
    def growth(self) -> float:
        """The log of the factor by which the unstable modes grow over the logs.

        An unstable plant's path follows later inputs, which a controller made from this reading's
        noise, and that biases the fit. With the start integrated out, the likelihood gains this
        term, which removes the bias.
        """
        return self.problem.grid.growth(self.path, self.p) if self.problem.unstable else 0.0

    def predicted(self, p: Array) -> Array:
        """The best path for parameters nearby, to first order."""
        moves = self.linear.following[0] @ (p - self.p)
        return self.path + moves.reshape(self.path.shape) * self.problem.scale


def best_path(problem: Problem, p: Array, path: Array) -> Solution | None:
    """The solution that ``path`` leads to, or None."""
    with np.errstate(all="ignore"), contextlib.suppress(RuntimeError, np.linalg.LinAlgError):
        return _iterated(problem, p, path)
    return None


def _iterated(problem: Problem, p: Array, path: Array) -> Solution | None:
    """A step counts if the next would be shorter, as in :func:`ftcopt.solvers.newton.newton`."""

    def moved(path: Array, step: Array) -> Array:
        return path + step.reshape(path.shape) * problem.scale

    defects, residuals, model = problem.values(path, p)
    if not np.isfinite(defects.sum() + residuals.sum()):
        return None
    lengths: list[float] = []
    for _ in range(ITERATIONS):
        linear = Linearised(problem, path, p, model)
        step = linear.step(defects, residuals)
        lengths.append(length := np.abs(step).max())
        if len(lengths) > PATIENCE and min(lengths[-PATIENCE:]) > 0.7 * min(lengths[:-PATIENCE]):
            return None
        # Rounding limits what can be reached, for a state far from zero.
        enough = TOLERANCE + 1e-12 * np.abs(path / problem.scale).max()
        for damping in 0.25 ** np.arange(6):
            trial = moved(path, damping * step)
            defects, residuals, model = problem.values(trial, p)
            after = linear.step(defects, residuals)
            left = np.abs(after).max()
            shorter = np.linalg.norm(after) < (1 - damping / 4) * np.linalg.norm(step)
            if shorter or max(left, length) < 1e3 * enough:
                break
        else:
            return None
        path = trial
        change = linear.H @ step
        # Far from a fit the iteration is slow, and the last digits of the cost do not matter.
        cost = residuals @ residuals
        slight = change @ change < (1e-3 if cost > 2 * len(model) else 1e-6) * cost
        if damping < 1 or not (left < enough or length < SMALL_STEP or slight):
            continue
        # The same factors serve to remove what is left.
        for _ in range(CORRECTIONS):
            if left < enough:
                return Solution(problem, p, path, residuals, model, linear)
            trial = moved(path, after)
            found = problem.values(trial, p)
            after = linear.step(*found[:2])
            if not np.abs(after).max() < left:
                break
            path, (defects, residuals, model), left = trial, found, np.abs(after).max()
        if left < 1e3 * enough:
            return Solution(problem, p, path, residuals, model, linear)
    return None
