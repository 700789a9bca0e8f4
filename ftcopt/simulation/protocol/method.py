"""The protocol that every method follows, built in or the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Range, Settings
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.solvers.record import SolverRecord

if TYPE_CHECKING:
    from ftcopt.simulation.engine.engine import Engine
    from ftcopt.simulation.protocol.controller import Controller
    from ftcopt.simulation.protocol.parts import Parts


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

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        """The states that it writes estimates of."""
        return ()


class Supervisor(Method):
    """A method that switches controllers on and off, with :func:`ftcopt.simulation.switch`."""

    def initial(self, context: Context) -> Sequence[str]:
        """The controllers that are on at the start."""
        return [name for name, controller in context.controllers.items() if controller.active]

    def confine(self, parts: Parts, role: str, name: str) -> Parts:
        """The study as one part, or in the role "units" one unit, may see it. Default: whole."""
        return parts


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
        parts: Parts,
        role: str,
        name: str,
        noise: Array | None = None,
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
    def controllers(self) -> Mapping[str, Controller]:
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
        return np.where(stated > 0, stated, self._noise[self._parts.sensors])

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

    def safe_set(self, name: str, *, usable: bool = True) -> SafeSet:
        """A designed set. One whose status is not "ok" is an error, unless ``usable`` is false."""
        found = SafeSet.from_json(self.of("sets", name).design)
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

    def show(self, *exhibits: Exhibit) -> None:
        """In ``design``: add tables and charts to the report."""
        self._parts.working["exhibits"].extend(exhibits)
