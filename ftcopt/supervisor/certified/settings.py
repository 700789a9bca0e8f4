"""The keys of the ``certified`` supervisor."""

from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Supervisor
from ftcopt.supervisor.trips import Trip


class CertifiedSettings(Supervisor):
    backup: Names | None = None
    """The controllers that it switches on together. Default: those with active = false that are not
    under `stronger`, else the last of several."""
    stronger: list[Names] = []
    """Further backups, from the least drastic to the most. The plant is left to the nominal
    controllers while any backup is certified, and then the first that is certified starts."""
    off: Names = []
    """The controllers that it switches off at the same time."""
    delay: NonNegative = 0.0
    """The time from the decision until the backup acts. It is rounded up to whole samples."""
    hand_back: Positive | None = None
    """The nominal controllers take over again once any command has been certified for this long.
    Default: never."""
    trips: list[Trip] | None = None
    """Trips, as for the kind `trips`. They are armed once the readings have broken an assumption,
    and the supervisor then calls no backup of its own. Default: it starts its most drastic one."""
