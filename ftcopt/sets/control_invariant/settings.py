"""The keys of a ``control-invariant`` set."""

from typing import ClassVar

from pydantic import Field, field_validator

from ftcopt.errors import InputError
from ftcopt.sets.admissible.settings import MAX_STEPS
from ftcopt.sets.safe_set import SetKind
from ftcopt.settings import Names, Positive, Range

TOLERANCE = 1e-3
MAX_FACES = 2000
# The search lists vertices, of which even a box has 2^n.
MAX_STATES = 8


class ControlInvariantSettings(SetKind):
    _lawless: ClassVar[bool] = True

    controllers: Names | None = None
    """Not for this kind, which belongs to no controller."""
    inputs: Names | None = None
    """The actuators that remain, and may do anything within their limits. Default: all."""
    stuck: dict[str, Range] = Field(default_factory=dict)
    """What a lost actuator delivers: one value, or a range within which it may do anything.
    Default: its value at the operating point."""
    losses: int = Field(default=0, ge=0)
    """The report also shows the set after each loss of up to this many of the `inputs`."""
    region: dict[str, Range] = Field(default_factory=dict)
    """A range for some states, which they must keep besides the limits. Default: none, unless the
    set would be unbounded."""
    time_step: Positive | None = None
    """The time for which an input is held, and between the moments at which the limits are imposed.
    Default: a tenth of the plant's typical time in whole samples, doubled up to twice if the set
    is too large to compute."""
    tolerance: float = Field(default=TOLERANCE, gt=0, lt=1)
    """The share of the largest set's volume that the result may lack."""
    max_steps: int = Field(default=MAX_STEPS, ge=1)
    """The rounds of cuts after which it counts as not converged."""
    max_faces: int = Field(default=MAX_FACES, ge=1)
    """The faces beyond which it counts as too large."""

    @field_validator("controllers")
    @classmethod
    def _none(cls, names: list[str] | None) -> None:
        if names:
            raise InputError("this set belongs to no controller; name the actuators under inputs")
