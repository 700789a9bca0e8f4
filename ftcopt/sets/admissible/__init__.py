"""Maximal admissible sets of linear models."""

from ftcopt.sets.admissible.kind import Admissible

__all__ = ["Admissible"]
