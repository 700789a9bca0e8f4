"""The things that may be wrong with a plant, and the plant's model with them put in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.simulation import Estimates, Loop
from ftcopt.simulation.scenario.actuators import sent_commands
from ftcopt.solvers.graphs.building import column


@dataclass(frozen=True)
class Suspect:
    """One number that may leave its ``nominal`` value.

    ``place`` is fault, disturbance, parameter, actuator or sensor; the last two have an ``effect``,
    which is gain or bias.
    """

    place: str
    target: str
    nominal: float
    scale: float
    effect: str = ""

    @property
    def name(self) -> str:
        """Its signal, after the observer's name."""
        return f"{self.target}.{self.effect}" if self.effect else self.target

    @property
    def label(self) -> str:
        """What a person would call it."""
        return f"{self.place} {self.target}"

    def unit(self, plant: Plant) -> str:
        """The unit of its value."""
        return "" if self.effect == "gain" else plant.units.get(self.target, "")


def suspect(plant: Plant, name: str, key: str = "", actuator: str = "bias") -> Suspect:
    """Look up a name. A bare output stands for its bias, a bare input for its ``actuator``."""
    scales = plant.scales.named
    for place in ("fault", "disturbance", "parameter"):
        if name in getattr(plant, f"{place}s"):
            return Suspect(place, name, plant.parameters.get(name, 0.0), scales[name])
    target, _, effect = name.partition(".")
    if effect in ("", "gain", "bias") and target in (*plant.inputs, *plant.outputs):
        place = "actuator" if target in plant.inputs else "sensor"
        return channel(
            plant, place, target, effect or (actuator if place == "actuator" else "bias")
        )
    channels = [
        f"{end}{effect}"
        for end in (*plant.inputs, *plant.outputs)
        for effect in ("", ".gain", ".bias")
    ]
    names = [*plant.faults, *plant.disturbances, *plant.tables.parameters, *channels]
    raise unknown("fault, parameter, input or output", name, names, key)


def channel(plant: Plant, place: str, target: str, effect: str = "bias") -> Suspect:
    """The gain or the bias of an actuator or a sensor."""
    if effect == "gain":
        return Suspect(place, target, 1.0, 1.0, effect)
    return Suspect(place, target, 0.0, plant.scales.named[target], effect)


def suspects(plant: Plant, names: Sequence[str], key: str, actuator: str = "bias") -> list[Suspect]:
    """Look up several names, of which no two may mean the same."""
    found = [suspect(plant, name, key, actuator) for name in names]
    for item in found:
        if found.count(item) > 1:
            raise InputError(f"lists {item.name!r} twice", key)
    return found


def usual_suspects(plant: Plant) -> list[Suspect]:
    """Every declared fault, actuator and sensor."""
    return [
        *(suspect(plant, name) for name in plant.faults),
        *(channel(plant, "actuator", name) for name in plant.inputs),
        *(channel(plant, "sensor", name) for name in plant.outputs),
    ]


class Model:
    """The plant as the control system believes it to be: nominal, but for what is ``known``.

    In its methods, ``values`` gives some suspects other values, and ``sent`` are the commands
    within their limits.
    """

    def __init__(self, plant: Plant, known: Estimates | None = None) -> None:
        self.plant, self.known = plant, known

    def believed(self, item: Suspect) -> Any:
        """The value of a suspect that nobody has put in doubt."""
        return self.known.signal(item.name, item.nominal) if self.known else item.nominal

    def _values(self, place: str, effect: str, values: Mapping[Suspect, Any]) -> ca.SX:
        plant = self.plant
        if effect:
            names = plant.inputs if place == "actuator" else plant.outputs
            items = [channel(plant, place, name, effect) for name in names]
        else:
            items = [suspect(plant, name) for name in getattr(plant, f"{place}s")]
        return column(*(values.get(item, self.believed(item)) for item in items))

    def _point(self, x: ca.SX, sent: Any, values: Mapping[Suspect, Any]) -> tuple[Any, ...]:
        gain, bias = (self._values("actuator", effect, values) for effect in ("gain", "bias"))
        parameters = dict(self.known.parameters) if self.known else {}
        parameters |= {s.target: value for s, value in values.items() if s.place == "parameter"}
        # An estimated bias is left unclipped, or it would lose its slope at a limit.
        asked = [channel(self.plant, "actuator", name) in values for name in self.plant.inputs]
        u = delivered(self.plant, x, sent, gain, bias, parameters, asked)
        f, w = (self._values(place, "", values) for place in ("fault", "disturbance"))
        return x, u, f, w, parameters

    def rate(self, x: ca.SX, sent: Any, values: Mapping[Suspect, Any]) -> ca.SX:
        """x'."""
        return self.plant.derivative(*self._point(x, sent, values))

    def readings(self, x: ca.SX, sent: Any, values: Mapping[Suspect, Any]) -> ca.SX:
        """What the sensors would show."""
        gain, bias = (self._values("sensor", effect, values) for effect in ("gain", "bias"))
        return gain * self.plant.measure(*self._point(x, sent, values)) + bias

    def terms(
        self, terms: Sequence[ca.SX], x: ca.SX, sent: Any, values: Mapping[Suspect, Any]
    ) -> ca.SX:
        """Any of the plant's ``terms``."""
        return column(self.plant.call(self.plant.function(terms), *self._point(x, sent, values)))

    def sent(self, loop: Loop, x: ca.SX) -> ca.SX:
        """The present commands, clipped at ``x``."""
        asked = sent_commands(loop, self.plant)
        return self.plant.saturate(x, asked, self.known.parameters if self.known else None)

    def slopes(self, items: Sequence[Suspect]) -> ca.Function:
        """(x, sent) -> (A, B, C, D), the Jacobians of x' and y by the states and by ``items``."""
        x, sent = ca.SX.sym("x", len(self.plant.states)), ca.SX.sym("u", len(self.plant.inputs))
        theta = ca.SX.sym("theta", len(items))
        values = dict(zip(items, theta.elements(), strict=True))
        results = (self.rate(x, sent, values), self.readings(x, sent, values))
        slopes = [ca.jacobian(result, by) for result in results for by in (x, theta)]
        nominal = column(*(item.nominal for item in items))
        found = [finite(ca.densify(m)) for m in ca.substitute(slopes, [theta], [nominal])]
        return ca.Function("slopes", [x, sent], found)

    def linear(self, items: Sequence[Suspect]) -> list[Array]:
        """The Jacobians of :meth:`slopes` at the operating point."""
        point = self.plant.operating_point
        return [np.array(matrix.full()) for matrix in self.slopes(items)(point.x, point.u)]


def finite(value: ca.SX, otherwise: Any = 0.0) -> ca.SX:
    """``value`` with each NaN or infinite entry replaced."""
    # The integrator would take an absolute value for a kink, and slow down at each change of sign.
    return ca.if_else((value < 1e300) * (value > -1e300), value, otherwise)
