"""The noise model, the steady gain and the error dynamics of a filter at the operating point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ftcopt.arrays import Array, checked_array
from ftcopt.diagnosis.detection.suspects import Model, Suspect, suspect
from ftcopt.diagnosis.detection.thresholds import Response, disturbance_sizes, sensor_noise
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.simulation import Context
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord

# How far the first guess may be off, as a share of the scale.
FIRST_SPREAD = 0.25
# The model is trusted over no fewer samples than this, or the filter would not smooth at all.
LEAST_MEMORY = 30
# An estimated fault or disturbance may move by at least this share of its range in that time.
LEAST_DRIFT = 0.03


@dataclass(frozen=True)
class Tuning:
    """A filter's linear design. States are divided by ``scale`` and readings by ``noise``.

    The states are the plant's, then the ``unknowns``. ``Q`` is the process noise per unit of time
    and ``P`` the steady covariance before a correction. ``K`` corrects at each sample, unless the
    user gave the continuous gain ``L``.
    """

    model: Model
    unknowns: Sequence[Suspect]
    scale: Array
    noise: Array
    A: Array
    C: Array
    Q: Array
    P: Array
    K: Array
    L: Array | None
    record: SolverRecord | None

    @property
    def names(self) -> list[str]:
        """Those of the states, then of the unknowns."""
        return [*self.model.plant.states, *(item.name for item in self.unknowns)]

    def _response(self, B: Array, D: Array) -> Response:
        """The innovation's, to an input that adds B v to the rates and D v to the readings."""
        step = self.model.plant.sample_time
        if self.L is not None:
            return Response.sampled(self.A - self.L @ self.C, B - self.L @ D, self.C, D, step)
        F, G = discretise(self.A, B, step)
        return Response(F - F @ self.K @ self.C, G - F @ self.K @ D, self.C, D)

    def to_noise(self) -> Response:
        """The response of the innovation to the sensors' noise, both divided by ``noise``."""
        return self._response(np.zeros(self.C.T.shape), np.eye(len(self.C)))

    def effects(self, items: Sequence[Suspect]) -> tuple[Array, Array]:
        """What a unit of each suspect adds to the scaled rates, and to the scaled readings."""
        _, B, _, D = self.model.linear(items)
        B = np.vstack([B, np.zeros((len(self.unknowns), len(items)))])
        return B / self.scale[:, None], D / self.noise[:, None]

    def to_suspects(self, items: Sequence[Suspect]) -> Response:
        """The response of the scaled innovation to each suspect, in the suspect's own unit."""
        return self._response(*self.effects(items))

    def covariance(self, weight: float = 1.0) -> Array:
        """That of the healthy, scaled innovation after smoothing with ``weight``."""
        if self.L is not None:
            return self.to_noise().smoothed(weight).covariance()
        return (self.C @ self.P @ self.C.T + np.eye(len(self.C))) * weight / (2 - weight)

    def disturbed(self, weight: float = 1.0, turn: Array | None = None) -> Array:
        """The most that the disturbances add to each entry of it, or of ``turn`` times it."""
        plant = self.model.plant
        sizes = disturbance_sizes(plant)
        if not sizes.any():
            return np.zeros(len(self.C))
        found = self.to_suspects([suspect(plant, name) for name in plant.disturbances])
        if turn is not None:
            found = Response(found.A, found.B, turn @ found.C, turn @ found.D)
        return found.smoothed(weight).worst(sizes)

    @property
    def poles(self) -> Array:
        """The real parts of the error's poles, per unit of time, slowest first."""
        moduli = np.abs(np.linalg.eigvals(self.to_noise().A))
        return np.sort(np.log(np.maximum(moduli, 1e-30)))[::-1] / self.model.plant.sample_time

    def warm_up(self) -> float:
        """The time until a wrong first guess no longer shows behind a constant gain."""
        plant, A = self.model.plant, self.to_noise().A
        read = np.array([name in plant.direct for name in plant.states] + [0] * len(self.unknowns))
        error = np.diag(np.where(read, 1 / np.maximum(np.abs(self.C).max(axis=0), 1), FIRST_SPREAD))
        stride, count, last = 1, 0, 0
        while np.abs(error).max() * np.abs(self.C).max() > 1e-3 and stride < 2**24:
            for _ in range(32):
                if np.linalg.norm(self.C @ error, axis=1).max() > 0.1:
                    last = count + stride
                error, count = A @ error, count + stride
            stride, A = 2 * stride, A @ A
        return last * plant.sample_time


