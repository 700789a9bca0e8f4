"""The C sources of a block: the loop's own functions, and tables by which ``step.c`` runs them."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from string import Template
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.deployment.blocks import STATUS, Block, Port
from ftcopt.deployment.c.flow import Flow
from ftcopt.deployment.c.graphs import Graphs, operations, template
from ftcopt.deployment.c.text import (
    DOUBLES,
    INTS,
    defines,
    identifier,
    identifiers,
    literal,
    number,
    remark,
    table,
)
from ftcopt.deployment.vectors import Vectors
from ftcopt.errors import InputError
from ftcopt.simulation.loop.transitions import Schedule, Transition
from ftcopt.simulation.tables import whole_rate

MAX_TABLE, MAX_SIGNAL_VALUES = 2_000_000, 5000
_GROUPS = ("inputs", "outputs", "settings", "signals")


def details_of(transition: Transition) -> str:
    """What is known of an event before the run, as text."""
    shown = {k: " ".join(v) if isinstance(v, list) else v for k, v in transition.fixed.items()}
    return ", ".join(f"{k} = {v}" for k, v in shown.items() if k != "kind" and v not in (None, ""))


class Program:
    """Made from a block whose engine has just begun a run. ``name`` starts each public name."""

    def __init__(self, block: Block) -> None:
        self.block, engine = block, block.engine
        stem = identifier(block.study.name).lower()
        stem = stem if stem[:1].isalpha() else f"study_{stem}".strip("_")
        self.name = f"{stem}_{'plant' if block.is_plant else 'control'}"
        self._wiring, self._decisions = wiring, decisions = engine.wiring, engine.deciding.decisions
        ends = np.cumsum([0, *(len(getattr(engine, group)) for group in "xmsd")]).tolist()
        self._first, self._size = dict(zip("xmsd", ends, strict=False)), ends[-1]
        self._settings = engine.s.copy()
        self.events = [i for i, each in decisions.transitions.items() if each.kind]
        """The transitions that have an event; a place in this list is its code."""
        self._flow = Flow(block, self._place)
        self._stores = list(dict.fromkeys(r.store for r in decisions.routines.values()))
        self._pasts = list(dict.fromkeys(r.past for r in decisions.routines.values() if r.past))
        functions = {"sample": wiring.sample, "start": wiring.start, "choose": decisions.choose}
        functions |= {f"effect_{i}": decisions.effect(i) for i, t in decisions.targets.items() if t}
        functions |= {f"routine_{i}": each.function for i, each in decisions.routines.items()}
        self._functions = functions | self._flow.functions
        self._graphs = Graphs({f"f_{key}": each for key, each in self._functions.items()})

    def _place(self, symbol: ca.SX) -> int:
        group, where = self._wiring.locate(symbol)
        return self._first[group] + where.start

    def _arrays(self) -> dict[str, int]:
        """The sizes of the arrays of doubles in the state."""
        functions, routines = self._functions, self._decisions.routines
        results = [f.nnz_out(0) for name, f in functions.items() if name.startswith("effect")]
        results += [routine.function.nnz_out(1) for routine in routines.values()]
        sizes = {
            "v": self._size,
            **dict(
                zip(
                    ("next", "values", "guards"),
                    map(functions["sample"].nnz_out, range(3)),
                    strict=True,
                )
            ),
            "result": max([self._first["m"], *results]),
            "given": max((routine.given.numel() for routine in routines.values()), default=0),
            "stores": sum(len(store.first) for store in self._stores),
            "stored": max((len(store.first) for store in self._stores), default=0),
            "past": sum(past.length * (3 + len(past.names)) for past in self._pasts),
            "history": self._flow.history,
            "w": self._graphs.most("sz_w"),
            "scratch": self._graphs.scratch,
        }
        return {name: max(size, 1) for name, size in sizes.items()}

    @property
    def _most_events(self) -> int:
        return max(sum(self._decisions.most[i] for i in self.events), 1)

    def budget(self) -> dict[str, int]:
        """The bytes of the state on a 64-bit target, and the most operations in one step."""
        block, decisions, known = self.block, self._decisions, dict[int, int]()
        cost = {name: operations(function, known) for name, function in self._functions.items()}
        work = cost["start"] + (1 + block.is_plant) * cost["sample"] + cost["choose"]
        for i, times in decisions.most.items():
            once = cost["choose"] + (
                cost[f"effect_{i}"] + cost["sample"] if decisions.targets[i] else 0
            )
            if routine := decisions.routines.get(i):
                once += cost[f"routine_{i}"] * (routine.past.length if routine.past else 1)
            work += times * once
        words = sum(self._arrays().values()) + self._graphs.most("sz_iw") + len(decisions.timers)
        words += len(block.outputs) + len(block.settings) + len(block.signals) + 5
        return {
            "state_bytes": 8 * (words + (self._most_events + 2) // 2),
            "most_operations": work + self._flow.operations(cost),
        }

    def _filled(self, file: str, **parts: Any) -> str:
        study = self.block.study
        title = (
            f"The {'plant' if self.block.is_plant else 'control system'} of {remark(study.name)}."
        )
        own = {"name": self.name, "NAME": self.name.upper(), "design": study.fingerprint[:16]}
        return Template(template(file)).substitute(own | parts, title=title)

    def header(self, notes: Iterable[str]) -> str:
        """The header, with these paragraphs at its top."""
        block, plant = self.block, self.block.study.plant
        arrays = [f"double {name}[{size}];" for name, size in self._arrays().items()]
        arrays += [
            f"long iw[{self._graphs.most('sz_iw')}], waits[{len(self._decisions.timers) + 1}];"
        ]
        paragraphs = (
            textwrap.fill(remark(n), 100, initial_indent="   ", subsequent_indent="   ")
            for n in notes
        )
        return self._filled(
            "step.h",
            period=remark(f"{plant.sample_time:g} {plant.time_unit}".strip()),
            sample_time=number(float(plant.sample_time)),
            notes="\n\n".join(paragraphs),
            most_events=self._most_events,
            memory=textwrap.indent("\n".join(arrays), "    "),
            **{
                group: self._places(word, group, getattr(block, group))
                for group, word in zip(_GROUPS, ("IN", "OUT", "SET", "SIGNAL"), strict=True)
            },
        )

    def _places(self, word: str, group: str, ports: Sequence[Port]) -> str:
        prefix, lines = self.name.upper(), ["enum {"]
        for name, port in zip(identifiers(port.name for port in ports), ports, strict=True):
            said = (
                port.name
                + f" [{port.unit}]" * bool(port.unit)
                + f": {port.about}" * bool(port.about)
            )
            lines.append(f"  {prefix}_{word}_{name}, /* {remark(said)} */")
        return "\n".join([*lines, f"  {prefix}_{group.upper()} /* how many there are */", "};"])

    def source(self) -> str:
        """The code."""
        parts = [*self._layout(), *self._transitions(), *self._schedules(), *self._flow.tables()]
        return self._filled("step.c", graphs=self._graphs.source, tables="\n".join(parts))

    def _layout(self) -> Iterable[str]:
        block, positions, graphs = self.block, self._wiring.positions, self._graphs
        yield defines(
            IS_PLANT=int(block.is_plant),
            WHOLE_RATE=int(bool(rate := whole_rate(block.study.plant.sample_time))),
            RATE=float(rate or 1),
            STATES=self._first["m"],
            **{f"FIRST_{group.upper()}": self._first[group] for group in "msd"},
            FIRST_INPUT=self._place(block.feed),
            STATUS=positions[STATUS],
            ARGS=max(graphs.most("sz_arg"), 6),
            RESULTS=max(graphs.most("sz_res"), 3),
        )
        for group in _GROUPS:
            labels = [(literal(port.name), literal(port.unit)) for port in getattr(block, group)]
            yield table(f"const {self.name}_label", f"{self.name}_{group}", labels, "{0, 0}")
        signals = self._wiring.loop.signals
        yield table(INTS, "output_places", [positions[port.name] for port in block.outputs])
        yield table(INTS, "signal_places", [positions[port.name] for port in block.signals])
        yield table(INTS, "setting_places", [self._place(signals[p.name]) for p in block.settings])
        yield table(DOUBLES, "first_inputs", [float(port.first) for port in block.inputs])
        yield table(DOUBLES, "first_outputs", [float(port.first) for port in block.outputs])
        yield table(DOUBLES, "first_settings", self._settings)

    def _transitions(self) -> Iterable[str]:
        decisions, step = self._decisions, self.block.study.plant.sample_time
        starts = itertools.accumulate((len(store.first) for store in self._stores), initial=0)
        stores = {
            store: (at, len(store.first)) for store, at in zip(self._stores, starts, strict=False)
        }
        rows, targets = [], list[tuple[int, int]]()
        for i in range(len(decisions.actions)):
            own = [
                (self._first[g] + at.start, at.stop - at.start)
                for g, at in decisions.targets.get(i, ())
            ]
            routine = decisions.routines.get(i)
            rows.append(
                (
                    f"f_effect_{i}" if own else 0,
                    f"f_routine_{i}" if routine else 0,
                    (len(targets), len(own)),
                    stores[routine.store] if routine else (0, 0),
                    self._pasts.index(routine.past) if routine and routine.past else -1,
                    self.events.index(i) if i in self.events else -1,
                )
            )
            targets += own
        leaders = {id(each): i for i, each in decisions.transitions.items()}
        timers = [
            (leaders.get(id(w.leader), -1), i, round(w.time / step)) for i, w in decisions.timers
        ]
        pasts, remembered, used = [], list[int](), 0
        for past in self._pasts:
            pasts.append((used, past.length, (len(remembered), len(past.names))))
            remembered += [self._wiring.positions[name] for name in past.names]
            used += past.length * (3 + len(past.names))
        first = np.concatenate([np.zeros(0), *(store.first for store in self._stores)])
        stored = np.flatnonzero(first)
        yield defines(ACTIONS=len(rows), TIMERS=len(timers), PASTS=len(pasts), STORED=len(stored))
        # Callbacks only word events, so they get no turn here.
        ready = [turn * (i in decisions.transitions) for i, turn in enumerate(decisions.ready)]
        yield table(DOUBLES, "ready", ready)
        yield table(
            "static const struct transition", "transitions", rows, "{0, 0, {0, 0}, {0, 0}, 0, 0}"
        )
        yield table("static const struct span", "targets", targets, "{0, 0}")
        yield table("static const struct timer", "timers", timers, "{0, 0, 0}")
        yield table("static const struct past", "pasts", pasts, "{0, 1, {0, 0}}")
        yield table(INTS, "remembered", remembered)
        yield table(INTS, "stored_places", stored)
        yield table(DOUBLES, "stored_values", first[stored])
        told = [decisions.transitions[i] for i in self.events]
        events = [tuple(map(literal, (t.kind, t.owner, details_of(t)))) for t in told]
        yield table(f"const {self.name}_event", f"{self.name}_events", events, "{0, 0, 0}")

    def _schedules(self) -> Iterable[str]:
        loop, step = self._wiring.loop, self.block.study.plant.sample_time
        found: list[tuple[Any, ...]] = []
        for symbol, schedule in loop.feeds:
            if isinstance(schedule, Schedule) and (size := symbol.numel()):
                count = math.ceil(schedule.settled / step) + 2
                if count * size > MAX_TABLE:
                    raise InputError(
                        f"cannot be exported, as it needs a table of {count:,} samples; lengthen "
                        "sample_time, or let it settle sooner",
                        loop._owners[id(schedule)] or "setpoints",
                    )
                rows = np.reshape(
                    schedule.values(np.arange(count, dtype=float), self.block.times(count)),
                    (count, size),
                )
                rows = rows[: 2 + np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)]
                yield table(DOUBLES, name := f"schedule_{len(found)}", rows.ravel())
                found.append(((self._place(symbol), size), len(rows), name))
        yield defines(SCHEDULES=len(found))
        yield table("static const struct schedule", "schedules", found, "{{0, 0}, 1, 0}")

    def self_test(self, vectors: Vectors) -> str:
        """The program that replays these vectors."""
        samples, made = zip(*vectors.events, strict=True) if vectors.events else ((), ())
        every = max(math.ceil(vectors.signals.size / MAX_SIGNAL_VALUES), 1)
        parts = [
            defines(SAMPLES=len(vectors.inputs), TOLERANCE=vectors.tolerance, EVERY=every),
            table(DOUBLES, "scales", [float(port.scale) for port in self.block.outputs]),
            table(DOUBLES, "inputs", vectors.inputs.ravel()),
            table(DOUBLES, "outputs", vectors.outputs.ravel()),
            table(DOUBLES, "signal_scales", vectors.signal_scales),
            table(DOUBLES, "signals", vectors.signals[::every].ravel()),
            table("static const char", "statuses", vectors.statuses),
            table("static const long", "event_samples", samples, "-1"),
            table(INTS, "event_codes", map(self.events.index, made)),
        ]
        return self._filled("selftest.c", tables="\n".join(parts))
