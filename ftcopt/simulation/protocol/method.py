"""The protocol that every method follows, built in or the user's own."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.evidence import LawUse
from ftcopt.sets.reach.system import Assumptions
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Names, Positive, Range, Settings
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.protocol.catalogue import Catalogue
from ftcopt.simulation.protocol.view import View
from ftcopt.simulation.scenario.noise import output_noise
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.simulation.tables import Noise
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.record import SolverRecord


class Method(Settings):
    """A method's settings are its fields; its offline design and online block are its methods."""

    kind: str = ""
    """Which method this is."""

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        """Parts that it needs, such as {"sets.NAME": table}; each is added unless it is there."""
        return {}

    def check(self, context: Context) -> list[Exhibit]:
        """Refuse settings that do not fit the plant, without designing; say what can be said."""
        return []

    def design(self, context: Context) -> Mapping[str, Any]:
        """The offline work. The result is stored as JSON and comes back as ``context.design``."""
        return {}

    def connect(self, context: Context, loop: Loop) -> None:
        """Add the online block to ``loop``."""


class Observer(Method):
    """A method that estimates. The observer NAME writes these signals, as far as it can:

    ``NAME.X`` for a state, fault, disturbance or parameter X, and ``NAME.X.gain`` and
    ``NAME.X.bias`` for an input or output X, of which gain * X + bias arrives.
    """

    # Whether it estimates a sensor's bias or gain all the time, so that neither misleads it.
    _follows_errors: ClassVar[bool] = False

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        """The states that it writes estimates of."""
        return ()

    def _connect_for_design(self, context: Context, loop: Loop) -> None:
        """Add it to a loop whose responses to pulses and steps another part will superpose."""
        self.connect(context, loop)

    def _suspected_sensors(self, plant: Plant) -> Sequence[str]:
        """The outputs whose sensors it can name as faulty, and so have replaced."""
        return ()


class ControlLaw(Method):
    """A controller as the other parts see it: its inputs, its timing and its law."""

    # Where ``law`` only approximates the online block, this says so in every set designed on it.
    stand_in: ClassVar[str] = ""
    # The settings by which a user takes the tuning over from its default.
    _tuning_keys: ClassVar[tuple[str, ...]] = ()

    inputs: Names | None = None
    """The inputs that it drives. Default: all."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors, and an observer for the rest."""
    continuous: bool = False
    """Whether it acts continuously instead of at samples."""
    sample_time: Positive | None = None
    """Its own time between samples, a multiple of the study's."""
    active: bool = True
    """Whether it is on at the start, where the supervisor does not decide that."""

    def _tuned_by_default(self) -> bool:
        given = (getattr(self, key) is not None for key in self._tuning_keys)
        return bool(self._tuning_keys) and not any(given)

    def driven(self, plant: Plant) -> list[str]:
        """The names of its inputs."""
        names = list(plant.inputs if self.inputs is None else self.inputs)
        if not plant.index("inputs", names, "inputs"):
            raise InputError("a controller needs at least one input", "inputs")
        return names

    def every(self, plant: Plant) -> int:
        """The number of the study's samples in one of its own."""
        ratio = (self.sample_time or plant.sample_time) / plant.sample_time
        if ratio > 2**53 or abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(
                f"must be a multiple of the study's sample_time, {plant.sample_time:g}",
                "sample_time",
            )
        return round(ratio)

    def period(self, plant: Plant) -> float:
        """The time for which it holds a command; 0 if it is continuous."""
        return 0.0 if self.continuous else self.every(plant) * plant.sample_time

    def needed_states(self, plant: Plant) -> Sequence[str]:
        """The states that its law cannot do without."""
        return plant.states

    def law(self, context: Context, view: View) -> ca.SX:
        """The commands for its own inputs, in the plant's units and before saturation."""
        raise DesignError(
            f"the controller {context.name!r} has no explicit law, so no set can be computed for "
            "it; list other controllers"
        )

    def commands(self, context: Context, view: View) -> ca.SX:
        """``law``, checked to give one command for each input."""
        commands, count = column(self.law(context, view)), len(self.driven(context.plant))
        if commands.numel() != count:
            raise InputError(f"its law gives {commands.numel()} commands for {count} inputs")
        return commands


@dataclass(frozen=True)
class Truth:
    """The simulated plant, and a maker of the same loop with no supervisor and no analyses."""

    plant: Plant
    unsupervised: Callable[[], Engine]


