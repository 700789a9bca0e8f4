"""The horizon, the weights and the local linear law, all for scaled deviations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.lqr import scaled_weight
from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord

if TYPE_CHECKING:
    from ftcopt.control.nmpc.kind import Nmpc

HORIZON = 20
INPUT_WEIGHT = 0.1
UNMEASURED_WEIGHT = 1e-3
MAX_ELEMENTS = 4
STEP_ERROR = 0.02
# Radau collocation with two points: their places, and the slopes there from the two increments.
POINTS = (1 / 3, 1.0)
SLOPES = np.array([[1.5, 0.5], [-4.5, 2.5]])


@dataclass(frozen=True)
class NmpcDesign:
    """The cost is the sum of z'Qz + v'Rv + dv'S dv over ``horizon`` steps, and z'Pz at the end.

    v = K z is the LQR law at the controller's sample time, whose cost is z'Vz. Where there is no
    such law, K is zero and V is None.
    """

    horizon: int
    step: float
    elements: int
    Q: Array
    R: Array
    S: Array
    P: Array
    K: Array
    V: Array | None
    records: tuple[SolverRecord, ...]

    @property
    def size(self) -> float:
        """The size of the weights, by which the cost is divided before it is solved."""
        weights = (self.Q, self.R, self.S, self.P / self.horizon)
        return float(max(np.linalg.norm(weight, 2) for weight in weights))


def weights(settings: Nmpc, plant: Plant) -> tuple[Array, Array, Array, Array | None]:
    """Q, R, S and, if the user gave it, P."""
    inputs = plant.scales.u[plant.index("inputs", settings.driven(plant))]

    def weight(name: str, scale: Array, default: float = 1.0) -> Array:
        given = getattr(settings, name)
        matrix = scaled_weight(given, name, scale, settings.coordinates, definite=False)
        return matrix * default if given is None else matrix

    R, S = weight("R", inputs, INPUT_WEIGHT), weight("move_weight", inputs, INPUT_WEIGHT)
    least, *_, most = np.linalg.eigvalsh(R + S).repeat(2)
    if least <= 1e-14 * most:
        raise InputError("leaves an input free of cost; make R or move_weight definite", "R")
    P = None if settings.terminal_weight is None else weight("terminal_weight", plant.scales.x)
    Q = weight("Q", plant.scales.x)
    if settings.Q is None:
        # Under a fault the estimate and the target of an unmeasured state are both wrong, and a
        # plan that chases them drives the measured ones away.
        trusted = plant.linearise().C.any(axis=0) | np.isin(plant.states, settings.tracked or ())
        Q = np.diag(np.where(trusted, 1.0, UNMEASURED_WEIGHT))
    return Q, R, S, P


def scaled_pair(settings: Nmpc, plant: Plant) -> tuple[Array, Array]:
    """A and B at the operating point."""
    chosen, scales = plant.index("inputs", settings.driven(plant)), plant.scales
    linear, sx = plant.linearise().checked(), scales.x[:, None]
    return linear.A * scales.x / sx, linear.B[:, chosen] * scales.u[chosen] / sx


def grid(settings: Nmpc, plant: Plant) -> tuple[int, float, int]:
    """The number of steps in a plan, their length, and the collocation elements in each."""
    period, (A, B) = settings.period(plant), scaled_pair(settings, plant)
    step = settings.prediction_step or period
    if step < period * (1 - 1e-9):
        raise InputError(f"must be at least the sample time, {period:g}", "prediction_step")
    if settings.horizon is None and settings.prediction_step is None:
        poles = np.linalg.eigvals(A)
        # Growth and oscillation must be followed; a mode that dies within the step need not be.
        lively = np.abs(poles[poles.real > -np.abs(poles.imag)]).max(initial=0.0)
        longest = min(plant.scales.time / HORIZON, 0.3 / lively if lively else np.inf)
        step = period * max(math.floor(longest / period + 1e-6), 1)
    enough = (k for k in range(1, MAX_ELEMENTS) if step_error(A, B, step, k) <= STEP_ERROR)
    return settings.horizon or HORIZON, step, settings.elements or next(enough, MAX_ELEMENTS)


def step_error(A: Array, B: Array, step: float, elements: int) -> float:
    """The error of collocation over one step of the linear model, relative to the step's effect."""
    n, m = B.shape
    both = np.block([[A, B], [np.zeros((m, n + m))]]) * step / elements
    matrix = np.kron(SLOPES, np.eye(n + m)) - np.kron(np.eye(2), both)
    one = np.linalg.solve(matrix, np.kron(SLOPES.sum(1)[:, None], np.eye(n + m)))[n + m :]
    exact = np.hstack(discretise(A, B, step))
    error = np.linalg.matrix_power(one, elements)[:n] - exact
    return float(np.abs(error).max() / max(np.abs(exact).max(), 1.0))


def tune(settings: Nmpc, plant: Plant) -> NmpcDesign:
    """Fill in every default."""
    Q, R, S, P = weights(settings, plant)
    horizon, step, elements = grid(settings, plant)
    A, B = scaled_pair(settings, plant)
    growth = unreachable_poles(A, B).real.max(initial=-np.inf) * plant.scales.time
    if growth > 1e-6 and B.shape[1] == len(plant.inputs):
        raise DesignError(
            f"the unstable pole at {growth / plant.scales.time:.4g} cannot be moved by any input"
        )
    size = np.linalg.norm(R + S, 2)
    try:
        (K, V, first), (_, far, second) = (
            solve_lqr(*discretise(A, B, length), Q / size, (R + S) / size, discrete=True)
            for length in (settings.period(plant), step)
        )
    except DesignError:
        return NmpcDesign(
            horizon, step, elements, Q, R, S, Q if P is None else P, 0 * B.T, None, ()
        )
    P = far * size if P is None else P
    return NmpcDesign(horizon, step, elements, Q, R, S, P, K, V * size, (first, second))
