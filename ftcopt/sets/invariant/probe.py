"""A quick estimate, at many points, of what a proof of invariance would find there."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.proof.hold import clipped, has_one_period
from ftcopt.sets.proof.uncertain import Box, UncertainFlow
from ftcopt.sets.shapes.level_shells import Batch

# A polytope with more samples than this counts as several.
_POINTS_A_LOOK = 1000


class Probe:
    """The worst outward speed and the worst limit at points y = (x - origin) / scale.

    The unknowns are tried one after another at their two ends, which finds the worst case when
    the speed is monotone in each. ``left`` counts down the polytopes that may still be looked at.
    Failed proofs raise the ``density`` of samples and the ``caution`` about the hold, and add
    ``witnesses`` to the samples, or normals that are ``strict``: their faces need inward flow.
    With ``local`` the hold is modelled as in ``hold.within_sample``, else as in ``hold.drifting``.
    """

    def __init__(
        self, flow: UncertainFlow, origin: Array, box: Box, looks: int, local: bool = True
    ) -> None:
        self.flow, self.origin, self.box, self.left = flow, origin, box, looks
        self.witnesses, self.strict = np.empty((2, 0, flow.size))
        self.density, self.caution, self.spent = 1, 1.3, 0
        self.no_drift = np.zeros(2 * flow.size)
        size, read = flow.size, flow.sampled
        normal, drift = ca.SX.sym("normal", size), ca.SX.sym("drift", size, 2)
        caution, seen = ca.SX.sym("caution"), ca.SX.sym("seen", len(read))
        loop = flow.reading(seen)
        at = ca.Function("at", [flow.x, seen, flow.p], [ca.vertcat(loop.velocity, loop.limits)])
        tried: list[ca.SX] = []

        def attempt(unknowns: ca.SX) -> ca.SX:
            p, change = ca.vertsplit(unknowns, [0, flow.p.numel(), unknowns.numel()])
            tried.append(at(flow.x, clipped(flow.x[read, 0] - change, box, read), p))
            return ca.dot(normal, tried[-1][:size])

        def climb(unknowns: ca.SX, first: int, low: ca.SX, high: ca.SX) -> None:
            for k in range(low.numel()):
                speeds = []
                for end in (low[k], high[k]):
                    unknowns[first + k] = end
                    speeds.append(attempt(unknowns))
                unknowns[first + k] = ca.if_else(speeds[0] > speeds[1], low[k], high[k])

        unknowns = ca.SX(np.append((flow.lower + flow.upper) / 2, np.zeros(len(read))))
        attempt(unknowns)
        climb(unknowns, 0, ca.SX(flow.lower), ca.SX(flow.upper))
        low, high = drift[:, 0], drift[:, 1]
        if read and local and has_one_period(flow):
            step = flow.periods[0] * ca.horzcat(*tried)[:size, :]
            rates = ca.horzcat(*(ca.jacobian(loop.velocity, by) for by in (flow.x, seen)))
            slopes = flow.periods[0] * ca.substitute(
                ca.fabs(rates), ca.vertcat(seen, flow.p), ca.vertcat(flow.x[read], flow.nominal)
            )
            low, high = _local_drift(step, slopes, read, drift, caution)
            unknowns[flow.p.numel() :] = (low + high)[read] / 2
        climb(unknowns, flow.p.numel(), low[read, 0], high[read, 0])

        values = ca.horzcat(*tried)
        outputs = ca.vertcat(
            # Unlike CasADi's maximum, a sum does not hide NaN.
            ca.sum1(ca.sum2(values)),
            ca.mmax(ca.mtimes(normal.T, values[:size, :])) * flow.time,
            ca.mmax(ca.vertcat(-1, ca.vec(values[size:, :]))),
            *(pick(values[k, :]) for pick in (ca.mmin, ca.mmax) for k in range(size)),
        )
        self._batch = Batch([flow.x, normal, ca.vec(drift), caution], [outputs])
        self._period = flow.periods.max(initial=0.0)

    def __call__(self, points: Array, normals: Array, drift: Array) -> tuple[Array, bool, Array]:
        """Return each point's outward speed, whether the limits hold, and the drift to allow.

        A drift is the least change of each state within a hold, followed by the greatest.
        """
        count, scale = len(points), self.flow.scale
        self.left -= 1 + count // _POINTS_A_LOOK
        self.spent += 1
        states = np.clip(self.origin + points * scale, *self.box)
        results = self._batch(states, normals / scale, drift, self.caution)[0][:, :, 0].T
        total, speed, limit = results[:3]
        if not (np.isfinite(total).all() and limit.max() <= 1e-10):
            return speed, False, drift
        least, most = np.split(results[3:], 2)
        extremes = np.append(least.min(axis=1, initial=0), most.max(axis=1, initial=0))
        return speed, True, self.caution * self._period * extremes


def _local_drift(
    steps: ca.SX, slopes: ca.SX, read: list[int], drift: ca.SX, caution: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Estimate the drift of a whole hold from Euler ``steps`` and the size of their ``slopes``."""
    # The first step has the unknowns in the middle; each further pair has one of them at its ends.
    spread = (
        caution * ca.sum2(ca.fabs(steps[:, 1::2] - steps[:, 2::2])) / 2 if steps.size2() > 1 else 0
    )
    least, most = steps[:, 0] - spread, steps[:, 0] + spread
    # A square root has an infinite slope at zero, where the bound for the whole set must do.
    slopes = ca.fmin(slopes, 1e30)
    low, high = drift[:, 0], drift[:, 1]
    for factor in (1, caution):
        reach = ca.fmax(-low, high)
        error = factor * ca.mtimes(slopes, ca.vertcat(reach, reach[read]))
        low, high = (
            ca.fmin(ca.fmax(end, drift[:, 0]), drift[:, 1]) for end in (least - error, most + error)
        )
    return low, high
