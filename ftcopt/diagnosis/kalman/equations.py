"""The extended Kalman filter's covariance recursion, on scaled states and readings of unit noise.

at a sample:  K = P C' / (C P C' + 1),  P <- P - K C P,  for one reading after another
to the next:  P <- F (P + Q h / 2) F' + Q h / 2,  with F = e^(A h)
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant

# How far the first guess may be off, as a share of the scale.
FIRST_SPREAD = 0.25
# The model is trusted over no fewer samples than this, or the filter would not smooth at all.
LEAST_MEMORY = 30
# The second derivative of a rate that is assumed at the start, in scaled states and time.
CURVATURE = 5.0

Edge = tuple[int, float, float]


def corrected(
    P: ca.SX, C: ca.SX, present: ca.SX, growth: ca.SX | None = None
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """(P after, K, W) for readings of noise ``growth`` or 1, taken one by one if ``present``.

    K times the innovation corrects the state, and W times it is white with unit variance.
    """
    count = C.size1()
    K, rows = ca.SX(P.size1(), count), []
    for i in range(count):
        seen = P @ C[i, :].T
        variance = ca.fmax(C[i, :] @ seen, 0) + (1 if growth is None else growth[i] ** 2)
        fresh = present[i] * (ca.SX.eye(count)[i, :] - C[i, :] @ K)
        K = K + seen / variance @ fresh
        P = _mirrored(P - present[i] / variance * seen @ seen.T)
        rows.append(fresh / ca.sqrt(variance))
    return P, K, ca.vertcat(*rows)


def predicted(P: ca.SX, F: ca.SX, Q: Array, plant: Plant, step: ca.SX, count: ca.SX) -> ca.SX:
    """The covariance after sample ``count``, with the process noise split between the two ends."""
    half = ca.sparsify(ca.DM(Q)) * step / 2
    after, n = _mirrored(F @ (P + half) @ F.T + half), len(plant.states)
    if not nonlinear(plant):
        return after
    # Slopes taken at a poor first guess are wrong, and would make the filter too sure.
    n -= len(plant.ode.auxiliary)
    doubt = ca.fmin(ca.trace(P[:n, :n]), FIRST_SPREAD**2) * (count < first_samples(plant))
    doubt *= CURVATURE * ca.fmin(step / plant.scales.time, 0.1)
    return after + doubt**2 * ca.diag(ca.DM(np.arange(P.size1()) < n))


def first_samples(plant: Plant) -> float:
    """The number of samples for which the first guess is doubted."""
    return max(LEAST_MEMORY, 2 * plant.scales.time / plant.sample_time)


def strides(plant: Plant) -> Array:
    """For each output, the number of samples from one reading to the next."""
    periods = np.array([plant.ode.periods.get(name, 0.0) for name in plant.outputs])
    return np.maximum(periods / plant.sample_time, 1.0)


def steady_gain(P: Array, C: Array, present: Array) -> Array:
    """K for the readings that are ``present``, with a zero column for each of the others."""
    C = C * present[:, None]
    return np.asarray(np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T, dtype=float)


def nonlinear(plant: Plant) -> bool:
    """Whether the rates are nonlinear in the states."""
    return not ca.is_linear(plant.derivative(plant.x), plant.x)


def _mirrored(P: ca.SX) -> ca.SX:
    return ca.tril2symm(ca.tril(ca.densify(P)))


def domain_edges(plant: Plant) -> list[Edge]:
    """(state, way in, value) for each zero or limit past which the equations have no slope.

    A safety limit as such is no edge: the plant may pass it, and so must its estimate.
    """
    edges, point = [], plant.operating_point.x
    for i, scale in enumerate(plant.scales.x):
        for edge in {0.0, plant.state_min[i], plant.state_max[i]} - {np.inf, -np.inf, point[i]}:
            inward, beyond = scale * np.sign(point[i] - edge), point.copy()
            beyond[i] = edge - 1e-6 * inward
            linear = plant.linearise(beyond)
            if not (np.isfinite(linear.A).all() and np.isfinite(linear.C).all()):
                edges.append((i, np.sign(inward), edge + 1e-9 * inward))
    return edges


def kept_inside(z: ca.SX, edges: Sequence[Edge], room: ca.SX | None = None) -> ca.SX:
    """``z`` with each state at least its ``room`` inside its edges."""
    z = ca.SX(z)
    for i, way, edge in edges:
        z[i] = (ca.fmax if way > 0 else ca.fmin)(
            z[i], edge + way * (0 if room is None else room[i])
        )
    return z


def deviations(P: ca.SX, scale: Array) -> ca.SX:
    """The standard deviations in the plant's units. A slope nearer an edge than that misleads."""
    return ca.sqrt(ca.fmax(ca.diag(P), 0)) * scale
