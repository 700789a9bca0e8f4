"""Turns a filter's innovations into alarms."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.alarms import Alarm
from ftcopt.diagnosis.detection.thresholds import sigmas
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column

MAX_WINDOW = 1024


def window_limits(context: Context, tuning: FilterDesign) -> tuple[list[int], Array]:
    """The lengths of the running means, and for each a threshold on every scaled innovation."""
    plant, windows = context.plant, [1, 4, 16, 64]
    while 4 * windows[-1] <= min(plant.scales.time / plant.sample_time, MAX_WINDOW):
        windows.append(4 * windows[-1])
    z = sigmas(context, len(windows) * len(plant.outputs))
    limits = [
        z * np.sqrt(np.diag(tuning.covariance(1 / size))) + tuning.disturbed(1 / size)
        for size in windows
    ]
    return windows, np.array(limits)


class InnovationTest:
    """Tests running means of each innovation: short ones catch jumps, long ones drifts."""

    def __init__(self, context: Context, loop: Loop, tracker: Filter) -> None:
        self.context, plant, tuning = context, context.plant, tracker.tuning
        self.windows, limits = window_limits(context, tuning)
        limits = limits / np.sqrt(np.diag(tuning.covariance()))
        self._means = [tracker.running_mean(tracker.nominal, 1 / size) for size in self.windows]
        wider = column(*(tracker.widening(context, 1 / size) for size in self.windows))
        held = loop.hold(ca.fabs(column(*(now for _, now in self._means))) / limits.ravel() / wider)
        self._levels = loop.probe(held)
        shown = ca.if_else(tracker.present, tracker.nominal.innovation * tuning.noise, np.nan)
        for name, value in zip(plant.outputs, loop.hold(shown).elements(), strict=True):
            loop.write(f"{context.name}.{name}.residual", value, plant.units[name])
        calm = max(
            self.windows[-1] * plant.sample_time, 4 * max(plant.ode.periods.values(), default=0)
        )
        self.alarm = Alarm(context, loop, ca.mmax(held), calm, self._reason, armed=tracker.armed)

    def restart(self, run: Run) -> None:
        """End the alarm and forget the past, as the model has changed."""
        run.set(self.alarm.on, 0)
        for mean, _ in self._means:
            run.set(mean, 0)

    def _reason(self, run: Run) -> str:
        outputs = self.context.plant.outputs
        levels = run.get(self._levels).reshape(-1, len(outputs)).max(axis=0)
        names = [name for name, level in zip(outputs, levels, strict=True) if level > 1]
        return f"the readings of {', '.join(names)} do not fit the model"
