"""Small tools for CasADi graphs: named parts of a vector, branches, loops and linear solves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

Graphs = TypeVar("Graphs", ca.SX, list[ca.SX])


def column(*values: Any) -> ca.SX:
    """``values`` stacked in one dense symbolic column, which may be empty."""
    # Each CasADi call searches its overloads, and this runs thousands of times for one loop.
    parts = [value if isinstance(value, ca.SX) else ca.SX(value) for value in values]
    parts = [part if part.size2() == 1 else ca.vec(part) for part in parts]
    return ca.densify(parts[0] if len(parts) == 1 else ca.vcat([ca.SX(0, 1), *parts]))


def clip(value: Any, low: Any, high: Any) -> Any:
    """``value`` within its limits. A NaN comes out as a limit, so check for one first."""
    return ca.fmax(ca.fmin(value, high), low)


def not_finite(value: ca.SX) -> ca.SX:
    """How many entries are NaN or infinite. ``fmin`` and ``fmax`` would hide a NaN."""
    return ca.sum1(column(0, ca.logic_not(ca.fabs(value) < 1e300)))


def influencing(value: ca.SX, rate: ca.SX, x: ca.SX) -> list[int]:
    """The positions of the states that ``value`` depends on, directly or through x' = ``rate``."""
    found: list[int] = []
    while True:
        reached = column(value, *(rate[i] for i in found))
        before, found = found, [i for i in range(x.numel()) if ca.depends_on(reached, x[i])]
        if found == before:
            return found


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


def shared(expressions: Graphs) -> Graphs:
    """The expressions with equal terms worked out once.

    Where a term cancels, CasADi's ``cse`` can swap two symbols of one name. So it never sees any.
    """
    many = expressions if isinstance(expressions, list) else [expressions]
    symbols = ca.symvar(column(*many))
    if len({symbol.name() for symbol in symbols}) == len(symbols):
        return ca.cse(expressions)
    own, unique = [column(*symbols)], [ca.SX.sym("s", len(symbols))]
    found = ca.substitute(ca.cse(ca.substitute(many, own, unique)), unique, own)
    return found if isinstance(expressions, list) else found[0]


def function(name: str, arguments: Sequence[Any], results: Sequence[Any]) -> ca.Function:
    """A function with dense results and no repeated work."""
    kind = type(arguments[0])
    dense = [ca.densify(kind(result)) for result in results]
    return ca.Function(name, list(arguments), shared(dense) if kind is ca.SX else dense)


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


def until_done(once: ca.Function, most: int, state: ca.MX, *data: ca.MX) -> ca.MX:
    """Repeat ``state = once(state, *data)`` until its first entry is set, or ``most`` times."""
    if most < 1:
        return state

    def rest(state: ca.MX, *data: ca.MX) -> list[ca.MX]:
        # Halving keeps the graph shallow, and a finished loop skips the rest in a few branches.
        half = (most - 1) // 2
        state = once(state, *data)
        if half:
            given = like(state, *data)
            part = function("part", given, [until_done(once, half, *given)])
            state = part(part(state, *data), *data)
        return [until_done(once, most - 1 - 2 * half, state, *data)]

    return only_if(state[0] == 0, rest, [state, *data], [state])[0]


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