class Context:
    """What a method may know: its own name, the plant, and the other parts of the study.

    The other parts are designed when they are first asked for. In ``connect`` only, ``setpoints``
    holds the scenario's set points, and ``noise`` falls back on the scenario's. There
    an analysis of a simulation, and no other method, also gets ``truth``.
    """

    def __init__(
        self,
        parts: Catalogue,
        role: str,
        name: str,
        noise: Mapping[str, Noise] | None = None,
        setpoints: SetPoints | None = None,
        truth: Truth | None = None,
    ) -> None:
        parts = parts.seen_by(role, name)
        self._parts, self._noise, self._setpoints = parts, noise, setpoints
        self.prefix = parts.prefix
        self.plant, self.role, self.name, self.truth = parts.plant, role, name, truth

    @property
    def design(self) -> dict[str, Any]:
        """What this method's ``design`` returned, with arrays as lists."""
        return self._parts.designed(self.role, self.name)["design"]

    @property
    def controllers(self) -> Mapping[str, ControlLaw]:
        """The settings of every controller."""
        return self._parts.listed("controllers")

    @property
    def observers(self) -> Mapping[str, Observer]:
        """The settings of every observer."""
        return self._parts.listed("observers")

    @property
    def sets(self) -> Mapping[str, Any]:
        """The settings of every set."""
        return self._parts.listed("sets")

    @property
    def noise(self) -> Array:
        """The standard deviation of the noise on each output; zero where none is known."""
        stated = self._parts.noise
        if self._noise is None:
            return stated
        return np.where(stated > 0, stated, output_noise(self.plant, self._noise))

    @property
    def _stated_noise(self) -> Mapping[str, Settings]:
        return self._parts.stated_noise

    @property
    def _replaceable(self) -> list[str]:
        """The sensors that an observer's verdict may have replaced by an estimate."""
        found = (y for one in self.observers.values() for y in one._suspected_sensors(self.plant))
        return list(dict.fromkeys(found)) if self._parts.replaces_sensors else []

    @property
    def _named_bands(self) -> list[str]:
        band = self._parts.recovery.band
        return list(band) if isinstance(band, dict) else []

    def _offline(self) -> Context:
        """This context as it was in the design, which knows of no scenario."""
        return Context(self._parts, self.role, self.name)

    def _was_added(self, role: str, name: str) -> bool:
        """Whether a part is another's companion, and not the user's own."""
        return name in self._parts.listed(role) and (role, name) in self._parts.added

    def _use_of(self, controller: str) -> LawUse:
        return self._parts.use_of(controller)

    @property
    def _assumptions(self) -> Assumptions:
        return self._parts.assumptions

    @property
    def false_alarm_rate(self) -> float:
        """The false alarms per unit of time that each detector may raise."""
        return self._parts.false_alarm_rate

    @property
    def recovery(self) -> tuple[dict[str, float], float | None]:
        """The band of each variable that must recover, and the deadline."""
        return self._parts.bands(self._setpoints), self._parts.recovery.deadline

    @property
    def setpoints(self) -> SetPoints:
        """The scenario's set points, for a controller that looks ahead."""
        if self._setpoints is None:
            raise InputError("set points are known in connect only, not in the offline design")
        return self._setpoints

    def of(self, role: str, name: str) -> Context:
        """The context of another part; ``role`` is "controllers", "observers" or "sets"."""
        self._parts.find(role, name)
        return Context(self._parts, role, name, self._noise, self._setpoints)

    def within(self, unit: str) -> Context:
        """This method's context, confined to one unit of the plant."""
        seen = self._parts.seen_by("units", unit)
        return Context(seen, self.role, self.name, self._noise, self._setpoints)

    def _renamed(self, name: str) -> Context:
        """The same view of the study, for a block that writes its signals under ``name``."""
        other = copy.copy(self)
        other.name = name
        return other

    def safe_set(self, name: str, *, usable: bool = True) -> SafeSet:
        """A designed set. One whose status is not "ok" is an error, unless ``usable`` is false."""
        own = self.of("sets", name)
        if self.role == "supervisor":
            self.sets[name]._require_law(name)
        found = SafeSet.from_json(own.design)
        if usable and found.status != "ok":
            raise DesignError(f"needs the set {name!r}, which is {found.status}: {found.reason}")
        return found

    def closed_loop(
        self, controllers: Sequence[str], ranges: Mapping[str, Range] | None = None
    ) -> ClosedLoop:
        """The plant under these controllers' laws. ``ranges`` replace the declared ones."""
        return self._parts.closed_loop(controllers, ranges or {})

    def record(self, *records: SolverRecord) -> None:
        """In ``design``: keep the records of solves."""
        self._parts.working["records"].extend(records)

    def warn(self, sentence: str) -> None:
        """In ``design``: put a warning under the verdicts, headed by this part's key."""
        self._parts.working["warnings"].append({"text": sentence})

    def show(self, *exhibits: Exhibit) -> None:
        """In ``design``: add tables and charts to the report."""
        self._parts.working["exhibits"].extend(exhibits)


def noise_tables(context: Context) -> list[Noise]:
    """The noise of each output: as stated under [diagnosis], else as in the scenario."""
    stated = context._parts.stated_noise.items()
    tables = {**(context._noise or {}), **{k: n for k, n in stated if n.relative or n.spread(0.0)}}
    return [tables.get(name, Noise()) for name in context.plant.outputs]
