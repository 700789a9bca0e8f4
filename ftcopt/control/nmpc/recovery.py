"""The test by which a supervisor asks whether the controller could take over from a state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from ftcopt.simulation import Context
from ftcopt.simulation.protocol.prediction import SituationSymbols
from ftcopt.simulation.protocol.recovery import Prospect, RecoveryTest, Situation
from ftcopt.solvers.graphs.building import column, function
from ftcopt.solvers.optimise.qp import INFEASIBLE, OPTIMAL, STATUSES
from ftcopt.solvers.record import SolverRecord

MAX_PLANS = 40
# Limits that are kept for this many of the longest time constants count as kept for good.
SETTLING, MAX_HOLDING_PLANS = 10, 200


def recovery_test(settings: NmpcSettings, context: Context, tuning: NmpcDesign) -> RecoveryTest:
    """Plans from the state with the controller's own problem, on solvers of its own.

    It recovers if the set point can be held and a plan that crosses no limit ends in the terminal
    set. Without one, plan follows plan until the tracked variables stay within their bands.
    """
    return _Test(cache(partial(_Planner, settings, context, tuning)))


@dataclass(frozen=True)
class _Test:
    planner: Callable[[tuple[str, ...]], _Planner]

    def __call__(self, situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the predicted state is not finite")
        records: list[SolverRecord] = []
        recovers, reason = self.planner(tuple(situation.parameters)).judge(situation, records)
        return Prospect(recovers, reason, records=tuple(records))

    def keeps_limits(self, situation: Situation) -> bool:
        """Whether its plans keep all limits, wherever they end."""
        return self.planner(tuple(situation.parameters)).keeps_limits(situation)


class _Planner:
    """The test for situations in which the ``changed`` parameters are not nominal."""

    def __init__(
        self, settings: NmpcSettings, context: Context, tuning: NmpcDesign, changed: tuple[str, ...]
    ) -> None:
        plant, bands = context.plant, settings.bands(context)
        self._symbols = symbols = SituationSymbols(plant)
        # The other parameters stay numbers, which keeps the problem's graph small.
        view = replace(symbols.view, parameters={name: plant.terms[name] for name in changed})
        known = Knowledge(settings, plant, view, symbols.gain, symbols.bias)
        known.keep_all_limits()
        sets = settings.designed_sets(context)
        self.problem = NmpcProblem(settings, known, tuning, *sets, context.noise, [*bands])
        # The real-time iteration is the quicker; the controller's back end is a second opinion.
        self.steps = [
            NmpcStep(self.problem, bands, f"recovery test of {context.name}", backend)
            for backend in dict.fromkeys(("realtime", settings.backend))
        ]
        away = column(view.y - view.y_set, view.x - view.x_set, view.u - view.u_set).elements()
        errors = dict(zip((*plant.outputs, *plant.states, *plant.inputs), away, strict=True))
        worst = ca.mmax(column(*(ca.fabs(errors[name]) / band for name, band in bands.items())))
        self._signals = function("signals", [view.x, symbols.vector], [self.steps[0].gather(0)])
        self._error = function("error", [view.x, symbols.vector], [worst])
        self._time = context.recovery[1] or 10 * plant.scales.slowest

    def _plan(self, situation: Situation, records: list[SolverRecord]) -> Array:
        signals = self._signals(situation.x, self._symbols.values(situation)).full().ravel()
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
        return ""

    def _course(self, situation: Situation, memory: Array) -> tuple[Array, Array]:
        """The states of a plan, and all the inputs that arrive along it."""
        chosen = self.problem.known.chosen
        gain, bias = situation.gain[chosen], situation.bias[chosen]
        states, commands = self.steps[0].plan_of(memory)
        inputs = np.tile(situation.u, (self.problem.N, 1))
        inputs[:, chosen] = np.where(gain == 0, inputs[:, chosen], gain * commands + bias)
        return states, inputs

    def _rests(self, situation: Situation, states: Array, inputs: Array) -> bool:
        p, scales = self.problem, self.problem.plant.scales
        moved = np.abs((inputs - situation.u) / scales.u)[:, p.known.chosen][:, p.known.slewed]
        return bool(np.abs((states - situation.x) / scales.x).max(initial=moved.sum()) < 1e-4)

    def keeps_limits(self, situation: Situation) -> bool:
        """Whether plan follows plan within all limits, until the plant rests or has had time to."""
        p = self.problem
        needed = math.ceil(SETTLING * p.plant.scales.slowest / (p.N * p.tuning.step)) + 1
        for _ in range(min(needed, MAX_HOLDING_PLANS)):
            if self._objection(memory := self._plan(situation, [])):
                return False
            states, inputs = self._course(situation, memory)
            if self._rests(situation, states, inputs):
                return True
            situation = replace(situation, x=states[-1], u=inputs[-1])
        return needed <= MAX_HOLDING_PLANS

    def judge(self, situation: Situation, records: list[SolverRecord]) -> tuple[bool, str]:
        """Whether it recovers, and why."""
        p, step = self.problem, self.steps[0]
        length, unit = p.tuning.step, p.plant.time_unit
        most = min(math.ceil(self._time / (p.N * length)) + 1, MAX_PLANS)
        for count in range(most):
            memory = self._plan(situation, records)
            if objection := self._objection(memory):
                return False, objection
            if memory[step.memory.at["targets"]][step.target.result.at["gap"]] > 1:
                return False, "it cannot hold the set point"
            # A set of states cannot tell whether a slow actuator is where its law needs it.
            if p.terminal and not p.known.slewed:
                return True, f"a plan within all limits ends in its {p.terminal[0].name}"
            states, inputs = self._course(situation, memory)
            known = np.transpose([self._symbols.values(replace(situation, u=u)) for u in inputs])
            errors = self._error(states.T, known).full().ravel()
            # The end of a plan is its least reliable part, so half of it must lie in the bands.
            if errors[p.N // 2 :].max() <= 1:
                return True, "its plans reach the set point within all limits"
            if self._rests(situation, states, inputs):
                most = count + 1
                break
            situation = replace(situation, x=states[-1], u=inputs[-1])
        return False, f"its plans miss the set point after {most * p.N * length:.3g} {unit}".strip()
