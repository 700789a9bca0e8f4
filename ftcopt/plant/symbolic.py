"""A plant's tables as CasADi expressions."""

from __future__ import annotations

import graphlib
import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import maximum_bipartite_matching

from ftcopt.arrays import Array
from ftcopt.errors import InputError, located, unknown
from ftcopt.plant.explicit import explicit_form
from ftcopt.plant.expression import parse
from ftcopt.plant.linear import Linearisation
from ftcopt.plant.tables import PlantTables
from ftcopt.settings import check_order, validated
from ftcopt.solvers.graphs.building import column

Changes = Mapping[str, Any] | None


@dataclass(frozen=True)
class Limit:
    """A safety limit on a state or on a constraint's value; a missing side is infinite."""

    name: str
    min: float
    max: float


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state ``x`` and the inputs ``u`` that hold it; ``values`` has both by name."""

    x: Array
    u: Array
    values: dict[str, float]


class SymbolicModel:
    """A plant without the search for its operating point and scales, which are built on this."""

    operating_point: OperatingPoint

    @property
    def sample_time(self) -> float:
        raise NotImplementedError

    def __init__(self, tables: Mapping[str, Any] | PlantTables) -> None:
        self.tables = spec = validated(PlantTables, tables)
        self.name, self.time_unit = spec.name, spec.time_unit
        self._positions: dict[str, dict[str, int]] = {}
        self._order = in_order(spec.parameters, "parameters")
        self.parameters: dict[str, float] = dict.fromkeys(spec.parameters, math.nan)
        for name in self._order:
            self.parameters[name] = self.number(spec.parameters[name], f"parameters.{name}")
        self.ode = explicit_form(spec, self.number)
        spec = self.ode.tables
        self.parameters |= {item.error: 0.0 for item in self.ode.dead_times}
        self._order += [item.error for item in self.ode.dead_times]
        self.states, self.inputs = tuple(spec.states), tuple(spec.inputs)
        self.faults, self.disturbances = tuple(spec.faults), tuple(spec.disturbances)
        groups = (self.states, self.inputs, self.faults, self.disturbances, self.parameters)
        self.symbols = [ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names)) for names in groups]
        self.x, self.u, self.f, self.w, self.p = self.symbols
        self.terms: dict[str, ca.SX] = {}
        for names, vector in zip(groups, self.symbols, strict=True):
            self.terms.update(zip(names, ca.vertsplit(vector), strict=True))
        self.terms.update(dict.fromkeys(spec.definitions))
        for name in in_order(spec.definitions, "definitions"):
            self.terms[name] = self.term(spec.definitions[name], f"definitions.{name}")
        # The rate of each state, but for an algebraic one the expression that is zero.
        self.balances = [self.term(spec.equations[n], self.ode.key(n)) for n in self.states]
        _check_index(self)
        self._read_outputs()
        self._read_limits()
        self._read_inputs()
        self.ranges = {
            name: self._bounds(entry, f"{table}.{name}")
            for table in ("faults", "disturbances")
            for name, entry in getattr(spec, table).items()
        }

    def _read_outputs(self) -> None:
        spec = self.ode.tables
        outputs = spec.outputs or {}
        self.outputs = tuple(outputs)
        values = {name: self.term(out.value, f"outputs.{name}") for name, out in outputs.items()}
        late = {name: self.terms[term] for name, term in self.ode.readings.items()}
        self._measure = self.function(list((values | late).values()))
        self.terms.update(values)
        self.units: dict[str, str] = {}
        tables: list[Any] = [spec.states, spec.inputs, spec.faults, spec.disturbances]
        for table in (*tables, outputs, spec.constraints):
            for name, entry in table.items():
                inherited = self.units.get(getattr(entry, "value", "").strip(), "")
                self.units[name] = entry.unit or inherited

    def _read_limits(self) -> None:
        spec = self.ode.tables
        bounds = [self._bounds(entry, f"states.{name}") for name, entry in spec.states.items()]
        self.state_min, self.state_max = np.array(bounds).T
        limits = [Limit(name, *pair) for name, pair in zip(self.states, bounds, strict=True)]
        self.limits = [limit for limit in limits if (limit.min, limit.max) != (-np.inf, np.inf)]
        for name, entry in spec.constraints.items():
            value = self.term(entry.value, f"constraints.{name}.value")
            if name in self.outputs and not ca.is_equal(value, self.terms[name], 50):
                raise InputError("is also an output, with another meaning", f"constraints.{name}")
            self.terms[name] = value
            self.limits.append(Limit(name, *self._bounds(entry, f"constraints.{name}")))
        self._limited = self.function([self.terms[limit.name] for limit in self.limits])

    def _read_inputs(self) -> None:
        columns: dict[str, list[ca.SX]] = {"min": [], "max": [], "nominal": []}
        for name, entry in self.tables.inputs.items():
            for side, default in (("min", -np.inf), ("max", np.inf), ("nominal", 0.0)):
                text, key = getattr(entry, side), f"inputs.{name}.{side}"
                value = ca.SX(default) if text is None else self.term(text, key)
                if ca.depends_on(value, ca.vertcat(self.u, self.f, self.w)):
                    raise InputError("may depend on states and parameters only", key)
                columns[side].append(value)
            low, high = (self.substituted(columns[side][-1]) for side in ("min", "max"))
            if low.is_constant() and high.is_constant():
                check_order(float(low), float(high), f"inputs.{name}")
        self._low, self._high, self._nominal = map(self.function, columns.values())

    def _bounds(self, entry: Any, key: str) -> tuple[float, float]:
        low = -math.inf if entry.min is None else self.number(entry.min, f"{key}.min")
        high = math.inf if entry.max is None else self.number(entry.max, f"{key}.max")
        check_order(low, high, key)
        return low, high

    def number(self, text: str, key: str = "") -> float:
        """The value of an expression of the parameters."""
        with located(key):
            return parse(text).number(self.parameters)

    def term(self, text: str, key: str = "") -> ca.SX:
        """An expression of the plant's names, in the symbols ``x``, ``u``, ``f``, ``w``, ``p``."""
        with located(key):
            if "interp" in text:
                # Only numbers show whether a table of parameters rises.
                parse(text).evaluate(ChainMap(self.parameters, self.terms))
            return parse(text).evaluate(self.terms)

    def substituted(self, value: ca.SX) -> ca.SX:
        """``value`` with the nominal parameters put in."""
        return ca.substitute(value, self.p, ca.SX(self.parameter_vector()))

    def function(self, values: Sequence[ca.SX]) -> ca.Function:
        """The function (x, u, f, w, p) -> ``values`` stacked."""
        return ca.Function("plant", self.symbols, [ca.densify(ca.vertcat(ca.SX(0, 1), *values))])

    def parameter_vector(self, changes: Changes = None) -> Any:
        """``p`` with ``changes`` made and passed on to the parameters defined from them.

        A change is a value, or a function of the value that the parameter would have had.
        """
        if not changes:
            return np.array(list(self.parameters.values()), dtype=float)
        for name in changes:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        values: dict[str, Any] = dict(self.parameters)
        moved = set(changes)
        for name in self._order:
            expression = parse(self.ode.tables.parameters[name])
            if moved.intersection(expression.names):
                values[name] = expression.evaluate(values)
                moved.add(name)
            if name in changes:
                change = changes[name]
                values[name] = change(values[name]) if callable(change) else change
        vector = ca.vertcat(ca.SX(0, 1), *values.values())
        return ca.evalf(vector).full().ravel() if vector.is_constant() else vector

    def call(
        self,
        function: ca.Function,
        x: Any,
        u: Any = None,
        f: Any = None,
        w: Any = None,
        parameters: Changes = None,
    ) -> Any:
        """Evaluate a function made by :meth:`function`, with the usual defaults."""
        result = function(
            x,
            self.operating_point.u if u is None else u,
            0 if f is None else f,
            0 if w is None else w,
            self.parameter_vector(parameters),
        )
        return result.full().ravel() if isinstance(result, ca.DM) else result

    def derivative(
        self, x: Any, u: Any = None, f: Any = None, w: Any = None, parameters: Changes = None
    ) -> Any:
        """x', for inputs as the plant receives them: nothing is clipped here."""
        return self.call(self._derivative, x, u, f, w, parameters)

    def measure(
        self, x: Any, u: Any = None, f: Any = None, w: Any = None, parameters: Changes = None
    ) -> Any:
        """The outputs."""
        return self.call(self._measure, x, u, f, w, parameters)

    def limited(
        self, x: Any, u: Any = None, f: Any = None, w: Any = None, parameters: Changes = None
    ) -> Any:
        """The value that each of ``limits`` bounds."""
        return self.call(self._limited, x, u, f, w, parameters)

    def input_limits(self, x: Any, parameters: Changes = None) -> tuple[Any, Any]:
        """The least and the greatest inputs at ``x``; infinite where there is no limit."""
        return (
            self.call(self._low, x, 0, parameters=parameters),
            self.call(self._high, x, 0, parameters=parameters),
        )

    def nominal_inputs(self, x: Any, parameters: Changes = None) -> Any:
        """The inputs' ``nominal`` expressions at ``x``."""
        return self.call(self._nominal, x, 0, parameters=parameters)

    def saturate(self, x: Any, u: Any, parameters: Changes = None) -> Any:
        """``u`` within its limits at ``x``. Where they cross, the lower one holds."""
        low, high = self.input_limits(x, parameters)
        if isinstance(low, np.ndarray) and not isinstance(u, ca.SX | ca.MX):
            return np.maximum(np.minimum(np.ravel(u), high), low)
        return ca.fmax(ca.fmin(u, high), low)

    def index(self, group: str, names: Sequence[str], key: str = "") -> list[int]:
        """The positions of ``names`` among the "states", "inputs", "faults", "outputs", ..."""
        if group not in self._positions:
            self._positions[group] = {name: i for i, name in enumerate(getattr(self, group))}
        known = self._positions[group]
        for name in names:
            if name not in known:
                own = {*self.ode.auxiliary, *(item.error for item in self.ode.dead_times)}
                raise unknown(group[:-1], name, (n for n in known if n not in own), key)
        return [known[name] for name in names]

    def label(self, name: str) -> str:
        """An axis label with the unit, for a name of the plant or for "t"."""
        name, unit = ("time", self.time_unit) if name == "t" else (name, self.units.get(name, ""))
        return f"{name} ({unit})" if unit else name

    @cached_property
    def direct(self) -> dict[str, tuple[str, float, float]]:
        """The states that one sensor reads alone: state -> (output, a, b) for y = a x + b."""
        found: dict[str, tuple[str, float, float]] = {}
        late = {*self.ode.readings, *self.ode.periods}
        names, states = [n for n in self.outputs if n not in late], set(self.states)
        values = self.substituted(column(*(self.terms[name] for name in names)))
        values = ca.substitute(values, ca.vertcat(self.f, self.w), 0)
        for name, value in zip(names, values.elements(), strict=True):
            if len(used := ca.symvar(value)) != 1 or used[0].name() not in states:
                continue
            if value.is_symbolic():
                found.setdefault(value.name(), (name, 1.0, 0.0))
            elif _is_arithmetic(value):
                slope = ca.jacobian(value, used[0])
                line = ca.Function("line", used, [slope, value])
                gain, offset = map(float, line(0))
                if gain and math.isfinite(gain + offset) and slope.is_constant():
                    found.setdefault(used[0].name(), (name, gain, offset))
        return found

    def linearise(
        self, x: Any = None, u: Any = None, f: Any = None, w: Any = None, parameters: Changes = None
    ) -> Linearisation:
        """The Jacobians at a point, by default the operating point."""
        x = self.operating_point.x if x is None else x
        u = self.operating_point.u if u is None else u
        point = (x, u, 0 if f is None else f, 0 if w is None else w)
        matrices = self._jacobians(*point, self.parameter_vector(parameters))
        return Linearisation(*(matrix.full() for matrix in matrices))

    @cached_property
    def _jacobians(self) -> ca.Function:
        return self._slopes(self._derivative(*self.symbols))

    @cached_property
    def _derivative(self) -> ca.Function:
        return self.function(explicit_rates(self, self.balances))

    def _slopes(self, rates: ca.SX) -> ca.Function:
        values = (rates, self._measure(*self.symbols))
        slopes = [ca.jacobian(value, by) for value in values for by in self.symbols[:4]]
        return ca.Function("jacobians", self.symbols, slopes)

    def vector(
        self, group: str, values: Mapping[str, float], default: Array, key: str = ""
    ) -> Array:
        """``default`` with the entries named in ``values`` replaced."""
        result = np.array(default, dtype=float)
        result[self.index(group, list(values), key)] = list(values.values())
        return result


