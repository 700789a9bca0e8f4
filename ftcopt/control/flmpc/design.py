"""The offline part of FLMPC: the choice of outputs and tuning, and the poles of the loop."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ftcopt.arrays import Array, scaled_map, unscaled_form, unscaled_map
from ftcopt.control.features import travel_times
from ftcopt.control.flmpc.equations import LinearMpc, weights
from ftcopt.control.flmpc.settings import MAX_HORIZON, FlmpcSettings
from ftcopt.control.held import by_preference, judged
from ftcopt.control.lqr import regulator
from ftcopt.control.noise import QUIET, spread, state_scatter
from ftcopt.control.predictive.settings import check_limits
from ftcopt.errors import DesignError, FtcoptError, InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import NormalForm, affine_fields, normal_form
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context
from ftcopt.solvers.record import SolverRecord

MAX_CHOICES = 200
# With its input held, the loop must keep this share of the decay rate that a continuous law gives.
KEPT_RATE = 0.05
# Limits are predicted while a change of v shifts the next ones by at most this times itself.
LIMIT_SHIFT = 2.0
# The factors on the default time constant that are tried against noise.
SLOWER = (2, 4, 8)


@dataclass(frozen=True)
class FlmpcDesign:
    """The linear MPC, and the poles of the loop from sample to sample, the slowest first.

    ``backup`` is the LQR gain, in the plant's units, for when no plan is left.
    """

    linear: LinearMpc
    poles: np.ndarray
    predict_limits: bool
    backup: Array
    record: SolverRecord

    def stored(self) -> dict[str, Any]:
        """Its entry in design.json, in the plant's units."""
        linear, form = self.linear, self.linear.form
        e, v = form.scale, linear.v_scale
        return {
            "evidence": "linear",
            "inputs": form.inputs,
            "outputs": form.outputs,
            "relative_degrees": form.degrees,
            "zeros": [[pole.real, pole.imag] for pole in form.zeros],
            "coefficients": linear.coefficients,
            "prediction_horizon": linear.horizon,
            "control_horizon": linear.moves,
            "predict_limits": self.predict_limits,
            "output_weight": unscaled_form(linear.Q, linear.y_scale),
            "move_weight": unscaled_form(linear.R, v),
            "A": unscaled_map(linear.A, e),
            "B": unscaled_map(linear.B, e, v),
            "K": unscaled_map(linear.K, v, np.append(e, v)),
            "poles": [[pole.real, pole.imag] for pole in self.poles],
            "radius": abs(self.poles[0]),
            "backup_gain": self.backup,
        }


def checked_form(settings: FlmpcSettings, plant: Plant, first: Sequence[str]) -> NormalForm:
    """The normal form, once the settings are found to fit it."""
    form = chosen_form(settings, plant, first)
    given_coefficients(settings, form)
    weights(settings, *[np.ones(len(form.outputs))] * 2)
    if settings.control_horizon > (settings.prediction_horizon or MAX_HORIZON):
        raise InputError(
            f"is shorter than control_horizon ({settings.control_horizon}); change one of them",
            "prediction_horizon",
        )
    if settings.every(plant) % settings.updates:
        raise InputError(
            f"must divide the {settings.every(plant)} samples of the study in one of its own; "
            "give the controller a longer sample_time than the study",
            "updates",
        )
    check_limits(settings.limits, plant, "input of this controller", form.inputs)
    return form


def chosen_form(settings: FlmpcSettings, plant: Plant, first: Sequence[str] = ()) -> NormalForm:
    """The normal form of the given outputs, else of the first with stable zero dynamics.

    The variables in ``first`` are tried before the others.
    """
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
    held, objections = by_preference(plant, first), []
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


def given_coefficients(settings: FlmpcSettings, form: NormalForm) -> list[Array] | None:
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


def _slopes(plant: Plant, linear: LinearMpc) -> tuple[Array, Array, Array]:
    """At the operating point: the slopes of e and of v by the states, and of v by u, all scaled."""
    form, chosen = linear.form, plant.index("inputs", linear.form.inputs)
    u, sx, su = plant.u[chosen], plant.scales.x, plant.scales.u[chosen]

    def slope(value: ca.SX, by: ca.SX) -> Array:
        flat = plant.call(plant.function([ca.vec(ca.jacobian(value, by))]), plant.operating_point.x)
        return flat.reshape(value.numel(), -1, order="F")

    highest = ca.DM(linear.top) * (form.drift + form.gain @ u)
    chains = scaled_map(slope(form.coordinates, plant.x), form.scale, sx)
    return chains, linear.low @ chains + slope(highest, plant.x) * sx, slope(highest, u) * su


