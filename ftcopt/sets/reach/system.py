"""A plant as bounds see it: rates of the states, for any unknowns within their ranges."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from pydantic import Field, field_validator

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed, unknown
from ftcopt.plant import Plant
from ftcopt.plant.indexing import members_of
from ftcopt.plant.symbolic import limit_bounds
from ftcopt.sets.evidence import declared_ranges
from ftcopt.sets.reach.algebraic import elimination, fitting_range, followed_rates, singularity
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
        if followed := [name for name in elimination(plant).followed if name not in self.start]:
            own = plant.index("states", followed)
            box[:, own] = (fitting_range(plant, box) + np.outer([-1, 1], room))[:, own]
        return box


@dataclass(frozen=True)
class System:
    """x' = ``rates``, with ``limits`` that must not be positive, and the sensors' ``readings``.

    All are expressions of ``x``, of the ``unknowns``, which may vary in time within given bounds,
    and of the symbols in ``constants``. The unknowns begin with the faults, disturbances and
    uncertain parameters, which lie in ``ranges``. Then comes a command for each input. That block
    is repeated for each further one of the ``lags``, as it was that long ago.

    ``x`` has the ``names``: the declared states, the algebraic variables for which ``zero`` is 0,
    and the positions of actuators, which move at the ``slews``. The rate of a position is given as
    its distance to its target per sample time, which has the sign of the true one. The other
    algebraic variables are ``solved``. Each reading is of a time that lies its ``ages`` back.
    If there is a ``zero``, the last limit keeps its slope from vanishing.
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
    names: tuple[str, ...]
    origins: tuple[str, ...]
    """The plant's state or input that each entry of ``x`` is a value of."""
    zero: ca.SX
    solved: Mapping[str, ca.SX]
    slews: Array
    lags: tuple[float, ...]
    ages: Array

    @property
    def scale(self) -> Array:
        """The scale of each entry of ``x``."""
        return np.array([self.plant.scales.named[name] for name in self.origins])

    @property
    def states(self) -> tuple[str, ...]:
        """The first of the ``names``, which are the plant's own."""
        return self.names[: len(self.names) - len(self.slews)]

    def extended(self, values: Array, positions: Array | float | None = None) -> Array:
        """Rows over the plant's states as rows over ``x``. Positions default to being at rest."""
        own = values[..., self.plant.index("states", self.states)]
        resting = [self.plant.operating_point.values[u] for u in self.origins[len(self.states) :]]
        rest = np.full((*own.shape[:-1], len(resting)), resting if positions is None else positions)
        return np.concatenate([own, rest], axis=-1)

    def block(self, lag: int) -> ca.SX:
        """The unknowns as they were the ``lags`` at that place ago."""
        size = self.ranges.shape[1] + len(self.plant.inputs)
        return self.unknowns[lag * size : (lag + 1) * size, 0]

    @property
    def commands(self) -> ca.SX:
        """The symbols of the commands, for one lag after another."""
        return column(*(self.block(k)[self.ranges.shape[1] :, 0] for k in range(len(self.lags))))

    @cached_property
    def flight(self) -> float:
        """The longest dead time that a command passes through."""
        terms, first = column(self.rates, self.limits), self.ranges.shape[1]
        used = (ca.depends_on(terms, self.block(k)[first:, 0]) for k in range(len(self.lags)))
        return max(itertools.compress(self.lags, used), default=0.0)

    def under(self, commands: ca.SX, further: ca.SX) -> System:
        """The system under other ``commands``, which may use ``further`` unknowns."""
        rates, limits = ca.substitute([self.rates, self.limits], [self.commands], [commands])
        return replace(self, unknowns=column(self.unknowns, further), rates=rates, limits=limits)


def system_of(plant: Plant, assumptions: Assumptions) -> System:
    """The plant with every input driven by an unknown command, which it gets within its limits."""
    ranges = assumptions.ranges(plant)
    varying = {name: plant.terms[name] for name in assumptions.parameters}
    # The others stay symbols too, since CasADi would round when it worked out constants.
    moved = zip(plant.parameters, column(plant.parameter_vector(varying)).elements(), strict=True)
    parameters = {name: plant.terms[name] for name, value in moved if value.is_constant()} | varying
    p, uncertain = column(plant.parameter_vector(parameters)), column(*map(plant.terms.get, ranges))
    algebra = elimination(plant)
    drive = _Drive(plant, assumptions, p, uncertain)
    states = [*plant.ode.declared, *algebra.followed]

    def exact(value: ca.SX) -> ca.SX:
        solved = column(*map(plant.terms.get, algebra.solved))
        return drive.exact(ca.substitute(column(value), solved, column(*algebra.solved.values())))

    rows, names = [], []
    bounds = (column(side).elements() for side in limit_bounds(plant, parameters))
    for limit, *both in zip(plant.limits, *bounds, strict=True):
        for word, sign, bound in zip(("min", "max"), (-1, 1), both, strict=True):
            if _is_limit(bound):
                rows.append(sign * (exact(plant.terms[limit.name]) - bound))
                names.append(f"{limit.name} {word}")
    sensed = [_sensed(plant, name) for name in plant.outputs]
    readings, zero = exact(column(*(value for value, _ in sensed))), exact(algebra.zero)
    n, solved = len(plant.ode.declared), {k: exact(v) for k, v in algebra.solved.items()}
    rates, x = exact(column(*plant.balances[:n])), column(*map(plant.terms.get, states))
    positions = column(*(position.symbol for position in drive.positions))
    if ca.depends_on(zero, column(*drive.blocks, positions)):
        raise InputError(
            f"cannot bound {listed(algebra.followed)}: an algebraic equation that an input, a "
            "fault, a disturbance or an uncertain parameter enters must be linear in its variable"
        )
    if algebra.followed:
        rows.append(singularity(plant, zero, x[n:, 0]))
        names.append(f"the range in which the equations fix {listed(algebra.followed)}")
    return System(
        plant,
        column(x, positions),
        column(*drive.blocks),
        {plant.terms[n].element_hash(): v for n, v in plant.parameters.items() if n not in varying},
        np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T,
        column(
            rates,
            followed_rates(algebra.followed, zero, x[n:, 0], x[:n, 0], rates),
            *((each.target - each.symbol) / plant.sample_time for each in drive.positions),
        ),
        column(*rows),
        tuple(names),
        readings,
        (*states, *(position.symbol.name() for position in drive.positions)),
        (*states, *(position.input for position in drive.positions)),
        zero,
        solved,
        np.array([plant.ode.rates[position.input] for position in drive.positions]),
        tuple(drive.lags),
        np.array([age for _, age in sensed]),
    )


