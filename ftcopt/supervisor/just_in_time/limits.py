"""The limits that depend on an input. A set keeps them only under its own controllers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca

from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.sampling import curved, range_samples
from ftcopt.solvers.graphs.building import column, shared


def _excess(loop: ClosedLoop) -> tuple[ca.SX, dict[str, ca.SX]]:
    u = ca.SX.sym("u", len(loop.plant.inputs))
    rows, names = replace(loop, commands=u).excess()
    return u, dict(zip(names, rows.elements(), strict=True))


def limits_on_inputs(loop: ClosedLoop) -> list[str]:
    """Their names, such as "wall max"."""
    u, rows = _excess(loop)
    return [name for name, row in rows.items() if ca.depends_on(row, u)]


def limit_margin(loop: ClosedLoop, names: Sequence[str]) -> ca.Function:
    """(plant's state, commands) -> the least scaled room to the named limits.

    Faults, disturbances and parameters in a limit count at the worst samples of their ranges.
    """
    u, rows = _excess(loop)
    x, excess = loop.arguments()[0], column(*(rows[name] for name in names))
    at = ca.Function("excess", [x, u, loop.d], [excess])
    cases = range_samples(loop.lower, loop.upper, curved(excess, loop.d))
    return ca.Function("room", [x, u], [-ca.mmax(shared(column(*(at(x, u, d) for d in cases))))])