def predicts_limits(settings: FlmpcSettings, plant: Plant, linear: LinearMpc) -> bool:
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


def loop_poles(settings: FlmpcSettings, plant: Plant, linear: LinearMpc) -> np.ndarray:
    """The poles, from sample to sample, of the linearised plant under the controller as it runs."""
    model, (chains, law, gain) = scaled_model(plant).checked(), _slopes(plant, linear)
    A, B = model.A, model.B[:, plant.index("inputs", linear.form.inputs)] @ np.linalg.inv(gain)
    n, k = B.shape
    if settings.continuous:
        (A, B), updates = discretise(A - B @ law, B, linear.period), 1
    else:
        (A, B), updates = discretise(A, B, linear.period / settings.updates), settings.updates
        A = A - B @ law
    flow = np.linalg.matrix_power(np.block([[A, B], [np.zeros((k, n)), np.eye(k)]]), updates)
    decide = np.eye(n + k)
    decide[n:] -= linear.K @ block_diag(chains, np.eye(k))
    poles = np.linalg.eigvals(flow @ decide)
    return poles[np.argsort(-np.abs(poles), kind="stable")]


def tune_in(settings: FlmpcSettings, context: Context) -> FlmpcDesign:
    """The design that holds what must recover, and is as quick as the stated noise allows."""
    plant, first = context.plant, judged(context)
    if settings.output is None and first:
        outputs = list(chosen_form(settings, plant, first).outputs)
        with contextlib.suppress(DesignError):
            return tune_in(settings.model_copy(update={"output": outputs}), context)
    best = tune(settings, plant)
    if not (settings._tuned_by_default() and (scatter := state_scatter(context)).any()):
        return best
    beta, least = (
        best.linear.coefficients[0],
        input_noise(plant, best.linear, scatter, settings.offset_free),
    )
    for factor in SLOWER:
        if least <= QUIET:
            break
        slower = {"time_constant": factor * beta[1] / (len(beta) - 1)}
        with contextlib.suppress(DesignError):
            found = tune(settings.model_copy(update=slower), plant)
            # The noise in the terms that the law cancels does not fall with its speed.
            if (
                noise := input_noise(plant, found.linear, scatter, settings.offset_free)
            ) < 0.8 * least:
                best, least = found, noise
    return best


def input_noise(plant: Plant, linear: LinearMpc, scatter: Array, offset_free: bool) -> float:
    """The most by which noise of this covariance on the scaled states moves a scaled input."""
    chains, law, gain = _slopes(plant, linear)
    form, K = linear.form, linear.K[:, : len(chains)]
    # A learned error of the rates holds the noise over the time for which it is averaged. It moves
    # each derivative of an output as a state moves the derivative before.
    drift = chains * form.scale[:, None] / (linear.period * max(4, linear.horizon / 5))
    links = np.roll(drift, 1, axis=0) * (np.array(form.orders) > 0)[:, None] / form.scale[:, None]
    tops = linear.top[:, None] * drift[np.cumsum(form.degrees) - 1]
    learned = ((linear.low + K) @ links + tops) * offset_free
    slopes = np.linalg.solve(gain, law + K @ chains + learned)
    return float(spread(slopes, scatter).max())


def tune(settings: FlmpcSettings, plant: Plant) -> FlmpcDesign:
    """Fill in every default. Refuses an unstable or a stalled loop."""
    form = chosen_form(settings, plant)
    form.require_minimum_phase(plant)
    period = settings.every(plant) * plant.sample_time
    if (given := given_coefficients(settings, form)) is not None:
        choices = [given]
    else:
        usual = max(plant.scales.time, 3 * period, travel_times(plant, form.inputs).max() / 2)
        lags = [usual * factor for factor in (1, 2, 0.5, 4, 0.25)]
        choices = [
            [np.array([math.comb(r, i) * lag**i for i in range(r + 1)]) for r in form.degrees]
            for lag in ([settings.time_constant] if settings.time_constant else lags)
        ]
    least = np.inf
    for betas in choices:
        linear = LinearMpc(settings, form, betas, period)
        poles = loop_poles(settings, plant, linear)
        ideal = loop_poles(settings.model_copy(update={"continuous": True}), plant, linear)
        least = min(least, abs(poles[0]))
        if abs(poles[0]) < min(abs(ideal[0]) ** KEPT_RATE, 1):
            Q, R = np.eye(len(plant.states)), np.eye(len(betas))
            backup, _, record = regulator(plant, list(form.inputs), Q, R, period)
            predicts = predicts_limits(settings, plant, linear)
            return FlmpcDesign(linear, poles, predicts, backup, record)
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