def _sensed(plant: Plant, output: str) -> tuple[ca.SX, float]:
    """What a sensor shows, and how long ago that was."""
    value, age = plant.terms[plant.ode.readings.get(output, output)], 0.0
    for item in plant.ode.dead_times:
        if ca.is_equal(value, plant.terms[item.name]):
            return plant.term(item.value), item.length
    for name in plant.ode.rates:
        if ca.depends_on(value, plant.terms[name]):
            raise InputError(
                f"cannot use the output {output}, which reads the input {name} with a rate limit "
                "as it was a sample ago; drop that output, or give the sensor a lag, as a state"
            )
    return value, age


@dataclass(frozen=True)
class _Position:
    """Where the actuator of an ``input`` with a rate limit is, and the ``target`` it heads for."""

    input: str
    symbol: ca.SX
    target: ca.SX


class _Drive:
    """Writes the inputs and the dead times in unknowns, of which each lag has a block."""

    def __init__(self, plant: Plant, assumptions: Assumptions, p: ca.SX, uncertain: ca.SX) -> None:
        self._plant, self._lost, self._p, self._uncertain = plant, assumptions.lost, p, uncertain
        self.lags, self.positions = [0.0], list[_Position]()
        self.blocks = [column(uncertain, ca.SX.sym("command", len(plant.inputs)))]
        self._inputs: dict[tuple[int, int], ca.SX] = {}
        self._limits = [
            ca.substitute(column(side), plant.p, p)
            for side in plant.input_limits(plant.x, {n: plant.terms[n] for n in plant.parameters})
        ]
        for item in plant.ode.dead_times:
            if ca.depends_on(ca.substitute(plant.term(item.time), plant.p, p), uncertain):
                raise InputError(f"cannot take the dead time {item.time} as uncertain")

    def exact(self, value: ca.SX) -> ca.SX:
        """``value`` with no approximation left in it."""
        plant, old, new = self._plant, [], []
        for item in plant.ode.dead_times:
            if ca.depends_on(value, first := plant.terms[item.states[0]]):
                old += [first, plant.terms[item.error]]
                new += [self._delayed(item.value, item.length), ca.SX(0)]
        return ca.substitute(self._at(value, 0), column(*old), column(*new))

    def _delayed(self, text: str, length: float) -> ca.SX:
        if length not in self.lags:
            self.lags.append(length)
            self.blocks.append(ca.SX.sym("late", self.blocks[0].numel()))
        value = self._at(self._plant.term(text), self.lags.index(length))
        if ca.depends_on(value, self._plant.x):
            raise InputError(
                f"cannot bound the dead time on {text.strip()[:60]!r}, which depends on a state or "
                "on another dead time. It covers a dead time on a whole output, and on inputs with "
                "fixed limits, faults and disturbances"
            )
        return value

    def _at(self, value: ca.SX, lag: int) -> ca.SX:
        plant = self._plant
        given = enumerate(plant.u.elements())
        u = column(*(self._input(i, lag) if ca.depends_on(value, v) else v for i, v in given))
        value = ca.substitute(value, column(plant.u, plant.p), column(u, self._p))
        return ca.substitute(value, self._uncertain, self.blocks[lag][: self._uncertain.numel(), 0])

    def _input(self, i: int, lag: int) -> ca.SX:
        if (i, lag) in self._inputs:
            return self._inputs[i, lag]
        plant, name, limits = self._plant, self._plant.inputs[i], [s[i] for s in self._limits]
        u = _clipped(self.blocks[lag][self._uncertain.numel() + i], *limits)
        if name in plant.ode.rates and name not in self._lost:
            if ca.depends_on(column(*limits), column(plant.x, self._uncertain)):
                raise InputError(f"needs fixed limits on {name}, as it has a rate limit")
            # A position as it was some time ago is one that follows the commands of that time.
            symbol = ca.SX.sym(f"{name}.sent" + f", {self.lags[lag]:g} ago" * bool(lag))
            self.positions.append(_Position(name, symbol, u))
            u = _clipped(symbol, *limits)
        self._inputs[i, lag] = u
        return u


def _is_limit(bound: ca.SX) -> bool:
    return not (bound.is_constant() and abs(float(bound)) >= FAR)


def _clipped(command: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    command = ca.fmin(command, high) if _is_limit(high) else command
    return ca.fmax(command, low) if _is_limit(low) else command
