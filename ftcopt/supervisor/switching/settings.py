"""The settings of the supervisor kind ``switching``, and those that ``network`` shares."""

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, NonNegative
from ftcopt.simulation import Supervisor


class FallbackSettings(Supervisor):
    configurations: Names | None = None
    """The controllers that can replace each other, in order of preference. The first that is
    `active` runs at the start. Others stay as they are. Default: all but `shutdown`."""
    regions: dict[str, str | Literal[False]] = Field(default_factory=dict)
    """For each configuration, the set of states from which it can recover the plant. Default: the
    controller's own recovery test if it has one, else a set listed for just that controller, else a
    `lyapunov` set that is added as NAME-region. With `false`, or where that kind cannot take the
    plant, an explicit law is judged by a simulation instead."""
    ignore_delay: bool = False
    """Decide from the present state instead of the predicted one, to show what then happens."""
    switch_back: bool = True
    """Whether to return to a preferred configuration after its repair."""
    dwell: NonNegative | None = None
    """How long a repaired configuration must stay healthy before the supervisor returns to it. It
    doubles with each further failure. Default: three times the longest time constant."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors, and an observer for the rest."""


class SwitchingSettings(FallbackSettings):
    delay: NonNegative = 0.0
    """The time from learning of a failure until another controller acts."""
    shutdown: str | None = None
    """The controller that takes over for good when no fallback is safe. Default: none, so the
    inputs stay idle until a repair."""
    force: str | None = None
    """Take this fallback whatever its region says, to show what then happens."""
