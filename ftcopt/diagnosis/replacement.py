"""Replaces a sensor that is known to have failed by an estimate that does not rest on it.

For each sensor that may be named or announced, a spare Kalman filter runs on the other sensors from
the second sample on, so that no fault of that sensor ever enters it (a dedicated observer). All of
it is expressions in the loop.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ftcopt.diagnosis.detection.alarms import CALM, NEVER
from ftcopt.diagnosis.detection.suspects import channel, finite
from ftcopt.diagnosis.detection.thresholds import sensor_noise, sigmas
from ftcopt.diagnosis.kalman.design import FilterDesign, design_filter, memory
from ftcopt.diagnosis.kalman.equations import strides
from ftcopt.diagnosis.kalman.online import Filter, new_readings
from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.errors import DesignError
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.protocol.estimates import NAMED, REPLACED, SPARE, SPOILING, TRUSTED
from ftcopt.solvers.graphs.building import column

# With more sensors in doubt than this, one filter serves all, and drops each when it is named.
MOST_SPARES = 4
# Where only an announcement can come, no fault creeps in, and the offset is a mean of few readings.
QUICK_READINGS = 8


def connect_replacements(context: Context, loop: Loop) -> None:
    """Write, for each sensor in doubt, the signals by which :class:`Estimates` replaces it."""
    sensors = [
        Sensor(context, loop, name)
        for name in context.plant.outputs
        if _namers(context, loop, name) or _may_be_announced(loop, name)
    ]
    if not sensors:
        return
    sources = [n for n in context.observers if any(n in sensor.namers for sensor in sensors)]
    designs = {sensor.name: _design(context, [sensor.name]) for sensor in sensors}
    served = [sensor for sensor in sensors if designs[sensor.name] is not None]
    shared = _design(context, []) if len(served) > MOST_SPARES else None
    out = {sensor.name: loop.read(f"{sensor.name}.{REPLACED}") for sensor in served}

    def spare(label: str, tuning: FilterDesign, *ignored: str) -> Filter:
        first = loop.count == 0
        heeded = column(
            *((first if y in ignored else 1) * (1 - out.get(y, 0)) for y in context.plant.outputs)
        )
        own = context._renamed(f"{label}.{SPARE}")
        return Filter(own, loop, tuning, *sources, heeded=heeded)

    common = None if shared is None else spare(f"{context.prefix}sensors", shared)
    for sensor in sensors:
        if (tuning := designs[sensor.name]) is None:
            sensor.correct()
        else:
            sensor.replace(common or spare(sensor.name, tuning, sensor.name))


def _namers(context: Context, loop: Loop, output: str) -> list[str]:
    return [name for name in context.observers if loop.has(f"{name}.{output}.{NAMED}")]


def _may_be_announced(loop: Loop, output: str) -> bool:
    """An announced bias is taken off the reading exactly, so only a lost gain needs an estimate."""
    gain = loop.signals.get(f"announced.{output}.gain")
    return gain is not None and not gain.is_one()


def _design(context: Context, ignored: Sequence[str]) -> FilterDesign | None:
    """A filter without these sensors; None if a mode that is not stable would then be unseen."""
    try:
        return design_filter(context, FilterSettings(), ignored=ignored)
    except DesignError:
        return None


class Sensor:
    """One sensor in doubt. It is ``dead`` while that is announced, and ``named`` by observers."""

    def __init__(self, context: Context, loop: Loop, name: str) -> None:
        self.context, self.loop, self.name, self.plant = context, loop, name, context.plant
        self.index, self.namers = self.plant.outputs.index(name), _namers(context, loop, name)
        told = Estimates(context, loop)
        self.dead, self.reading = told.signal(f"{name}.gain", 1) == 0, told.y[self.index]
        times = loop.read(*(f"{source}.{name}.{NAMED}" for source in self.namers))
        self._named_at, self._cleared_at = ca.mmax(column(NEVER, times)), loop.memory(NEVER)
        self.named = loop.hold(self._named_at > self._cleared_at) if self.namers else ca.SX(0)
        self.out = ca.logic_or(self.dead, self.named)

    def replace(self, spare: Filter) -> None:
        """While it is out, the ``spare`` filter's estimate stands in for the reading."""
        loop, plant, name, x = self.loop, self.plant, self.name, spare.nominal.estimate
        perfect = {channel(plant, "sensor", name, "gain"): 1, channel(plant, "sensor", name): 0}
        predicted = spare.readings(x, perfect)[self.index]
        fresh = new_readings(loop, plant)[self.index]
        offset = self._offset(finite(self.reading - predicted), fresh)
        estimate = predicted + offset
        loop.write(f"{name}.{REPLACED}", self.out)
        loop.write(f"{name}.{TRUSTED}", estimate, record=False)
        loop.write(f"{name}.estimate", estimate, plant.units[name])
        if self.namers:
            # An announcement is in every observer's model. A naming leaves their states spoiled.
            loop.write(f"{name}.{SPOILING}", self.named, record=False)
            for state, value in zip(plant.states, x.elements(), strict=True):
                output, gain, _ = plant.direct.get(state, ("", 1, 0))
                shift = offset / gain if output == name else 0
                loop.write(f"{name}.{SPARE}.{state}", value + shift, record=False)
            self._readmit(self.reading - estimate, fresh)
        said = loop.setting(0)
        basis = "the model and the other sensors" if len(plant.outputs) > 1 else "the model alone"
        reason = f"sensor {name} is replaced by an estimate from {basis}"
        loop.transition(self.out > said, [(said, 1)], "replaced", reason, sensor=name)
        reason = f"sensor {name} is in use again"
        loop.transition(self.out < said, [(said, 0)], "restored", reason, sensor=name)

    def _offset(self, error: ca.SX, fresh: ca.SX) -> ca.SX:
        """The mean by which the healthy reading exceeded the estimate. It makes the change smooth.

        It rests while a detector stirs, so that it does not take in the fault.
        """
        loop, step = self.loop, self.plant.sample_time * strides(self.plant)[self.index]
        weight = min(step / memory(self.context), 1.0) if self.namers else 1 / QUICK_READINGS
        calm = ca.mmin(column(1, loop.read(*(f"{source}.{CALM}" for source in self.namers))))
        offset = loop.memory(0)
        loop.update(offset, offset + weight * fresh * calm * (1 - self.out) * (error - offset))
        return loop.hold(offset)

    def _readmit(self, error: ca.SX, fresh: ca.SX) -> None:
        """Clear the sensor once it has moved, and agreed with the estimate, for a while."""
        loop, context = self.loop, self.context
        band = sigmas(context) * sensor_noise(context)[self.index]
        wait = 2 * memory(context) * strides(self.plant)[self.index] / strides(self.plant).min()
        last, since, moved = loop.memory(self.reading), loop.memory(NEVER), loop.memory(NEVER)
        now = ca.if_else(fresh, self.reading, last)
        agreed = ca.fmax(
            ca.if_else(fresh * (ca.fabs(error) > band), loop.time, since), self._named_at
        )
        loop.update(last, now)
        loop.update(since, agreed)
        loop.update(moved, ca.if_else(now != last, loop.time, moved))
        # A frozen reading agrees too, once the estimate has brought the plant back to it.
        sound = (loop.time - agreed >= wait) * (moved > ca.fmax(agreed, loop.time - wait / 4))
        loop.update(self._cleared_at, ca.if_else(self.named * sound, loop.time, self._cleared_at))

    def correct(self) -> None:
        """No estimate can be had, so the best there is is the reading less its estimated error."""
        loop, name = self.loop, self.name
        corrected = Estimates(self.context, loop, self.namers).y[self.index]
        loop.write(f"{name}.{REPLACED}", self.out, record=False)
        loop.write(f"{name}.{TRUSTED}", finite(corrected, self.reading), record=False)
        said = loop.setting(0)

        def warn(run: Run) -> None:
            when = f"{run.time:.5g} {self.plant.time_unit}".strip()
            run.warn(
                f"From {when} on, the sensor {name} is known to have failed, but the remaining "
                "sensors cannot give an estimate of it: without it, a mode that is not stable is "
                "unseen. Its reading stays in use, less any error that was estimated. Add a sensor."
            )

        loop.transition(self.out > said, [(said, 1)], reason=warn)
