"""The settings of the analysis ``physical-limit``."""

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Method


class PhysicalLimitSettings(Method):
    inputs: Names | None = Field(default=None, min_length=1)
    """The inputs that may be used to save the plant. The others are idle from the takeover on. A
    faulty actuator keeps its fault. Default: all."""
    since: NonNegative | None = None
    """The earliest takeover, from which delays are counted. Default: the first fault."""
    horizon: Positive | None = None
    """The time after the end of the run by which the plant must have come to rest. Default: twenty
    of its longest time constants."""
    elements: int = Field(default=48, ge=8, le=1000)
    """The number of collocation elements, over each of which the input is held. It is doubled if
    the simulation does not confirm the input found."""
