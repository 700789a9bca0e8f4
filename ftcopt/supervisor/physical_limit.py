"""The analysis ``physical-limit``: how long any controller at all could wait after a fault."""

from __future__ import annotations

from pydantic import Field

from ftcopt.exhibits import Exhibit
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Method


class PhysicalLimit(Method):
    """The latest moments at which some input still keeps the limits, and still recovers."""

    inputs: Names | None = Field(default=None, min_length=1)
    """The actuators that remain. The others are idle from the takeover on, and a faulty one keeps
    its fault. Default: all."""
    since: NonNegative | None = None
    """The earliest takeover, from which delays are counted. Default: the first fault."""
    horizon: Positive | None = None
    """The time after the end of the run by which the plant must have come to rest. Default: twenty
    of its longest time constants."""
    elements: int = Field(default=48, ge=8, le=1000)
    """The number of collocation elements, over each of which the input is held. It is doubled if
    the simulation does not confirm the input found."""

    def check(self, context: Context) -> list[Exhibit]:
        """Refuse inputs that the plant does not have."""
        context.plant.index("inputs", self.inputs or (), "inputs")
        return []
