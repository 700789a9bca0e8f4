"""Small tools for CasADi graphs: named parts of a vector, branches, loops and linear solves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.solvers.pyomo_graph import walk

ROUNDED = 1e-3


class Layout:
    """Named columns and matrices, one after another in a flat vector."""

    def __init__(self, **shapes: int | tuple[int, int]) -> None:
        self.shapes = {k: (v, 1) if isinstance(v, int) else v for k, v in shapes.items()}
        self._ends = [0, *np.cumsum([math.prod(v) for v in self.shapes.values()]).tolist()]
        self.size = int(self._ends[-1])
        self.at = {key: slice(*self._ends[i : i + 2]) for i, key in enumerate(self.shapes)}

    def split(self, vector: Any) -> SimpleNamespace:
        """The parts of a symbolic vector."""
        parts = zip(self.shapes.items(), ca.vertsplit(vector, self._ends), strict=True)
        return SimpleNamespace(**{key: ca.reshape(part, *shape) for (key, shape), part in parts})

    def join(self, **parts: Any) -> Any:
        """The inverse of :meth:`split`."""
        return ca.densify(ca.vertcat(*(ca.vec(parts[key]) for key in self.shapes)))


def function(name: str, arguments: Sequence[Any], results: Sequence[Any]) -> ca.Function:
    """A function with dense results and no repeated work."""
    kind = type(arguments[0])
    dense = [ca.densify(kind(result)) for result in results]
    return ca.Function(name, list(arguments), ca.cse(dense) if kind is ca.SX else dense)


def like(*values: Any) -> list[ca.MX]:
    """New symbols with the shapes of ``values``."""
    return [ca.MX.sym("v", *value.shape) for value in values]


def only_if(
    condition: ca.MX,
    build: Callable[..., Sequence[Any]],
    arguments: Sequence[ca.MX],
    otherwise: Sequence[Any],
) -> list[ca.MX]:
    """``build(*arguments)`` if the condition holds, else ``otherwise``, which skips its work."""
    given, kept = like(*arguments), like(*otherwise)
    taken = function("taken", given + kept, build(*given))
    branch = ca.Function.if_else("branch", taken, function("skipped", given + kept, kept))
    return branch.call([condition, *arguments, *otherwise])


def until_done(once: ca.Function, most: int, state: ca.MX, data: ca.MX) -> ca.MX:
    """Repeat ``state = once(state, data)`` until its first entry is set, at most ``most`` times."""
    if most < 1:
        return state

    def rest(state: ca.MX, data: ca.MX) -> list[ca.MX]:
        # Halving keeps the graph shallow, and a finished loop skips the rest in a few branches.
        half = (most - 1) // 2
        state = once(state, data)
        if half:
            given = like(state, data)
            part = function("part", given, [until_done(once, half, *given)])
            state = part(part(state, data), data)
        return [until_done(once, most - 1 - 2 * half, state, data)]

    return only_if(state[0] == 0, rest, [state, data], [state])[0]


def peak(*values: Any) -> ca.SX:
    """The greatest entry, -inf if there is none, and inf if one is NaN."""
    stacked = ca.vertcat(ca.SX(0, 1), *(ca.vec(value) for value in values))
    if not stacked.numel():
        return ca.SX(-np.inf)
    total = ca.sum1(stacked)
    return ca.if_else(total <= np.inf, ca.mmax(stacked), np.inf)


def eliminated(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """The solution of a linear system by elimination without pivoting, which needs no branch.

    It suits the matrix of an implicit step. What it returns is always rechecked.
    """
    size = matrix.size1()
    rows = ca.vertsplit(ca.sparsify(ca.horzcat(matrix, right)))
    for i in range(size):
        rows[i] = rows[i][1:] * (1 / rows[i][0])
        for j in range(i + 1, size):
            lead = rows[j][0]
            rows[j] = rows[j][1:] if lead.is_zero() else rows[j][1:] - lead * rows[i]
    solved = ca.SX(0, right.size2())
    for i in reversed(range(size)):
        later = size - 1 - i
        solved = ca.vertcat(rows[i][:, later:] - rows[i][:, :later] @ solved, solved)
    return solved


def smoothed(plant: Plant, *values: ca.SX) -> ca.Function:
    """``plant.function(values)``, with roots that are defined, and have a slope, everywhere.

    A plan may empty a tank. So a^p becomes a (a² + e²)^((p - 1) / 2) for 0 < p < 1, with e a
    thousandth of a at the operating point, and other fractional powers are flat below zero.
    """

    def apply(op: int, operands: list[Any]) -> ca.SX:
        base, *rest = map(ca.SX, operands)
        power = 0.5 if op == ca.OP_SQRT else 1.0
        if op in (ca.OP_POW, ca.OP_CONSTPOW):
            varies = ca.depends_on(rest[0], ca.vertcat(*plant.symbols[:4]))
            power = 1.0 if varies else float(ca.evalf(plant.substituted(rest[0])))
        if power % 1 and ca.depends_on(base, ca.vertcat(plant.x, plant.u)):
            size = ROUNDED * abs(plant.call(plant.function([base]), plant.operating_point.x)[0])
            if 0 < power < 1 and size > 0:
                squared = base**2 + size**2
                if power == 0.5 and not rest:
                    return base / ca.sqrt(ca.sqrt(squared))
                return base * squared ** ((rest[0] - 1) / 2)
            base = ca.fmax(base, 1e-60)
        return ca.SX.binary(op, base, *rest) if rest else ca.SX.unary(op, base)

    [entries] = walk(plant.function(values), [part.elements() for part in plant.symbols], apply)
    return plant.function(entries)


def smooth_rates(plant: Plant) -> ca.Function:
    """The equations, :func:`smoothed`."""
    return smoothed(plant, *(plant.term(plant.tables.equations[name]) for name in plant.states))
