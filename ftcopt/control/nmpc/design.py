"""The offline part of nonlinear MPC: checks, the horizon, the weights and the LQR law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ftcopt.arrays import Array, unscaled_form, unscaled_map
from ftcopt.control.dead_time import detuning, mismatch, process_dead_times
from ftcopt.control.features import (
    approximations,
    is_batch,
    own_states,
    scaled_slopes,
    travel_times,
)
from ftcopt.control.lqr import gain_mismatch, scaled_weight, state_weight
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.nmpc.tree import ESTIMATE, HIGH, LOW, combinations
from ftcopt.control.noise import QUIET, spread, state_scatter
from ftcopt.control.predictive.settings import check_limits
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.memory import require_memory
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.simulation import Context, Controller
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.integrate.schemes import RADAU_SLOPES
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord

HORIZON = 20
INPUT_WEIGHT = 0.1
UNMEASURED_WEIGHT = 1e-3
MAX_ELEMENTS = 4
STEP_ERROR = 0.02
LEAST_DISTANCE = 0.02
# The Padé approximation holds up to this frequency, in radians per dead time.
BANDWIDTH = 3.0
# An equilibrium that steepens magnifies an estimate's error, so a plan must approach over several
# readings. This is in radians per step.
EQUILIBRIUM_BANDWIDTH = 0.5
# do-mpc takes minutes to set up a plan with more collocation elements than this.
MAX_DOMPC_ELEMENTS = 2000
# The most states and inputs for a Riccati recursion; twice as many where a plan has many moves.
MOST_RECURSED = 12
MOST_UNCERTAIN = 6
# The least that was measured for an unknown, and for its slope by a move where that is kept.
BYTES_PER_UNKNOWN, BYTES_PER_ENTRY = 30_000, 32


@dataclass(frozen=True)
class NmpcDesign:
    """The cost is the sum of z'Qz + v'Rv + dv'S dv over ``horizon`` steps, and z'Pz at the end.

    z and v are the scaled deviations of the states and the ``inputs``. v = K z is the LQR law at
    the controller's sample time. Where there is none, K is zero and there are no ``records``.

    An input with a rate limit moves along a ramp in each step, so its position is a further state,
    and P weighs that too. What the plan chooses for it is the move, in the scaled ``units``; those
    are zero for the other inputs.
    """

    inputs: list[str]
    horizon: int
    step: float
    elements: int
    units: Array
    Q: Array
    R: Array
    S: Array
    P: Array
    K: Array
    records: tuple[SolverRecord, ...]

    @property
    def size(self) -> float:
        """The size of the weights, by which the cost is divided before it is solved."""
        weights = (*ramped_weights(self.Q, self.R, self.S, self.units), self.P / self.horizon)
        return float(max(np.linalg.norm(weight, 2) for weight in weights))

    def weights(self, plant: Plant) -> dict[str, Array]:
        """Q, P, R and S in the plant's units, under the names of their settings."""
        n = len(own_states(plant))
        sx, su = plant.scales.x[:n], plant.scales.u[plant.index("inputs", self.inputs)]
        scaled = (self.Q[:n, :n], self.P[:n, :n], self.R, self.S)
        found = map(unscaled_form, scaled, (sx, sx, su, su))
        return dict(zip(("Q", "terminal_weight", "R", "move_weight"), found, strict=True))

    def stored(self, plant: Plant) -> dict[str, Any]:
        """Its entry in design.json."""
        steps = {"horizon": self.horizon, "prediction_step": self.step, "elements": self.elements}
        K = unscaled_map(self.K, plant.scales.u[plant.index("inputs", self.inputs)], plant.scales.x)
        found = {"evidence": "linear", "inputs": self.inputs, **steps, "K": K}
        return found | self.weights(plant) | approximations(plant)


