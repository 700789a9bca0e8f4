"""Fault accommodation on a qLPV model."""

from ftcopt.control.accommodation.kind import Accommodation

__all__ = ["Accommodation"]
