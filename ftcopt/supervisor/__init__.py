"""Supervisors. Each class is a `kind` of study files, with the same settings."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.supervisor.certified import Certified
    from ftcopt.supervisor.just_in_time import JustInTime
    from ftcopt.supervisor.network import Network
    from ftcopt.supervisor.switching import Switching
    from ftcopt.supervisor.trips import Trips

__all__ = ["Certified", "JustInTime", "Network", "Switching", "Trips"]
__getattr__ = on_first_use(
    __name__,
    {
        "Certified": "supervisor.certified",
        "JustInTime": "supervisor.just_in_time",
        "Network": "supervisor.network",
        "Switching": "supervisor.switching",
        "Trips": "supervisor.trips",
    },
)
