"""The settings of the Kalman filter, most of which the observers built on it share."""

from collections.abc import Sequence

from ftcopt.plant import Plant
from ftcopt.settings import Names, NonNegative, Number, Positive
from ftcopt.simulation import Observer


class FilterSettings(Observer):
    observer: Names = []
    """Observers, listed before this one, whose estimates of faults and parameters enter its
    model."""
    start: dict[str, Number] = {}
    """First estimates. Default: the state nearest the operating point that fits the readings."""
    model_error: Positive = 2.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    A higher value follows the sensors closely. A lower one smooths more and finds smaller faults,
    but needs a better model."""
    process_noise: dict[str, Positive] = {}
    """How far a named state or estimated value strays from its model, as a standard deviation
    after one unit of time. Default: derived from `model_error`."""
    constant_gain: bool | None = None
    """Whether to keep the gain of the operating point, which is cheaper but valid only near it.
    Default: true for more than 24 states."""
    warm_up: NonNegative | None = None
    """The time from the start during which it raises no alarm. Default: none for the extended
    filter; for a constant gain, the time that a wrong first estimate takes to fade."""

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return plant.states


class KalmanSettings(FilterSettings):
    estimate: Names = []
    """Faults, disturbances and parameters to estimate with the states, and `NAME.bias` or
    `NAME.gain` of inputs and outputs. A bare input or output stands for its bias."""
    gain: list[list[Number]] | None = None
    """A gain L of your own, for the continuous observer x' = F(x, u) + L (y - h(x)). It has a row
    for each state, then for each name in `estimate`, and a column for each output."""
    alarm: bool = True
    """Whether it raises an alarm when the readings do not fit the model."""
