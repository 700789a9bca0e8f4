"""The keys of the moving-horizon estimator."""

from pydantic import Field

from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.settings import Names, Permitted

MAX_HORIZON = 500


class MheSettings(FilterSettings):
    estimate: Names = []
    """Faults, disturbances and parameters to estimate with the states, and `NAME.bias` or
    `NAME.gain` of inputs and outputs. A bare input or output stands for its bias."""
    horizon: int = Field(default=10, ge=1, le=MAX_HORIZON)
    """The number of samples whose readings are fitted together."""
    bounds: dict[str, Permitted] = Field(default_factory=dict)
    """Bounds that a named state or estimated value cannot pass, as `{ min, max }` or `[min, max]`.
    They replace its default ones, so `{}` frees it. Default: the declared ranges of faults and
    disturbances, those of parameters under `[assumptions]`, and the states' limits. A limit other
    than `min = 0` gives way when the readings contradict it."""
    max_iterations: int = Field(default=100, ge=1)
    """IPOPT's iterations after which a solve counts as failed."""
    alarm: bool = True
    """Whether it raises an alarm when the readings do not fit the model."""
