"""An alarm that is raised at a threshold, and cleared once its level has stayed low."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import casadi as ca

from ftcopt.exhibits import Panel, Series
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.protocol.estimates import NO_ESTIMATE

# An alarm ends once its level has stayed below this share of the threshold for a while.
CLEAR = 0.7


def write_own(
    context: Context, loop: Loop, word: str, value: ca.SX, later: Collection[str] = ()
) -> str:
    """Write a detector's signal ``NAME.word``, and return its name.

    That is ``NAME.detector.word`` if the observer estimates a variable called ``word``: one that
    it has written, or that it will write ``later``.
    """
    name = f"{context.name}.{word}"
    if loop.has(name) or word in later:
        name = f"{context.name}.detector.{word}"
    elif word in (*context.plant.ranges, *context.plant.parameters):
        loop.write(name + NO_ESTIMATE, 1, record=False)
    loop.write(name, value)
    return name


class Alarm:
    """Writes ``NAME.level``, which passes 1 at the threshold, and ``NAME.alarm``.

    ``calm`` is how long the level must stay low before the alarm ends. ``later`` is as for
    :func:`write_own`.
    """

    def __init__(
        self,
        context: Context,
        loop: Loop,
        level: ca.SX,
        calm: float,
        reason: Callable[[Run], str],
        later: Collection[str] = (),
    ) -> None:
        self.name, self._reason = context.name, reason
        self.on = loop.setting(0)
        write_own(context, loop, "alarm", self.on, later)
        self.level = write_own(context, loop, "level", level, later)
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
        levels = run.column(self.level)
        return {
            "alarms": len(alarms),
            "first_alarm": alarms[0]["time"] if alarms else None,
            "highest_level": float(levels.max(initial=0.0)),
        }

    def panel(self, context: Context, run: Run) -> Panel:
        """The level against the threshold."""
        series = [
            Series("level", "t", self.level),
            Series("threshold", y=[1], style="level"),
        ]
        for kind in ("alarm", "isolated"):
            if times := [event["time"] for event in self.events(run, kind)]:
                series.append(Series(kind, x=times, style="moment"))
        high = run.column(self.level).max(initial=0.0) > 20
        x_label = context.plant.label("t")
        return Panel(x_label, "residual / threshold", series, y_range=(0, 20) if high else None)
