"""The ``[fit]`` table."""

from __future__ import annotations

from pydantic import Field, field_validator

from ftcopt.plant.indexing import members_of
from ftcopt.settings import Names, Number, Permitted, Settings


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
