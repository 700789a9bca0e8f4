"""Controllers. Each class is a `kind` of study files, with the same settings."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.control.accommodation import Accommodation
    from ftcopt.control.backstepping import Backstepping
    from ftcopt.control.bounded import BoundedLyapunov, RobustLyapunov
    from ftcopt.control.expression import Expression
    from ftcopt.control.flmpc import Flmpc
    from ftcopt.control.lqr import Lqr
    from ftcopt.control.nmpc import Nmpc
    from ftcopt.control.pid import Pid
    from ftcopt.simulation.protocol.recovery import Prospect, Situation

__all__ = [
    "Accommodation",
    "Backstepping",
    "BoundedLyapunov",
    "Flmpc",
    "Expression",
    "Lqr",
    "Nmpc",
    "Pid",
    "Prospect",
    "RobustLyapunov",
    "Situation",
]
__getattr__ = on_first_use(
    __name__,
    {
        "Accommodation": "control.accommodation",
        "Backstepping": "control.backstepping",
        "BoundedLyapunov": "control.bounded",
        "Flmpc": "control.flmpc",
        "Expression": "control.expression",
        "Lqr": "control.lqr",
        "Nmpc": "control.nmpc",
        "Pid": "control.pid",
        "Prospect": "simulation.protocol.recovery",
        "RobustLyapunov": "control.bounded",
        "Situation": "simulation.protocol.recovery",
    },
)
