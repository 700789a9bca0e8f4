"""The variance of an estimate under residuals that are correlated, in time and among sensors.

To first order an estimate errs by a'e, for the noise e and its influence a. A cosine transform
makes stationary noise nearly independent from one frequency to the next, so

    var = Σ over bands of frequency  |a|² in the band  ×  the noise's power in the band.

That power is what the residuals have in the band, per degree of freedom that the fit left them.
No model of the noise is assumed. Satterthwaite's rule (1946) says how well the sum is known.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.fft import dct

from ftcopt.arrays import Array

# The frequencies in the lowest band, and how much wider each band is than the one before.
NARROWEST, WIDENING = 6, 1.4


def variances(
    influence: Array,
    residuals: Array,
    probes: tuple[Array, Array],
    series: Sequence[Any],
    moments: Any,
) -> tuple[Array, Array]:
    """The variance for each column of ``influence``, and its degrees of freedom.

    ``probes`` are columns of white noise, and the residuals that the fit leaves of them. Each of
    the ``series`` lists one sensor's rows in order of time. Rows of one moment are paired.
    """
    own, shared, doubt = np.zeros((3, influence.shape[1]))
    for one, other in itertools.combinations_with_replacement(series, 2):
        same = one is other
        _, first, second = np.intersect1d(moments[one], moments[other], True, True)
        if len(first) < max(len(one), len(other)) / 2:
            continue
        rows, edges = (one[first], other[second]), _bands(len(first))
        a, e = ([_spectrum(values[own]) for own in rows] for values in (influence, residuals))
        freedom = np.mean([_freedom(probes, own, edges) for own in rows[same:]], axis=0)[:, None]
        weight = np.add.reduceat(a[0] * a[1], edges)
        across, left, right = (
            np.add.reduceat(e[i] * e[j], edges)[:, None] / freedom
            for i, j in ((0, 1), (0, 0), (1, 1))
        )
        times = 1 if same else 2
        (own if same else shared)[:] += times * (weight * across).sum(axis=0)
        doubt += times**2 * (weight**2 * (left * right + across**2) / freedom).sum(axis=0)
    # Noise that seems to cancel between sensors is trusted only so far.
    total = np.maximum(own + shared, own / 4)
    with np.errstate(invalid="ignore", divide="ignore"):
        return total, np.fmax(2 * total**2 / doubt, 1.0)


def _spectrum(values: Array) -> Array:
    return dct(values, axis=0, norm="ortho")


def _bands(size: int) -> Any:
    """The first frequency of each band."""
    edges, width = [0], float(NARROWEST)
    while edges[-1] + 2 * width <= size:
        edges.append(edges[-1] + round(width))
        width *= WIDENING
    return np.array(edges)


def _freedom(probes: tuple[Array, Array], rows: Any, edges: Any) -> Array:
    """How many of each band's frequencies the fit leaves to the residuals."""
    noise, left = (_spectrum(values[rows]) for values in probes)
    share = np.add.reduceat((noise * left).sum(axis=1), edges)
    share /= np.add.reduceat((noise**2).sum(axis=1), edges)
    return np.maximum(np.minimum(share, 1) * np.diff([*edges, len(rows)]), 0.5)
