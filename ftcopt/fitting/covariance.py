"""The variance of an estimate under residuals that are correlated, in time and among sensors.

To first order an estimate errs by a'e, for the noise e and its influence a. A cosine transform
makes stationary noise nearly independent from one frequency to the next, so

    var = Σ over bands of frequency  |a|² in the band  ×  the noise's power in the band.

That power is what the residuals have in the band, per degree of freedom that the fit left them.
No model of the noise is assumed. Satterthwaite's rule (1946) says how well the sum is known.
Where the noise is not stationary but largest at the readings that count most, the sum is raised.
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
# The lowest band is halved if it has this many times the power of the next.
STEEP = 4.0
# Sensors that share so many of their moments may share their noise.
TOGETHER = 0.75


def variances(
    influence: Array,
    residuals: Array,
    probes: tuple[Array, Array],
    series: Sequence[Any],
    moments: Any,
) -> tuple[Array, Array]:
    """The variance for each column of ``influence``, and its degrees of freedom.

    ``probes`` are columns of white noise, and the residuals that the fit leaves of them. Each of
    the ``series`` lists one sensor's rows in order of time. ``moments`` number the rows' times.
    """
    total, doubt = np.zeros((2, influence.shape[1]))
    for group in _groups(series, moments):
        times = np.unique(moments[np.concatenate(group)])
        present = np.array([len(rows) for rows in group]) / len(times)
        a, e, noise, left = (
            _spectra(values, group, moments, times)
            for values in (influence, residuals[:, None], *probes)
        )
        for band in itertools.starmap(slice, itertools.pairwise(_bands(e))):
            # The degrees of freedom that the fit leaves each sensor in this band.
            kept = (noise[band] * left[band]).sum(axis=(0, 2)) / (noise[band] ** 2).sum(axis=(0, 2))
            freedom = np.maximum(np.minimum(kept, 1) * present * (band.stop - band.start), 0.5)
            scaled = e[band, :, 0] / np.sqrt(freedom)
            terms = np.einsum("kip,kjp->pij", a[band], a[band]) @ (scaled.T @ scaled)
            total += np.einsum("pii->p", terms)
            doubt += np.einsum("pij,pji->p", terms, terms) / freedom.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        uneven = np.fmax(_unevenness(influence, residuals, series), 1.0)
        return total * uneven, np.fmax(total**2 / doubt, 1.0)


def _unevenness(influence: Array, residuals: Array, series: Sequence[Any]) -> Array:
    """How much larger the squared residuals are where the influence is, than on average."""
    squares = [(influence[rows] ** 2, residuals[rows] ** 2) for rows in series]
    usual = sum(e.mean() * a.sum(axis=0) for a, e in squares)
    return np.asarray(sum(e @ a for a, e in squares) / usual)


def _groups(series: Sequence[Any], moments: Any) -> list[list[Any]]:
    """The sensors that are mostly read together. Noise is taken as independent between groups."""
    groups: list[list[Any]] = []
    for rows in sorted(series, key=len, reverse=True):
        for group in groups:
            if np.isin(moments[group[0]], moments[rows]).mean() >= TOGETHER:
                group.append(rows)
                break
        else:
            groups.append([rows])
    return groups


def _spectra(values: Array, group: Sequence[Any], moments: Any, times: Any) -> Array:
    """The transform of each column for each sensor, by (frequency, sensor, column)."""
    signals = np.zeros((len(times), len(group), values.shape[1]))
    for i, rows in enumerate(group):
        signals[times.searchsorted(moments[rows]), i] = values[rows]
    return dct(signals, axis=0, norm="ortho")


def _bands(spectra: Array) -> list[int]:
    """The first frequency of each band, and the end of the last."""
    size, edges, width = len(spectra), [0], float(NARROWEST)
    while edges[-1] + 2 * width <= size:
        edges.append(edges[-1] + round(width))
        width *= WIDENING
    powers = [np.mean(part**2) for part in np.split(spectra, edges[1:3])]
    if len(powers) > 1 and powers[0] > STEEP * powers[1]:
        # The noise drifts, so its power is far from even across the lowest band.
        edges.insert(1, NARROWEST // 2)
    return [*edges, size]
