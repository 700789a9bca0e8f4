"""The tables that describe a plant, as they are written in a file."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from ftcopt.errors import InputError, unknown
from ftcopt.plant.expression import RESERVED
from ftcopt.plant.indexing import INDEXED, written_out
from ftcopt.settings import Formula, Names, Positive, Settings

MAX_STATES = 2000


class State(Settings):
    """A state of the plant."""

    unit: str = ""
    """Its unit, for labels only."""
    guess: Formula | None = None
    """Where the search for the steady state starts. Default: between the limits."""
    min: Formula | None = None
    """The lower safety limit."""
    max: Formula | None = None
    """The upper safety limit."""
    scale: Positive | None = None
    """A deviation that matters. Default: half the range, else the distance to the one limit,
    else the steady value."""


class Algebraic(State):
    """A variable that an equation fixes at every moment, as an equilibrium does."""

    zero: Formula
    """The expression that is zero. It must fix the variable, given the states and the inputs."""


class Input(Settings):
    """An actuator."""

    unit: str = ""
    """Its unit, for labels only."""
    nominal: Formula | None = None
    """Its value at the operating point, which it keeps while nothing drives it. An expression of
    the states is solved along with them. Default: 0, if the limits allow that."""
    min: Formula | None = None
    """The lower actuator limit; it may be an expression of the states."""
    max: Formula | None = None
    """The upper actuator limit; it may be an expression of the states."""
    scale: Positive | None = None
    """A move that matters. Default: half the range."""
    rate: Formula | None = None
    """The fastest change per unit of time. Default: no limit."""


class Uncertain(Settings):
    """A fault or a disturbance: zero until a scenario sets it."""

    unit: str = ""
    """Its unit, for labels only."""
    min: Formula = "0"
    """The least value that a design assumes."""
    max: Formula = "0"
    """The greatest value that a design assumes."""


class Constraint(Settings):
    """A safety limit on an expression."""

    value: Formula
    """The expression."""
    min: Formula | None = None
    """Its lower limit."""
    max: Formula | None = None
    """Its upper limit."""
    unit: str = ""
    """Its unit, for labels only."""

    @model_validator(mode="before")
    @classmethod
    def _not_bare(cls, table: object) -> object:
        if isinstance(table, str):
            raise InputError('needs its limit apart, as in { value = "x + y", max = 10 }')
        return table

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError("limits nothing; give it a min or a max")
        return self


class Output(Settings):
    """A measurement. A bare expression stands for the table with that value."""

    value: Formula
    """The expression that is measured."""
    unit: str = ""
    """Its unit, for labels only."""
    every: Formula | None = None
    """For an analyser, the time between its readings. Default: a reading at every sample."""
    delay: Formula | None = None
    """How old a reading is when it comes. Default: 0."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return {"value": value} if isinstance(value, str | int | float) else value


class Wanted(Settings):
    """An operating point given by what it must achieve."""

    wanted: dict[str, Formula] = Field(default_factory=dict)
    """Steady values of states, outputs or definitions."""
    free: Names | None = None
    """The inputs that may leave their nominal values to achieve them. Default: all."""
    start: dict[str, Formula] | None = None
    """For a batch, which has no steady state: the states at which it begins, and for which its
    parts are designed. The others begin at their guesses."""


class PlantTables(Settings):
    """A plant."""

    format: Literal[1] = 1
    """The version of the file format."""
    name: str = ""
    """The name. Default: that of the file."""
    description: str = ""
    """One line on what it is."""
    time_unit: str = ""
    """The unit of time in the equations and in every setting, such as "s", "min" or "h"."""
    sample_time: Positive | None = None
    """The time between samples. Default: a tenth of the plant's shortest time constant, but no
    less than a thousandth of its longest."""
    parameters: dict[str, Formula] = Field(default_factory=dict)
    """Numbers, or expressions of other parameters. A list gives the members NAME[1], NAME[2]..."""
    states: dict[str, State]
    """The states."""
    algebraic: dict[str, Algebraic] = Field(default_factory=dict)
    """Variables that equations fix at every moment."""
    inputs: dict[str, Input] = Field(default_factory=dict)
    """The actuators."""
    faults: dict[str, Uncertain] = Field(default_factory=dict)
    """Terms of the equations that are zero while the plant is healthy."""
    disturbances: dict[str, Uncertain] = Field(default_factory=dict)
    """Terms of the equations that vary in normal operation."""
    definitions: dict[str, Formula] = Field(default_factory=dict)
    """Named terms, in any order."""
    equations: dict[str, Formula]
    """The time derivative of each state."""
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    """Further safety limits."""
    outputs: dict[str, Output] | None = None
    """What is measured. Default: every state."""
    operating_point: Wanted = Field(default_factory=Wanted)
    """Wanted steady values, where the nominal inputs do not fix the operating point."""

    _in_indices: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="wrap")
    @classmethod
    def _with_members(cls, tables: Any, handler: Callable[[Any], Self]) -> Self:
        if not isinstance(tables, Mapping):
            return handler(tables)
        plain, used = written_out(tables)
        result = handler(plain)
        result._in_indices = used
        return result

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 < len(self.states) <= MAX_STATES:
            raise InputError(f"needs 1 to {MAX_STATES} states, not {len(self.states)}", "states")
        seen: dict[str, str] = {}
        for table in INDEXED[:7]:
            for name in getattr(self, table):
                _check_name(name, table)
                if seen.setdefault(name, table) != table:
                    raise InputError(f"is also in [{seen[name]}]; rename one", f"{table}.{name}")
        for table in ("outputs", "constraints"):
            for name, entry in (getattr(self, table) or {}).items():
                _check_name(name, table)
                if name in seen and entry.value.strip() != name:
                    raise InputError(
                        f"is also in [{seen[name]}], with another meaning; rename one",
                        f"{table}.{name}",
                    )
        for name in self.equations:
            if name not in self.states:
                raise unknown("state", name, self.states, f"equations.{name}")
        for name in self.states:
            if name not in self.equations:
                raise InputError(f'{name!r} has no equation; add {name} = "..."', "equations")
        return self


def _check_name(name: str, table: str) -> None:
    if name in RESERVED:
        raise InputError(f"{name!r} is reserved in expressions; rename it", f"{table}.{name}")
    if not re.sub(r"\[\d+\]$", "", name).isidentifier():
        raise InputError(
            f"{name[:80]!r} cannot be a name; use letters, digits and _, with no digit first", table
        )
