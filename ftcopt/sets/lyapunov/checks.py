"""Checks of a level set that its search does not make: real holds, and true counterexamples."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.lyapunov.equations import Problem, corners
from ftcopt.sets.proof.escape import Escape, by_name, find_held_escape
from ftcopt.sets.proof.uncertain import flow_of
from ftcopt.sets.shapes.level_shells import directions, square_root


def edge_points(problem: Problem, P: Array, level: float) -> Array:
    """States at which V is ``level``, where the coordinates can be inverted; one a row."""
    rays = directions(len(P), 64 * len(P)) @ np.linalg.inv(square_root(P)).T
    edge = problem.chart.shells(rays * np.sqrt(level), np.ones(1))[0]
    return edge[np.isfinite(edge).all(axis=1)]


def held_escape(problem: Problem, P: Array, level: float) -> dict[str, Any] | None:
    """A simulated run that leaves the set while commands are held, if one is found.

    None is sought for a hold so short that the search has checked it in one step.
    """
    loop, chart = problem.loop, problem.chart
    if problem.hold_steps == 1 or not (flow := flow_of(loop)).sampled:
        return None
    edge = edge_points(problem, P, level)
    starts = np.tile(loop.centre, (len(edge), 1))
    starts[:, problem.own] = edge

    def beyond(state: Array) -> Array:
        z = chart.values(state[None, problem.own])[0]
        return np.sqrt([z @ P @ z / level]) - 1

    found = find_held_escape(flow, starts, beyond) if len(edge) else None
    return None if found is None else _described(problem, flow.p, found[1])


def _described(problem: Problem, unknowns: ca.SX, escape: Escape) -> dict[str, Any]:
    loop = problem.loop
    return by_name(loop, unknowns, escape.states[0], escape.unknowns) | {
        "time": float(escape.times[-1]),
        "end": dict(zip(loop.variables, escape.states[-1].tolist(), strict=True)),
        "margin": -float(escape.excess),
    }


def counterexample(
    problem: Problem, P: Array, point: Array, terms: Array | None = None
) -> dict[str, Any] | None:
    """The values at which V does not fall at ``point``, or a limit is reached, if there are any.

    ``terms`` are values of the uncertain terms to try first. Neither a fold of the coordinates nor
    a controller's own condition counts, as the set may hold without them.
    """
    loop, state = problem.loop, problem.loop.centre.copy()
    state[problem.own] = point
    rows = loop.function(ca.vertcat(problem.changes(ca.SX(P), exact=True), problem.limits))
    for case in [*([] if terms is None else [terms]), *corners(loop)]:
        if (rows(state, case).full() >= 0).any():
            named = by_name(loop, loop.d, state, case)
            named["state"] = {loop.variables[i]: float(state[i]) for i in problem.own}
            return named
    return None
