"""What a fault does, defined once for simulation, diagnosis, prediction and optimisation.

A fault of an actuator or a sensor is affine: gain * value + bias comes through. A stuck one has
gain 0. An actuator that is only biased still stops at its limits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ftcopt.plant.model import Plant
from ftcopt.plant.symbolic import Changes

Clip = Callable[[Any], Any]
# These faults depend on where the valve was. On average, the command comes through.
STICKY = ("stiction", "deadband")


def coefficients(place: str, effect: str, size: Any) -> tuple[Any, Any]:
    """(gain, bias) of one fault. ``place`` and ``effect`` are its keys in a scenario."""
    if effect in STICKY:
        return 1, 0
    if effect in ("gain", "scale"):
        return size, 0
    # Several faults on one declared term add up.
    return (1, size) if effect == "bias" or place == "fault" else (0, size)


def faulty(place: str, effect: str, size: Any, value: Any, clip: Clip | None = None) -> Any:
    """``value`` as one fault leaves it. ``clip`` holds a biased actuator within its limits."""
    gain, bias = coefficients(place, effect, size)
    value = gain * ca.SX(value) + bias
    if clip is None or effect != "bias":
        return value
    # Adding 0 or NaN keeps an undefined size from vanishing in the clip.
    return clip(value) + ca.if_else(ca.fabs(size) < 1e300, 0, size)


def transmitted(sent: ca.SX, gain: ca.SX, bias: ca.SX, clip: Clip) -> ca.SX:
    """What actuators with known faults make of ``sent``. ``clip`` applies their limits."""
    u = gain * sent + bias
    return u if ca.SX(bias).is_zero() else ca.if_else(gain == 1, clip(u), u)


def sticky(effect: str, size: ca.SX, command: ca.SX, position: ca.SX) -> ca.SX:
    """Where a valve with stiction or a dead band goes from ``position``, for a ``command``."""
    gap, size = command - position, ca.fabs(size)
    if effect == "stiction":
        return ca.if_else(ca.fabs(gap) <= size, position, command)
    return command - ca.fmin(ca.fmax(gap, -size / 2), size / 2)


def delivered(
    plant: Plant,
    x: ca.SX,
    sent: ca.SX,
    gain: ca.SX,
    bias: ca.SX,
    parameters: Changes = None,
    unclipped: Any = 0,
) -> ca.SX:
    """The inputs that arrive when ``sent``, the commands within their limits, meet known faults.

    Inputs marked with 1 in ``unclipped`` may pass their limits, and so keep their slope there.
    """
    free = ca.DM(unclipped)
    return transmitted(
        sent, gain, bias, lambda u: ca.if_else(free, u, plant.saturate(x, u, parameters))
    )
