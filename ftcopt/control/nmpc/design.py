"""The offline part of nonlinear MPC: checks, the horizon, the weights and the LQR law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array, unscaled_form, unscaled_map
from ftcopt.control.lqr import scaled_weight
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.predictive.settings import check_limits
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.memory import require_memory
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.simulation import Context, Controller
from ftcopt.solvers.integrate.schemes import RADAU_SLOPES
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord

HORIZON = 20
INPUT_WEIGHT = 0.1
UNMEASURED_WEIGHT = 1e-3
MAX_ELEMENTS = 4
STEP_ERROR = 0.02
# do-mpc takes minutes to set up a plan with more collocation elements than this.
MAX_DOMPC_ELEMENTS = 2000
# The least that was measured for an unknown, and for an entry in the dense QP of `realtime`.
BYTES_PER_UNKNOWN, BYTES_PER_ENTRY = 30_000, 32


@dataclass(frozen=True)
class NmpcDesign:
    """The cost is the sum of z'Qz + v'Rv + dv'S dv over ``horizon`` steps, and z'Pz at the end.

    z and v are the scaled deviations of the states and the ``inputs``. v = K z is the LQR law at
    the controller's sample time. Where there is none, K is zero and there are no ``records``.
    """

    inputs: list[str]
    horizon: int
    step: float
    elements: int
    Q: Array
    R: Array
    S: Array
    P: Array
    K: Array
    records: tuple[SolverRecord, ...]

    @property
    def size(self) -> float:
        """The size of the weights, by which the cost is divided before it is solved."""
        weights = (self.Q, self.R, self.S, self.P / self.horizon)
        return float(max(np.linalg.norm(weight, 2) for weight in weights))

    def weights(self, plant: Plant) -> dict[str, Array]:
        """Q, P, R and S in the plant's units, under the names of their settings."""
        sx, su = plant.scales.x, plant.scales.u[plant.index("inputs", self.inputs)]
        found = map(unscaled_form, (self.Q, self.P, self.R, self.S), (sx, sx, su, su))
        return dict(zip(("Q", "terminal_weight", "R", "move_weight"), found, strict=True))

    def stored(self, plant: Plant) -> dict[str, Any]:
        """Its entry in design.json."""
        steps = {"horizon": self.horizon, "prediction_step": self.step, "elements": self.elements}
        K = unscaled_map(self.K, plant.scales.u[plant.index("inputs", self.inputs)], plant.scales.x)
        return {"evidence": "linear", "inputs": self.inputs, **steps, "K": K, **self.weights(plant)}


def check_settings(settings: NmpcSettings, context: Context) -> None:
    """Refuse settings that do not fit the plant or the other parts of the study."""
    plant, inputs, backup = context.plant, settings.driven(context.plant), settings.backup
    if settings.continuous:
        raise InputError("a predictive controller acts at samples; remove it", "continuous")
    _weights(settings, plant)
    limited = [limit.name for limit in plant.limits]
    shown = list(dict.fromkeys((*plant.states, *plant.outputs, *inputs)))
    constraints = [*limited, *(change.name for change in settings.limits), *settings.sets]
    laws = [
        name
        for name, other in context.controllers.items()
        if not isinstance(other, NmpcSettings) and type(other).law is not Controller.law
    ]
    named: list[tuple[str, str, Any, Any]] = [
        ("sets", "set", settings.sets, context.sets),
        ("terminal_set", "set", [settings.terminal_set], context.sets),
        ("tracked", "state, output or input", settings.tracked or (), shown),
        ("hard", "limit or listed set", settings.hard, constraints),
        ("backup", "controller with an explicit law", [backup], laws),
    ]
    for key, what, names, choices in named:
        for name in names:
            if name is not None and name not in choices:
                raise unknown(what, name, choices, key)
    check_limits(settings.limits, plant, "variable", [*shown, *limited])
    if settings.tracked == []:
        raise InputError("is empty; name a state or an output", "tracked")
    if backup is not None and not set(context.controllers[backup].driven(plant)) & set(inputs):
        raise InputError(f"{backup!r} drives none of its inputs", "backup")


def _weights(settings: NmpcSettings, plant: Plant) -> tuple[Array, Array, Array, Array | None]:
    """The scaled Q, R, S and, if the user gave it, P."""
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


