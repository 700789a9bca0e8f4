"""What makes a filter's model exact where the plant's explicit equations only approximate.

The gain is designed on the approximation. The prediction must be exact, or a healthy plant would
raise an alarm whenever it moves fast.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Model, Suspect, finite
from ftcopt.plant import Plant
from ftcopt.simulation import Loop
from ftcopt.simulation.scenario.actuators import pade_error
from ftcopt.solvers.graphs.building import column

Values = Mapping[Suspect, Any]
NEWTON_STEPS = 2
# The past is kept this many times less accurately than the plant's, per unit of scaled noise.
COARSE = 1e5


def entering(model: Model, x: ca.SX, sent: Any, values: Values) -> ca.SX:
    """What enters each dead time."""
    plant = model.plant
    return model.terms([plant.term(item.value) for item in plant.ode.dead_times], x, sent, values)


def at_rest(model: Model, x: ca.SX, sent: Any, values: Values) -> ca.SX:
    """``x`` with each dead time full of what enters it. One may feed those listed after it."""
    plant, x = model.plant, ca.SX(x)
    for item in plant.ode.dead_times:
        own = plant.index("states", item.states)
        x[own] = model.terms([plant.term(item.value)], x, sent, values)
    return x


def known_states(plant: Plant) -> set[str]:
    """The states of the dead times that no state enters. They need no estimating."""
    fed = (d for d in plant.ode.dead_times if not ca.depends_on(plant.term(d.value), plant.x))
    return {state for item in fed for state in item.states}


def imbalance(model: Model, x: ca.SX, sent: Any, values: Values) -> ca.SX:
    """The algebraic equations, which are zero where ``x`` fits them."""
    plant = model.plant
    own = plant.index("states", plant.ode.algebraic)
    return model.terms([plant.balances[i] for i in own], x, sent, values)


def balanced(model: Model, x: ca.SX, sent: Any, values: Values) -> ca.SX:
    """``x`` with its algebraic variables solved, where they jump with the inputs.

    In the explicit equations they would need most of a sample to catch up.
    """
    plant = model.plant
    own = plant.index("states", plant.ode.algebraic)
    g = column(*(plant.balances[i] for i in own))
    if not (own and ca.depends_on(g, ca.vertcat(plant.u, plant.f))):
        return x
    step, x = ca.solve(ca.jacobian(g, plant.x[own]), g), ca.SX(x)
    for _ in range(NEWTON_STEPS):
        x[own] -= finite(model.terms([step], x, sent, values))
    return x


class DelayErrors:
    """By how much each true dead time differs from its Padé model, on the filter's own estimate.

    A correction revises the past too, through the Padé states, so it must not travel through the
    dead time once more. ``revised`` is a memory with the sum of such changes to what enters.
    """

    def __init__(self, loop: Loop, plant: Plant, name: str) -> None:
        self._loop, self._plant = loop, plant
        self._names = [f"{name}.{item.name}.mismatch" for item in plant.ode.dead_times]
        self.values: dict[Suspect, Any] = {
            Suspect("parameter", item.error, 0.0, 1.0): loop.read(signal)
            for item, signal in zip(plant.ode.dead_times, self._names, strict=True)
        }
        self.revised = loop.memory(np.zeros(len(self._names)))

    def connect(self, now: ca.SX, correction: ca.SX, first: ca.SX, noise: Array) -> None:
        """``now`` enters, a sample adds ``correction``, and the states start ``first``."""
        loop, plant = self._loop, self._plant
        total = loop.hold(self.revised + finite(correction))
        loop.update(self.revised, total)
        coarse = max(COARSE * float((noise / plant.scales.y).min()), 1.0)
        for k, item in enumerate(plant.ode.dead_times):
            i = plant.states.index(item.states[0])
            error = pade_error(
                loop, item, finite(now[k]) - total[k], first[i], plant.scales.x[i], coarse
            )
            loop.write(self._names[k], error, record=False)
