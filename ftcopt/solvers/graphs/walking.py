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


def rounded_roots(values: ca.SX, share: float, scaled: ca.SX) -> ca.SX:
    """``values``, with sqrt(|a - b|) and sqrt(max(a - b, 0)) linear where a and b nearly agree.

    That is within ``share`` of their size and of a unit of the ``scaled`` states. Two levels that
    have evened out rest where the root's slope is infinite, also when both tanks are empty, and
    there an implicit integrator gets on by tiny steps only.
    """
    symbols = ca.symvar(values)
    function = ca.Function("values", [ca.vcat([ca.SX(0, 1), *symbols])], [ca.densify(values)])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_SQRT not in operations or ca.OP_CALL in operations:
        return values

    def difference(base: ca.SX) -> ca.SX | None:
        inner = [base.dep(i) for i in range(base.n_dep()) if not base.dep(i).is_zero()]
        found = base.op() in (ca.OP_FABS, ca.OP_FMAX) and len(inner) == 1
        return inner[0] if found and inner[0].op() in (ca.OP_SUB, ca.OP_ADD) else None

    def apply(op: int, operands: list[Any]) -> ca.SX:
        base, *rest = map(ca.SX, operands)
        if op == ca.OP_SQRT and (gap := difference(base)) is not None:
            size = ca.fabs(gap.dep(0)) + ca.fabs(gap.dep(1))
            near = share * (size + ca.norm_1(ca.jacobian(gap, scaled)))
            return ca.if_else(base < near, base / ca.sqrt(near), ca.sqrt(base))
        return ca.SX.binary(op, base, *rest) if rest else ca.SX.unary(op, base)

    nodes = function.instructions_sx()
    roots = (nodes[k] for k, op in enumerate(operations) if op == ca.OP_SQRT)
    if all(difference(root.dep(0)) is None for root in roots):
        return values
    return ca.vcat([ca.SX(0, 1), *walk(function, [symbols], apply)[0]])
