"""Refuses a loop that leaves anything to Python. Only what is known to be harmless passes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import casadi as ca

from ftcopt.errors import InputError
from ftcopt.simulation import Loop, Run
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.transitions import BetweenSamples, Schedule, Transition, Wording
from ftcopt.solvers.graphs.building import column
from ftcopt.study.study import Study

# What to use in place of a kind that decides in Python.
ALTERNATIVES = {
    "nmpc": 'set backend = "realtime", whose solver is part of the exported code',
    "flmpc": 'set solver = "daqp", whose QP the exported code solves itself',
    "mhe": 'use an observer of kind "kalman"',
    "switching": "a fallback's own recovery test is Python, so name a set for it under regions",
    "network": 'export each unit alone, with a supervisor of kind "certified" or "just-in-time"',
}
OTHERWISE = "write its decisions with Loop.transition, or leave it out with --set {key}=false"


def symbols_in_use(loop: Loop) -> set[int]:
    """The hashes of the symbols on which a signal, a state or a transition rests."""
    values = list(loop.signals.values())
    for _, action in loop.guards:
        if isinstance(action, Transition):
            values += [action.guard, *(value for _, value in action.assignments)]
            values += [action.routine.given] if action.routine else []
    slots = (*loop.states, *loop.memories, *loop.holds, *loop.probes)
    behind = {
        symbol.element_hash(): [slot.start, slot.change]
        for slot in slots
        for symbol in slot.symbol.elements()
    }
    behind |= {item.piece[0].element_hash(): [item.value] for item in loop.delays}
    used: set[int] = set()
    while found := {symbol.element_hash() for symbol in ca.symvar(column(*values))} - used:
        used |= found
        values = list({id(v): v for key in found for v in behind.get(key, ())}.values())
    return used


def check_exportable(
    study: Study, engine: Engine, run: Run, feed: ca.SX, tunable: Collection[str]
) -> None:
    """``run`` has just begun. ``feed`` has the inputs, and the user may set the ``tunable``."""
    loop, step = engine.wiring.loop, study.plant.sample_time
    for culprit, what in _left_to_python(engine, run, feed, tunable):
        key = loop._owners.get(id(culprit), "")
        role, _, name = key.partition(".")
        method = study.parts.settings.get(role, {}).get(name or role)
        remedy = ALTERNATIVES.get(getattr(method, "kind", ""), OTHERWISE.format(key=key or "KEY"))
        raise InputError(f"cannot be exported, as it {what}; {remedy}", key, study.file)
    for i, wait in engine.deciding.decisions.timers:
        samples = wait.time / step
        if abs(samples - round(samples)) > 1e-9 or (wait.leader and not round(samples)):
            raise InputError(
                f"cannot be exported, as it acts after {wait.time:g}, which is between two "
                f"samples; make that a multiple of sample_time, {step:g}",
                engine.deciding.decisions.transitions[i].owner,
                study.file,
            )


def _left_to_python(
    engine: Engine, run: Run, feed: ca.SX, tunable: Collection[str]
) -> Iterator[tuple[Any, str]]:
    loop, decisions = engine.wiring.loop, engine.deciding.decisions
    # While no callback runs, these settings stay as they are. A guard that is 0 with them is dead.
    changing = [at for places in decisions.targets.values() for group, at in places if group == "s"]
    changing += [engine.locate(loop.signals[name])[1] for name in tunable]
    settings = column(engine.s)
    for at in changing:
        settings[at] = engine.wiring.s[at]
    used = symbols_in_use(loop)
    woken = [
        action
        for guard, action in loop.guards
        if not isinstance(action, Transition)
        and not ca.substitute(guard, engine.wiring.s, settings).is_zero()
    ]
    for callback in (*woken, *loop.listeners):
        notes = column(*getattr(callback, "notes", ())).elements()
        wording = isinstance(callback, Wording) and not used & {n.element_hash() for n in notes}
        if not (wording or isinstance(callback, BetweenSamples)):
            yield callback, "decides in Python"
    for symbol, values in loop.feeds:
        if symbol is not feed and not isinstance(values, Schedule):
            yield values, "is fed with values that Python works out for each run"
    for starter in loop.starters:
        # Timers for the first sample have gone off by now, so each starter is called again.
        run.timers.clear()
        starter(run)
        if not all(isinstance(callback, Wording) for *_, callback in run.timers):
            yield starter, "acts at times that Python keeps"
