"""The search for a large set that can be proved invariant."""

from ftcopt.sets.invariant.kind import Invariant

__all__ = ["Invariant"]
