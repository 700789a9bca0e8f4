"""Whether a control configuration can recover the plant, and after which delays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.sets.findings import Findings
from ftcopt.simulation import Context, View
from ftcopt.simulation.protocol.recovery import (
    Forecast,
    Path,
    Prospect,
    RecoveryTest,
    Situation,
    TestsRecovery,
    within_limits,
)
from ftcopt.simulation.protocol.view import LawState
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.integrate.cvodes import Trajectories

# A share of the scale within which a value counts as the one that a region was designed for.
SAME = 1e-6
# A check by simulation lasts this many of the plant's longest time constants.
SETTLING = 20


class Fallback:
    """One configuration, judged by its region or else by its controller's own test.

    ``others`` are the controllers that stay on beside it; ``memory`` holds their laws' states.
    """

    def __init__(
        self, context: Context, name: str, region: str | None, others: Sequence[str] = ()
    ) -> None:
        self.context, self.plant, self.name, self.region_name = context, context.plant, name, region
        self.controller, self.others = context.controllers[name], list(others)
        self.inputs = self.controller.driven(self.plant)
        self.region = None if region is None else context.safe_set(region, usable=False)
        if self.region is not None and self.region.status != "ok":
            self.region = None
        self.adapts = region is None and isinstance(self.controller, TestsRecovery)
        """Whether its own test says what it can do with some of its actuators failed."""
        self.memory: Mapping[str, float] = {}

    def __call__(self, situation: Situation) -> Prospect:
        if self.adapts:
            return self._own_test(situation)
        if self.region is None:
            return Prospect(False, "it has no region", "none")
        start = self._start(situation)
        margin = self._margin(situation, start)
        if not (margin > 0 and (changed := self.off_design(situation))):
            reason = f"the state is {'in' if margin > 0 else 'out'}side the set {self.region_name}"
            return Prospect(margin > 0, reason, self.region.evidence, margin)
        cause = f"the set {self.region_name} was not designed for the present {', '.join(changed)}"
        if self._laws is None:
            return Prospect(False, f"{cause}, and there is no law to simulate", "none")
        if self._simulated(situation, start):
            return Prospect(True, f"{cause}, but a simulation stays safe", "simulated", margin)
        return Prospect(False, f"{cause}, and a simulation does not stay safe in it", "simulated")

    @property
    def doubts(self) -> list[str]:
        """Why passing its test would still be no guarantee."""
        if self.region is None:
            return []
        said = []
        if (share := Findings.read(self.region.details).share_of_ranges) is not None:
            said.append(
                f"{self.region_name} bears {share:.0%} of the faults' and disturbances' ranges"
            )
        if self.controller.stand_in:
            said.append(f"{self.region_name} is that of a law which only stands in for {self.name}")
        return said

    def quick(self, situation: Situation) -> bool:
        """Whether a test costs no more than a look at a region."""
        return not self.adapts and not self.off_design(situation)

    def off_design(self, situation: Situation) -> list[str]:
        """What differs from all that the region assumes."""
        if self.region is None:
            return []
        plant, point, controllers = self.plant, self.plant.operating_point, self.context.controllers
        driven = {u for name in (self.name, *self.others) for u in controllers[name].driven(plant)}
        changed = []
        for i, name in enumerate(plant.inputs):
            away = situation.u[i] - point.u[i]
            if name in driven:
                away = abs(situation.bias[i]) + abs(situation.gain[i] - 1) * plant.scales.u[i]
            if not abs(away) <= SAME * plant.scales.u[i]:
                changed.append(name)
        names, values = (*plant.faults, *plant.disturbances), [*situation.f, *situation.w]
        for name, value in {
            **dict(zip(names, values, strict=True)),
            **situation.parameters,
        }.items():
            low, high = self.region.ranges.get(name, [plant.parameters.get(name, 0.0)] * 2)
            slack = SAME * plant.scales.named[name]
            if not low - slack <= value <= high + slack:
                changed.append(name)
        if (np.abs(situation.x_set - point.x) > SAME * plant.scales.x).any():
            changed.append("set point")
        return changed

    @cached_property
    def _own_test(self) -> RecoveryTest:
        context = self.context.of("controllers", self.name)
        return self.controller.recovery_test(context)  # type: ignore[attr-defined]

    @cached_property
    def _laws(self) -> Laws | None:
        try:
            return Laws(self.context, [self.name, *self.others])
        except DesignError:
            return None

    def _start(self, situation: Situation) -> dict[str, float]:
        """The states of the plant and of the laws, at the moment of taking over."""
        start = dict(zip(self.plant.states, situation.x, strict=True))
        if self._laws is not None and self._laws.names:
            start |= self._laws.first(situation) | dict(self.memory)
        return start

    @cached_property
    def _inside(self) -> ca.Function:
        assert self.region is not None
        values = ca.SX.sym("values", len(self.region.variables))
        return ca.Function("margin", [values], [self.region.margin(self.plant, values)])

    def _margin(self, situation: Situation, state: Mapping[str, float]) -> float:
        """A region moves with the set point; whether it then still holds is left to simulation."""
        assert self.region is not None
        plant = self.plant
        shift = dict(zip(plant.states, situation.x_set - plant.operating_point.x, strict=True))
        values = {n: state.get(n, np.nan) - shift.get(n, 0.0) for n in self.region.variables}
        margin = float(self._inside(list(values.values())))
        box = Findings.read(self.region.details).box
        if margin > 0 and not all(low <= values[n] <= high for n, (low, high) in box.items()):
            return -np.inf
        return margin

    def _simulated(self, situation: Situation, start: Mapping[str, float]) -> bool:
        assert self._laws is not None
        states, kept = self._laws.path(situation, np.array(list(start.values())))
        ends = (dict(zip(start, row, strict=True)) for row in states[-len(states) // 5 :])
        return kept and all(self._margin(situation, end) > 0 for end in ends)


class Laws:
    """The plant under some laws, acting continuously, in any situation.

    ``command(name, view)`` stands in for a law. ``x``, ``rate``, ``u`` and ``limited`` are
    expressions of ``x`` and ``fixed``, whose values :meth:`known` gives.
    """

    def __init__(
        self,
        context: Context,
        controllers: Sequence[str],
        command: Callable[[str, View], ca.SX] | None = None,
    ) -> None:
        self.plant = plant = context.plant
        x, held, f, w = plant.symbols[:4]
        gain, bias, u_set = (ca.SX.sym("known", len(plant.inputs)) for _ in range(3))
        x_set = ca.SX.sym("x_set", len(plant.states))
        parameters = {name: plant.terms[name] for name in plant.parameters}
        y, y_set = plant.measure(x, held, f, w, parameters), plant.measure(x_set, u_set)
        u = ca.SX(held)
        states: dict[str, LawState] = {}
        for name in reversed(controllers):
            controller = context.controllers[name]
            view = View(x, y, held, x_set, y_set, u_set, column(0 * f), column(0 * w))
            own = context.of("controllers", name)
            commands = command(name, view) if command else controller.commands(own, view)
            chosen = plant.index("inputs", controller.driven(plant))
            asked = ca.SX(held)
            asked[chosen] = commands
            u[chosen] = (gain * plant.saturate(x, asked, parameters) + bias)[chosen]
            states |= {f"{name}.{key}": state for key, state in view.states.items()}
        self.names = list(states)
        self.fixed = column(held, f, w, plant.p, gain, bias, x_set, u_set)
        self.x = column(x, *(state.symbol for state in states.values()))
        rates = (state.rate for state in states.values())
        self.rate = column(plant.derivative(x, u, f, w, parameters), *rates)
        self.scale = np.append(plant.scales.x, [state.scale for state in states.values()])
        starts = column(0, *(state.start for state in states.values()))
        self._first = ca.Function("first", [x, self.fixed], [starts])
        self.u, self.limited = u, column(plant.limited(x, u, f, w, parameters))

    def known(self, now: Situation) -> Array:
        """The values of ``fixed``."""
        p = self.plant.parameter_vector(now.parameters)
        return np.concatenate([now.u, now.f, now.w, p, now.gain, now.bias, now.x_set, now.u_set])

    def first(self, situation: Situation) -> dict[str, float]:
        values = self._first(situation.x, self.known(situation)).full().ravel()[1:]
        return dict(zip(self.names, values, strict=True))

    @cached_property
    def _limited(self) -> ca.Function:
        return ca.Function("limited", [self.x, self.fixed], [column(0, self.limited)])

    @cached_property
    def _paths(self) -> Trajectories:
        return Trajectories(self.x, self.fixed, self.rate, self.scale)

    def path(self, situation: Situation, start: Array) -> tuple[Array, bool]:
        """The later states, and whether the limits held; the start is looked at more closely."""
        known, kept = self.known(situation), True
        for span in (2 * self.plant.scales.time, SETTLING * self.plant.scales.slowest):
            states = self._paths(start, known, span)
            values = self._limited(states.T, known).full().T[:, 1:]
            kept &= bool(np.isfinite(states).all() and within_limits(self.plant, values).all())
            start = states[-1]
        return states, kept


def bearable_delays(
    test: RecoveryTest, situation: Situation, forecast: Forecast, path: Path, quick: bool
) -> list[list[float]]:
    """The intervals of ``path.times`` after which the limits have held and ``test`` passes.

    A test that is not ``quick`` is asked about twenty times, so a short interval can be missed.
    """

    def passes(state: Array, safe: bool) -> bool:
        return bool(safe) and test(replace(situation, x=state)).recovers

    def edge(before: int, after: int, first: bool) -> float:
        """The last or first time that passes between two points of the path."""
        finer = forecast(
            replace(situation, x=path.states[before]), path.times[after] - path.times[before]
        )
        low, high = 0, len(finer.times) - 1
        for _ in range(8 if quick else 6):
            middle = (low + high) // 2
            if passes(finer.states[middle], finer.safe[middle]) == first:
                low = middle
            else:
                high = middle
        return float(path.times[before] + finer.times[low if first else high])

    last = len(path.times) - 1
    points = range(last + 1) if quick else np.unique(np.linspace(0, last**0.5, 12) ** 2 + 0.5)
    marks = list(dict.fromkeys(int(i) for i in points))
    passed = [passes(path.states[i], path.safe[i]) for i in marks]
    ends = [0.0] if passed[0] else []
    for k in np.flatnonzero(np.diff(passed)):
        ends.append(edge(marks[k], marks[k + 1], passed[k]))
    if passed[-1]:
        ends.append(float(path.times[-1]))
    return [ends[i : i + 2] for i in range(0, len(ends), 2)]
