"""The extended Kalman filter, which gives any controller output feedback."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.suspects import Model, Suspect, check_sources, suspects
from ftcopt.diagnosis.kalman.accuracy import lag_and_bias, start_scatter
from ftcopt.diagnosis.kalman.design import Tuning, tune
from ftcopt.diagnosis.kalman.innovations import Watch, window_limits
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.errors import unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.settings import Names, NonNegative, Number, Positive
from ftcopt.simulation import Context, Estimates, Loop, Observer, Run

# The covariance costs the cube of the number of states at each sample.
MAX_EXTENDED = 24


class Filtering(Observer):
    """What the observers that are built on the Kalman filter have in common."""

    observer: Names = []
    """Observers, listed before it, whose estimates of faults and parameters its model takes."""
    start: dict[str, Number] = {}
    """First estimates. Default: the state nearest the operating point that fits the readings."""
    process_noise: dict[str, Positive] = {}
    """How far a named state or estimated value strays from its model: a standard deviation after
    one unit of time. Default: from `model_error`."""
    constant_gain: bool | None = None
    """Whether to keep the gain of the operating point, which is cheaper but fit only near it.
    Default: for more than 24 states."""
    warm_up: NonNegative | None = None
    """The time from the start in which it raises no alarm. Default: none for the extended filter;
    for a constant gain, until a wrong first estimate has faded."""

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return plant.states

    def checked(self, context: Context, unknowns: Sequence[Suspect] = ()) -> None:
        """Refuse names that the plant or the study does not have."""
        check_sources(context, self.observer)
        names = [*context.plant.states, *(item.name for item in unknowns)]
        for key in ("start", "process_noise"):
            for name in getattr(self, key):
                if name not in names:
                    raise unknown("state or estimated name", name, names, f"{key}.{name}")

    def model(self, context: Context, loop: Loop, *own: str) -> Model:
        """The plant with what is announced, or estimated by ``own`` and by its ``observer``."""
        return Model(context.plant, Estimates(context, loop, [*own, *self.observer]))

    def tracker(self, context: Context, loop: Loop, tuning: Tuning, *own: str) -> Filter:
        """The running filter, on that :meth:`model`."""
        model = self.model(context, loop, *own)
        extended = self._extended(tuning)
        found = Filter(loop, model, tuning, self.start, self._warm_up(tuning), extended=extended)
        for name, spread in zip(tuning.names, found.first_spread.elements(), strict=True):
            loop.write(f"{context.name}.{name}.first_spread", spread, record=False)
        return found

    @abstractmethod
    def _tuning(self, context: Context) -> Tuning:
        """Its linear design."""

    def unsettled(self, context: Context, loop: Loop) -> dict[str, ca.SX]:
        """For each estimate, the standard deviation by which its first samples scatter more."""
        tuning = self._tuning(context)
        if not self._extended(tuning):
            return {}
        spread = loop.read(*(f"{context.name}.{name}.first_spread" for name in tuning.names))
        return dict(zip(tuning.names, start_scatter(loop, tuning, spread).elements(), strict=True))

    def _extended(self, tuning: Tuning) -> bool:
        large = len(tuning.scale) > MAX_EXTENDED
        constant = large if self.constant_gain is None else self.constant_gain
        return tuning.L is None and not constant

    def _warm_up(self, tuning: Tuning) -> float:
        if self.warm_up is not None:
            return self.warm_up
        return 0.0 if self._extended(tuning) else tuning.warm_up()

    def described(self, context: Context, tuning: Tuning) -> dict[str, Any]:
        """In ``design``: the gain at the operating point, as data and as a table."""
        plant, names = context.plant, tuning.names
        gain = (tuning.K if tuning.L is None else tuning.L) * tuning.scale[:, None] / tuning.noise
        if tuning.record:
            context.record(tuning.record)
        when = "at each sample" if tuning.L is None else "per unit of time"
        caption = (
            f"The estimate moves by this times (measured - predicted) {when}, at the operating "
            f"point. The slowest error fades with a time constant of {-1 / tuning.poles[0]:.3g}."
        )
        if warm_up := self._warm_up(tuning):
            caption += f" Readings are not tested before t = {warm_up:.3g} (warm_up)."
        rows = [[name, *row] for name, row in zip(names, gain, strict=True)]
        context.show(Table("Observer gain", ["estimate", *plant.outputs], rows, caption))
        return {
            "evidence": "linear",
            "estimates": names,
            "gain": gain,
            "poles": tuning.poles,
            "noise": tuning.noise,
            "warm_up": warm_up,
        }


def show_thresholds(context: Context, tuning: Tuning) -> dict[str, Any]:
    """In ``design``: the thresholds of the running means, as data and as a table."""
    plant = context.plant
    windows, limits = window_limits(context, tuning)
    limits = (limits * tuning.noise).T
    rows = [
        [plant.label(name), noise, *row]
        for name, noise, row in zip(plant.outputs, tuning.noise, limits, strict=True)
    ]
    columns = ["sensor", "noise", "one sample", *(f"mean of {size}" for size in windows[1:])]
    caption = "On measured - predicted, at the operating point."
    if not np.all(context.noise):
        caption += (
            " Where [diagnosis] states no noise, a run takes its scenario's, else the value here."
        )
    context.show(Table("Alarm thresholds", columns, rows, caption))
    return {"windows": windows, "thresholds": limits}


def write_estimates(context: Context, loop: Loop, tuning: Tuning, estimate: Any) -> None:
    """Write the signal of each state and unknown."""
    plant = context.plant
    units = {name: plant.units[name] for name in plant.states}
    units |= {item.name: item.unit(plant) for item in tuning.unknowns}
    for (name, unit), value in zip(units.items(), estimate.elements(), strict=True):
        loop.write(f"{context.name}.{name}", value, unit)


class Kalman(Filtering):
    """An extended Kalman filter: x' = F(x, u) between samples, x += K (y - h(x)) at each."""

    estimate: Names = []
    """Faults, disturbances and parameters to estimate with the states, and `NAME.bias` or
    `NAME.gain` of inputs and outputs. A bare input or output stands for its bias."""
    model_error: Positive = 2.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    More follows the sensors closely; less smooths more and alarms on smaller faults."""
    gain: list[list[Number]] | None = None
    """A gain L of your own, for the continuous observer x' = F(x, u) + L (y - h(x)). It has a row
    for each state, then for each name in `estimate`, and a column for each output."""
    alarm: bool = True
    """Whether it raises an alarm when the readings do not fit the model."""

    def _tuning(self, context: Context) -> Tuning:
        unknowns = suspects(context.plant, self.estimate, "estimate")
        self.checked(context, unknowns)
        return tune(
            context,
            unknowns,
            model_error=self.model_error,
            process_noise=self.process_noise,
            gain=self.gain,
        )

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that it can be biased."""
        return lag_and_bias(self._tuning(context), fault)

    def check(self, context: Context) -> list[Exhibit]:
        self._tuning(context)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        tuning = self._tuning(context)
        found = self.described(context, tuning)
        return found | show_thresholds(context, tuning) if self.alarm else found

    def connect(self, context: Context, loop: Loop) -> None:
        tuning = self._tuning(context)
        tracker = self.tracker(context, loop, tuning)
        write_estimates(context, loop, tuning, tracker.nominal.estimate)
        watch = Watch(context, loop, tracker) if self.alarm else None

        def finish(run: Run) -> None:
            results = watch.alarm.figures(run) if watch else {}
            if tuning.unknowns and run.count:
                names = [item.name for item in tuning.unknowns]
                results["estimates"] = {n: run.column(f"{context.name}.{n}")[-1] for n in names}
            if results:
                run.results[context.name] = results
            if watch and run.detailed:
                run.show(watch.chart(run))

        loop.on_finish(finish)
