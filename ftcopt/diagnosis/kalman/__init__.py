"""The extended Kalman filter."""

from ftcopt.diagnosis.kalman.kind import Kalman

__all__ = ["Kalman"]
