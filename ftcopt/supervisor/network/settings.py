"""The settings of the supervisor kind ``network``."""

from typing import Annotated

from pydantic import Field

from ftcopt.plant.unit import Member
from ftcopt.settings import Names, NonNegative, Positive, Settings
from ftcopt.supervisor.switching.settings import FallbackSettings


class Delays(Settings):
    """The six delays between a failure and the answer to it."""

    detection: NonNegative = 0.0
    """From an announced failure until its unit knows. An observer takes its own time."""
    bound: NonNegative = 0.0
    """For a unit to compute the bound on its outlets."""
    report: NonNegative = 0.0
    """For a message from a unit to the plant supervisor."""
    forward: NonNegative = 0.0
    """For a message from the plant supervisor to a unit."""
    decision: NonNegative = 0.0
    """For a unit to compute its regions and activate a fallback."""
    dead_time: NonNegative = 0.0
    """For the fallback's actuators and sensors to come into effect. It applies once."""


class NetworkSettings(FallbackSettings):
    delays: Delays = Field(default_factory=Delays)
    """The times that detection, computing and messages take. Default: all are zero."""
    add_robust_laws: bool = True
    """Whether a unit with inlets and no `robust-lyapunov` controller gets one, as UNIT-robust, on
    all the inputs that enter affinely, with an effect that no uncertain term alters."""
    wait_for_bounds: bool = False
    """Whether a failed unit that has only robust laws left waits until a bound from upstream could
    have come, as in the paper. If not, it acts at once, and again when a bound comes."""
    shutdown: Names = []
    """For some units, the controller that takes over for good when no fallback is safe."""
    force: Names = []
    """For some units, a fallback to take whatever its region says, to show what then happens."""
    loss: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The probability that a message is lost, drawn with the scenario's seed."""
    lost: list[Annotated[int, Field(ge=1, strict=True)]] = Field(default_factory=list)
    """Messages that are lost in any case, counted from 1 in the order of sending."""
    resend_after: Positive | None = None
    """The time after which a lost message is sent again. Default: twice its delay, and at least one
    sample."""
    layout: dict[str, Member] = Field(default_factory=dict)
    """What belongs to each unit. It is filled in from `units` and `connections`."""
