"""Where a row of observers' errors places a fault: the sign test and the nearest point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.graphs.building import column

# The line of errors is extended past its ends by this many times the grid's span.
EXTENSION = 2.0


@dataclass(frozen=True)
class Fit:
    """For each interval, its point nearest to zero error: its ``value``, and how far it stays."""

    value: ca.SX
    distance: ca.SX

    def nearest(self) -> tuple[ca.SX, ca.SX]:
        """The number of the nearest interval, and its distance."""
        best, least = ca.SX(0), self.distance[0]
        for i, distance in enumerate(self.distance.elements()[1:], 1):
            best, least = ca.if_else(distance < least, i, best), ca.fmin(distance, least)
        return best, least


def reach(bounds: Array) -> tuple[float, float]:
    """The values up to which the grid is extended. It never changes a suspect's sign."""
    low, high = bounds[0] - EXTENSION * np.ptp(bounds), bounds[-1] + EXTENSION * np.ptp(bounds)
    return (
        max(low, bounds[0] / 10) if bounds[0] >= 0 else low,
        min(high, bounds[-1] / 10) if bounds[-1] <= 0 else high,
    )


def fit(bounds: Array, errors: Sequence[ca.SX], *, extended: bool = True) -> Fit:
    """Join the errors at the ``bounds`` into a curve, and find each interval's nearest point.

    The chord gives s = -e0·(e1 - e0) / |e1 - e0|². One more step follows the parabola through the
    neighbouring bounds, since a parameter seldom acts linearly.
    """
    widths, last = np.diff(bounds), len(bounds) - 2
    slopes = [(b - a) / width for a, b, width in zip(errors, errors[1:], widths, strict=False)]
    bends = [(slopes[i + 1] - slopes[i]) / (widths[i] + widths[i + 1]) for i in range(last)]
    low, high = reach(bounds) if extended else (bounds[0], bounds[-1])
    values, distances = [], []
    for i, (width, slope) in enumerate(zip(widths, slopes, strict=True)):
        least = low - bounds[0] if i == 0 else 0.0
        most = high - bounds[i] if i == last else width
        near = bends[max(i - 1, 0) : i + 1]
        bend, start = sum(near) / max(len(near), 1), errors[i]
        for _ in range(2):
            offset = -ca.dot(start, slope) / ca.fmax(ca.sumsqr(slope), 1e-200)
            offset = ca.fmin(ca.fmax(offset, least), most)
            inside = ca.fmin(ca.fmax(offset, 0), width)
            start = errors[i] - inside * (width - inside) * bend
        values.append(bounds[i] + offset)
        distances.append(ca.norm_2(start + offset * slope))
    return Fit(column(*values), column(*distances))


def sign_changes(errors: Sequence[ca.SX], seen: Array) -> ca.SX:
    """For each interval, 1 if every output that is ``seen`` to react changes its sign across it."""
    rows = np.flatnonzero(seen).tolist()
    if not rows:
        return ca.SX.zeros(len(errors) - 1)
    pairs = zip(errors, errors[1:], strict=False)
    return column(*(ca.mmax((a * b)[rows]) < 0 for a, b in pairs))


def picked(values: ca.SX, index: ca.SX) -> ca.SX:
    """The entry of ``values`` whose number is ``index``."""
    return ca.dot(values, index == ca.DM(np.arange(values.numel())))


def between(bounds: Array, points: Sequence[ca.SX], value: ca.SX) -> ca.SX:
    """The line through ``points`` at ``value``, extended at both ends."""
    total = points[0]
    for i, width in enumerate(np.diff(bounds)):
        share = (value - bounds[i]) / width
        share = ca.fmax(share, 0) if i else share
        share = ca.fmin(share, 1) if i < len(bounds) - 2 else share
        total = total + share * (points[i + 1] - points[i])
    return total
