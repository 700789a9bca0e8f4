"""The linear-quadratic regulator."""

from __future__ import annotations

from typing import Any, Literal

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_weight, scaled_form, unscaled_form, unscaled_map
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


class Lqr(Controller):
    """u = u_set + K (x - x_set), with K optimal for the linearised plant at its sample time."""

    Q: Weight | None = None
    """The weight on the states: a matrix, its diagonal or a number. Default: 1 / scale²."""
    R: Weight | None = None
    """The weight on its inputs. Default: 1 / scale²."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether Q and R weigh variables in the plant's units or divided by their scales."""

    def _weights(self, plant: Plant) -> tuple[Array, Array]:
        inputs = plant.scales.u[plant.index("inputs", self.driven(plant))]
        return (
            scaled_weight(self.Q, "Q", plant.scales.x, self.coordinates, definite=False),
            scaled_weight(self.R, "R", inputs, self.coordinates),
        )

    def check(self, context: Context) -> list[Any]:
        self._weights(context.plant)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        plant, inputs = context.plant, self.driven(context.plant)
        K, P, record = regulator(plant, inputs, *self._weights(plant), self.period(plant))
        context.record(record)
        rows = [[name, *row] for name, row in zip(inputs, K, strict=True)]
        caption = "u = u_set + K (x - x_set), in the plant's units. It holds for the linear model."
        context.show(Table("Gain K", ["input", *plant.states], rows, caption))
        return {"evidence": "linear", "inputs": inputs, "K": K, "P": P}

    def law(self, context: Context, view: View) -> ca.SX:
        chosen = context.plant.index("inputs", self.driven(context.plant))
        return view.u_set[chosen] + ca.DM(context.design["K"]) @ (view.x - view.x_set)
