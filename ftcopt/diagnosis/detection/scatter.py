"""How much more noise reaches a detector during a run than at the operating point."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import finite
from ftcopt.diagnosis.detection.thresholds import sensor_noise
from ftcopt.settings import Range
from ftcopt.simulation import Context, Loop
from ftcopt.simulation.protocol.method import noise_tables
from ftcopt.solvers.graphs.building import column, not_finite

STIFFEST = 1e4


def noise_growth(context: Context) -> ca.Function:
    """Outputs -> the factors, of 1 or more, by which their noise exceeds :func:`sensor_noise`."""
    plant = context.plant
    y, steady = ca.SX.sym("y", len(plant.outputs)), plant.measure(plant.operating_point.x)
    factors = []
    for i, (noise, least) in enumerate(
        zip(noise_tables(context), sensor_noise(context), strict=True)
    ):
        share = noise.relative
        if isinstance(share, Range):
            share = (share.max - share.min) / 12**0.5
        value = y[i] - steady[i] * noise.deviation
        spread = ca.sqrt(noise.spread(0.0) ** 2 + (share * value) ** 2)
        factors.append(ca.fmax(finite(spread / least), 1) if share else 1)
    return ca.Function("growth", [y], [column(*factors)])


def off_centre(context: Context) -> list[str]:
    """The outputs whose noise has a range with a mean other than zero."""
    return [
        name
        for name, noise in zip(context.plant.outputs, noise_tables(context), strict=True)
        if any(isinstance(r, Range) and r.min != -r.max for r in (noise.uniform, noise.relative))
    ]


def lingering(loop: Loop, growth: ca.SX, time: float) -> ca.SX:
    """The largest entry of ``growth``. It falls with a ``time`` constant, as old noise fades."""
    if growth.is_constant():
        return ca.SX(1)
    last = loop.memory(1)
    now = ca.fmax(ca.mmax(growth), last)
    loop.update(last, 1 + (now - 1) * ca.exp(-loop.step / time))
    return now


def transition(Ah: ca.SX, Bh: ca.SX) -> tuple[ca.SX, ca.SX]:
    """One step of x' = A x + B v, by the (1, 2) Padé approximant, which damps any stiff mode."""
    one, n = ca.SX.eye(Ah.size1()), Ah.size1()
    # A root near zero has a slope without bound. Capping its column keeps the solve accurate.
    speed = column(*(ca.mmax(ca.fabs(ca.densify(Ah[:, i]))) for i in range(n)))
    Ah = Ah @ ca.diag(STIFFEST / ca.fmax(speed, STIFFEST))
    both = ca.solve(one - 2 / 3 * Ah + Ah @ Ah / 6, ca.horzcat(one + Ah / 3, Bh - Ah @ Bh / 6))
    return both[:, :n], both[:, n:]


def widening(
    context: Context,
    loop: Loop,
    slopes: Sequence[ca.SX],
    scale: Array,
    y: ca.SX,
    designed: Array,
    settles: float,
) -> ca.SX:
    """At a sample, the factor of 1 or more by which each residual scatters more than ``designed``.

    ``slopes`` are the present A, B, C and D of z' = A z + B v, r = C z + D v, where v is the noise
    on the outputs ``y`` and ``scale`` is that of z. The covariance of z follows N+ = F N F' + G G'.
    The observer forgets its first reading with the time constant ``settles``.
    """
    A, B, C, D = (finite(ca.SX(matrix)) for matrix in slopes)
    growth, n = noise_growth(context)(y), len(scale)
    noise, up, down = ca.diag(growth * sensor_noise(context)), ca.diag(scale), ca.diag(1 / scale)
    F, G = transition(down @ A @ up * loop.step, down @ B @ noise * loop.step)
    packed = loop.memory(np.zeros(n * n))
    N, C = ca.reshape(packed, n, n), C @ up
    after = ca.vec(ca.densify(F @ N @ F.T + G @ G.T))
    loop.update(packed, ca.if_else(not_finite(ca.sum1(after)), packed, after))
    variance = ca.sum2((C @ N) * C) + ca.sum2((D @ noise) ** 2)
    first = lingering(loop, ca.if_else(loop.count == 0, growth, 1), 3 * settles)
    return ca.fmax(ca.sqrt(ca.fmax(variance, 0)) / designed, first)
