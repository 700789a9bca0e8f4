"""Algebraic variables as bounds see them: solved in closed form, or followed as further states."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed
from ftcopt.plant import Plant
from ftcopt.plant.start import consistent
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.walking import walk

_NOT_SMOOTH = {ca.OP_SIGN, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_NOT}
_NOT_SMOOTH |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_ATAN2}


@dataclass(frozen=True)
class Elimination:
    """The ``solved`` variables in terms of the rest, and what is ``zero`` for the ``followed``."""

    solved: Mapping[str, ca.SX]
    followed: list[str]
    zero: ca.SX


def elimination(plant: Plant) -> Elimination:
    """Solves each equation that is affine in a variable, its own if possible.

    The result divides by the slope, so it has no bounds wherever that may vanish.
    """
    left, solved = list(plant.ode.algebraic), dict[str, ca.SX]()
    equations = {name: plant.balances[plant.states.index(name)] for name in left}
    while True:
        pairs = sorted(((e, z) for e in equations for z in left), key=lambda p: p[0] != p[1])
        affine = (p for p in pairs if _degree(equations[p[0]], plant.terms[p[1]]) == 1)
        if (pair := next(affine, None)) is None:
            return Elimination(solved, left, column(*equations.values()))
        zero, z = equations.pop(pair[0]), plant.terms[pair[1]]
        value = -ca.substitute(zero / ca.jacobian(zero, z), z, ca.SX(0))
        equations = {name: ca.substitute(other, z, value) for name, other in equations.items()}
        solved = {name: ca.substitute(other, z, value) for name, other in solved.items()}
        solved[pair[1]] = value
        left.remove(pair[1])


def _degree(value: ca.SX, z: ca.SX) -> float:
    """As a polynomial in ``z``; infinite if it is none. A slope of 0 would hide a step."""

    def degree(op: int, operands: list[Any]) -> complex:
        # Degrees are imaginary here, which tells them from the constants of the graph.
        a, b = [operand.imag for operand in operands * 2][:2]
        if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
            return complex(0, max(a, b))
        product = op == ca.OP_MUL or (op == ca.OP_DIV and not b)
        return complex(0, a + b if product or not a + b else math.inf)

    symbols = ca.symvar(value)
    given = [1j * ca.is_equal(symbol, z) for symbol in symbols]
    return float(walk(ca.Function("f", [column(*symbols)], [value]), [given], degree)[0][0].imag)


def followed_rates(names: list[str], zero: ca.SX, z: ca.SX, x: ca.SX, rates: ca.SX) -> ca.SX:
    """z' = -g_z^-1 g_x x', where g is ``zero`` and x' is ``rates``. It needs a smooth g."""
    if not names:
        return column()
    graph = ca.Function("zero", ca.symvar(zero), [zero])
    if _NOT_SMOOTH & {graph.instruction_id(k) for k in range(graph.n_instructions())}:
        raise InputError(
            f"cannot bound {listed(names)}: an algebraic equation with a kink or a step must be "
            "linear in its variable"
        )
    return -ca.solve(ca.jacobian(zero, z), ca.jtimes(zero, x, rates))


def singularity(plant: Plant, zero: ca.SX, z: ca.SX) -> ca.SX:
    """Negative only where det g_z has the sign that it has at the operating point."""
    slope = ca.det(ca.jacobian(zero, z))
    usual = float(plant.call(plant.function([slope]), plant.operating_point.x)[0])
    return 1e-12 - slope / usual


def fitting_range(plant: Plant, box: Array) -> Array:
    """The states at the corners of ``box`` where each algebraic one is likely to be extreme."""
    n, own = len(plant.ode.declared), plant.index("states", plant.ode.algebraic)
    point, zero = plant.operating_point, column(*plant.balances)[own]
    slopes = np.reshape(
        plant.call(plant.function([ca.vec(ca.jacobian(zero, plant.x))]), point.x), (-1, len(own))
    ).T
    found = []
    for rises in np.linalg.lstsq(slopes[:, own], -slopes[:, :n])[0] > 0:
        for corner in (np.where(rises, *box[:, :n]), np.where(~rises, *box[:, :n])):
            found.append(consistent(plant, np.append(corner, point.x[n:]), point.u))
    return np.array([np.min(found, axis=0), np.max(found, axis=0)])
