"""Estimates a plant's parameters from its logs."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.fitting.result import FitResult
    from ftcopt.fitting.runner import fit

__all__ = ["FitResult", "fit"]
# `ftcopt check` needs only the settings.
__getattr__ = on_first_use(__name__, {"FitResult": "fitting.result", "fit": "fitting.runner"})
