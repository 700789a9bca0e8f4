"""Interval evaluation of a CasADi graph over many boxes at once.

Gradients are carried forward in interval arithmetic beside the values. CasADi's own derivatives
would not do: they fold constants in floating point, and they are zero across a jump. Wherever two
operands share a variable, the result is narrowed by the mean-value form f(c) + f'(X)(X - c).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.graphs.building import shared
from ftcopt.solvers.interval import arithmetic as iv
from ftcopt.solvers.interval.arithmetic import ONE, UNKNOWN, ZERO, Interval

# Our own operation: CasADi writes a choice as a sum of two terms, whose bounds would add up.
_SELECT = -1

_VALUES: dict[int, Callable[..., Interval]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: iv.add,
    ca.OP_SUB: iv.sub,
    ca.OP_MUL: iv.mul,
    ca.OP_DIV: iv.div,
    ca.OP_NEG: iv.neg,
    ca.OP_TWICE: iv.twice,
    ca.OP_SQ: iv.sq,
    ca.OP_INV: iv.inv,
    ca.OP_POW: iv.power,
    ca.OP_CONSTPOW: iv.power,
    ca.OP_SQRT: iv.sqrt,
    ca.OP_EXP: iv.exp,
    ca.OP_EXPM1: iv.expm1,
    ca.OP_LOG: iv.log,
    ca.OP_LOG1P: iv.log1p,
    ca.OP_SIN: iv.sin,
    ca.OP_COS: iv.cos,
    ca.OP_TAN: iv.tan,
    ca.OP_ASIN: iv.asin,
    ca.OP_ACOS: iv.acos,
    ca.OP_ATAN: iv.atan,
    ca.OP_ATAN2: iv.atan2,
    ca.OP_SINH: iv.sinh,
    ca.OP_COSH: iv.cosh,
    ca.OP_TANH: iv.tanh,
    ca.OP_HYPOT: lambda a, b: iv.sqrt(iv.add(iv.sq(a), iv.sq(b))),
    ca.OP_FABS: iv.fabs,
    ca.OP_FMIN: iv.fmin,
    ca.OP_FMAX: iv.fmax,
    ca.OP_COPYSIGN: iv.copysign,
    ca.OP_SIGN: iv.sign,
    ca.OP_FLOOR: iv.floor,
    ca.OP_CEIL: iv.ceil,
    ca.OP_LT: iv.less,
    ca.OP_LE: iv.less_equal,
    ca.OP_EQ: iv.equal,
    ca.OP_NE: iv.unequal,
    ca.OP_NOT: iv.logical_not,
    ca.OP_AND: iv.logical_and,
    ca.OP_OR: iv.logical_or,
    ca.OP_IF_ELSE_ZERO: lambda condition, a: iv.select(condition, a, ZERO),
    _SELECT: iv.select,
}


def _power_slope(y: Interval, a: Interval, b: Interval) -> Interval:
    whole = (b.lo == b.hi) & (b.lo == np.round(b.lo)) & (np.abs(b.lo) < 2.0**52)
    return iv.mul(b, iv.power(a, iv.choose(whole, iv.point(b.lo - 1), iv.sub(b, ONE))))


def _asin_slope(y: Interval, a: Interval) -> Interval:
    return iv.inv(iv.sqrt(iv.sub(ONE, iv.sq(a))))


def _angle_slope(along: Interval, a: Interval, b: Interval) -> Interval:
    return iv.div(along, iv.add(iv.sq(a), iv.sq(b)))


def _abs_slope(y: Interval, a: Interval) -> Interval:
    rising, falling = a.lo >= 0, a.hi <= 0
    return Interval(np.where(rising, 1.0, -1.0), np.where(falling & ~rising, -1.0, 1.0))


# The derivative with respect to each operand, from the result y and the operands.
_PARTIALS: dict[int, tuple[Callable[..., Interval], ...]] = {
    ca.OP_MUL: (lambda y, a, b: b, lambda y, a, b: a),
    ca.OP_DIV: (lambda y, a, b: iv.inv(b), lambda y, a, b: iv.neg(iv.div(y, b))),
    ca.OP_SQ: (lambda y, a: iv.twice(a),),
    ca.OP_INV: (lambda y, a: iv.neg(iv.sq(y)),),
    ca.OP_POW: (_power_slope, lambda y, a, b: iv.mul(y, iv.log(a))),
    ca.OP_CONSTPOW: (_power_slope, lambda y, a, b: iv.mul(y, iv.log(a))),
    ca.OP_SQRT: (lambda y, a: iv.inv(iv.twice(y)),),
    ca.OP_EXP: (lambda y, a: y,),
    ca.OP_EXPM1: (lambda y, a: iv.exp(a),),
    ca.OP_LOG: (lambda y, a: iv.inv(a),),
    ca.OP_LOG1P: (lambda y, a: iv.inv(iv.add(ONE, a)),),
    ca.OP_SIN: (lambda y, a: iv.cos(a),),
    ca.OP_COS: (lambda y, a: iv.neg(iv.sin(a)),),
    ca.OP_TAN: (lambda y, a: iv.add(ONE, iv.sq(y)),),
    ca.OP_ATAN: (lambda y, a: iv.inv(iv.add(ONE, iv.sq(a))),),
    ca.OP_ASIN: (_asin_slope,),
    ca.OP_ACOS: (lambda y, a: iv.neg(_asin_slope(y, a)),),
    ca.OP_ATAN2: (
        lambda y, a, b: _angle_slope(b, a, b),
        lambda y, a, b: _angle_slope(iv.neg(a), a, b),
    ),
    ca.OP_SINH: (lambda y, a: iv.cosh(a),),
    ca.OP_COSH: (lambda y, a: iv.sinh(a),),
    ca.OP_TANH: (lambda y, a: iv.sub(ONE, iv.sq(y)),),
    ca.OP_HYPOT: (lambda y, a, b: iv.div(a, y), lambda y, a, b: iv.div(b, y)),
    ca.OP_FABS: (_abs_slope,),
}
_LINEAR = {ca.OP_ASSIGN, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
_CHOICES = {_SELECT, ca.OP_IF_ELSE_ZERO}
_JUMPING = set(_VALUES) - set(_PARTIALS) - _LINEAR - {ca.OP_FMIN, ca.OP_FMAX}


class _Node(NamedTuple):
    operation: int
    operands: tuple[int, ...] = ()
    # A constant's value, or an input's position.
    datum: float = 0.0


class _Jet(NamedTuple):
    """A node over the boxes: it lies in ``value``, and in ``centre`` + ``slope`` (x - c).

    ``slope`` has a row for each of ``support``. ``jumps`` marks, by variable and box, where the
    node may jump; ``centre`` then covers both sides.
    """

    value: Interval
    centre: Interval
    support: tuple[int, ...] = ()
    slope: Interval = ZERO
    jumps: Any = False

    def slope_on(self, support: tuple[int, ...], count: int) -> Interval:
        if support == self.support:
            return self.slope
        lo, hi = np.zeros((2, len(support), count))
        rows = [support.index(variable) for variable in self.support]
        lo[rows], hi[rows] = self.slope
        return Interval(lo, hi)


@dataclass(frozen=True)
class Enclosure:
    """Bounds on every output over every box; the boxes run along the last axis.

    ``gradient`` is outputs x variables x boxes. It bounds every difference quotient within the
    box, so it holds across kinks, and it is unknown in a variable that may cross a jump. It is
    given as zero for a variable that is fixed in all the boxes. ``centre`` encloses the outputs at
    ``points``. Jumps or none, the outputs lie in ``anchor`` + ``slope`` (x - ``points``).
    """

    value: Interval
    gradient: Interval
    centre: Interval
    points: Array
    anchor: Interval
    slope: Interval


def flatten(function: ca.Function, variables: ca.SX) -> ca.SX:
    """Apply ``function`` to one vector of all its inputs; stack its outputs column by column."""
    ends = np.cumsum([0] + [function.nnz_in(i) for i in range(function.n_in())]).tolist()
    arguments = [
        ca.SX(function.sparsity_in(i), variables[ends[i] : ends[i + 1], 0])
        for i in range(function.n_in())
    ]
    return ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.densify(y)) for y in function.call(arguments)))


class IntervalGraph:
    """The column ``expressions`` of ``variables``, ready to be bounded over boxes.

    Boxes are given as two arrays of variables x boxes. The last variables may instead have the
    fixed bounds ``unsplit``; they then act as constants that are known only so well.
    """

    def __init__(
        self, variables: ca.SX, expressions: ca.SX, unsplit: Interval | None = None
    ) -> None:
        function = ca.Function("graph", [variables], [shared(ca.densify(expressions))])
        self.unsplit = iv.point([]) if unsplit is None else unsplit
        self.size = variables.numel() - self.unsplit.lo.size
        self._nodes, self._outputs = _read(function)
        # Only what the outputs need is evaluated, and each result is freed after its last use.
        self._last_use = dict.fromkeys(self._outputs, len(self._nodes))
        for index in reversed(range(len(self._nodes))):
            if index in self._last_use:
                for operand in self._nodes[index].operands:
                    self._last_use.setdefault(operand, index)
        self._order = sorted(self._last_use)

    def _walk(self, leaf: Callable[[_Node], Any], apply: Callable[..., Any]) -> list[Any]:
        results: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index in self._order:
                node = self._nodes[index]
                operands = [results[operand] for operand in node.operands]
                results[index] = apply(node.operation, operands) if operands else leaf(node)
                for operand in set(node.operands):
                    if self._last_use[operand] == index:
                        del results[operand]
        return [results[index] for index in self._outputs]

    def _constant(self, node: _Node) -> Interval | None:
        if node.operation != ca.OP_INPUT:
            return iv.point(node.datum)
        return self.unsplit.at(int(node.datum) - self.size) if node.datum >= self.size else None

    def bound(self, lower: Array, upper: Array) -> Interval:
        """Bound the outputs operation by operation: cheap, and enough for points."""

        def leaf(node: _Node) -> Interval:
            constant = self._constant(node)
            return constant or Interval(lower[int(node.datum)], upper[int(node.datum)])

        values = self._walk(leaf, lambda operation, operands: _VALUES[operation](*operands))
        return _stack(values, lower.shape[1:])

    def enclose(self, lower: Array, upper: Array) -> Enclosure:
        """Bound the outputs and their gradients; the excess shrinks as the square of the width."""
        count = lower.shape[1]
        points = np.clip(Interval(lower, upper).middle, lower, upper)
        offsets = iv.sub(Interval(lower, upper), iv.point(points))
        free = np.asarray((upper > lower).any(axis=1))
        unit = iv.point(np.ones((1, count)))

        def leaf(node: _Node) -> _Jet:
            if constant := self._constant(node):
                return _Jet(constant, constant)
            i = int(node.datum)
            value, centre = Interval(lower[i], upper[i]), iv.point(points[i])
            return _Jet(value, centre, (i,), unit) if free[i] else _Jet(centre, centre)

        def apply(operation: int, operands: list[_Jet]) -> _Jet:
            value = _VALUES[operation](*(operand.value for operand in operands))
            used = [variable for operand in operands for variable in operand.support]
            if not used:
                return _Jet(value, value)
            support = tuple(sorted(set(used)))
            centre = _VALUES[operation](*(operand.centre for operand in operands))
            slope = _slope(operation, value, operands, support, count)
            jumps = reduce(np.logical_or, (operand.jumps for operand in operands))
            if operation in _JUMPING:
                # Within a box, a jump counts as a constant that is known only to lie in its range.
                open_, sides, causes = _sides(operation, value, operands)
                open_ = np.broadcast_to(open_, count)
                centre = iv.choose(open_, sides, centre)
                jumps = jumps | (np.isin(np.arange(self.size), causes)[:, None] & open_)
            if len(used) > len(support):
                change = iv.total(iv.mul(slope, offsets.at(list(support))))
                value = iv.narrow(value, iv.add(centre, change))
            return _Jet(value, centre, support, slope, jumps)

        jets = self._walk(leaf, apply)
        value = _stack([jet.value for jet in jets], (count,))
        everything = tuple(range(self.size))
        gradient = _stack([jet.slope_on(everything, count) for jet in jets], (self.size, count))
        # An undefined output says nothing of its slope, except in variables that it lacks.
        lacks = np.array([[i not in jet.support for i in everything] for jet in jets], dtype=bool)
        trusted = value.known[:, None] | lacks.reshape(len(jets), self.size, 1)
        slope = iv.choose(trusted, gradient, UNKNOWN)
        anchor = _stack([jet.centre for jet in jets], (count,))
        if not any(np.any(jet.jumps) for jet in jets):
            return Enclosure(value, slope, anchor, points, anchor, slope)
        jumps = np.array([np.broadcast_to(jet.jumps, lower.shape) for jet in jets])
        gradient = iv.choose(jumps, UNKNOWN, slope)
        return Enclosure(value, gradient, self.bound(points, points), points, anchor, slope)


def _stack(rows: list[Interval], shape: tuple[int, ...]) -> Interval:
    lo, hi = np.empty((2, len(rows), *shape))
    for index, row in enumerate(rows):
        lo[index], hi[index] = row
    return iv.choose(lo <= hi, Interval(lo, hi), UNKNOWN)


def _slope(
    operation: int, value: Interval, operands: list[_Jet], support: tuple[int, ...], count: int
) -> Interval:
    """Apply the chain rule to one operation."""
    values = [operand.value for operand in operands]
    if operation in _PARTIALS:
        terms = [
            jet._replace(slope=iv.mul(jet.slope, partial(value, *values))).slope_on(support, count)
            for jet, partial in zip(operands, _PARTIALS[operation], strict=True)
            if jet.support
        ]
        return terms[0] if len(terms) == 1 else iv.add(*terms)
    if operation in (ca.OP_ADD, ca.OP_SUB) and not operands[1].support:
        return operands[0].slope
    slopes = [operand.slope_on(support, count) for operand in operands]
    if operation in _LINEAR:
        return _VALUES[operation](*slopes)
    if operation in (ca.OP_FMIN, ca.OP_FMAX):
        a, b = values if operation == ca.OP_FMIN else values[::-1]
        either = iv.choose(b.hi <= a.lo, slopes[1], iv.hull(*slopes))
        return iv.choose(a.hi <= b.lo, slopes[0], either)
    if operation in _CHOICES:
        return iv.select(values[0], slopes[1], slopes[2] if operation == _SELECT else ZERO)
    return iv.point(np.zeros((len(support), count)))


def _sides(
    operation: int, value: Interval, operands: list[_Jet]
) -> tuple[Any, Interval, list[int]]:
    """Where an operation may jump, what to take as its centre there, and the variables at fault."""
    if operation not in _CHOICES:
        return value.lo != value.hi, value, [i for operand in operands for i in operand.support]
    truth = iv.unequal(operands[0].value, ZERO)
    otherwise = operands[2].centre if operation == _SELECT else ZERO
    sides = iv.select(operands[0].value, operands[1].centre, otherwise)
    return truth.lo != truth.hi, sides, list(operands[0].support)


def _read(function: ca.Function) -> tuple[list[_Node], list[int]]:
    """Turn CasADi's instructions, which reuse their registers, into nodes that are set once."""
    nodes: list[_Node] = []
    outputs = [0] * function.nnz_out(0)
    registers: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            outputs[targets[1]] = registers[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            node = _Node(operation, datum=sources[1])
        elif operation == ca.OP_CONST:
            node = _Node(operation, datum=function.instruction_constant(k))
        elif operation in _VALUES:
            node = _Node(operation, tuple(registers[source] for source in sources))
            node = _as_choice(node, nodes) or node
        else:
            node = _Node(ca.OP_CONST, datum=np.nan)
        registers.update(dict.fromkeys(targets, len(nodes)))
        nodes.append(node)
    return nodes, outputs


def _as_choice(node: _Node, nodes: list[_Node]) -> _Node | None:
    """Recognise if_else_zero(c, a) + if_else_zero(not c, b)."""
    terms = [nodes[operand] for operand in node.operands]
    if node.operation != ca.OP_ADD or any(t.operation != ca.OP_IF_ELSE_ZERO for t in terms):
        return None
    for taken, other in (terms, terms[::-1]):
        if nodes[other.operands[0]] == _Node(ca.OP_NOT, taken.operands[:1]):
            return _Node(_SELECT, (*taken.operands, other.operands[1]))
    return None
