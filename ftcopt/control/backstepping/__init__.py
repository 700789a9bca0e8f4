"""Backstepping for plants in strict-feedback form."""

from ftcopt.control.backstepping.kind import Backstepping

__all__ = ["Backstepping"]