def ramped_weights(Q: Array, R: Array, S: Array, units: Array) -> tuple[Array, Array, Array]:
    """Q, R and S, where each input with a rate limit is a state and its move an input."""
    held, slewed = np.outer(units == 0, units == 0), np.flatnonzero(units)
    return block_diag(Q, R[np.ix_(slewed, slewed)]), R * held + S * np.outer(units, units), S * held


def _ramped_pair(A: Array, B: Array, units: Array, step: float) -> tuple[Array, Array]:
    """A and B for the same variables."""
    slewed = units > 0
    top = np.hstack([A, B[:, slewed]])
    lower = np.diag(units / step)[slewed]
    return np.pad(top, ((0, len(lower)), (0, 0))), np.vstack([B * ~slewed, lower])


def check_settings(settings: NmpcSettings, context: Context) -> None:
    """Refuse settings that do not fit the plant or the other parts of the study."""
    plant, inputs, backup = context.plant, settings.driven(context.plant), settings.backup
    if settings.continuous:
        raise InputError("a predictive controller acts at samples; remove it", "continuous")
    _weights(settings, plant)
    limited = [limit.name for limit in plant.limits]
    shown = list(dict.fromkeys((*own_states(plant), *plant.outputs, *inputs)))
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
    _check_uncertain(settings, plant)
    if settings.qp_iterations and settings.backend != "realtime":
        raise InputError('needs backend = "realtime"; bound IPOPT by iterations', "qp_iterations")
    if settings.tracked == []:
        raise InputError("is empty; name a state or an output", "tracked")
    if backup is not None and not set(context.controllers[backup].driven(plant)) & set(inputs):
        raise InputError(f"{backup!r} drives none of its inputs", "backup")


def _check_uncertain(settings: NmpcSettings, plant: Plant) -> None:
    names = (*plant.parameters, *plant.faults, *plant.disturbances)
    for name in settings.uncertain:
        if name not in names:
            raise unknown("parameter, fault or disturbance", name, names, "uncertain")
    if len(settings.uncertain) > MOST_UNCERTAIN:
        raise InputError(
            f"has {len(settings.uncertain)} names, and each doubles the branches; "
            f"keep the {MOST_UNCERTAIN} that matter most",
            "uncertain",
        )


def _weights(settings: NmpcSettings, plant: Plant) -> tuple[Array, Array, Array, Array | None]:
    """The scaled Q, R, S and, if the user gave it, P."""
    inputs = plant.scales.u[plant.index("inputs", settings.driven(plant))]

    slewed = travel_times(plant, settings.driven(plant)) > 0

    def weight(name: str, default: float) -> Array:
        given = getattr(settings, name)
        matrix = scaled_weight(given, name, inputs, settings.coordinates, definite=False)
        if matrix[np.ix_(slewed, ~slewed)].any():
            raise InputError("cannot couple an input with a rate limit to one without", name)
        return matrix * default if given is None else matrix

    # A batch has no steady inputs to stay near.
    R, S = weight("R", INPUT_WEIGHT * (not is_batch(plant))), weight("move_weight", INPUT_WEIGHT)
    least, *_, most = np.linalg.eigvalsh(R + S).repeat(2)
    if least <= 1e-14 * most:
        raise InputError("leaves an input free of cost; make R or move_weight definite", "R")
    Q, P = (
        state_weight(getattr(settings, name), name, plant, settings.coordinates)
        for name in ("Q", "terminal_weight")
    )
    if settings.Q is None:
        # Under a fault the estimate and the target of an unmeasured state are both wrong, and a
        # plan that chases them drives the measured ones away.
        read = output_slopes(plant, plant.outputs)[0].any(axis=0)
        trusted = read | np.isin(plant.states, settings.tracked or ())
        Q = Q * np.where(trusted, 1.0, UNMEASURED_WEIGHT) * (not is_batch(plant))
    return Q, R, S, None if settings.terminal_weight is None else P


