"""Feedback-linearising model predictive control."""

from ftcopt.control.flmpc.kind import Flmpc

__all__ = ["Flmpc"]
