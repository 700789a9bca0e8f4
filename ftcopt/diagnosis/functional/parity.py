"""Parity vectors, found by least squares on random points and checked on others.

With D the derivative along the plant and a(s) = s^v + a_1 s^(v-1) + ... + a_v, they satisfy

    D^v (beta_0 . terms) + D^(v-1) (beta_1 . terms) + ... + beta_v . terms = a(D) f

for every state, input and disturbance, where beta_0 weighs the outputs alone (Venkateswaran and
Kravaris, as quoted by Ranjan and Kravaris, J. Process Control (2024) 103329). Inputs and unknowns
may move in any way, so their derivatives are drawn at random too.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.functional.parity_model import Flow, Terms
from ftcopt.errors import DesignError
from ftcopt.solvers.graphs.building import column

# The number of the fault's derivatives, from the zeroth, that each model leaves free.
FAULT_MODELS = {"step": 1, "ramp": 2}
CHECK_POINTS = 400
RANK = 1e-11


@dataclass(frozen=True)
class Parity:
    """``beta`` has a row for each of 0..v and ``alpha`` holds a_1..a_v.

    ``residual`` is the worst error of the identity on fresh points, as a share of the fault's
    scale. The estimate trails a ramp by the time ``lag``. ``bias`` is the most that the ignored
    unknowns moved it near the operating point, and ``gain`` is the range of the last coefficient
    of the error dynamics, as a multiple of a_v.
    """

    alpha: Array
    beta: Array
    residual: float
    lag: float
    bias: float
    gain: tuple[float, float]


class Relation:
    """The two sides of the identity for one fault and one order."""

    def __init__(self, flow: Flow, fault: str, rates: Array) -> None:
        self.flow, self.fault, self.order = flow, fault, len(rates)
        self.polynomial = np.poly(-rates).astype(float)
        self.rate = float(np.exp(np.log(rates).mean()))
        self.terms = Terms.of(flow, fault)
        self.place = flow.u.numel() + flow.unknowns.index(fault)
        signals = column(flow.u, flow.d)
        later = ca.SX.sym("later", signals.numel(), self.order)
        self.jets = ca.horzcat(signals, later)
        self._moving = column(flow.x, self.jets[:, :-1]), column(flow.rate, later)
        self.values = self.terms.function(flow.outputs, flow.u, signals[self.place])
        derivatives = [self.values]
        for _ in range(self.order):
            derivatives.append(self.along(derivatives[-1]))
        self._free = np.ones((self.order + 1, len(self.terms.scale)), dtype=bool)
        self._free[0, flow.outputs.numel() :] = False
        left = column(*derivatives[::-1])[np.flatnonzero(self._free).tolist()]
        right = ca.dot(ca.DM(self.polynomial[::-1]), self.jets[self.place, :].T)
        self._point = column(flow.x, self.jets)
        self._row = column(left, right)
        self._sides = ca.Function("sides", [self._point], [self._row])
        self.size = flow.plant.scales.named[fault]

    def along(self, value: ca.SX) -> ca.SX:
        """The time derivative of an expression of the state and the ``jets``."""
        return ca.jtimes(value, *self._moving)

    def _points(
        self, seed: int, count: int, model: str, absent: Collection[str], *, wide: bool
    ) -> Array:
        """Columns of (x, jets): within a scale of the operating point, or out to the limits."""
        flow, plant, random = self.flow, self.flow.plant, np.random.default_rng(seed)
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
        jets = np.zeros((self.order + 1, len(names), count))
        for i, (name, (low, high)) in enumerate(zip(names, spans, strict=True)):
            scale = plant.scales.named[name]
            if not 0 < high - low < np.inf:
                low, high = steady[i] - scale, steady[i] + scale
            moving = FAULT_MODELS[model] if name == self.fault else self.order + 1
            for k in range(0 if name in absent else min(moving, self.order + 1)):
                span = (-scale * self.rate**k, scale * self.rate**k) if k else (low, high)
                jets[k, i] = random.uniform(span[0], span[1], count)
        x = random.uniform(reach[0], reach[1], (count, len(flow.centre))).T
        return np.vstack([x, jets.reshape(-1, count)])

    def _rows(self, points: Array) -> Array:
        """(left terms, right side) at the points where the equations are defined."""
        rows = self._sides(points).full().T / (self.size * self.polynomial[-1])
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) < points.shape[1] / 4:
            raise DesignError(
                "the equations are undefined at most states near the operating point; give the "
                "states limits or smaller scales"
            )
        return rows

    def solve(self, model: str, ignored: Collection[str]) -> Parity:
        """The best parity vectors, which hold only if their ``residual`` is small."""
        count = 50 + 4 * int(self._free.sum())
        fit = [self._points(seed, count, model, ignored, wide=seed == 1) for seed in (0, 1)]
        coefficients = self._fit(self._rows(np.hstack(fit)))
        both = np.append(coefficients, -1.0)
        fresh = [self._points(s, CHECK_POINTS, model, ignored, wide=s == 3) for s in (2, 3)]
        rows = self._rows(np.hstack(fresh))
        # Terms that cancel leave rounding in proportion to their size.
        residual = np.abs(rows @ both) / (1 + 1e-5 * np.abs(rows) @ np.abs(both))
        beta = np.zeros(self._free.shape)
        beta[self._free] = coefficients

        near = self._points(4, CHECK_POINTS, model, (), wide=False)
        first = len(self.flow.centre) + self.flow.u.numel()
        near[first + len(self.flow.unknowns) :] = 0.0
        for i, name in enumerate(self.flow.unknowns, first):
            near[i] = np.clip(near[i], *self.flow.plant.ranges[name])
        bias = np.abs(self._rows(near) @ both).max() * self.size if ignored else 0.0
        slope = ca.jacobian(ca.dot(ca.DM(both), self._row), self.jets[self.place, 1])
        rest = np.zeros(self._point.numel())
        rest[:first] = np.append(self.flow.centre, self.flow.steady_inputs)
        lag = -float(ca.Function("lag", [self._point], [slope])(rest)) / self.polynomial[-1]
        gains = self._gains(beta[-1], np.hstack(fresh))
        return Parity(self.polynomial[1:], beta, float(residual.max()), lag, float(bias), gains)

    def _fit(self, rows: Array) -> Array:
        """Of all the solutions, the one that differentiates the measurements least."""
        levels = np.arange(self.order + 1)[:, None]
        natural = (self.size * self.rate**levels / self.terms.scale)[self._free]
        weights = np.broadcast_to(10.0 ** (self.order - levels), self._free.shape)[self._free]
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

    def _gains(self, last: Array, points: Array) -> tuple[float, float]:
        flow, f = self.flow, ca.SX.sym("f")
        slope = ca.jacobian(ca.dot(ca.DM(last), self.terms.function(flow.outputs, flow.u, f)), f)
        gain = 1 - ca.substitute(slope, f, self.jets[self.place, 0]) / self.polynomial[-1]
        values = ca.Function("gain", [self._point], [gain])(points).full()
        return float(np.nanmin(values)), float(np.nanmax(values))

    def healthy_states(self, beta: Array) -> ca.Function:
        """x -> the observer's states at which it has no error, while no fault or input moves."""
        flow, terms = self.flow, ca.substitute(self.values, self.flow.d, 0)
        states = [-ca.dot(ca.DM(beta[0]), terms)]
        for row in beta[1:-1]:
            states.append(self.along(states[-1]) - ca.dot(ca.DM(row), terms))
        jets = np.zeros(self.jets.shape)
        jets[: flow.u.numel(), 0] = flow.steady_inputs
        resting = ca.substitute(column(*states), column(self.jets), column(jets))
        return ca.Function("healthy", [flow.x], [resting])
