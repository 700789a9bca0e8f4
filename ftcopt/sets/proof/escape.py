"""Runs that leave a set. Simulation shares no arithmetic with a proof, so it is a real check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.uncertain import AS_READ, UncertainFlow

_TOLERANCE = 1e-11
_MOST_STEPS = 400
# Held runs come in two rounds: (runs, moments looked at in a hold, whether inside the ranges too).
_ROUNDS = ((200, 3, False), (50, 11, True))


@dataclass(frozen=True)
class Escape:
    """A run with constant ``unknowns`` that ends ``excess`` beyond a face.

    It is ``confirmed`` if that is well above the integrator's error.
    """

    confirmed: bool
    excess: float
    times: Array
    states: Array
    unknowns: Array


def by_name(loop: ClosedLoop, symbols: ca.SX, state: Array, values: Array) -> dict[str, Any]:
    """A start and the ``values`` of the unknowns ``symbols``, as a scenario would need them."""
    named = dict(zip(map(str, symbols.elements()), values.tolist(), strict=True))
    found = {"state": dict(zip(loop.variables, state.tolist(), strict=True))}
    for group in ("faults", "disturbances", "parameters"):
        found[group] = {n: v for n, v in named.items() if n in getattr(loop.plant, group)}
    before = {n.removesuffix(AS_READ): v for n, v in named.items() if n.endswith(AS_READ)}
    return found | {"last_read": before} if before else found


class _Stepper:
    """Integrates the loop with the readings of its sampled controllers fixed."""

    def __init__(self, flow: UncertainFlow) -> None:
        self.flow = flow
        y, start = ca.SX.sym("y", flow.size), ca.SX.sym("start", flow.size)
        seen, step = ca.SX.sym("seen", len(flow.sampled)), ca.SX.sym("step")
        rate = ca.substitute(flow.reading(seen).velocity, flow.x, start + y * flow.scale)
        problem = {
            "x": y,
            "p": ca.vertcat(start, seen, flow.p, step),
            "ode": step * rate / flow.scale,
        }
        options = {"abstol": _TOLERANCE, "reltol": _TOLERANCE, "disable_internal_warnings": True}
        options |= {"show_eval_warnings": False, "error_on_fail": False}
        self._advance = ca.integrator("escape", "cvodes", problem, 0, 1, options)

    def __call__(self, state: Array, seen: Array, unknowns: Array, step: float) -> Array:
        try:
            moved = self._advance(x0=0, p=[*state, *seen, *unknowns, step])["xf"]
        except RuntimeError:
            return np.full(state.size, np.nan)
        return state + moved.full().ravel() * self.flow.scale


def simulate_escape(
    flow: UncertainFlow, normal: Array, offset: float, state: Array, unknowns: Array
) -> Escape:
    """Follow the loop from a face, holds included, for as long as it moves outward."""
    advance, read = _Stepper(flow), flow.sampled
    period = flow.sample_time if read else flow.time / 20
    every = np.round(flow.periods / period)
    # The first sample is cut finely, since a run may turn back within it.
    counts = np.append(np.geomspace(1e-6, 1, 21), np.arange(2, _MOST_STEPS))
    if any(str(unknown).endswith(AS_READ) for unknown in flow.p.elements()):
        # The next reading would show the controllers what has changed.
        counts = counts[counts <= min(every, default=1)]
    times, states, seen = [0.0], [state], state[read]
    for count in counts:
        reached = advance(states[-1], seen, unknowns, count * period - times[-1])
        if not normal @ (reached - states[-1]) >= 0:
            break
        times.append(float(count * period))
        states.append(reached)
        seen = np.where(float(count) % every == 0, reached[read], seen)
    excess = float(normal @ states[-1] - offset)
    confirmed = bool(
        excess > np.abs(normal) @ (100 * _TOLERANCE * flow.scale + 1e-14 * np.abs(state))
    )
    return Escape(confirmed, excess, np.array(times), np.array(states), unknowns)


def find_held_escape(
    flow: UncertainFlow, corners: Array, beyond: Callable[[Array], Array]
) -> tuple[int, Escape] | None:
    """Look for a start between ``corners`` from which the held loop leaves a set within a hold.

    A run lasts for the longest hold, in which the shorter ones are renewed. ``beyond`` gives a
    state's scaled distance outside each face; the one crossed is returned.
    """
    rng, advance, read = np.random.default_rng(0), _Stepper(flow), flow.sampled
    every = np.round(flow.periods / flow.sample_time)
    readings = np.concatenate([np.arange(0, every.max(), count) for count in np.unique(every)])
    for runs, moments, inner in _ROUNDS:
        counts = np.union1d(readings, np.linspace(0, every.max(), moments + 1))
        times = counts * flow.sample_time
        for run in range(max(runs * (moments + 1) // counts.size, 12)):
            pair = corners[rng.integers(len(corners), size=2)]
            share = 0.0 if run % 2 else rng.random()
            states = [pair[0] + share * (pair[1] - pair[0])]
            if beyond(states[0]).max() > 1e3 * _TOLERANCE:
                continue
            shares = rng.random(flow.lower.size)
            shares = np.clip(2 * shares - 0.5, 0, 1) if inner else shares.round()
            unknowns, seen = (1 - shares) * flow.lower + shares * flow.upper, states[0][read]
            for count, step in zip(counts[1:], np.diff(times), strict=True):
                states.append(advance(states[-1], seen, unknowns, step))
                seen = np.where(count % every == 0, states[-1][read], seen)
                excess = beyond(states[-1])
                if excess.max() > 1e4 * _TOLERANCE:
                    path = times[: len(states)], np.array(states)
                    return int(excess.argmax()), Escape(True, excess.max(), *path, unknowns)
    return None
