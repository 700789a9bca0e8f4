"""The noise model, the steady gain and the error dynamics of a filter at the operating point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array, scaled_form, scaled_map, unscaled_form
from ftcopt.diagnosis.detection.scatter import noise_growth
from ftcopt.diagnosis.detection.suspects import Model, Suspect, suspect
from ftcopt.diagnosis.detection.thresholds import Response, disturbance_sizes, sensor_noise
from ftcopt.diagnosis.kalman.equations import (
    FIRST_SPREAD,
    LEAST_MEMORY,
    corrected,
    steady_gain,
    strides,
)
from ftcopt.diagnosis.kalman.exact import known_states
from ftcopt.diagnosis.kalman.settings import FilterSettings
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.simulation import Context
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord

# The covariance costs the cube of the number of states at each sample.
MAX_EXTENDED = 24
# An estimated fault or disturbance may move by at least this share of its range per `memory`.
LEAST_DRIFT = 0.03
# Algebraic variables and dead times only follow the rest. This share of noise keeps P regular.
FOLLOWERS = 1e-2


@dataclass(frozen=True)
class FilterDesign:
    """A filter's linear design. States are divided by ``scale`` and readings by ``noise``.

    The states are the plant's, then the ``unknowns``. ``Q`` is the process noise per unit of time
    and ``P`` the steady covariance before a correction. ``K`` corrects at each sample, unless the
    user gave the continuous gain ``L``. ``growth`` has the factors on ``noise`` at any readings.
    With analysers, ``P`` and ``K`` are means over the samples. ``unseen`` is whether a batch starts
    with a mode that is not stable and that no sensor sees.
    """

    settings: FilterSettings
    model: Model
    unknowns: Sequence[Suspect]
    scale: Array
    noise: Array
    growth: ca.Function
    A: Array
    C: Array
    Q: Array
    P: Array
    K: Array
    L: Array | None
    record: SolverRecord | None
    unseen: bool = False

    @property
    def names(self) -> list[str]:
        """Those of the states, then of the unknowns."""
        return [*self.model.plant.states, *(item.name for item in self.unknowns)]

    @property
    def extended(self) -> bool:
        """Whether the gain is worked out anew at each sample."""
        constant = self.settings.constant_gain
        if constant is None:
            constant = len(self.A) > MAX_EXTENDED
        return self.L is None and not constant

    def constant(self, present: ca.SX) -> tuple[Any, Any]:
        """The gain of the operating point, and the matrix that whitens the innovations."""
        if self.model.plant.ode.periods:
            return corrected(ca.SX(self.P), ca.SX(ca.sparsify(ca.DM(self.C))), present)[1:]
        W = np.linalg.inv(np.linalg.cholesky(self.covariance()))
        return ca.DM(self.K), W @ ca.diag(present)

    def response(self, items: Sequence[Suspect] | None = None) -> Response:
        """That of the scaled innovation to each suspect, or else to the sensors' scaled noise."""
        if items is None:
            return self._response(np.zeros(self.C.T.shape), np.eye(len(self.C)))
        _, B, _, D = self.model.linear(items)
        B = np.vstack([B, np.zeros((len(self.unknowns), len(items)))])
        return self._response(scaled_map(B, self.scale, 1), scaled_map(D, self.noise, 1))

    def _response(self, B: Array, D: Array) -> Response:
        """The innovation's, to an input that adds B v to the rates and D v to the readings."""
        step = self.model.plant.sample_time
        if self.L is not None:
            return Response.sampled(self.A - self.L @ self.C, B - self.L @ D, self.C, D, step)
        F, G = discretise(self.A, B, step)
        return Response(F - F @ self.K @ self.C, G - F @ self.K @ D, self.C, D)

    def error(self, innovation: Response) -> Response:
        """The response of the scaled truth - estimate, after the correction, to the same input."""
        return replace(
            innovation, C=np.eye(len(self.A)) - self.K @ self.C, D=-self.K @ innovation.D
        )

    def lag_and_bias(self, name: str) -> tuple[float, float]:
        """The time by which the estimate ``name`` trails a ramp, and the most that the faults and
        disturbances which are not estimated can move it."""
        plant, i = self.model.plant, self.names.index(name)
        ramp = self._response(np.eye(len(self.A))[:, [i]], np.zeros((len(self.C), 1)))
        lag = float(self.error(ramp).steady()[i, 0])
        others = [other for other in plant.ranges if other not in self.names]
        if not others:
            return lag, 0.0
        found = self.error(self.response([suspect(plant, other) for other in others]))
        sizes = np.array([np.abs(plant.ranges[other]).max() for other in others])
        return lag, float(found.worst(sizes)[i] * self.scale[i])

    def covariance(self, weight: float = 1.0) -> Array:
        """That of the healthy, scaled innovation after smoothing with ``weight``."""
        if self.L is not None:
            return self.response().smoothed(weight).covariance()
        return (self.C @ self.P @ self.C.T + np.eye(len(self.C))) * weight / (2 - weight)

    def disturbed(self, weight: float = 1.0, whiten: Array | None = None) -> Array:
        """The most that the disturbances add to each entry of it, or of ``whiten`` times it."""
        plant = self.model.plant
        sizes = disturbance_sizes(plant)
        if not sizes.any():
            return np.zeros(len(self.C))
        found = self.response([suspect(plant, name) for name in plant.disturbances])
        if whiten is not None:
            found = replace(found, C=whiten @ found.C, D=whiten @ found.D)
        return found.smoothed(weight).worst(sizes)

    @property
    def poles(self) -> Array:
        """The real parts of the error's poles, per unit of time, slowest first."""
        moduli = np.abs(np.linalg.eigvals(self.response().A))
        return np.sort(np.log(np.maximum(moduli, 1e-30)))[::-1] / self.model.plant.sample_time

    def warm_up(self) -> float:
        """As set, or else the time until a wrong first guess stops showing at a constant gain."""
        if self.settings.warm_up is not None or self.extended:
            return self.settings.warm_up or 0.0
        plant, seen = self.model.plant, np.abs(self.C).max(axis=0)
        read = [name in plant.direct for name in self.names]
        error = np.diag(np.where(read, 1 / np.maximum(seen, 1), FIRST_SPREAD))
        error[:, plant.index("states", list(known_states(plant)))] = 0

        def shows(error: Array) -> bool:
            return np.linalg.norm(self.C @ error, axis=1).max() > 0.1

        gone = 1e-3 / seen.max(initial=1e-300)
        return fading(self.response().A, error, shows, 32, gone) * plant.sample_time


