"""Control-invariant sets: the states from which some input keeps the limits for ever."""

from ftcopt.sets.control_invariant.kind import ControlInvariant

__all__ = ["ControlInvariant"]
