"""The controller kind ``flmpc``."""

from __future__ import annotations

from typing import Any, ClassVar

import casadi as ca

from ftcopt.control.features import approximations
from ftcopt.control.flmpc.design import checked_form, tune_in
from ftcopt.control.flmpc.exhibits import form_table, tuning_table
from ftcopt.control.flmpc.online import FlmpcBlock
from ftcopt.control.flmpc.recovery import ClosedLoopTest
from ftcopt.control.flmpc.settings import FlmpcSettings
from ftcopt.control.flmpc.step import shared_step
from ftcopt.control.held import judged, warn_if_unjudged
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop, View
from ftcopt.simulation.protocol.recovery import RecoveryTest


class Flmpc(FlmpcSettings):
    """Feedback-linearising MPC (Gholami Ahangarani, Salahshoor and Moshiri, 2012).

    A law makes each output y obey β0 y + β1 y' + ... + βr y^(r) = v, and a linear MPC chooses v
    within the inputs' limits. The plant must be affine in the inputs. It does not plan round limits
    of the states; `nmpc` does.
    """

    stand_in: ClassVar[str] = (
        "follows its law for free moves; near an input's limit its plans differ from that"
    )

    def check(self, context: Context) -> list[Exhibit]:
        return [form_table(checked_form(self, context.plant, judged(context)))]

    def design(self, context: Context) -> dict[str, Any]:
        found = tune_in(self, context)
        if self.output is None:
            warn_if_unjudged(context, found.linear.form.outputs, "output")
        context.record(found.record)
        context.show(form_table(found.linear.form), tuning_table(found, context.plant))
        return found.stored() | approximations(context.plant)

    def law(self, context: Context, view: View) -> ca.SX:
        return shared_step(self, context).unconstrained_law(view)

    def connect(self, context: Context, loop: Loop) -> None:
        FlmpcBlock(shared_step(self, context), context, loop)

    def recovery_test(self, context: Context) -> RecoveryTest:
        """Whether it could take over from a state; a switching supervisor asks."""
        step = shared_step(self.model_copy(update={"solver": "daqp"}), context)
        return ClosedLoopTest(step, context, context.design["radius"])
