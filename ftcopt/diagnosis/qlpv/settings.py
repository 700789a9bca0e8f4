"""The settings of the qLPV PI observer, and the faults that they choose."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from ftcopt.diagnosis.detection.suspects import Suspect, channel, suspect
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.search import STILL
from ftcopt.plant.forms.qlpv.sector import FormSettings
from ftcopt.plant.linear import unreachable_poles
from ftcopt.settings import Names, NonNegative, Number, Positive, Weight


class ObserverSettings(FormSettings):
    """What the observer estimates, how its gains are found, and when it raises an alarm."""

    actuators: Names | None = None
    """The inputs with an additive fault to estimate, as `INPUT.bias`. Default, if no fault of any
    kind is listed: as many inputs as the sensors can tell apart, driven ones first."""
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
    plant's typical time constant, or less where a fault hardly shows at that speed."""
    decay_rate: NonNegative | None = None
    """The rate at which every error must decay. Default: half that of the plant's slowest mode, or
    less if that has no solution."""
    pole_radius: Positive | None = None
    """The largest size of a pole. Default: ten bandwidths, or twice the plant's fastest pole."""
    noise_gain: Positive | None = None
    """A bound on the root-sum-square noise of the estimates, per noise of one on every sensor,
    with each variable divided by its scale. Default: none."""
    multiplier: Positive | None = None
    """The λ of the joint synthesis, a rate. Default: searched for."""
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
    """The time from the start for which alarms are held back. Default: none, but the threshold is
    raised by what is left of the first estimates' error, for any start in the box."""

    @property
    def listed(self) -> bool:
        """Whether the user has said which faults to estimate."""
        lists = (self.actuators, self.effectiveness, self.sensors, self.faults)
        return any(names is not None for names in lists)

    def channels(self, plant: Plant, first: Collection[str] = ()) -> list[Suspect]:
        """The faults that are estimated, in the order of the observer's states.

        Where the choice is left to it, the inputs in ``first`` are preferred.
        """
        if not self.listed:
            return _separable(plant, first)
        found = []
        for key, group, place, effect in (
            ("actuators", "inputs", "actuator", "bias"),
            ("effectiveness", "inputs", "actuator", "gain"),
            ("sensors", "outputs", "sensor", "bias"),
        ):
            plant.index(group, names := getattr(self, key) or [], key)
            found += [channel(plant, place, name, effect) for name in names]
        for name in self.faults or ():
            if name not in (choices := (*plant.ranges, *plant.parameters)):
                raise unknown("fault, disturbance or parameter", name, choices, "faults")
            # A disturbance that is listed here is reported as a fault.
            place = "parameter" if name in plant.parameters else "fault"
            found.append(replace(suspect(plant, name), place=place))
        if len(found) > len(plant.outputs):
            raise InputError(
                f"{len(found)} faults cannot be told apart by {len(plant.outputs)} sensors; "
                "estimate fewer, or measure more"
            )
        return found


def _separable(plant: Plant, first: Collection[str]) -> list[Suspect]:
    """A bias on each input in turn, as long as all stay detectable; else the declared faults."""
    inputs = sorted(plant.inputs, key=lambda name: name not in first)
    for candidates in (
        [channel(plant, "actuator", name) for name in inputs],
        [suspect(plant, name) for name in plant.faults],
    ):
        chosen: list[Suspect] = []
        for candidate in candidates:
            model = Augmented(plant, [*chosen, candidate])
            A, C = model.split(np.nan_to_num(model.steady(model.slopes), posinf=0, neginf=0))
            A = A * model.scales / model.scales[:, None] * plant.scales.time
            hidden = unreachable_poles(A.T, (C * model.scales).T)
            chosen += [] if (abs(hidden) < STILL).any() else [candidate]
        if chosen:
            return chosen
    return []
