"""Interval arithmetic on NumPy arrays, rounded outward.

A result holds the exact real value for every choice of arguments. NaN bounds mean "don't know":
the operation is undefined somewhere in its arguments. Rounding is relative, so an exact zero stays
zero and a sign is never lost; proofs on faces where the flow vanishes depend on that.

Callers silence NumPy's floating-point warnings, since NaN and overflow are expected here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ftcopt.arrays import Array

_ULP = 2.0**-52
# NumPy's vectorised transcendental functions are accurate to 4 units in the last place.
_LIBRARY_ULPS = 16
# Exceeds the error of any result that underflowed.
_TINY = float(np.finfo(float).tiny)


class Interval(NamedTuple):
    """Lower and upper bounds, element by element."""

    lo: Array
    hi: Array

    @property
    def known(self) -> Any:
        return self.lo <= self.hi

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return np.maximum(-self.lo, self.hi)

    @property
    def middle(self) -> Array:
        return 0.5 * self.lo + 0.5 * self.hi

    def at(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])


def point(value: Any) -> Interval:
    array = np.asarray(value, dtype=float)
    return Interval(array, array)


ZERO, ONE, UNKNOWN = point(0.0), point(1.0), point(np.nan)


def choose(mask: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(mask, a.lo, b.lo), np.where(mask, a.hi, b.hi))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def narrow(a: Interval, b: Interval) -> Interval:
    """Intersect two enclosures of one quantity. What ``a`` does not know stays unknown."""
    return Interval(np.where(b.lo > a.lo, b.lo, a.lo), np.where(b.hi < a.hi, b.hi, a.hi))


def _outward(lo: Array, hi: Array, ulps: int = 1) -> Interval:
    step = ulps * _ULP
    return Interval(lo - np.abs(lo) * step, hi + np.abs(hi) * step)


def _extremes(*values: Array) -> tuple[Array, Array]:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def neg(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


def add(a: Interval, b: Interval) -> Interval:
    return _outward(a.lo + b.lo, a.hi + b.hi)


def sub(a: Interval, b: Interval) -> Interval:
    return _outward(a.lo - b.hi, a.hi - b.lo)


def total(a: Interval) -> Interval:
    """Sum along the first axis."""
    return reduce(add, (a.at(row) for row in range(len(a.lo))))


def twice(a: Interval) -> Interval:
    return add(a, a)


def _signed(lo: Array, hi: Array, a: Interval, b: Interval) -> Interval:
    """Round a product or quotient, allowing for underflow only on a side that it can reach."""
    lo, hi = _outward(lo, hi)
    a_below, a_above, b_below, b_above = a.lo < 0, a.hi > 0, b.lo < 0, b.hi > 0
    below = (a_below & b_above) | (a_above & b_below)
    above = (a_above & b_above) | (a_below & b_below)
    return Interval(
        np.maximum(lo - _TINY, np.where(below, -np.inf, 0.0)),
        np.minimum(hi + _TINY, np.where(above, np.inf, 0.0)),
    )


def mul(a: Interval, b: Interval) -> Interval:
    if a.lo is a.hi:
        a, b = b, a
    if b.lo is b.hi:
        return _signed(*_extremes(a.lo * b.lo, a.hi * b.lo), a, b)
    return _signed(*_extremes(a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi), a, b)


def div(a: Interval, b: Interval) -> Interval:
    b = choose((b.lo > 0) | (b.hi < 0), b, UNKNOWN)
    return _signed(*_extremes(a.lo / b.lo, a.lo / b.hi, a.hi / b.lo, a.hi / b.hi), a, b)


def inv(a: Interval) -> Interval:
    return div(ONE, a)


def fabs(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.lo, -a.hi), 0.0), a.magnitude)


def sq(a: Interval) -> Interval:
    a = fabs(a)
    return _signed(a.lo * a.lo, a.hi * a.hi, a, a)


def fmin(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi))


def fmax(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def sqrt(a: Interval) -> Interval:
    return choose(a.lo >= 0, _outward(np.sqrt(a.lo), np.sqrt(a.hi)), UNKNOWN)


def log(a: Interval) -> Interval:
    return choose(a.lo > 0, _outward(np.log(a.lo), np.log(a.hi), _LIBRARY_ULPS), UNKNOWN)


def _positive(lo: Array, hi: Array) -> Interval:
    lo, hi = _outward(lo, hi, _LIBRARY_ULPS)
    return Interval(np.maximum(lo - _TINY, 0.0), hi + _TINY)


def exp(a: Interval) -> Interval:
    # The cap keeps the lower bound finite where both ends overflow.
    return _positive(np.exp(np.minimum(a.lo, 709.0)), np.exp(a.hi))


def _through_zero(function: Callable[[Array], Array], a: Interval) -> Interval:
    """Enclose a rising library function with f(0) = 0."""
    lo, hi = _outward(function(a.lo), function(a.hi), _LIBRARY_ULPS)
    return Interval(lo - _TINY * (a.lo != 0), hi + _TINY * (a.hi != 0))


def _within_one(a: Interval) -> Interval:
    return Interval(np.maximum(a.lo, -1.0), np.minimum(a.hi, 1.0))


def tanh(a: Interval) -> Interval:
    return _within_one(_through_zero(np.tanh, a))


def sinh(a: Interval) -> Interval:
    return _through_zero(np.sinh, a)


def cosh(a: Interval) -> Interval:
    a = fabs(a)
    return _positive(np.cosh(a.lo), np.cosh(a.hi))


def atan(a: Interval) -> Interval:
    return _through_zero(np.arctan, a)


def asin(a: Interval) -> Interval:
    return choose(a.magnitude <= 1, _through_zero(np.arcsin, a), UNKNOWN)


def acos(a: Interval) -> Interval:
    falling = _outward(np.arccos(a.hi), np.arccos(a.lo), _LIBRARY_ULPS)
    return choose(a.magnitude <= 1, falling, UNKNOWN)


def atan2(y: Interval, x: Interval) -> Interval:
    """The angle of (x, y). It is unknown on the half-line y = 0, x <= 0, where it jumps."""
    # Off that half-line, a box is seen under the angle between two of its corners.
    lo, hi = _outward(*_extremes(*(np.arctan2(b, a) for b in y for a in x)), _LIBRARY_ULPS)
    angle = Interval(lo - _TINY * (y.lo != 0), hi + _TINY * (y.hi != 0))
    return choose((x.lo > 0) | (y.lo > 0) | (y.hi < 0), angle, UNKNOWN)


def expm1(a: Interval) -> Interval:
    return _through_zero(np.expm1, a)


def log1p(a: Interval) -> Interval:
    return choose(a.lo > -1, _through_zero(np.log1p, a), UNKNOWN)


def _may_hold(a: Interval, phase: float, period: float) -> Any:
    """Whether ``phase`` plus a multiple of ``period`` may lie in ``a``; errs towards yes."""
    first, last = (a.lo - phase) / period, (a.hi - phase) / period
    slack = 8 * _ULP * (1 + np.maximum(np.abs(first), np.abs(last)))
    return np.floor(last + slack) >= np.ceil(first - slack)


def _wave(function: Callable[[Array], Array], crest: float, a: Interval) -> Interval:
    lo, hi = _extremes(*_through_zero(function, a), *_through_zero(function, Interval(a.hi, a.lo)))
    lo = np.where(_may_hold(a, crest + np.pi, 2 * np.pi), -1.0, lo)
    hi = np.where(_may_hold(a, crest, 2 * np.pi), 1.0, hi)
    return _within_one(Interval(lo, hi))


def sin(a: Interval) -> Interval:
    return _wave(np.sin, np.pi / 2, a)


def cos(a: Interval) -> Interval:
    return _wave(np.cos, 0.0, a)


def tan(a: Interval) -> Interval:
    return choose(_may_hold(a, np.pi / 2, np.pi), UNKNOWN, _through_zero(np.tan, a))


def power(a: Interval, b: Interval) -> Interval:
    """Enclose a**b. A negative base needs an exponent that is one whole number."""
    whole = (b.lo == b.hi) & (b.lo == np.round(b.lo))
    odd = whole & (np.abs(b.lo) % 2 == 1)
    clear_of_zero = (a.lo > 0) | (a.hi < 0)
    defined = a.known & b.known & (whole | (a.lo >= 0)) & (clear_of_zero | (b.lo >= 0))

    def of_size(base: Interval) -> Interval:
        # For a base >= 0 the power is monotone in each argument, so the corners bound it.
        corners = (np.power(np.abs(x), y) for x in base for y in b)
        return choose((base.hi == 0) & (b.lo > 0), ZERO, _positive(*_extremes(*corners)))

    result = of_size(fabs(a))
    if np.any(odd):
        above, below = of_size(fmax(a, ZERO)), neg(of_size(fmax(neg(a), ZERO)))
        signed = choose(a.lo >= 0, above, choose(a.hi <= 0, below, hull(above, below)))
        result = choose(odd, signed, result)
    return choose(defined, result, UNKNOWN)


def sign(a: Interval) -> Interval:
    return Interval(np.sign(a.lo), np.sign(a.hi))


def floor(a: Interval) -> Interval:
    return Interval(np.floor(a.lo), np.floor(a.hi))


def ceil(a: Interval) -> Interval:
    return Interval(np.ceil(a.lo), np.ceil(a.hi))


def _truth(surely: Any, possibly: Any, known: Any) -> Interval:
    return choose(known, Interval(surely * 1.0, possibly * 1.0), UNKNOWN)


def less(a: Interval, b: Interval) -> Interval:
    return _truth(a.hi < b.lo, a.lo < b.hi, a.known & b.known)


def less_equal(a: Interval, b: Interval) -> Interval:
    return _truth(a.hi <= b.lo, a.lo <= b.hi, a.known & b.known)


def equal(a: Interval, b: Interval) -> Interval:
    return fmin(less_equal(a, b), less_equal(b, a))


def unequal(a: Interval, b: Interval) -> Interval:
    return fmax(less(a, b), less(b, a))


def logical_not(a: Interval) -> Interval:
    return equal(a, ZERO)


def logical_and(a: Interval, b: Interval) -> Interval:
    return fmin(unequal(a, ZERO), unequal(b, ZERO))


def logical_or(a: Interval, b: Interval) -> Interval:
    return fmax(unequal(a, ZERO), unequal(b, ZERO))


def select(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Enclose ``a if condition else b``. A branch that is not taken may be undefined."""
    truth = unequal(condition, ZERO)
    either = choose(truth.known, hull(a, b), UNKNOWN)
    return choose(truth.lo == 1, a, choose(truth.hi == 0, b, either))


def copysign(a: Interval, b: Interval) -> Interval:
    # An interval does not tell +0 from -0, so a zero may give either sign.
    return select(_truth(b.lo > 0, b.hi >= 0, b.known), fabs(a), neg(fabs(a)))
