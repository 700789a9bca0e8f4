"""Which controllers, sets and observers the just-in-time supervisor uses, and which it adds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ftcopt.diagnosis.kalman import Kalman
from ftcopt.diagnosis.mhe import Mhe
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.sets.evidence import reads_estimates
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Range
from ftcopt.simulation import Context, Controller, Estimates, Loop
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.simulation.protocol.view import View
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings

FAULT_ESTIMATOR = "fault-estimator"
# A set for a controller without an explicit law is designed on an LQR with this suffix.
SURROGATE = "-linear"


class Roles:
    """The ``nominal`` and ``backup`` controllers, and those that are on ``afterwards``."""

    def __init__(self, settings: JustInTimeSettings, context: Context) -> None:
        self.settings, self.context = settings, context
        controllers = context.controllers
        shutdown = [] if settings.shutdown is None else [settings.shutdown]
        for key, names in (
            ("backup", settings.backup),
            ("off", settings.off),
            ("shutdown", shutdown),
        ):
            for name in names or ():
                if name not in controllers:
                    raise unknown("controller", name, controllers, key)
        real = [n for n in controllers if not self._is_surrogate(n) and n not in shutdown]
        if settings.backup is None:
            self.backup = [name for name in real if not controllers[name].active] or real[1:][-1:]
        elif not settings.backup:
            raise InputError("lists no controller; name one or leave it out", "backup")
        else:
            self.backup = list(settings.backup)
        if both := set(self.backup) & {*settings.off, *shutdown}:
            raise InputError(f"{both.pop()!r} is also under off or shutdown; drop one", "backup")
        self.nominal = [n for n in real if controllers[n].active and n not in self.backup]
        left_on = [name for name in (*self.backup, *self.nominal) if name not in settings.off]
        self.afterwards = [name for name in left_on if name in self._owners(left_on).values()]

    @property
    def backup_added(self) -> bool:
        """Whether ftcopt added the backup, and so answers for it."""
        return all(self.context._was_added("controllers", name) for name in self.backup)

    @property
    def all_added(self) -> bool:
        """Whether it added the set too."""
        return self.backup_added and all(self.context._was_added("sets", n) for n in self.sets())

    def _is_surrogate(self, name: str) -> bool:
        controllers = self.context.controllers
        model = name.removesuffix(SURROGATE)
        return model != name and model in controllers and not self.has_law(model)

    def has_law(self, name: str) -> bool:
        """Whether the controller is an explicit function of the state."""
        return type(self.context.controllers[name]).law is not Controller.law

    def runs_its_law(self, name: str) -> bool:
        """Whether that law is what runs, and not a model of it."""
        controller = self.context.controllers[name]
        return self.has_law(name) and not controller.stand_in

    def estimates(self, name: str) -> bool:
        """Whether the controller acts on what an observer says."""
        return reads_estimates(self.context.plant, self.context.controllers[name])

    def estimated(self, names: Sequence[str]) -> list[str]:
        """Those of ``names`` that are states which it takes from an observer, not a sensor."""
        plant, observers = self.context.plant, self.context.observers
        sources = [observers[name] for name in self.settings.observer]
        sensed = set(plant.direct).difference(*(one.estimated_states(plant) for one in sources))
        return [name for name in names if name in plant.states and name not in sensed]

    def read(self, loop: Loop, names: Sequence[str]) -> ca.SX:
        """Variables as it sees them. The states of a law are signals under their own names."""
        context, values = self.context, []
        for name in names:
            sources = self.settings.observer
            if not sources and name not in context.plant.direct:
                sources = [FAULT_ESTIMATOR]
            own = name in context.plant.states
            values.append(Estimates(context, loop, sources).state(name) if own else loop.read(name))
        return column(*values)

    def wandering(self) -> list[str]:
        """The states of the backup's laws that follow the plant while the backup is off."""
        plant, found = self.context.plant, []
        x, y, u = (ca.SX.sym("v", len(n)) for n in (plant.states, plant.outputs, plant.inputs))
        point = plant.operating_point
        x_set, y_set, u_set = map(column, (point.x, plant.measure(point.x), point.u))
        for name in filter(self.has_law, self.backup):
            view = View(x, y, u, x_set, y_set, u_set, column(0 * plant.f), column(0 * plant.w))
            self.context.controllers[name].commands(self.context.of("controllers", name), view)
            starts = {f"{name}.{key}": column(state.start) for key, state in view.states.items()}
            found += [key for key, start in starts.items() if ca.symvar(start)]
        return found

    def holding_at_switch(self) -> list[str]:
        """The controllers that may start on a command from before the switch."""
        plant, controllers = self.context.plant, self.context.controllers
        samples = self.settings.delay / plant.sample_time
        longest = plant.sample_time if abs(samples - round(samples)) < 1e-9 else 0.0
        return [name for name in self.afterwards if controllers[name].period(plant) > longest]

    def _owners(self, names: Sequence[str]) -> dict[str, str]:
        """The controller that drives each input; the first listed takes a shared one."""
        known, plant = self.context.controllers, self.context.plant
        return {u: name for name in names[::-1] if name in known for u in known[name].driven(plant)}

    def uncertain_inputs(self) -> list[str]:
        """The inputs that the nominal laws do not predict."""
        owners = self._owners(self.nominal)
        return [target for target, name in owners.items() if self.context._use_of(name).online]

    def fits(self, name: str) -> bool:
        """Whether a set is designed for the loop that runs after the switch.

        Any law may be the surrogate of a controller that does not run one.
        """
        if self.context.sets[name]._lawless:
            return False
        listed = self.context.sets[name].controllers
        designed = self._owners(list(self.context.controllers) if listed is None else listed)
        running = self._owners(self.afterwards)
        return designed.keys() == running.keys() and all(
            designed[target] == owner or not self.runs_its_law(owner)
            for target, owner in running.items()
        )

    def ranges(self, found: SafeSet) -> dict[str, Range]:
        """What the nominal loop must face: health, the declared ranges and the set's own."""
        plant = self.context.plant
        ends = {
            name: [*own, *plant.ranges.get(name, ()), *([0.0] if name in plant.faults else [])]
            for name, own in found.ranges.items()
        }
        ranges = {name: Range(min=min(each), max=max(each)) for name, each in ends.items()}
        return ranges | self.settings.disturbances

    def sets(self) -> list[str]:
        """The sets that it may watch."""
        name = self.settings.set
        if name is None:
            return [name for name in self.context.sets if self.fits(name)]
        if name not in self.context.sets:
            raise unknown("set", name, self.context.sets, "set")
        self.context.sets[name]._require_law(name, "set")
        return [name]

    def missing(self) -> dict[str, dict[str, Any]]:
        """The parts to add, so that ``kind`` alone is enough."""
        context, plant, added = self.context, self.context.plant, self._observers()
        afterwards = self.afterwards
        if not self.backup:
            if "backup" in context.controllers:
                raise InputError("needs a nominal controller or active = false on 'backup'")
            added["controllers.backup"] = {"kind": "lqr", "active": False}
            afterwards = ["backup"]
        if not (self.sets() and (self.backup or self.settings.set)):
            laws = []
            for name in afterwards:
                if name in context.controllers and not self.has_law(name):
                    inputs = context.controllers[name].driven(plant)
                    name += SURROGATE
                    added[f"controllers.{name}"] = {
                        "kind": "lqr",
                        "inputs": inputs,
                        "active": False,
                    }
                laws.append(name)
            name = "safe"
            while name in context.sets:
                name += "-with-backup"
            added[f"sets.{name}"] = {
                "kind": "admissible",
                "spot_check": "enforce",
                "controllers": laws,
            }
        return added

    def _observers(self) -> dict[str, dict[str, Any]]:
        context, plant, settings = self.context, self.context.plant, self.settings
        added = state_observer(context, settings.observer, plant.states)
        if settings.observer or not plant.faults:
            return added
        alone = not set(context.observers) - {"estimator"}
        if self._needs_fault_estimator():
            # A filter that knows of no fault would misjudge the margin just when it matters.
            table = {"kind": "kalman", "estimate": [*plant.faults], "alarm": alone}
            return {f"observers.{FAULT_ESTIMATOR}": table}
        if settings.rule == "printed" and alone:
            added[f"observers.{FAULT_ESTIMATOR}"] = {"kind": "functional"}
        return added

    def _needs_fault_estimator(self) -> bool:
        """Whether no observer of the unmeasured states models the faults, though one could."""
        context, plant = self.context, self.context.plant
        hidden = set(plant.states) - set(plant.direct)
        if not hidden or len(plant.faults) > len(plant.outputs):
            return False
        for observer in context.observers.values():
            listing = observer.estimate if isinstance(observer, Kalman | Mhe) else plant.faults
            blind = set(plant.faults) - set(listing)
            if not blind and hidden <= set(observer.estimated_states(plant)):
                return False
        try:
            Kalman(estimate=[*plant.faults]).check(context)
        except (DesignError, InputError):
            return False
        return True

    def check(self) -> list[Exhibit]:
        """Refuse settings that do not fit the plant, and list the roles."""
        plant, settings = self.context.plant, self.settings
        plant.index("disturbances", list(settings.disturbances), "disturbances")
        plant.index("faults", list(settings.critical_pairs), "critical_pairs")
        if settings.critical_pairs and settings.rule != "printed":
            raise InputError('is only for rule = "printed"; leave it out', "critical_pairs")
        lawless = not all(map(self.has_law, self.nominal))
        if settings.rule == "printed" and lawless and not settings.critical_pairs:
            raise InputError(
                "cannot be computed, as a nominal controller has no explicit law; give them",
                "critical_pairs",
            )
        rows = [
            ["on from the start", ", ".join(self.nominal) or "none"],
            ["backup", ", ".join(self.backup)],
            ["set", " or ".join(self.sets())],
        ]
        return [Table("Just-in-time backup", ["role", "name"], rows)]
