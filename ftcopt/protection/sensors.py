"""Which added sensors would make a fault detectable, or tell two faults apart."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ftcopt.diagnosis.detection.isolability import Signatures
from ftcopt.diagnosis.detection.suspects import usual_suspects
from ftcopt.plant import Plant
from ftcopt.protection.settings import Addition
from ftcopt.protection.today import Tables, Today, unique
from ftcopt.settings import merged
from ftcopt.solvers.optimise.cover import cheapest_cover
from ftcopt.study.tables import plant_part


def candidates(today: Today) -> dict[str, Addition]:
    """The user's, else a sensor on each state and on each other limited value."""
    if today.settings.sensors is not None:
        return today.settings.sensors
    plant, found = today.plant, dict[str, Addition]()
    for name in dict.fromkeys([*plant.ode.declared, *(limit.name for limit in plant.limits)]):
        label = "".join(letter for letter in name if letter not in "[]").replace(",", "_")
        found[unique(f"{label}_added", [*plant.terms, *found])] = Addition(
            value=measuring(plant, name)
        )
    return found


def measuring(plant: Plant, name: str) -> str:
    """The expression by which a sensor reads a state or a limited value."""
    constraints = plant.tables.constraints
    return constraints[name].value if name in constraints else name


def with_sensors(today: Today, sensors: Mapping[str, Addition]) -> Tables:
    """The changes by which the plant gets these sensors too."""
    outputs = {} if "outputs" in today.tables else {name: name for name in today.plant.outputs}
    noise = {name: sensor.noise for name, sensor in sensors.items() if sensor.noise}
    outputs |= {name: sensor.value for name, sensor in sensors.items()}
    return {"outputs": outputs} | ({"diagnosis": {"noise": noise}} if noise else {})


@dataclass(frozen=True)
class Placement:
    """Each of ``gaps`` is one suspect that no sensor sees, or two that look alike.

    It maps to the candidates that would close it. The ``chosen`` close all that any can close.
    """

    gaps: dict[tuple[str, ...], list[str]]
    chosen: list[str]


def placement(today: Today, offered: Mapping[str, Addition]) -> Placement:
    """The cheapest sensors, on the linearised plant."""
    items, own = usual_suspects(today.plant), list(range(len(today.plant.outputs)))
    plant = today.whole(plant_part(merged(today.tables, with_sensors(today, offered)))).plant
    every = Signatures(plant, items)
    now = every.seen_by(own)
    then = {name: every.seen_by([*own, plant.outputs.index(name)]) for name in offered}
    gaps: dict[tuple[str, ...], list[str]] = {}
    hidden = [i for i in range(len(items)) if now.detection(i) == "no"]
    for i in hidden:
        gaps[items[i].label,] = [name for name in then if then[name].detection(i) != "no"]
    # Two faults that the sensors see in one ratio are told apart by any sensor that breaks it.
    for i, j in itertools.combinations((i for i in range(len(items)) if i not in hidden), 2):
        if now.isolation(i, j) != "yes":
            closing = [name for name in then if then[name].isolation(i, j) == "yes"]
            gaps[items[i].label, items[j].label] = closing
    rows = [[name in closing for name in offered] for closing in gaps.values() if closing]
    # Of equal prices, the sensor that sees the most of all the suspects is the better one.
    sights = np.array(
        [np.abs(every.moving[:, plant.outputs.index(n)]).max(axis=0).sum() for n in offered]
    )
    costs = np.array([sensor.cost for sensor in offered.values()])
    costs = costs + 1e-3 * costs.min(initial=1.0) / (1 + len(costs)) / (1 + sights)
    taken = cheapest_cover(np.array(rows), costs) if rows else []
    return Placement(gaps, [list(offered)[i] for i in taken])
