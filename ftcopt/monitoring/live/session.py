"""One monitor's life: each sample is screened, advised on and stored."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.errors import listed
from ftcopt.exhibits import plain
from ftcopt.logs.signals import replay_settings
from ftcopt.monitoring.live.advice import GAP, Adviser, Event
from ftcopt.monitoring.live.outlook import Outlook
from ftcopt.monitoring.live.record import Record, stamp_of
from ftcopt.monitoring.live.samples import Link, Sample
from ftcopt.monitoring.live.screening import Screen
from ftcopt.monitoring.live.settings import Monitoring, nodes_of, unit_seconds
from ftcopt.simulation.engine.engine import LIMIT_TOLERANCE
from ftcopt.study.study import Study

# A crossed limit is over after so many readings within it.
BACK = 10
# A sample that has waited so many seconds, and three sample times, is skipped.
BEHIND = 10.0


class Session:
    """``study`` has an observer. ``listener`` hears each event once that is on the disk."""

    def __init__(
        self, study: Study, settings: Monitoring, folder: Path, listener: Callable[[Event], None]
    ) -> None:
        self.study, self.plant, self._listener = study, study.plant, listener
        self.unit, self.nodes = unit_seconds(study), nodes_of(study, settings)
        self.period = self.plant.sample_time * self.unit
        self._constants = replay_settings(study).constants
        self.screen = Screen(study, settings, self.nodes, self.tell)
        self.adviser = Adviser(study, self.nodes, settings.clear_after, [], self.tell)
        engine = self.adviser.watch.engine
        self.record = Record(folder, study, settings, engine)
        self.outlook = Outlook(study, engine.wiring.loop)
        self.adviser.standing = self.record.standing
        if math.isfinite(self.record.last):
            self.adviser.restart("the monitor was started again")
        self.link = Link(False, "not connected yet")
        self.sample: Sample | None = None
        self.crossed: dict[tuple[str, str], int] = {}
        self.time, self.samples, self.told = max(self.record.last, 0.0), 0, 0
        self.behind, self._offset, self._unchecked = False, 0.0, 0

    @property
    def warnings(self) -> list[str]:
        """What the study leaves open."""
        plant, said = self.plant, []
        noise = zip(plant.outputs, self.study.parts.noise, strict=True)
        if exact := [name for name, size in noise if not size]:
            said.append(
                f"The study states no noise for {listed(exact)}, so real noise will raise false "
                "alarms. State it under [diagnosis]."
            )
        if not plant.time_unit:
            said.append("The study has no time_unit, so its times are taken to be in seconds.")
        return said

    def tell(self, kind: str, reason: str, **details: Any) -> Event:
        """Add an event, and return it as it is stored."""
        event = {"time": self.time, "kind": kind, "reason": reason, "stamp": stamp_of(time.time())}
        self.record.add_event(event := plain(event | details))
        self.told += 1
        self._listener(dict(event))
        return event

    def take(self, item: Sample | Link, now: float) -> None:
        """Deal with what came from the server; ``now`` is the POSIX time."""
        if isinstance(item, Link):
            if self.record.origin is not None and self.sample and self.sample.simulated is None:
                self.time = max(self.time, (now - self.record.origin) / self.unit + self._offset)
            self.link = item
            self.tell("connected" if item.connected else "connection-lost", item.reason)
            return
        if item.simulated is not None:
            item = item._replace(seconds=now)
        if (waited := now - item.seconds) > max(BEHIND, 3 * self.period):
            if not self.behind:
                remedy = "lengthen sample_time, or use a faster machine"
                self.tell("behind", f"the monitor cannot keep up, and skips samples; {remedy}")
            self.behind = True
            return
        self.behind &= waited > self.period
        self._place(item)
        readings = self.screen(self.time, item) | self._constants
        row = self.adviser.step(self.time, readings)
        stored = {self.record.column_of(name): value for name, value in readings.items()}
        self.record.add_sample(self.time, row | stored)
        self.sample, self.samples, self._unchecked = item, self.samples + 1, self._unchecked + 1
        if self._unchecked >= self.record.size // 2:
            self.check_limits()
        if self.samples % (self.record.size // 2) == 0:
            self.record.judged()

    def _place(self, sample: Sample) -> None:
        """Give the sample its time, which rises whatever the clocks do."""
        record, step = self.record, self.plant.sample_time
        if record.origin is None:
            record.begin(sample.seconds)
        elapsed = (sample.seconds - (record.origin or 0.0)) / self.unit
        self.time = (elapsed if sample.simulated is None else sample.simulated) + self._offset
        if self.time <= record.last:
            self._offset += record.last + step - self.time
            self.time = record.last + step
            self.adviser.restart("the time has gone back, so t now goes on from the last sample")
        elif GAP * step < self.time - record.last < math.inf:
            since, reason = record.last, f"there is no sample until t = {self.time:.6g}"
            self.tell("gap", reason, time=since, until=self.time, signals=list(self.nodes))
            record.add_sample(since + step, {})
            self._unchecked += 1

    def check_limits(self) -> None:
        """Compare the new readings with the limits. That is done in batches if samples wait."""
        if not self._unchecked:
            return
        columns, self._unchecked = self.record.columns(self._unchecked), 0
        found = self.record.limited(columns)
        for limit in (limit for limit in self.plant.limits if limit.name in found):
            name, values = limit.name, found[limit.name]
            slack = LIMIT_TOLERANCE * self.plant.scales.named[name]
            for i in np.flatnonzero(np.isfinite(values)):
                for side, sign in (("min", -1), ("max", 1)):
                    key, bound = (name, side), getattr(limit, side)
                    details = {"time": columns["t"][i], "variable": name, "side": side}
                    if sign * (values[i] - bound) > slack:
                        if key not in self.crossed:
                            reason = f"{name} is {values[i]:.6g}, beyond its limit of {bound:.6g}"
                            self.tell("limit", reason, **details)
                        self.crossed[key] = 0
                    elif key in self.crossed:
                        self.crossed[key] += 1
                        if self.crossed[key] >= BACK:
                            del self.crossed[key]
                            self.tell("limit-over", f"{name} is within its limit again", **details)
