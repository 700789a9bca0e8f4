"""The settings of the detector of unannounced faults."""

from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.settings import Names, NonNegative


class ResidualsSettings(FilterSettings):
    suspects: Names | None = None
    """The inputs, outputs, declared faults and parameters that may be at fault. Default: all but
    the parameters."""
    adapt: bool = True
    """Whether a fault that fully explains the readings is added to the model, so that the alarm
    ends and the next fault can be found."""
    patience: NonNegative | None = None
    """How long after the alarm it waits for a single suspect before it reports a list of
    candidates. Default: the plant's typical time constant, but at least 16 samples."""
