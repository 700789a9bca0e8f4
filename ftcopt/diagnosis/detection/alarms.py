"""A detector's alarm, and the verdicts by which it then says what is at fault."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.scatter import off_centre
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.errors import listed
from ftcopt.exhibits import Panel, Series, Table
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Assignment, Transition
from ftcopt.simulation.protocol.estimates import NAMED, NO_ESTIMATE
from ftcopt.solvers.graphs.control import first_of, one_hot, some

# An alarm ends once its level has stayed below this share of the threshold for a while.
CLEAR = 0.7
# `NAME.CALM` is 1 while the detector sees no sign of a fault.
CALM = "detector.calm"
# `NAME.ONSET` is when the fault of the last verdict began.
ONSET = "detector.onset"
# For transitions, which hear only an event's fixed details: the last verdict was `NAME.REVISED`, or
# left several candidates `NAME.OPEN`. `NAME.INPUT.LISTED` is 1 if an actuator heads those, and this
# input is among them.
REVISED, OPEN, LISTED = "verdict.revised", "verdict.open", "verdict.listed"
NEVER = -1e300
_PLACES = ("fault", "actuator", "sensor", "parameter")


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
    :func:`write_own`. ``raised`` and ``ended`` are its transitions. ``armed`` is the weight,
    below 1 at the start, that the level already holds.
    """

    def __init__(
        self,
        context: Context,
        loop: Loop,
        level: ca.SX,
        calm: float,
        reason: Callable[[Run], str],
        later: Collection[str] = (),
        armed: ca.SX | None = None,
    ) -> None:
        self.name = context.name
        self.on = loop.setting(0)
        write_own(context, loop, "alarm", self.on, later)
        self.level = write_own(context, loop, "level", level, later)
        loop.write(f"{self.name}.{CALM}", (level <= CLEAR) * (1 - self.on), record=False)
        last = loop.memory(loop.time)
        loop.update(last, ca.if_else(level > CLEAR, loop.time, last))
        self.raised = loop.transition(
            (level > 1) * (1 - self.on),
            [(self.on, 1)],
            "alarm",
            lambda run: f"{self.name}: {reason(run)}",
            observer=self.name,
        )
        self.ended = loop.transition(
            self.on * (level <= CLEAR) * (loop.time - last > calm),
            [(self.on, 0)],
            "alarm-over",
            f"{self.name}: the readings fit the model again",
            observer=self.name,
        )
        if biased := off_centre(context):
            sentence = (
                f"The noise of {listed(biased)} is not centred on zero. {context.name} takes its "
                "mean for a sensor's bias, so the false-alarm rate may not be kept."
            )
            loop.on_finish(lambda run: run.warn(sentence))
        self._start_up: dict[str, float | None] = {}
        if armed is not None and not armed.is_constant():
            muted = loop.setting(1)
            loop.on_start(lambda _: self._start_up.update(start_up_ends=None))
            loop.transition(muted * (armed >= 0.5), [(muted, 0)], reason=self._note_armed)

    def _note_armed(self, run: Run) -> None:
        self._start_up["start_up_ends"] = run.time

    def events(self, run: Run, kind: str) -> list[dict[str, Any]]:
        """Its observer's events of one kind."""
        return [e for e in run.events if e["kind"] == kind and e.get("observer") == self.name]

    def figures(self, run: Run) -> dict[str, Any]:
        """The count of alarms, the time of the first, and the end of any muted start-up."""
        alarms = self.events(run, "alarm")
        levels = run.column(self.level)
        return {
            "alarms": len(alarms),
            "first_alarm": alarms[0]["time"] if alarms else None,
            "highest_level": float(levels.max(initial=0.0)),
            **self._start_up,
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


def naming_times(context: Context, loop: Loop, sensors: Sequence[str]) -> dict[str, ca.SX]:
    """For each sensor that the observer can name, a setting with the time at which it last did."""
    return {y: loop.setting(NEVER, f"{context.name}.{y}.{NAMED}") for y in sensors}


class Verdicts:
    """``told`` has a 1 for each of the ``items`` that the last ``isolated`` event named.

    The assignment ``reset`` starts a new case.
    """

    def __init__(
        self, context: Context, loop: Loop, alarm: Alarm, items: Sequence[Suspect]
    ) -> None:
        self.name, self.alarm, self._unit = context.name, alarm, context.plant.time_unit
        self._loop, self._items = loop, items
        self.told = loop.setting(np.zeros(len(items)))
        self._revised, self._open = (loop.setting(0, f"{self.name}.{s}") for s in (REVISED, OPEN))
        self._listed = {
            u: loop.setting(0, f"{self.name}.{u}.{LISTED}") for u in context.plant.inputs
        }
        self.reset: Assignment = (self.told, 0)
        sensors = context.observers[self.name]._suspected_sensors(context.plant)
        self._named = naming_times(context, loop, sensors)
        self._before = {y: loop.setting(NEVER) for y in sensors}
        self._onset = loop.setting(np.inf, f"{self.name}.{ONSET}")

    def standing(self, run: Run) -> list[Suspect]:
        """The suspects that are ``told``."""
        return list(itertools.compress(self._items, run.get(self.told)))

    def tell(
        self,
        guard: ca.SX,
        after: Transition,
        named: ca.SX,
        onset: ca.SX,
        shown: Callable[[Run], Sequence[Suspect]],
        single: ca.SX,
        doubted: Any = 0,
        note: Callable[[int, Run], tuple[str, dict[str, Any]]] = lambda *_: ("", {}),
        head: ca.SX | None = None,
    ) -> None:
        """Add an ``isolated`` event, which revises any earlier one of this case.

        If ``single``, it names the item that has a 1 in ``named``, with a ``note`` and its details;
        a sensor is then replaced unless that is ``doubted``. Otherwise it gives those ``shown``,
        of which the first has a 1 in ``head``; by default it is the first that is named.
        """
        revised, unsure = some(self.told), ca.logic_or(1 - single, doubted)
        actuators = np.array([item.place == "actuator" for item in self._items], float)
        head = one_hot(first_of(named), len(actuators)) if head is None else head
        listing = unsure * some(actuators * head)
        told = [(self._open, unsure)]
        for name, flag in self._listed.items():
            own = np.array([item.target == name for item in self._items], float)
            told += [(flag, listing * some(named * actuators * own))]

        def event(guard: ca.SX, reason: Callable[[Run], Any], **where: str) -> None:
            changes = [(self.told, named), (self._revised, revised), (self._onset, onset), *told]
            for sensor, time in self._named.items():
                before = ca.if_else(revised, self._before[sensor], time)
                blamed = (where.get("sensor") == sensor) * (1 - doubted)
                changes += [(self._before[sensor], before)]
                changes += [(time, ca.if_else(blamed, self._loop.time, before))]
            details = {
                "observer": self.name,
                "revised": lambda run: bool(run.get(self._revised)[0]),
                "onset": lambda run: float(run.get(self._onset)[0]),
            }
            self._loop.transition(
                guard, changes, "isolated", reason, after=after, **details, **where
            )

        def one(j: int, run: Run) -> tuple[str, dict[str, Any]]:
            text, details = note(j, run)
            return f"{self.name}: {self._items[j].label} is the cause{text}", details

        def several(run: Run) -> tuple[str, dict[str, Any]]:
            labels = ", ".join(item.label for item in shown(run))
            targets = [item.target for item in shown(run)]
            return f"{self.name}: the cause is one of {labels}", {"candidates": targets}

        for j, item in enumerate(self._items):
            event(guard * single * named[j], partial(one, j), **{item.place: item.target})
        event(guard * (1 - single), several)

    def figures(self, run: Run) -> dict[str, Any]:
        """The last verdict, and how long it and its alarm took after the fault before them."""
        alarms, verdicts = (self.alarm.events(run, kind) for kind in ("alarm", "isolated"))
        found = self.alarm.figures(run) | {"diagnosis": "no fault detected"}
        if not alarms:
            return found
        found["diagnosis"] = "detected, not isolated"
        standing = verdicts[-1] if verdicts and self.standing(run) else None
        if standing:
            single = [f"{place} {standing[place]}" for place in _PLACES if place in standing]
            found["diagnosis"] = single[0] if single else " or ".join(standing["candidates"])
        # These two figures judge the detector after the run; it never sees the faults' times.
        faults = [event["time"] for event in run.events if event["kind"] == "fault"]
        if before := [time for time in faults if time <= alarms[-1]["time"]]:
            first = next(event for event in alarms if event["time"] >= before[-1])
            found["time_to_detect"] = first["time"] - before[-1]
            if standing:
                found["time_to_isolate"] = standing["time"] - before[-1]
        return found

    def table(self, figures: dict[str, Any]) -> Table:
        """The diagnosis and its delays, from :meth:`figures`."""
        unit = f" ({self._unit})" if self._unit else ""
        columns = ["diagnosis", "alarms", f"time to detect{unit}", f"time to isolate{unit}"]
        keys = ("diagnosis", "alarms", "time_to_detect", "time_to_isolate")
        return Table(f"Verdict of {self.name}", columns, [[figures.get(key) for key in keys]])
