"""The grids of an observer bank, and a gain that keeps its suspects apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.isolability import sine
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.kalman.design import Tuning, memory
from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.settings import Formula, Settings, check_order
from ftcopt.simulation import Context

MAX_INTERVALS = 50
# The factors on the unmeasured states' process noise among which a gain is chosen.
HIDDEN = (1.0, 0.1, 0.01)


class Grid(Settings):
    """The values that a suspect's observers assume. A bare list stands for `bounds`, or, if it
    has two entries, for `min` and `max`."""

    bounds: list[Formula] | None = Field(default=None, min_length=2, max_length=MAX_INTERVALS + 1)
    """Every bound of the intervals; they may be expressions of the parameters."""
    min: Formula | None = None
    """The least value. Default: a fault's own, 0 for a gain, half of a parameter."""
    max: Formula | None = None
    """The greatest value. Default: a fault's own, 1 for a gain, 1.5 times a parameter."""
    intervals: int = Field(default=5, ge=1, le=MAX_INTERVALS)
    """The number of equal intervals between them."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return {"min": value[0], "max": value[1]} if len(value) == 2 else {"bounds": value}
        return value

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.bounds and self.model_fields_set != {"bounds"}:
            raise InputError("give either bounds, or min, max and intervals")
        return self

    def values(self, plant: Plant, item: Suspect) -> Array:
        """The bounds, in rising order."""
        if self.bounds:
            values = np.sort([plant.number(text, "bounds") for text in self.bounds])
        else:
            low, high = item.nominal - item.scale / 2, item.nominal + item.scale / 2
            if item.effect == "gain":
                low, high = 0.0, 1.0
            elif item.place == "fault":
                low, high = plant.ranges[item.target]
            low = low if self.min is None else plant.number(self.min, "min")
            high = high if self.max is None else plant.number(self.max, "max")
            check_order(low, high)
            values = np.linspace(low, high, self.intervals + 1)
        if not np.diff(values).all():
            raise InputError("has an interval of no width; give a min below a max, or other bounds")
        # A bound that is nominal but for rounding shares the nominal observer.
        return np.where(np.abs(values - item.nominal) < 1e-9 * np.ptp(values), item.nominal, values)


def settling(tuning: Tuning, items: Sequence[Suspect]) -> float:
    """The time constant with which the errors settle after a step in any suspect."""
    found = tuning.to_suspects(items)
    A, left = found.A, np.linalg.solve(np.eye(len(found.A)) - found.A, found.B)
    size = np.maximum(*(np.linalg.norm(m, axis=0) for m in (found.steady(), found.C @ left)))
    count, last = 0, 1
    for stride in (2**power for power in range(24)):
        for _ in range(16):
            if (np.linalg.norm(found.C @ left, axis=0) > np.exp(-3) * size).any():
                last = count + stride
            left, count = A @ left, count + stride
        A = A @ A
    return float(last * tuning.model.plant.sample_time / 3)


def directions(tuning: Tuning, items: Sequence[Suspect], weight: float) -> Array:
    """Each suspect's steady effect on the smoothed errors, in standard deviations per unit."""
    root = np.linalg.cholesky(tuning.covariance(weight))
    return np.linalg.solve(root, tuning.to_suspects(items).steady())


def separations(effects: Array) -> Array:
    """How far a unit of each suspect, whose effect is a row, lies from its nearest rival's line."""
    apart = [
        [sine(own, other) for j, other in enumerate(effects) if j != i]
        for i, own in enumerate(effects)
    ]
    # No gain can part exact twins.
    sines = [min((value for value in row if value > 1e-6), default=1.0) for row in apart]
    return np.linalg.norm(effects, axis=1) * sines


def most_telling(context: Context, tunings: Sequence[Tuning], items: Sequence[Suspect]) -> Tuning:
    """The tuning that names the smallest faults, for the time that it takes.

    A wide angle between suspects is not enough, as a high gain also shrinks their effects. Each
    tuning is judged by the suspect for which it falls furthest behind the best tuning.
    """
    found = np.array([separations(directions(tuning, items, 1.0).T) for tuning in tunings])
    best = found.max(axis=0)
    shown = best * [item.scale for item in items] > 1e-6
    shares = (found[:, shown] / best[shown]).min(axis=1, initial=1.0)
    times = [settling(tuning, items) + memory(context) for tuning in tunings]
    return tunings[int(np.argmax(shares / np.sqrt(times)))]
