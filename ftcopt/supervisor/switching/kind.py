"""The supervisor kind ``switching``: on a failure, take a fallback that can still recover."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.settings import Names, NonNegative
from ftcopt.simulation import Context, Controller, Loop, Supervisor
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.simulation.protocol.recovery import TestsRecovery
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.online import Policy, Switcher


class Switching(Supervisor):
    """Keeps one control configuration on, and replaces it when it or its actuator fails.

    It predicts the state at the end of the delay, and takes the first fallback whose region holds
    that state or whose own recovery test passes (El-Farra, Gani and Christofides, 2005).
    """

    configurations: Names | None = None
    """The controllers that stand in for each other, the preferred first; the first that is `active`
    starts. Others are left alone. Default: all but the shutdown action, as listed."""
    regions: dict[str, str] = Field(default_factory=dict)
    """The set of each configuration. Default: the controller's own recovery test if it has one,
    else a set listed for just that controller, else a `lyapunov` set is added as NAME-region."""
    delay: NonNegative = 0.0
    """The time from learning of a failure until another controller acts."""
    shutdown: str | None = None
    """The controller that takes over for good when no fallback is safe. Default: none, so the
    inputs stay idle until a repair."""
    force: str | None = None
    """Take this fallback whatever its region says, to show what then happens."""
    ignore_delay: bool = False
    """Decide from the present state instead of the predicted one, to show what then happens."""
    switch_back: bool = True
    """Whether to return to a preferred configuration after its repair."""
    dwell: NonNegative | None = None
    """How long a repaired configuration must stay healthy before that. It doubles with each further
    failure. Default: three times the plant's longest time constant."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors, and an observer for the rest."""

    def listed(self, context: Context) -> list[str]:
        """The configurations, checked."""
        known = context.controllers
        names = self.configurations
        if names is None:
            names = [name for name in known if name != self.shutdown]
        for key, group in (("configurations", names), ("shutdown", [self.shutdown])):
            for name in group:
                if name is not None and name not in known:
                    raise unknown("controller", name, known, key)
        if not names:
            raise InputError("needs at least one controller to switch", "configurations")
        if self.shutdown in names:
            raise InputError("is also a configuration; take it out of that list", "shutdown")
        for key, others in (("force", [self.force]), ("regions", list(self.regions))):
            for name in others:
                if name is not None and name not in names:
                    raise unknown("configuration", name, names, key)
        return names

    def bystanders(self, context: Context) -> list[str]:
        """The controllers that are always on."""
        own = (*self.listed(context), self.shutdown)
        return [
            name for name, item in context.controllers.items() if item.active and name not in own
        ]

    def initial(self, context: Context) -> Sequence[str]:
        names = self.listed(context)
        first = next((name for name in names if context.controllers[name].active), names[0])
        return [first, *self.bystanders(context)]

    def region(self, context: Context, name: str) -> str | None:
        """The name of a configuration's set; None if it needs none or can have none."""
        controller, wanted = context.controllers[name], {name, *self.bystanders(context)}
        if name not in self.regions and isinstance(controller, TestsRecovery):
            return None
        fitting = [
            key
            for key, item in context.sets.items()
            if set(context.controllers if item.controllers is None else item.controllers) == wanted
        ]
        if (given := self.regions.get(name)) is not None:
            if given not in context.sets:
                raise unknown("set", given, context.sets, f"regions.{name}")
            if given not in fitting and type(controller).law is not Controller.law:
                raise InputError(
                    f"the set {given!r} is for other controllers; give it controllers = "
                    f"{sorted(wanted)}",
                    f"regions.{name}",
                )
            return given
        if fitting or type(controller).law is Controller.law:
            return next(iter(fitting), None)
        if f"{name}-region" in context.sets:
            raise InputError(
                f"the set '{name}-region' is for other controllers; rename it", "regions"
            )
        return f"{name}-region"

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        parts = state_observer(context, self.observer, context.plant.states)
        for name in self.listed(context):
            if (region := self.region(context, name)) is not None:
                table = {"controllers": [name, *self.bystanders(context)], "narrow_ranges": True}
                parts[f"sets.{region}"] = {"kind": "lyapunov", **table}
        return parts

    def check(self, context: Context) -> list[Exhibit]:
        first = self.initial(context)[0]
        for name in self.listed(context):
            tested = isinstance(context.controllers[name], TestsRecovery)
            if name != first and not tested and self.region(context, name) is None:
                raise InputError(
                    f"{name!r} has neither an explicit law nor a recovery test; name a set for it",
                    "regions",
                )
        return []

    def design(self, context: Context) -> dict[str, Any]:
        first, rows = self.initial(context)[0], []
        regions = {name: self.region(context, name) for name in self.listed(context)}
        for name, region in regions.items():
            controller = context.controllers[name]
            test, evidence = "its own test" if isinstance(controller, TestsRecovery) else "none", ""
            if region is not None:
                # The first configuration needs its region only for a return after a repair.
                found = context.safe_set(region, usable=name != first)
                test, evidence = region, found.evidence if found.status == "ok" else found.status
            rows.append([name, ", ".join(controller.driven(context.plant)), test, evidence])
        columns = ["configuration", "inputs", "region", "evidence"]
        context.show(Table("Control configurations", columns, rows, "In order of preference."))
        dwell = 3 * context.plant.scales.slowest if self.dwell is None else self.dwell
        return {"configurations": list(regions), "regions": regions, "dwell": dwell}

    def connect(self, context: Context, loop: Loop) -> None:
        design, others = context.design, self.bystanders(context)
        fallbacks = {
            name: Fallback(context, name, design["regions"][name], others)
            for name in design["configurations"]
        }
        dwell = design["dwell"] if self.switch_back else None
        policy = Policy(self.delay, self.shutdown, self.force, self.ignore_delay, dwell)
        Switcher(context, loop, fallbacks, self.initial(context)[0], others, policy, self.observer)
