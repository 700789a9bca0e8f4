"""The roles of the controllers within each unit, and the regions that are known in advance."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from ftcopt.control.bounded import RobustLyapunov
from ftcopt.control.bounded.uncertainty import certain_inputs
from ftcopt.errors import InputError, located, require_known
from ftcopt.simulation import Context
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.supervisor.network.regions import RecoveryRegions
from ftcopt.supervisor.network.settings import NetworkSettings
from ftcopt.supervisor.switching.design import Configurations


@dataclass(frozen=True)
class UnitDesign:
    """The name of each configuration's set, the robust laws, and the dwell time."""

    regions: dict[str, str | None]
    robust: list[str]
    dwell: float


def unit_roles(network: NetworkSettings, context: Context) -> list[UnitRoles]:
    """The roles in each unit, with the names in the settings checked."""
    for key in ("configurations", "shutdown", "force", "regions"):
        # Added laws may be named before they are there.
        names = getattr(network, key) or ()
        named = (name for name in names if name.removesuffix("-robust") not in network.layout)
        require_known("controller", named, context.controllers, key)
    require_known("observer", network.observer, context.observers, "observer")
    return [UnitRoles(network, name, context.within(name)) for name in network.layout]


class UnitRoles:
    """The network's settings, as far as they concern the unit ``name``."""

    def __init__(self, network: NetworkSettings, name: str, context: Context) -> None:
        self.network, self.name, self.context = network, name, context
        self.inlets, controllers = network.layout[name].inlets, context.controllers
        self.shutdown, self.force = self._one("shutdown"), self._one("force")
        self.observers = [key for key in network.observer if key in context.observers]
        preferred = [key for key in network.configurations or () if key in controllers]
        own = {key: controllers[key] for key in (*preferred, *controllers) if key != self.shutdown}
        self.robust = {key: law for key, law in own.items() if isinstance(law, RobustLyapunov)}
        wanted = own if network.configurations is None else network.configurations
        listed = [key for key in own if key in wanted and key not in self.robust]
        self.fallbacks = [*listed, *self.robust]
        self.others = [key for key in own if own[key].active and key not in self.fallbacks]
        starters = listed or ([] if self.others else self.fallbacks)
        self.first = next((key for key in starters if own[key].active), None)
        self.listed = Configurations(context, network, listed, self.others, network.switch_back)

    def _one(self, key: str) -> str | None:
        names = [name for name in getattr(self.network, key) if name in self.context.controllers]
        if len(names) > 1:
            raise InputError(f"{names[0]} and {names[1]} belong to one unit; keep one", key)
        return next(iter(names), None)

    def companions(self) -> dict[str, dict[str, Any]]:
        """The observer, the sets and the robust law that the unit may lack."""
        plant = self.context.plant
        parts = state_observer(self.context, self.observers, plant.states)
        parts |= self.listed.companions()
        wanted = self.network.add_robust_laws and self.inlets and not self.robust
        if wanted and (inputs := certain_inputs(plant)):
            table = {"kind": "robust-lyapunov", "inputs": inputs, "active": False}
            parts[f"controllers.{self.name}-robust"] = table | {"observer": self.observers}
        return parts

    def check(self) -> None:
        """Refuse roles that do not fit together."""
        plant, controllers = self.context.plant, self.context.controllers
        require_known("configuration", [self.force], self.fallbacks, "force")
        self.listed.check()
        for name, other in itertools.product(self.robust, self.others):
            if not set(controllers[other].driven(plant)) <= set(controllers[name].driven(plant)):
                said = f"{other} would stay on beside {name}, whose region knows nothing of it"
                raise InputError(f"{said}; give {name} its inputs too", "configurations")

    def design(self) -> UnitDesign:
        """Design the regions of all but the robust laws, which depend on bounds yet to come."""
        design = self.listed.design(self.first)
        for name, law in self.robust.items():
            # What would fail at a failure must fail now.
            with located(f"controllers.{name}", final=True):
                RecoveryRegions(self.context.of("controllers", name), law)
        return UnitDesign(design.regions, list(self.robust), design.dwell)
