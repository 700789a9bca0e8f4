"""Which suspect explains a filter's innovations, from when on and by how much.

It is the generalised likelihood ratio of Willsky and Jones. A fault with the time profile φ(t)
leaves in the whitened innovations a signature that follows from the filter's own gains; each
hypothesis is a least-squares fit of its signature.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca

from ftcopt.diagnosis.detection.scatter import transition
from ftcopt.diagnosis.detection.suspects import Suspect, suspect
from ftcopt.diagnosis.kalman import equations as kalman
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.solvers.graphs.building import Layout, function
from ftcopt.solvers.graphs.control import is_number

# The profiles of which every hypothesis is made.
PROFILES = STEP, RAMP, SIGNAL, FROZEN = range(4)
PAIRS = list(itertools.combinations_with_replacement(PROFILES, 2))


class Gains:
    """The filter's matrices along a recorded run. ``items`` end with the disturbances."""

    def __init__(self, tuning: FilterDesign, items: Sequence[Suspect]) -> None:
        self.tuning, self.plant, self.suspects = tuning, tuning.model.plant, len(items)
        self.items = [*items, *(suspect(self.plant, name) for name in self.plant.disturbances)]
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
        given = [P, count, step, before, x, sent, present]
        self.step = function("gains", given, [ca.vec(after), F, G, C, D, K, W])
        """(P, count, step, the state before, x, sent, present) -> (P, F, G, C, D, K, W)."""