def fading(A: Array, z: Array, shows: Callable[[Array], Any], steps: int, gone: float = 0) -> int:
    """The samples after which z+ = A z last ``shows``. The stride doubles every ``steps``."""
    stride, count, last = 1, 0, 0
    while np.abs(z).max() > gone and stride < 2**24:
        for _ in range(steps):
            last = count + stride if shows(z) else last
            z, count = A @ z, count + stride
        stride, A = 2 * stride, A @ A
    return last


def memory(context: Context) -> float:
    """The time over which a model's error is measured."""
    plant = context.plant
    return max(plant.scales.time, LEAST_MEMORY * plant.sample_time * strides(plant).min())


def design_filter(
    context: Context,
    settings: FilterSettings,
    unknowns: Sequence[Suspect] = (),
    gain: Any = None,
    hidden: float = 1.0,
    ignored: Sequence[str] = (),
) -> FilterDesign:
    """``hidden`` is a factor on the ``model_error`` of the states which no sensor reads.

    The gain makes no use of the ``ignored`` outputs.
    """
    plant, noise = context.plant, sensor_noise(context)
    names = [*plant.states, *(item.name for item in unknowns)]
    own = [name for name in names if name not in plant.ode.auxiliary]
    _check_names(context, settings, own)
    if not plant.outputs:
        raise InputError("needs at least one sensor; add one under [outputs]")
    model, n, step = Model(plant), len(plant.states), plant.sample_time
    scale = np.append(plant.scales.x, [item.scale for item in unknowns])
    A, B, C, D = model.linear(unknowns)
    A = np.vstack([np.hstack([A, B]), np.zeros((len(unknowns), len(names)))])
    A, C = scaled_map(A, scale), scaled_map(np.hstack([C, D]), noise, scale)
    # An unknown that does not act at the operating point may still act elsewhere.
    idle = n + np.flatnonzero(~(A[:, n:].any(axis=0) | C[:, n:].any(axis=0)))
    A[idle, idle] = -1e-3 / plant.scales.slowest
    every_sensor = C
    C = C * np.array([[name not in ignored] for name in plant.outputs])
    unseen = False
    if plant.tables.operating_point.start is not None:
        # A batch ends, so the model alone may carry what no sensor sees, such as the product.
        worst = max((pole.real for pole in unreachable_poles(A.T, C.T)), default=-np.inf)
        if unseen := bool(worst > -1e-9 / plant.scales.time):
            A = A - (worst + 1e-2 / plant.scales.slowest) * np.eye(len(A))
    _check_detectable(context, A, C, unknowns)

    strays = settings.model_error * _resolution(context, A, every_sensor, noise, unknowns, hidden)
    strays /= np.sqrt(memory(context))
    strays[len(plant.ode.declared) : n] *= FOLLOWERS
    for name, value in settings.process_noise.items():
        strays[names.index(name)] = value / scale[names.index(name)]
    Q = np.diag(strays**2)
    # Disturbances that are not estimated count as white noise, so that the gain follows them.
    sizes = disturbance_sizes(plant) * [name not in names for name in plant.disturbances]
    E = model.linear([suspect(plant, name) for name in plant.disturbances])[1]
    E = scaled_map(E, plant.scales.x, sizes)
    Q[:n, :n] += E @ E.T * step

    common = settings, model, unknowns, scale, noise, noise_growth(context), A, C, Q
    if gain is not None:
        if plant.ode.periods:
            raise InputError(
                "corrects continuously, which an analyser's readings do not allow; leave it out",
                "gain",
            )
        given = checked_array(gain, "gain", (len(own), len(noise)))
        L = np.zeros((len(names), len(noise)))
        L[[names.index(name) for name in own]] = given
        L = scaled_map(L, scale, noise)
        worst = np.linalg.eigvals(A - L @ C).real.max()
        if worst >= 0:
            raise DesignError(
                f"leaves the observer with a pole at {worst:+.3g}; the correction is "
                "gain * (measured - predicted), so check its sign, or leave the gain out",
                "gain",
            )
        return FilterDesign(*common, 0 * Q, 0 * L, L, None, unseen)
    F = discretise(A, np.zeros((len(A), 0)), step)[0]
    sampled = step / 2 * (F @ Q @ F.T + Q)
    # Scaled so that the covariance is near one, whatever the noise.
    unit = np.sqrt(np.diag(sampled))
    dual = scaled_map(F, unit).T, (C * unit).T, unscaled_form(sampled, unit)
    # A reading at every N-th sample tells as much as one of N times the variance at each.
    R = np.diag(strides(plant))
    _, P, record = solve_lqr(*dual, R, discrete=True, purpose="Kalman gain")
    P = scaled_form(P, unit)
    K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    tuning = FilterDesign(*common, P, K, None, record, unseen)
    return _with_analysers(tuning, F) if plant.ode.periods else tuning


