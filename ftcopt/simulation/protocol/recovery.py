"""What a supervisor asks a fallback, and the prediction of the state over a delay."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.simulation.protocol.method import Context
from ftcopt.solvers.integrate.cvodes import Trajectories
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


def integrator_options(tolerance: float, steps: int) -> dict[str, Any]:
    """For CVODES on scaled states. It is silent, since a failure is a result here."""
    options = {"reltol": tolerance, "abstol": tolerance / 10, "max_num_steps": steps}
    return options | {"disable_internal_warnings": True, "show_eval_warnings": False}


@dataclass(frozen=True)
class Path:
    """A prediction. ``safe`` tells, for each time, whether every limit has held until then."""

    times: Array
    states: Array
    safe: np.ndarray


def within_limits(plant: Plant, values: Array) -> np.ndarray:
    """For rows of the limited values: whether each row keeps all the safety limits."""
    low, high = np.array([(limit.min, limit.max) for limit in plant.limits]).reshape(-1, 2).T
    slack = 1e-8 * plant.scales.limits
    return ((values >= low - slack) & (values <= high + slack)).all(axis=1)


class Forecast:
    """Predicts the open loop: inputs, faults and disturbances stay as they are."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        parameters = {name: plant.terms[name] for name in plant.parameters}
        arguments = (plant.x, plant.saturate(plant.x, plant.u, parameters), plant.f, plant.w)
        fixed = ca.vertcat(*plant.symbols[1:])
        rate = plant.derivative(*arguments, parameters)
        self._paths = Trajectories(plant.x, fixed, rate, plant.scales.x)
        limited = ca.vertcat(0, plant.limited(*arguments, parameters))
        self._limited = ca.Function("limited", [plant.x, fixed], [limited])

    def __call__(self, situation: Situation, span: float) -> Path:
        """The path from ``situation.x`` over ``span``; its last row is the state at the end."""
        plant = self.plant
        parameters = plant.parameter_vector(situation.parameters)
        fixed = np.concatenate([situation.u, situation.f, situation.w, parameters])
        states = self._paths(situation.x, fixed, span) if span > 0 else situation.x[None, :]
        values = self._limited(states.T, fixed).full().T[:, 1:]
        kept = within_limits(plant, values) & np.isfinite(states).all(axis=1)
        return Path(np.linspace(0, span, len(states)), states, np.logical_and.accumulate(kept))
