"""The test by which a supervisor asks whether the controller could take over from a state."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ftcopt.control.mpc_report import unpacked
from ftcopt.control.nmpc.graphs import function
from ftcopt.control.nmpc.knowledge import Knowledge
from ftcopt.control.nmpc.problem import Problem
from ftcopt.control.nmpc.step import Step
from ftcopt.control.nmpc.tuning import Tuning
from ftcopt.control.recovery import Prospect, Situation
from ftcopt.simulation import Context, View
from ftcopt.simulation.loop import column
from ftcopt.solvers.qp import INFEASIBLE, OPTIMAL, STATUSES
from ftcopt.solvers.record import SolverRecord

if TYPE_CHECKING:
    from ftcopt.control.nmpc.settings import Nmpc

MAX_PLANS = 40
_VECTORS = ("x", "u", "gain", "bias", "f", "w", "x_set", "u_set")


class RecoveryTest:
    """Plans from the state with the controller's own problem and a solver of its own.

    It recovers if the set point can be held and a plan that crosses no limit ends in the terminal
    set. Without one, plan follows plan until the tracked variables stay within their bands.
    """

    def __init__(self, settings: Nmpc, context: Context, tuning: Tuning) -> None:
        self.settings, self.context, self.tuning = settings, context, tuning
        self.bands = settings.bands(context)
        self._built: dict[tuple[str, ...], tuple[Step, ca.Function, ca.Function]] = {}

    def _build(self, changed: tuple[str, ...]) -> tuple[Step, ca.Function, ca.Function]:
        plant = self.context.plant
        healthy = Situation.healthy(plant, plant.operating_point.x)
        symbols = [ca.SX.sym(key, len(getattr(healthy, key))) for key in _VECTORS]
        x, u, gain, bias, f, w, x_set, u_set = symbols
        parameters = {name: ca.SX.sym(name) for name in changed}
        y, y_set = plant.measure(x, u, f, w, parameters), plant.measure(x_set, u_set)
        view = View(x, y, u, x_set, y_set, u_set, f, w, parameters)
        known = Knowledge(self.settings, self.context, view, gain, ca.if_else(gain == 0, u, bias))
        # A situation has no time, so every limit that will ever be set must be kept.
        for change in self.settings.limits:
            for side, value in change.sides.items():
                known.tighten(change.name, side, value)
        problem = Problem(known, self.tuning, *self.settings.designed_sets(self.context))
        step = Step(problem, self.bands, f"recovery test of {self.context.name}")
        step.build()
        given = [*symbols, column(*parameters.values())]
        values = dict(
            zip(
                (*plant.outputs, *plant.states),
                column(y - y_set, x - x_set).elements(),
                strict=True,
            )
        )
        errors = column(*(ca.fabs(values[name]) / band for name, band in self.bands.items()))
        return (
            step,
            function("senses", given, [step.sensed(0)]),
            function("off", given, [ca.mmax(errors)]),
        )

    def __call__(self, situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the predicted state is not finite")
        changed = tuple(situation.parameters)
        if changed not in self._built:
            self._built[changed] = self._build(changed)
        step, sensed, off = self._built[changed]
        p, records = step.problem, list[SolverRecord]()
        given = [np.array(getattr(situation, key), dtype=float) for key in _VECTORS]
        given.append(np.array(list(situation.parameters.values()), dtype=float))
        span, deadline = p.N * p.tuning.step, self.context.recovery[1]
        most = min(math.ceil((deadline or 10 * p.plant.scales.slowest) / span) + 1, MAX_PLANS)

        def verdict(recovers: bool, reason: str) -> Prospect:
            return Prospect(recovers, reason, records=tuple(records))

        for count in range(most):
            began = time.perf_counter()
            memory, record = step(sensed(*given).full().ravel(), step.blank)
            told = step.told(memory)
            figures = (told[key] for key in ("status", "iterations", "residual"))
            records.append(record or step.record(*figures, time.perf_counter() - began))
            if told["status"] == INFEASIBLE:
                return verdict(
                    False, "no plan meets " + ", ".join(unpacked(told["conflict"], p.names))
                )
            if told["status"] != OPTIMAL:
                return verdict(False, f"its solve ended as {STATUSES[int(told['status'])]!r}")
            if told["excess"] > 0:
                touched = ", ".join(unpacked(told["binding"], p.names))
                return verdict(False, f"its best plan crosses a limit (active: {touched})")
            if memory[step.memory.at["targets"]][1] > 1:
                return verdict(False, "it cannot hold the set point")
            if p.terminal:
                return verdict(True, f"a plan within all limits ends in its {p.terminal[0].name}")
            states, commands = step.plan_of(memory)
            errors = off(states.T, *given[1:]).full().ravel()
            # The end of a plan is its least reliable part, so half of it must lie in the bands.
            if errors[p.N // 2 :].max() <= 1:
                when = (
                    count * p.N + np.flatnonzero(np.append(2, errors) > 1)[-1] + 1
                ) * p.tuning.step
                return verdict(
                    True,
                    f"its plans reach the set point in {when:.3g} {p.plant.time_unit}, within all limits",
                )
            if np.abs((states - given[0]) / p.plant.scales.x).max() < 0.01 * errors[-1] * min(
                self._shares()
            ):
                return verdict(False, "its plans come to rest away from the set point")
            given[0] = states[-1]
            live = [i for i in p.known.chosen if situation.gain[i]]
            given[1][live] = [commands[-1, p.known.chosen.index(i)] for i in live]
        return verdict(
            False, f"its plans do not reach the set point in {most * span:.3g} {p.plant.time_unit}"
        )

    def _shares(self) -> list[float]:
        scales = self.context.plant.scales.named
        return [band / scales[name] for name, band in self.bands.items()]
