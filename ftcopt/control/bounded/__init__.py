"""Bounded Lyapunov control, and its robust form."""

from ftcopt.control.bounded.kind import BoundedLyapunov

__all__ = ["BoundedLyapunov"]
