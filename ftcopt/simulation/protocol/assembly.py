"""Connects a study's designed parts into one loop, around a simulated plant or a log."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from functools import cache

from ftcopt.errors import located, unknown
from ftcopt.plant import Plant
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.protocol.catalogue import key_of
from ftcopt.simulation.protocol.method import Context, Truth
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.simulation.protocol.switchboard import connect_switchboard
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.simulation.tables import Scenario

# Callbacks wake in this order, so a decision sees this sample's estimates and acts at once.
ONLINE = ("observers", "supervisor", "controllers", "analyses")


def assemble(
    parts: Parts,
    scenario: Scenario,
    source: Callable[[Loop], None],
    skipped: Collection[tuple[str, str]] = (),
    file: str = "",
    simulated: Plant | None = None,
) -> tuple[Engine, SetPoints]:
    """Wire the parts to ``source``, but for those ``skipped``, given as (role, name).

    The source writes ``OUTPUT.measured``, ``INPUT.idle``, and ``NAME.working`` and ``NAME.failed``
    for each controller. If it writes ``INPUT.command`` too, as a log does, that stands.
    ``simulated`` is the plant behind the source, if there is one; analyses may read it.
    """
    plant, loop = parts.plant, Loop()
    controllers = parts.settings["controllers"]
    driven = {name: controller.driven(plant) for name, controller in controllers.items()}
    initial = [name for name, controller in controllers.items() if controller.active]
    for name, supervisor in parts.settings["supervisor"].items():
        with located("supervisor", file):
            initial = list(supervisor.initial(Context(parts, "supervisor", name)))
            for controller in initial:
                if controller not in controllers:
                    raise unknown("controller", controller, controllers)
    free = list(dict.fromkeys(itertools.chain(*(driven[name] for name in initial))))
    setpoints = SetPoints(plant, scenario, free or plant.inputs)
    source(loop)
    setpoints.connect(loop)

    @cache
    def unsupervised() -> Engine:
        alone = scenario.model_copy(update={"supervised": False})
        analyses = [("analyses", name) for name in parts.settings["analyses"]]
        return assemble(parts, alone, source, [*skipped, *analyses], file)[0]

    for role in ONLINE:
        truth = Truth(simulated, unsupervised) if simulated and role == "analyses" else None
        if role == "supervisor" and not scenario.supervised:
            continue
        for name, method in parts.settings[role].items():
            if (role, name) in skipped:
                continue
            loop._owner = key_of(role, name)
            with located(loop._owner, file):
                method.connect(Context(parts, role, name, scenario.noise, setpoints, truth), loop)
        if role == "observers" and parts.replaces_sensors:
            loop._owner = "diagnosis.replace_sensors"
            _connect_replacements(parts, loop, scenario)
    loop._owner = ""
    connect_switchboard(loop, plant, driven, initial)
    # These wake after every controller has given its command.
    loop.guards += loop.last_guards
    return Engine(loop), setpoints


def _connect_replacements(parts: Parts, loop: Loop, scenario: Scenario) -> None:
    """Once for the plant, or for each unit where the parts see only their own."""
    views = (
        Context(parts, role, name, scenario.noise)
        for role in ("controllers", "observers")
        for name in parts.settings[role]
    )
    for prefix, context in {view.prefix: view for view in views}.items():
        parts.replacements(context._renamed(f"{prefix}sensors"), loop)
