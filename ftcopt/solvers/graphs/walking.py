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


def _replace_roots(values: ca.SX, replace: Callable[[ca.SX, ca.SX], ca.SX]) -> ca.SX:
    """``values``, with ``replace(base, a - b)`` for the root of a base |a - b| or max(a - b, 0)."""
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
            return replace(base, gap)
        return ca.SX.binary(op, base, *rest) if rest else ca.SX.unary(op, base)

    nodes = function.instructions_sx()
    roots = (nodes[k] for k, op in enumerate(operations) if op == ca.OP_SQRT)
    if all(difference(root.dep(0)) is None for root in roots):
        return values
    return ca.vcat([ca.SX(0, 1), *walk(function, [symbols], apply)[0]])


def rounded_roots(values: ca.SX, share: float, scaled: ca.SX) -> ca.SX:
    """``values``, with sqrt(|a - b|) and sqrt(max(a - b, 0)) linear where a and b nearly agree.

    That is within ``share`` of their size and of a unit of the ``scaled`` states. Two levels that
    have evened out rest where the root's slope is infinite, also when both tanks are empty, and
    there an implicit integrator gets on by tiny steps only.
    """

    def rounded(base: ca.SX, gap: ca.SX) -> ca.SX:
        size = ca.fabs(gap.dep(0)) + ca.fabs(gap.dep(1))
        near = share * (size + ca.norm_1(ca.jacobian(gap, scaled)))
        return ca.if_else(base < near, base / ca.sqrt(near), ca.sqrt(base))

    return _replace_roots(values, rounded)


def damped_roots(rates: ca.SX, x: ca.SX, slack: ca.SX, time: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The ``rates`` of ``x``, in which a root that closes its own gap a - b takes ``time`` for it.

    An explicit step chatters about the infinite slope of such a root, however short it is. So
    where a change of each state by its ``slack`` could close the gap, the root is cut down to the
    line that has this time constant. A gap that leaves this band meets the true root, so it errs
    by no more than the band. A root that widens its gap, or does not act on it, is left alone.

    The second result counts the roots that are as steep as that, but outside their band.
    """
    nudges: list[ca.SX] = []

    def nudged(base: ca.SX, _: ca.SX) -> ca.SX:
        nudges.append(ca.SX.sym("nudge"))
        return ca.sqrt(base) + nudges[-1]

    moved = _replace_roots(rates, nudged)
    if not nudges:
        return rates, ca.SX(0)
    steep = [ca.SX(0)]
    every = ca.vcat(nudges)
    effects = iter(ca.horzsplit(ca.substitute(ca.jacobian(moved, every), every, 0 * every)))

    def damped(base: ca.SX, gap: ca.SX) -> ca.SX:
        slopes, root = ca.jacobian(gap, x), ca.sqrt(base)
        closing = -ca.sign(gap) * (slopes @ next(effects)) * time
        if closing.is_zero():
            return root
        within, quick = base <= ca.fabs(slopes) @ slack, closing > root
        steep.append(ca.logic_and(quick, ca.logic_not(within)))
        return ca.if_else(ca.logic_and(quick, within), base / closing, root)

    return _replace_roots(rates, damped), sum(steep)
