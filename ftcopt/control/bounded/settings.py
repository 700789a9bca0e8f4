"""The settings of the controller kinds ``bounded-lyapunov`` and ``robust-lyapunov``."""

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Number, Positive, Weight
from ftcopt.simulation import Controller


class BoundedSettings(Controller):
    _tuning_keys = ("P",)

    continuous: bool = True
    """Whether it acts continuously, as its region assumes, instead of at samples."""
    output: Names | None = None
    """Outputs, states or expressions y. The errors e of V = e'Pe are then the deviation of each y
    and its derivatives, up to its relative degree less one. Default: e holds the states."""
    states: Names | None = None
    """The states whose deviations are e, where no output is given. Default: all."""
    P: Weight | None = None
    """The matrix of V. A larger P gives a higher gain. Default: optimised for a large region."""
    coordinates: Literal["plant", "scaled", "relative"] = "plant"
    """The units of e for a given P: the plant's own, divided by the scales (of time too), or
    divided by the steady values."""
    decay_rate: NonNegative | None = None
    """In its region V falls at least at this rate times V. Default: one over the plant's longest
    time constant if P is optimised, else a thousandth of that, or 0 with `decay_weight`."""
    decay_weight: NonNegative = 0.0
    """With a given P: V also falls by at least this times |e|² (the paper's rho)."""


class RobustSettings(BoundedSettings):
    continuous: bool = False
    """Whether it acts continuously. The law slides, which can stall a continuous simulation."""
    output: None = None
    """Not available: e holds the deviations of the states."""
    decay_weight: NonNegative = 0.0
    """With a given P: V also falls by about this times |e| (the paper's rho)."""
    caution: Number = Field(default=1.2, gt=1)
    """The law counters this multiple of the uncertain terms' effect on V (the paper's chi)."""
    layer: Positive | None = None
    """The size of e below which the law eases off (the paper's phi). Default: a thousandth of the
    least scale, and the law is also kept from chattering at this sample time and stated noise."""
    effect: Literal["worst", "norm"] = "worst"
    """How the uncertain terms' effect on V is bounded: by their worst combination, or as in the
    paper by the norm of their effect on e, which is more cautious."""
