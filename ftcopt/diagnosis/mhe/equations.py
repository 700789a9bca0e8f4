"""The least-squares problem over a window of N samples, in scaled states s:

minimise    |W0 (s[0] - arrival)|² + sum of |W[k] w[k]|² + |v[k]|²
subject to  s[k+1] = step(s[k], data[k]) + defect[k] + w[k]
            v[k] = weight[k] (y[k] - readings(s[k+1], data[k])),  and bounds on every s[k]

The arrival cost is the filtering update of Rao, Rawlings and Mayne, IEEE Trans. Automat. Control
48 (2003) 246: the estimate of N samples ago, weighted by the extended Kalman filter's covariance.

A step is one element of Radau collocation with the inputs held. Its defect is what that misses of
the loop's own, accurate prediction from the last estimate. So dead times, rate limits, continuous
laws and long steps cause no error on that path, and only the slopes beside it are approximate.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant.forms.collocation import radau
from ftcopt.solvers.graphs.kernel import Kernel

POINTS = 2
NEWTON_STEPS, NEWTON_TOLERANCE = 12, 1e-7
# No combination of the states is taken to be known better than this, in their units.
SUREST = 1e-4


@dataclass(frozen=True)
class Stage:
    """The step up to one sample, and its readings. One of no ``length`` has no process noise.

    ``inner`` are the states at its collocation points, and ``readings`` are already weighted.
    """

    length: float
    data: Array
    defect: Array
    whitening: Array
    inner: Array
    weights: Array
    readings: Array


def whitening(covariance: Array) -> Array:
    """The lower triangular W for which |W e|² = e' inverse(covariance) e."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors.T / np.sqrt(np.maximum(values, SUREST**2))[:, None]
    return np.asarray(np.linalg.qr(root[:, ::-1], mode="r"))[::-1, ::-1]


class WindowModel:
    """The model, from ``rate`` and ``readings``, which are functions of (s, data)."""

    def __init__(self, rate: ca.Function, readings: ca.Function) -> None:
        self.readings, self.size = readings, rate.numel_in(0)
        s, inner = ca.SX.sym("s", self.size), ca.SX.sym("inner", self.size, POINTS)
        data, length = ca.SX.sym("data", rate.numel_in(1)), ca.SX.sym("length")
        rates = ca.horzcat(*(rate(point, data) for point in ca.horzsplit(inner)))
        misfit = ca.vec(ca.horzcat(s, inner) @ radau(POINTS).slopes.T - length * rates)
        given = [s, ca.vec(inner), data, length]
        self.collocation = ca.Function("collocation", given, [misfit])
        results = [misfit, ca.jacobian(misfit, given[1]), ca.jacobian(misfit, s)]
        slopes = ca.Function("slopes", given, [ca.densify(result) for result in results])
        self._slopes = Kernel(slopes, [None] * 4)

    def step(
        self, start: Array, predicted: Array, data: Array, length: float
    ) -> tuple[Array, Array] | None:
        """The states at the collocation points, and the slope of the last by ``start``.

        None if Newton's method, begun on the way to the ``predicted`` state, does not find them.
        """
        size, (s, inner, *others) = self.size, self._slopes.arguments
        s[:], others[0][:], others[1][:] = start, data, length
        inner[:] = (start + radau(POINTS).nodes[1:, None] * (predicted - start)).ravel()
        for _ in range(NEWTON_STEPS):
            misfit, by_inner, by_start = (r.reshape(-1, POINTS * size).T for r in self._slopes())
            try:
                moves: Array = -np.linalg.solve(by_inner, np.hstack([misfit, by_start])).astype(
                    float
                )
            except np.linalg.LinAlgError:
                break
            inner += moves[:, 0]
            if np.abs(moves[:, 0]).max() <= NEWTON_TOLERANCE and np.isfinite(moves).all():
                return inner.copy(), moves[-size:, 1:]
        return None
