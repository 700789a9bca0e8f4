"""How far a filter's estimates are off: behind a ramp, under what it ignores, and at its start."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import suspect
from ftcopt.diagnosis.detection.thresholds import Response
from ftcopt.diagnosis.kalman.design import Tuning
from ftcopt.diagnosis.kalman.online import corrected, predicted
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Loop
from ftcopt.solvers.graphs.building import column


def _error(tuning: Tuning, B: Array, D: Array) -> Response:
    """The response of truth - estimate, scaled, to adding B v to the rates and D v to readings."""
    step, one = tuning.model.plant.sample_time, np.eye(len(tuning.A))
    if tuning.L is not None:
        return Response.sampled(tuning.A - tuning.L @ tuning.C, B - tuning.L @ D, one, 0 * B, step)
    (F, G), left = discretise(tuning.A, B, step), one - tuning.K @ tuning.C
    return Response(F @ left, G - F @ tuning.K @ D, left, -tuning.K @ D)


def lag_and_bias(tuning: Tuning, name: str) -> tuple[float, float]:
    """The time by which the estimate ``name`` trails a ramp, and the most that the faults and
    disturbances which are not estimated can move it. Both are for the operating point."""
    plant, names = tuning.model.plant, [item.name for item in tuning.unknowns]
    i = len(plant.states) + names.index(name)
    ramp = np.eye(len(tuning.A))[:, [i]]
    lag = _error(tuning, ramp, np.zeros((len(tuning.C), 1))).steady()[i, 0]
    others = [other for other in plant.ranges if other not in names]
    if not others:
        return float(lag), 0.0
    found = _error(tuning, *tuning.effects([suspect(plant, other) for other in others]))
    sizes = np.array([np.abs(plant.ranges[other]).max() for other in others])
    return float(lag), float(found.worst(sizes)[i] * tuning.scale[i])


def start_scatter(loop: Loop, tuning: Tuning, first_spread: ca.SX) -> ca.SX:
    """By how much the standard deviation of each estimate exceeds its lasting one, at this sample.

    An extended filter starts with high gains, which pass much noise. With its gains K at the
    operating point, that noise has the covariance N+ = F ((I - K C) N (I - K C)' + K K') F'.
    """
    plant, n, C = tuning.model.plant, len(tuning.A), ca.sparsify(ca.DM(tuning.C))
    F = ca.DM(discretise(tuning.A, np.zeros((n, 0)), plant.sample_time)[0])
    present = ca.fabs(loop.read(*(f"{name}.measured" for name in plant.outputs))) < 1e300
    P, N = loop.memory(ca.diag(first_spread**2)), loop.memory(np.zeros(n * n))
    after, K, _ = corrected(ca.reshape(P, n, n), C, present)
    half = ca.reshape(N, n, n) - K @ (C @ ca.reshape(N, n, n))
    noise = half - (half @ C.T) @ K.T + K @ K.T
    loop.update(P, predicted(after, F, tuning, loop.step, loop.count))
    loop.update(N, F @ noise @ F.T)
    lasting = _error(tuning, np.zeros(tuning.C.T.shape), np.eye(len(tuning.C))).spread()
    return column(ca.fmax(ca.sqrt(ca.fmax(ca.diag(noise), 0)) - lasting, 0) * tuning.scale)
