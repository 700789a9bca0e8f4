"""Parity vectors, found by least squares on random points and checked on others."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.functional.equations import Relation
from ftcopt.errors import DesignError

# The number of the fault's derivatives, from the zeroth, that each model leaves free.
FAULT_MODELS = {"step": 1, "ramp": 2}
CHECK_POINTS = 400
RANK = 1e-11


@dataclass(frozen=True)
class Parity:
    """``beta`` has a row for each of 0..v and a column for each of the ``terms``.

    ``alpha`` holds a_1..a_v, the polynomial whose roots are minus the ``rates``.
    ``residual`` is the worst error of the identity on fresh points, as a share of the fault's
    scale. The estimate trails a ramp by the time ``lag``. ``bias`` is the most that the ignored
    unknowns moved it near the operating point, and ``gain`` is the range of the last coefficient
    of the error dynamics, as a multiple of a_v.
    """

    rates: Array
    terms: Sequence[str]
    alpha: Array
    beta: Array
    residual: float
    lag: float
    bias: float
    gain: tuple[float, float]


def _points(
    relation: Relation, seed: int, count: int, model: str, absent: Collection[str], *, wide: bool
) -> Array:
    """Columns of (x, jets): within a scale of the operating point, or out to the limits."""
    flow, plant, random = relation.flow, relation.flow.plant, np.random.default_rng(seed)
    reach = np.array([flow.centre - flow.scale, flow.centre + flow.scale])
    if wide:
        reach = 3 * reach - 2 * flow.centre
    for side, sign, limits in ((0, -1, plant.state_min), (1, 1, plant.state_max)):
        for i, limit in enumerate(limits):
            ahead = 0 < sign * (limit - flow.centre[i]) < np.inf
            if ahead and (wide or sign * (reach[side, i] - limit) > 0):
                reach[side, i] = limit
    spans = [plant.ranges[name] for name in flow.unknowns]
    if flow.applied:
        spans = [*zip(*plant.input_limits(plant.operating_point.x), strict=True), *spans]
    names = [*plant.inputs[: flow.u.numel()], *flow.unknowns]
    steady = np.append(flow.steady_inputs, np.zeros(len(flow.unknowns)))
    jets = np.zeros((relation.order + 1, len(names), count))
    for i, (name, (low, high)) in enumerate(zip(names, spans, strict=True)):
        scale = plant.scales.named[name]
        if not 0 < high - low < np.inf:
            low, high = steady[i] - scale, steady[i] + scale
        moving = FAULT_MODELS[model] if name == relation.fault else relation.order + 1
        for k in range(0 if name in absent else min(moving, relation.order + 1)):
            span = (-scale * relation.rate**k, scale * relation.rate**k) if k else (low, high)
            jets[k, i] = random.uniform(span[0], span[1], count)
    x = random.uniform(reach[0], reach[1], (count, len(flow.centre))).T
    return np.vstack([x, jets.reshape(-1, count)])


def _rows(relation: Relation, points: Array) -> Array:
    """(left terms, right side) at the points where the equations are defined."""
    rows = relation.sides(points).full().T / (relation.size * relation.polynomial[-1])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < points.shape[1] / 4:
        raise DesignError(
            "the equations are undefined at most states near the operating point; give the "
            "states limits or smaller scales"
        )
    return rows


def find_parity(relation: Relation, model: str, ignored: Collection[str]) -> Parity:
    """The best parity vectors, which hold only if their ``residual`` is small."""
    flow, polynomial = relation.flow, relation.polynomial
    count = 50 + 4 * int(relation.free.sum())

    def drawn(seed: int, count: int) -> Array:
        both = [_points(relation, seed + i, count, model, ignored, wide=i == 1) for i in (0, 1)]
        return np.hstack(both)

    coefficients, fresh = _fit(relation, _rows(relation, drawn(0, count))), drawn(2, CHECK_POINTS)
    both, rows = np.append(coefficients, -1.0), _rows(relation, fresh)
    # Terms that cancel leave rounding in proportion to their size.
    residual = np.abs(rows @ both) / (1 + 1e-5 * np.abs(rows) @ np.abs(both))
    beta = np.zeros(relation.free.shape)
    beta[relation.free] = coefficients

    near = _points(relation, 4, CHECK_POINTS, model, (), wide=False)
    first = len(flow.centre) + flow.u.numel()
    near[first + len(flow.unknowns) :] = 0.0
    for i, name in enumerate(flow.unknowns, first):
        near[i] = np.clip(near[i], *flow.plant.ranges[name])
    bias = np.abs(_rows(relation, near) @ both).max() * relation.size if ignored else 0.0
    slope = ca.jacobian(ca.dot(ca.DM(both), relation.row), relation.jets[relation.place, 1])
    rest = np.zeros(relation.point.numel())
    rest[:first] = np.append(flow.centre, flow.steady_inputs)
    lag = -float(ca.Function("lag", [relation.point], [slope])(rest)) / polynomial[-1]
    found = beta, float(residual.max()), lag, float(bias), _gains(relation, beta[-1], fresh)
    return Parity(relation.rates, relation.terms.names, polynomial[1:], *found)


def _fit(relation: Relation, rows: Array) -> Array:
    """Of all the solutions, the one that differentiates the measurements least."""
    levels = np.arange(relation.order + 1)[:, None]
    natural = (relation.size * relation.rate**levels / relation.terms.scale)[relation.free]
    weights = np.broadcast_to(10.0 ** (relation.order - levels), relation.free.shape)[relation.free]
    rows = rows * np.append(natural, 1.0)
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1.0)
    M, target = rows[:, :-1], rows[:, -1]
    lengths = np.linalg.norm(M, axis=0)
    used = lengths > 1e-12 * np.sqrt(len(M))
    result = np.zeros(len(natural))
    if used.any():
        U, values, V = np.linalg.svd(M[:, used] / lengths[used], full_matrices=False)
        rank = int((values > RANK * values[0]).sum())
        found = V[:rank].T @ (U[:, :rank].T @ target / values[:rank]) / lengths[used]
        spare = V[rank:].T / lengths[used, None]
        shift = np.linalg.lstsq(spare * weights[used, None], found * weights[used], rcond=None)
        result[used] = found - spare @ shift[0]
    result[np.abs(result) < 1e-13 * np.abs(result).max()] = 0.0
    return result * natural


def _gains(relation: Relation, last: Array, points: Array) -> tuple[float, float]:
    flow, f = relation.flow, ca.SX.sym("f")
    slope = ca.jacobian(ca.dot(ca.DM(last), relation.terms.function(flow.outputs, flow.u, f)), f)
    gain = 1 - ca.substitute(slope, f, relation.jets[relation.place, 0]) / relation.polynomial[-1]
    values = ca.Function("gain", [relation.point], [gain])(points).full()
    return float(np.nanmin(values)), float(np.nanmax(values))
