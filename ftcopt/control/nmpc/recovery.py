"""The test by which a supervisor asks whether the controller could take over from a state."""

from __future__ import annotations

import dataclasses
import math
from functools import cache, partial

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.design import NmpcDesign
from ftcopt.control.nmpc.equations import NmpcProblem
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.nmpc.step import NmpcStep
from ftcopt.control.predictive.knowledge import Knowledge
from ftcopt.control.predictive.step import unpacked
from ftcopt.simulation import Context, View
from ftcopt.simulation.protocol.recovery import Prospect, RecoveryTest, Situation
from ftcopt.solvers.graphs.building import column, function
from ftcopt.solvers.optimise.qp import INFEASIBLE, OPTIMAL, STATUSES
from ftcopt.solvers.record import SolverRecord

MAX_PLANS = 40
_VECTORS = ("x", "u", "gain", "bias", "f", "w", "x_set", "u_set")


def recovery_test(settings: NmpcSettings, context: Context, tuning: NmpcDesign) -> RecoveryTest:
    """Plans from the state with the controller's own problem, on solvers of its own.

    It recovers if the set point can be held and a plan that crosses no limit ends in the terminal
    set. Without one, plan follows plan until the tracked variables stay within their bands.
    """
    planner = cache(partial(_Planner, settings, context, tuning))

    def test(situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the predicted state is not finite")
        records: list[SolverRecord] = []
        recovers, reason = planner(tuple(situation.parameters)).judge(situation, records)
        return Prospect(recovers, reason, records=tuple(records))

    return test


class _Planner:
    """The test for situations in which the ``changed`` parameters are not nominal."""

    def __init__(
        self, settings: NmpcSettings, context: Context, tuning: NmpcDesign, changed: tuple[str, ...]
    ) -> None:
        plant, bands = context.plant, settings.bands(context)
        healthy = Situation.healthy(plant, plant.operating_point.x)
        symbols = [ca.SX.sym(key, len(getattr(healthy, key))) for key in _VECTORS]
        x, u, gain, bias, f, w, x_set, u_set = symbols
        parameters = {name: ca.SX.sym(name) for name in changed}
        y, y_set = plant.measure(x, u, f, w, parameters), plant.measure(x_set, u_set)
        view = View(x, y, u, x_set, y_set, u_set, f, w, parameters)
        known = Knowledge(settings, context, view, gain, ca.if_else(gain == 0, u, bias))
        # A situation has no time, so every limit that will ever be set must be kept.
        for change in settings.limits:
            for side, value in change.sides.items():
                known.tighten(change.name, side, value)
        self.problem = NmpcProblem(settings, known, tuning, *settings.designed_sets(context))
        # The real-time iteration is the quicker; the controller's back end is a second opinion.
        self.steps = [
            NmpcStep(self.problem, bands, f"recovery test of {context.name}", backend)
            for backend in dict.fromkeys(("realtime", settings.backend))
        ]
        given = [*symbols, column(*parameters.values())]
        names = (*plant.outputs, *plant.states, *plant.inputs)
        errors = dict(zip(names, column(y - y_set, x - x_set, u - u_set).elements(), strict=True))
        worst = ca.mmax(column(*(ca.fabs(errors[name]) / band for name, band in bands.items())))
        self._signals = function("signals", given, [self.steps[0].gather(0)])
        self._error = function("error", given, [worst])
        self._time = context.recovery[1] or 10 * plant.scales.slowest

    def _plan(self, situation: Situation, records: list[SolverRecord]) -> Array:
        signals = self._signals(*_values(situation)).full().ravel()
        for step in self.steps:
            memory, record = step(signals, step.blank)
            records.append(record)
            if record.status in ("optimal", "infeasible"):
                break
        return memory

    def _objection(self, memory: Array) -> str:
        step, names = self.steps[0], self.problem.names
        report = step.read(memory)
        if report.status == INFEASIBLE:
            return "no plan meets " + ", ".join(unpacked(report.conflict, names))
        if report.status != OPTIMAL:
            return f"its solve ended as {STATUSES[int(report.status)]!r}"
        if report.excess > 0:
            return "its best plan crosses " + ", ".join(unpacked(report.crossed, names))
        if memory[step.memory.at["targets"]][step.target.result.at["gap"]] > 1:
            return "it cannot hold the set point"
        return ""

    def judge(self, situation: Situation, records: list[SolverRecord]) -> tuple[bool, str]:
        """Whether it recovers, and why."""
        p, chosen = self.problem, self.problem.known.chosen
        length, unit = p.tuning.step, p.plant.time_unit
        most = min(math.ceil(self._time / (p.N * length)) + 1, MAX_PLANS)
        gain, bias = situation.gain[chosen], situation.bias[chosen]
        for count in range(most):
            memory = self._plan(situation, records)
            if objection := self._objection(memory):
                return False, objection
            if p.terminal:
                return True, f"a plan within all limits ends in its {p.terminal[0].name}"
            states, commands = self.steps[0].plan_of(memory)
            inputs = np.tile(situation.u, (p.N, 1))
            inputs[:, chosen] = np.where(gain == 0, inputs[:, chosen], gain * commands + bias)
            errors = self._error(states.T, inputs.T, *_values(situation)[2:]).full().ravel()
            # The end of a plan is its least reliable part, so half of it must lie in the bands.
            if errors[p.N // 2 :].max() <= 1:
                return True, "its plans reach the set point within all limits"
            if np.abs((states - situation.x) / p.plant.scales.x).max() < 1e-4:
                most = count + 1
                break
            situation = dataclasses.replace(situation, x=states[-1], u=inputs[-1])
        return False, f"its plans miss the set point after {most * p.N * length:.3g} {unit}".strip()


def _values(situation: Situation) -> list[Array]:
    parts = [*(getattr(situation, key) for key in _VECTORS), list(situation.parameters.values())]
    return [np.array(part, dtype=float) for part in parts]
