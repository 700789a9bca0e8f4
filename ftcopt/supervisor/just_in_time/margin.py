"""Decides from noisy readings whether the margin has reached its threshold."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.thresholds import sigmas
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Context, Loop
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.allowance import face_margins
from ftcopt.supervisor.just_in_time.design import BackupDesign
from ftcopt.supervisor.just_in_time.filters import SignalNoise, fading_line, fading_mean

# The standard deviations by which a bound errs on the safe side, where a wrong call does not in
# itself switch a healthy plant.
CAUTION = 3.0
# Each fading mean is this many times longer than the last.
RATIO = 6
# The share of the room to a face that caution may cost, without a sign of a serious fault: where
# crossing the face would void a proof or break a limit, and elsewhere.
FIRM, SOFT = 0.5, 0.15


class Margin:
    """The margin as measured (``value``), and as the decision takes it (``tested``).

    ``high`` is optimistic: the margin has been no more than this, but for a chance within the
    false-alarm rate. It is the least bound from means of several lengths, which cannot overshoot.
    ``tested`` also takes a pessimistic bound, from a line fit, which does not trail a steady
    approach. At a face so near that noise could then start the backup needlessly, it does so only
    while ``armed``. ``steady`` says that there is no such face, and ``exposed`` that
    crossing one would void a proof or break a limit. Both bounds are less the design's allowance
    for the error of the readings; ``at_most`` is ``high`` without it.
    """

    def __init__(
        self, context: Context, loop: Loop, found: SafeSet, values: ca.SX, armed: ca.SX
    ) -> None:
        self.context, self.loop, self.found = context, loop, found
        self.design = BackupDesign.from_json(context.design)
        self._values, self._armed = values, armed
        self._allowance = ca.DM(self.design.allowance or 0.0)
        self.value = self.at_most = found.margin(context.plant, values)
        self.tested = self.high = self._bound(values, 0.0) if self.design.allowance else self.value
        self.room = float(ca.evalf(self._bound(column(self.design.centre), 0.0)))
        self.noisy, self.steady, self.exposed, self.filter_time = False, True, False, 0.0

    @property
    def allows(self) -> bool:
        """Whether ``tested`` differs from ``value``."""
        return self.noisy or bool(self.design.allowance)

    @property
    def allowed(self) -> str:
        """What makes that difference."""
        causes = ["noise"] * self.noisy + ["its error"] * bool(self.design.allowance)
        return f"the allowance for {' and '.join(causes)}"

    def allow_for(self, noise: SignalNoise, filter_time: float | None) -> None:
        """Filter the set's variables, which are the first of the signals of ``noise``."""
        context, loop, design = self.context, self.loop, self.design
        plant, centre = context.plant, np.array(design.centre)
        step, own = plant.sample_time, slice(len(centre))
        unfiltered = self._spreads(noise.behind(own, 0.0).covariance)
        if not (raw := unfiltered.max()):
            return
        values = column(
            *(noise.settled(loop, i, self._values[i], rest) for i, rest in enumerate(centre))
        )
        lag = (filter_time or 0.0) / step * design.loss / math.e
        if filter_time is None:
            # A fit over N samples scatters by raw sqrt(1.25 / N), and when the margin starts to
            # fall by `loss` a sample, it is late by up to N loss / e. This N makes them equal.
            loss = max(design.loss, 1e-12)
            samples = (CAUTION * raw * math.sqrt(1.25) * math.e / loss) ** (2 / 3)
            filter_time = min(max(samples - 1, 0.0) * step, plant.scales.time / 4)
        self.noisy, self.filter_time = True, filter_time
        times = [0.0]
        while (longer := max(times[-1], step) * RATIO) <= plant.scales.time and len(times) < 5:
            times.append(longer)
        rows = len(self._spreads(np.zeros((len(centre),) * 2)))
        z = sigmas(context, (len(times) + 1) * max(rows, 2 * len(centre)))

        fitted, _ = fading_line(loop, values, filter_time, centre)
        scatter = noise.behind(own, filter_time, 0.0)
        spreads = self._spreads(scatter.covariance)
        self.value = self.found.margin(plant, fitted)
        widest = z * scatter.widening.max()
        wander = np.minimum(lag + widest * spreads, z * unfiltered) if lag else 0.0
        near, firm = self._near(centre, np.maximum((CAUTION + widest) * spreads, wander))
        self.steady, self.exposed = not near.any(), bool((near & firm).any())
        unarmed = ca.DM(np.where(near, 1e100, 0.0)) * (1 - self._armed)
        low = self._bound(fitted, unarmed - CAUTION * spreads)
        if lag:
            # A given filter may trail by more than the caution covers. The reading itself then
            # counts, as far as the fit can be behind it.
            late = ca.fmax(self._rows(values) - self._rows(fitted), -lag)
            low = ca.fmin(low, self._bound(fitted, unarmed + late))
        means = []
        for time in times:
            scatter = noise.behind(own, time)
            spread = ca.DM(z * self._spreads(scatter.covariance)) * scatter.factor(loop)
            means.append((fading_mean(loop, values, time, centre), spread))
        self.high, self.at_most = (
            ca.mmin(column(*(self._bound(mean, spread + more) for mean, spread in means)))
            for more in (0.0, self._allowance)
        )
        self.tested = ca.fmin(low, self.high)

    def _near(self, centre: Array, wander: Array) -> tuple[np.ndarray, np.ndarray]:
        """The faces at which a bound that can ``wander`` so far costs too much; the firm ones."""
        found, plant = self.found, self.context.plant
        room = ca.evalf(self._rows(column(centre))).full().ravel()
        firm = np.full(len(room), found.evidence in ("proved", "conditional"))
        if found.A is not None and plant.limits:
            normals = found.A * found.scale
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            low, high = np.array([(limit.min, limit.max) for limit in plant.limits]).T
            for i, point in enumerate(centre + (room + wander)[:, None] * normals * found.scale):
                beyond = plant.operating_point.values | dict(
                    zip(found.variables, point, strict=True)
                )
                values = plant.limited([beyond[name] for name in plant.states])
                firm[i] |= ((values < low) | (values > high)).any()
        spare = room - self.design.threshold - self._allowance.full().ravel()
        return wander > np.where(firm, FIRM, SOFT) * spare, firm

    def _spreads(self, covariance: Array) -> Array:
        """The standard deviation of the distance to each face; for a level set, its worst."""
        found, plant = self.found, self.context.plant
        x, centre = ca.SX.sym("x", len(covariance)), self.design.centre
        excess = found.excess(plant, x)
        if found.A is not None:
            rows = ca.Function("rows", [x], [ca.jacobian(excess, x)])(centre).full()
            return np.sqrt(np.maximum(((rows @ covariance) * rows).sum(axis=1), 0.0))
        P = ca.Function("shape", [x], [ca.hessian(excess, x)[0] / 2])(centre).full()
        return np.sqrt([np.abs(np.linalg.eigvals(P @ covariance)).max()])

    def _rows(self, values: ca.SX) -> ca.SX:
        return face_margins(self.found, self.context.plant, values)

    def _bound(self, values: ca.SX, allowance: Any) -> ca.SX:
        bound = ca.mmin(self._rows(values) - self._allowance + allowance)
        return ca.if_else(ca.fabs(ca.sum1(values)) < 1e300, bound, -np.inf)
