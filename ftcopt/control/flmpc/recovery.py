"""The recovery test of FLMPC: its own closed loop, simulated on the nonlinear model."""

from __future__ import annotations

import math
import time

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.flmpc.step import FlmpcStep
from ftcopt.control.predictive.knowledge import Knowledge
from ftcopt.simulation import Context
from ftcopt.simulation.protocol.prediction import (
    Command,
    Predictor,
    SituationSymbols,
    limit_excess,
    within_limits,
)
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.simulation.protocol.view import LawState
from ftcopt.solvers.graphs.building import clip, column, function, like
from ftcopt.solvers.integrate.cvodes import attempt
from ftcopt.solvers.optimise.qp import OPTIMAL, STATUSES
from ftcopt.solvers.record import SolverRecord

# Samples in one call, and the points between two commands at which the limits are looked at.
CHUNK, POINTS = 16, 4
MAX_SAMPLES = 50_000
# An actuator with a rate limit covers the last of its way with a lag of this share of a hold.
ARRIVAL = 0.02
# It is given the time in which the linearised loop shrinks an error to DECAYED, and must stay in
# the bands for the time in which that loop shrinks one to STAYED.
DECAYED, STAYED = 1e-6, 0.25

_RESTS = "its simulated loop comes to rest off the set point"


