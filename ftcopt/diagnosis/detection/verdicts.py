"""The events and the figures by which a detector says what is at fault."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ftcopt.diagnosis.detection.alarms import Alarm
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.exhibits import Table
from ftcopt.simulation import Context, Run

_PLACES = ("fault", "actuator", "sensor", "parameter")


class Verdicts:
    """``told`` holds the suspects of the last ``isolated`` event."""

    def __init__(self, context: Context, alarm: Alarm) -> None:
        self.name, self.alarm, self._unit = context.name, alarm, context.plant.time_unit
        self.told: list[Suspect] = []

    def reset(self) -> None:
        """Start a new case."""
        self.told = []

    def tell(self, run: Run, named: Sequence[Suspect], note: str = "", **details: Any) -> None:
        """Add an ``isolated`` event, which revises any earlier one of this case."""
        if len(named) == 1:
            details[named[0].place] = named[0].target
            what = f"{named[0].label} is the cause"
        else:
            details["candidates"] = [item.target for item in named]
            what = "the cause is one of " + ", ".join(item.label for item in named)
        revised, self.told = bool(self.told), list(named)
        reason = f"{self.name}: {what}{note}"
        run.event("isolated", reason, observer=self.name, revised=revised, **details)

    def figures(self, run: Run) -> dict[str, Any]:
        """The last verdict, and how long it and its alarm took after the fault before them."""
        alarms, verdicts = (self.alarm.events(run, kind) for kind in ("alarm", "isolated"))
        found = self.alarm.figures(run) | {"diagnosis": "no fault detected"}
        if not alarms:
            return found
        found["diagnosis"] = "detected, not isolated"
        standing = verdicts[-1] if verdicts and self.told else None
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
