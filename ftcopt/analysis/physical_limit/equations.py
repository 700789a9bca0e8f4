"""The latest takeover as an optimal control problem, which follows no publication.

With x° the path of the plant while no supervisor acts, maximise the time s subject to

    x(s) = x°(s),  x' = F(x, u, t),  the limits,  the bands from the deadline on,

and an end at a steady state that meets them too, so that no crossing is merely put off.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.analysis.physical_limit.outlook import turns
from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.plant.effects import coefficients
from ftcopt.plant.expression import parse
from ftcopt.plant.forms.smooth import smoothed
from ftcopt.plant.symbolic import explicit_rates, limit_bounds
from ftcopt.simulation import Scenario
from ftcopt.simulation.scenario.process import steady_and_scales
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.simulation.scenario.signals import signal_at
from ftcopt.simulation.tables import Signal
from ftcopt.solvers.graphs.building import column, function, influencing

SAMPLES = 400
# In scales, how far the error of a plan may take it through a limit that the plant cannot cross.
SLACK = 0.02
# The elements end where a signal given by numbers turns, unless it does so more often than this.
MOST_TURNS = 16
# In scales, the gap to its command below which a planned actuator slows down from its rate limit.
EASING = 0.05


def whole_state(plant: Plant) -> list[str]:
    """The plant's states, and then the position of each actuator that has a rate limit."""
    return [*plant.states, *(f"{name}.sent" for name in plant.ode.rates)]


@dataclass(frozen=True)
class RescuePlan:
    """An input from ``times[0]`` on, in a task's scaled variables.

    ``v`` has a row for each element between ``times``, ``z`` one for the start and for each
    collocation point, at ``points``. It ends near the steady state ``rest``, held by ``hold``.
    """

    times: Array
    points: Array
    z: Array
    v: Array
    rest: Array
    hold: Array

    @property
    def start(self) -> float:
        """The moment of the takeover."""
        return float(self.times[0])


def foreseen(scenario: Scenario, end: float, stuck: Mapping[int, float]) -> Scenario:
    """The scenario as it acts on the plant: with no noise, and no repair after the ``end``."""
    faults = []
    for i, fault in enumerate(scenario.faults):
        changes: dict[str, Any] = {"stuck": repr(stuck[i])} if i in stuck else {}
        if fault.until is not None and fault.until > end:
            changes["until"] = None
        if fault.place not in ("sensor", "controller"):
            faults.append(fault.model_copy(update=changes))
    return scenario.model_copy(update={"faults": faults, "noise": {}, "stop_at_limit": True})


