"""How fast a controller may learn the errors of its model without chasing noise.

An error is learned from differences of the states, which magnify noise, and the target answers it
with the inverse of the plant's steady gain, which magnifies it again where that gain is weak.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.features import is_batch, scaled_slopes
from ftcopt.control.noise import QUIET, spread, state_scatter
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.simulation import Context
from ftcopt.solvers.graphs.building import clip, column

# In the plant's longest time constants: the longest default time over which errors are averaged.
LONGEST = 4.0
# In standard deviations: a doubtful error is ignored below this size, and taken whole at twice it.
DOUBT = 3.0
# An observer's first estimates scatter more, by up to this many times the lasting amount.
FIRST_DOUBT = 4.0
# The weight of the balances against the tracked variables, in the linearised target.
BALANCES = 1e4


@dataclass(frozen=True)
class Learning:
    """Errors are averaged over ``time``. Where even that is too noisy, ``doubt`` holds the standard
    deviation that noise gives the error of each rate, and then of each reading.
    """

    time: float
    doubt: Array | None = None

    def believed(self, errors: ca.SX, age: ca.SX) -> ca.SX:
        """The learned errors ``age`` into the run, or nothing while noise could explain them."""
        if self.doubt is None:
            return errors
        sigmas = DOUBT * (1 + FIRST_DOUBT * ca.exp(-age / self.time))
        size = ca.mmax(ca.fabs(errors) / self.doubt) / sigmas
        return errors * clip(size - 1, 0, 1)


def learning(
    context: Context, inputs: Sequence[str], tracked: Sequence[str], least: float
) -> Learning:
    """The shortest time, from ``least`` on, at which the targets of ``inputs`` are quiet."""
    plant = context.plant
    if not tracked or is_batch(plant) or not (scatter := state_scatter(context)).any():
        return Learning(least)
    model, chosen, h = scaled_model(plant), plant.index("inputs", inputs), plant.sample_time
    A, n, pace = model.A, len(model.A), BALANCES * plant.scales.slowest
    scales = plant.scales.named
    C, D = scaled_slopes(plant, column(*(plant.terms[name] / scales[name] for name in tracked)))
    steady = np.block([[pace * A, pace * model.B[:, chosen]], [C, D[:, chosen]]])
    answer = pace * np.linalg.pinv(steady)[n:, :n]

    def rates(time: float) -> Array:
        """The covariance of the mean of x' - A x."""
        return scatter / time**2 + A @ scatter @ A.T * h / (2 * time)

    time, longest = least, max(LONGEST * plant.scales.slowest, least)
    while spread(answer, rates(time)).max() > QUIET:
        if time >= longest:
            readings = context._offline().noise / plant.scales.y * np.sqrt(h / (2 * time))
            doubt = np.append(np.sqrt(np.diag(rates(time))) * plant.scales.time, readings)
            sizes = np.append(plant.scales.x / plant.scales.time, plant.scales.y)
            return Learning(time, np.maximum(doubt, 1e-6) * sizes)
        time = min(1.5 * time, longest)
    return Learning(time)
