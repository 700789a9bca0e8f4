"""A PID loop on a scaled linear model, and the search for its default tuning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.dead_time import PADE_A, PADE_B
from ftcopt.plant.linear import discretise, gramian

# Default tunings keep the loop stable with its gain this many times higher.
GAIN_MARGIN = 2.5
# Beyond this gain, an error of a fifth of the scale would saturate the input.
MAX_GAIN = 5.0
# The most by which a loop with dead time may magnify a disturbance; the phase margin is then 36°.
MAX_SENSITIVITY = 1.6


@dataclass(frozen=True)
class SingleLoop:
    """x+ = A x + b u and y = c x + d u, sampled every ``h``. The derivative is filtered by ``lag``.

    A tuning is a gain and a ``reset``, which is 1 / integral time.
    """

    A: Array
    b: Array
    c: Array
    d: float
    h: float
    lag: float
    derivative_time: float

    @classmethod
    def sampled(
        cls, A: Array, b: Array, c: Array, d: float, waiting: float, h: float, *derivative: float
    ) -> SingleLoop:
        """The loop of a continuous model whose output is a further ``waiting`` late."""
        if waiting:
            n, entry = len(A), PADE_B / waiting
            A = np.block([[A, np.zeros((n, 3))], [np.outer(entry, c), PADE_A / waiting]])
            b, c, d = np.append(b, entry * d), np.eye(n + 3)[n], 0.0
        A, B = discretise(A, b[:, None], h) if len(A) else (A, b[:, None])
        return cls(A, B[:, 0], c, d, h, *derivative)

    def _response(self, z: np.ndarray) -> np.ndarray:
        shifted = z[:, None, None] * np.eye(len(self.A)) - self.A
        return np.linalg.solve(shifted, self.b[:, None])[..., 0] @ self.c + self.d / z

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        z = np.exp(1j * np.geomspace(1e-5, np.pi, 400))
        return z, self._response(z)

    def sensitivity(self, gain: float, reset: float) -> float:
        """The peak of 1 / |1 + loop gain| over frequency."""
        (z, plant), share = self._spectrum, self.h / self.lag
        lead = self.derivative_time / self.lag * (z - 1) / (z - 1 + share)
        return float(1 / np.abs(1 + gain * (1 + self.h * reset / (z - 1) + lead) * plant).min())

    def candidates(self, slowest: float, dead_time: float) -> tuple[Array, Array]:
        """The sizes of gain, and the integral times, that are worth trying."""
        if not dead_time:
            return np.geomspace(0.01, MAX_GAIN, 16), np.geomspace(5 * self.h, 30 * slowest, 14)
        # No loop can cross over much above 1 / dead time, which bounds the gain in any units.
        there = abs(self._response(np.exp([1j * self.h / (dead_time + self.h)]))[0])
        most = MAX_GAIN / max(there * MAX_GAIN / 2, 1)
        return np.geomspace(most / 500, most, 32), np.geomspace(self.h, 30 * slowest, 28)

    @cached_property
    def _at_rest(self) -> Array:
        """The deviation from the final state at a set-point step of 1."""
        n = len(self.A)
        steady = np.block([[self.A - np.eye(n), self.b[:, None]], [self.c, self.d]])
        x = np.linalg.lstsq(steady, np.eye(n + 1)[n])[0]
        return np.append(x, [1, x[n]])

    def cost(self, gain: float, reset: float, *, late: bool = False) -> float:
        """The summed squared error after a set-point step and a load step; infinite if unstable."""
        A, b, c, h, n = self.A, self.b, self.c, self.h, len(self.A)
        lead = self.derivative_time / self.lag
        # Deviations from the final state: x, the integral, the filter, the last input.
        y = np.append(c, [0, 0, self.d])
        unit = np.eye(n + 3)
        u = unit[n] - gain * (y + lead * (y - unit[n + 1]))
        integral = unit[n] - gain * h * reset * y if reset else 0 * y
        top = A @ unit[:n] + np.outer(b, u)
        closed = np.vstack([top, integral, unit[n + 1] + h / self.lag * (y - unit[n + 1]), u])
        if np.abs(np.linalg.eigvals(closed)).max() > 1 - 1e-12:
            return np.inf
        error = gramian(closed.T, np.outer(y, y))
        # An error in the reading alone would pass out of a dead time by itself.
        step = self._at_rest if late else np.append(c, [0, 0, 0]) / (c @ c or 1.0)
        return float(step @ error @ step + (error[n, n] if reset else 0.0))

    def best(
        self, tunings: Sequence[tuple[float, float]], *, late: bool
    ) -> tuple[float, float] | None:
        """The cheapest tuning with the gain margin, if there is one.

        In a ``late`` loop the least squared error rings, so those with a low sensitivity go first.
        """
        calm = [pair for pair in tunings if late and self.sensitivity(*pair) <= MAX_SENSITIVITY]
        for group in (calm, tunings):
            costs = [
                sum(self.cost(gain * factor, reset, late=late) for factor in (1, GAIN_MARGIN))
                for gain, reset in group
            ]
            if np.isfinite(min(costs, default=np.inf)):
                return group[int(np.argmin(costs))]
        return None
