"""Level sets of Lyapunov functions."""

from ftcopt.sets.lyapunov.kind import Lyapunov

__all__ = ["Lyapunov"]
