"""Conditions that must last before they count, such as having left the sector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.plant.forms.qlpv.polytope import MatrixPolytope
from ftcopt.simulation import Loop, Run
from ftcopt.solvers.graphs.building import column

Callback = Callable[[Run], None]


def latch(
    loop: Loop,
    rise: tuple[ca.SX, float, Callback],
    fall: tuple[ca.SX, float, Callback | None],
) -> ca.SX:
    """A flag that rises or falls once a condition has held for a time, and then calls back."""
    flag = loop.setting(0)

    def turn(value: int, callback: Callback | None, run: Run) -> None:
        run.set(flag, value)
        if callback is not None:
            callback(run)

    for value, (condition, delay, callback) in enumerate((fall, rise)):
        since = loop.memory(loop.time)
        loop.update(since, ca.if_else(condition, since, loop.time + loop.step))
        due = ca.logic_and(condition, loop.time - since >= delay - 1e-6 * loop.step)
        loop.wake_when(ca.logic_and(due, flag != value), partial(turn, value, callback))
    return flag


def watch_sectors(
    loop: Loop, values: ca.SX, polytopes: Sequence[MatrixPolytope], calm: float, **source: str
) -> ca.SX:
    """Raise `left-sector` when a premise leaves, and `in-sector` when all are back for ``calm``."""
    premises = [premise for polytope in polytopes for premise in polytope.premises]
    if not premises:
        return ca.SX(0)
    low, high = np.vstack([polytope.sectors for polytope in polytopes]).T
    slack = 1e-9 * np.maximum(abs(low), abs(high))
    out = ca.logic_not(ca.logic_and(values >= low - slack, values <= high + slack))
    seen, who = loop.probe(column(values, out)), ", ".join(source.values())

    def leave(run: Run) -> None:
        now, outside = run.get(seen).reshape(2, -1)
        j = int(outside.argmax())
        name, meaning = premises[j].name, premises[j].meaning
        what = name if meaning == name else f"{name} = {meaning}"
        reason = (
            f"{who}: the premise {what} is {now[j]:.6g}, outside its sector "
            f"{low[j]:.6g} to {high[j]:.6g}, so the certificate does not apply"
        )
        run.event("left-sector", reason, premise=name, **source)

    def back(run: Run) -> None:
        run.event("in-sector", f"{who}: every premise is back in its sector", **source)

    outside = ca.sum1(out) > 0
    return latch(loop, (outside, 0.0, leave), (ca.logic_not(outside), calm, back))
