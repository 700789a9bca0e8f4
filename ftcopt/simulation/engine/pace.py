"""Chooses how many Runge-Kutta steps a sample takes, from the error estimates so far."""

from __future__ import annotations

import math

# With more steps in a sample than this, CVODES is the faster.
MAX_STEPS = 64
MAX_PATIENCE = 256


class Pace:
    """``steps`` is a power of two; above MAX_STEPS it stands for CVODES.

    Where stability limits the step, the error looks tiny until one step fewer is tried. So each
    attempt that fails soon makes the next one wait longer.
    """

    def __init__(self) -> None:
        self.steps = 1
        self._patience = 1
        self._eased = -math.inf
        self._wait_until = 0

    @property
    def stiff(self) -> bool:
        """Whether CVODES is in use."""
        return self.steps > MAX_STEPS

    def refuse(self, error: float, sample: int) -> None:
        """Take more steps, after a squared error above 1."""
        self.steps *= 2 ** min(max(math.ceil(math.log2(error) / 10), 1), 4)
        if sample - self._eased <= 8 + self._patience:
            self._patience = min(4 * self._patience, MAX_PATIENCE)
        elif self._eased > -math.inf:
            self._patience = 1
        self._eased, self._wait_until = -math.inf, sample + self._patience

    def ease(self, error: float, sample: int) -> None:
        """Take fewer steps, if this squared error leaves room; or leave CVODES for a try."""
        if sample < self._wait_until:
            return
        before = self.steps
        if self.stiff:
            self.steps = MAX_STEPS
        else:
            # Halving the steps multiplies the squared error of a fifth-order estimate by 2^10.
            while self.steps > 1 and (error := error * 2**10) < 0.25:
                self.steps //= 2
        if self.steps < before:
            self._eased = sample
