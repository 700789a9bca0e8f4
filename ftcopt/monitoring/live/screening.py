"""Decides which values are readings. Whatever is not becomes an event."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import betaln

from ftcopt.monitoring.live.samples import Sample, Value
from ftcopt.monitoring.live.settings import Monitoring, unit_seconds
from ftcopt.study.study import Study

Tell = Callable[..., dict[str, Any]]
LEAST_LATE = 2.0
# A sensor is frozen once noise would leave it unchanged for so long with this probability.
CHANCE, LEAST_STILL = 1e-9, 10
# A sensor is noisy after so many changes of direction, if they are a third of its changes.
TURNS = 6
# After so many new stamps on an unchanged value, a node is expected to go on stamping.
BEATS = 5
# An output whose first stamp is old may be steady or late. It is watched for so many samples.
PROBATION = 2


class Stillness:
    """Whether a sensor has stopped changing for longer than its noise can explain."""

    def __init__(self, stated: bool, stride: float, scale: float) -> None:
        self.noisy, self._least = stated, 1e-9 * scale
        # Before anything is seen: as if nine of ten readings had differed from the last.
        self._prior = 9, 10 * stride - 9
        self._moves: deque[float] = deque(maxlen=int(200 * stride))
        self._last, self._still, self.since = math.nan, 0, 0.0

    def add(self, time: float, number: float, frozen: bool) -> None:
        """Take a sample. A spell in which it was ``frozen`` says nothing of its noise."""
        if number == self._last:
            self._still += 1
            return
        if abs(move := number - self._last) > self._least and not frozen:
            self._moves.extend([0.0] * min(self._still, self._moves.maxlen or 0) + [move])
            if not self.noisy:
                signs = np.sign([each for each in self._moves if each][-10 * TURNS :])
                self.noisy = (signs[1:] != signs[:-1]).sum() >= max(TURNS, len(signs) / 3)
        self._last, self._still, self.since = number, 0, time

    @property
    def improbable(self) -> bool:
        """It counts how often the sensor changes, as one that reads in steps may rest for long."""
        if not self.noisy or self._still < LEAST_STILL:
            return False
        rests = self._moves.count(0.0)
        a, b = self._prior[0] + len(self._moves) - rests, self._prior[1] + rests
        # The chance of a change has the distribution Beta(a, b).
        return bool(betaln(a, b + self._still) - betaln(a, b) < math.log(CHANCE))


class Lateness:
    """Whether a node's value is too old. Many servers stamp a value only when it changes."""

    def __init__(self, limit: float) -> None:
        self.limit, self._beats, self._seen, self._until = limit, 0, -math.inf, -math.inf
        self._last: Value | None = None

    def __call__(self, value: Value, now: float, noisy: bool) -> bool:
        last, before, self._last, self._seen = self._last, self._seen, value, now
        if value.stamp is None:
            return False
        old, lively = now - value.stamp > self.limit, noisy or self._beats >= BEATS
        if last is not None and last.stamp is not None and value != last:
            self._beats += value.number == last.number
            # It was not there at the last look. Until as long has passed again, more may follow.
            delay = before - value.stamp
            late = delay > self.limit or value.stamp < last.stamp
            self._until = now + max(delay, 0) + self.limit if late else -math.inf
        elif old and not lively:
            self._beats = 0
        return now < self._until or (old and lively)


class Screen:
    """Turns samples into readings. ``trouble`` says what is wrong with a signal at present."""

    def __init__(self, study: Study, settings: Monitoring, names: Iterable[str], tell: Tell):
        plant, self._unit, self._tell = study.plant, unit_seconds(study), tell
        self._frozen_after, self._inputs = settings.frozen_after, plant.inputs
        usual = max(2 * plant.sample_time, LEAST_LATE / self._unit)
        self._late: dict[str, Lateness] = {}
        for name in names:
            output = (plant.tables.outputs or {}).get(name)
            delay = plant.number(str(output.delay)) if output and output.delay else 0.0
            limit = usual + 2 * plant.ode.periods.get(name, 0) + delay
            self._late[name] = Lateness(settings.late_after.get(name, limit) * self._unit)
        self._still = {
            name: Stillness(
                noise > 0, max(plant.ode.periods.get(name, 0) / plant.sample_time, 1), y
            )
            for name, noise, y in zip(plant.outputs, study.parts.noise, plant.scales.y, strict=True)
        }
        self._probation = dict.fromkeys(plant.outputs, PROBATION)
        self.trouble: dict[str, str] = {}
        self.frozen: set[str] = set()

    def __call__(self, time: float, sample: Sample) -> dict[str, float]:
        """The reading of each signal, or NaN."""
        return {name: self._reading(name, time, sample) for name in self._late}

    def _reading(self, name: str, time: float, sample: Sample) -> float:
        value, lateness, still = sample.values[name], self._late[name], self._still.get(name)
        if value.status:
            kind = "uncertain-quality" if value.status.startswith("Uncertain") else "bad-quality"
            return self._refuse(name, kind, f"the quality of {name} is {value.status}")
        if still is not None:
            self._watch(name, time, value.number, still)
        age = 0.0 if value.stamp is None else sample.server - value.stamp
        if lateness(value, sample.server, still is not None and still.noisy):
            how = f"{age:.4g} s old" if age > lateness.limit else "older than the one before"
            return self._refuse(name, "late", f"the value of {name} is late: it is {how}")
        if sample.took > lateness.limit:
            cause = f"the server took {sample.took:.3g} s to answer"
            return self._refuse(name, "late", f"the value of {name} is late: {cause}")
        if age > lateness.limit and self._probation.get(name):
            self._probation[name] -= 1
            return math.nan
        self._probation.pop(name, None)
        if self.trouble.pop(name, None):
            self._tell("restored", f"{name} is read again", signal=name)
        return value.number

    def _refuse(self, name: str, kind: str, reason: str) -> float:
        if self.trouble.get(name) != kind:
            self.trouble[name] = kind
            if name in self._inputs:
                reason += "; it is taken to stay as it was, which may cause an alarm"
            self._tell(kind, reason, signal=name)
        return math.nan

    def _watch(self, name: str, time: float, number: float, still: Stillness) -> None:
        still.add(time, number, was := name in self.frozen)
        lasted = time - still.since
        if name in self._frozen_after:
            frozen = lasted >= self._frozen_after[name]
        else:
            frozen = lasted * self._unit >= min(self._late[name].limit, LEAST_LATE) and (
                was or still.improbable
            )
        if frozen and not was:
            self.frozen.add(name)
            reason = f"the sensor {name} may be frozen: it has stayed at {number:.6g}"
            self._tell("frozen", f"{reason} since t = {still.since:.6g}", signal=name)
        elif was and not frozen:
            self.frozen.remove(name)
            self._tell("frozen-over", f"the sensor {name} changes again", signal=name)
