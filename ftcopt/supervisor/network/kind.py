"""The supervisor kind ``network``: local supervisors that exchange bounds, not measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from ftcopt.control.bounded.robust import RecoveryRegions, RobustLyapunov, certain_inputs
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant.unit import Member
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Loop, Supervisor
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.supervisor.network.exhibits import report
from ftcopt.supervisor.network.fallback import RobustFallback
from ftcopt.supervisor.network.online import LocalSupervisor
from ftcopt.supervisor.network.parts import UnitParts, blamed, home, unit_plants
from ftcopt.supervisor.network.wire import Delays, Wire
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.kind import Switching
from ftcopt.supervisor.switching.online import Policy


class Network(Supervisor):
    """Supervises a plant of `units`, each of which sees only its own measurements.

    A unit that cannot recover from a failure sends a bound on its outlets. Each unit downstream
    then takes a robust law and passes on its own bound (El-Farra, Gani and Christofides, 2005).
    """

    delays: Delays = Field(default_factory=Delays)
    """The six delays. Default: none."""
    configurations: Names | None = None
    """The controllers that stand in for each other within their units, the preferred first. Others
    stay on. Robust laws come after them. Default: all but the shutdown actions."""
    regions: dict[str, str] = Field(default_factory=dict)
    """The set of each configuration that is not a robust law. Default: as for `switching`."""
    add_robust_laws: bool = True
    """Whether a unit with inlets and no `robust-lyapunov` controller gets one, as UNIT-robust, on
    all its inputs that suit it."""
    wait_for_bounds: bool = False
    """Whether a failed unit that has only robust laws left waits until a bound from upstream could
    have come, as in the paper. If not, it acts at once, and again when a bound comes."""
    shutdown: Names = []
    """For some units, the controller that takes over for good when no fallback is safe."""
    force: Names = []
    """For some units, a fallback to take whatever its region says, to show what then happens."""
    ignore_delay: bool = False
    """Decide from the present state instead of the predicted one, to show what then happens."""
    switch_back: bool = True
    """Whether a unit may return to its first configuration after a repair, which needs a region."""
    dwell: NonNegative | None = None
    """How long a repaired configuration must stay healthy before a unit with steady inlets returns
    to it. Default: three times the unit's longest time constant."""
    loss: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The probability that a message is lost, drawn with the scenario's seed."""
    lost: list[Annotated[int, Field(ge=1, strict=True)]] = Field(default_factory=list)
    """Messages that are lost in any case, counted from 1 in the order of sending."""
    resend_after: Positive | None = None
    """The time after which a lost message is sent again. Default: twice its delay, and at least one
    sample."""
    observer: Names = []
    """The observers whose estimates the units use. Default: sensors, and observers for the rest."""
    layout: dict[str, Member] = Field(default_factory=dict)
    """What belongs to each unit. It is filled in from `units` and `connections`."""

    def confine(self, parts: Parts, role: str, name: str) -> Parts:
        unit_plants(parts.plant, self.layout)
        unit = home(parts, self.layout, role, name)
        return parts if unit is None else UnitParts(parts, self.layout, unit)

    def _units(self, context: Context) -> dict[str, _Roles]:
        for key in ("configurations", "shutdown", "force", "regions"):
            for name in getattr(self, key) or ():
                # Added laws may be named before they are there.
                if (
                    name not in context.controllers
                    and name.removesuffix("-robust") not in self.layout
                ):
                    raise unknown("controller", name, context.controllers, key)
        for name in self.observer:
            if name not in context.observers:
                raise unknown("observer", name, context.observers, "observer")
        return {name: _Roles(self, context.within(name)) for name in self.layout}

    def initial(self, context: Context) -> Sequence[str]:
        units = self._units(context).values()
        return [name for unit in units for name in (unit.first, *unit.others) if name is not None]

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        parts: dict[str, dict[str, Any]] = {}
        for name, unit in self._units(context).items():
            plant = unit.context.plant
            parts |= state_observer(unit.context, unit.observers, plant.states)
            if unit.switching is not None:
                parts |= unit.switching.companions(unit.context)
            wanted = self.add_robust_laws and self.layout[name].inlets and not unit.robust
            if wanted and (inputs := certain_inputs(plant)):
                table = {"kind": "robust-lyapunov", "inputs": inputs, "active": False}
                parts[f"controllers.{name}-robust"] = table | {"observer": unit.observers}
        return parts

    def check(self, context: Context) -> list[Exhibit]:
        for name in self.force:
            if name not in context.controllers:
                raise unknown("controller", name, context.controllers, "force")
        rows = []
        for name, unit in self._units(context).items():
            unit.check()
            inlets = self.layout[name].inlets.items()
            groups = (
                unit.context.plant.outputs,
                [f"{inlet} from {source}" for inlet, source in inlets],
                [*unit.listed, *unit.robust],
                unit.others,
            )
            rows.append([name, *(", ".join(group) for group in groups)])
        columns = ["unit", "measures", "inlets", "configurations", "always on"]
        return [
            Table("Units", columns, rows, "A unit's configurations are in order of preference.")
        ]

    def design(self, context: Context) -> dict[str, Any]:
        context.show(*self.check(context))
        found = {}
        for name, unit in self._units(context).items():
            local = unit.context
            regions = {}
            for key in unit.listed:
                assert unit.switching is not None
                if (region := unit.switching.region(local, key)) is not None:
                    local.safe_set(region, usable=key != unit.first)
                regions[key] = region
            for key, law in unit.robust.items():
                # What would fail at a failure must fail now.
                with blamed(f"controllers.{key}"):
                    RecoveryRegions(local.of("controllers", key), law)
            dwell = 3 * local.plant.scales.slowest if self.dwell is None else self.dwell
            found[name] = {"regions": regions, "robust": list(unit.robust), "dwell": dwell}
        return {"units": found}

    def connect(self, context: Context, loop: Loop) -> None:
        delays, step = self.delays, context.plant.sample_time
        targets = {inlet: name for name, member in self.layout.items() for inlet in member.inlets}
        timeouts = {
            hop: self.resend_after or max(2 * getattr(delays, hop), step)
            for hop in ("report", "forward")
        }
        wire = Wire(targets, delays, self.loss, self.lost, timeouts)
        patience = delays.bound + delays.report + delays.forward if self.wait_for_bounds else None
        supervisors = []
        for name, unit in self._units(context).items():
            design, local = context.design["units"][name], unit.context
            fallbacks = {
                key: Fallback(local, key, region, unit.others)
                for key, region in design["regions"].items()
            }
            fallbacks |= {key: RobustFallback(local, key, law) for key, law in unit.robust.items()}
            delay = delays.decision + delays.dead_time
            dwell = design["dwell"] if self.switch_back else None
            policy = Policy(delay, unit.shutdown, unit.force, self.ignore_delay, dwell)
            roles = (unit.first, unit.others, policy, unit.observers)
            supervisors.append(LocalSupervisor(local, loop, fallbacks, *roles, wire, patience))
        loop.on_start(wire.reset)
        loop.on_finish(lambda run: report(run, context, supervisors, wire))


