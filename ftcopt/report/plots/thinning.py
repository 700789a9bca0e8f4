"""Chooses the samples of a curve that are worth drawing. Peaks and gaps always are."""

from __future__ import annotations

import numpy as np

from ftcopt.arrays import Array

BUNDLES = 10_000


def thin_line(x: Array, y: Array, width: float, most: int) -> tuple[Array, Array]:
    """A line with the same look at the resolution ``width``; NaN breaks it.

    Where x never turns back, each strip of that width keeps its least and greatest y. Any other
    path keeps about ``most`` points: those at which it enters a cell for the first time.
    """
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return x[:0], y[:0]
    places = np.flatnonzero(known)
    a, b = x[places], y[places]
    steps = np.diff(a)
    if (steps >= 0).all() or (steps <= 0).all():
        return _thin_strips(a, b, places, width)
    if len(a) <= most:
        return _broken(a, b, np.diff(places) > 1)
    kept = _first_visits(a, b, width / 2, most // 2)
    kept = np.unique(np.clip(np.concatenate([kept - 1, kept, kept + 1]), 0, len(a) - 1))
    return _broken(a[kept], b[kept], np.diff(places[kept]) > 1)


def thin_samples(x: Array, y: Array, span: float) -> tuple[Array, Array]:
    """A very long signal as the ends and extremes of each bundle of its samples.

    A bundle that has a gap, or is wider than a small part of the ``span`` shown, is kept whole.
    """
    size = len(x) // BUNDLES
    if size < 8 or not (x[1:] > x[:-1]).all():
        return x, y
    starts = size * np.arange(BUNDLES)
    bundles, ends = y[: size * BUNDLES].reshape(BUNDLES, size).copy(), starts + size - 1
    whole = ~np.isfinite(bundles).all(axis=1) | (
        x[ends] - x[starts] > 4 * min(span, x[-1] - x[0]) / BUNDLES
    )
    kept = np.append(np.repeat(whole, size), np.ones(len(x) - size * BUNDLES, bool))
    for rows in (starts, ends, starts + bundles.argmin(axis=1), starts + bundles.argmax(axis=1)):
        kept[rows] = True
    return x[kept], y[kept]


def thin_points(x: Array, y: Array, width: float, most: int) -> tuple[Array, Array]:
    """One point for each cell that holds any, and the outermost ones."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    kept = _first_visits(x, y, width, most) if len(x) else np.arange(0)
    return x[kept], y[kept]


def _thin_strips(x: Array, y: Array, places: np.ndarray, width: float) -> tuple[Array, Array]:
    strips = np.floor(x / width)
    starts = np.flatnonzero(np.diff(strips, prepend=np.nan) != 0)
    sizes = np.diff(starts, append=len(x))
    gaps = np.diff(places) > 1
    # Both sides of the first gap in a strip, and of a wide step, so that each stays in its place.
    cuts = np.flatnonzero(gaps)
    cuts = cuts[np.diff(strips[cuts], prepend=np.nan) != 0]
    cuts = np.concatenate([cuts, starts[1:][np.abs(np.diff(strips[starts])) > 1] - 1])
    chosen = [np.array([0, len(x) - 1]), cuts, cuts + 1]
    for extreme in (np.minimum, np.maximum):
        hits = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), sizes))
        chosen.append(hits[np.searchsorted(hits, starts)])
    kept = np.unique(np.concatenate(chosen))
    return _broken(x[kept], y[kept], np.diff(np.append(0, np.cumsum(gaps))[kept]) > 0)


def _first_visits(x: Array, y: Array, width: float, most: int) -> np.ndarray:
    ends = np.array([0, len(x) - 1, x.argmin(), x.argmax(), y.argmin(), y.argmax()])
    kept = np.arange(len(x))
    while True:
        # Cells are counted from the corner, so that widening them ends with a single one.
        cells = np.floor((x[kept] - x.min()) / width) + 1j * np.floor((y[kept] - y.min()) / width)
        moved = np.flatnonzero(np.diff(cells, prepend=np.nan) != 0)
        kept = kept[moved[np.sort(np.unique(cells[moved], return_index=True)[1])]]
        if len(kept) <= max(most, 1):
            return np.union1d(kept, ends)
        width *= 2


def _broken(x: Array, y: Array, gaps: np.ndarray) -> tuple[Array, Array]:
    places = np.flatnonzero(gaps) + 1
    return np.insert(x, places, np.nan), np.insert(y, places, np.nan)
