"""Detection and isolation of faults from a filter's residuals."""

from ftcopt.diagnosis.residuals.kind import Residuals

__all__ = ["Residuals"]
