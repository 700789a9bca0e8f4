"""The one ordinary differential equation that every method designs on.

Simulation is exact. For the methods, an algebraic variable becomes a state that follows the
derivative of its equation, and a dead time becomes the states of a Padé approximation. So no method
handles either by itself.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ftcopt.errors import InputError, located, unknown
from ftcopt.plant.expression import last_call, parse
from ftcopt.plant.tables import Output, PlantTables, State

MAX_DEAD_TIMES = 200


@dataclass(frozen=True)
class DeadTime:
    """``delay(value, time)``, which the definition ``name`` approximates by the ``states``.

    That definition is the first state plus the parameter ``error``. The parameter is zero, unless
    the exact delayed value is at hand, as it is in a simulation.
    """

    name: str
    value: str
    time: str
    length: float
    states: tuple[str, ...]

    @property
    def error(self) -> str:
        """The name of the parameter."""
        return f"{self.name}_error"

    def equations(self) -> dict[str, str]:
        """Padé's (60 - 24 s + 3 s²) / (60 + 36 s + 9 s² + s³), or 1 / (1 + s), with s = time d/dt.

        In this form each state equals the value at rest, and so has its unit and its scale.
        """
        e, (y, *more) = f"({self.value})", self.states
        rates = [f"{e} - {y}"]
        if more:
            a, b = more
            rates = [f"3 * {e} + 6 * {a} - 9 * {y}", f"10 * {b} - 4 * {e} - 6 * {y}", *rates]
        return {x: f"({rate}) / ({self.time})" for x, rate in zip(self.states, rates, strict=True)}


@dataclass(frozen=True)
class Explicit:
    """``tables`` list the declared states, then the ``algebraic`` ones, then the ``auxiliary``.

    The equation of an algebraic variable there is the expression that is zero. ``readings`` gives
    the delayed term that each late output shows, ``periods`` each analyser's time between
    readings, and ``rates`` each input's rate limit. ``fixed`` holds, with what it is, each
    expression of the parameters whose value has shaped the model.
    """

    tables: PlantTables
    algebraic: tuple[str, ...] = ()
    dead_times: tuple[DeadTime, ...] = ()
    readings: Mapping[str, str] = field(default_factory=dict)
    periods: Mapping[str, float] = field(default_factory=dict)
    rates: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, str] = field(default_factory=dict)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The states that only approximate dead times."""
        return tuple(state for item in self.dead_times for state in item.states)

    @property
    def declared(self) -> tuple[str, ...]:
        """The states that the user wrote differential equations for."""
        names = tuple(self.tables.states)
        return names[: len(names) - len(self.algebraic) - len(self.auxiliary)]

    @property
    def features(self) -> list[str]:
        """What the plant has beyond ordinary differential equations with a steady state."""
        found = {
            "dead time": self.dead_times,
            "analysers": self.periods,
            "rate limits": self.rates,
            "algebraic variables": self.algebraic,
            "no steady state": self.tables.operating_point.start is not None,
        }
        return [name for name, present in found.items() if present]

    def key(self, state: str) -> str:
        """Where the equation of a state stands in the study."""
        return f"algebraic.{state}.zero" if state in self.algebraic else f"equations.{state}"


