"""The functional observer of a fault."""

from ftcopt.diagnosis.functional.kind import Functional

__all__ = ["Functional"]
