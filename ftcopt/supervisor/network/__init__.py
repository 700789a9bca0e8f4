"""Local supervisors of several units, which exchange bounds."""

from ftcopt.supervisor.network.kind import Network

__all__ = ["Network"]