def output_slopes(plant: Plant, names: Sequence[str]) -> tuple[Array, Array]:
    """The scaled slopes of the present values of ``names``, by the states and by the inputs."""
    scales = plant.scales.named
    return scaled_slopes(plant, column(*(plant.terms[name] / scales[name] for name in names)))


def tracking_weights(plant: Plant, design: NmpcDesign, names: Sequence[str]) -> Array:
    """For a batch: 1 / distance² for each of ``names``, in scales.

    The distance is that by which a scale of the inputs moves it within a plan, from the start. A
    plan has no steady inputs to lean on, so a weight that a wide scale made weak would not track.
    """
    linear, chosen = scaled_model(plant).checked(), plant.index("inputs", design.inputs)
    C, D = output_slopes(plant, names)
    effect = C @ discretise(linear.A, linear.B, design.horizon * design.step)[1] + D
    distance = np.linalg.norm(effect[:, chosen], axis=1)
    return np.clip(np.where(distance > 0, distance, 1), LEAST_DISTANCE, 1) ** -2.0


def scaled_pair(settings: NmpcSettings, plant: Plant) -> tuple[Array, Array]:
    """The scaled A and B at the operating point."""
    linear = scaled_model(plant).checked()
    return linear.A, linear.B[:, plant.index("inputs", settings.driven(plant))]


def grid(settings: NmpcSettings, plant: Plant) -> tuple[int, float, int]:
    """The number of steps in a plan, their length, and the collocation elements in each."""
    period, (A, B) = settings.period(plant), scaled_pair(settings, plant)
    step, own = settings.prediction_step or period, len(own_states(plant))
    if step < period * (1 - 1e-9):
        raise InputError(f"must be at least the sample time, {period:g}", "prediction_step")
    if settings.horizon is None and settings.prediction_step is None:
        poles = np.linalg.eigvals(A[:own, :own])
        # Growth and oscillation must be followed; a mode that dies within the step need not be.
        fastest = np.abs(poles[poles.real > -np.abs(poles.imag)]).max(initial=0.0)
        span = plant.scales.time + response_delay(settings, plant)
        longest = min(span / HORIZON, 0.3 / fastest if fastest else np.inf)
        # However the plant rings, a plan must last until its first move has an effect.
        least = math.ceil(response_delay(settings, plant) / (0.75 * HORIZON * period))
        step = period * max(math.floor(longest / period + 1e-6), least, 1)
    enough = (k for k in range(1, MAX_ELEMENTS) if step_error(A, B, step, k, own) <= STEP_ERROR)
    horizon, elements = settings.horizon or HORIZON, settings.elements or next(enough, MAX_ELEMENTS)
    _check_size(settings, plant, horizon, elements)
    return horizon, step, elements


def _check_size(settings: NmpcSettings, plant: Plant, horizon: int, elements: int) -> None:
    """Refuse a plan that could not be built."""
    branches = len(combinations([[ESTIMATE, LOW, HIGH]] * len(settings.uncertain)))
    what = f"a plan of {horizon} steps with {elements} elements each"
    what += f" on {branches} branches" * (branches > 1)
    remedy = "take fewer steps, with a longer prediction_step, or fewer elements"
    if settings.backend == "do-mpc" and branches * horizon * elements > MAX_DOMPC_ELEMENTS:
        limit = f"the {MAX_DOMPC_ELEMENTS:,} elements that do-mpc can set up"
        raise InputError(f"{what} exceeds {limit}; {remedy}", "horizon")
    states, inputs = len(plant.states), len(settings.driven(plant))
    unknowns = branches * horizon * (len(RADAU_SLOPES) * elements * states + inputs)
    size = BYTES_PER_UNKNOWN * unknowns
    if settings.backend == "realtime" and is_condensed(states, inputs, horizon):
        size += BYTES_PER_ENTRY * unknowns * horizon * inputs
    require_memory(size, what, remedy, "horizon")


