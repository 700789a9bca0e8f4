"""Translates a CasADi graph to Pyomo expressions, so that a plant is written only once."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca

from ftcopt.errors import InputError
from ftcopt.solvers.graphs.walking import walk


def to_pyomo(function: ca.Function, *arguments: Sequence[Any]) -> list[list[Any]]:
    """The results of an SX function as Pyomo expressions of ``arguments``: variables or numbers.

    A result that depends on no variable is a float. CasADi cannot read a conditional from an NL
    file, so ``where`` becomes a product with 0 or 1: both of its branches must be defined.
    """
    operations = _operations()

    def apply(op: int, operands: list[Any]) -> Any:
        if all(isinstance(value, int | float) for value in operands):
            return float(
                ca.DM.unary(op, *operands) if len(operands) == 1 else ca.DM.binary(op, *operands)
            )
        if op not in operations:
            name = next(key for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == op)
            raise InputError(f"Pyomo has no {name[3:].lower()}; choose another back end")
        return operations[op](*operands)

    return walk(function, arguments, apply)


@cache
def _operations() -> dict[int, Callable[..., Any]]:
    import pyomo.environ as pyo

    def positive(a: Any) -> Any:
        # Exactly 0 or 1, with no slope.
        return pyo.ceil(a / (2 + 2 * abs(a)))

    def less(a: Any, b: Any) -> Any:
        for value, sign in ((a, -1), (b, 1)):
            if isinstance(value, float) and math.isinf(value):
                return float(sign * value > 0)
        return positive(b - a)

    def choice(sign: int) -> Callable[[Any, Any], Any]:
        def chosen(a: Any, b: Any) -> Any:
            for value, other in ((a, b), (b, a)):
                if isinstance(value, float) and math.isinf(value):
                    return value if sign * value > 0 else other
            # Unlike (a + b + |a - b|) / 2, this returns a small operand without rounding it away.
            second = positive(sign * (b - a))
            return (1 - second) * a + second * b

        return chosen

    def angle(y: Any, x: Any) -> Any:
        # The half-angle formula, mirrored for x < 0, where it would lose its digits.
        left = positive(-x)
        side = 1 - 2 * left
        mirrored = 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + side * x))
        return side * mirrored + left * math.pi * (1 - 2 * positive(-y))

    table: dict[int, Callable[..., Any]] = {
        ca.OP_ADD: operator.add,
        ca.OP_SUB: operator.sub,
        ca.OP_MUL: operator.mul,
        ca.OP_DIV: operator.truediv,
        ca.OP_POW: operator.pow,
        ca.OP_CONSTPOW: operator.pow,
        ca.OP_NEG: operator.neg,
        ca.OP_FABS: abs,
        ca.OP_SQ: lambda a: a**2,
        ca.OP_TWICE: lambda a: 2 * a,
        ca.OP_INV: lambda a: 1 / a,
        ca.OP_ATAN2: angle,
        ca.OP_FMAX: choice(1),
        ca.OP_FMIN: choice(-1),
        ca.OP_SIGN: lambda a: positive(a) - positive(-a),
        ca.OP_LT: less,
        ca.OP_LE: lambda a, b: 1 - less(b, a),
        ca.OP_EQ: lambda a, b: 1 - positive(abs(a - b)),
        ca.OP_NE: lambda a, b: positive(abs(a - b)),
        ca.OP_NOT: lambda a: 1 - positive(abs(a)),
        ca.OP_AND: lambda a, b: positive(abs(a * b)),
        ca.OP_OR: lambda a, b: positive(abs(a) + abs(b)),
        ca.OP_IF_ELSE_ZERO: lambda condition, a: positive(abs(condition)) * a,
    }
    for name in "exp log sqrt sin cos tan tanh sinh cosh asin acos atan".split():  # noqa: SIM905
        table[getattr(ca, f"OP_{name.upper()}")] = getattr(pyo, name)
    return table
