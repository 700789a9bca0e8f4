"""Turns a described loop into CasADi functions, with every signal put in where it is read."""

from __future__ import annotations

import graphlib
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.errors import InputError, unknown
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.solvers.graphs.building import column, function, shared

Definition = tuple[ca.SX, ca.SX]


class Wiring:
    """The functions of (x, m, s, d): states, memories and holds, settings, and a row of data.

    A row of data is (time, step, count, feeds). ``start`` gives the first x and m. ``sample`` gives
    the next m, the values (recorded columns first) and the guards. ``between`` gives the values
    between samples. ``flow`` gives x', the watched values and the tracking errors, and ``delayed``
    what enters each dead time.

    ``balances`` is ``flow`` with the residual in the row of each ``algebraic`` variable. In
    ``flow`` such a variable follows the derivative of its equation; ``defect`` is its error.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        for name in loop.placeholders:
            if name not in loop.signals:
                raise unknown("signal", name, loop.signals)
        stored = loop.memories + loop.holds
        self.x = column(*(slot.symbol for slot in loop.states))
        self.m = column(*(slot.symbol for slot in stored))
        self.s = column(*(symbol for symbol, _ in loop.settings))
        self.d = column(loop.time, loop.step, loop.count, *(symbol for symbol, _ in loop.feeds))
        self.scale = np.concatenate([np.zeros(0), *(slot.scale for slot in loop.states)])
        self.defaults = np.concatenate([np.zeros(0), *(value for _, value in loop.settings)])
        names = list(dict.fromkeys([*loop.columns, *loop.signals]))
        self.positions = {name: i for i, name in enumerate(names)}
        self.holds = column(*(slot.symbol for slot in loop.holds))
        self.shown = shown = column(loop.read(*names), *(slot.symbol for slot in loop.probes))
        groups = {"x": self.x, "m": self.m, "s": self.s, "d": self.d, "values": shown}
        self._found: dict[int, tuple[ca.SX, str, slice]] = {}
        self._places = {
            symbol.element_hash(): (group, i)
            for group, vector in groups.items()
            for i, symbol in enumerate(vector.elements())
        }

        flowing = [(loop.placeholders[name], value) for name, value in loop.signals.items()]
        flowing += [(slot.symbol, slot.change) for slot in loop.probes]
        sampling = flowing + [(slot.symbol, slot.change) for slot in loop.holds]
        starting = sampling + [(slot.symbol, slot.start) for slot in loop.states + loop.memories]
        arguments = [self.x, self.m, self.s, self.d]
        following = column(*(slot.change for slot in loop.memories), self.holds)
        guards = column(*(condition for condition, _ in loop.guards))
        # A transition that only follows another is no reason to leave the fast path.
        self.waking = [
            i
            for i, (_, action) in enumerate(loop.guards)
            if not (isinstance(action, Transition) and action.after)
        ]
        self.sample = _function("sample", arguments, sampling, [following, shown, guards])
        self.start = _function("start", arguments[2:], starting, [self.x, self.m])
        self.between = _function("between", arguments, flowing, [shown])
        rates = column(*(slot.change for slot in loop.states))
        watched = column(*(entry[0] for entry in loop.watched.values()))
        results = [rates, watched, column(*loop.errors.values())]
        self.flow = self.balances = _function("flow", arguments, flowing, results)
        entering = column(*(item.value for item in loop.delays))
        self.delayed = _function("delayed", arguments, flowing if loop.delays else [], [entering])
        spans = [self.locate(slot.symbol)[1] for slot in loop.residuals]
        self.algebraic = [i for span in spans for i in range(span.start, span.stop)]
        if own := self.algebraic:
            rates, *rest = self.balances(*arguments)
            g = rates[own]
            rates[own], slopes = 0, ca.jacobian(g, self.x[own])
            drift = ca.jtimes(g, column(self.x, loop.time), column(rates, 1))
            rates[own] = -ca.solve(slopes, drift + g / loop.step)
            self.flow = function("flow", arguments, [rates, *rest])
            self.defect = function("defect", arguments, [ca.solve(slopes, g)])

    @cached_property
    def moving(self) -> np.ndarray:
        """For each dead time, whether what enters it changes between samples."""
        values, given = self.delayed(*self.delayed.sx_in()), column(self.x, self.d[0])
        return np.array(ca.which_depends(values, given, 1, True) if values.numel() else [], bool)

    def locate(self, symbol: ca.SX) -> tuple[str, slice]:
        """Where a symbol lies: in "x", "m", "s", "d" or "values"; in "" if it is unknown."""
        if id(symbol) not in self._found:
            size = symbol.numel()
            group, first = self._places.get(symbol[0].element_hash(), ("", 0)) if size else ("s", 0)
            if len(self._found) > len(self._places):
                self._found.clear()
            # Holding the symbol keeps its id from going to another.
            self._found[id(symbol)] = (symbol, group, slice(first, first + size))
        return self._found[id(symbol)][1:]


def _function(
    name: str, arguments: list[ca.SX], definitions: Sequence[Definition], results: list[ca.SX]
) -> ca.Function:
    owner = {
        symbol.element_hash(): i
        for i, (symbols, _) in enumerate(definitions)
        for symbol in symbols.elements()
    }
    uses = {
        i: [owner[key] for used in ca.symvar(value) if (key := used.element_hash()) in owner]
        for i, (_, value) in enumerate(definitions)
    }
    sorter = graphlib.TopologicalSorter(uses)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        circle = [definitions[i][0][0].name() for i in error.args[1]]
        named = " -> ".join(part for part in circle if part != "z" and not part.startswith("z_"))
        raise InputError(
            f"signals depend on each other with no state between them ({named}); "
            "put a filter or a memory in that circle"
        ) from None
    # substitute_inplace would do this in one call, but in CasADi 3.8 it garbles function calls.
    symbols, values = column(), column()
    while ready := sorter.get_ready():
        level = ca.substitute(column(*(definitions[i][1] for i in ready)), symbols, values)
        symbols = column(symbols, *(definitions[i][0] for i in ready))
        values = column(values, level)
        sorter.done(*ready)
    results = ca.substitute(results, [symbols], [values])
    # The start runs once, and cse is slow on large calls.
    results = results if name == "start" else shared(results)
    return ca.Function(name, arguments, [ca.densify(value) for value in results])
