"""What the controllers share for plants with dead times, analysers, rate limits or a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant

_APPROXIMATIONS = {
    "dead time": "The design takes each dead time to be its Padé approximation.",
    "rate limits": "The linear model holds only while no input is at its rate limit.",
    "no steady state": "The linear model is that of the batch's start, and may not hold later.",
}


def approximations(plant: Plant, analysers: str = "") -> dict[str, Any]:
    """The entry of a design that says what its model leaves out; empty if nothing.

    ``analysers`` is the sentence for a law that reads them itself.
    """
    estimated = "The design takes the states to be known between the readings of analysers."
    known = _APPROXIMATIONS | {"analysers": analysers or estimated}
    sentences = [known[feature] for feature in plant.ode.features if feature in known]
    return {"approximations": sentences} if sentences else {}


def captioned(caption: str, design: dict[str, Any]) -> str:
    """``caption``, followed by the :func:`approximations` of a design."""
    return " ".join([caption, *design.get("approximations", ())])


def own_states(plant: Plant) -> tuple[str, ...]:
    """The states that the user has named. They come first."""
    return (*plant.ode.declared, *plant.ode.algebraic)


def is_batch(plant: Plant) -> bool:
    """Whether the operating point is a start, and not a steady state."""
    return plant.tables.operating_point.start is not None


def late_outputs(plant: Plant) -> list[str]:
    """The outputs whose readings are delayed or held."""
    return [name for name in plant.outputs if name in (*plant.ode.readings, *plant.ode.periods)]


def analysed_states(plant: Plant) -> dict[str, str]:
    """The states that only a late output reads, and that output."""
    return {
        state: output
        for output in late_outputs(plant)
        for state in own_states(plant)
        if state not in plant.direct and ca.is_equal(plant.terms[output], plant.terms[state])
    }


def scaled_slopes(plant: Plant, values: ca.SX) -> tuple[Array, Array]:
    """The slopes of ``values`` at the operating point, by the scaled states and inputs."""
    slopes = ca.jacobian(values, ca.vertcat(plant.x, plant.u))
    flat = plant.call(plant.function([ca.vec(slopes)]), plant.operating_point.x)
    both = flat.reshape(slopes.shape, order="F") * np.append(plant.scales.x, plant.scales.u)
    return both[:, : len(plant.states)], both[:, len(plant.states) :]


def travel_times(plant: Plant, inputs: Sequence[str]) -> Array:
    """The time that each input needs to move by its scale; 0 without a rate limit."""
    return np.array([plant.scales.named[u] / plant.ode.rates.get(u, np.inf) for u in inputs])
