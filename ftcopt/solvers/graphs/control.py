"""Branches and bounded loops over named MX values, for algorithms that must be exported.

A body gets all the values as attributes, and returns those of the state that it changes. It may
use no symbol from outside.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.solvers.graphs.building import Layout, function, only_if, until_done

Body = Callable[[Any], Mapping[str, Any]]


def _mx(values: Mapping[str, Any]) -> dict[str, ca.MX]:
    return {k: v if isinstance(v, ca.MX) else ca.MX(ca.DM(v)) for k, v in values.items()}


def when(condition: Any, body: Body, state: Mapping[str, Any], **data: Any) -> SimpleNamespace:
    """The ``state`` after the body, which does its work only if the condition is not zero."""
    kept, given = _mx(state), _mx({**state, **data})

    def build(*symbols: ca.MX) -> list[Any]:
        named = dict(zip(given, symbols, strict=True))
        after = _mx(named | dict(body(SimpleNamespace(**named))))
        return [after[key] for key in kept]

    dense = [[ca.densify(value) for value in each.values()] for each in (given, kept)]
    found = only_if(condition != 0, build, *dense)
    return SimpleNamespace(**dict(zip(kept, found, strict=True)))


def repeat(most: int, body: Body, state: Mapping[str, Any], **data: Any) -> SimpleNamespace:
    """The ``state`` once the body has set ``done``, 0 by default, or has run ``most`` times."""
    first, given = _mx({"done": 0, **state}), _mx({**data, "unused": 0})
    own, fixed = (Layout(**{k: v.shape for k, v in each.items()}) for each in (first, given))
    symbols = [ca.MX.sym("v", layout.size) for layout in (own, fixed)]
    named = vars(own.split(symbols[0])) | vars(fixed.split(symbols[1]))
    once = function(
        "once", symbols, [own.join(**_mx(named | dict(body(SimpleNamespace(**named)))))]
    )
    return own.split(until_done(once, most, own.join(**first), fixed.join(**given)))


def defined(name: str, body: Callable[..., Any], *shapes: int | tuple[int, int]) -> ca.Function:
    """The function whose results the ``body`` makes of arguments with these shapes."""
    given = [ca.MX.sym("v", *np.atleast_1d(shape).tolist()) for shape in shapes]
    return function(name, given, body(*given))


def every(flags: Any) -> Any:
    """Whether all of these 0s and 1s are 1."""
    return ca.mmin(ca.densify(ca.vertcat(1, ca.vec(flags))))


def some(flags: Any) -> Any:
    """Whether any of these 0s and 1s is 1."""
    return ca.mmax(ca.densify(ca.vertcat(0, ca.vec(flags))))


def is_number(values: Any) -> Any:
    """1 for each entry but NaN. CasADi would take ``x == x`` to be true."""
    return ca.fabs(values) <= np.inf


def first_of(flags: Any) -> Any:
    """The place of the first 1; the number of flags if there is none."""
    count = flags.numel()
    return count - ca.mmax(ca.densify(ca.vertcat(0, ca.vec(flags) * (count - np.arange(count)))))


def one_hot(place: Any, count: int) -> Any:
    """A column with a 1 at that place."""
    return place == ca.DM(np.arange(count))
