"""The observers and the supervisor in advisory mode: nothing that they decide is done.

A supervisor decides once and then believes that its backup is in charge, and some alarms never
end. So while anything stands, a second copy is started afresh on the same readings. If that finds
nothing wrong for long enough, it takes the place of the first, and can advise again.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from ftcopt.errors import FtcoptError, listed
from ftcopt.exhibits import plain
from ftcopt.monitoring.live.screening import Tell
from ftcopt.monitoring.monitor import Monitor
from ftcopt.monitoring.outages import longest_gap
from ftcopt.study.study import Study

Event = dict[str, Any]
ADVICE = ("decision", "switch", "no-fallback")
FINDINGS = (*ADVICE, "alarm", "isolated", "estimated", "assumption-broken", "outside", "diverged")
_ENDS = {
    "alarm-over": ("alarm", "isolated"),
    "not-isolated": ("isolated",),
    "switch": ("decision",),
    "switch-off": ADVICE,
}
# In samples: a step that is a gap, the wait for another start, and the least time to be cleared.
GAP, PAUSE, LEAST_CALM = 5, 10, 50
CALM = 3


def standing_after(standing: list[Event], event: Event) -> list[Event]:
    """The findings that still hold after ``event``."""
    kind = event["kind"]
    if kind == "cleared":
        return []

    def ended(old: Event) -> bool:
        renewed = old["kind"] == kind and old.get("fault") == event.get("fault")
        revised = old["kind"] == kind and event.get("revised")
        return old.get("observer") == event.get("observer") and bool(
            renewed or revised or old["kind"] in _ENDS.get(kind, ())
        )

    return [old for old in standing if not ended(old)] + [event] * (kind in FINDINGS)


def advised(event: Event) -> Event:
    """The event as advice. A guarantee is for a switch that is made, so it is left out."""
    event = plain(event)
    if (kind := event["kind"]) not in (*ADVICE, "switch-off", "outside"):
        return event
    reason, off = event["reason"], listed(event.get("off") or ())
    if kind == "switch":
        reason = f"advice: switch to {event['to']}{f' and turn off {off}' * bool(off)}; {reason}"
    elif kind == "switch-off":
        reason = f"advice: {off} may be turned off; {reason}"
    elif kind == "decision":
        reason = "advice: a backup is needed; " + reason.replace("takes over", "would take over")
    kept = {k: v for k, v in event.items() if k not in ("guaranteed", "evidence", "conditions")}
    return kept | {
        "reason": reason.replace("the backup on", "the backup advised"),
        "advisory": True,
    }


class Watch(Monitor):
    """A :class:`Monitor` that can start afresh, and hands over each event once."""

    def __init__(self, study: Study, further: Iterable[str]) -> None:
        self._connect(study, further)
        self.engine, self._periods = self._engine, study.plant.ode.periods
        self.reset()

    def reset(self) -> None:
        """Forget the run."""
        self._run, self._told = None, None

    @property
    def running(self) -> bool:
        """Whether it has had its first step."""
        return self._run is not None

    def signal(self, name: str) -> float:
        """The present value of any signal."""
        return math.nan if self._run is None else self._run[name]

    def lacks(self, values: Mapping[str, float]) -> list[str]:
        """What it waits for, if it cannot start from ``values``."""
        missing = [n for n, value in values.items() if math.isnan(value) and n not in self._periods]
        return [] if self.running else missing

    def advance(self, time: float, values: Mapping[str, float]) -> tuple[Event, list[Event]]:
        """The signals and the new events. After ``diverged`` there is no run any more."""
        try:
            row = self.step(time, values)
        except FtcoptError as error:
            events = [event for event in self._news() if event["kind"] != "diverged"]
            self.reset()
            return {}, [*events, {"time": time, "kind": "diverged", "reason": str(error)}]
        return row, self._news()

    def _news(self) -> list[Event]:
        events = self._run.events if self._run else []
        first = len(events)
        while first and events[first - 1] is not self._told:
            first -= 1
        self._told = events[-1] if events else None  # type: ignore[assignment]
        return events[first:]


class Adviser:
    """Steps the study through gaps, outages and its own findings. ``standing`` are those."""

    def __init__(
        self,
        study: Study,
        signals: Iterable[str],
        clear_after: float | None,
        standing: list[Event],
        tell: Tell,
    ) -> None:
        self._study, self._signals, self._tell = study, list(signals), tell
        self._plant = plant = study.plant
        self.watch, self.standing = Watch(study, self._signals), standing
        self._calm = clear_after or max(CALM * plant.scales.slowest, LEAST_CALM * plant.sample_time)
        self._longest = max(longest_gap(plant), GAP * plant.sample_time)
        self._last = self._seen = self._resume = self._retry = -math.inf
        self._calm_since: float | None = None
        self._why = ""
        self.waiting: list[str] = []

    @cached_property
    def _fresh(self) -> Watch:
        return Watch(self._study, self._signals)

    def restart(self, why: str) -> None:
        """Start afresh at the next sample that allows it. What stands still does."""
        self.watch.reset()
        self._calm_since, self._why = None, why

    def step(self, time: float, values: Mapping[str, float]) -> dict[str, float]:
        """The recorded signals; none while the observers cannot run."""
        plant, step = self._plant, self._plant.sample_time
        if self.watch.running and time - self._seen > self._longest:
            self.restart("no prediction bridges so long a gap")
        if time - self._last > GAP * step:
            self._calm_since = None
            if self.watch.running:
                # As in a replay, an empty row keeps a straight line from bridging the gap.
                self._advance(self._last + step, dict.fromkeys(values, math.nan))
        self._last, self.waiting = time, self.watch.lacks(values)
        if blind := all(math.isnan(values[name]) for name in plant.outputs):
            self.waiting = self.waiting or list(plant.outputs) * (not self.watch.running)
        self._seen = self._seen if blind else time
        if self.waiting or time < self._resume:
            return {}
        if not self.watch.running and self._why:
            self._tell("restart", f"{self._why}; observers and supervisor start afresh")
        row = self._advance(time, values)
        return self._reconsider(time, values, row) if row and self.standing else row

    def _advance(self, time: float, values: Mapping[str, float]) -> dict[str, float]:
        first = not self.watch.running
        row, events = self.watch.advance(time, values)
        for event in map(advised, events):
            if first and event["kind"] == "assumption-broken":
                event["reason"] += "; it starts from assumptions.start, which must hold the plant"
            self.standing = standing_after(self.standing, self._tell(**event))
        if not row:
            self.restart("they had stopped")
            self._resume = time + PAUSE * self._plant.sample_time
        if not self.standing:
            self._calm_since = None
        return row

    def _reconsider(
        self, time: float, values: Mapping[str, float], row: dict[str, float]
    ) -> dict[str, float]:
        # A fresh observer may take a fault in its stride, so it overrules no alarm that is on.
        alarms = (
            f"{n}{word}.alarm" for n in self._study.spec.observers for word in ("", ".detector")
        )
        sounding = any(row.get(name) == 1 for name in alarms)
        periods = self._plant.ode.periods
        blind = any(math.isnan(value) for name, value in values.items() if name not in periods)
        if sounding or blind or time < self._retry:
            self._calm_since = None
            return row
        if self._calm_since is None:
            self._fresh.reset()
            self._calm_since = time
        fresh, events = self._fresh.advance(time, values)
        if any(event["kind"] in FINDINGS for event in events):
            self._calm_since, self._retry = None, time + PAUSE * self._plant.sample_time
        elif time - self._calm_since >= self._calm:
            reason = f"a fresh start has found nothing wrong since t = {self._calm_since:.6g}"
            self._tell("cleared", f"{reason}; earlier alarms and advice are withdrawn")
            self.watch, self._fresh = self._fresh, self.watch
            self.standing, self._calm_since = [], None
            return fresh
        return row
