"""The door to CVODES. It is silent, since a failed integration is a result here."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.interrupts import interruptible

Found = TypeVar("Found")


def integrator(
    problem: Mapping[str, ca.SX], shares: Sequence[float] | Array, **options: Any
) -> ca.Function:
    """CVODES, or IDAS for one with a ``z``, on a ``problem``; results are at ``shares``."""
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    return ca.integrator(
        "flow", "idas" if "z" in problem else "cvodes", dict(problem), 0, shares, options
    )


def flow(
    x: ca.SX,
    p: ca.SX,
    rate: ca.SX,
    scale: Array,
    shares: Sequence[float] | Array = (1.0,),
    tolerance: float = 1e-9,
    steps: int = 20_000,
) -> ca.Function:
    """(start, p, span) -> the solution of x' = rate(x, p), a column for each share of the span.

    The error is held against ``scale``. The function can be part of an MX graph.
    """
    span = ca.SX.sym("span")
    ode = ca.substitute(rate, x, x * scale) * span / scale
    problem = {"x": x, "p": ca.vertcat(p, span), "ode": ode}
    solve = integrator(
        problem, shares, reltol=tolerance, abstol=tolerance / 10, max_num_steps=steps
    )
    given = [ca.MX.sym("v", size) for size in (x.numel(), p.numel(), 1)]
    path = solve(x0=given[0] / scale, p=ca.vertcat(*given[1:]))["xf"]
    return ca.Function("flow", given, [path * np.tile(scale[:, None], len(shares))])


def attempt(function: Callable[..., Found], *arguments: Any) -> Found | None:
    """``function(*arguments)``, or None if an integration inside it fails."""
    try:
        with interruptible(), contextlib.redirect_stderr(io.StringIO()):
            return function(*arguments)
    except (RuntimeError, SystemError) as error:
        if "bad_alloc" in str(error):
            raise MemoryError from None
        return None


class Trajectories:
    """Solutions of x' = rate(x, p) at evenly spaced times."""

    POINTS = 200

    def __init__(self, x: ca.SX, p: ca.SX, rate: ca.SX, scale: Array) -> None:
        self._problem = (x, p, rate, scale)
        self._whole = flow(*self._problem, np.linspace(0, 1, self.POINTS + 1)[1:])

    @cached_property
    def _step(self) -> ca.Function:
        return flow(*self._problem)

    def __call__(self, start: Array, p: Any, span: float) -> Array:
        """The states at POINTS + 1 times, a row each; NaN from where integration fails."""
        path = np.full((self.POINTS + 1, len(start)), np.nan)
        path[0] = start
        if (whole := _rows(self._whole, start, p, span)) is not None:
            path[1:] = whole
            return path
        for i in range(self.POINTS):
            if (end := _rows(self._step, path[i], p, span / self.POINTS)) is None:
                break
            path[i + 1] = end[0]
        return path


def _rows(function: ca.Function, start: Array, p: Any, span: float) -> Array | None:
    found = attempt(function, start, p, span) if np.isfinite(start).all() else None
    return None if found is None or not found.is_regular() else found.full().T
