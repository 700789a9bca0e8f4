"""The settings of the accommodation law."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Number, Positive, Range, Weight
from ftcopt.simulation import Controller


class AccommodationSettings(Controller):
    """Which estimates the law uses, what it follows, and how its gain is found."""

    _tuning_keys = ("R", "Q", "K")

    observer: Names = []
    """The observers whose estimates it uses, of any kind. Default: the study's `qlpv` observers,
    or a new one named `qlpv`."""
    reference: Literal["setpoint", "inputs"] = "setpoint"
    """How the model of the healthy plant is driven. With `setpoint` it goes to the set point under
    the same gain. With `inputs` it follows the scenario's input `signals` in open loop, which needs
    a stable plant."""
    hold: Names | None = None
    """The states and outputs to keep on their reference under a fault that no input can cancel
    directly. Default: those named under `[recovery]`, else those wanted at the operating point,
    else the outputs."""
    box: dict[str, Range] = Field(default_factory=dict)
    """The range of each state and input that the design must cover. Default: as given to its
    observer; else half a scale either side of the operating point, or less if need be."""
    vertices: Literal["slopes", "form"] = "slopes"
    """The polytope to design on. `slopes` bounds the plant's Jacobian, and so covers all of the
    nonlinearity. `form` takes the qLPV form, which treats part of it as a disturbance δ."""
    minimise: Literal["cost", "gamma"] = "cost"
    """What the gain minimises for the tracking error e: `cost`, a bound on the integral of
    e'Qe + u'Ru, or `gamma`, the L2 gain γ from a disturbance δ to e."""
    Q: Weight | None = None
    """The weight on the states, in the cost and in γ. Default: 1 / scale²."""
    R: Weight | None = None
    """The weight on its inputs. Default: 0.01 / scale², or more if the sample time needs it."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether Q and R weigh variables in the plant's units or divided by their scales."""
    decay_rate: NonNegative | None = None
    """The tracking error must shrink at least as fast as exp(-decay_rate t). Default: half the rate
    of the plant's slowest mode, or less if that has no solution."""
    pole_radius: Positive | None = None
    """No pole may lie further than this from the origin. Default: 20 over the plant's typical time
    constant, at most 1 over the sample time, but beyond the plant's own poles."""
    K: list[list[Number]] | None = None
    """Your own gain, a row for each input, which is then only certified. Default: that of its
    observer's joint synthesis, if there is one; else designed."""
