"""Turns a filter's innovations into alarms."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.alarms import Alarm
from ftcopt.diagnosis.detection.scatter import lingering
from ftcopt.diagnosis.detection.suspects import finite
from ftcopt.diagnosis.detection.thresholds import disturbance_sizes, sigmas
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Assignment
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


def _leverage(loop: Loop, tracker: Filter) -> ca.SX | None:
    """How many times more strongly than at the operating point the disturbances have lately acted.

    A disturbance of a feed, for one, acts in proportion to the flow. None if that cannot change.
    """
    plant, tuning = tracker.model.plant, tracker.tuning
    sizes = disturbance_sizes(plant) * [name not in tuning.names for name in plant.disturbances]
    if not sizes.any():
        return None
    rates = plant.derivative(plant.x, plant.u, plant.f, plant.w) / plant.scales.x
    effects = ca.sum1(ca.jacobian(rates, plant.w) ** 2).T
    if not ca.depends_on(effects, column(plant.x, plant.u)):
        return None
    squares = plant.function([effects])
    usual = plant.call(squares, plant.operating_point.x) * (sizes > 0)
    now = plant.call(squares, tracker.nominal.estimate[: len(plant.states)], tracker.sent)
    ratios = finite(column(*(now[i] / size for i, size in enumerate(usual) if size > 0)))
    last = loop.memory(1)
    loop.update(last, ca.sqrt(ca.mmax(column(1, ratios))))
    return lingering(loop, last, -1 / tuning.poles[0])


class InnovationTest:
    """Tests running means of each innovation: short ones catch jumps, long ones drifts."""

    def __init__(self, context: Context, loop: Loop, tracker: Filter) -> None:
        self.context, plant, tuning = context, context.plant, tracker.tuning
        self.windows, limits = window_limits(context, tuning)
        disturbed = np.array([tuning.disturbed(1 / size) for size in self.windows]) / limits
        limits = limits / np.sqrt(np.diag(tuning.covariance()))
        self._means = [tracker.running_mean(tracker.nominal, 1 / size) for size in self.windows]
        wider = column(*(tracker.widening(context, 1 / size) for size in self.windows))
        if (leverage := _leverage(loop, tracker)) is not None:
            wider += (leverage - 1) * disturbed.ravel()
        held = loop.hold(ca.fabs(column(*(now for _, now in self._means))) / limits.ravel() / wider)
        self._levels = loop.probe(held)
        shown = ca.if_else(tracker.present, tracker.nominal.innovation * tuning.noise, np.nan)
        for name, value in zip(plant.outputs, loop.hold(shown).elements(), strict=True):
            loop.write(f"{context.name}.{name}.residual", value, plant.units[name])
        calm = max(
            self.windows[-1] * plant.sample_time, 4 * max(plant.ode.periods.values(), default=0)
        )
        self.alarm = Alarm(context, loop, ca.mmax(held), calm, self._reason, armed=tracker.armed)

    def restart(self) -> list[Assignment]:
        """What ends the alarm and forgets the past, as the model has changed."""
        return [(self.alarm.on, 0), *((mean, 0) for mean, _ in self._means)]

    def _reason(self, run: Run) -> str:
        outputs = self.context.plant.outputs
        levels = run.get(self._levels).reshape(-1, len(outputs)).max(axis=0)
        names = [name for name, level in zip(outputs, levels, strict=True) if level > 1]
        return f"the readings of {', '.join(names)} do not fit the model"
