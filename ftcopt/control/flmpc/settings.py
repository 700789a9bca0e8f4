"""The settings of feedback-linearising MPC."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ftcopt.control.predictive.settings import Predictive
from ftcopt.settings import Names, Number, Positive, Weight
from ftcopt.solvers.optimise.feasible_directions import ITERATIONS

MAX_HORIZON = 2000


class FlmpcSettings(Predictive):
    """The fields of the kind `flmpc`."""

    _tuning_keys = ("time_constant", "coefficients")

    output: Names | None = None
    """The outputs, states or expressions that it holds, one for each input. Default: the first with
    stable zero dynamics, trying the variables under `[recovery]`, those with a wanted value,
    outputs, and then states."""
    time_constant: Positive | None = None
    """The law makes an output of relative degree r respond like r lags in series, each with this
    time constant. Default: the plant's typical time constant, and at least three samples and half
    the time that an input with a rate limit needs to move by its scale. It is lengthened where
    that calms the stated noise."""
    coefficients: list[Number] | list[list[Number]] | None = None
    """β0 to βr instead of `time_constant`: one list, or a list for each output."""
    prediction_horizon: int | None = Field(default=None, ge=1, le=MAX_HORIZON, strict=True)
    """The number of samples that it predicts. Default: enough to cover the time 3 β1 / β0."""
    control_horizon: int = Field(default=3, ge=1, le=30, strict=True)
    """The number of changes of v that it plans; v is held after the last."""
    output_weight: Weight | None = None
    """The weight on the outputs' errors. Default: 1 / scale²."""
    move_weight: Weight | None = None
    """The weight on the changes of v. Default: 1 / (β0 scale)², with the outputs' scales."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether the weights are in the plant's units or multiples of their defaults."""
    preview: bool = True
    """Whether it acts on changes of set point before they come."""
    predict_limits: bool | None = None
    """Whether the limits on later moves of v are worked out at the predicted states, instead of at
    the present one. Default: true, unless the dynamics that the law cancels are much faster than a
    sample."""
    solver: Literal["daqp", "feasible-directions"] = "daqp"
    """What solves the QP. DAQP is fast; feasible directions, the paper's method, runs in Python."""
    iterations: int = Field(default=ITERATIONS, ge=1, strict=True)
    """The most iterations of the feasible-directions method in a step."""
    updates: int = Field(default=1, ge=1, strict=True)
    """How many times the law recomputes the inputs for one value of v. More than 1 needs a
    `sample_time` that is longer than the study's."""
    continuous: bool = False
    """Whether the law acts continuously. The MPC still chooses v at samples."""
