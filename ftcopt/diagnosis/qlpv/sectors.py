"""Conditions that must last before they count, such as having left the sector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.plant.forms.qlpv.polytope import MatrixPolytope
from ftcopt.simulation import Loop, Run
from ftcopt.simulation.loop.transitions import Assignment
from ftcopt.solvers.graphs.building import column

# A condition, the time for which it must hold, and the keywords of the transition's event.
Edge = tuple[ca.SX, float, Mapping[str, Any]]


def latch(loop: Loop, rise: Edge, fall: Edge, assignments: Sequence[Assignment] = ()) -> ca.SX:
    """A flag that rises or falls once a condition has held for a time, and then adds an event.

    The ``assignments`` are made as it rises.
    """
    flag = loop.setting(0)
    for value, (condition, delay, event) in enumerate((fall, rise)):
        also = assignments if value else ()
        since = loop.memory(loop.time)
        loop.update(since, ca.if_else(condition, since, loop.time + loop.step))
        due = ca.logic_and(condition, loop.time - since >= delay - 1e-6 * loop.step)
        loop.transition(ca.logic_and(due, flag != value), [(flag, value), *also], **event)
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

    def leave(run: Run) -> tuple[str, dict[str, str]]:
        now, outside = run.get(seen).reshape(2, -1)
        j = int(outside.argmax())
        name, meaning = premises[j].name, premises[j].meaning
        what = name if meaning == name else f"{name} = {meaning}"
        reason = (
            f"{who}: the premise {what} is {now[j]:.6g}, outside its sector "
            f"{low[j]:.6g} to {high[j]:.6g}, so the certificate does not apply"
        )
        return reason, {"premise": name}

    left = {"event": "left-sector", "reason": leave, **source}
    back = {"event": "in-sector", "reason": f"{who}: every premise is back in its sector", **source}
    outside = ca.sum1(out) > 0
    return latch(loop, (outside, 0.0, left), (ca.logic_not(outside), calm, back))