def _with_analysers(tuning: FilterDesign, F: Array) -> FilterDesign:
    """Spread each analyser's gain over its period, since no filter follows it any faster."""
    P, C, every = tuning.P, tuning.C, strides(tuning.model.plant)
    if not tuning.extended:
        cycle, periods = np.eye(len(F)), np.round(every)
        ends = np.unique([k for n in periods[periods > 1] for k in np.arange(0, periods.max(), n)])
        between = F - F @ steady_gain(P, C, periods == 1) @ C
        for k, length in zip(ends, np.diff(ends, append=periods.max()), strict=True):
            cycle = (F - F @ steady_gain(P, C, k % periods == 0) @ C) @ cycle
            cycle = np.linalg.matrix_power(between, int(length) - 1) @ cycle
        if ends.size and np.abs(np.linalg.eigvals(cycle)).max() >= 1:
            raise DesignError(
                "a constant gain is not stable with analysers this slow; set it to false",
                "constant_gain",
            )
    fast, whole = steady_gain(P, C, every == 1), steady_gain(P, C, np.ones(len(C)))
    spread = replace(tuning, K=np.where(every == 1, fast, whole / every))
    return spread if spread.poles[0] < 0 else tuning


def _check_names(context: Context, settings: FilterSettings, names: Sequence[str]) -> None:
    observers = list(context.observers)
    for name in settings.observer:
        if name not in observers:
            raise unknown("observer", name, observers, "observer")
        if observers.index(name) >= observers.index(context.name):
            raise InputError(f"{name!r} must be listed before {context.name!r}", "observer")
    for key, given in (("start", settings.start), ("process_noise", settings.process_noise)):
        for name in given:
            if name not in names:
                raise unknown("state or estimated name", name, names, f"{key}.{name}")


def _resolution(
    context: Context, A: Array, C: Array, noise: Array, unknowns: Sequence[Suspect], hidden: float
) -> Array:
    """For each scaled state, a change that compares with the noise of the sensors."""
    plant, n = context.plant, len(context.plant.states)
    typical = float(np.exp(np.log(noise / plant.scales.y).mean()))
    sizes = np.full(len(A), typical * hidden)
    for name, (output, _, _) in plant.direct.items():
        i = plant.states.index(name)
        sizes[i] = 1 / abs(C[plant.outputs.index(output), i])
    # An unknown may move by as much as would shift the readings by their noise in that time.
    growth = max(np.linalg.eigvals(A).real.max(), 1e-300)
    moved = discretise(A[:n, :n], A[:n, n:], min(memory(context), 1 / growth))[1]
    effect = np.linalg.norm(C[:, :n] @ moved + C[:, n:], axis=0)
    sizes[n:] = 1 / np.maximum(effect, 0.01 / typical)
    # However fine the sensors, it must stay less certain than the states that they barely see, or
    # the filter attributes a step of the fault to those.
    ranged = [np.ptp(plant.ranges.get(item.name, 0.0)) / item.scale for item in unknowns]
    sizes[n:] = np.maximum(sizes[n:], LEAST_DRIFT * np.array(ranged))
    return sizes


def _check_detectable(context: Context, A: Array, C: Array, unknowns: Sequence[Suspect]) -> None:
    plant, n = context.plant, len(context.plant.states)
    for size in (n, len(A)):
        for pole in unreachable_poles(A[:size, :size].T, C[:, :size].T):
            if pole.real <= -1e-9 / plant.scales.time:
                continue
            if size == n:
                raise DesignError(
                    f"the pole at {np.real_if_close(pole):.4g} is not stable and no sensor sees "
                    "it, so the states cannot be estimated; measure more under [outputs]"
                )
            raise DesignError(
                f"these sensors cannot tell constant values of "
                f"{', '.join(item.name for item in unknowns)} from each other and from the states; "
                "estimate fewer, or measure more",
                "estimate",
            )
