"""Interval arithmetic as CasADi expressions, so that bounds run in the loop and can be compiled.

An interval is a column (low, high). Each result is rounded outward by plain floating-point
operations, so it holds under any compiler that rounds to nearest and does not reorder. As in
:mod:`.arithmetic`, NaN means "don't know", and an exact zero stays zero. Products below 1e-300 are
taken to be exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import casadi as ca

from ftcopt.errors import DesignError
from ftcopt.solvers.graphs.building import column, shared
from ftcopt.solvers.graphs.walking import walk

ULP = 2.0**-52
# What is assumed of the C library's exp, log, pow and the like, in units in the last place.
LIBRARY_ULPS = 16
# A bound this large stands for none. Its products are still finite.
FAR = 1e100
_TINY = 1e-300


def _outward(low: Any, high: Any, *, ulps: Any = 1) -> ca.SX:
    return ca.vertcat(low - ca.fabs(low) * (ulps * ULP), high + ca.fabs(high) * (ulps * ULP))


def _unless(known: ca.SX) -> ca.SX:
    """0 if ``known``, else NaN."""
    return ca.if_else(known, 0, math.nan)


def _doubt(*values: ca.SX) -> ca.SX:
    """NaN if a value is not finite, else 0. Minima, maxima and comparisons would drop a NaN."""
    return _unless(ca.fabs(sum(values)) < 1e300)


def _product(a: ca.SX, b: ca.SX) -> ca.SX:
    ends = [a[0] * b[0], a[1] * b[1], a[0] * b[1], a[1] * b[0]]
    return _outward(reduce(ca.fmin, ends), reduce(ca.fmax, ends)) + _doubt(*ends[:2])


def _inverse(a: ca.SX) -> ca.SX:
    return _outward(1 / a[1], 1 / a[0]) + _unless(a[0] * a[1] > 0)


def _magnitude(a: ca.SX) -> ca.SX:
    return ca.vertcat(ca.fmax(ca.fmax(a[0], -a[1]), 0), ca.fmax(-a[0], a[1])) + _doubt(a[0], a[1])


def _monotone(function: Callable[[ca.SX], ca.SX], first: int = 0) -> Callable[[ca.SX], ca.SX]:
    return lambda a: _outward(function(a[first]), function(a[1 - first]), ulps=LIBRARY_ULPS)


def _exp(a: ca.SX) -> ca.SX:
    return _monotone(ca.exp)(a) + ca.vertcat(0, _TINY)


def _power(a: ca.SX, b: ca.SX) -> ca.SX:
    """For a base that is not negative. Whole powers have become products before."""
    ends = [a[i] ** b[j] for i in (0, 1) for j in (0, 1)]
    found = _outward(reduce(ca.fmin, ends), reduce(ca.fmax, ends), ulps=LIBRARY_ULPS)
    return found + _unless(a[0] >= 0) + _doubt(*ends)


def _wave(function: Callable[[ca.SX], ca.SX], crest: float) -> Callable[[ca.SX], ca.SX]:
    def bound(a: ca.SX) -> ca.SX:
        def reaches(phase: float) -> ca.SX:
            turns = _outward(*((a - phase) / (2 * math.pi)).elements(), ulps=1e6) + ca.vertcat(
                -1e-9, 1e-9
            )
            return ca.ceil(turns[0]) <= turns[1]

        ends = function(a[0]), function(a[1])
        found = _outward(ca.fmin(*ends), ca.fmax(*ends), ulps=LIBRARY_ULPS)
        low = ca.if_else(reaches(crest + math.pi), -1, found[0])
        return ca.vertcat(low, ca.if_else(reaches(crest), 1, found[1])) + _doubt(a[0], a[1])

    return bound


def _less(a: ca.SX, b: ca.SX) -> ca.SX:
    """Intervals that touch give both answers, so a bound holds on either side of a jump."""
    return ca.vertcat(a[1] < b[0], a[0] <= b[1]) + _doubt(*a.elements(), *b.elements())


def _select(test: ca.SX, a: ca.SX, b: ca.SX) -> ca.SX:
    both = ca.vertcat(ca.fmin(a[0], b[0]), ca.fmax(a[1], b[1]))
    both += _doubt(*a.elements(), *b.elements())
    never = ca.logic_and(test[0] == 0, test[1] == 0)
    found = ca.if_else(test[0] * test[1] > 0, a, ca.if_else(never, b, both))
    return found + _doubt(test[0], test[1])


def _extreme(function: Callable[..., ca.SX]) -> Callable[[ca.SX, ca.SX], ca.SX]:
    return lambda a, b: function(a, b) + _doubt(*a.elements(), *b.elements())


_RULES: dict[str, Callable[..., ca.SX]] = {
    "add": lambda a, b: _outward(a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: _outward(a[0] - b[1], a[1] - b[0]),
    "mul": _product,
    # By a narrow positive constant, given as (its value, its relative width in ulps).
    "scale": lambda a, by: _outward(a[0] * by[0], a[1] * by[0], ulps=by[1]),
    "neg": lambda a: ca.vertcat(-a[1], -a[0]),
    "inv": _inverse,
    "fabs": _magnitude,
    "sq": lambda a: _outward(*(_magnitude(a) ** 2).elements()),
    "exp": _exp,
    "pow": _power,
    **{
        name: _monotone(getattr(ca, name))
        for name in ("sqrt", "log", "tanh", "sinh", "atan", "asin")
    },
    "acos": _monotone(ca.acos, 1),
    "cosh": lambda a: _monotone(ca.cosh)(_magnitude(a)),
    "sin": _wave(ca.sin, math.pi / 2),
    "cos": _wave(ca.cos, 0.0),
    "fmin": _extreme(ca.fmin),
    "fmax": _extreme(ca.fmax),
    "sign": ca.sign,
    "less": _less,
    "select": _select,
}
_ARITY = dict.fromkeys(("add", "sub", "mul", "scale", "pow", "fmin", "fmax", "less"), 2)


@cache
def _rule(name: str) -> ca.Function:
    """One call builds a whole rule, which is far quicker than building it anew."""
    operands = [ca.SX.sym("a", 2) for _ in range(3 if name == "select" else _ARITY.get(name, 1))]
    return ca.Function(name, operands, [_RULES[name](*operands)])


def point(value: Any) -> ca.SX:
    """The interval of one number or expression."""
    return column(value, value)


ZERO, ONE = point(0), point(1)


def _narrow_constant(a: ca.SX) -> tuple[float, float] | None:
    """(value, relative width in ulps) of a constant that is known to about ten digits."""
    if not a.is_constant():
        return None
    low, high = ca.DM(a).elements()
    narrow = low * high > 0 and high - low < 1e-10 * abs(low)
    return (low, 2 + 2 * (high - low) / abs(low) / ULP) if narrow else None


def apply(name: str, *operands: ca.SX) -> ca.SX:
    """The operation ``name`` on intervals; ``div`` and ``tan`` are composed of others."""
    if name == "div":
        return apply("mul", operands[0], apply("inv", operands[1]))
    if name == "tan":
        return apply("div", apply("sin", *operands), apply("cos", *operands))
    for a, b in (operands, operands[::-1]) if name == "mul" else ():
        if b is ONE:
            return a
        if by := _narrow_constant(b):
            found = _rule("scale").call([a, ca.SX([abs(by[0]), by[1]])])[0]
            return found if by[0] > 0 else apply("neg", found)
    return _rule(name).call(list(operands))[0]


def total(terms: Sequence[ca.SX]) -> ca.SX:
    """The sum of intervals."""
    return reduce(lambda a, b: apply("add", a, b), terms) if terms else ZERO


def narrowed(a: ca.SX, b: ca.SX) -> ca.SX:
    """The intersection, inverted if they do not meet. A NaN in ``b`` narrows nothing."""
    return ca.vertcat(ca.if_else(b[0] > a[0], b[0], a[0]), ca.if_else(b[1] < a[1], b[1], a[1]))


def _jump(value: ca.SX) -> ca.SX:
    """The slope of a step: 0 if it is decided, else unknown."""
    return point(_unless(value[0] == value[1]))


def _root_of_rest(a: ca.SX) -> ca.SX:
    return apply("inv", apply("sqrt", apply("sub", ONE, apply("sq", a))))


# The slopes by each operand, from the result y and the operands.
_SLOPES: dict[str, tuple[Callable[..., ca.SX], ...]] = {
    "add": (lambda y, a, b: ONE, lambda y, a, b: ONE),
    "sub": (lambda y, a, b: ONE, lambda y, a, b: point(-1)),
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: apply("inv", b), lambda y, a, b: apply("neg", apply("div", y, b))),
    "neg": (lambda y, a: point(-1),),
    "inv": (lambda y, a: apply("neg", apply("sq", y)),),
    "fabs": (lambda y, a: 2 * apply("less", ZERO, a) - 1,),
    "sq": (lambda y, a: 2 * a,),
    "exp": (lambda y, a: y,),
    "pow": (
        lambda y, a, b: apply("mul", b, apply("pow", a, apply("sub", b, ONE))),
        lambda y, a, b: apply("mul", y, apply("log", a)),
    ),
    "sqrt": (lambda y, a: apply("inv", 2 * y),),
    "log": (lambda y, a: apply("inv", a),),
    "tanh": (lambda y, a: apply("sub", ONE, apply("sq", y)),),
    "sinh": (lambda y, a: apply("cosh", a),),
    "cosh": (lambda y, a: apply("sinh", a),),
    "atan": (lambda y, a: apply("inv", apply("add", ONE, apply("sq", a))),),
    "asin": (lambda y, a: _root_of_rest(a),),
    "acos": (lambda y, a: apply("neg", _root_of_rest(a)),),
    "sin": (lambda y, a: apply("cos", a),),
    "cos": (lambda y, a: apply("neg", apply("sin", a)),),
    "tan": (lambda y, a: apply("add", ONE, apply("sq", y)),),
    "fmin": (lambda y, a, b: apply("less", a, b), lambda y, a, b: apply("less", b, a)),
    "fmax": (lambda y, a, b: apply("less", b, a), lambda y, a, b: apply("less", a, b)),
    "sign": (lambda y, a: _jump(y),),
    "less": (lambda y, a, b: _jump(y), lambda y, a, b: _jump(y)),
}
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in _SLOPES if name != "less"}
_NAMES |= {ca.OP_CONSTPOW: "pow", ca.OP_LT: "less", ca.OP_LE: "less"}


@dataclass(eq=False)
class _Node:
    """A value with its ``slopes`` by some variables. A conditional's ``branch`` is (test, term)."""

    value: ca.SX
    slopes: dict[int, ca.SX] = field(default_factory=dict)
    branch: tuple[_Node, _Node] | None = None
    negates: _Node | None = None