def explicit_form(spec: PlantTables, number: Callable[[str, str], float]) -> Explicit:
    """``number(text, key)`` gives the value of an expression of the parameters."""

    def positive(table: str, entries: Mapping[str, Any], key: str) -> dict[str, float]:
        texts = {name: text for name, item in entries.items() if (text := getattr(item, key))}
        found = {name: number(text, f"{table}.{name}.{key}") for name, text in texts.items()}
        for name, value in found.items():
            finder.fixed[texts[name]] = f"{table}.{name}.{key}"
            if value <= 0:
                raise InputError(f"must be positive, not {value:g}", f"{table}.{name}.{key}")
        return found

    outputs, finder = spec.outputs, _Finder(spec, number)
    if outputs is None:
        outputs = {name: Output(value=name) for name in spec.states}
    definitions = {k: finder.replaced(v, f"definitions.{k}") for k, v in spec.definitions.items()}
    equations = {k: finder.replaced(v, f"equations.{k}") for k, v in spec.equations.items()}
    for name, entry in spec.algebraic.items():
        equations[name] = finder.replaced(entry.zero, f"algebraic.{name}.zero")
    valued: dict[str, dict[str, Any]] = {"outputs": outputs, "constraints": spec.constraints}
    for table, entries in valued.items():
        texts = {k: finder.replaced(v.value, f"{table}.{k}") for k, v in entries.items()}
        valued[table] = {k: v.model_copy(update={"value": texts[k]}) for k, v in entries.items()}
    late = {
        name: finder.delayed(entry.value, entry.delay, f"outputs.{name}.delay")
        for name, entry in valued["outputs"].items()
        if entry.delay
    }
    delayed = {item.name for item in finder.found.values()}
    readings = {name: term for name, term in late.items() if term in delayed}
    states: dict[str, State] = {**spec.states, **spec.algebraic}
    parameters = dict(spec.parameters)
    for item in finder.found.values():
        states |= dict.fromkeys(item.states, State())
        equations |= item.equations()
        definitions[item.name], parameters[item.error] = f"{item.states[0]} + {item.error}", "0"
    changed = {"states": states, "parameters": parameters, "equations": equations}
    return Explicit(
        spec.model_copy(update={**changed, **valued, "definitions": definitions, "algebraic": {}}),
        tuple(spec.algebraic),
        tuple(finder.found.values()),
        readings,
        positive("outputs", outputs, "every"),
        positive("inputs", spec.inputs, "rate"),
        finder.fixed,
    )


class _Finder:
    """Gives each distinct dead time a name that the plant does not use."""

    def __init__(self, spec: PlantTables, number: Callable[[str, str], float]) -> None:
        self._spec, self._number = spec, number
        self.found: dict[tuple[Any, ...], DeadTime] = {}
        self.fixed = dict.fromkeys(spec._in_indices, "an index")
        tables = (spec.parameters, spec.states, spec.algebraic, spec.inputs, spec.faults)
        others = (spec.disturbances, spec.definitions)
        self._known = {name for table in (*tables, *others) for name in table}
        self._results = {*spec.constraints, *(spec.outputs or ())}
        self._prefix = "delay"
        while any(re.match(rf"{self._prefix}\d", name) for name in self._known | self._results):
            self._prefix += "_"

    def replaced(self, text: str, key: str) -> str:
        """``text`` with a name in place of each call of delay."""
        with located(key):
            while "delay" in text and (call := last_call(text, "delay")):
                before, arguments, after = call
                if len(arguments) != 2:
                    raise InputError("a dead time is written delay(expression, time)")
                text = f"{before}({self.delayed(arguments[0], arguments[1], '')}){after}"
        return text

    def delayed(self, value: str, time: str, key: str) -> str:
        """The term that stands for ``value`` as it was ``time`` ago."""
        with located(key):
            if varying := set(parse(time).names) - set(self._spec.parameters):
                raise InputError(
                    f"a dead time must be constant, but {min(varying)!r} is not a parameter"
                )
            if (length := self._number(time, "")) < 0:
                raise InputError(f"a dead time cannot be negative, but {time} is {length:g}")
            for name in set(parse(value).names) - self._known:
                if name in self._results:
                    raise InputError(
                        f"to delay {name!r}, give its value a name under [definitions]"
                    )
                raise unknown("name", name, sorted(self._known))
            if length == 0:
                self.fixed[time] = "a dead time that is 0 in the plant"
                return f"({value})"
            if (identity := (parse(value).program, parse(time).program)) not in self.found:
                if len(self.found) == MAX_DEAD_TIMES:
                    raise InputError(f"a plant can have at most {MAX_DEAD_TIMES} dead times")
                name = f"{self._prefix}{len(self.found) + 1}"
                # Within a sample, a single lag is as good as the readings can tell.
                order = 1 if length <= 0.5 * (self._spec.sample_time or 0) else 3
                states = tuple(f"{name}[{i + 1}]" for i in range(order))
                self.found[identity] = DeadTime(name, value, time, length, states)
                self._known.add(name)
        return self.found[identity].name
