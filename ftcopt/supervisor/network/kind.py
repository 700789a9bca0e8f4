"""The supervisor kind ``network``: local supervisors that exchange bounds, not measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ftcopt.errors import require_known
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.supervisor.network.design import UnitDesign, unit_roles
from ftcopt.supervisor.network.exhibits import report, units_table
from ftcopt.supervisor.network.online import LocalSupervisor
from ftcopt.supervisor.network.parts import UnitParts, home, unit_plants
from ftcopt.supervisor.network.settings import NetworkSettings
from ftcopt.supervisor.network.wire import Wire


class Network(NetworkSettings):
    """Supervises a plant of `units`, each of which sees only its own measurements.

    A unit that cannot recover from a failure sends a bound on its outlets. Each unit downstream
    then takes a robust law and passes on its own bound (El-Farra, Gani and Christofides, 2005).
    The `configurations` replace each other within their units, and robust laws come after them.
    """

    def confine(self, parts: Parts, role: str, name: str) -> Parts:
        unit_plants(parts.plant, self.layout)
        unit = home(parts, self.layout, role, name)
        return parts if unit is None else UnitParts(parts, self.layout, unit)

    def initial(self, context: Context) -> Sequence[str]:
        units = unit_roles(self, context)
        return [name for unit in units for name in (unit.first, *unit.others) if name is not None]

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        return {k: v for unit in unit_roles(self, context) for k, v in unit.companions().items()}

    def check(self, context: Context) -> list[Exhibit]:
        require_known("controller", self.force, context.controllers, "force")
        for unit in (units := unit_roles(self, context)):
            unit.check()
        return [units_table(units)]

    def design(self, context: Context) -> dict[str, Any]:
        context.show(*self.check(context))
        return {"units": {unit.name: unit.design() for unit in unit_roles(self, context)}}

    def connect(self, context: Context, loop: Loop) -> None:
        wire, designs = Wire(self, context.plant.sample_time), context.design["units"]
        supervisors = [
            LocalSupervisor(unit, UnitDesign(**designs[unit.name]), loop, wire)
            for unit in unit_roles(self, context)
        ]
        loop.on_start(wire.reset)
        loop.on_finish(lambda run: report(run, context, supervisors, wire))