class _Roles:
    """The network's settings, as far as they concern one unit."""

    def __init__(self, network: Network, context: Context) -> None:
        self.context, controllers = context, context.controllers
        self.shutdown, self.force = (self._one(network, key) for key in ("shutdown", "force"))
        self.observers = [name for name in network.observer if name in context.observers]
        order = list(dict.fromkeys([*(network.configurations or ()), *controllers]))
        own = {name: controllers[name] for name in order if name in controllers}
        own.pop(self.shutdown or "", None)
        self.robust = {name: law for name, law in own.items() if isinstance(law, RobustLyapunov)}
        wanted = own if network.configurations is None else network.configurations
        self.listed = [name for name in own if name in wanted and name not in self.robust]
        self.others = [
            name
            for name, item in own.items()
            if item.active and name not in (*self.listed, *self.robust)
        ]
        starters = self.listed or ([] if self.others else self.robust)
        self.first = next((name for name in starters if own[name].active), None)
        self.switching = None
        if self.listed:
            regions = {name: key for name, key in network.regions.items() if name in self.listed}
            self.switching = _Local(
                configurations=self.listed,
                regions=regions,
                observer=self.observers,
                on=self.others,
                switch_back=network.switch_back,
            )

    def _one(self, network: Network, key: str) -> str | None:
        names = [name for name in getattr(network, key) if name in self.context.controllers]
        if len(names) > 1:
            raise InputError(f"{names[0]} and {names[1]} belong to one unit; keep one", key)
        return next(iter(names), None)

    def check(self) -> None:
        """Refuse roles that do not fit together."""
        plant, controllers = self.context.plant, self.context.controllers
        if self.force is not None and self.force not in (*self.listed, *self.robust):
            raise unknown("configuration", self.force, [*self.listed, *self.robust], "force")
        if self.switching is not None:
            self.switching.check(self.context)
        for name, law in self.robust.items():
            for other in self.others:
                if not set(controllers[other].driven(plant)) <= set(law.driven(plant)):
                    raise InputError(
                        f"{other} would stay on beside {name}, whose region knows nothing of it; "
                        f"give {name} its inputs too",
                        "configurations",
                    )


class _Local(Switching):
    """The choice of regions within a unit, whose robust laws are not on at the same time."""

    on: list[str]

    def bystanders(self, context: Context) -> list[str]:
        return self.on

    def region(self, context: Context, name: str) -> str | None:
        left_for_good = not self.switch_back and name == self.initial(context)[0]
        return None if left_for_good else super().region(context, name)
