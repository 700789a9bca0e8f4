"""The settings of the qLPV PI observer."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ftcopt.plant.forms.qlpv.sector import FormSettings
from ftcopt.settings import Names, NonNegative, Number, Positive, Weight


class ObserverSettings(FormSettings):
    """What the observer estimates, how its gains are found, and when it raises an alarm."""

    actuators: Names | None = None
    """The inputs with an additive fault to estimate, as `INPUT.bias`. Default, if no fault of any
    kind is listed: as many inputs as the sensors can tell apart, driven ones first, and then as
    many of the declared faults."""
    effectiveness: Names | None = None
    """The inputs with a loss of effectiveness to estimate, as `INPUT.gain`."""
    sensors: Names | None = None
    """The outputs with a bias to estimate, as `OUTPUT.bias`."""
    faults: Names | None = None
    """The plant's own faults, disturbances and parameters to estimate."""
    synthesis: Literal["separate", "joint"] = "separate"
    """`joint` finds H together with the accommodation gain K, by Theorem 1 of Ortiz-Torres et al.
    (2020). That minimises the L2 gain of the tracking error, and leaves H merely stable."""
    bandwidth: Positive | None = None
    """How fast the fault estimates should follow, in radians per unit of time. Default: 3 over the
    plant's typical time constant, or less where a fault hardly shows at that speed or the stated
    noise would scatter its estimate."""
    decay_rate: NonNegative | None = None
    """The estimation error must shrink at least as fast as exp(-decay_rate t).
    Default: half the rate of the plant's slowest mode, or less if that has no solution."""
    pole_radius: Positive | None = None
    """No pole of the observer may lie further than this from the origin. Default: ten times the
    bandwidth, or twice the plant's fastest pole if that is more."""
    noise_gain: Positive | None = None
    """How much sensor noise may reach the estimates. With every variable divided by its scale, and
    noise of standard deviation 1 on each sensor, the root-sum-square of the estimates' standard
    deviations stays below this. Default: no bound."""
    multiplier: Positive | None = None
    """The multiplier λ of the joint synthesis, per unit of time. A larger one gives a smaller L2
    gain and a larger K. Default: chosen among seven values."""
    Q: Weight | None = None
    """The weight on the states in the L2 gain of the joint synthesis. Default: 1 / scale²."""
    H: list[list[Number]] | list[list[list[Number]]] | None = None
    """Your own gain, which is then only certified: one matrix, or one for each vertex of the form.
    Rows are the states and then the faults; columns are the outputs."""
    start: dict[str, Number] = Field(default_factory=dict)
    """First estimates, by state or by signal such as "pump.bias". Default: the readings, the
    operating point, and no fault."""
    threshold: Positive | dict[str, Positive] | None = None
    """The estimated fault at which the alarm is raised, for all or by signal. Default: from the
    noise, the disturbances and the false-alarm rate."""
    mask: NonNegative | None = None
    """No alarm is raised for this long after the start. Default: alarms are possible at once, but
    the threshold starts high and falls as the error of the first estimates dies away."""


def lists_faults(settings: ObserverSettings) -> bool:
    """Whether the user has said which faults to estimate."""
    lists = (settings.actuators, settings.effectiveness, settings.sensors, settings.faults)
    return any(names is not None for names in lists)