def _node(name: str, *operands: _Node) -> _Node:
    values = [operand.value for operand in operands]
    value, terms = apply(name, *values), dict[int, list[ca.SX]]()
    for operand, rule in zip(operands, _SLOPES[name], strict=True):
        factor = rule(value, *values) if operand.slopes else None
        for variable, slope in operand.slopes.items():
            terms.setdefault(variable, []).append(apply("mul", factor, slope))
    return _Node(value, {variable: total(parts) for variable, parts in terms.items()})


def _choice(test: _Node, a: _Node, b: _Node) -> _Node:
    """Where the test may change with a variable, the slope by that variable is unknown."""
    slopes = {
        variable: apply(
            "select", test.value, a.slopes.get(variable, ZERO), b.slopes.get(variable, ZERO)
        )
        + (_jump(_truth(test).value) if variable in test.slopes else 0)
        for variable in {*test.slopes, *a.slopes, *b.slopes}
    }
    return _Node(apply("select", test.value, a.value, b.value), slopes)


def _truth(test: _Node) -> _Node:
    value = apply("select", test.value, ONE, ZERO)
    return _Node(value, dict.fromkeys(test.slopes, _jump(value)))


def _whole_power(base: _Node, power: int) -> _Node:
    if power < 2:
        return _node("inv", _whole_power(base, -power)) if power < 0 else [_Node(ONE), base][power]
    half = _node("sq", _whole_power(base, power // 2))
    return _node("mul", half, base) if power % 2 else half


def _evaluated(op: int, given: list[Any]) -> _Node:
    a, b, *_ = nodes = [v if isinstance(v, _Node) else _Node(point(v)) for v in given] * 2
    zero, one = _Node(ZERO), _Node(ONE)
    if op == ca.OP_IF_ELSE_ZERO:
        found = _choice(a, b, zero)
        found.branch = (a, b)
        return found
    if op == ca.OP_ADD and a.branch and b.branch:
        # CasADi writes a choice as a sum of two terms, whose bounds would add up.
        for first, second in ((a.branch, b.branch), (b.branch, a.branch)):
            if second[0].negates is first[0]:
                return _choice(first[0], first[1], second[1])
    if op == ca.OP_NOT:
        found = _choice(a, zero, one)
        found.negates = a
        return found
    if op in (ca.OP_EQ, ca.OP_NE):
        return _choice(_node("sub", a, b), *((zero, one) if op == ca.OP_EQ else (one, zero)))
    if op in (ca.OP_AND, ca.OP_OR):
        return _node("fmin" if op == ca.OP_AND else "fmax", _truth(a), _truth(b))
    if op == ca.OP_ATAN2:
        # Only to the right of the origin is it sure to be continuous.
        angle = _node("atan", _node("div", a, b))
        return _Node(angle.value + _unless(b.value[0] > 0), angle.slopes)
    if op == ca.OP_TWICE:
        return _node("mul", a, _Node(point(2)))
    if op not in _NAMES:
        name = next(key for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == op)
        raise DesignError(f"there are no guaranteed bounds for {name[3:].lower()}")
    if _NAMES[op] == "pow" and b.value.is_constant():
        low, high = ca.DM(b.value).elements()
        if low == high and low.is_integer() and abs(low) < 1000:
            return _whole_power(a, int(low))
    return _node(_NAMES[op], *nodes[: len(given)])


class Bounding:
    """Bounds a scalar expression over a box. ``constants`` gives some symbols their intervals.

    Plain interval arithmetic takes each use of a variable for another variable. So where one is
    used twice and its slope keeps one sign over the box, it is put at the end that is the worst.
    How an expression was written then hardly matters.
    """

    def __init__(self, value: ca.SX, constants: Mapping[int, ca.SX]) -> None:
        symbols = ca.symvar(value)
        self.variables = [symbol for symbol in symbols if symbol.element_hash() not in constants]
        fixed = [symbol for symbol in symbols if symbol.element_hash() in constants]
        self._fixed = [_Node(constants[symbol.element_hash()]) for symbol in fixed]
        self._function = ca.Function(
            "value", [column(*self.variables), column(*fixed)], [shared(column(value))]
        )
        box = ca.SX.sym("box", 2, len(self.variables))
        ranges, repeated = ca.horzsplit(box) if self.variables else [], self._repeated()
        whole = self.evaluate(ranges, repeated)
        result = whole.value
        if repeated:
            lowest, highest = list(ranges), list(ranges)
            for i in repeated:
                (low, high), slope = ranges[i].elements(), whole.slopes.get(i, ZERO)
                rises, falls = slope[0] >= 0, slope[1] <= 0
                highest[i] = column(
                    ca.if_else(rises, high, low), ca.if_else(falls * (1 - rises), low, high)
                )
                lowest[i] = column(
                    ca.if_else(falls * (1 - rises), high, low), ca.if_else(rises, low, high)
                )
            tight = column(self.evaluate(lowest).value[0], self.evaluate(highest).value[1])
            result = narrowed(result, tight)
        self._bounds = ca.Function("bounds", [box], [result])

    def _repeated(self) -> set[int]:
        found: set[int] = set()

        def uses(op: int, operands: list[Any]) -> frozenset[int]:
            sets = [operand for operand in operands if isinstance(operand, frozenset)]
            found.update(sets[0] & sets[1] if len(sets) == 2 else ())
            return frozenset().union(*sets)

        own = [frozenset([i]) for i in range(len(self.variables))]
        walk(self._function, [own, [0.0] * len(self._fixed)], uses)
        return found

    def evaluate(self, ranges: Sequence[ca.SX], sloped: Any = ()) -> _Node:
        """Plain interval arithmetic, with the slopes by the variables at the ``sloped`` places."""
        own = [_Node(given, {i: ONE} if i in sloped else {}) for i, given in enumerate(ranges)]
        [[found]] = walk(self._function, [own, self._fixed], _evaluated)
        return found if isinstance(found, _Node) else _Node(point(found))

    def ranges(self, known: Mapping[int, ca.SX]) -> list[ca.SX]:
        """The intervals of its variables, out of those that are ``known`` by their symbols."""
        return [known[symbol.element_hash()] for symbol in self.variables]

    def __call__(self, known: Mapping[int, ca.SX]) -> ca.SX:
        return self._bounds.call([ca.hcat([ca.SX(2, 0), *self.ranges(known)])])[0]
