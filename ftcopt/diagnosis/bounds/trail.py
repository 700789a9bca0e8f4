"""The past as the observer needs it: commands that are still on their way, and earlier boxes."""

from __future__ import annotations

import bisect
import math

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing


class Commands:
    """The bounds of the commands over time. ``before`` holds until the first that is added."""

    def __init__(self, model: Enclosing, before: Array | None) -> None:
        self.model, self._times, self._bounds = model, [-math.inf], [model.two_rows(before)]

    def add(self, time: float, commands: Array | None) -> None:
        """From ``time`` on, the commands are these: one row or two, with NaN or None for any."""
        self._times.append(time)
        self._bounds.append(self.model.two_rows(commands))

    def forget(self, now: float) -> None:
        """Drop what no dead time and no late reading can still ask for."""
        system = self.model.system
        oldest = now - max(system.lags) - system.ages.max(initial=0) - 2 * self.model.step
        stale = max(bisect.bisect(self._times, oldest) - 2, 0)
        del self._times[1 : 1 + stale], self._bounds[1 : 1 + stale]

    def unknowns(self, start: float, end: float, healthy: bool = False) -> Array:
        """The bounds of the unknowns between two times."""
        # Sample times are rounded, and a dead time of whole samples must not reach into the next.
        slack, hulls = 1e-9 * self.model.step, []
        for lag in self.model.system.lags:
            first = bisect.bisect(self._times, start - lag + slack) - 1
            last = max(bisect.bisect(self._times, end - lag - slack), first + 1)
            low, high = np.stack(self._bounds[first:last], axis=1)
            hulls.append(np.array([low.min(axis=0), high.max(axis=0)]))
        return self.model.unknowns(hulls[0], healthy, hulls[1:])


class Trail:
    """The boxes of the last samples. A late reading cuts the box of the time that it is of."""

    def __init__(self, commands: Commands, healthy: bool = False) -> None:
        self.model, self.commands, self.healthy = commands.model, commands, healthy
        self._times: list[float] = []
        self.box = self.model.first
        """The latest, which after a failure is the last that was sound."""
        self._boxes: list[Array] = []

    def restart(self, time: float, box: Array) -> None:
        """Go on from ``box``, without a past."""
        self._times, self._boxes, self.box = [time], [box], box

    def advance(self, time: float, readings: Array) -> list[str]:
        """Move on to ``time``, and name the ``readings`` that fit no state. NaN is no reading."""
        model, ages = self.model, self.model.system.ages
        before = self._times[-1] if self._times else time
        self.box = self._moved(self.box, before, time)
        unknowns = self.commands.unknowns(before, time, self.healthy)
        found, unexplained = model.corrected(self.box, np.where(ages, np.nan, readings), unknowns)
        if unexplained:
            return unexplained
        stale = max(bisect.bisect(self._times, time - ages.max(initial=0) - model.step) - 1, 0)
        self._times, self._boxes = [*self._times[stale:], time], [*self._boxes[stale:], found]
        for age in np.unique(ages[(ages > 0) & np.isfinite(readings)]):
            if unexplained := self._revise(time - age, np.where(ages == age, readings, np.nan)):
                return unexplained
        self.box = self._boxes[-1]
        return []

    def _moved(self, box: Array, start: float, end: float) -> Array:
        if end - start < 1e-9 * self.model.step:
            return box
        unknowns = self.commands.unknowns(start, end, self.healthy)
        return self.model.predicted(box, end - start, unknowns)[-1].end

    def _revise(self, time: float, readings: Array) -> list[str]:
        model = self.model
        if (last := bisect.bisect(self._times, time + 1e-9 * model.step) - 1) < 0:
            return []
        box = self._moved(self._boxes[last], self._times[last], time)
        box, unexplained = model.corrected(box, readings, model.unknowns(None, self.healthy))
        if time < self._times[last] + 1e-9 * model.step:
            self._boxes[last] = box
        for k in () if unexplained else range(last + 1, len(self._times)):
            box = np.minimum(self._moved(box, time, self._times[k]), self._boxes[k])
            time, self._boxes[k] = self._times[k], box
            if model.flow.is_empty(box):
                return [n for n, y in zip(model.plant.outputs, readings, strict=True) if y == y]
        return unexplained
