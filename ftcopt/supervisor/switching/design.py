"""Which controllers can replace each other, and by which region each is judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ftcopt.errors import InputError, require_known
from ftcopt.plant import Plant
from ftcopt.simulation import Context, Controller
from ftcopt.simulation.protocol.recovery import TestsRecovery
from ftcopt.supervisor.switching.settings import FallbackSettings, SwitchingSettings


def has_law(controller: Any) -> bool:
    """Whether a controller is an explicit function of the state, which can be simulated."""
    return type(controller).law is not Controller.law


@dataclass(frozen=True)
class SwitchingDesign:
    """The configurations in order of preference, the name of each one's set, and the dwell time."""

    configurations: list[str]
    regions: dict[str, str | None]
    dwell: float


@dataclass(frozen=True)
class Policy:
    """``first`` is on at the start, ``others`` stay on. Without a ``dwell`` it never goes back."""

    settings: FallbackSettings
    first: str | None
    others: Sequence[str]
    observers: Sequence[str]
    shutdown: str | None
    force: str | None
    delay: float
    dwell: float | None

    def retry(self, plant: Plant) -> float:
        """The time between two attempts to return to a repaired configuration."""
        return max(self.dwell or 0.0, self.delay, plant.scales.time)


@dataclass(frozen=True)
class Configurations:
    """The controllers ``names``, beside the ``others`` that stay on.

    The first to run needs no region unless the supervisor ``returns`` to it.
    """

    context: Context
    settings: FallbackSettings
    names: list[str]
    others: list[str]
    returns: bool = True

    @classmethod
    def of(cls, settings: SwitchingSettings, context: Context) -> Configurations:
        """Those that the settings name, checked."""
        known, names, shutdown = context.controllers, settings.configurations, settings.shutdown
        if names is None:
            names = [name for name in known if name != shutdown]
        require_known("controller", names, known, "configurations")
        require_known("controller", [shutdown], known, "shutdown")
        if not names:
            raise InputError("needs at least one controller to switch", "configurations")
        if shutdown in names:
            raise InputError("is also a configuration; take it out of that list", "shutdown")
        require_known("configuration", [settings.force], names, "force")
        require_known("configuration", settings.regions, names, "regions")
        others = [name for name in known if known[name].active and name not in (*names, shutdown)]
        return cls(context, settings, names, others)

    @property
    def first(self) -> str:
        """The one that is on at the start."""
        return next((n for n in self.names if self.context.controllers[n].active), self.names[0])

    def region(self, name: str) -> str | None:
        """The name of a configuration's set; None if it needs none or can have none."""
        controllers, sets = self.context.controllers, self.context.sets
        given = self.settings.regions.get(name)
        tested = given is None and isinstance(controllers[name], TestsRecovery)
        if tested or given is False or (name == self.first and not self.returns):
            return None
        wanted, explicit = {name, *self.others}, has_law(controllers[name])
        fitting = [
            key
            for key, item in sets.items()
            if not item._lawless
            and set(controllers if item.controllers is None else item.controllers) == wanted
        ]
        if given is not None:
            require_known("set", [given], sets, key := f"regions.{name}")
            sets[given]._require_law(given, key)
            if given not in fitting and explicit:
                remedy = f"give it controllers = {sorted(wanted)}"
                raise InputError(f"the set {given!r} is for other controllers; {remedy}", key)
            return given
        if fitting or not explicit or self.context.plant.ode.features:
            return next(iter(fitting), None)
        if (added := f"{name}-region") in sets:
            raise InputError(f"the set {added!r} is for other controllers; rename it", "regions")
        return added

    def companions(self) -> dict[str, dict[str, Any]]:
        """A ``lyapunov`` set for each region that the study may lack."""
        table = {"kind": "lyapunov", "narrow_ranges": True}
        return {
            f"sets.{region}": table | {"controllers": [name, *self.others]}
            for name in self.names
            if (region := self.region(name)) is not None
        }

    def check(self) -> None:
        """Refuse a fallback that nothing can judge."""
        for name in self.names:
            controller = self.context.controllers[name]
            tested = isinstance(controller, TestsRecovery) or has_law(controller)
            if name != self.first and not tested and self.region(name) is None:
                said = f"{name!r} has neither an explicit law nor a recovery test"
                raise InputError(f"{said}; name a set for it", "regions")

    def design(self, first: str | None) -> SwitchingDesign:
        """Design the regions. That of ``first`` serves only a return to it, and may be empty."""
        regions = {name: self.region(name) for name in self.names}
        for name, region in regions.items():
            if region is not None:
                self.context.safe_set(region, usable=name != first)
        dwell, default = self.settings.dwell, 3 * self.context.plant.scales.slowest
        return SwitchingDesign(self.names, regions, default if dwell is None else dwell)
