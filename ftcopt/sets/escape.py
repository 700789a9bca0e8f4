"""Check a counterexample by simulation, which shares no arithmetic with the proof."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.uncertain import UncertainFlow

_TOLERANCE = 1e-11
_MOST_STEPS = 400


@dataclass(frozen=True)
class Escape:
    """A run from a face. ``excess`` is the largest a'x - b, which it reaches at ``times[-1]``.

    It is ``confirmed`` if that excess is well above the integrator's error.
    """

    confirmed: bool
    excess: float
    times: Array
    states: Array


def simulate_escape(
    flow: UncertainFlow, normal: Array, offset: float, state: Array, unknowns: Array
) -> Escape:
    """Follow the loop, samples and hold included, for as long as it moves away from the face."""
    y, start, step = ca.SX.sym("y", flow.size), ca.SX.sym("seen", flow.size), ca.SX.sym("step")
    loop = flow.reading(start)
    rate = loop.velocity if flow.sampled else flow.continuous().velocity
    rate = ca.substitute(rate, flow.x, state + y * flow.scale) / flow.scale
    problem = {"x": y, "p": ca.vertcat(start, flow.p, step), "ode": step * rate}
    options = {"abstol": _TOLERANCE, "reltol": _TOLERANCE, "disable_internal_warnings": True}
    advance = ca.integrator(
        "escape", "cvodes", problem, 0, 1, options | {"show_eval_warnings": False}
    )

    period = flow.sample_time if flow.sampled else flow.time / 20
    # The first sample is cut finely, since a run may turn back within it.
    first = period * np.geomspace(1e-6, 1, 21)
    ends = np.append(first, period * np.arange(2, _MOST_STEPS))
    times, states, seen = [0.0], [state], state
    for end in ends:
        if times[-1] >= period:
            seen = states[-1]
        try:
            moved = advance(
                x0=(states[-1] - state) / flow.scale, p=[*seen, *unknowns, end - times[-1]]
            )
        except RuntimeError:
            break
        reached = state + moved["xf"].full().ravel() * flow.scale
        if not normal @ (reached - states[-1]) >= 0:
            break
        times.append(float(end))
        states.append(reached)
    excess = float(normal @ states[-1] - offset)
    noise = 100 * _TOLERANCE * np.abs(normal) @ flow.scale + 1e-14 * np.abs(normal) @ np.abs(state)
    return Escape(bool(excess > noise), excess, np.array(times), np.array(states))
