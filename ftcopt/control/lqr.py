"""The linear-quadratic regulator."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any, Literal

import casadi as ca
import numpy as np

from ftcopt.arrays import (
    Array,
    checked_weight,
    scaled_form,
    scaled_map,
    unscaled_form,
    unscaled_map,
)
from ftcopt.control.dead_time import TOO_QUICK, detuning, mismatch
from ftcopt.control.features import approximations, captioned, own_states, travel_times
from ftcopt.errors import DesignError
from ftcopt.exhibits import Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.settings import Weight
from ftcopt.simulation import Context, Controller, View
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord


def scaled_weight(
    given: Any, name: str, scale: Array, coordinates: str = "plant", *, definite: bool = True
) -> Array:
    """A user's weight for variables divided by ``scale``; the identity where none is given."""
    if given is None:
        return np.eye(len(scale))
    weight = checked_weight(given, name, len(scale), definite=definite)
    return weight if coordinates == "scaled" else scaled_form(weight, scale)


def state_weight(given: Any, name: str, plant: Plant, coordinates: str) -> Array:
    """The :func:`scaled_weight` on all states. It is zero on those that stand for dead times.

    A list may leave out the algebraic variables, which then have no weight either.
    """
    count, declared = len(own_states(plant)), len(plant.ode.declared)
    if isinstance(given, Sized) and len(given) == declared:
        count = declared
    weight = scaled_weight(given, name, plant.scales.x[:count], coordinates, definite=False)
    return np.pad(weight, (0, len(plant.states) - count))


def regulator(
    plant: Plant, inputs: list[str], Q: Array, R: Array, period: float
) -> tuple[Array, Array, SolverRecord]:
    """(K, P, record) in the plant's units, from weights on the scaled states and inputs.

    With a ``period`` the cost is the sum of x'Qx + u'Ru over samples; with 0, its integral.
    """
    chosen, scales = plant.index("inputs", inputs), plant.scales
    linear = scaled_model(plant).checked()
    A, B = linear.A, linear.B[:, chosen]
    for pole in unreachable_poles(A, B):
        if pole.real > -1e-9 / scales.time:
            raise DesignError(
                f"the pole at {np.real_if_close(pole):.4g} is not stable and cannot be moved by "
                f"{', '.join(inputs)}; give the controller another input"
            )
    pair = discretise(A, B, period) if period else (A * scales.time, B * scales.time)
    K, P, record = solve_lqr(*pair, Q, R, discrete=period > 0)
    P = unscaled_form(P, scales.x) * (1 if period else scales.time)
    return unscaled_map(K, scales.u[chosen], scales.x), P, record


def gain_mismatch(plant: Plant, inputs: list[str], K: Array, period: float) -> float:
    """The :func:`mismatch` of the scaled gain ``K``."""
    linear = scaled_model(plant)
    pair = linear.A, linear.B[:, plant.index("inputs", inputs)]
    A, B = discretise(*pair, period) if period else pair
    return mismatch(plant, inputs, A + B @ K, K, period)


class Lqr(Controller):
    """u = u_set + K (x - x_set), with K optimal for the linearised plant at its sample time."""

    _tuning_keys = ("R", "Q")

    Q: Weight | None = None
    """The weight on the states: a matrix, its diagonal or a number. Default: 1 / scale²."""
    R: Weight | None = None
    """The weight on its inputs. Default: 1 / scale², or 1 / distance² where a rate limit lets the
    input cover only a shorter distance in the plant's typical time constant. With dead times,
    that is raised until the law also holds the exact ones with a margin."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether Q and R weigh variables in the plant's units or divided by their scales."""

    def _weights(self, plant: Plant) -> tuple[Array, Array]:
        inputs = self.driven(plant)
        Q = state_weight(self.Q, "Q", plant, self.coordinates)
        if self.R is None:
            return Q, np.diag(np.maximum(travel_times(plant, inputs) / plant.scales.time, 1) ** 2)
        scale = plant.scales.u[plant.index("inputs", inputs)]
        return Q, scaled_weight(self.R, "R", scale, self.coordinates)

    def check(self, context: Context) -> list[Any]:
        self._weights(context.plant)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        plant, inputs = context.plant, self.driven(context.plant)
        (Q, R), period = self._weights(plant), self.period(plant)

        def peak(factor: float) -> float:
            K = regulator(plant, inputs, Q, factor * R, period)[0]
            K = scaled_map(K, plant.scales.u[plant.index("inputs", inputs)], plant.scales.x)
            return gain_mismatch(plant, inputs, K, period)

        factor = detuning(peak) if plant.ode.dead_times and self.R is None else 1.0
        if plant.ode.dead_times and peak(factor) >= 1:
            context.warn(TOO_QUICK.format("R"))
        K, P, record = regulator(plant, inputs, Q, factor * R, period)
        context.record(record)
        shown, left_out = own_states(plant), approximations(plant)
        rows = [[name, *row[: len(shown)]] for name, row in zip(inputs, K, strict=True)]
        caption = "u = u_set + K (x - x_set), in the plant's units. It holds for the linear model."
        if plant.ode.dead_times:
            caption += " The law also acts on what is still on its way through the dead times."
        context.show(Table("Gain K", ["input", *shown], rows, captioned(caption, left_out)))
        return {"evidence": "linear", "inputs": inputs, "K": K, "P": P, **left_out}

    def law(self, context: Context, view: View) -> ca.SX:
        chosen = context.plant.index("inputs", self.driven(context.plant))
        return view.u_set[chosen] + ca.DM(context.design["K"]) @ (view.x - view.x_set)