def is_condensed(states: int, inputs: int, horizon: int) -> bool:
    """Whether `realtime` eliminates the states, where a Riccati recursion would be too long."""
    size = states + inputs
    return size > (MOST_RECURSED if horizon * inputs <= 8 * size else 2 * MOST_RECURSED)


def response_delay(settings: NmpcSettings, plant: Plant) -> float:
    """The longest dead time within the process, plus the longest that an input takes to travel."""
    lengths = [item.length for item in process_dead_times(plant)]
    return max(lengths, default=0.0) + travel_times(plant, settings.driven(plant)).max()


def step_error(A: Array, B: Array, step: float, elements: int, own: int | None = None) -> float:
    """The error of collocation over one step of the linear model, relative to the step's effect.

    Only the first ``own`` states count. A plant with many of them has modes of every speed, and
    pays dearly for each element. So there only the effect of the inputs counts, and the modes that
    last through the step.
    """
    (n, m), slopes = B.shape, np.array(RADAU_SLOPES)
    both = np.block([[A, B], [np.zeros((m, n + m))]]) * step / elements
    matrix = np.kron(slopes, np.eye(n + m)) - np.kron(np.eye(2), both)
    one = np.linalg.solve(matrix, np.kron(slopes.sum(1)[:, None], np.eye(n + m)))[n + m :]
    exact = np.hstack(discretise(A, B, step))
    error = np.linalg.matrix_power(one, elements)[:n] - exact
    if (own or n) > MOST_RECURSED:
        poles = np.linalg.eigvals(A) * step
        z = poles[poles.real > -1] / elements
        modes = ((6 + 2 * z) / (6 - 4 * z + z**2)) ** elements * np.exp(-z * elements) - 1
        return float(
            np.abs(np.append(modes, error[:own, n:] / max(np.abs(exact[:own, n:]).max(), 1))).max()
        )
    return float(np.abs(error[:own]).max() / max(np.abs(exact[:own]).max(), 1.0))


def plan_weights(plant: Plant, design: NmpcDesign, followed: Sequence[str]) -> list[Array]:
    """Q, R, S and P of the problem, whose last states are those that a batch has ``followed``."""
    Q, R, S = ramped_weights(design.Q, design.R, design.S, design.units)
    errors = np.diag(tracking_weights(plant, design, followed) if followed else [])
    return [block_diag(Q, errors), R, S, block_diag(design.P, errors)]


def plan_mismatch(
    settings: NmpcSettings, plant: Plant, design: NmpcDesign, tracked: Sequence[str]
) -> float:
    """The :func:`mismatch` of the plans, while no limit is in their way, or of the backup law."""
    if not process_dead_times(plant):
        return 0.0
    period, m, nx = settings.period(plant), len(design.inputs), len(plant.states)
    pair = _ramped_pair(*scaled_pair(settings, plant), design.units, design.step)
    n, followed = len(pair[0]), tracked if is_batch(plant) else ()
    Q, R, S, P = plan_weights(plant, design, followed)
    seen = np.vstack([np.eye(n), np.pad(output_slopes(plant, followed)[0], ((0, 0), (0, n - nx)))])
    Q, P = block_diag(seen.T @ Q @ seen, S), block_diag(seen.T @ P @ seen, 0 * S)

    def with_last_input(length: float) -> tuple[Array, Array]:
        A, B = discretise(*pair, length)
        return block_diag(A, 0 * S), np.vstack([B, np.eye(m)])

    A, B = with_last_input(design.step)
    for _ in range(design.horizon):
        cross = B.T @ P @ A - np.pad(S, ((0, 0), (n, 0)))
        K = -np.linalg.solve(R + S + B.T @ P @ B, cross)
        P = Q + A.T @ P @ A + cross.T @ K
        P = (P + P.T) / 2
    (A, B), law = with_last_input(period), K.copy()
    law[design.units > 0] = np.eye(n + m)[nx:n]
    plans = mismatch(plant, design.inputs, A + B @ K, law, period)
    return max(
        plans, gain_mismatch(plant, design.inputs, design.K, period) if design.records else 0
    )


