"""A plant as bounds see it: rates of the states, for any unknowns within their ranges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from pydantic import Field, field_validator

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.indexing import members_of
from ftcopt.plant.symbolic import limit_bounds
from ftcopt.sets.evidence import declared_ranges
from ftcopt.settings import Names, NonNegative, Range, Settings
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.interval.symbolic import FAR

# The default start lies within this share of each scale from the operating point.
START = 0.01


class Assumptions(Settings):
    """With the declared ranges of faults and disturbances, all that a certificate rests on."""

    noise: dict[str, NonNegative] = Field(default_factory=dict)
    """The largest error of each reading: noise, bias and drift together. Default: 0."""
    start: dict[str, Range] = Field(default_factory=dict)
    """Where each state may be at first. Default: within 1 % of its scale of the operating point."""
    parameters: dict[str, Range] = Field(default_factory=dict)
    """The ranges of uncertain parameters. Within them, they may vary in time."""
    lost: Names = []
    """The actuators that may deliver anything within their limits."""

    @field_validator("noise", "start", "parameters", mode="before")
    @classmethod
    def _with_members(cls, table: object) -> object:
        return members_of(table)

    def check(self, plant: Plant) -> None:
        """Refuse names that the plant does not have."""
        groups = {
            "noise": "outputs",
            "start": "states",
            "parameters": "parameters",
            "lost": "inputs",
        }
        for key, group in groups.items():
            for name in getattr(self, key):
                if name not in getattr(plant, group):
                    raise unknown(group[:-1], name, getattr(plant, group), f"{key}.{name}")
        for name, given in self.parameters.items():
            if not given.min <= plant.parameters[name] <= given.max:
                raise InputError(
                    f"must include the parameter's own value, {plant.parameters[name]:g}",
                    f"parameters.{name}",
                )

    def ranges(self, plant: Plant) -> dict[str, tuple[float, float]]:
        """The range of every fault and disturbance, and of the uncertain parameters."""
        return declared_ranges(plant) | {n: (r.min, r.max) for n, r in self.parameters.items()}

    def first_box(self, plant: Plant) -> Array:
        """The least and the greatest first value of each state, as two rows."""
        x, room = plant.operating_point.x, START * plant.scales.x
        box = np.array(
            [
                np.maximum(x - room, np.minimum(plant.state_min, x)),
                np.minimum(x + room, np.maximum(plant.state_max, x)),
            ]
        )
        for name, given in self.start.items():
            box[:, plant.states.index(name)] = given.min, given.max
        return box


@dataclass(frozen=True)
class System:
    """x' = ``rates``, with ``limits`` that must not be positive, and the sensors' ``readings``.

    All are expressions of ``x``, of the ``unknowns``, which may vary in time within given bounds,
    and of the symbols in ``constants``. The unknowns begin with the faults, disturbances and
    uncertain parameters, which lie in ``ranges``. Then comes a command for each input.
    """

    plant: Plant
    x: ca.SX
    unknowns: ca.SX
    constants: Mapping[int, float]
    ranges: Array
    rates: ca.SX
    limits: ca.SX
    limit_names: tuple[str, ...]
    readings: ca.SX

    @property
    def commands(self) -> ca.SX:
        """The symbols of the commands."""
        first = self.ranges.shape[1]
        return self.unknowns[first : first + len(self.plant.inputs), 0]

    def under(self, commands: ca.SX, further: ca.SX) -> System:
        """The system under other ``commands``, which may use ``further`` unknowns."""
        rates, limits = ca.substitute([self.rates, self.limits], [self.commands], [commands])
        return replace(self, unknowns=column(self.unknowns, further), rates=rates, limits=limits)

    def bounds(self, commands: Array | None = None) -> Array:
        """The unknowns' bounds, as two rows, for the commands' two rows; by default for any."""
        anything = np.outer([-FAR, FAR], np.ones(len(self.plant.inputs)))
        given = (
            anything if commands is None else np.where(np.isfinite(commands), commands, anything)
        )
        return np.hstack([self.ranges, given])


def system_of(plant: Plant, assumptions: Assumptions) -> System:
    """The plant with every input driven by an unknown command, which it gets within its limits."""
    ranges = assumptions.ranges(plant)
    varying = {name: plant.terms[name] for name in assumptions.parameters}
    # The others stay symbols too, since CasADi would round when it worked out constants.
    moved = zip(plant.parameters, column(plant.parameter_vector(varying)).elements(), strict=True)
    parameters = {name: plant.terms[name] for name, value in moved if value.is_constant()} | varying
    x, commands = plant.x, ca.SX.sym("command", len(plant.inputs))
    low, high = map(column, plant.input_limits(x, parameters))
    sides = zip(commands.elements(), low.elements(), high.elements(), strict=True)
    u = column(*(_clipped(*three) for three in sides))
    point = (x, u, plant.f, plant.w, parameters)
    rows, names = [], []
    bounds = (column(side).elements() for side in limit_bounds(plant, parameters))
    for limit, value, *both in zip(
        plant.limits, column(plant.limited(*point)).elements(), *bounds, strict=True
    ):
        for word, sign, bound in zip(("min", "max"), (-1, 1), both, strict=True):
            if _is_limit(bound):
                rows.append(sign * (value - bound))
                names.append(f"{limit.name} {word}")
    return System(
        plant,
        x,
        column(*(plant.terms[name] for name in ranges), commands),
        {plant.terms[n].element_hash(): v for n, v in plant.parameters.items() if n not in varying},
        np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T,
        column(plant.derivative(*point)),
        column(*rows),
        tuple(names),
        column(plant.measure(*point)),
    )


def _is_limit(bound: ca.SX) -> bool:
    return not (bound.is_constant() and abs(float(bound)) >= FAR)


def _clipped(command: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    command = ca.fmin(command, high) if _is_limit(high) else command
    return ca.fmax(command, low) if _is_limit(low) else command
