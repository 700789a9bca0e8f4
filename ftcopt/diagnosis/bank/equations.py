"""Where the errors of a bank of observers place a fault: the sign test and the nearest point.

Han, Rammal, Li, Cabassud and Dahhou, 9th Int. Conf. on Systems and Control (2021), Eqs. 10-15.
Each bound θ of a suspect's intervals has an observer x' = F(x, θ, u) + L (y - h(x)), whose error
is e = h(x) - y (Eqs. 10-11, with H = -L). The nominal observer gives the residual |e| (Eq. 12) and
its rate (Eq. 13). The paper starts the others at the fault; that time is unknown, so here they
always run. The nearest point of :func:`fit` is not in the paper.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.graphs.building import column

# The line of errors is extended past its ends by this many times the grid's span.
EXTENSION = 2.0


def _extension(bounds: Array) -> tuple[float, float]:
    """The values up to which the grid is extended. It never changes a suspect's sign."""
    low, high = bounds[0] - EXTENSION * np.ptp(bounds), bounds[-1] + EXTENSION * np.ptp(bounds)
    return (
        max(low, bounds[0] / 10) if bounds[0] >= 0 else low,
        min(high, bounds[-1] / 10) if bounds[-1] <= 0 else high,
    )


def fit(bounds: Array, errors: Sequence[ca.SX], *, extended: bool = True) -> tuple[ca.SX, ca.SX]:
    """Join the errors at the ``bounds`` into a curve, and find each interval's point that is
    nearest to zero error. Returns the suspect's values there, and the distances that remain.

    The chord gives s = -e0·(e1 - e0) / |e1 - e0|². One more step follows the parabola through the
    neighbouring bounds, since a parameter seldom acts linearly.
    """
    widths, last = np.diff(bounds), len(bounds) - 2
    slopes = [(b - a) / width for a, b, width in zip(errors, errors[1:], widths, strict=False)]
    bends = [(slopes[i + 1] - slopes[i]) / (widths[i] + widths[i + 1]) for i in range(last)]
    low, high = _extension(bounds) if extended else (bounds[0], bounds[-1])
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
    return column(*values), column(*distances)


def nearest(values: ca.SX, distances: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The value with the least distance, and that distance."""
    best, least = values[0], distances[0]
    for value, distance in zip(values.elements()[1:], distances.elements()[1:], strict=True):
        best, least = ca.if_else(distance < least, value, best), ca.fmin(distance, least)
    return best, least


def midpoints(bounds: Array) -> ca.SX:
    """Eq. 15, the paper's estimate for each interval."""
    return column((bounds[:-1] + bounds[1:]) / 2)


def sign_changes(errors: Sequence[ca.SX], seen: Array) -> ca.SX:
    """Eq. 14: 1 for each interval across which the errors change sign.

    The paper does not say how to treat a vector. All outputs that are ``seen`` to react must
    change, since one alone also flags the wrong suspect.
    """
    rows = np.flatnonzero(seen).tolist()
    if not rows:
        return ca.SX.zeros(len(errors) - 1)
    pairs = zip(errors, errors[1:], strict=False)
    return column(*(ca.mmax((a * b)[rows]) < 0 for a, b in pairs))


def between(bounds: Array, points: Sequence[ca.SX], value: ca.SX) -> ca.SX:
    """The line through ``points`` at ``value``, extended at both ends."""
    total = points[0]
    for i, width in enumerate(np.diff(bounds)):
        share = (value - bounds[i]) / width
        share = ca.fmax(share, 0) if i else share
        share = ca.fmin(share, 1) if i < len(bounds) - 2 else share
        total = total + share * (points[i + 1] - points[i])
    return total
