"""The just-in-time supervisor: the backup starts as the state is about to leave a safe set."""

from collections.abc import Sequence
from typing import Any

from ftcopt.errors import DesignError
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop
from ftcopt.supervisor.just_in_time.design import NoHelp, design
from ftcopt.supervisor.just_in_time.exhibits import design_exhibits
from ftcopt.supervisor.just_in_time.online import MarginMonitor
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings
from ftcopt.supervisor.standby import AS_BACKUP, idle_loops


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
        roles = Roles(self, context)
        idle = [] if self.backup else idle_loops(context, roles.backup, roles.nominal, AS_BACKUP)
        try:
            found = design(roles)
        except NoHelp as error:
            context.warn(
                f"Nothing will take over. The added backup, an LQR, stays off: {error}. Name a "
                "backup of your own, or narrow the declared ranges."
            )
            return {"backup": [], "notes": [f"the added backup stays off: {error}"]}
        except DesignError as error:
            # A loop that was taken for the backup by mistake is the likeliest cause.
            error.message = ". ".join([error.message, *idle])
            raise
        for sentence in idle:
            context.warn(sentence)
        context.show(*design_exhibits(context.plant, found))
        return found.to_json()

    def connect(self, context: Context, loop: Loop) -> None:
        if context.design["backup"]:
            MarginMonitor(self, context, loop)
