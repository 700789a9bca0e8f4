"""Which suspect explains a filter's innovations, from when on and by how much.

It is the generalised likelihood ratio of Willsky and Jones. A fault with the time profile φ(t)
leaves in the whitened innovations a signature that follows from the filter's own gains; each
hypothesis is a least-squares fit of its signature.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.scatter import transition
from ftcopt.diagnosis.detection.suspects import Suspect, suspect
from ftcopt.diagnosis.detection.thresholds import disturbance_sizes
from ftcopt.diagnosis.kalman import equations as kalman
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.solvers.graphs.building import shared

# A suspect is cleared when its fit is this many standard deviations worse than the best.
CLEARED = 4.5
CHUNK = 16
# The profiles of which every hypothesis is made.
STEP, RAMP, SIGNAL, FROZEN = range(4)


@dataclass(frozen=True)
class Samples:
    """Rows of a run. ``sent`` and ``step`` are for the interval that ends at the sample."""

    count: np.ndarray
    time: Array
    step: Array
    x: Array
    sent: Array
    readings: Array
    residuals: Array


@dataclass(frozen=True)
class Hypothesis:
    """A suspect's best fit. ``weights`` are those of the profiles, and ``misfit`` a chi-square."""

    suspect: int
    shape: str
    onset: int
    weights: Array
    misfit: float


@dataclass(frozen=True)
class Isolation:
    """The fits of all suspects, those that are not cleared, and whether the best explains all."""

    fits: list[Hypothesis]
    candidates: list[Hypothesis]
    exact: bool = False


class Gains:
    """The filter's matrices along a recorded run. ``items`` end with the disturbances."""

    def __init__(self, tuning: FilterDesign, items: Sequence[Suspect]) -> None:
        self.tuning, self.plant, self.suspects = tuning, tuning.model.plant, len(items)
        self.items = [*items, *(suspect(self.plant, name) for name in self.plant.disturbances)]
        # An actuator sticks within its limits, or at zero if it has lost all effect.
        low, high = self.plant.input_limits(self.plant.operating_point.x)
        self.stops = np.column_stack([np.minimum(low, 0), np.maximum(high, 0)])
        n, p = len(self.plant.states), len(self.plant.outputs)
        P, x, sent = ca.SX.sym("P", n * n), ca.SX.sym("x", n), ca.SX.sym("u", self.plant.u.numel())
        step, count, present = ca.SX.sym("step"), ca.SX.sym("count"), ca.SX.sym("present", p)
        before, slopes = ca.SX.sym("before", n), tuning.model.slopes(self.items)
        room = kalman.deviations(ca.reshape(P, n, n), tuning.scale)
        middle = kalman.kept_inside((before + x) / 2, kalman.domain_edges(self.plant), room)
        (A, B), (C, D) = slopes(middle, sent)[:2], slopes(x, sent)[2:]
        scale, per_scale = ca.diag(tuning.scale), ca.diag(1 / tuning.scale)
        F, G = transition(per_scale @ A @ scale * step, per_scale @ B * step)
        C, D = ca.diag(1 / tuning.noise) @ C @ scale, ca.diag(1 / tuning.noise) @ D
        growth = tuning.growth(tuning.model.readings(x, sent, {}))
        if tuning.extended:
            ahead = kalman.predicted(ca.reshape(P, n, n), F, tuning.Q, self.plant, step, count - 1)
            after, K, W = kalman.corrected(ahead, C, present, growth)
        else:
            K, W = tuning.constant(present)
            after, K, W = P, K @ ca.diag(present), W / ca.mmax(growth)
        matrices = [ca.densify(matrix) for matrix in (F, G, C, D, K, W)]
        self._shapes = [matrix.shape for matrix in matrices]
        row = ca.vertcat(count, step, before, x, sent, present)
        results = [ca.vec(after), ca.vertcat(after[:], *(ca.vec(m.T) for m in matrices))]
        self._many = ca.Function("gains", [P, row], shared(results)).mapaccum(CHUNK)

    def along(self, P: Array, before: Array, samples: Samples) -> tuple[Array, list[Array]]:
        """The last covariance, and (F, G, C, D, K, W) with a matrix for each sample."""
        earlier = np.vstack([before, samples.x[:-1]])
        parts = (earlier, samples.x, samples.sent, np.isfinite(samples.residuals))
        rows, found = np.column_stack([samples.count, samples.step, *parts]), []
        for first in range(0, len(rows), CHUNK):
            chunk = rows[first : first + CHUNK]
            padded = np.pad(chunk, ((0, CHUNK - len(chunk)), (0, 0)), mode="edge")
            found.append(self._many(P, padded.T)[1].full().T[: len(chunk)])
            P = found[-1][-1, : len(P)]
        sizes = np.cumsum([len(P), *(a * b for a, b in self._shapes)])
        flat = np.hsplit(np.vstack(found), sizes[:-1])[1:]
        return P, [m.reshape(-1, *shape) for m, shape in zip(flat, self._shapes, strict=True)]


