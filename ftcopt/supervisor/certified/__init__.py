"""Permits a command only if a backup is certified to save the plant after it."""

from ftcopt.supervisor.certified.kind import Certified

__all__ = ["Certified"]
