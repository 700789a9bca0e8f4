"""The keys of the ``just-in-time`` supervisor."""

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Number, Positive, Range
from ftcopt.simulation import Supervisor


class JustInTimeSettings(Supervisor):
    backup: Names | None = None
    """The controllers that it switches on together. Default: those with active = false, else the
    last of several, else an added LQR on all inputs."""
    off: Names = []
    """The controllers that it switches off at the same time."""
    shutdown: str | None = None
    """A controller to switch on if the backup is needed and has failed."""
    set: str | None = None
    """The set to watch. Default: of those designed for the loop with the backup on, the one that
    covers the declared faults with the strongest evidence; else an added `admissible` set with
    spot_check = "enforce"."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors for the states that they read, and
    any observer for the rest and for the faults."""
    rule: Literal["always", "printed"] = "always"
    """`always` watches the margin at every sample and allows for noise. `printed` is the rule of
    Ranjan and Kravaris: it watches only once the predicted fault has passed the critical one for
    its age, misses slow ramps, and takes noise at face value."""
    threshold: NonNegative | None = None
    """The margin at which the backup starts. Default: what the nominal loop can lose in one sample
    and the delay (a proved bound for a proved polytope), and at least 1 % of the operating point's
    margin."""
    delay: NonNegative = 0.0
    """The time from the decision until the backup acts."""
    act: bool = True
    """Whether it switches. If not, it only reports when it would have."""
    prediction_horizon: NonNegative | None = None
    """How far ahead the fault is predicted. Default: a quarter of the observer's lag."""
    regression_window: Positive | None = None
    """The time over which the slope of the estimate is fitted. Default: as for the horizon."""
    observer_lag: NonNegative | None = None
    """The time by which the estimate trails the fault. Default: what the observer says, else 0."""
    filter_time: NonNegative | None = None
    """The time over which noisy states are smoothed. Default: a balance of noise against lag."""
    critical_pairs: dict[str, list[tuple[Number, Positive]]] = Field(default_factory=dict)
    """For the printed rule, [size, critical time] pairs of each fault. Default: computed."""
    disturbances: dict[str, Range] = Field(default_factory=dict)
    """Ranges of disturbances for the critical faults and the threshold. Default: as declared."""
    disturbance_lead: NonNegative | None = None
    """How long the disturbances have acted when a critical fault starts. Default: both zero and a
    very long time are tried, and the worse counts."""
    critical_horizon: Positive | None = None
    """A fault needs no backup if the state stays in the set for this long. Default: ten times the
    loop's longest time constant."""