class Likelihoods:
    """Sums over the samples so far, for every suspect, each of the ``onsets`` and every profile.

    Ramps from the ``knots`` also make up a free profile for each suspect, which stands for any
    fault that is none of the simple ones. ``P`` is the covariance after the sample before the
    first, and ``known`` has the gain and the bias of each actuator in the filter's model.
    """

    def __init__(
        self, matrices: Gains, onsets: Array, knots: Array, P: Array, known: Array
    ) -> None:
        self.matrices, self.onsets, self._knots = matrices, onsets, knots
        self._P, self._known = P.ravel(), known
        self._last: Samples | None = None
        count = len(matrices.items)
        self._simple = len(onsets) * 4
        self._error = np.zeros((len(P), count * (self._simple + len(knots))))
        self._prior = self._error
        self._gram = np.zeros((count, len(onsets), 4, 4))
        self._free = np.zeros((count, len(knots), len(knots)))
        self._cross = np.zeros((count, self._simple + len(knots)))
        self._total, self._freedom = 0.0, 0
        plant = matrices.plant
        self._sensors = {
            j: plant.outputs.index(item.target)
            for j, item in enumerate(matrices.items)
            if item.place == "sensor"
        }
        self._still_since = np.full(len(plant.outputs), -np.inf)
        self._still_for, self._rests = np.zeros((2, len(plant.outputs)))

    def _profiles(self, samples: Samples) -> tuple[Array, Array]:
        """Each profile's mean over the interval before each sample, and its value at the sample."""
        plant, items = self.matrices.plant, self.matrices.items
        end, step = samples.time[:, None], np.maximum(samples.step[:, None], 1e-300)
        age, bend = np.maximum(end - self.onsets, 0), np.maximum(end - self._knots, 0)
        share, begun = np.minimum(age / step, 1), end >= self.onsets
        flowing = np.zeros((len(end), len(items), len(self.onsets), 4))
        now = flowing.copy()
        flowing[..., STEP], now[..., STEP] = share[:, None], begun[:, None]
        flowing[..., RAMP] = (share * (age - share * step / 2))[:, None]
        now[..., RAMP] = age[:, None]
        for j, item in enumerate(items):
            if item.place == "actuator":
                signal = samples.sent[:, plant.inputs.index(item.target), None]
            elif item.place == "sensor":
                # Near zero the reading is mostly noise, which as a profile would explain itself.
                i = self._sensors[j]
                signal = np.nan_to_num(samples.readings[:, i, None])
                signal = signal * (np.abs(signal) > 10 * self.matrices.tuning.noise[i])
            else:
                continue
            flowing[:, j, :, SIGNAL], now[:, j, :, SIGNAL] = share * signal, begun * signal

        def joined(simple: Array, free: Array) -> Array:
            free = np.broadcast_to(free[:, None], (len(end), len(items), len(self._knots)))
            return np.concatenate([simple.reshape(len(end), len(items), -1), free], axis=2)

        return joined(flowing, np.maximum(bend - step / 2, 0)), joined(now, bend)

    def add(self, samples: Samples) -> None:
        """Take in the samples that follow those so far."""
        before = samples.x[0] if self._last is None else self._last.x[-1]
        self._P, (F, G, C, D, K, W) = self.matrices.along(self._P, before, samples)
        innovations = np.nan_to_num(samples.residuals) / self.matrices.tuning.noise
        flowing, now = self._profiles(samples)
        count, p = innovations.shape
        frozen = slice(FROZEN, self._simple, 4)
        seen = D[..., None] * now[:, None]
        forced = (G[..., None] * flowing[:, None]).reshape(count, *self._error.shape)
        for k in range(count):
            self._prior = F[k] @ self._error + forced[k]
            seen[k] += (C[k] @ self._prior).reshape(seen.shape[1:])
            begun = samples.time[k] >= self.onsets
            for j, i in self._sensors.items():
                # A frozen sensor is wrong by whatever its innovation is.
                seen[k, i, j, frozen] = begun * innovations[k, i]
            self._error = self._prior - K[k] @ seen[k].reshape(p, -1)
        white = (W @ seen.reshape(count, p, -1)).reshape(count * p, *seen.shape[2:])
        data = (W @ innovations[..., None]).ravel()
        simple = white[..., : self._simple].reshape(len(data), *self._gram.shape[:3])
        simple, free = simple.transpose(1, 2, 3, 0), white[..., self._simple :].transpose(1, 2, 0)
        self._gram += simple @ simple.swapaxes(2, 3)
        self._free += free @ free.swapaxes(1, 2)
        self._cross += np.tensordot(data, white, 1)
        self._total += float(data @ data)
        self._freedom += int(np.isfinite(samples.residuals).sum())
        self._follow(samples)

    def _follow(self, samples: Samples) -> None:
        """Note since when, and for how many samples, each reading has not moved."""
        before = samples.readings[0] if self._last is None else self._last.readings[-1]
        moved = np.diff(np.vstack([before, samples.readings]), axis=0) != 0
        plant = self.matrices.plant
        periods = np.array([plant.ode.periods.get(name, 0.0) for name in plant.outputs])
        # An analyser is meant to rest between its readings.
        counted = np.isfinite(samples.residuals) | (periods == 0)
        self._rests += (~moved & counted).sum(axis=0)
        for i, column in enumerate(moved.T):
            self._still_for[i] += counted[:, i].sum()
            if column.any():
                last = np.flatnonzero(column)[-1]
                self._still_since[i] = samples.time[last] - max(samples.step[last], periods[i])
                self._still_for[i] = counted[last:, i].sum()
        self._last = samples

    def _fit(self, j: int) -> Hypothesis:
        """The best of a suspect's simple profiles. Each has at most one free size."""
        item, gram = self.matrices.items[j], self._gram[j]
        cross = self._cross[j, : self._simple].reshape(-1, 4)
        shapes: list[tuple[str, int | None, dict[int, float]]] = [("step", STEP, {})]
        if item.place == "actuator":
            i = self.matrices.plant.inputs.index(item.target)
            gain, bias = self._known[i]
            room = self.matrices.stops[i] - bias
            rests = dict.fromkeys((self.matrices.plant.operating_point.u[i], 0.0))
            shapes[:0] = [("stuck", None, {SIGNAL: -gain, STEP: rest - bias}) for rest in rests]
            shapes += [("stuck", STEP, {SIGNAL: -gain}), ("gain", SIGNAL, {})]
        if item.place == "sensor":
            # A reading that never rested before, and has for long now, is plainly frozen.
            i = self._sensors[j]
            still, since = self._still_for[i], self._still_since[i]
            first = still >= 8 and self._rests[i] <= still + 1 and since > self.onsets[0]
            shapes.append(("gain", SIGNAL, {}))
            shapes.insert(0 if first else len(shapes), ("stuck", None, {FROZEN: 1.0}))
        fits = []
        for shape, free, fixed in [*shapes, ("drift", RAMP, {})]:
            weights = np.zeros(cross.shape)
            weights[:, list(fixed)] = list(fixed.values())
            if free is not None:
                left = cross[:, free] - (gram[:, free] * weights).sum(axis=1)
                weights[:, free] = left / np.maximum(gram[:, free, free], 1e-300)
                if shape == "stuck":
                    weights[:, free] = np.clip(weights[:, free], *room)
                elif (shape, item.place) == ("gain", "actuator"):
                    weights[:, free] = np.maximum(weights[:, free], -gain)
            explained = 2 * (weights * cross).sum(axis=1)
            explained -= np.einsum("oa,oab,ob->o", weights, gram, weights)
            if FROZEN in fixed:
                explained *= (self.onsets > since) * (still >= 4)
            best = int(np.argmax(explained))
            fits.append(Hypothesis(j, shape, best, weights[best], self._total - explained[best]))
        # Of shapes that fit alike, the first is the plainest.
        least = min(fit.misfit for fit in fits)
        plain = next(fit for fit in fits if fit.misfit <= least + CLEARED**2 / 2)
        return replace(plain, misfit=least)

    def _free_fit(self, j: int) -> tuple[float, int]:
        """The misfit of a suspect's free profile, and the number of sizes that it took."""
        size = np.sqrt(np.maximum(np.diag(self._free[j]), 1e-300))
        values, vectors = np.linalg.eigh(self._free[j] / size / size[:, None])
        kept = values > 1e-11
        along = (self._cross[j, self._simple :] / size) @ vectors[:, kept]
        return self._total - float(along**2 @ (1 / values[kept])), int(kept.sum())

    @property
    def readings(self) -> int:
        """How many readings it has taken in."""
        return self._freedom

    def _disturbed(self, onset: int) -> float:
        """The length of what the disturbances could leave in the whitened data from an onset."""
        energy = self._gram[self.matrices.suspects :, onset, STEP, STEP]
        return float(np.sqrt(energy) @ disturbance_sizes(self.matrices.plant))

    def verdict(self) -> Isolation:
        """Clear the suspects that fit much worse than the best."""
        if not np.isfinite(self._cross.sum() + self._gram.sum() + self._free.sum()):
            return Isolation([], [])
        fits = [self._fit(j) for j in range(self.matrices.suspects)]
        best = min(fits, key=lambda fit: fit.misfit)
        free, sizes = np.array([self._free_fit(fit.suspect) for fit in fits]).T
        scores = np.array([fit.misfit for fit in fits])
        by_chance = sizes + 4 * np.sqrt(2 * sizes) + self._disturbed(0) ** 2
        simple = bool((free + by_chance >= best.misfit).all())
        if not simple:
            scores = np.minimum(scores, free + sizes)
        # What even the best leaves unexplained shows how far the linear signatures can be trusted.
        excess = max(scores.min() - self._freedom, 0.0)
        if self._total - scores.min() < max(CLEARED**2, excess):
            return Isolation(fits, [])
        kept = []
        for fit, score in zip(fits, scores, strict=True):
            doubt = CLEARED + self._disturbed(min(fit.onset, best.onset) if simple else 0)
            if score - scores.min() <= doubt**2 + 2 * excess:
                kept.append(fit)
        kept.sort(key=lambda fit: scores[fit.suspect])
        if not simple:
            kept = [replace(fit, shape="other") for fit in kept]
        return Isolation(fits, kept, simple and excess < 4 * np.sqrt(2 * self._freedom))

    def state_error(self, fit: Hypothesis) -> Array:
        """What the fault has put into the scaled estimate, before the last sample's correction."""
        columns = self._prior.reshape(len(self._prior), len(self._gram), -1)
        return columns[:, fit.suspect, 4 * fit.onset : 4 * fit.onset + 4] @ fit.weights
