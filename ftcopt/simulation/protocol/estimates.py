"""What the control system knows of the plant, gathered from sensors and observers by name."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca

from ftcopt.errors import InputError, unknown
from ftcopt.plant.effects import delivered
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.protocol.method import Context
from ftcopt.simulation.scenario.actuators import sent_commands
from ftcopt.simulation.scenario.sensors import MISSING
from ftcopt.solvers.graphs.building import column

# A signal with this ending says that the one before it only shares its name with a variable.
NO_ESTIMATE = ".no-estimate"


def has_estimate(loop: Loop, source: str, name: str) -> bool:
    """Whether ``source`` writes an estimate of ``name``."""
    return loop.has(f"{source}.{name}") and not loop.has(f"{source}.{name}{NO_ESTIMATE}")


# A supervisor may write these, to hold the estimate of a state within a range that it relies on.
ESTIMATE_RANGE = "supervisor.{state}.estimate.{side}"

# The endings of the signals by which a failed sensor Y is replaced. `OBSERVER.Y.NAMED` is when it
# was last named. While `Y.REPLACED` is 1, `Y.TRUSTED` stands for its reading. While `Y.SPOILING` is
# 1, it has misled the observers, and `Y.SPARE.X` stands for their estimate of the state X.
NAMED, REPLACED, TRUSTED, SPOILING, SPARE = "named", "replaced", "trusted", "spoiling", "spare"
# While `CONTROLLER.AS_PROVED` is 1, a certificate rests on that controller's reading the sensors.
AS_PROVED = "as-proved"


def blind(loop: Loop, outputs: Sequence[str], value: ca.SX | None = None) -> ca.SX:
    """In exported code, 1 while an output is missing; only one that ``value`` reads, if given."""
    names = [y for y in outputs if loop.has(f"{y}.{MISSING}")]
    if value is not None:
        names = [y for y in names if ca.depends_on(value, loop.read(f"{y}.known"))]
    return ca.mmax(column(0, loop.read(*(f"{y}.{MISSING}" for y in names))))


def state_observer(
    context: Context, observers: Sequence[str], states: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """The companion that is needed when no sensor or observer gives one of ``states``."""
    for name in observers:
        if name not in context.observers:
            raise unknown("observer", name, context.observers, "observer")
    given = set(context.plant.direct)
    for observer in context.observers.values():
        given.update(observer.estimated_states(context.plant))
    key = f"observers.{context.prefix}estimator"
    return {} if given.issuperset(states) else {key: {"kind": "kalman"}}


class Estimates:
    """The best knowledge of each variable, from the named ``observers`` first.

    A state that they do not give comes from its sensor, else from any other observer. Faults,
    disturbances and parameters that they do not give are as announced, else nominal.
    For a controller or a supervisor, nothing rests on a sensor that is known to have failed.
    """

    def __init__(self, context: Context, loop: Loop, observers: Sequence[str] = ()) -> None:
        self.context, self.loop, self.plant = context, loop, context.plant
        self.observers = list(observers)
        # Observers are connected before the replacements, and so see none of them.
        self._replaced = self._flags(REPLACED, self.observers)

    def _flags(self, ending: str, sources: Sequence[str]) -> dict[str, ca.SX]:
        """That signal of each sensor that has it, unless one of the ``sources`` corrects it."""
        loop, proved = self.loop, f"{self.context.name}.{AS_PROVED}"
        allowed = 1 - loop.read(proved) if loop.has(proved) else 1
        outputs = [y for y in self.plant.outputs if loop.has(f"{y}.{ending}")]
        for source in filter(self.context.observers.__contains__, sources) if outputs else ():
            if self.context.observers[source]._follows_errors:
                errors = ((y, f"{source}.{y}.bias", f"{source}.{y}.gain") for y in outputs)
                outputs = [y for y, *signals in errors if not any(map(loop.has, signals))]
        return {y: allowed * loop.read(f"{y}.{ending}") for y in outputs}

    def signal(self, name: str, default: Any) -> ca.SX:
        """``SOURCE.name`` from the first source that writes it."""
        value = self._first(self.observers, name, default)
        if any(has_estimate(self.loop, source, name) for source in self.observers):
            for output, spoiling in self._flags(SPOILING, self.observers).items():
                # Only those that blame the sensor have not laid its error on something else.
                aware = [
                    s for s in self.context.observers if self.loop.has(f"{s}.{output}.{NAMED}")
                ]
                value = ca.if_else(spoiling, self._first(aware, name, default), value)
        return value

    def _first(self, observers: Sequence[str], name: str, default: Any) -> ca.SX:
        for source in (*observers, "announced"):
            if has_estimate(self.loop, source, name):
                return self.loop.read(f"{source}.{name}")
        return ca.SX(default)

    def state(self, name: str, *, required: bool = True) -> ca.SX:
        """One state. If it is not ``required``, its set point is used where nothing gives it."""
        offering = [
            source
            for source, observer in self.context.observers.items()
            if name in observer.estimated_states(self.plant)
        ]
        chosen = [source for source in self.observers if source in offering]
        if name in self.plant.direct and not chosen:
            output, gain, offset = self.plant.direct[name]
            # In a gap of a log the reading is NaN, and the last one is the best there is.
            last = f"{output}.known"
            reading = self._reading(output, last if self.loop.has(last) else f"{output}.measured")
            return (reading - offset) / gain
        if offering:
            source = (chosen or offering)[0]
            estimate = self.loop.read(f"{source}.{name}")
            for output, spoiling in self._flags(SPOILING, [source]).items():
                estimate = ca.if_else(
                    spoiling, self.loop.read(f"{output}.{SPARE}.{name}"), estimate
                )
            sides = [ESTIMATE_RANGE.format(state=name, side=side) for side in ("low", "high")]
            if self.loop.has(sides[0]):
                estimate = ca.fmin(
                    ca.fmax(estimate, self.loop.read(sides[0])), self.loop.read(sides[1])
                )
            return estimate
        if required:
            raise InputError(f"needs the state {name!r}, which no sensor or observer gives")
        return self.loop.read(f"{name}.setpoint")

    @cached_property
    def x(self) -> ca.SX:
        """All the states."""
        return column(*map(self.state, self.plant.states))

    @cached_property
    def y(self) -> ca.SX:
        """The measurements, less the sensor biases that are known."""
        # A law has no rule for a NaN, which its limits would turn into a full stroke.
        law, has = self.context.role == "controllers", self.loop.has
        names = (
            (y, f"{y}.known" if law and has(f"{y}.{MISSING}") else f"{y}.measured")
            for y in self.plant.outputs
        )
        return column(*(self._reading(*pair) for pair in names))

    def _reading(self, output: str, signal: str) -> ca.SX:
        reading = self.loop.read(signal)
        gain, bias = self.signal(f"{output}.gain", 1), self.signal(f"{output}.bias", 0)
        reading = ca.if_else(gain == 0, reading, (reading - bias) / gain)
        if output in self._replaced:
            return ca.if_else(
                self._replaced[output], self.loop.read(f"{output}.{TRUSTED}"), reading
            )
        return reading

    @cached_property
    def f(self) -> ca.SX:
        """The faults."""
        return column(*(self.signal(name, 0) for name in self.plant.faults))

    @cached_property
    def w(self) -> ca.SX:
        """The disturbances."""
        return column(*(self.signal(name, 0) for name in self.plant.disturbances))

    @cached_property
    def parameters(self) -> dict[str, ca.SX]:
        """The parameters that are estimated or announced."""
        found = {name: self.signal(name, value) for name, value in self.plant.parameters.items()}
        return {name: value for name, value in found.items() if not value.is_constant()}

    @cached_property
    def actuators(self) -> tuple[ca.SX, ca.SX]:
        """(gain, bias) of each input: gain * command + bias arrives. A stuck one has gain 0."""
        names = self.plant.inputs
        return (
            column(*(self.signal(f"{name}.gain", 1) for name in names)),
            column(*(self.signal(f"{name}.bias", 0) for name in names)),
        )

    def inputs(self, x: ca.SX | None = None) -> ca.SX:
        """The inputs that should be arriving: the commands, clipped at ``x``, with known faults."""
        plant = self.plant
        if x is None:
            x = column(*(self.state(name, required=False) for name in plant.states))
        asked = sent_commands(self.loop, plant)
        sent = plant.saturate(x, asked, self.parameters)
        return delivered(plant, x, sent, *self.actuators, self.parameters)
