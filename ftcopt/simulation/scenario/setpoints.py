"""Set points. Each change is completed to a steady state, so every variable has a target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import located, unknown
from ftcopt.plant import OperatingPoint, Plant, find_steady_state
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.loop.transitions import Schedule, Wording
from ftcopt.simulation.tables import Scenario, SetPoint


class SetPoints:
    """The targets of a scenario; ``free`` are the inputs that may move to meet them.

    ``names`` are the states, inputs and outputs, and ``held`` those that the user asked for.
    The last change is over at the time ``settled``.
    """

    def __init__(self, plant: Plant, scenario: Scenario, free: Sequence[str]) -> None:
        self.plant = plant
        self.names = list(dict.fromkeys((*plant.states, *plant.inputs, *plant.outputs)))
        point = plant.operating_point
        self.first, batch = self._row(point, {}), plant.tables.operating_point.start is not None
        standing = {k: plant.number(v) for k, v in plant.tables.operating_point.wanted.items()}
        wanted: dict[str, float] = {}
        self.changes: list[tuple[SetPoint, Array, OperatingPoint]] = []
        for i, change in sorted(enumerate(scenario.setpoints), key=lambda item: item[1].at):
            given = change.model_extra or {}
            with located(f"setpoints[{i}]"):
                for name in given:
                    if name not in (*plant.states, *plant.outputs):
                        own = (*plant.ode.declared, *plant.ode.algebraic, *plant.outputs)
                        raise unknown("state or output", name, dict.fromkeys(own))
                wanted |= given
                both = standing | wanted
                goal = both if len(both) <= len(free) else wanted
                if not batch:
                    point = find_steady_state(plant, wanted=goal, free=free, x=point.x, u=point.u)
            # A batch has no steady state, so what is not asked for keeps its value at the start.
            self.changes.append((change, self._row(point, wanted if batch else {}), point))
        self.settled = max((each.until or each.at for each in scenario.setpoints), default=0.0)
        self.held = [name for name in standing | wanted if name in self.names]

    def _row(self, point: OperatingPoint, wanted: Mapping[str, float]) -> Array:
        outputs = zip(self.plant.outputs, self.plant.measure(point.x, point.u), strict=True)
        values = dict(outputs) | point.values | dict(wanted)
        for state, (output, gain, offset) in self.plant.direct.items() if wanted else ():
            if state in wanted:
                values[output] = gain * wanted[state] + offset
            elif output in wanted:
                values[state] = (wanted[output] - offset) / gain
        return np.array([values[name] for name in self.names])

    def at(self, times: Array) -> Array:
        """The targets of ``names``, a row for each time; also beyond the end of the run."""
        rows, before = np.tile(self.first, (len(times), 1)), self.first
        for change, after, _ in self.changes:
            if change.until is None:
                share = (times >= change.at * (1 - 1e-12)).astype(float)
            else:
                share = np.clip((times - change.at) / (change.until - change.at), 0, 1)
            rows, before = rows + np.outer(share, after - before), after
        return rows

    def connect(self, loop: Loop) -> None:
        """Write ``NAME.setpoint`` for each of ``names``, unless a log gives it."""
        values = self.first
        if self.changes:
            schedule = Schedule(lambda _, times: self.at(times), self.settled)
            values = loop.feed(len(self.names), schedule).elements()
            loop.on_start(self._schedule)
        for name, value in zip(self.names, values, strict=True):
            shown = bool(self.changes) and name not in (
                *self.plant.inputs,
                *self.plant.ode.auxiliary,
            )
            if not loop.has(f"{name}.setpoint"):
                loop.write(f"{name}.setpoint", value, self.plant.units[name], record=shown)

    def _schedule(self, run: Run) -> None:
        for change, _, point in self.changes:
            asked = ", ".join(f"{k} = {v:g}" for k, v in (change.model_extra or {}).items())
            run.at(change.at, Wording(partial(Run.event, kind="setpoint", reason=asked)))
            limited = self.plant.saturate(point.x, point.u)
            for name, need, most in zip(self.plant.inputs, point.u, limited, strict=True):
                if abs(need - most) > 1e-9 * self.plant.scales.named[name]:
                    why = f"{asked} needs {name} = {need:g}, beyond its limit of {most:g}"
                    run.at(change.at, Wording(partial(Run.event, kind="unreachable", reason=why)))
