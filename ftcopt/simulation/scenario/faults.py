"""Fault injection. A scenario's numbers are settings of the loop, so one loop serves a sweep."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import casadi as ca

from ftcopt.errors import located, unknown
from ftcopt.plant import Plant
from ftcopt.plant.effects import STICKY, Clip, coefficients, faulty, sticky
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.scenario.signals import adjustable
from ftcopt.simulation.tables import Fault, Scenario

_GROUPS = {"fault": "faults", "actuator": "inputs", "sensor": "outputs", "parameter": "parameters"}


def check_faults(plant: Plant, scenario: Scenario, controllers: Collection[str]) -> None:
    """Refuse a fault on something that the study does not have."""
    for i, fault in enumerate(scenario.faults):
        known = getattr(plant, _GROUPS[fault.place]) if fault.place in _GROUPS else controllers
        if fault.target not in known:
            raise unknown(fault.place, fault.target, known, f"faults[{i}].{fault.place}")


def _count(place: str, target: str) -> str:
    return f"announced.{place}.{target}.faults"


def announced_faults(loop: Loop, place: str, target: str) -> ca.SX:
    """How many faults of an actuator or a sensor are announced at present."""
    return loop.read(name) if loop.has(name := _count(place, target)) else ca.SX(0)


class Injection:
    """One fault of a scenario, in a loop."""

    def __init__(
        self, loop: Loop, scenario: Scenario, index: int, scope: Mapping[str, Any]
    ) -> None:
        self.index, self.fault = index, scenario.faults[index]
        self.on, self._onset = loop.setting(0), loop.setting(0)
        self.effect = next(iter(self.fault.effects), "")
        self._frozen: ca.SX | None = None
        self._loop = loop
        if self.fault.stuck is True or not self.effect:
            self.size = loop.setting(0)
        else:
            with located(f"faults[{index}].{self.effect}"):
                self.size = adjustable(
                    loop,
                    scenario,
                    lambda given: given.faults[index].effects[self.effect],
                    {**scope, "age": ca.fmax(loop.time - self._onset, 0)},
                )
        loop.on_start(self._schedule)

    def applied(self, value: Any, clip: Clip | None = None) -> ca.SX:
        """``value`` as this fault leaves it."""
        if self.fault.stuck is True and self._frozen is None:
            self._frozen = self._loop.probe(value)
        if self.effect in STICKY and clip is not None:
            position = self._loop.memory(value)
            moved = ca.if_else(self.on, sticky(self.effect, self.size, value, position), value)
            self._loop.update(position, moved)
            return ca.if_else(self.on, self._loop.hold(moved), value)
        changed = faulty(self.fault.place, self.effect, self.size, value, clip)
        return ca.if_else(self.on, changed, value)

    def _schedule(self, run: Run) -> None:
        fault = run.scenario.faults[self.index]
        run.set(self._onset, fault.at)
        run.at(fault.at, partial(self._begin, fault))
        if fault.until is not None:
            run.at(fault.until, partial(self._end, fault))

    def _begin(self, fault: Fault, run: Run) -> None:
        if self._frozen is not None:
            run.set(self.size, run.get(self._frozen))
        run.set(self.on, 1)
        size = fault.effects.get(self.effect)
        what = "stuck where it was" if size is True else f"{self.effect} = {size}"
        self._tell(run, "fault", fault, what.removesuffix(".0") if self.effect else "fails")

    def _end(self, fault: Fault, run: Run) -> None:
        run.set(self.on, 0)
        self._tell(run, "repair", fault, "is healthy again")

    def _tell(self, run: Run, kind: str, fault: Fault, what: str) -> None:
        reason = f"{fault.place} {fault.target}: {what}"
        run.event(kind, reason, announced=fault.known, **{fault.place: fault.target})


class Faults:
    """All the faults of a scenario, in a loop. ``scope`` holds the names that sizes may use."""

    def __init__(self, loop: Loop, scenario: Scenario, scope: Mapping[str, Any]) -> None:
        self.all = [Injection(loop, scenario, i, scope) for i in range(len(scenario.faults))]

    def on(self, place: str, target: str) -> list[Injection]:
        """The faults of one thing, in the order listed."""
        return [
            item for item in self.all if (item.fault.place, item.fault.target) == (place, target)
        ]

    def applied(self, place: str, target: str, value: Any, clip: Clip | None = None) -> ca.SX:
        """``value`` after every fault of that thing."""
        for item in self.on(place, target):
            value = item.applied(value, clip)
        return value

    def announce(self, loop: Loop, plant: Plant, controllers: Collection[str]) -> None:
        """Write what the control system is told, in the form of an observer's estimates."""
        for name in controllers:
            failures = self.on("controller", name)
            down = ca.SX(sum(item.on for item in failures))
            told = ca.SX(sum(item.on for item in failures if item.fault.known))
            loop.write(f"{name}.working", down == 0, record=False)
            loop.write(f"{name}.failed", told > 0, record=False)
        known = [item for item in self.all if item.fault.known and item.effect]
        for place, target in dict.fromkeys((item.fault.place, item.fault.target) for item in known):
            items = [item for item in self.on(place, target) if item in known]
            if place in ("fault", "parameter"):
                value = plant.parameters.get(target, 0.0)
                for item in items:
                    value = item.applied(value)
                loop.write(f"announced.{target}", value, record=False)
                continue
            loop.write(_count(place, target), sum(item.on for item in items), record=False)
            # Every such fault is affine: what arrives is gain * what was sent + bias.
            gain, bias = ca.SX(1), ca.SX(0)
            for item in items:
                kept = coefficients(place, item.effect, item.size)[0]
                if not ca.SX(kept).is_one():
                    gain = ca.if_else(item.on, gain * kept, gain)
                bias = item.applied(bias)
            loop.write(f"announced.{target}.gain", gain, record=False)
            loop.write(f"announced.{target}.bias", bias, record=False)
