"""The settings of a study's parts, and their designs, each made when it is first needed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydantic import Field

from ftcopt.errors import InputError, located, unknown
from ftcopt.exhibits import plain
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.evidence import LawUse
from ftcopt.sets.reach.system import Assumptions
from ftcopt.settings import Positive, Range, Settings
from ftcopt.simulation.scenario.noise import check_noise, output_noise
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.simulation.tables import Noise, Recovery

ROLES = ("observers", "controllers", "sets", "supervisor", "analyses")


class Diagnosis(Settings):
    """What every detector sizes its threshold by."""

    noise: dict[str, Noise] = Field(default_factory=dict)
    """The noise of each sensor. Default: that of the scenario being run."""
    false_alarm_rate: Positive | None = None
    """False alarms per unit of time, for each detector. Default: one in ten million samples."""
    replace_sensors: bool = True
    """Whether controllers and supervisors get an estimate in place of a sensor that an observer has
    named, or whose failure is announced."""


def key_of(role: str, name: str) -> str:
    """A part's key in the study file."""
    return role if role == "supervisor" else f"{role}.{name}"


class Catalogue(ABC):
    """The settings of every part by role and name, and their designs.

    A design is {"design", "records", "exhibits", "warnings", "uses"}; ``uses`` lists the roles that
    it looked at, so that it can be kept when only others change.
    """

    # A unit's view of the parts has its own start of its companions' names.
    prefix = ""
    _assumptions = Assumptions()

    def __init__(self, plant: Plant, diagnosis: Diagnosis, recovery: Recovery) -> None:
        self.plant, self._diagnosis, self._recovery = plant, diagnosis, recovery
        self.settings: dict[str, dict[str, Any]] = {role: {} for role in ROLES}
        self.designs: dict[tuple[str, str], dict[str, Any]] = {}
        self.added: set[tuple[str, str]] = set()
        self.announce: Callable[[str], None] = lambda key: None
        # The study sets this, as the filters that replace a sensor lie above this package.
        self.replacements: Callable[..., None] = lambda context, loop: None
        self._stack: list[tuple[str, dict[str, Any]]] = []
        with located("diagnosis"):
            check_noise(plant, diagnosis.noise)
        for name in recovery.band if isinstance(recovery.band, dict) else ():
            if name not in (tracked := (*plant.states, *plant.outputs)):
                raise unknown("state or output", name, tracked, f"recovery.band.{name}")

    def assume(self, assumptions: Assumptions) -> None:
        """Take the study's assumptions."""
        with located("assumptions"):
            assumptions.check(self.plant)
        self._assumptions = assumptions

    @property
    def assumptions(self) -> Assumptions:
        """What certificates rest on."""
        self._use("assumptions")
        return self._assumptions

    def seen_by(self, role: str, name: str) -> Catalogue:
        """The parts and the plant that one part may know of."""
        supervisor = self.settings["supervisor"].get("supervisor")
        return self if supervisor is None else supervisor.confine(self, role, name)

    def _use(self, *roles: str) -> None:
        for _, entry in self._stack:
            entry["uses"] = sorted({*entry["uses"], *roles})

    @property
    def working(self) -> dict[str, Any]:
        """The design in the making."""
        if not self._stack:
            raise InputError("context.record, show and warn are for design; in a run, use run's")
        return self._stack[-1][1]

    @property
    def noise(self) -> Any:
        """The stated noise of each output."""
        self._use("diagnosis")
        return output_noise(self.plant, self._diagnosis.noise)

    @property
    def stated_noise(self) -> dict[str, Noise]:
        """The stated noise of this plant's signals, by name."""
        self._use("diagnosis")
        noise = self._diagnosis.noise
        return {name: noise[name] for name in noise if name in self.plant.terms}

    @property
    def false_alarm_rate(self) -> float:
        """The stated rate, or its default."""
        self._use("diagnosis")
        return self._diagnosis.false_alarm_rate or 1e-7 / self.plant.sample_time

    @property
    def replaces_sensors(self) -> bool:
        """Whether a sensor that is known to have failed is replaced by an estimate."""
        self._use("diagnosis")
        return self._diagnosis.replace_sensors

    @property
    def recovery(self) -> Recovery:
        """The settings of recovery."""
        self._use("recovery")
        return self._recovery

    def bands(self, setpoints: SetPoints | None) -> dict[str, float]:
        """The band of each variable that must recover."""
        plant, band = self.plant, self.recovery.band
        if isinstance(band, dict):
            return dict(band)
        asked = setpoints.held if setpoints else plant.tables.operating_point.wanted
        shown = (*plant.ode.declared, *plant.ode.algebraic)
        names = [name for name in asked if name in (*plant.states, *plant.outputs)]
        return {name: band * plant.scales.named[name] for name in names or shown}

    def listed(self, role: str) -> dict[str, Any]:
        """The settings of all the parts in one role."""
        self._use(role)
        return self.settings[role]

    def find(self, role: str, name: str) -> Any:
        """The settings of one part."""
        if name not in self.listed(role):
            raise unknown(role.removesuffix("s"), name, self.settings[role])
        return self.settings[role][name]

    def designed(self, role: str, name: str) -> dict[str, Any]:
        """The design of one part."""
        if (role, name) not in self.designs:
            key = key_of(role, name)
            if key in (waiting := [pending for pending, _ in self._stack]):
                circle = " -> ".join([*waiting[waiting.index(key) :], key])
                raise InputError(f"designs wait for each other ({circle}); list other controllers")
            self.announce(key)
            entry: dict[str, Any] = {"records": [], "exhibits": [], "warnings": [], "uses": []}
            self._stack.append((key, entry))
            try:
                # The parts that were waiting for this one add nothing to the key of an error.
                with located(key, final=True):
                    entry["design"] = self.seen_by(role, name)._design(role, name)
            finally:
                self._stack.pop()
            self.designs[role, name] = plain(entry)
        self._use(*self.designs[role, name]["uses"])
        return self.designs[role, name]

    @abstractmethod
    def _design(self, role: str, name: str) -> Mapping[str, Any]:
        """The offline work of one part."""

    @abstractmethod
    def closed_loop(self, controllers: Sequence[str], ranges: Mapping[str, Range]) -> ClosedLoop:
        """The plant under the named controllers."""

    @abstractmethod
    def use_of(self, controller: str) -> LawUse:
        """What the named controller's commands depend on."""
