"""The values of uncertain terms at which a sampled check looks."""

from __future__ import annotations

import itertools
import math

import casadi as ca
import numpy as np

from ftcopt.arrays import Array

MAX_CORNERS = 16
INNER_SHARES = np.arange(1, 8) / 8


def curved(effect: ca.SX, terms: ca.SX) -> np.ndarray:
    """For each of ``terms``, whether ``effect`` may be worst inside its range and not at an end."""
    return np.array([not ca.is_linear(effect, term) for term in terms.elements()], dtype=bool)


def range_samples(lower: Array, upper: Array, bent: np.ndarray) -> Array:
    """Points of a box, one a row: its corners, then some inside the ranges that are ``bent``.

    Where there are too many corners, a seeded choice is made.
    """
    random = np.random.default_rng(0)

    def mirrored(count: int) -> Array:
        high = random.random((count, lower.size)) < 0.5
        return np.where(np.vstack([high, ~high]), upper, lower).astype(float)

    sides = [sorted({low, high}) for low, high in zip(lower, upper, strict=True)]
    if math.prod(map(len, sides)) <= MAX_CORNERS:
        rows = np.array(list(itertools.product(*sides)), dtype=float)
    else:
        rows = mirrored(MAX_CORNERS // 2)
    if not (bent := bent & (lower < upper)).any():
        return rows
    inner = mirrored(INNER_SHARES.size)
    for i in np.flatnonzero(bent):
        inner[:, i] = lower[i] + np.tile(random.permutation(INNER_SHARES), 2) * (upper - lower)[i]
    return np.vstack([rows, np.unique(inner, axis=0)])
