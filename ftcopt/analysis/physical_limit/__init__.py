"""The latest moment at which any controller could still save the plant."""

from ftcopt.analysis.physical_limit.kind import PhysicalLimit

__all__ = ["PhysicalLimit"]
