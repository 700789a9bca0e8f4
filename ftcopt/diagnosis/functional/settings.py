"""The settings of the functional observer."""

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Observer

MAX_ORDER = 6


class FunctionalSettings(Observer):
    faults: Names | None = None
    """The faults that it estimates. Default: all."""
    ignore: Names = []
    """Disturbances and faults that are allowed to affect the estimates, which may make a design
    possible. The alarm threshold is raised to cover their ranges."""
    fault_model: Literal["step", "ramp"] = "step"
    """The time profile of fault that it follows with no lasting error."""
    order: int | None = Field(default=None, ge=1, le=MAX_ORDER)
    """The number of its states for each fault. Default: the least that works."""
    rate: Positive | list[Positive] | None = None
    """How fast its error decays, per unit of time: one number, or one for each state. Default:
    three times the plant's typical rate, and at most a fifth of the sample rate."""
    form: Literal["applied", "constant"] = "applied"
    """`applied` is fed with the inputs that the plant gets, so it is exact under saturation and
    with any controller. `constant` is the form of Ranjan and Kravaris, on the outputs alone: exact
    only while `controllers` are on and do not saturate."""
    controllers: Names | None = None
    """For the `constant` form, the controllers that it assumes. Default: those on at the start."""
    filter_time: NonNegative | None = None
    """The time constant of a low-pass filter on the estimates. Default: what brings the sensors'
    noise down to 2 % of the fault's range, and at most half of 1 / rate."""
    tolerance: Positive = 1e-8
    """How closely the design equation (the parity identity) must hold at the test points, as a
    share of the fault's range."""
