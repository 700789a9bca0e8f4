"""The offline part of FLMPC: the outputs, the linear model that the law leaves, and its QP."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ftcopt.arrays import Array, checked_weight
from ftcopt.errors import DesignError, FtcoptError, InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import NormalForm, affine_fields, normal_form
from ftcopt.plant.linear import discretise

if TYPE_CHECKING:
    from ftcopt.control.flmpc.kind import Flmpc

MAX_HORIZON = 2000
MAX_CHOICES = 200
# The default horizon spans this many of the linear model's mean delays, β1 / β0.
SPAN = 3
# With its input held, the loop must keep this share of the decay rate that a continuous law gives.
KEPT_RATE = 0.05
# Limits are predicted while a change of v shifts the next ones by at most this times itself.
LIMIT_SHIFT = 2.0


def chosen_form(settings: Flmpc, plant: Plant) -> NormalForm:
    """The normal form of the given outputs, else of the first with stable zero dynamics."""
    inputs = settings.driven(plant)
    affine_fields(plant, inputs)
    if settings.output is not None:
        if len(settings.output) != len(inputs):
            raise InputError(
                f"lists {len(settings.output)} for the inputs {', '.join(inputs)}; give one output "
                "for each input",
                "output",
            )
        return normal_form(plant, settings.output, inputs)
    names = dict.fromkeys((*plant.tables.operating_point.wanted, *plant.outputs, *plant.states))
    held = [name for name in names if name in (*plant.outputs, *plant.states)]
    objections = []
    for outputs in itertools.islice(itertools.combinations(held, len(inputs)), MAX_CHOICES):
        with contextlib.suppress(InputError):
            form = normal_form(plant, outputs, inputs)
            try:
                form.require_minimum_phase(plant)
                return form
            except FtcoptError:
                objections.append(", ".join(outputs))
    cause = (
        f"holding {objections[0]} leaves zero dynamics that are not stable, and no other choice "
        "of outputs or states does better"
        if objections
        else "they do not move as many outputs or states independently"
    )
    raise DesignError(
        f"cannot linearise with {', '.join(inputs)}: {cause}; give other or fewer inputs, an "
        "expression as output, or use kind = 'nmpc'"
    )


def given_coefficients(settings: Flmpc, form: NormalForm) -> list[Array] | None:
    """β0 to βr for each output, checked, where the user gives them."""
    given = settings.coefficients
    if given is None:
        return None
    if settings.time_constant is not None:
        raise InputError("give either 'coefficients' or 'time_constant'", "time_constant")
    rows = given if given and isinstance(given[0], list) else [given] * len(form.outputs)
    if len(rows) != len(form.outputs):
        raise InputError(f"needs a row for each of {', '.join(form.outputs)}", "coefficients")
    found = [np.array(row, dtype=float) for row in rows]
    for beta, output, degree in zip(found, form.outputs, form.degrees, strict=True):
        if len(beta) != degree + 1:
            raise InputError(
                f"{output} has relative degree {degree}, so give {degree + 1} numbers, not "
                f"{len(beta)}",
                "coefficients",
            )
        if beta.min() <= 0 or np.roots(beta[::-1]).real.max() > -1e-9 * beta[0] / beta[1]:
            raise InputError(
                f"the linear model of {output} is not stable; give positive coefficients whose "
                "polynomial has its roots in the left half plane, or use time_constant",
                "coefficients",
            )
    return found


@dataclass(frozen=True)
class Linear:
    """e+ = A e + B v for the chains e and the new inputs v, both scaled, and the cost over it.

    The plant's e is divided by ``form.scale`` and its v by ``v_scale``, and v = ``low`` e +
    ``top`` y^(r). With s = (e, the previous v), the moves are the previous v + ``T`` w, and the
    cost is ``size`` (|w + ``G`` s|² + s' ``rest`` s). ``K`` s is minus the first free move.
    """

    form: NormalForm
    coefficients: list[Array]
    period: float
    horizon: int
    moves: int
    v_scale: Array
    output_weight: Array
    move_weight: Array
    A: Array
    B: Array
    low: Array
    top: Array
    T: Array
    G: Array
    rest: Array
    size: float

    @property
    def heads(self) -> list[int]:
        """Where each output itself lies in e."""
        return [i for i, order in enumerate(self.form.orders) if order == 0]

    @property
    def K(self) -> Array:
        """The gain while no limit binds."""
        return self.T[: len(self.v_scale)] @ self.G

    def outputs(self, e: Array, v: Array) -> Array:
        """The predicted deviations of the outputs in the plant's units; ``v`` has a row a move."""
        path = [e]
        for j in range(self.horizon):
            path.append(self.A @ path[-1] + self.B @ v[min(j, self.moves - 1)])
        return (np.array(path) * self.form.scale)[:, self.heads]


def weights(settings: Flmpc, y_scale: Array, v_scale: Array) -> tuple[Array, Array]:
    """The weights on the scaled outputs and moves."""

    def scaled(key: str, scale: Array) -> Array:
        given = getattr(settings, key)
        if given is None:
            return np.eye(len(scale))
        weight = checked_weight(given, key, len(scale))
        return weight if settings.coordinates == "scaled" else weight * np.outer(scale, scale)

    return scaled("output_weight", y_scale), scaled("move_weight", v_scale)


def linear_model(settings: Flmpc, plant: Plant, form: NormalForm, betas: list[Array]) -> Linear:
    """Discretise Σ βi y^(i) = v with v held, and condense the cost of the horizon."""
    period, k, n = settings.every(plant) * plant.sample_time, len(betas), len(form.scale)
    heads = [i for i, order in enumerate(form.orders) if order == 0]
    v_scale = form.scale[heads] * [beta[0] for beta in betas]
    low = block_diag(*(beta[:-1] for beta in betas)) * form.scale / v_scale[:, None]
    top = np.array([beta[-1] for beta in betas]) / v_scale
    shift = block_diag(*(np.eye(r, k=1) for r in form.degrees)) * form.scale / form.scale[:, None]
    drive = block_diag(*(np.eye(r)[:, -1:] for r in form.degrees)) / top / form.scale[:, None]
    A, B = discretise(shift - drive @ low, drive, period)

    span = math.ceil(SPAN * max(beta[1] / beta[0] for beta in betas) / period - 1e-6)
    horizon = settings.prediction_horizon or max(min(span, MAX_HORIZON), settings.control_horizon)
    moves = min(settings.control_horizon, horizon)
    Q, R = weights(settings, form.scale[heads], v_scale)
    size = float(np.diag(Q).max())
    # Rows over (e, the previous v, the changes of v).
    unit = np.eye(n + k + k * moves)
    e, v, cost = unit[:n], unit[n : n + k], block_diag(np.zeros((n + k, n + k)), *[R] * moves)
    for j in range(horizon):
        if j < moves:
            v = v + unit[n + k + k * j :][:k]
        e = A @ e + B @ v
        cost = cost + e[heads].T @ Q @ e[heads]
    cost = cost / size
    # In w = L'Δv the Hessian is the identity, which suits both solvers whatever the tuning.
    try:
        L = np.linalg.cholesky(cost[n + k :, n + k :])
    except np.linalg.LinAlgError:
        raise InputError("is too small beside output_weight; raise it", "move_weight") from None
    inverse = solve_triangular(L, np.eye(len(L)), lower=True)
    G = inverse @ cost[n + k :, : n + k]
    T = np.kron(np.tri(moves), np.eye(k)) @ inverse.T
    rest = cost[: n + k, : n + k] - G.T @ G
    return Linear(
        form, betas, period, horizon, moves, v_scale, Q, R, A, B, low, top, T, G, rest, size
    )


def _slopes(plant: Plant, linear: Linear) -> tuple[Array, Array, Array]:
    """At the operating point: the slopes of e and of v by the scaled states, and of v by u."""
    form, sx = linear.form, plant.scales.x
    u = plant.u[plant.index("inputs", form.inputs)]

    def slope(value: ca.SX, by: ca.SX) -> Array:
        flat = plant.call(plant.function([ca.vec(ca.jacobian(value, by))]), plant.operating_point.x)
        return flat.reshape(value.numel(), -1, order="F")

    highest = ca.DM(linear.top) * (form.drift + form.gain @ u)
    chains = slope(form.coordinates, plant.x) * sx / form.scale[:, None]
    return chains, linear.low @ chains + slope(highest, plant.x) * sx, slope(highest, u)


def predicts_limits(settings: Flmpc, plant: Plant, linear: Linear) -> bool:
    """Whether the limits of later moves are those of the predicted states.

    They come from the last plan. Where a change of v shifts the next limits by much more than
    itself, each plan would be forced to overcorrect the one before.
    """
    if settings.predict_limits is not None:
        return settings.predict_limits
    chains, law, _ = _slopes(plant, linear)
    outer = [name not in linear.form.internal for name in plant.states]
    shift = law[:, outer] @ np.linalg.solve(chains[:, outer], linear.B)
    return bool(np.abs(np.linalg.eigvals(shift)).max() <= LIMIT_SHIFT)


def loop_poles(settings: Flmpc, plant: Plant, linear: Linear) -> np.ndarray:
    """The poles, from sample to sample, of the linearised plant under the controller as it runs."""
    sx, model = plant.scales.x, plant.linearise().checked()
    chains, law, gain = _slopes(plant, linear)
    A = model.A * sx / sx[:, None]
    B = model.B[:, plant.index("inputs", linear.form.inputs)] / sx[:, None] @ np.linalg.inv(gain)
    n, k = B.shape
    if settings.continuous:
        A, B = discretise(A - B @ law, B, linear.period)
        flow = np.block([[A, B], [np.zeros((k, n)), np.eye(k)]])
    else:
        A, B = discretise(A, B, linear.period / settings.updates)
        part = np.block([[A - B @ law, B], [np.zeros((k, n)), np.eye(k)]])
        flow = np.linalg.matrix_power(part, settings.updates)
    decide = np.eye(n + k)
    decide[n:] -= linear.K @ block_diag(chains, np.eye(k))
    poles = np.linalg.eigvals(flow @ decide)
    return poles[np.argsort(-np.abs(poles), kind="stable")]


def tune(settings: Flmpc, plant: Plant) -> tuple[Linear, np.ndarray]:
    """The linear model and the poles of the loop. Refuses an unstable or a stalled loop."""
    form = chosen_form(settings, plant)
    form.require_minimum_phase(plant)
    period = settings.every(plant) * plant.sample_time
    if (given := given_coefficients(settings, form)) is not None:
        choices = [given]
    else:
        usual = max(plant.scales.time, 3 * period)
        lags = [usual * factor for factor in (1, 2, 0.5, 4, 0.25)]
        choices = [
            [np.array([math.comb(r, i) * lag**i for i in range(r + 1)]) for r in form.degrees]
            for lag in ([settings.time_constant] if settings.time_constant else lags)
        ]
    least = np.inf
    for betas in choices:
        linear = linear_model(settings, plant, form, betas)
        poles = loop_poles(settings, plant, linear)
        ideal = loop_poles(settings.model_copy(update={"continuous": True}), plant, linear)
        least = min(least, abs(poles[0]))
        if abs(poles[0]) < min(abs(ideal[0]) ** KEPT_RATE, 1):
            return linear, poles
    if least < 1:
        raise DesignError(
            f"an input held for {period / settings.updates:g} cannot cancel the fast dynamics "
            f"on the way to {', '.join(form.outputs)}, so the loop barely moves; sample faster, "
            "choose an output nearer to the input, or set continuous = true"
        )
    raise DesignError(
        f"the loop is not stable at the operating point (a pole of modulus {least:.4g} at a "
        f"sample time of {period:g}); sample faster, lengthen prediction_horizon, or set "
        "continuous = true"
    )