def scaled_pair(settings: NmpcSettings, plant: Plant) -> tuple[Array, Array]:
    """The scaled A and B at the operating point."""
    linear = scaled_model(plant).checked()
    return linear.A, linear.B[:, plant.index("inputs", settings.driven(plant))]


def grid(settings: NmpcSettings, plant: Plant) -> tuple[int, float, int]:
    """The number of steps in a plan, their length, and the collocation elements in each."""
    period, (A, B) = settings.period(plant), scaled_pair(settings, plant)
    step = settings.prediction_step or period
    if step < period * (1 - 1e-9):
        raise InputError(f"must be at least the sample time, {period:g}", "prediction_step")
    if settings.horizon is None and settings.prediction_step is None:
        poles = np.linalg.eigvals(A)
        # Growth and oscillation must be followed; a mode that dies within the step need not be.
        fastest = np.abs(poles[poles.real > -np.abs(poles.imag)]).max(initial=0.0)
        longest = min(plant.scales.time / HORIZON, 0.3 / fastest if fastest else np.inf)
        step = period * max(math.floor(longest / period + 1e-6), 1)
    enough = (k for k in range(1, MAX_ELEMENTS) if step_error(A, B, step, k) <= STEP_ERROR)
    horizon, elements = settings.horizon or HORIZON, settings.elements or next(enough, MAX_ELEMENTS)
    _check_size(settings, plant, horizon, elements)
    return horizon, step, elements


def _check_size(settings: NmpcSettings, plant: Plant, horizon: int, elements: int) -> None:
    """Refuse a plan that could not be built."""
    what = f"a plan of {horizon} steps with {elements} elements each"
    remedy = "take fewer steps, with a longer prediction_step, or fewer elements"
    if settings.backend == "do-mpc" and horizon * elements > MAX_DOMPC_ELEMENTS:
        limit = f"the {MAX_DOMPC_ELEMENTS:,} elements that do-mpc can set up"
        raise InputError(f"{what} exceeds {limit}; {remedy}", "horizon")
    points, inputs = len(RADAU_SLOPES) * elements, len(settings.driven(plant))
    size = BYTES_PER_UNKNOWN * horizon * (points * len(plant.states) + inputs)
    if settings.backend == "realtime":
        sides = sum(
            math.isfinite(side) for limit in plant.limits for side in (limit.min, limit.max)
        )
        size += BYTES_PER_ENTRY * horizon**2 * (points * sides + inputs) * (sides + inputs)
    require_memory(size, what, remedy, "horizon")


def step_error(A: Array, B: Array, step: float, elements: int) -> float:
    """The error of collocation over one step of the linear model, relative to the step's effect."""
    (n, m), slopes = B.shape, np.array(RADAU_SLOPES)
    both = np.block([[A, B], [np.zeros((m, n + m))]]) * step / elements
    matrix = np.kron(slopes, np.eye(n + m)) - np.kron(np.eye(2), both)
    one = np.linalg.solve(matrix, np.kron(slopes.sum(1)[:, None], np.eye(n + m)))[n + m :]
    exact = np.hstack(discretise(A, B, step))
    error = np.linalg.matrix_power(one, elements)[:n] - exact
    return float(np.abs(error).max() / max(np.abs(exact).max(), 1.0))


def tune(settings: NmpcSettings, plant: Plant) -> NmpcDesign:
    """Fill in every default."""
    Q, R, S, P = _weights(settings, plant)
    horizon, step, elements = grid(settings, plant)
    A, B = scaled_pair(settings, plant)
    growth = unreachable_poles(A, B).real.max(initial=-np.inf) * plant.scales.time
    if growth > 1e-6 and B.shape[1] == len(plant.inputs):
        raise DesignError(
            f"the unstable pole at {growth / plant.scales.time:.4g} cannot be moved by any input"
        )
    size, known = np.linalg.norm(R + S, 2), (settings.driven(plant), horizon, step, elements)
    try:
        (K, _, first), (_, far, second) = (
            solve_lqr(*discretise(A, B, length), Q / size, (R + S) / size, discrete=True)
            for length in (settings.period(plant), step)
        )
    except DesignError:
        return NmpcDesign(*known, Q, R, S, Q if P is None else P, 0 * B.T, ())
    return NmpcDesign(*known, Q, R, S, far * size if P is None else P, K, (first, second))
