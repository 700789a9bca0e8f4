"""The keys of the moving-horizon estimator."""

from typing import Any, Self

from pydantic import Field, model_validator

from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.errors import InputError
from ftcopt.settings import Names, Number, Settings

MAX_HORIZON = 500


class Bound(Settings):
    """What an estimate cannot pass."""

    min: Number | None = None
    """The least value. Default: none."""
    max: Number | None = None
    """The greatest value. Default: none."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        pair = isinstance(value, list | tuple) and len(value) == 2
        return {"min": value[0], "max": value[1]} if pair else value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError(f"min ({self.min:g}) must be below max ({self.max:g})")
        return self


class MheSettings(FilterSettings):
    estimate: Names = []
    """Faults, disturbances and parameters to estimate with the states, and `NAME.bias` or
    `NAME.gain` of inputs and outputs. A bare input or output stands for its bias."""
    horizon: int = Field(default=10, ge=1, le=MAX_HORIZON)
    """The number of samples whose readings are fitted together."""
    bounds: dict[str, Bound] = Field(default_factory=dict)
    """Bounds that a named state or estimated value cannot pass, as `{ min, max }` or `[min, max]`.
    They replace its default ones, so `{}` frees it. Default: the declared ranges of faults and
    disturbances, those of parameters under `[assumptions]`, and the states' limits. A limit other
    than `min = 0` gives way when the readings contradict it."""
    max_iterations: int = Field(default=100, ge=1)
    """IPOPT's iterations after which a solve counts as failed."""
    alarm: bool = True
    """Whether it raises an alarm when the readings do not fit the model."""
