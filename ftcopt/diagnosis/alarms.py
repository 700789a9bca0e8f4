"""Turns a filter's innovations into alarms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.kalman_design import Tuning
from ftcopt.diagnosis.kalman_filter import Filter
from ftcopt.diagnosis.thresholds import sigmas
from ftcopt.exhibits import Chart, Panel, Series
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop import column

# An alarm ends once its level has stayed below this share of the threshold for a while.
CLEAR = 0.7
MAX_WINDOW = 1024


class Alarm:
    """Writes ``NAME.level``, which passes 1 at the threshold, and ``NAME.alarm``.

    ``calm`` is how long the level must stay low before the alarm ends.
    """

    def __init__(
        self,
        context: Context,
        loop: Loop,
        level: ca.SX,
        calm: float,
        reason: Callable[[Run], str],
    ) -> None:
        self.name, self._reason = context.name, reason
        self.on = loop.setting(0, f"{self.name}.alarm", record=True)
        loop.write(f"{self.name}.level", level)
        last = loop.memory(loop.time)
        loop.update(last, ca.if_else(level > CLEAR, loop.time, last))
        loop.wake_when((level > 1) * (1 - self.on), self._raise)
        loop.wake_when(self.on * (level <= CLEAR) * (loop.time - last > calm), self._clear)

    def _raise(self, run: Run) -> None:
        run.set(self.on, 1)
        run.event("alarm", f"{self.name}: {self._reason(run)}", observer=self.name)

    def _clear(self, run: Run) -> None:
        run.set(self.on, 0)
        run.event(
            "alarm-over", f"{self.name}: the readings fit the model again", observer=self.name
        )

    def events(self, run: Run, kind: str) -> list[dict[str, Any]]:
        """Its observer's events of one kind."""
        return [e for e in run.events if e["kind"] == kind and e.get("observer") == self.name]

    def figures(self, run: Run) -> dict[str, Any]:
        """The count of alarms, and the time of the first."""
        alarms = self.events(run, "alarm")
        levels = run.column(f"{self.name}.level")
        return {
            "alarms": len(alarms),
            "first_alarm": alarms[0]["time"] if alarms else None,
            "highest_level": float(levels.max(initial=0.0)),
        }

    def panel(self, context: Context, run: Run) -> Panel:
        """The level against the threshold."""
        series = [
            Series("level", "t", f"{self.name}.level"),
            Series("threshold", y=[1], style="level"),
        ]
        for kind in ("alarm", "isolated"):
            if times := [event["time"] for event in self.events(run, kind)]:
                series.append(Series(kind, x=times, style="moment"))
        high = run.column(f"{self.name}.level").max(initial=0.0) > 20
        x_label = context.plant.label("t")
        return Panel(x_label, "residual / threshold", series, y_range=(0, 20) if high else None)


def window_limits(context: Context, tuning: Tuning) -> tuple[list[int], Array]:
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


class Watch:
    """Tests running means of each innovation: short ones catch jumps, long ones drifts."""

    def __init__(self, context: Context, loop: Loop, tracker: Filter) -> None:
        self.context, plant, tuning = context, context.plant, tracker.tuning
        self.windows, limits = window_limits(context, tuning)
        limits = limits / np.sqrt(np.diag(tuning.covariance()))
        innovation = tracker.nominal.innovation
        tested = tracker.armed * innovation / tracker.spread
        levels, self._means = [], []
        for size, limit in zip(self.windows, limits, strict=True):
            mean = loop.memory(np.zeros(len(plant.outputs)))
            after = mean + tracker.present * (tested - mean) / size
            loop.update(mean, after)
            self._means.append(mean)
            levels.append(ca.fabs(after) / limit)
        held = loop.hold(column(*levels))
        self._levels = loop.probe(held)
        shown = loop.hold(ca.if_else(tracker.present, innovation * tuning.noise, np.nan))
        for name, value in zip(plant.outputs, shown.elements(), strict=True):
            loop.write(f"{context.name}.{name}.residual", value, plant.units[name])
        calm = self.windows[-1] * plant.sample_time
        self.alarm = Alarm(context, loop, ca.mmax(held), calm, self._reason)

    def restart(self, run: Run) -> None:
        """End the alarm and forget the past, as the model has changed."""
        run.set(self.alarm.on, 0)
        for mean in self._means:
            run.set(mean, 0)

    def _reason(self, run: Run) -> str:
        outputs = self.context.plant.outputs
        levels = run.get(self._levels).reshape(-1, len(outputs)).max(axis=0)
        names = [name for name, level in zip(outputs, levels, strict=True) if level > 1]
        return f"the readings of {', '.join(names)} do not fit the model"

    def chart(self, run: Run) -> Chart:
        """The level, then each sensor's residual."""
        plant, name = self.context.plant, self.context.name
        panels = [self.alarm.panel(self.context, run)]
        for output in plant.outputs[:8]:
            series = [Series("reading - prediction", "t", f"{name}.{output}.residual")]
            panels.append(Panel(plant.label("t"), plant.label(output), series))
        caption = (
            f"The level is the largest running mean of a residual, over 1 to {self.windows[-1]} "
            "samples, divided by its threshold."
        )
        return Chart(f"Residuals of {name}", panels, caption)
