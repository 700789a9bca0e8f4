"""The just-in-time supervisor: the backup starts as the state is about to leave a safe set."""

from collections.abc import Sequence
from typing import Any

from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop
from ftcopt.supervisor.just_in_time.design import design
from ftcopt.supervisor.just_in_time.exhibits import design_exhibits
from ftcopt.supervisor.just_in_time.online import MarginMonitor
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings


class JustInTime(JustInTimeSettings):
    """Keeps the backup off until the margin of a safe set falls to a threshold, then latches it on.

    It writes `SET.margin`, `supervisor.armed` and `supervisor.FAULT.predicted`. Its events are
    `onset`, `armed`, `disarmed`, `decision`, `switch`, `outside` and `no-fallback`.
    """

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        return Roles(self, context).missing()

    def initial(self, context: Context) -> Sequence[str]:
        return Roles(self, context).nominal

    def check(self, context: Context) -> list[Exhibit]:
        return Roles(self, context).check()

    def design(self, context: Context) -> dict[str, Any]:
        found = design(Roles(self, context))
        context.show(*design_exhibits(context.plant, found))
        return found.to_json()

    def connect(self, context: Context, loop: Loop) -> None:
        MarginMonitor(self, context, loop)
