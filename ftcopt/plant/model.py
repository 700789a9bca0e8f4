"""The one symbolic plant, from which everything else is derived."""

from __future__ import annotations

from functools import cached_property

from ftcopt.plant.scales import Scales, find_scales
from ftcopt.plant.steady import find_operating_point
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel


class Plant(SymbolicModel):
    """x' = F(x, u, f, w, p) with outputs y = h(x, u, f, w, p), built from a study file's tables.

    ``x``, ``u``, ``f``, ``w`` and ``p`` are the symbols of the states, inputs, faults,
    disturbances and parameters. The methods take numbers or CasADi expressions, and return a flat
    NumPy array or an expression to match. In them, ``u`` defaults to the operating point's, ``f``
    and ``w`` to zero, and ``parameters`` maps some names to other values.
    """

    @cached_property
    def operating_point(self) -> OperatingPoint:  # type: ignore[override]
        """The steady state that designs are made for."""
        return find_operating_point(self)

    @cached_property
    def scales(self) -> Scales:
        """The size of a deviation that matters, for every variable and for time."""
        return find_scales(self)

    @property
    def sample_time(self) -> float:
        """The time between samples."""
        return self.tables.sample_time or self.scales.step
