"""What a supervisor asks a fallback, and what the fallback answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.simulation.protocol.method import Context
from ftcopt.solvers.record import SolverRecord


@dataclass(frozen=True)
class Situation:
    """All that is known of the plant at one moment, over all its states, inputs and so on.

    ``u`` is what each input delivers unless the fallback drives it. Of a command, gain * command +
    bias arrives; a failed actuator has gain 0. ``parameters`` holds those that are not nominal.
    """

    x: Array
    u: Array
    gain: Array
    bias: Array
    f: Array
    w: Array
    x_set: Array
    u_set: Array
    parameters: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def healthy(cls, plant: Plant, x: Any) -> Situation:
        """The state ``x`` with everything else as at the operating point."""
        point, m = plant.operating_point, len(plant.inputs)
        f, w = np.zeros(len(plant.faults)), np.zeros(len(plant.disturbances))
        return cls(np.array(x, float), point.u, np.ones(m), np.zeros(m), f, w, point.x, point.u)


@dataclass(frozen=True)
class Prospect:
    """Whether a controller can recover the plant, and why.

    ``margin`` is positive if it can and negative if not, where the test has such a measure.
    ``evidence`` is that of a set, or "simulated" where one trajectory of the model shows it.
    """

    recovers: bool
    reason: str
    evidence: str = "simulated"
    margin: float | None = None
    records: tuple[SolverRecord, ...] = ()


RecoveryTest = Callable[[Situation], Prospect]


@runtime_checkable
class TestsRecovery(Protocol):
    """A controller with this method needs no region to serve as a fallback."""

    def recovery_test(self, context: Context) -> RecoveryTest:
        """Build the test. It is called for many states and must not disturb the running law."""