@dataclass
class Takeover:
    """Keep the limits of ``plant`` for good with ``inputs``, and ``bands`` from the deadline on.

    ``dynamics(z, v, given)`` gives the rates of z, the ``others`` (watched terms that are no
    states) and rows that must not be positive; ``given`` is :meth:`conditions`. z holds the scaled
    deviations of ``states``, those on which a limit or a band depends. v is each input's share of
    its range, so that limits which move with the state need no constraint. Faults and signals act
    as written until ``end``, and stay as they are from then on.
    """

    setpoints: SetPoints
    plant: Plant
    scenario: Scenario
    inputs: Sequence[str]
    end: float
    tail: float
    bands: Mapping[str, float]
    deadline: float

    def __post_init__(self) -> None:
        plant, scenario, self.model = self.plant, self.scenario, self.setpoints.plant
        self.steady, self.scales = steady_and_scales(self.model, plant)
        self.whole = whole_state(plant)
        for table in (self.steady, self.scales):
            table |= {f"{name}.sent": table[name] for name in plant.ode.rates}
        self.limits: dict[str, tuple[float, float]] = {}
        self.watched = list(dict.fromkeys((*(limit.name for limit in plant.limits), *self.bands)))
        self.others = [name for name in self.watched if name not in plant.states]
        self._build()
        changes = {t for fault in scenario.faults for t in (fault.at, fault.until) if t is not None}
        for name, signal in scenario.signals.items():
            if isinstance(signal, Signal) and name not in self.inputs:
                times = turns(signal, self.model.sample_time)
                changes.update(times if len(times) <= MOST_TURNS else ())
        if self.bands:
            steps = (t for item in scenario.setpoints for t in (item.at, item.until or item.at))
            changes |= {self.deadline, *(t for t in steps if t > self.deadline)}
        self.breaks = sorted(changes | ({self.end} if self._drifts else set()))
        self.uncrossable = self._uncrossable()

    def _build(self) -> None:
        plant, scenario = self.plant, self.scenario
        x, v = ca.SX.sym("x", len(plant.states)), ca.SX.sym("v", len(self.inputs))
        clock, on = ca.SX.sym("t"), ca.SX.sym("on", len(scenario.faults))
        values = (*plant.parameter_vector(scenario.parameters), *x.elements(), clock)
        scope = dict(zip((*plant.parameters, *plant.states, "t"), values, strict=True))
        rows: list[ca.SX] = []

        def faulty(place: str, name: str, value: Any, low: Any = None, high: Any = None) -> Any:
            for i, fault in enumerate(scenario.faults):
                if (fault.place, fault.target) != (place, name):
                    continue
                [(effect, text)] = fault.effects.items()
                size = parse(text).evaluate({**scope, "age": ca.fmax(clock - fault.at, 0)})
                gain, bias = coefficients(place, effect, size)
                new, stops = gain * value + bias, (place, effect) == ("actuator", "bias")
                if stops and name in self.inputs:
                    # A clip here would put a kink at the optimum; rows keep the sum within it.
                    room = 0.9 * (high - low)
                    new = value + ca.fmin(ca.fmax(bias, -room), room)
                    for side, bound in ((-1, low), (1, high)):
                        if _finite(bound):
                            rows.append(on[i] * (side * (new - bound) / self.scales[name] + 1) - 1)
                elif stops:
                    new = ca.fmax(ca.fmin(new, high), low)
                value = on[i] * new + (1 - on[i]) * value
            return value

        def parameter(name: str, value: Any) -> Any:
            return faulty("parameter", name, scenario.parameters.get(name, value))

        def signal(name: str, default: float) -> Any:
            text = scenario.signals.get(name)
            return default if text is None else signal_at(text, scope, self.model.sample_time)

        moved = [*scenario.parameters, *(f.target for f in scenario.faults if f.parameter)]
        parameters = {name: partial(parameter, name) for name in moved}
        received, commands, ranges = [], ca.SX(v), np.zeros((len(self.inputs), 2))
        sides = (side.elements() for side in plant.input_limits(x, parameters))
        positions, speeds = {name: ca.SX.sym(name) for name in plant.ode.rates}, {}
        for name, low, high in zip(plant.inputs, *sides, strict=True):
            if name in self.inputs:
                k = self.inputs.index(name)
                origin, span, ranges[k] = self._range(name, low, high)
                sent = commands[k] = origin + span * v[k]
            else:
                sent = ca.fmax(ca.fmin(signal(name, self.steady[name]), high), low)
            if name in positions:
                gap, sent = (sent - positions[name]) / self.scales[name], positions[name]
                speeds[name] = plant.ode.rates[name] * gap / ca.sqrt(gap**2 + EASING**2)
            received.append(faulty("actuator", name, sent, low, high))
        arguments = (
            x,
            column(*received),
            column(*(faulty("fault", name, 0) for name in plant.faults)),
            column(*(signal(name, 0) for name in plant.disturbances)),
            parameters,
        )
        equations = explicit_rates(plant, plant.balances)
        rates = column(
            plant.call(smoothed(plant, *equations), *arguments), *map(speeds.get, positions)
        )
        terms = {name: smoothed(plant, plant.terms[name]) for name in self.others}
        found = {name: plant.call(term, *arguments) for name, term in terms.items()}
        found |= self._set_limits({**scope, **found}, parameters)
        self.others = list(found)
        others = column(*(value / self.scales[name] for name, value in found.items()))
        given, rows_ = column(clock, on), column(*rows)
        self.commands = function("commands", [x, v, given], [commands])
        self.low, self.high = ranges.T

        x = column(x, *positions.values())
        watched = (x[i] for i, name in enumerate(plant.states) if name in self.watched)
        self.kept = influencing(column(others, rows_, *watched), rates, x)
        self.states = [self.whole[i] for i in self.kept]
        self.centre = np.array([self.steady[name] for name in self.states])
        self.scale = np.array([self.scales[name] for name in self.states])
        steady = [self.steady[name] for name in self.whole]
        z, full = ca.SX.sym("z", len(self.kept)), ca.SX(steady)
        for j, i in enumerate(self.kept):
            full[i] = self.centre[j] + self.scale[j] * z[j]
        scaled = column(*(rates[i] / size for i, size in zip(self.kept, self.scale, strict=True)))
        results = ca.substitute([scaled, others, rows_], [x], [full])
        self.dynamics = function("dynamics", [z, v, given], results)
        self.slopes = function("slopes", [z, v, given], [ca.jacobian(results[0], column(z, v))])
        self._drifts = bool(ca.depends_on(column(scaled, others, rows_), clock))

        steady = steady[: len(plant.states)]
        zero, one = (self.commands(steady, share, 0).full().ravel() for share in (0, 1))
        usual = np.array([self.steady[name] for name in self.inputs])
        self.usual = ((usual - zero) / np.where(one == zero, 1, one - zero)).clip(*ranges.T)

    def _set_limits(self, values: Mapping[str, Any], parameters: Any) -> dict[str, ca.SX]:
        """Fill ``limits``. One that a fault moves becomes a limit on the gap, which is returned."""
        gaps, sides = {}, (column(s).elements() for s in limit_bounds(self.plant, parameters))
        for limit, *bounds in zip(self.plant.limits, *sides, strict=True):
            fixed = [-np.inf, np.inf]
            for i, bound in enumerate(bounds):
                if bound.is_constant():
                    fixed[i] = float(bound)
                    continue
                gap = f"{limit.name}.{('lower', 'upper')[i]}"
                gaps[gap], self.scales[gap] = values[limit.name] - bound, self.scales[limit.name]
                self.limits[gap] = (-np.inf, 0.0) if i else (0.0, np.inf)
            self.limits[limit.name] = fixed[0], fixed[1]
        return gaps

    def _range(self, name: str, low: ca.SX, high: ca.SX) -> tuple[Any, Any, tuple[float, float]]:
        """The input at v = 0, its change for a unit of v, and the bounds of v."""
        span = 2 * self.scales[name]
        if _finite(low) and _finite(high):
            return low, high - low, (0, 1)
        if _finite(low) or _finite(high):
            return (low, span, (0, np.inf)) if _finite(low) else (high, span, (-np.inf, 0))
        return self.steady[name], span, (-np.inf, np.inf)

    def _uncrossable(self) -> set[tuple[str, int]]:
        """The limits that the flow seems never to cross, as the floor of a tank: (state, side).

        The plant may come to rest on such a limit, so a plan need keep no margin to it. This is
        only sampled; the simulation checks these limits like all others.
        """
        random, uncrossable = np.random.default_rng(0), set[tuple[str, int]]()
        limits = np.array([self.limits.get(name, (-np.inf, np.inf)) for name in self.states])
        low, high = (limits.reshape(-1, 2).T - self.centre) / self.scale
        z = np.clip(random.uniform(-3, 3, (SAMPLES, len(low))), low, high)
        v = np.clip(random.uniform(-2, 3, (SAMPLES, len(self.inputs))), self.low, self.high)
        times = random.choice([*self.breaks, self.end], SAMPLES)
        given = np.array([self.conditions(t) for t in times])
        for i, name in enumerate(self.states):
            for sign, bound in ((-1, low[i]), (1, high[i])):
                if np.isfinite(bound):
                    on_limit = np.where(np.arange(len(low)) == i, bound, z)
                    outward = sign * self.dynamics(on_limit.T, v.T, given.T)[0].full()[i]
                    if (outward * self.tail <= 1e-9).all():
                        uncrossable.add((name, sign))
        return uncrossable

    def conditions(self, time: float) -> Array:
        """The time, and 1 for each fault that acts. All stays as it is at ``end``."""
        on = [f.at <= time < (f.until or np.inf) for f in self.scenario.faults]
        return np.array([min(time, self.end), *on], dtype=float)

    def scaled(self, x: Array) -> Array:
        """z for the ``whole`` state, which is the last axis of ``x``."""
        return (x[..., self.kept] - self.centre) / self.scale

    def bounds(self, name: str, times: Array, margin: float) -> tuple[Array, Array]:
        """The scaled bounds of a state or one of ``others``, each drawn in by ``margin``."""
        scale, centre = self.scales[name], self.steady[name] if name in self.states else 0.0
        low, high = (np.full(len(times), side) for side in self.limits.get(name, (-np.inf, np.inf)))
        # A plant that normally rests on a limit could not keep a margin to it.
        usual = self.steady.get(name, np.nan)
        for side, sign in ((low, 1), (high, -1)):
            room = np.fmin(margin * scale, np.abs(usual - side) / 2)
            side += sign * (-SLACK * scale if (name, -sign) in self.uncrossable else room)
        if name in self.bands:
            band, due = self.bands[name], times >= self.deadline
            band -= min(margin * scale, band / 2)
            target = self.setpoints.at(times)[:, self.setpoints.names.index(name)]
            low = np.where(due, np.maximum(low, target - band), low)
            high = np.where(due, np.minimum(high, target + band), high)
        return (low - centre) / scale, (high - centre) / scale


def _finite(bound: Any) -> bool:
    bound = ca.SX(bound)
    return not bound.is_constant() or bool(np.isfinite(float(bound)))