def _least_factor(settings: NmpcSettings, plant: Plant, tracked: Sequence[str]) -> float:
    """The factor on the move weight at which the fastest safe wave costs as much as it can gain.

    With cheaper moves a plan would hurry the plant by kicks, whose peaks its model rounds off.
    """
    design, (A, B) = _tuned(settings, plant, 1.0), scaled_pair(settings, plant)
    fastest = [BANDWIDTH / item.length for item in process_dead_times(plant)]
    if plant.ode.algebraic:
        fastest.append(EQUILIBRIUM_BANDWIDTH / design.step)
    if not fastest:
        return 1.0
    frequency, Q = min(fastest), design.Q
    if is_batch(plant):
        C = output_slopes(plant, tracked)[0]
        Q = Q + C.T * tracking_weights(plant, design, tracked) @ C
    effect = np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B)
    gained = np.diag(effect.conj().T @ Q @ effect).real
    return max(float((gained / np.diag(design.S)).max()) / (frequency * design.step) ** 2, 1.0)


def tune(settings: NmpcSettings, context: Context) -> NmpcDesign:
    """Fill in every default."""
    plant, factor = context.plant, 1.0
    if (plant.ode.dead_times or plant.ode.algebraic) and settings.move_weight is None:
        tracked = list(settings.bands(context))
        least = _least_factor(settings, plant, tracked)

        def peak(more: float) -> float:
            return plan_mismatch(settings, plant, _tuned(settings, plant, least * more), tracked)

        factor = least * detuning(peak)
    design = _tuned(settings, plant, factor)
    if settings._tuned_by_default():
        scatter = state_scatter(context)

        def noise(more: float) -> float:
            K = design.K if more == 1 else _tuned(settings, plant, factor * more).K
            return float(spread(K, scatter).max())

        if (more := detuning(noise, QUIET)) > 1:
            return _tuned(settings, plant, factor * more)
    return design


def _tuned(settings: NmpcSettings, plant: Plant, factor: float) -> NmpcDesign:
    """The design with this ``factor`` on the default move weight."""
    Q, R, S, P = _weights(settings, plant)
    horizon, step, elements = grid(settings, plant)
    (A, B), inputs = scaled_pair(settings, plant), settings.driven(plant)
    travel = travel_times(plant, inputs)
    units = np.where(travel > 0, step / np.maximum(travel, step), 0.0)
    if settings.move_weight is None:
        S = factor * S / np.where(units > 0, units, 1) ** 2
    known, ramped = (
        (inputs, horizon, step, elements, units, Q, R, S),
        ramped_weights(Q, R, S, units),
    )
    if P is not None:
        P = block_diag(P, ramped[0][len(A) :, len(A) :])
    without_law = NmpcDesign(*known, ramped[0] if P is None else P, 0 * B.T, ())
    if is_batch(plant):
        return without_law
    growth = unreachable_poles(A, B).real.max(initial=-np.inf) * plant.scales.time
    if growth > 1e-6 and B.shape[1] == len(plant.inputs):
        raise DesignError(
            f"the unstable pole at {growth / plant.scales.time:.4g} cannot be moved by any input"
        )
    size = np.linalg.norm(R + S, 2)
    law = (*discretise(A, B, settings.period(plant)), Q / size, (R + S) / size)
    beyond = discretise(*_ramped_pair(A, B, units, step), step)
    try:
        K, _, first = solve_lqr(*law, discrete=True)
        weights = ramped[0] / size, (ramped[1] + ramped[2]) / size
        _, far, second = solve_lqr(*beyond, *weights, discrete=True)
    except DesignError:
        return without_law
    return NmpcDesign(*known, far * size if P is None else P, K, (first, second))
