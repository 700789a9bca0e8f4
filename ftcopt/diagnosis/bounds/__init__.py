"""Guaranteed bounds on every state, from readings with bounded errors."""

from ftcopt.diagnosis.bounds.kind import Bounds

__all__ = ["Bounds"]
