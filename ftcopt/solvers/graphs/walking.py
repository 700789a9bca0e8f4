"""Walks a CasADi graph, to evaluate it on other scalars or to build it again with changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

# Operations that are not defined everywhere, and those that give a number for a NaN.
_PARTIAL = {ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_DIV, ca.OP_ASIN, ca.OP_ACOS}
_HIDING = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_HIDING |= {ca.OP_NOT, ca.OP_IF_ELSE_ZERO}


def walk(
    function: ca.Function,
    arguments: Sequence[Sequence[Any]],
    apply: Callable[[int, list[Any]], Any],
) -> list[list[Any]]:
    """Evaluate an SX function on any kind of scalar, with ``apply(operation, operands)``.

    Arguments and results are lists with an entry for each element, column by column.
    """
    work: dict[int, Any] = {}
    results: list[list[Any]] = [[0.0] * function.numel_out(i) for i in range(function.n_out())]
    places = [function.sparsity_out(i).find() for i in range(function.n_out())]
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        source, target = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_CONST:
            work[target[0]] = function.instruction_constant(k)
        elif op == ca.OP_INPUT:
            work[target[0]] = arguments[source[0]][source[1]]
        elif op == ca.OP_OUTPUT:
            results[target[0]][places[target[0]][target[1]]] = work[source[0]]
        else:
            work[target[0]] = apply(op, [work[i] for i in source])
    return results


def exposed(values: ca.SX) -> ca.SX:
    """``values``, but NaN wherever a minimum, a maximum or a comparison would drop a NaN.

    The branch of a conditional that is not taken may still be undefined.
    """
    symbols = ca.symvar(values)
    function = ca.Function("values", [ca.vcat([ca.SX(0, 1), *symbols])], [ca.densify(values)])
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    if not (operations & _PARTIAL and operations & _HIDING):
        return values
    doubtful: dict[int, ca.SX] = {}

    def apply(op: int, operands: list[Any]) -> ca.SX:
        terms = list(map(ca.SX, operands))
        result = ca.SX.binary(op, *terms) if len(terms) == 2 else ca.SX.unary(op, *terms)
        risky = [term for term in terms if term.element_hash() in doubtful]
        for term in risky if op in _HIDING else ():
            if op != ca.OP_IF_ELSE_ZERO or term is terms[0]:
                result += ca.if_else(ca.fabs(term) <= np.inf, 0, term)
        if risky or op in _PARTIAL:
            # Holding the node keeps its hash from going to another.
            doubtful[result.element_hash()] = result
        return result

    return ca.vcat([ca.SX(0, 1), *walk(function, [symbols], apply)[0]])
