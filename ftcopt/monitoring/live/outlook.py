"""How far the plant is from its limits, and how long it has."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.simulation import Context, Estimates, Loop
from ftcopt.simulation.protocol.prediction import Predictor, SituationSymbols, limit_excess
from ftcopt.simulation.protocol.recovery import Situation
from ftcopt.solvers.graphs.building import column, function
from ftcopt.study.study import Study

Signal = Callable[[str], float]
# A forecast reaches over so many of the plant's longest time constants.
HORIZON = 5
# A trend is fitted to so many readings, and counts from so many standard errors.
TREND, LEAST_TREND, SURE = 30, 8, 4.0


def trend_time(times: Array, values: Array, low: float, high: float) -> float:
    """When a line through the latest values meets a limit; infinite if they show no trend."""
    known = np.isfinite(values[-TREND:])
    t, y = times[-TREND:][known] - times[-1], values[-TREND:][known]
    if len(t) < LEAST_TREND or not known[-1]:
        return math.nan
    slope, level = np.polyfit(t, y, 1)
    error = np.std(y - level - slope * t, ddof=2) / (np.std(t) * np.sqrt(len(t)))
    if not abs(slope) > SURE * error + 1e-12 * abs(level) / np.ptp(t):
        return math.inf
    return max(float(((high if slope > 0 else low) - level) / slope), 0.0)


def _furthest(loop: Loop, fault: str, estimate: ca.SX) -> ca.SX:
    """An estimate trails its fault, so the supervisor's prediction counts where it is larger."""
    if not loop.has(name := f"supervisor.{fault}.predicted"):
        return estimate
    return ca.if_else(ca.fabs(loop.read(name)) > ca.fabs(estimate), loop.read(name), estimate)


class Outlook:
    """Forecasts from the present estimates. Faults and disturbances stay as they are estimated."""

    def __init__(self, study: Study, loop: Loop) -> None:
        self._plant = plant = study.plant
        context = Context(study.parts, "analyses", "monitor")
        self.horizon = HORIZON * plant.scales.slowest
        offered = {x for o in context.observers.values() for x in o.estimated_states(plant)}
        self.unknown = [x for x in plant.states if x not in (*offered, *plant.direct)]
        # The middle of guaranteed bounds is the last resort for an estimate.
        order = sorted(context.observers, key=lambda n: context.observers[n].kind == "bounds")
        known = Estimates(context, loop, order)
        read = Estimates(context, loop, [n for n in order if context.observers[n].kind != "bounds"])
        x = column(*(read.state(name, required=False) for name in plant.states))
        faults = (_furthest(loop, name, known.signal(name, 0)) for name in plant.faults)
        deviations = [*known.actuators, column(*faults), known.w]
        self.sees_faults = bool(known.parameters) or not column(*deviations).is_constant()
        targets = ([f"{n}.setpoint" for n in names] for names in (plant.states, plant.inputs))
        groups = [x, known.inputs(x), *deviations]
        groups += [*(loop.read(*names) for names in targets), column(*known.parameters.values())]
        symbols = ca.symvar(column(*groups))
        self._signals, self._parameters = [s.name() for s in symbols], list(known.parameters)
        self._present = function("present", [column(*symbols)], groups)
        hidden = plant.x[plant.index("states", self.unknown), 0]
        limited = column(plant.limited(plant.x, plant.u, plant.f, plant.w))
        self._blind = [ca.depends_on(value, hidden) for value in limited.elements()]

        self._predictors: dict[str, Predictor] = {}
        if plant.limits and not self.unknown:
            supervisor = study.parts.settings["supervisor"].get("supervisor")
            laws = [name for name, law in context.controllers.items() if law.active]
            if supervisor is not None:
                laws = list(supervisor.initial(Context(study.parts, "supervisor", "supervisor")))
            situation = SituationSymbols(plant)
            with contextlib.suppress(DesignError):
                commands = [situation.command(context.of("controllers", name)) for name in laws]
                if commands and not any(context.controllers[name].stand_in for name in laws):
                    self._predictors["controlled"] = Predictor(situation, commands, slewing=True)
            self._predictors["held"] = Predictor(situation)
        self._has = loop.has

    def _situation(self, signal: Signal) -> Situation:
        groups = self._present([signal(name) for name in self._signals])
        *fields, values = (group.full().ravel() for group in groups)
        return Situation(*fields, dict(zip(self._parameters, values, strict=True)))  # type: ignore[call-arg]

    def limited(self, signal: Signal) -> dict[str, float]:
        """The estimate of each limited value; NaN where a state in it is not known."""
        plant, now = self._plant, self._situation(signal)
        values = np.ravel(plant.limited(now.x, now.u, now.f, now.w, now.parameters))
        found = zip(plant.limits, np.where(self._blind, np.nan, values).tolist(), strict=True)
        return {limit.name: value for limit, value in found}

    def forecasts(self, signal: Signal) -> dict[str, tuple[str | None, float]]:
        """(limit, time) of the first crossing: under today's laws, if explicit, and without."""
        now, found = self._situation(signal), {}
        for name, predictor in self._predictors.items() if np.isfinite(now.x).all() else ():
            running: Mapping[str, float] = {
                key: signal(key) for key in predictor.law_states if self._has(key)
            }
            found[name] = self._crossing(predictor, replace(now, x=predictor.start(now, running)))
        return found

    def _crossing(self, predictor: Predictor, now: Situation) -> tuple[str | None, float]:
        path = predictor.path(now, self.horizon)
        if path.safe[-1]:
            return None, math.inf
        time = 0.0
        for _ in range(2):
            if (first := int(path.safe.argmin())) == 0:
                break
            time += float(path.times[first - 1])
            finer = predictor.path(replace(now, x=path.states[first - 1]), path.times[1], 0)
            if finer.safe[-1]:
                # It is crossed only between the points, so the earlier end has to serve.
                return None, time
            path = finer
        first = int(path.safe.argmin())
        values = predictor.limited_at(path.states[first], now)
        excess = limit_excess(self._plant, values, now.parameters)
        crossed = np.isfinite(excess).all() and excess.max() > 0
        name = self._plant.limits[int(excess.argmax())].name if crossed else None
        return name, time + float(path.times[max(first - 1, 0)])
