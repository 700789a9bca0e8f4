"""Controllers. Studies name them by `kind`; these are for writing your own."""

from ftcopt.control.lqr import Lqr
from ftcopt.control.recovery import Prospect, Situation

__all__ = ["Lqr", "Prospect", "Situation"]
