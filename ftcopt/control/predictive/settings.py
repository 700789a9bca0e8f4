"""The settings that every predictive controller has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

from pydantic import Field, model_validator

from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.settings import NonNegative, Number, Positive, Settings, check_order
from ftcopt.simulation import Controller


class NewLimit(Settings):
    """A limit that the controller keeps from some time on. It cannot loosen the plant's own."""

    at: NonNegative = 0.0
    """The time from which it holds."""
    name: str
    """One of the controller's inputs, or for `nmpc` a state, an output or a constraint."""
    min: Number | None = None
    """The least value."""
    max: Number | None = None
    """The greatest value."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.sides:
            raise InputError("limits nothing; give min or max")
        check_order(self.min, self.max)
        return self

    @property
    def sides(self) -> dict[str, float]:
        """The sides that are given."""
        return {k: v for k, v in (("min", self.min), ("max", self.max)) if v is not None}


class Predictive(Controller):
    """A controller that plans its moves ahead."""

    offset_free: bool = True
    """Whether it learns constant errors of the model as it runs, so that no steady offset stays."""
    offset_time: Positive | None = None
    """The time over which those errors are averaged. Default: a fifth of the horizon, and at least
    four samples, four periods of any analyser, and the longest dead time. For `nmpc` it is longer
    where the stated noise would shake the target."""
    limits: list[NewLimit] = Field(default_factory=list)
    """Limits that are stricter than the plant's own, each from a given time on."""


def check_limits(limits: Sequence[NewLimit], plant: Plant, what: str, names: Sequence[str]) -> None:
    """Refuse a limit on anything but ``names``, and one that the plant's own limits exclude."""
    own = {limit.name: (limit.min, limit.max) for limit in plant.limits}
    ranges = zip(*plant.input_limits(plant.operating_point.x), strict=True)
    own |= dict(zip(plant.inputs, ranges, strict=True))
    for i, change in enumerate(limits):
        if change.name not in names:
            raise unknown(what, change.name, names, f"limits[{i}].name")
        low, high = own.get(change.name, (-math.inf, math.inf))
        for side, value in change.sides.items():
            if value < low if side == "max" else value > high:
                raise InputError(
                    f"leaves no room within the plant's own limits, {low:g} to {high:g}",
                    f"limits[{i}].{side}",
                )