def _is_arithmetic(value: ca.SX) -> bool:
    """Whether it only adds, multiplies and divides. A step has a constant slope too."""
    function = ca.Function("value", ca.symvar(value), [value])
    allowed = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_NEG, ca.OP_TWICE}
    allowed |= {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV}
    return all(function.instruction_id(k) in allowed for k in range(function.n_instructions()))


def explicit_rates(plant: SymbolicModel, balances: Sequence[ca.SX]) -> list[ca.SX]:
    """The rates of all states. Where g(x, z) = 0 fixes z, z' = -g_z^-1 (g_x x' + g / time).

    That is exact while the inputs in g are steady. The last term draws z back to g = 0.
    """
    if not plant.ode.algebraic:
        return list(balances)
    own, rates = plant.index("states", plant.ode.algebraic), column(*balances)
    g = rates[own]
    jumps = ca.depends_on(g, ca.vertcat(plant.u, plant.f, plant.w))
    rates[own] = 0
    drift = ca.jtimes(g, plant.x, rates) + g / plant.sample_time * (4 if jumps else 1)
    rates[own] = -ca.solve(ca.jacobian(g, plant.x[own]), drift)
    return rates.elements()


def balance_slopes(plant: SymbolicModel) -> Linearisation:
    """The Jacobians of ``plant.balances`` and of the outputs, at the operating point."""
    point, slopes = plant.operating_point, plant._slopes(column(*plant.balances))
    return Linearisation(
        *(m.full() for m in slopes(point.x, point.u, 0, 0, plant.parameter_vector()))
    )


