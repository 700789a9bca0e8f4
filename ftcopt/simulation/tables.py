"""The table of a scenario: what happens to the plant in one run."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, WrapValidator, field_validator, model_validator

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.indexing import members_of
from ftcopt.settings import (
    Formula,
    Names,
    NonNegative,
    Number,
    Positive,
    Range,
    Settings,
    validated,
)

MAX_SAMPLES = 20_000_000
OUTCOMES = ("safe", "violated", "diverged", "recovered", "not-recovered")
_EFFECTS = {
    "fault": ("value",),
    "actuator": ("gain", "bias", "stuck", "stiction", "deadband"),
    "sensor": ("gain", "bias", "stuck"),
    "parameter": ("scale", "value"),
    "controller": (),
}


class Fault(Settings):
    """One fault. Its size may be an expression of `t`, `age`, the states and the parameters."""

    at: NonNegative = 0.0
    """The time of onset."""
    until: Number | None = None
    """The time of repair. Default: never."""
    fault: str | None = None
    """A declared fault, which takes `value`."""
    actuator: str | None = None
    """An input, which takes `gain`, `bias`, `stuck`, `stiction` or `deadband`."""
    sensor: str | None = None
    """An output, which takes `gain`, `bias` or `stuck`."""
    parameter: str | None = None
    """A parameter, which takes `scale` or `value`."""
    controller: str | None = None
    """A controller that fails. Its inputs return to nominal unless another drives them."""
    value: Formula | None = None
    """The value of the fault or parameter."""
    scale: Formula | None = None
    """A factor on the parameter."""
    gain: Formula | None = None
    """A factor on the whole input or reading, not on its deviation."""
    bias: Formula | None = None
    """An addition to the input (within its limits) or to the reading."""
    stuck: Literal[True] | Formula | None = None
    """The value at which it sticks, or `true` for where it was."""
    stiction: Formula | None = None
    """The valve stays where it is until the command is this far away, and then jumps to it."""
    deadband: Formula | None = None
    """The width of the play in the valve: it trails a moving command by half of this."""
    announced: bool | None = None
    """Whether the control system is told. Default: only when a controller fails."""

    @model_validator(mode="before")
    @classmethod
    def _one_is_not_true(cls, table: Any) -> Any:
        # In Python 1 == True, so a valve stuck at 1 would pass for one stuck where it was.
        stuck = table.get("stuck") if isinstance(table, dict) else None
        if isinstance(stuck, numbers.Real) and not isinstance(stuck, bool):
            return {**table, "stuck": str(stuck)}
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if sum(getattr(self, place) is not None for place in _EFFECTS) != 1:
            raise InputError("needs exactly one of " + ", ".join(_EFFECTS))
        allowed = _EFFECTS[self.place]
        if list(self.effects) not in ([[name] for name in allowed] or [[]]):
            wanted = "exactly one of " + ", ".join(allowed) if allowed else "no size"
            wanted = f"a {allowed[0]} and no other size" if len(allowed) == 1 else wanted
            raise InputError(f"with '{self.place}', give {wanted}")
        if self.until is not None and self.until <= self.at:
            raise InputError(f"must come after 'at' ({self.at:g})", "until")
        return self

    @property
    def place(self) -> str:
        """Which kind of thing fails."""
        return next(place for place in _EFFECTS if getattr(self, place) is not None)

    @property
    def target(self) -> str:
        """The name of the thing that fails."""
        return getattr(self, self.place)

    @property
    def effects(self) -> dict[str, Any]:
        """The size under its key; empty for a controller."""
        sizes = {key: getattr(self, key) for key in ("value", "scale", *_EFFECTS["actuator"])}
        return {key: size for key, size in sizes.items() if size is not None}

    @property
    def known(self) -> bool:
        """Whether the control system is told."""
        return self.place == "controller" if self.announced is None else self.announced


class Noise(Settings):
    """Noise, drawn anew at each sample. A bare number stands for `std`; several kinds add up."""

    std: NonNegative = 0.0
    """The standard deviation of Gaussian noise."""
    uniform: NonNegative | Range = 0.0
    """Uniform noise: its half width, or its range."""
    relative: NonNegative | Range = 0.0
    """Noise as a share of the value: a Gaussian standard deviation, or a uniform range."""
    deviation: bool = False
    """Whether `relative` is a share of the deviation from the operating point instead."""
    process: NonNegative = 0.0
    """On a state: the standard deviation of a Gaussian term added to its rate."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return {"std": value} if isinstance(value, int | float | str) else value

    def spread(self, value: float) -> float:
        """The standard deviation of a reading whose steady value is ``value``."""
        uniform, relative = self.uniform, self.relative
        width = uniform.max - uniform.min if isinstance(uniform, Range) else 2 * uniform
        share = (relative.max - relative.min) / 12**0.5 if isinstance(relative, Range) else relative
        return math.hypot(self.std, width / 12**0.5, 0.0 if self.deviation else share * value)


class SetPoint(Settings):
    """New set points: any other key names a state or an output and gives its value."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Number] = Field(init=False)

    at: NonNegative = 0.0
    """The time of the change, which takes effect at the first sample from then on."""
    until: Number | None = None
    """The end of a ramp to the new values. Default: a step."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.model_extra:
            raise InputError("changes nothing; add a state or an output with its value")
        if self.until is not None and self.until <= self.at:
            raise InputError(f"must come after 'at' ({self.at:g})", "until")
        return self


