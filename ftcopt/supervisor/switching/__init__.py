"""The supervisor that chooses a fallback by its stability region."""

from ftcopt.supervisor.switching.kind import Switching

__all__ = ["Switching"]
