"""Runs a study's observers and supervisor on recorded or live measurements."""

from ftcopt.study.replay.monitor import Monitor
from ftcopt.study.replay.runner import replay

__all__ = ["Monitor", "replay"]
