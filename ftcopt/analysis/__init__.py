"""Analyses of a whole run. Each class is a `kind` of study files, with the same settings."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.analysis.physical_limit import PhysicalLimit

__all__ = ["PhysicalLimit"]
__getattr__ = on_first_use(__name__, {"PhysicalLimit": "analysis.physical_limit"})