class Likelihoods:
    """Sums over the samples so far, for every suspect, each of the ``onsets`` and every profile.

    Ramps from the ``knots`` also make up a free profile for each suspect, which stands for any
    fault that is none of the simple ones. The sums have the ``shapes``. A signature's ``error`` has
    a row for each suspect and, within that, for each profile's onsets and then for the knots.
    ``gram`` has the onsets for each of the PAIRS, and ``cross`` those rows, in a column for each
    suspect. ``places`` are the sample numbers of the onsets and knots, whose ``times`` follow.
    """

    def __init__(self, matrices: Gains, onsets: int, knots: int) -> None:
        self.matrices, self.onsets, self.knots, plant = matrices, onsets, knots, matrices.plant
        n, p, count = len(plant.states), len(plant.outputs), len(matrices.items)
        self.rows = rows = len(PROFILES) * onsets + knots
        self.row = Layout(
            count=1, time=1, step=1, x=n, sent=len(plant.inputs), readings=p, residuals=p
        )
        self.shapes: dict[str, Any] = {
            "places": onsets + knots,
            "times": onsets + knots,
            "P": n * n,
        }
        self.shapes |= {"error": (count * rows, n), "prior": (count * rows, n)}
        self.shapes |= {"gram": (len(PAIRS) * onsets, count), "free": (knots, knots * count)}
        self.shapes |= {"cross": (rows, count), "total": 1, "freedom": 1, "begun": 1, "x": n}
        self.shapes |= dict.fromkeys(("readings", "still_since", "still_for", "rests"), p)
        self.sensors = {
            j: plant.outputs.index(item.target)
            for j, item in enumerate(matrices.items)
            if item.place == "sensor"
        }

    def of(self, block: int) -> slice:
        """The rows of a profile, or of a pair."""
        return slice(block * self.onsets, (block + 1) * self.onsets)

    def _profiles(self, times: ca.MX, now: SimpleNamespace) -> list[ca.MX]:
        """Each profile's mean over the interval before the sample, and its value at the sample."""
        plant, items, step = self.matrices.plant, self.matrices.items, ca.fmax(now.step, 1e-300)
        age, bend = ca.vertsplit(ca.fmax(now.time - times, 0), [0, self.onsets, times.numel()])
        share, begun = ca.fmin(age / step, 1), now.time >= times[: self.onsets]
        signals = ca.MX.zeros(1, len(items))
        for j, item in enumerate(items):
            if item.place == "actuator":
                signals[j] = now.sent[plant.inputs.index(item.target)]
            elif item.place == "sensor":
                # Near zero the reading is mostly noise, which as a profile would explain itself.
                y, noise = (
                    now.readings[self.sensors[j]],
                    self.matrices.tuning.noise[self.sensors[j]],
                )
                signals[j] = ca.if_else(ca.fabs(y) > 10 * noise, y, 0)

        def joined(steps: ca.MX, ramps: ca.MX, free: ca.MX) -> ca.MX:
            first, last = ca.vertcat(steps, ramps), ca.vertcat(ca.DM.zeros(self.onsets), free)
            first, last = (ca.repmat(part, 1, len(items)) for part in (first, last))
            return ca.diagcat(*ca.horzsplit(ca.vertcat(first, steps @ signals, last)))

        flowing = joined(share, share * (age - share * step / 2), ca.fmax(bend - step / 2, 0))
        return [flowing, joined(begun, age, bend)]

    def add(self, s: SimpleNamespace, row: ca.MX) -> None:
        """Take a sample into the sums ``s``. ``sent`` and ``step`` are of the time before it."""
        now, p = self.row.split(row), len(self.matrices.plant.outputs)
        early = now.count - s.places
        s.times = ca.if_else((early >= 0) * (early < 1), now.time - early * now.step, s.times)
        present, before = is_number(now.residuals), ca.if_else(s.begun, s.x, now.x)
        s.P, F, G, C, D, K, W = self.matrices.step(
            s.P, now.count, now.step, before, now.x, now.sent, present
        )
        innovations = ca.if_else(present, now.residuals, 0) / self.matrices.tuning.noise
        flowing, at_once = self._profiles(s.times, now)
        s.prior = ca.mac(s.error, F.T, flowing @ G.T)
        seen = ca.mac(s.prior, C.T, at_once @ D.T)
        for j, i in self.sensors.items():
            # A frozen sensor is wrong by whatever its innovation is.
            first = j * self.rows + FROZEN * self.onsets
            seen[first : first + self.onsets, i] = (
                now.time >= s.times[: self.onsets]
            ) * innovations[i]
        s.error = ca.mac(seen, -K.T, s.prior)
        white, data = seen @ W.T, W @ innovations
        wide = ca.reshape(white, self.rows, -1)
        simple = [wide[self.of(profile), :] for profile in PROFILES]
        products = ca.vcat([simple[a] * simple[b] for a, b in PAIRS])
        s.gram += ca.reshape(ca.reshape(products, -1, p) @ ca.DM.ones(p), s.gram.shape)
        free = [each[self.rows - self.knots :, :] for each in ca.vertsplit(white, self.rows)]
        s.free += ca.hcat([each @ each.T for each in free])
        s.cross += ca.reshape(white @ data, self.rows, -1)
        s.total, s.freedom = s.total + ca.sumsqr(data), s.freedom + ca.sum1(present)
        self._follow(s, now, present)

    def _follow(self, s: SimpleNamespace, now: SimpleNamespace, present: ca.MX) -> None:
        """Note since when, and for how many samples, each reading has not moved."""
        plant = self.matrices.plant
        moved = now.readings - ca.if_else(s.begun, s.readings, now.readings) != 0
        periods = ca.DM([plant.ode.periods.get(name, 0.0) for name in plant.outputs])
        # An analyser is meant to rest between its readings.
        counted = ca.fmax(present, periods == 0)
        s.rests += (1 - moved) * counted
        s.still_for = (1 - moved) * s.still_for + counted
        s.still_since = ca.if_else(moved, now.time - ca.fmax(now.step, periods), s.still_since)
        s.begun, s.x, s.readings = 1, now.x, now.readings

    def state_error(self, s: Any, suspect: ca.MX, onset: ca.MX, weights: ca.MX) -> ca.MX:
        """What a fault has put into the scaled estimate, before the last sample's correction.

        ``suspect`` and ``onset`` each have a 1 at their place.
        """
        profile = ca.vertcat(ca.vec(onset @ weights.T), ca.DM.zeros(self.knots))
        others = len(self.matrices.items) - suspect.numel()
        return (ca.vec(profile @ ca.vertcat(suspect, ca.DM.zeros(others)).T).T @ s.prior).T
