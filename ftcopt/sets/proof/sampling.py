"""Where a check by simulation looks: at the edge of a set, and in the ranges of the unknowns."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.shapes.level_shells import Coordinates, directions, square_root

MAX_CORNERS = 16
INNER_SHARES = np.arange(1, 8) / 8


def curved(effect: ca.SX, terms: ca.SX) -> np.ndarray:
    """For each of ``terms``, whether ``effect`` may be worst inside its range and not at an end."""
    return np.array([not ca.is_linear(effect, term) for term in terms.elements()], dtype=bool)


def corners(lower: Array, upper: Array) -> Array:
    """The corners of a box, each once, one a row."""
    sides = (sorted({low, high}) for low, high in zip(lower, upper, strict=True))
    return np.array(list(itertools.product(*sides)), dtype=float)


def range_samples(lower: Array, upper: Array, bent: np.ndarray) -> Array:
    """Points of a box, one a row: its corners, then some inside the ranges that are ``bent``.

    Where there are too many corners, a seeded choice is made.
    """
    random = np.random.default_rng(0)

    def mirrored(count: int) -> Array:
        high = random.random((count, lower.size)) < 0.5
        return np.where(np.vstack([high, ~high]), upper, lower).astype(float)

    few = 2 ** int((lower != upper).sum()) <= MAX_CORNERS
    rows = corners(lower, upper) if few else mirrored(MAX_CORNERS // 2)
    if not (bent := bent & (lower < upper)).any():
        return rows
    inner = mirrored(INNER_SHARES.size)
    for i in np.flatnonzero(bent):
        inner[:, i] = lower[i] + np.tile(random.permutation(INNER_SHARES), 2) * (upper - lower)[i]
    return np.vstack([rows, np.unique(inner, axis=0)])


class EdgeRays:
    """Random rays from ``centre`` to the edge of a set, spread according to its shape.

    ``margin`` says how far inside each row of points is. Variables with a ``scale`` of zero stay,
    but for the ``fixed`` ones, which ``complete`` corrects in rows of points.
    """

    def __init__(
        self,
        margin: Callable[[Array], Array],
        centre: Array,
        scale: Array,
        count: int,
        complete: Callable[[Array], Array] | None = None,
        fixed: np.ndarray | bool = False,
    ) -> None:
        self._margin, self._centre, self._complete, self._fixed = margin, centre, complete, fixed
        random, spread = np.random.default_rng(0), np.diag(scale)[scale > 0]
        for _ in range(3):
            self._rays = random.normal(size=(len(spread), count)).T @ spread
            spread = (self.points(0.0) - centre) / count**0.5

    def points(self, level: float, halvings: int = 26) -> Array:
        """The point on each ray at which the margin is ``level``, one a row."""
        low, high = np.full((2, len(self._rays), 1), [[[-30.0]], [[30.0]]])
        inner = np.where(self._fixed, self._centre, self._centre + self._rays * 2**low)
        for _ in range(halvings):
            middle = (low + high) / 2
            tried = self._centre + self._rays * 2**middle
            if self._complete is not None:
                # The last point inside is an ever closer guess.
                tried = self._complete(np.where(self._fixed, inner, tried))
            inside = self._margin(tried)[:, None] >= level
            inner = np.where(inside, tried, inner)
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return inner


def level_edge(chart: Coordinates, P: Array, level: float) -> Array:
    """States at which z'Pz is ``level``, one a row.

    Straight rays could meet another branch of curved coordinates, so these are inverted instead.
    """
    rays = directions(len(P), 64 * len(P)) @ np.linalg.inv(square_root(P)).T
    edge = chart.shells(rays * np.sqrt(level), np.ones(1))[0]
    return edge[np.isfinite(edge).all(axis=1)]