class ClosedLoopTest:
    """It recovers if that loop keeps every limit, fails no solve, and comes to stay in the bands.

    The linear model cannot tell: it knows nothing of limits beyond its moves, nor of the states.
    """

    def __init__(self, step: FlmpcStep, context: Context, radius: float) -> None:
        self.step, self.plant, period = step, context.plant, step.linear.period
        self.bands, deadline = context.recovery
        rate = -math.log(max(radius, 1e-3))
        span = max(-math.log(DECAYED) / rate, 30 * self.plant.scales.slowest / period)
        self._stay = math.ceil(min(max(-math.log(STAYED) / rate, CHUNK), MAX_SAMPLES / 5))
        self._allowed = math.ceil(min(deadline / period if deadline else span, MAX_SAMPLES))
        self._purpose = f"recovery test of {context.name}"
        self._build()

    def _build(self) -> None:
        step, plant, settings = self.step, self.plant, self.step.settings
        self._known = known = SituationSymbols(plant)
        view, own = known.view, step.chosen
        count, memory = ca.SX.sym("count"), ca.SX.sym("memory", step.memory.size)
        knowledge = Knowledge(settings, plant, view, known.gain, known.bias)
        knowledge.keep_all_limits()
        goals, slewing = self._actuators(knowledge)
        signals = step.gather(knowledge, count)
        law = step.law(signals, memory)
        self._loop = loop = Predictor(known, [*slewing, Command(own, law, not settings.continuous)])
        whole = column(view.x, *(state.symbol for state in loop.law_states.values()))
        y = plant.measure(view.x, loop.u, view.f, view.w, view.parameters)
        away = column(y - view.y_set, view.x - view.x_set, loop.u - view.u_set).elements()
        errors = dict(zip((*plant.outputs, *plant.states, *plant.inputs), away, strict=True))
        gap = ca.mmax(column(*(ca.fabs(errors[name]) / b for name, b in self.bands.items())))
        data, shown = column(count, memory), column(gap, loop.limited)
        hold = loop.step(column(data, goals), shown, points=POINTS, tolerance=1e-8, steps=5000)
        solve = function("solve", [whole, known.vector, data], [step.whole(signals, memory)])
        aim = function("aim", [whole, known.vector, data], [law[knowledge.slewed, 0]])

        carried, given = like(column(count, whole, memory), known.vector)
        number, state, kept = ca.vertsplit(carried, [0, 1, 1 + whole.numel(), carried.numel()])
        kept, rows = solve(state, given, ca.vertcat(number, kept)), []
        span = step.linear.period / settings.updates
        for _ in range(settings.updates):
            sent = aim(state, given, ca.vertcat(number, kept))
            state, seen = hold(state, ca.vertcat(given, number, kept, sent), span)
            rows.append(seen)
        after = ca.vertcat(number + step.every, state, kept)
        self._one = ca.Function("sample", [carried, given], [after, ca.horzcat(*rows)])
        self._many = self._one.mapaccum(CHUNK)

    def _actuators(self, knowledge: Knowledge) -> tuple[ca.SX, list[Command]]:
        """Symbols for the held commands of the inputs with a rate limit, and how those follow."""
        goals, commands = ca.SX.sym("goal", len(knowledge.slewed)), []
        lag = ARRIVAL * self.step.linear.period / self.step.settings.updates
        for i, goal in zip(knowledge.slewed, goals.elements(), strict=True):
            name, position = knowledge.inputs[i], ca.SX.sym("position")
            most, scale = self.plant.ode.rates[name], self.plant.scales.named[name]
            rate = clip((goal - position) / lag, -most, most)
            state = LawState(position, knowledge.previous[i], scale, rate)
            commands.append(Command([knowledge.chosen[i]], position, states={name: state}))
            knowledge.previous[i] = position
        return goals, commands

    def _advance(self, carried: Array, known: Array) -> tuple[Array, Array] | None:
        """What is carried after each sample, and what was seen in it; None if the model fails."""
        for samples in (self._many, self._one):
            if (found := attempt(samples, carried, known)) is not None and found[0].is_regular():
                after, seen = (result.full().T for result in found)
                return after, seen.reshape(len(after), -1, seen.shape[1])
        return None

    def __call__(self, situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the predicted state is not finite")
        began, reports = time.perf_counter(), [np.zeros((0, 5))]
        recovers, reason = self._judge(situation, reports)
        found, seconds = np.vstack(reports), time.perf_counter() - began
        records: list[SolverRecord] = []
        for status in np.unique(found[:, 1]):
            these = found[found[:, 1] == status]
            effort = (len(these), these[:, 4].max(), seconds * len(these) / len(found), len(these))
            records.append(self.step.record(status, *effort, self._purpose))
        return Prospect(recovers, reason, records=tuple(records))

    def keeps_limits(self, situation: Situation) -> bool:
        """Whether its simulated loop keeps all limits until it rests, wherever that is."""
        recovers, reason = self._judge(situation, [])
        return recovers or reason.startswith(_RESTS)

    def _judge(self, now: Situation, reports: list[Array]) -> tuple[bool, str]:
        plant, start, known = self.plant, self._loop.start(now, {}), self._known.values(now)
        carried, done, entered, n = np.concatenate([[0], start, self.step.blank]), 0, 0, len(start)
        own = [state.scale for state in self._loop.law_states.values()]

        def span(samples: int) -> str:
            return f"{samples * self.step.linear.period:.3g} {plant.time_unit}".strip()

        while entered <= self._allowed:
            if (found := self._advance(carried, known)) is None:
                return False, f"its simulated loop cannot be followed beyond {span(done)}"
            after, seen = found
            reports.append(after[:, 1 + n : 6 + n])
            for report, rows in zip(reports[-1], seen, strict=True):
                done += 1
                if report[1] != OPTIMAL:
                    said = STATUSES[int(report[1])]
                    return False, f"in its simulated loop a solve ends as {said!r}"
                if not (kept := within_limits(plant, rows[:, 1:], now.parameters)).all():
                    excess = limit_excess(plant, rows[kept.argmin(), 1:], now.parameters)
                    name = plant.limits[int(excess.argmax())].name
                    return False, f"its simulated loop crosses a limit of {name} by {span(done)}"
                if not rows[:, 0].max() <= 1:
                    entered = done
            if done - entered >= self._stay and entered <= self._allowed:
                return True, f"its simulated loop keeps all limits and settles in {span(entered)}"
            # Only rounding errors still move it, and the state that it rests in is another.
            still = np.abs(after - carried)[:, 1 : 1 + n] / np.append(plant.scales.x, own) < 1e-7
            resting = still.all() and np.allclose(after[-1, 2 + n :], carried[2 + n :])
            if entered == done and resting:
                state = zip(plant.states, carried[1 : 1 + len(now.x)], strict=True)
                where = ", ".join(f"{name} = {value:.4g}" for name, value in list(state)[:6])
                return False, f"{_RESTS}, at {where}"
            carried = after[-1]
        return False, f"its simulated loop has not settled after {span(self._allowed)}"
