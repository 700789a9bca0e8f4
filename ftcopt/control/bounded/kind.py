"""The controller kinds ``bounded-lyapunov`` and ``robust-lyapunov``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ftcopt.arrays import checked_weight
from ftcopt.control.bounded.coordinates import error_coordinates, needed_states
from ftcopt.control.bounded.design import design_lyapunov
from ftcopt.control.bounded.online import bounded_commands, robust_commands
from ftcopt.control.bounded.settings import BoundedSettings, RobustSettings
from ftcopt.control.bounded.uncertainty import certain_field
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.simulation import Context, View


class BoundedLyapunov(BoundedSettings):
    """The bounded law of El-Farra, Gani and Christofides (2005), for a plant affine in its inputs.

    It makes V = e'Pe fall wherever the inputs' limits allow, and so comes with a stability region,
    which a set of kind `lyapunov` computes.
    """

    def needed_states(self, plant: Plant) -> Sequence[str]:
        return needed_states(self, plant)

    def check(self, context: Context) -> list[Exhibit]:
        errors = error_coordinates(self, context.plant)
        if self.P is not None:
            checked_weight(self.P, "P", len(errors.labels))
        elif self.decay_weight:
            raise InputError("goes with a given P; give P, or use decay_rate", "decay_weight")
        return []

    def design(self, context: Context) -> dict[str, Any]:
        design = design_lyapunov(self, context)
        rows = list(zip(design.errors, design.divisors, *design.P.T, strict=True))
        caption = "V = e'Pe, where e holds these deviations from the set point, each divided."
        context.show(Table("Lyapunov function", ["e", "divided by", *design.errors], rows, caption))
        # Nothing has been checked about a given P until its region is computed.
        return vars(design) | ({"evidence": "sampled"} if self.P is None else {})

    def law(self, context: Context, view: View) -> ca.SX:
        return bounded_commands(self, context, view)


class RobustLyapunov(RobustSettings, BoundedLyapunov):
    """The robust bounded law of El-Farra, Gani and Christofides (2005), Eqs. 7-11.

    It makes V fall whatever the faults and disturbances do within their ranges, and a unit's inlets
    within the bounds that a `network` supervisor receives.
    """

    def check(self, context: Context) -> list[Exhibit]:
        said = super().check(context)
        certain_field(context.plant, self.driven(context.plant))
        return said

    def law(self, context: Context, view: View) -> ca.SX:
        return robust_commands(self, context, view)
