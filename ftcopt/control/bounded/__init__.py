"""Bounded Lyapunov control, and its robust form."""

from ftcopt.control.bounded.kind import BoundedLyapunov, RobustLyapunov

__all__ = ["BoundedLyapunov", "RobustLyapunov"]
