"""What is exported: the control system or the plant, as a loop between inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.deployment.refusals import symbols_in_use
from ftcopt.plant import Plant
from ftcopt.plant.effects import Clip, transmitted
from ftcopt.simulation import Loop, Run, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.protocol.assembly import assemble
from ftcopt.simulation.protocol.switchboard import KEPT
from ftcopt.simulation.scenario.actuators import SAMPLES_ONLY, connect_commands
from ftcopt.simulation.scenario.faults import Faults
from ftcopt.simulation.scenario.process import connect_process
from ftcopt.simulation.scenario.sensors import MISSING, STALE, connect_logged_analyser
from ftcopt.solvers.graphs.building import column, not_finite
from ftcopt.study.study import Study

# A reading that lies this many scales from the operating point is bad.
IMPOSSIBLE = 1e6
# Observers are integrated more closely than in a simulation, so that the difference between the two
# is the simulation's own error. Beside the error of keeping a dead time, that would gain nothing.
TOLERANCE = 1e-11
# The signal that holds the flags of a step. No name in a study has a space.
STATUS, BAD_INPUT, NO_COMMAND = "step status", 1, 2


@dataclass(frozen=True)
class Port:
    """An input, output or setting, with its value at the operating point."""

    name: str
    unit: str = ""
    first: float = 0.0
    scale: float = 1.0
    about: str = ""


@dataclass
class Block:
    """A control system, or a plant, which is read at the end of a step instead of its start.

    A row of its ``feed`` is (the inputs, the next inputs, the time of the sample).
    """

    study: Study
    scenario: Scenario
    is_plant: bool
    inputs: list[Port]
    outputs: list[Port]
    settings: list[Port] = field(default_factory=list)
    engine: Engine = field(init=False)
    feed: ca.SX = field(init=False)
    _rows: Array = field(init=False)

    @property
    def signals(self) -> list[Port]:
        """The further columns of its results."""
        taken = {STATUS, *(port.name for port in (*self.inputs, *self.outputs, *self.settings))}
        return [Port(name, unit) for name, unit in self.engine.columns.items() if name not in taken]

    def connect_inputs(self, loop: Loop) -> list[tuple[ca.SX, ca.SX, ca.SX]]:
        """For each input: its value or NaN, the line from there to the next, and if it is good."""
        size = len(self.inputs)
        self.feed = feed = loop.feed(2 * size + 1, self._fed)
        if not (self.is_plant or self.study.plant.ode.dead_times):
            loop._tolerance = TOLERANCE
        loop.write(SAMPLES_ONLY, 1, record=False)
        found = []
        for i, port in enumerate(self.inputs):
            value, later = feed[i], feed[size + i]
            good, stays = (
                ca.fabs(v - port.first) < IMPOSSIBLE * port.scale for v in (value, later)
            )
            value = ca.if_else(good, value, np.nan)
            slope = ca.if_else(stays, (later - value) / loop.step, 0)
            found.append((value, value + slope * (loop.time - feed[-1]), good))
        return found

    def _fed(self, run: Run) -> Array:
        return np.column_stack([self._rows, np.vstack([self._rows[1:], self._rows[-1]]), run.times])

    def times(self, count: int) -> Array:
        """The times of the first samples, rounded as in a scenario."""
        step = self.study.plant.sample_time
        return Scenario(duration=step * count).times(step, step)[:-1]

    def opened(self) -> Run:
        """A run that has begun at the operating point, so that the engine has its first values."""
        self._rows = np.tile([port.first for port in self.inputs], (2, 1))
        return self.engine.open(self.times(2), self.scenario)

    def run(self, inputs: Array) -> Run:
        """What the simulator makes of a row of inputs for each sample."""
        self._rows = inputs

        def careless(run: Run) -> None:
            # Exported code does not search for narrow features between the points of a step.
            self.engine.care[:] = 0

        return self.engine.simulate(self.times(len(inputs)), self.scenario, None, False, careless)


def _ports(plant: Plant, names: Sequence[str], ending: str, about: str = "") -> list[Port]:
    point = plant.operating_point
    rest = dict(zip(plant.outputs, plant.measure(point.x, point.u), strict=True)) | point.values
    scales = plant.scales.named
    return [Port(n + ending, plant.units[n], rest.get(n, 0.0), scales[n], about) for n in names]


def control_system(study: Study, scenario: Scenario) -> Block:
    """The observers, the supervisor and the controllers, with the noise and set points of a
    scenario."""
    plant, controllers = study.plant, study.parts.settings["controllers"]
    kept = {key: getattr(scenario, key) for key in ("noise", "setpoints", "supervised")}
    outputs = _ports(plant, plant.inputs, ".command")
    outputs += [Port(f"{name}.running", about="1 while it drives an input") for name in controllers]
    block = Block(
        study, Scenario(**kept), False, _ports(plant, plant.outputs, ".measured"), outputs
    )
    tunable = [Port(f"{name}.failed", about="1 announces its failure") for name in controllers]
    if not scenario.setpoints:
        names = dict.fromkeys((*plant.states, *plant.inputs, *plant.outputs))
        tunable += _ports(plant, list(names), ".setpoint")

    def source(loop: Loop) -> None:
        for name, port, given in zip(
            plant.outputs, block.inputs, block.connect_inputs(loop), strict=True
        ):
            _connect_reading(loop, plant, name, port, *given[:2])
        for port in tunable:
            loop.setting(port.first, port.name)
        for name in controllers:
            loop.write(f"{name}.working", loop.read(f"{name}.failed") == 0, record=False)
        for name, value in zip(plant.inputs, plant.operating_point.u, strict=True):
            loop.write(f"{name}.idle", value, record=False)
        flags = [
            ca.mmax(column(0, loop.read(*(f"{name}.{ending}" for name in names))))
            for names, ending in ((plant.outputs, MISSING), (plant.inputs, KEPT))
        ]
        loop.write(STATUS, BAD_INPUT * flags[0] + NO_COMMAND * flags[1])
        connect_commands(loop, plant, plant.operating_point.x)

    analyses = [("analyses", name) for name in study.parts.settings["analyses"]]
    block.engine = assemble(study.parts, block.scenario, source, analyses, study.file)[0]
    loop = block.engine.wiring.loop
    used = symbols_in_use(loop)
    block.settings = [p for p in tunable if loop.placeholders[p.name].element_hash() in used]
    return block


def _connect_reading(
    loop: Loop, plant: Plant, name: str, port: Port, value: ca.SX, joined: ca.SX
) -> None:
    """A bad reading is NaN, as a gap in a log is. ``NAME.known`` is the last good one."""
    if name in plant.ode.periods:
        connect_logged_analyser(loop, plant, name, value)
    else:
        loop.write(port.name, joined, port.unit)
    reading, last = loop.read(port.name), loop.memory(port.first)
    missing = not_finite(reading)
    loop.update(last, known := ca.if_else(missing, last, reading))
    # An analyser's first reading may take a while.
    missing = loop.hold(missing * (loop.time >= STALE * plant.ode.periods.get(name, 0.0)))
    loop.write(f"{name}.known", known, record=False)
    loop.write(f"{name}.{MISSING}", missing, record=False)


class _GivenFaults(Faults):
    """Faults whose sizes are the inputs of a block."""

    def __init__(self, values: dict[str, ca.SX], plant: Plant) -> None:
        self.all, self._values, self._plant = [], values, plant

    def applied(self, place: str, target: str, value: Any, clip: Clip | None = None) -> ca.SX:
        if place == "fault":
            return self._values[target]
        if place == "parameter":
            return value
        gain, bias = (self._values[name] for name in _errors(self._plant, place, target))
        return transmitted(value, gain, bias, clip or (lambda reading: reading))


def _errors(plant: Plant, place: str, target: str) -> tuple[str, str]:
    """The names of the gain and the bias of an actuator or a sensor."""
    stem = f"{target}.measured" if place == "sensor" and target in plant.inputs else target
    return f"{stem}.gain", f"{stem}.bias"


def plant_model(study: Study, scenario: Scenario, simulated: Plant) -> Block:
    """The ``simulated`` plant, with the start and the parameters of a scenario."""
    model = study.plant
    inputs = _ports(model, model.inputs, ".command")
    for names, about in ((simulated.faults, "a fault"), (simulated.disturbances, "a disturbance")):
        scales = simulated.scales.named
        inputs += [Port(n, simulated.units[n], 0.0, scales[n], about) for n in names]
    for place, own, names in (
        ("actuator", simulated, simulated.inputs),
        ("sensor", model, model.outputs),
    ):
        for name in names:
            gain, bias = _errors(simulated, place, name)
            inputs.append(Port(gain, "", 1.0, 1.0, f"a fault of the {place}"))
            scale = own.scales.named[name]
            inputs.append(Port(bias, own.units[name], 0.0, scale, f"a fault of the {place}"))
    kept = Scenario(start=scenario.start, parameters=scenario.parameters)
    block = Block(study, kept, True, inputs, _ports(model, model.outputs, ".measured"))

    loop, values = Loop(), {}
    given = block.connect_inputs(loop)
    for port, (value, _, good) in zip(inputs, given, strict=True):
        last = loop.memory(port.first)
        values[port.name] = loop.hold(ca.if_else(good, value, last))
        loop.update(last, values[port.name])
    loop.write(STATUS, BAD_INPUT * (1 - ca.mmin(column(1, *(g[2] for g in given)))))
    for port in inputs[: len(model.inputs)]:
        loop.write(port.name, values[port.name], port.unit)
    for name in dict.fromkeys((*model.states, *model.outputs)):
        loop.write(f"{name}.setpoint", 0, record=False)
    disturbances = {name: values[name] for name in simulated.disturbances}
    connect_process(loop, model, simulated, kept, (), _GivenFaults(values, simulated), disturbances)
    block.engine = Engine(loop)
    return block
