"""The ``[campaign]`` table of a study file."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ftcopt.errors import InputError
from ftcopt.settings import Names, Number, Positive, Settings, check_order

MAX_RUNS = 100_000_000
# The effects that a fault on each kind of thing can have; the first is the default.
EFFECTS = {
    "fault": ("value",),
    "actuator": ("gain", "bias", "stuck", "stiction", "deadband"),
    "sensor": ("bias", "gain", "stuck"),
    "parameter": ("scale", "value"),
    "controller": (),
}


def is_number(value: Any) -> bool:
    """Whether ``value`` is an int or a float; true and false are not."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def label(value: Any) -> str:
    """A value of an axis as one line of text."""
    if isinstance(value, str):
        return " ".join(value.split())
    return json.dumps(value, ensure_ascii=False, default=str)


class Axis(Settings):
    """The values that one quantity takes. A bare value or a list stands for `values`."""

    values: list[Any] | None = None
    """A grid of these values, which may be numbers, text or tables."""
    min: Number | None = None
    """The lower end of a range."""
    max: Number | None = None
    """The upper end of a range."""
    points: int | None = Field(default=None, ge=2, le=MAX_RUNS)
    """A grid of so many points over the range. Default: Sobol samples of it."""
    log: bool = False
    """Whether the range is covered evenly in the logarithm."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        if isinstance(value, Mapping | Axis):
            return value
        return {"values": list(value) if isinstance(value, list | tuple) else [value]}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.values is not None:
            if (self.min, self.max, self.points, self.log) != (None, None, None, False):
                raise InputError("give either values, or a range with min and max")
            if not self.values:
                raise InputError("lists no value; add one")
            if any(isinstance(value, float) and not math.isfinite(value) for value in self.values):
                raise InputError("lists a value that is not a finite number")
            if len({label(value) for value in self.values}) < len(self.values):
                raise InputError("lists a value twice")
        elif self.min is None or self.max is None:
            raise InputError("needs min and max, or a list of values")
        else:
            check_order(self.min, self.max)
            if self.log and self.min <= 0:
                raise InputError("must be above 0 with log = true", "min")
        return self

    @property
    def ends(self) -> tuple[float, float] | None:
        """The least and the greatest value, if the values are numbers that differ."""
        values: list[Any] = self.values or [self.min, self.max]
        if all(map(is_number, values)) and min(values) < max(values):
            return min(values), max(values)
        return None

    @property
    def sampled(self) -> bool:
        """Whether it takes Sobol samples."""
        return self.values is None and self.points is None and self.min != self.max

    @property
    def divisible(self) -> bool:
        """Whether it is a range, any value of which a search may try."""
        return self.values is None and self.min != self.max

    @property
    def count(self) -> int:
        """The number of its grid values; 1 if it is fixed or sampled."""
        return len(self.values) if self.values else (self.divisible and self.points) or 1

    def value(self, index: int) -> Any:
        """One of its grid values."""
        if self.values:
            return self.values[index]
        return self.at(index / (self.count - 1)) if self.count > 1 else self.min

    def at(self, share: float) -> float:
        """The number that lies this share of the way between its ends."""
        low, high = self.ends or (0.0, 0.0)
        if not 0 < share < 1:
            return float(low if share <= 0 else high)
        value = low * (high / low) ** share if self.log else low + (high - low) * share
        # Twelve digits of the range make a grid read 0.3, not 0.30000000000000004.
        return round(value, 12 - math.floor(math.log10(value if self.log else high - low)))

    def share(self, value: float) -> float:
        """The inverse of :meth:`at`."""
        low, high = self.ends or (0.0, 1.0)
        if self.log:
            return math.log(value / low) / math.log(high / low)
        return (value - low) / (high - low)


def _flattened(table: Any) -> Any:
    """Join the tables that TOML makes of a dotted key written without quotes."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not _is_axis(value):
            flat |= {f"{key}.{inner}": item for inner, item in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _is_axis(table: Mapping[str, Any]) -> bool:
    return any(key in Axis.model_fields and not isinstance(table[key], Mapping) for key in table)


Axes = Annotated[dict[str, Axis], BeforeValidator(_flattened)]


class Sweep(Settings):
    """What a campaign gives to all its cases, and each case may give for itself."""

    scenario: str | dict[str, Any] | None = None
    """The scenario that each run starts from: a name or a table. Default: the plant rests at its
    operating point, with the noise of `[diagnosis]`."""
    duration: Positive | None = None
    """The length of each run. Default: the scenario's; else ten of the plant's longest time
    constants after the fault has grown, and no less than the study's longest scenario."""
    vary: Axes = Field(default_factory=dict)
    """Further axes, by key: of the scenario (`start.NAME`, `parameters.NAME`, `noise.NAME`,
    `signals.NAME`, `faults.0.at`) or of the study (`supervisor.delay`). `set.KEY` is always the
    study's, so `set.parameters.NAME` changes the design too."""


class CaseTable(Sweep):
    """One kind of fault, and one row of the FMEA table. With none, the scenario as it is."""

    fault: str | None = None
    """A declared fault."""
    actuator: str | None = None
    """An input that fails."""
    sensor: str | None = None
    """An output that fails."""
    parameter: str | None = None
    """A parameter that changes."""
    controller: str | None = None
    """A controller that fails."""
    effect: Literal["value", "scale", "gain", "bias", "stuck", "stiction", "deadband"] | None = None
    """What `size` is, as in a scenario's fault. Default: `gain` for an actuator, `bias` for a
    sensor and `scale` for a parameter."""
    size: Axis | None = None
    """The size of the fault. Default: a fault's declared range; an actuator's limits for `stuck`;
    0 to a fifth of its scale for `stiction` and `deadband`; for a gain, 1 down to 0 or to the
    actuator's limit; half a parameter's value, or else one scale, to either side."""
    onset: Axis | None = None
    """The time of onset. Default: that of the scenario's fault on the same thing, which this one
    replaces; else from 5 % to 15 % of the run."""
    rate: Axis | None = None
    """How fast the fault grows to its size, per unit of time. Default: a step."""
    lasts: Axis | None = None
    """The time from onset to repair. Default: for ever."""
    announced: bool | None = None
    """Whether the control system is told. Default: only when a controller fails."""
    border: str | None = None
    """The axis along which the border between success and failure is sought. Default: `size`, else
    the first range in `vary`."""

    @property
    def place(self) -> str | None:
        """Which kind of thing fails, if any does."""
        return next((place for place in EFFECTS if getattr(self, place) is not None), None)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if sum(getattr(self, place) is not None for place in EFFECTS) > 1:
            raise InputError("takes one of " + ", ".join(EFFECTS) + "; make a case for each")
        place = self.place
        for key in ("effect", "size", "rate", "onset", "lasts", "announced"):
            if getattr(self, key) is not None and place is None:
                raise InputError("needs something that fails: one of " + ", ".join(EFFECTS), key)
        for key in ("effect", "size", "rate"):
            if getattr(self, key) is not None and place == "controller":
                raise InputError("does not apply: a controller fails outright", key)
        if place and self.effect and self.effect not in EFFECTS[place]:
            raise InputError(f"with '{place}', choose from " + ", ".join(EFFECTS[place]), "effect")
        for key in ("onset", "rate", "lasts"):
            axis = getattr(self, key)
            for value in (axis.values or [axis.min]) if axis else ():
                if not is_number(value) or value < 0 or (value == 0 and key != "onset"):
                    least = "of 0 or more" if key == "onset" else "above 0"
                    raise InputError(f"takes numbers {least}, not {label(value)[:40]}", key)
        sizes = (self.size and self.size.values) or ()
        if self.rate and not all(map(is_number, sizes)):
            raise InputError("must be numbers for the fault to grow at a rate", "size")
        return self


class Campaign(Sweep):
    """The sweep of `ftcopt campaign`."""

    cases: dict[str, CaseTable] = Field(default_factory=dict)
    """The kinds of fault. Default: the scenario as it is, if it has faults; else every declared
    fault as a step and as a ramp, every actuator weakened and stuck, the scenarios' faults of
    sensors, parameters and sticky valves, and under a supervisor the failure of each controller
    that starts on."""
    designs: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Designs to compare with the study as written, each a table of overrides as with `--set`. All
    meet the same faults and the same noise. An empty table names the study as written."""
    runs: int | None = Field(default=None, ge=1, le=MAX_RUNS)
    """The number of runs of each design, shared among the cases. Default: every point of a grid,
    and at least 32 for each case that has samples or noise."""
    seed: int = Field(default=0, ge=0)
    """The seed of the samples and of the noise."""
    refine: bool = True
    """Whether to search for the worst case and to bisect the borders."""
    tolerance: Annotated[Number, Field(ge=1e-9, lt=1)] = 1e-3
    """The width to which a border is bisected, as a share of its axis."""
    search: int | None = Field(default=None, ge=0)
    """The most runs that the search for each case's worst may take. Default: as many as the case
    has, up to 100."""
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    """The level of the confidence intervals."""
    timeout: Positive = 300.0
    """The seconds on the clock after which a run counts as hung."""
    expect: Names = []
    """What must hold in every run for exit status 0, as in a scenario. Default: anything."""

    @model_validator(mode="after")
    def _plain_names(self) -> Self:
        for table in ("cases", "designs"):
            for name in getattr(self, table):
                if not name or name != label(name) or not name.isprintable() or len(name) > 200:
                    raise InputError(
                        f"{name[:80]!r} needs 1 to 200 printable characters, with single spaces "
                        "and none at the ends",
                        table,
                    )
        return self
