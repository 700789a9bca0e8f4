"""Thresholds of linear detectors, from the sensors' noise and the false-alarm rate."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise, gramian
from ftcopt.simulation import Context

# Shares of an output's scale: the noise assumed where none is stated, and the least that is
# believed, since below it the integrator's own error would raise alarms.
NOISE_FLOOR = 1e-3
LEAST_NOISE = 1e-6
_BLOCK_DOUBLINGS = 10
_MAX_BLOCKS = 20_000


def sensor_noise(context: Context) -> Array:
    """The standard deviation to design for on each output; never zero."""
    noise, scale = context.noise, context.plant.scales.y
    return np.where(noise > 0, np.maximum(noise, LEAST_NOISE * scale), NOISE_FLOOR * scale)


def disturbance_sizes(plant: Plant) -> Array:
    """The largest magnitude in each disturbance's declared range."""
    return np.array([max(map(abs, plant.ranges[name])) for name in plant.disturbances])


def sigmas(context: Context, tests: int = 1, period: float | None = None) -> float:
    """The z at which ``tests`` Gaussian checks of |r| > z std per ``period`` keep the rate.

    It is a union bound, so it holds however the checks and the samples are correlated.
    """
    chance = context.false_alarm_rate * (period or context.plant.sample_time) / max(tests, 1)
    return -NormalDist().inv_cdf(min(max(chance, 1e-300), 0.5) / 2)


@dataclass(frozen=True)
class Response:
    """How a residual answers to an input, from sample to sample: z+ = A z + B v, r = C z + D v."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def sampled(cls, A: Array, B: Array, C: Array, D: Array, period: float) -> Response:
        """From z' = A z + B v, with v held over each ``period``."""
        return cls(*discretise(A, B, period), C, D)

    def smoothed(self, weight: float) -> Response:
        """The response of m, where m <- m + weight (r - m) at each sample."""
        rows, kept = len(self.C), (1 - weight) * np.eye(len(self.C))
        C, D = np.hstack([weight * self.C, kept]), weight * self.D
        A = block_diag(self.A, kept)
        A[len(A) - rows :] = C
        return Response(A, np.vstack([self.B, D]), C, D)

    def steady(self) -> Array:
        """The residual that each constant unit input ends in, a column for each."""
        return self.C @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.B) + self.D

    def _balanced(self, sizes: Array | float) -> tuple[Array, Array, Array, Array]:
        if not self.A.size:
            return self.A, self.B, self.C, self.D * sizes
        if np.abs(np.linalg.eigvals(self.A)).max() >= 1 - 1e-12:
            raise DesignError("the detector is not stable, so no threshold holds; change its gain")
        A, (scale, _) = matrix_balance(self.A, permute=False, separate=True)
        return A, self.B * sizes / scale[:, None], self.C * scale, self.D * sizes

    def covariance(self, noise: Array | float = 1.0) -> Array:
        """That of r, when the entries of v are white with these standard deviations."""
        A, B, C, D = self._balanced(noise)
        return C @ gramian(A, B @ B.T) @ C.T + D @ D.T

    def spread(self, noise: Array | float = 1.0) -> Array:
        """The standard deviation of each entry of r."""
        return np.sqrt(np.maximum(np.diag(self.covariance(noise)), 0.0))

    def worst(self, sizes: Array | float = 1.0) -> Array:
        """The most that each |r| reaches for any signal with |v| <= sizes."""
        A, B, C, D = self._balanced(sizes)
        total, first = np.abs(D).sum(axis=1), np.abs(B).max(initial=0.0)
        if not first:
            return total
        for _ in range(_BLOCK_DOUBLINGS):
            B, A = np.hstack([B, A @ B]), A @ A
        for _ in range(_MAX_BLOCKS):
            total, B = total + np.abs(C @ B).sum(axis=1), A @ B
            if np.abs(B).max() < 1e-9 * first:
                return total
        raise DesignError("the detector is too slow for its sample time; raise its gain")


def threshold(
    context: Context,
    noise: Response,
    disturbances: Response | None = None,
    *,
    tests: int | None = None,
    period: float | None = None,
) -> Array:
    """The level that each |r| passes no more often than the false-alarm rate allows.

    ``noise`` is the response to the sensors' readings and ``disturbances`` that to the plant's
    disturbances, both in the plant's units. Disturbances may do anything within their ranges.
    """
    level = sigmas(context, tests or len(noise.C), period) * noise.spread(sensor_noise(context))
    if disturbances is None:
        return level
    return level + disturbances.worst(disturbance_sizes(context.plant))
