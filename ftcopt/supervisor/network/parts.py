"""Confines each controller, observer and set to the model and the sensors of its own unit."""

from __future__ import annotations

import graphlib
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ftcopt.errors import InputError, located, require_known
from ftcopt.plant import Plant
from ftcopt.plant.unit import Member, UnitPlant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.settings import Range
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.simulation.scenario.setpoints import SetPoints

Members = Mapping[str, Member]
_PLANTS = weakref.WeakKeyDictionary[Plant, tuple[Members, dict[str, UnitPlant]]]()
_HOMES = weakref.WeakKeyDictionary[Parts, dict[tuple[str, str], str | None]]()


def unit_plants(whole: Plant, layout: Members) -> dict[str, UnitPlant]:
    """Each unit's own model, built once for all the variants of a study."""
    if whole not in _PLANTS or _PLANTS[whole][0] != layout:
        with located("supervisor.layout", final=True):
            _check(whole, layout)
            _PLANTS[whole] = layout, {name: UnitPlant(whole, layout, name) for name in layout}
    return _PLANTS[whole][1]


def _check(whole: Plant, layout: Members) -> None:
    if not layout:
        raise InputError("is empty; write the plant as [units], beside this supervisor's kind")
    for group in ("states", "inputs"):
        listed = [name for member in layout.values() for name in getattr(member, group)]
        for name in getattr(whole, group):
            if listed.count(name) != 1:
                raise InputError(f"{name} must belong to exactly one unit; put it in a unit's file")
    sources = {name: list(member.inlets.values()) for name, member in layout.items()}
    for name, upstream in sources.items():
        require_known("unit", upstream, layout, f"{name}.inlets")
    try:
        graphlib.TopologicalSorter(sources).prepare()
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"has a recycle ({circle}); make those units one") from None


def home(parts: Parts, layout: Members, role: str, name: str) -> str | None:
    """The unit of a part; None for one that looks at the whole plant."""
    if role == "units":
        return name
    if role == "observers":
        named = [unit for unit in layout if name.startswith(f"{unit}-")]
        if not named:
            example = f"{next(iter(layout))}-{name}"
            raise InputError(f"must be named after the unit that it observes, such as {example!r}")
        return max(named, key=len)
    if role not in ("controllers", "sets"):
        return None
    controllers = parts.settings["controllers"]
    chosen = [name] if role == "controllers" else parts.settings[role][name].controllers
    chosen = controllers if chosen is None else chosen
    require_known("controller", chosen, controllers, "controllers")
    inputs = {u for controller in chosen for u in controllers[controller].driven(parts.plant)}
    units = [unit for unit, member in layout.items() if inputs.intersection(member.inputs)]
    if len(units) != 1:
        key = "inputs" if role == "controllers" else "controllers"
        span = f"belong to {units[0]} and {units[1]}" if units else "belong to no unit"
        raise InputError(f"{span}, but a network's parts are local; list those of one unit", key)
    return units[0]


class UnitParts(Parts):
    """One unit's view of the parts. Their settings and designs are those of the whole."""

    def __init__(self, whole: Parts, layout: Members, unit: str) -> None:
        vars(self).update(vars(whole))
        self._whole, self._layout, self._unit = whole, layout, unit
        self.plant = unit_plants(whole.plant, layout)[unit]
        self.prefix, self.sensors = f"{unit}-", whole.plant.index("outputs", self.plant.outputs)

    def seen_by(self, role: str, name: str) -> Parts:
        return self

    @property
    def noise(self) -> Any:
        return self._whole.noise[self.sensors]

    def bands(self, setpoints: SetPoints | None) -> dict[str, float]:
        bands = self._whole.bands(setpoints)
        return {name: band for name, band in bands.items() if name in self.plant.terms}

    def closed_loop(self, controllers: Sequence[str], ranges: Mapping[str, Range]) -> ClosedLoop:
        loop = super().closed_loop(controllers, ranges)
        if steady := [name for name in self._layout[self._unit].inlets if name not in ranges]:
            said = f"the inlets rest at their steady values: {', '.join(steady)}"
            return replace(loop, assumptions=(*loop.assumptions, said))
        return loop

    def _taken_as_given(self) -> list[str]:
        inlets = self._layout[self._unit].inlets
        return [f"the inlet {name} stays within the set's range" for name in inlets]

    def listed(self, role: str) -> dict[str, Any]:
        every, homes = self._whole.listed(role), _HOMES.setdefault(self._whole, {})
        for name in (name for name in every if (role, name) not in homes):
            with located(f"{role}.{name}", final=True):
                homes[role, name] = home(self._whole, self._layout, role, name)
        return {name: item for name, item in every.items() if homes[role, name] == self._unit}
