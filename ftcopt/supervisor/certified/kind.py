"""The supervisor kind ``certified``."""

from collections.abc import Sequence
from typing import Any

from ftcopt.arrays import whole_samples
from ftcopt.errors import listed
from ftcopt.exhibits import Exhibit, plain
from ftcopt.sets import evidence
from ftcopt.simulation import Context, Loop
from ftcopt.supervisor.certified.backup import duties_of
from ftcopt.supervisor.certified.design import (
    OBSERVER,
    backups_of,
    design,
    stored_guard,
)
from ftcopt.supervisor.certified.exhibits import invariant_sets, theorem
from ftcopt.supervisor.certified.online import Referee
from ftcopt.supervisor.certified.settings import CertifiedSettings
from ftcopt.supervisor.standby import AS_BACKUP, idle_loops
from ftcopt.supervisor.trips import TripList

_COVERED = [evidence.HOLD, evidence.ESTIMATE, evidence.NOISE, evidence.MISREADING]
# The laws that the proof trusts keep their sensors while the assumptions hold.
_COVERED += [evidence.REPLACEMENT]
# The bounds hold these exactly, and refuse the forms of them that they cannot.
_COVERED += ["inputs.rate", "outputs.delay", "outputs.every", "delay()", "algebraic"]
_COVERED += [evidence.ANNOUNCED, *(f"supervisor.{key}" for key in CertifiedSettings.model_fields)]


class Certified(CertifiedSettings):
    """Permits a command only if a backup is certified to keep every limit afterwards.

    That holds for anything within `[assumptions]`, whatever the nominal controllers do. It adds the
    observer `bounds`. Its events are `decision`, `switch` and, on handing back, `switch-off`.
    """

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        return self._trips(context).companions() | {f"observers.{OBSERVER}": {"kind": "bounds"}}

    def _trips(self, context: Context) -> TripList:
        return TripList(context, self.trips or (), self.delay)

    def initial(self, context: Context) -> Sequence[str]:
        return duties_of(self, context).nominal

    def check(self, context: Context) -> list[Exhibit]:
        duties_of(self, context)
        self._trips(context).check()
        return []

    def design(self, context: Context) -> dict[str, Any]:
        backups, plant = backups_of(self, context), context.plant
        certificates = design(self, context, backups)
        delay = whole_samples(self.delay, plant.sample_time) * plant.sample_time
        context.show(theorem(delay, backups), *invariant_sets(backups, certificates))
        if self.trips:
            context.show(self._trips(context).table())
        if names := [name for name, law in context.controllers.items() if law.continuous]:
            context.warn(f"It passes commands at samples only, so {listed(names)} will be held.")
        if not self.backup:
            duties = duties_of(self, context)
            for sentence in idle_loops(context, backups[0].names, duties.nominal, AS_BACKUP, True):
                context.warn(sentence)
        trusted = dict.fromkeys(name for backup in backups for name in backup.law.trusted)
        claim = evidence.grant(
            "proved",
            context,
            covered=_COVERED,
            controllers=trusted,
            supervisor=self,
            ranges=context._assumptions.ranges(context.plant),
        )
        relies = {
            "controllers": list(trusted),
            "idle": sorted({name for backup in backups for name in backup.law.idle}),
            "sources": sorted({name for backup in backups for name in backup.sources}),
            "set_points": any(backup.law.follows_set_points for backup in backups),
        }
        return plain(claim) | {"certificates": plain(certificates), "relies_on": relies}

    def connect(self, context: Context, loop: Loop) -> None:
        Referee(self, context, loop, stored_guard(self, context, context.design))
        if self.trips:
            # Within the assumptions they are never armed, so the proof need not know of them.
            self._trips(context).connect(loop, 1 - loop.read(f"{OBSERVER}.bounds.valid"))
