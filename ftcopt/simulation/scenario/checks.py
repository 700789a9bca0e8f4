"""Whether a scenario fits the plant that it is to be run on."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import casadi as ca

from ftcopt.errors import InputError, listed, unknown
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.simulation.scenario.faults import check_faults
from ftcopt.simulation.scenario.noise import check_noise
from ftcopt.simulation.tables import Scenario


def named_start(scenario: Scenario, plant: Plant) -> dict[str, float]:
    """The first values that the scenario gives, by name. A list has all of ``plant``'s states."""
    if isinstance(start := scenario.start, dict):
        return start
    if len(start) != len(names := plant.ode.declared):
        wanted = f"{len(names)} states ({listed(names)})"
        raise InputError(f"has {len(start)} values, but the plant has {wanted}", "start")
    return dict(zip(names, start, strict=True))


def check_scenario(plant: Plant, scenario: Scenario, controllers: Collection[str]) -> None:
    """Refuse names that the simulated ``plant`` does not have."""
    for name in named_start(scenario, plant):
        plant.index("states", [name], f"start.{name}")
    for name in scenario.parameters:
        plant.index("parameters", [name], f"parameters.{name}")
    settable = (*plant.disturbances, *plant.inputs)
    for name in scenario.signals:
        if name in plant.faults:
            raise InputError("is a fault; list it under 'faults'", f"signals.{name}")
        if name not in settable:
            raise unknown("disturbance or input", name, settable, f"signals.{name}")
    check_faults(plant, scenario, controllers)
    check_noise(plant, scenario.noise)
    check_changes(plant, scenario)


def check_changes(plant: Plant, scenario: Scenario) -> None:
    """Refuse a change of a parameter that the run could not follow."""
    ode = plant.ode
    lengths = {item.time: f"the dead time {item.time}" for item in ode.dead_times}
    fixed = {text: what for text, what in ode.fixed.items() if parse(text).names}
    if not (lengths or fixed):
        return

    def moved(name: str, texts: Mapping[str, str]) -> str:
        symbol = ca.SX.sym(name)
        values = plant.parameter_vector({name: symbol}).elements()
        scope = dict(zip(plant.parameters, values, strict=True))
        found = (
            w for text, w in texts.items() if ca.depends_on(parse(text).evaluate(scope), symbol)
        )
        return next(found, "")

    for i, fault in enumerate(scenario.faults):
        if fault.place == "parameter" and (what := moved(fault.target, lengths | fixed)):
            raise InputError(f"a fault cannot change {what}", f"faults[{i}]")
    remedy = "change it under the scenario's 'set', or in the simulated 'plant'"
    for name, value in scenario.parameters.items():
        if value != plant.parameters[name] and (what := moved(name, fixed)):
            raise InputError(f"cannot change {what}; {remedy}", f"parameters.{name}")
    scope = dict(zip(plant.parameters, plant.parameter_vector(scenario.parameters), strict=True))
    for text, what in lengths.items():
        if (length := parse(text).number(scope)) <= 0:
            raise InputError(f"must leave {what} positive, not {length:g}", "parameters")