def memory(context: Context) -> float:
    """The time over which a model's error is measured."""
    return max(context.plant.scales.time, LEAST_MEMORY * context.plant.sample_time)


def tune(
    context: Context,
    unknowns: Sequence[Suspect] = (),
    *,
    model_error: float,
    process_noise: Mapping[str, float] | None = None,
    gain: Any = None,
    hidden: float = 1.0,
) -> Tuning:
    """Design a filter for a model that strays by ``model_error`` times the noise in its memory.

    ``hidden`` is a factor on that for the states which no sensor reads.
    """
    plant, noise = context.plant, sensor_noise(context)
    if not plant.outputs:
        raise InputError("needs at least one sensor; add one under [outputs]")
    model, n, step = Model(plant), len(plant.states), plant.sample_time
    names = [*plant.states, *(item.name for item in unknowns)]
    scale = np.append(plant.scales.x, [item.scale for item in unknowns])
    A, B, C, D = model.linear(unknowns)
    A = np.vstack([np.hstack([A, B]), np.zeros((len(unknowns), len(names)))])
    A, C = A * scale / scale[:, None], np.hstack([C, D]) * scale / noise[:, None]
    # An unknown that does not act at the operating point may still act elsewhere.
    idle = n + np.flatnonzero(~(A[:, n:].any(axis=0) | C[:, n:].any(axis=0)))
    A[idle, idle] = -1e-3 / plant.scales.slowest
    _check_detectable(context, A, C, unknowns)

    time = memory(context)
    strays = model_error * _resolution(context, A, C, noise, unknowns, hidden) / np.sqrt(time)
    for name, value in (process_noise or {}).items():
        if name not in names:
            raise unknown("state or estimated name", name, names, f"process_noise.{name}")
        strays[names.index(name)] = value / scale[names.index(name)]
    Q = np.diag(strays**2)
    # Disturbances that are not estimated count as white noise, so that the gain follows them.
    estimated = [item.name for item in unknowns]
    sizes = disturbance_sizes(plant) * [name not in estimated for name in plant.disturbances]
    push = model.linear([suspect(plant, name) for name in plant.disturbances])[1] * sizes
    push = push / plant.scales.x[:, None]
    Q += block_diag(push @ push.T * step, np.zeros((len(unknowns),) * 2))

    if gain is not None:
        L = checked_array(gain, "gain", (len(names), len(noise))) * noise / scale[:, None]
        worst = np.linalg.eigvals(A - L @ C).real.max()
        if worst >= 0:
            raise DesignError(
                f"leaves the observer with a pole at {worst:+.3g}; the correction is "
                "gain * (measured - predicted), so check its sign, or leave the gain out",
                "gain",
            )
        return Tuning(model, unknowns, scale, noise, A, C, Q, 0 * Q, 0 * L, L, None)
    F = discretise(A, np.zeros((len(A), 0)), step)[0]
    kicks = step / 2 * (F @ Q @ F.T + Q)
    # Scaled so that the covariance is near one, whatever the noise.
    unit = np.sqrt(np.diag(kicks))
    pair = (F * unit / unit[:, None]).T, (C * unit).T
    _, P, record = solve_lqr(
        *pair, kicks / np.outer(unit, unit), np.eye(len(C)), discrete=True, purpose="Kalman gain"
    )
    P = P * np.outer(unit, unit)
    K = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T
    return Tuning(model, unknowns, scale, noise, A, C, Q, P, K, None, record)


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
    # the filter lays a step of the fault on those.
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
