"""A study's control system or plant as C, or as an FMU."""

from ftcopt.deployment.runner import export

__all__ = ["export"]
