"""The controller kind ``nmpc``."""

from __future__ import annotations

from typing import Any, ClassVar

import casadi as ca

from ftcopt.arrays import unscaled_map
from ftcopt.control.dead_time import TOO_QUICK
from ftcopt.control.nmpc.design import check_settings, plan_mismatch, tune
from ftcopt.control.nmpc.exhibits import horizon_table, weights_table
from ftcopt.control.nmpc.online import NmpcBlock
from ftcopt.control.nmpc.recovery import recovery_test
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop, View
from ftcopt.simulation.protocol.recovery import RecoveryTest


class Nmpc(NmpcSettings):
    """Nonlinear model predictive control, which follows the estimates of faults as it runs."""

    stand_in: ClassVar[str] = (
        "follows its LQR law; its plans differ from that, so this says nothing exact of them"
    )

    def check(self, context: Context) -> list[Exhibit]:
        check_settings(self, context)
        return [horizon_table(self, context)]

    def design(self, context: Context) -> dict[str, Any]:
        self.designed_sets(context)
        found = tune(self, context)
        context.record(*found.records)
        if plan_mismatch(self, context.plant, found, list(self.bands(context))) >= 1:
            context.warn(TOO_QUICK.format("move_weight"))
        context.show(weights_table(found, context.plant))
        return found.stored(context.plant)

    def law(self, context: Context, view: View) -> ca.SX:
        """The LQR law that replaces the controller where a set is designed."""
        plant, chosen = context.plant, context.plant.index("inputs", self.driven(context.plant))
        K = unscaled_map(tune(self, context).K, plant.scales.u[chosen], plant.scales.x)
        return view.u_set[chosen] + ca.DM(K) @ (view.x - view.x_set)

    def connect(self, context: Context, loop: Loop) -> None:
        NmpcBlock(self, context, loop, tune(self, context))

    def recovery_test(self, context: Context) -> RecoveryTest:
        """Whether it could take over from a state; a switching supervisor asks."""
        return recovery_test(self, context, tune(self, context))
