"""The settings of an observer bank."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.errors import InputError
from ftcopt.settings import Formula, NonNegative, Number, Positive, Settings

MAX_INTERVALS = 50


class Grid(Settings):
    """The values that a suspect's observers assume. A bare list stands for `bounds`, or, if it
    has two entries, for `min` and `max`."""

    bounds: list[Formula] | None = Field(default=None, min_length=2, max_length=MAX_INTERVALS + 1)
    """Every bound of the intervals; they may be expressions of the parameters."""
    min: Formula | None = None
    """The least value. Default: a fault's `min`, 0 for a gain, half of a parameter's value."""
    max: Formula | None = None
    """The greatest value. Default: a fault's `max`, 1 for a gain, 1.5 times a parameter's value."""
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


def _tables(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return {name: {} for name in names}
    return value


Grids = Annotated[
    dict[str, Grid],
    BeforeValidator(_tables),
    WithJsonSchema({"type": ["object", "array", "string"]}),
]


class BankSettings(FilterSettings):
    suspects: Grids | None = None
    """Parameters, declared faults, inputs (their gain) and outputs (their bias): a list of names,
    or a table that gives each its `bounds`, or `min`, `max` and `intervals`. Default: the declared
    faults, the inputs and the outputs."""
    isolation: Literal["nearest", "sign"] = "nearest"
    """`nearest` names the suspect whose observers' errors, joined into a curve, pass closest to
    zero. `sign` names the interval across which every output's error changes sign; it finds
    nothing when the true value lies on a bound or outside the grid."""
    interpolate: bool | None = None
    """Whether the estimate is interpolated, or is the interval's midpoint. Default: interpolated,
    unless `isolation` is `sign`."""
    gain: list[list[Number]] | None = None
    """A gain L of your own, for x' = F(x, u) + L (y - h(x)): a row for each state and a column for
    each output. Default: a Kalman gain, chosen to keep the suspects apart."""
    model_error: Positive = 1.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    It has no effect with a `gain` of your own, which takes the model as exact."""
    smoothing: Positive | None = None
    """The time constant of the low-pass filter on the errors. Default: that with which they
    settle, but at least the plant's typical one."""
    hold: NonNegative | None = None
    """How long a verdict must stay the same before it is reported. Default: `smoothing`, and none
    is reported until the errors have had time to settle after the alarm."""
    threshold: Positive | None = None
    """The norm of the smoothed errors, in the outputs' units, that raises the alarm. Default: from
    the noise and the false-alarm rate."""
