"""Decides whose command each input gets."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca

from ftcopt.plant import Plant
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run, Undefined
from ftcopt.simulation.loop.transitions import Assignment, Transition, Wording
from ftcopt.simulation.scenario.actuators import SAMPLES_ONLY
from ftcopt.solvers.graphs.building import column, not_finite

# With this signal, commands pass at samples only, where a supervisor has seen them. One that is not
# a number leaves its input idle, and does not stop the run.
GUARDED = "supervisor.guards.commands"
# In exported code, `INPUT.KEPT` is 1 where the last command stands in for one that is no number.
KEPT = "kept"


def connect_switchboard(
    loop: Loop, plant: Plant, driven: Mapping[str, Sequence[str]], initial: Collection[str]
) -> None:
    """Write ``INPUT.command`` and, for each controller, ``NAME.active`` and ``NAME.running``.

    Of the active controllers that are not known to have failed, the one switched on last takes an
    input, else the one listed first. If it has failed unannounced, or there is none, the input is
    idle. A controller is running while it works and has at least one input.
    """
    loop.setting(0, "switches")
    ranks, taken = {}, dict.fromkeys(driven, ca.SX(0))
    for i, name in enumerate(driven):
        active = loop.setting(name in initial, f"{name}.active", record=True)
        rank = loop.setting(1 / (i + 2), f"{name}.rank")
        ranks[name] = active * rank * (1 - loop.read(f"{name}.failed"))
    for target, steady in zip(plant.inputs, plant.operating_point.u, strict=True):
        idle = loop.read(f"{target}.idle")
        rivals = [name for name, inputs in driven.items() if target in inputs]
        best = ca.mmax(column(0, *(ranks[name] for name in rivals)))
        command = idle
        for name in rivals:
            wins = (ranks[name] > 0) * (ranks[name] == best) * loop.read(f"{name}.working")
            command = ca.if_else(wins, loop.read(f"{name}.{target}"), command)
            taken[name] = ca.fmax(taken[name], wins)
        if loop.has(GUARDED):
            command = loop.hold(ca.if_else(not_finite(command), idle, command))
        if loop.has(SAMPLES_ONLY):
            last, lost = loop.memory(steady), not_finite(command)
            loop.update(last, command := loop.hold(ca.if_else(lost, last, command)))
            loop.write(f"{target}.{KEPT}", lost, record=False)
        if not loop.has(f"{target}.command"):
            loop.write(f"{target}.command", command, plant.units[target])
        undefined = Wording(partial(_undefined, target))
        loop.wake_when(not_finite(loop.read(f"{target}.command")), undefined)
    for name, value in taken.items():
        loop.write(f"{name}.running", value)


def _undefined(name: str, run: Run) -> None:
    value = run[f"{name}.command"]
    raise Undefined(f"the command for {name} is {value}, not a finite number", run.time)


def switch(run: Run, to: str | None, reason: str, off: Iterable[str] = (), **details: Any) -> None:
    """Switch the controller ``to`` on and those in ``off`` off, and add the event."""
    off = list(off)
    for name in off:
        run.set(f"{name}.active", 0)
    if to is not None:
        run.set("switches", rank := run["switches"] + 1)
        run.set(f"{to}.active", 1)
        run.set(f"{to}.rank", rank)
    run.event("switch" if to is not None else "switch-off", reason, to=to, off=off, **details)


def switched_on(loop: Loop, name: str) -> list[Assignment]:
    """The assignments that switch a controller on, and let it take its inputs from the others."""
    rank = loop.read("switches") + 1
    return [("switches", rank), (f"{name}.active", 1), (f"{name}.rank", rank)]


def switch_when(
    loop: Loop,
    guard: Any,
    to: str | None,
    reason: str | Callable[[Run], str],
    off: Iterable[str] = (),
    also: Iterable[Assignment] = (),
    **details: Any,
) -> Transition:
    """:func:`switch` as a transition, which makes the assignments in ``also`` too.

    The guard should be one that the switch ends, such as ``tripped * (1 - loop.read("b.active"))``.
    ``details`` are as for :meth:`Loop.transition`, and may hold ``after``.
    """
    off = list(off)
    changes: list[Assignment] = [*also, *((f"{name}.active", 0) for name in off)]
    if to is not None:
        changes += switched_on(loop, to)
    kind = "switch" if to is not None else "switch-off"
    return loop.transition(guard, changes, kind, reason, to=to, off=off, **details)