class Signal(Settings):
    """A signal given by numbers. One bare list is its values; two are its times and values."""

    values: list[Number] = Field(min_length=1)
    """Its values. The first also holds before its time, and the last until the run ends."""
    times: list[NonNegative] | None = None
    """The time of each value, in rising order. Default: one value for each sample."""
    between: Literal["hold", "line"] = "hold"
    """Whether each value is held until the next, or they are joined by straight lines."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if hasattr(given, "to_numpy"):
            return {"times": given.index.to_numpy(), "values": given.to_numpy()}
        if not isinstance(given, list | tuple | np.ndarray):
            return given
        paired = len(given) == 2 and np.ndim(given[0]) == 1
        return {"times": given[0], "values": given[1]} if paired else {"values": given}

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if self.times is not None and len(self.times) != len(self.values):
            raise InputError(
                f"has {len(self.times)} entries for {len(self.values)} values", "times"
            )
        if self.times is not None and (np.diff(self.times) <= 0).any():
            raise InputError("must rise from each entry to the next", "times")
        return self

    def pieces(self, step: float) -> Array:
        """A row (start, value, slope) for each straight piece, the first of them from time 0."""
        values = np.array(self.values)
        times = step * np.arange(len(values)) if self.times is None else np.array(self.times)
        slopes = np.append(np.diff(values) / np.diff(times) * (self.between == "line"), 0)
        rows = np.column_stack([times, values, slopes])
        return np.vstack([[0, values[0], 0], rows]) if times[0] > 0 else rows


def _signal(given: Any, handler: Any) -> Any:
    """Choose the form first, so that an error speaks of that form alone."""
    tabulated = isinstance(given, Signal | Mapping | list | tuple) or np.ndim(given) > 0
    return handler(validated(Signal, given) if tabulated else given)


class Simulated(Settings):
    """How the simulated plant differs from the one that is designed on."""

    plant: str | dict[str, Any] | None = None
    """Another plant: a file, a built-in name or its tables. It inherits the limits and sensors."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    """Other values of parameters."""

    @field_validator("plant", mode="before")
    @classmethod
    def _as_tables(cls, plant: Any) -> Any:
        return plant.tables.model_dump(exclude_unset=True) if isinstance(plant, Plant) else plant


class Scenario(Simulated):
    """One run."""

    description: str = ""
    """One line on what it shows."""
    duration: Positive | None = None
    """Its length. Default: that of a signal with a value for each sample, else ten of the
    plant's longest time constants after the last change."""
    start: dict[str, Number] | list[Number] = Field(default_factory=dict)
    """First values of states, by name or as a list of all. Default: the operating point."""
    signals: dict[str, Annotated[Signal | Formula, WrapValidator(_signal)]] = Field(
        default_factory=dict
    )
    """Disturbances, and inputs while no controller drives them: numbers, or expressions of `t`,
    the states and the parameters."""
    setpoints: list[SetPoint] = Field(default_factory=list)
    """Changes of set point."""
    faults: list[Fault] = Field(default_factory=list)
    """The faults."""
    noise: dict[str, Noise] = Field(default_factory=dict)
    """Noise on outputs, inputs and disturbances, and process noise on states."""
    seed: int = Field(default=0, ge=0)
    """The seed of the noise."""
    supervised: bool = True
    """Whether the supervisor acts. If not, the controllers that are on at the start stay on."""
    stop_at_limit: bool = False
    """Whether the run ends once a limit is crossed, which saves integrating a runaway."""
    expect: Names = ["safe"]
    """What must all hold: safe, violated, diverged, recovered, not-recovered. Empty: anything."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Overrides of the study for this scenario, as with `--set`."""

    @field_validator("start", "noise", mode="before")
    @classmethod
    def _with_members(cls, table: Any) -> Any:
        return members_of(table)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for outcome in self.expect:
            if outcome not in OUTCOMES:
                raise unknown("outcome", outcome, OUTCOMES, "expect")
        for group in (OUTCOMES[:3], OUTCOMES[3:]):
            if sum(outcome in group for outcome in self.expect) > 1:
                raise InputError(f"all must hold, so give one of {', '.join(group)}", "expect")
        for i, fault in enumerate(self.faults):
            if self.duration is not None and fault.at > self.duration:
                raise InputError(
                    f"comes after the end of the run ({self.duration:g}), so it would go untested; "
                    "lengthen the duration",
                    f"faults[{i}].at",
                )
        return self

    def times(self, step: float, slowest: float) -> Array:
        """The sample times. The last interval may be shorter than ``step``."""
        changes: list[Fault | SetPoint] = [*self.faults, *self.setpoints]
        last = max((change.until or change.at for change in changes), default=0.0)
        given = [signal for signal in self.signals.values() if isinstance(signal, Signal)]
        sampled = step * max((len(s.values) for s in given if s.times is None), default=0)
        settled = max([last, *(s.times[-1] for s in given if s.times)]) + 10 * slowest
        duration = self.duration or (
            sampled if sampled > last else step * math.ceil(settled / step)
        )
        if duration / step > MAX_SAMPLES:
            raise InputError(
                f"makes more than {MAX_SAMPLES:,} samples; shorten it or lengthen sample_time",
                "duration",
            )
        count = max(math.ceil(duration / step - 1e-6), 1)
        rate = whole_rate(step)
        return np.append(np.arange(count) / rate if rate else np.arange(count) * step, duration)


def whole_rate(step: float) -> int:
    """The samples in a unit of time, or 0 if that is no whole number.

    Dividing by it gives 0.3 where multiplying by the step gives 0.30000000000000004.
    """
    rate = round(1 / step)
    return rate if abs(rate * step - 1) < 1e-14 else 0


class Recovery(Settings):
    """When a run that kept its limits counts as recovered."""

    band: Positive | dict[str, Positive] = 0.02
    """How near to its set point each named state or output must be. A number is a share of the
    scale, for all that have a wanted value or a set point, else for all states."""
    deadline: NonNegative | None = None
    """The time from which they must stay there. Default: the end of the run."""
