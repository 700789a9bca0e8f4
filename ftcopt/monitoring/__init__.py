"""Runs a study's observers and supervisor on recorded or live measurements."""

from ftcopt.monitoring.monitor import Monitor
from ftcopt.monitoring.runner import replay

__all__ = ["Monitor", "replay"]
