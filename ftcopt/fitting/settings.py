"""The ``[fit]`` table."""

from __future__ import annotations

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from ftcopt.errors import InputError
from ftcopt.plant.indexing import members_of
from ftcopt.settings import Names, Number, Settings


class Permitted(Settings):
    """The values that a parameter may take. `[low, high]` stands for the table with both."""

    min: Number | None = None
    """The least value. Default: none."""
    max: Number | None = None
    """The greatest value. Default: none."""

    @model_validator(mode="before")
    @classmethod
    def _pair(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            return {"min": value[0], "max": value[1]}
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError(f"needs a min below its max, not {self.min:g} and {self.max:g}")
        return self


class Fit(Settings):
    """What `ftcopt fit` estimates. It reads logs as `[replay]` says."""

    free: Names = []
    """The parameters to estimate, unless `--free` names them. A list's name frees all of it."""
    outputs: Names | None = None
    """The outputs that are fitted, and that each log must hold. Default: all."""
    bounds: dict[str, Permitted] = Field(default_factory=dict)
    """The values that each may take. Default: any at which the equations are defined."""
    starts: int = Field(6, ge=1, le=1000)
    """From how many points the search starts. The first is the study's own values."""
    held_out: Number = Field(0.25, ge=0, le=0.9)
    """The share at the end of each log that a further fit leaves out and must predict."""

    @field_validator("bounds", mode="before")
    @classmethod
    def _with_members(cls, table: object) -> object:
        return members_of(table)
