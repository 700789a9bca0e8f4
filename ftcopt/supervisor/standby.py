"""Warns where a default has switched off a controller that its user meant to be on."""

from __future__ import annotations

from collections.abc import Iterable

from ftcopt.errors import listed
from ftcopt.simulation import Context

AS_BACKUP = (
    "it is taken for the backup, being the last of several controllers. To keep it on, add a "
    'backup with active = false, such as [controllers.backup] with kind = "lqr". If it is the '
    "backup, set active = false on it"
)
AS_FALLBACK = (
    "by default all controllers are configurations, of which only one runs. To keep it on, list "
    "the others under configurations. If it is a fallback, set active = false on it"
)


def idle_loops(
    context: Context, off: Iterable[str], on: Iterable[str], why: str, only_pids: bool = False
) -> list[str]:
    """A sentence for each controller in ``off`` that says `active`, and whose inputs now rest.

    With ``only_pids``, it must also be a PID whose variable no PID that is ``on`` holds.
    """
    plant, controllers, on = context.plant, context.controllers, list(on)

    def held(name: str) -> str | None:
        pid = controllers[name].kind == "pid"
        return context.of("controllers", name).design["variable"] if pid else None

    driven, said = {u for name in on for u in controllers[name].driven(plant)}, []
    for name in (name for name in off if controllers[name].active):
        resting = [u for u in controllers[name].driven(plant) if u not in driven]
        if resting and not (only_pids and held(name) in (None, *map(held, on))):
            said.append(
                f"The controller {name} is off from the start, so nothing drives "
                f"{listed(resting)}: {why}."
            )
    return said
