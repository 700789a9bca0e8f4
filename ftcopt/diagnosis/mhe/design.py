"""The bounds of the estimates, and the units in which they are optimised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.diagnosis.kalman.equations import domain_edges
from ftcopt.diagnosis.mhe.settings import MheSettings
from ftcopt.errors import InputError, unknown
from ftcopt.simulation import Context

# No unit is below this share of a scale, or rounding would exceed the solver's tolerance.
FINEST = 1e-5


@dataclass(frozen=True)
class MheDesign:
    """``tuning`` has the noise model. The solver sees (estimate - ``centre``) / ``unit``.

    ``firm`` bounds always hold. ``limits`` are those and the safety limits, which the plant can
    pass, and then the estimate must follow. Each has a row of least and of greatest values.
    """

    settings: MheSettings
    tuning: FilterDesign
    centre: Array
    unit: Array
    firm: Array
    limits: Array

    def scaled(self, values: Array) -> Array:
        """Estimates in the solver's units."""
        return (values - self.centre) / self.unit


def design_estimator(context: Context, settings: MheSettings, tuning: FilterDesign) -> MheDesign:
    plant, names, n = context.plant, tuning.names, len(context.plant.states)
    firm = np.tile([[-np.inf], [np.inf]], len(names))
    assumed = context._assumptions.parameters
    for i, item in enumerate(tuning.unknowns, n):
        if item.name in assumed:
            firm[:, i] = assumed[item.name].min, assumed[item.name].max
        elif not item.effect and np.ptp(plant.ranges.get(item.name, 0.0)) > 0:
            # A range need not hold zero, but a plant without the fault must still be explained.
            low, high = plant.ranges[item.name]
            firm[:, i] = min(low, 0.0), max(high, 0.0)
    limits = firm.copy()
    limits[:, :n] = plant.state_min, plant.state_max
    firm[0, :n][plant.state_min == 0] = 0.0

    own = [name for name in names if name not in plant.ode.auxiliary]
    for name, bound in settings.bounds.items():
        if name not in own:
            raise unknown("state or estimated name", name, own, f"bounds.{name}")
        ends = (
            -np.inf if bound.min is None else bound.min,
            np.inf if bound.max is None else bound.max,
        )
        firm[:, names.index(name)] = limits[:, names.index(name)] = ends
    for i, way, edge in domain_edges(plant):
        side, inner = (0, np.maximum) if way > 0 else (1, np.minimum)
        firm[side, i], limits[side, i] = inner(firm[side, i], edge), inner(limits[side, i], edge)
    for name, (low, high) in zip(names, firm.T, strict=True):
        if not low < high:
            raise InputError(f"leave no room for {name}; widen them", "bounds")
        if (
            not low - 1e-6 * tuning.scale[names.index(name)]
            <= settings.start.get(name, low)
            <= high
        ):
            raise InputError(f"is outside its bounds, {low:g} to {high:g}", f"start.{name}")

    centre = np.append(plant.operating_point.x, [item.nominal for item in tuning.unknowns])
    unit = tuning.scale * np.maximum(np.sqrt(np.diag(tuning.P)), FINEST)
    return MheDesign(settings, tuning, centre, unit, firm, limits)
