"""What the simulated plant receives: the commands, slowed, limited, noisy and faulty."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.scenario.actuators import slewed
from ftcopt.simulation.scenario.faults import Faults
from ftcopt.simulation.scenario.noise import noisy
from ftcopt.simulation.tables import Scenario
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.walking import exposed


def received_inputs(
    loop: Loop,
    model: Plant,
    plant: Plant,
    scenario: Scenario,
    faults: Faults,
    signal: Callable[[str, float], ca.SX],
    limits: Sequence[ca.SX],
    steady: Mapping[str, float],
    scales: Mapping[str, float],
) -> ca.SX:
    """``signal(name, default)`` gives the value of an input while nothing drives it."""
    ode, received = plant.ode, []
    for name, low, high in zip(
        plant.inputs,
        *(exposed(side).elements() for side in limits),
        strict=True,
    ):
        idle = signal(name, steady[name])
        loop.write(f"{name}.idle", idle, plant.units[name], record=name in scenario.signals)
        for side, bound in (("min", low), ("max", high)):
            if not bound.is_constant():
                loop.write(f"{name}.{side}", bound, plant.units[name])
        clip = partial(_clip, low=low, high=high)
        asked = loop.read(f"{name}.command") if name in model.inputs else idle
        if (rate := ode.rates.get(name)) and rate == model.ode.rates.get(name):
            asked = loop.read(f"{name}.sent")
        elif rate:
            asked = slewed(loop, clip(asked), steady[name], rate, scales[name])
        sent = clip(noisy(loop, scenario.noise, name, asked, steady[name]))
        received.append(faults.applied("actuator", name, sent, clip))
    return column(*received)


def _clip(value: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """Saturate, but let a NaN through: it must stop the run, not become a limit."""
    lost = sum(ca.if_else(ca.fabs(side) <= np.inf, 0, side) for side in (low, high))
    return ca.if_else(ca.fabs(value) <= np.inf, ca.fmax(ca.fmin(value, high), low), value) + lost
