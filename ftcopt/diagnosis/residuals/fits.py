"""Fits each suspect's profiles to the sums, and clears those that fit much worse than the best."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.thresholds import disturbance_sizes
from ftcopt.diagnosis.residuals.equations import (
    FROZEN,
    PAIRS,
    PROFILES,
    RAMP,
    SIGNAL,
    STEP,
    Likelihoods,
)
from ftcopt.solvers.graphs.building import clip
from ftcopt.solvers.graphs.control import defined, every, first_of, one_hot

# A suspect is cleared when its fit is this many standard deviations worse than the best.
CLEARED = 4.5
# What is left of a knot's signature, beside the others, below which it counts for nothing.
DEPENDENT = 1e-11
SHAPES = ("step", "stuck", "gain", "drift")
# A shape, the profile whose size is free, the fixed sizes, and whether it may be the one named.
Shape = tuple[str, int | None, dict[int, Any], Any]


def least(values: ca.MX) -> ca.MX:
    """A column with a 1 at the first of the least values."""
    return one_hot(first_of(values == ca.mmin(values)), values.numel())


class Fits:
    """The sums ``s`` have ``known`` too: the gain and the bias of each actuator in the model."""

    def __init__(self, sums: Likelihoods) -> None:
        self.sums, self.plant, self.items = sums, sums.matrices.plant, sums.matrices.items
        # An actuator sticks within its limits, or at zero if it has lost all effect.
        low, high = self.plant.input_limits(self.plant.operating_point.x)
        self._stops = np.column_stack([np.minimum(low, 0), np.maximum(high, 0)])

    def _shapes(self, s: Any, j: int) -> list[Shape]:
        """From the plainest on."""
        item, shapes = self.items[j], list[Shape]([("step", STEP, {}, 1)])
        if item.place == "actuator":
            i = self.plant.inputs.index(item.target)
            gain, bias = s.known[2 * i], s.known[2 * i + 1]
            rests = dict.fromkeys((self.plant.operating_point.u[i], 0.0))
            shapes[:0] = [("stuck", None, {SIGNAL: -gain, STEP: rest - bias}, 1) for rest in rests]
            shapes += [("stuck", STEP, {SIGNAL: -gain}, 1), ("gain", SIGNAL, {}, 1)]
        if item.place == "sensor":
            # A reading that never rested before, and has for long now, is plainly frozen.
            i = self.sums.sensors[j]
            still, since = s.still_for[i], s.still_since[i]
            first = (still >= 8) * (s.rests[i] <= still + 1) * (since > s.times[0])
            shapes.insert(0, ("stuck", None, {FROZEN: 1}, first))
            shapes += [("gain", SIGNAL, {}, 1), ("stuck", None, {FROZEN: 1}, 1)]
        return [*shapes, ("drift", RAMP, {}, 1)]

    def _fit(self, s: Any, j: int) -> ca.MX:
        """A suspect's best simple profile: (misfit, shape, the onset's place, the weights)."""
        sums, item, found = self.sums, self.items[j], []
        gram = dict(zip(PAIRS, ca.vertsplit(s.gram[:, j], sums.onsets), strict=True))
        gram |= {(b, a): value for (a, b), value in gram.items()}
        cross, shapes = [s.cross[sums.of(a), j] for a in PROFILES], self._shapes(s, j)
        for shape, free, fixed, _ in shapes:
            weights = dict(fixed)
            if free is not None:
                left = cross[free] - sum(gram[free, a] * size for a, size in fixed.items())
                weights[free] = left / ca.fmax(gram[free, free], 1e-300)
                if item.place == "actuator":
                    i = self.plant.inputs.index(item.target)
                    if shape == "stuck":
                        weights[free] = clip(
                            weights[free],
                            *(end - s.known[2 * i + 1] for end in self._stops[i].tolist()),
                        )
                    elif shape == "gain":
                        weights[free] = ca.fmax(weights[free], -s.known[2 * i])
            explained = sum(
                size * (2 * cross[a] - sum(gram[a, b] * other for b, other in weights.items()))
                for a, size in weights.items()
            )
            if FROZEN in fixed:
                i = sums.sensors[j]
                explained *= (s.times[: sums.onsets] > s.still_since[i]) * (s.still_for[i] >= 4)
            best = least(-explained)
            sizes = [
                ca.sum1(ca.if_else(best, weights[a], 0)) if a in weights else 0 for a in PROFILES
            ]
            found.append(
                ca.vertcat(
                    s.total - ca.mmax(explained), SHAPES.index(shape), first_of(best), *sizes
                )
            )
        # Of shapes that fit alike, the first is the plainest.
        table = ca.hcat(found)
        misfit = ca.mmin(table[0, :])
        alike = (misfit + CLEARED**2 / 2 >= table[0, :].T) * ca.vcat([each[3] for each in shapes])
        return ca.vertcat(misfit, table[1:, :] @ least(-alike))

    @cached_property
    def _free_fit(self) -> ca.Function:
        """(gram, cross) -> (what a free profile explains, the sizes that it takes).

        It is Cholesky's factorisation with pivoting, of the matrix scaled to a unit diagonal.
        """
        count = self.sums.knots

        def eliminate(matrix: ca.MX, found: ca.MX) -> list[ca.MX]:
            diagonal = ca.diag(matrix[:count, :])
            pivot, column = ca.mmax(diagonal), matrix @ least(-diagonal)
            share = ca.if_else(pivot > DEPENDENT, 1 / pivot, 0)
            found += ca.vertcat(share * column[-1] ** 2, share > 0)
            return [matrix - column @ (share * column[:count]).T, found]

        once = defined("eliminate", eliminate, (count + 1, count), 2)

        def fit(gram: ca.MX, cross: ca.MX) -> list[ca.MX]:
            scale = 1 / ca.sqrt(ca.fmax(ca.diag(gram), 1e-300))
            state = [
                ca.vertcat(gram * ca.repmat(scale, 1, count), cross.T)
                * ca.repmat(scale.T, count + 1, 1),
                [0, 0],
            ]
            for _ in range(count):
                state = once(*state)
            return [state[1]]

        return defined("free_fit", fit, (count, count), count)

    def verdict(self, s: Any) -> SimpleNamespace:
        """``fits`` has a column for each suspect. ``kept`` are those that are not cleared, with
        their ``scores``, and ``exact`` says that the best explains all."""
        sums, count = self.sums, self.sums.matrices.suspects
        fits = ca.hcat([self._fit(s, j) for j in range(count)])
        grams, knots = ca.horzsplit(s.free, sums.knots), slice(sums.rows - sums.knots, sums.rows)
        found = ca.hcat([self._free_fit(grams[j], s.cross[knots, j]) for j in range(count)])
        free, sizes, misfits, onsets = (
            s.total - found[0, :].T,
            found[1, :].T,
            fits[0, :].T,
            fits[2, :].T,
        )
        # The length of what the disturbances could leave in the whitened data, from each onset.
        disturbed = ca.MX.zeros(sums.onsets)
        for j, size in enumerate(disturbance_sizes(self.plant), count):
            disturbed += size * ca.sqrt(s.gram[sums.of(PAIRS.index((STEP, STEP))), j])
        by_chance = sizes + 4 * ca.sqrt(2 * sizes) + disturbed[0] ** 2
        simple = every(free + by_chance >= ca.mmin(misfits))
        scores = ca.if_else(simple, misfits, ca.fmin(misfits, free + sizes))
        # What even the best leaves unexplained shows how far the linear signatures can be trusted.
        excess = ca.fmax(ca.mmin(scores) - s.freedom, 0)
        sound = ca.fabs(sum(ca.sum1(ca.vec(part)) for part in (s.cross, s.gram, s.free))) < np.inf
        sound *= s.total - ca.mmin(scores) >= ca.fmax(CLEARED**2, excess)
        since = simple * ca.fmin(onsets, ca.dot(least(misfits), onsets))
        doubt = CLEARED + ca.vcat(
            [ca.dot(one_hot(since[j], sums.onsets), disturbed) for j in range(count)]
        )
        kept = sound * (scores - ca.mmin(scores) <= doubt**2 + 2 * excess)
        exact = simple * (excess < 4 * ca.sqrt(2 * s.freedom))
        return SimpleNamespace(fits=fits, kept=kept, scores=scores, exact=exact)
