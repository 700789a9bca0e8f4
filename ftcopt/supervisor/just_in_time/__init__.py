"""The supervisor that starts the backup at the edge of a safe set."""

from ftcopt.supervisor.just_in_time.kind import JustInTime

__all__ = ["JustInTime"]
