"""The functional observer of one fault as it runs, with its noise filter and its alarm."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.scatter import widening
from ftcopt.diagnosis.detection.suspects import finite
from ftcopt.diagnosis.detection.thresholds import Response, sensor_noise, threshold
from ftcopt.diagnosis.functional.design import observed_flow
from ftcopt.diagnosis.functional.equations import Relation
from ftcopt.diagnosis.functional.exhibits import show_run
from ftcopt.diagnosis.functional.parity import Parity
from ftcopt.diagnosis.functional.settings import FunctionalSettings
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.loop.transitions import Schedule
from ftcopt.solvers.graphs.building import column

# The default filter leaves noise of this share of the fault's scale.
QUIET = 0.02


class FaultEstimator:
    """With a filter, the estimate is one more state, which follows the observer's own."""

    def __init__(self, context: Context, settings: FunctionalSettings, fault: str) -> None:
        self.context, self.parity = context, Parity(**context.design["faults"][fault])
        plant, flow, rates = context.plant, observed_flow(settings, context), self.parity.rates
        self.relation, order = Relation(flow, fault, np.array(rates)), len(rates)
        self.beta, self.name = np.array(self.parity.beta), f"{context.name}.{fault}"
        given = settings.filter_time
        self.filter_time = self._default_filter() if given is None else given
        self.lag = self.parity.lag + self.filter_time
        self._slowest = max(1 / min(self.parity.rates), self.filter_time)

        z = ca.SX.sym("z", order + (self.filter_time > 0))
        y, u = ca.SX.sym("y", len(plant.outputs)), ca.SX.sym("u", flow.u.numel())
        self._steady = flow.at_rest(flow.outputs).ravel()
        estimate, rate, first = self.relation.observer(self.beta, z[:order], y, u)
        if self.filter_time:
            rate, first = column(rate, (estimate - z[-1]) / self.filter_time), column(first, 0)
            estimate = z[-1]
        self._rate = ca.Function("rate", [z, y, u], [rate])
        self._estimate = ca.Function("estimate", [z, y], [estimate])
        self._first = ca.Function("first", [y], [first])
        slopes = [ca.jacobian(value, by) for value in (rate, estimate) for by in (z, y)]
        self._slopes = ca.Function("slopes", [z, y, u], [*slopes, ca.jacobian(first, y)])

    def _default_filter(self) -> float:
        """White noise of size s leaves s sqrt(h / 2 T) behind a filter of time constant T."""
        noise, step = sensor_noise(self.context), self.context.plant.sample_time
        white = np.linalg.norm(self.beta[0, : len(noise)] * noise) / (QUIET * self.relation.size)
        return min(step / 2 * white**2, 0.5 / min(self.parity.rates)) if white > 1 else 0.0

    def _alarm_levels(self) -> tuple[Array, Array, Array]:
        """Sample numbers, the level for noise at each, and the estimate's spread at rest.

        It starts higher, since the noise of the first reading stays in the observer's state.
        """
        context, step = self.context, self.context.plant.sample_time
        at_rest = self._slopes(0, self._steady, self.relation.flow.steady_inputs)
        A, B, C, D, first = (matrix.full() for matrix in at_rest)
        response, noise = Response.sampled(A, B, C, D, step), sensor_noise(context)
        level = threshold(context, response, tests=len(context.design["faults"]))[0]
        counts = np.unique(np.geomspace(1, 1 + 30 * self._slowest / step, 150).astype(int))
        initial = (response.A @ first + response.B) * noise
        left = [
            np.linalg.norm(C @ np.linalg.matrix_power(response.A, k - 1) @ initial) for k in counts
        ]
        spread = response.spread(noise)
        return counts, level * np.hypot(1, np.array(left) / spread[0]), spread

    def connect(self, loop: Loop) -> None:
        """Write the estimate and its threshold, and raise the alarm."""
        plant, relation, fault = self.context.plant, self.relation, self.relation.fault
        known = Estimates(self.context, loop)
        u = known.inputs() if relation.flow.applied else column()
        scale = relation.size * relation.rate ** np.arange(relation.order)
        # A gap in a reading would otherwise spoil the state for good.
        last = loop.memory(self._steady)
        y = finite(known.y, last)
        loop.update(last, y)
        scale = np.append(scale, relation.size)[: self._rate.size1_in(0)]
        z = loop.state(self._first(y), scale)
        loop.rate(z, self._rate(z, y, u))
        estimate, unit = self._estimate(z, y), plant.units[fault]
        loop.write(self.name, estimate, unit)

        counts, levels, spread = self._alarm_levels()
        settled = counts[-1] * plant.sample_time
        level = loop.feed(1, Schedule(lambda k, _: np.interp(k, counts, levels), settled))
        slopes = self._slopes(z, y, u)[:4]
        level *= loop.hold(widening(self.context, loop, slopes, scale, y, spread, self._slowest))
        level += self.parity.bias + self.parity.residual * relation.size
        loop.write(f"{self.name}.threshold", level, unit)
        quiet = loop.setting(1)

        def reason(run: Run) -> str:
            size, limit = (f"{run[self.name + s]:.3g} {unit}".strip() for s in ("", ".threshold"))
            return f"the estimate of {fault}, {size}, has passed its threshold of {limit}"

        passed, name = quiet * (ca.fabs(estimate) > level), self.context.name
        loop.transition(passed, [(quiet, 0)], "alarm", reason, observer=name, fault=fault)
        loop.on_finish(partial(show_run, self.context, fault, self.lag))