def slopes_at(plant: SymbolicModel, values: ca.SX, by: ca.SX, point: OperatingPoint) -> Array:
    """The Jacobian of ``values`` at a point, with 0 for a slope that is not finite."""
    slopes = ca.Function("slopes", plant.symbols, [ca.jacobian(values, by)])
    found = slopes(point.x, point.u, 0, 0, plant.parameter_vector()).full()
    return np.nan_to_num(found, posinf=0, neginf=0)


def _check_index(plant: SymbolicModel) -> None:
    """Refuse algebraic equations that cannot fix their variables, whatever the numbers."""
    if not (names := plant.ode.algebraic):
        return
    own = plant.index("states", names)
    pattern = ca.jacobian_sparsity(column(*plant.balances)[own], plant.x[own])
    matched = maximum_bipartite_matching(ca.DM.ones(pattern).sparse().tocsr(), "column")
    for name in (name for name, partner in zip(names, matched, strict=True) if partner < 0):
        raise InputError(
            "holds no algebraic variable that it could fix, so the plant has an index above 1. "
            f"Differentiate this equation by hand until {name} appears in it",
            plant.ode.key(name),
        )


def limit_bounds(plant: SymbolicModel, parameters: Changes = None) -> tuple[Any, Any]:
    """The lower and the upper bounds of ``plant.limits``, which follow the parameters in them."""
    entries: dict[str, Any] = {**plant.ode.tables.states, **plant.tables.constraints}
    term = cache(plant.term)
    sides = [
        [
            ca.SX(none) if (text := getattr(entries[limit.name], side)) is None else term(text)
            for limit in plant.limits
        ]
        for side, none in (("min", -np.inf), ("max", np.inf))
    ]
    low, high = (plant.call(plant.function(side), 0, 0, parameters=parameters) for side in sides)
    return low, high


def in_order(table: Mapping[str, str], key: str) -> list[str]:
    """The names of ``table``, each after those that it uses."""
    uses = {}
    for name, text in table.items():
        with located(f"{key}.{name}"):
            uses[name] = [used for used in parse(text).names if used in table]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        circle = " -> ".join(cycle[:12])
        raise InputError(f"is circular ({circle}); break the circle", f"{key}.{cycle[0]}") from None
