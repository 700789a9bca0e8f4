"""The running filter: the model flows with the plant and is corrected at each sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Model, Suspect, finite
from ftcopt.diagnosis.kalman.design import FIRST_SPREAD, LEAST_MEMORY, Tuning
from ftcopt.plant import Plant
from ftcopt.simulation import Loop, Run
from ftcopt.solvers.graphs.building import column, not_finite

START_ITERATIONS = 6
# The second derivative of a rate that is assumed at the start, in scaled states and time.
CURVATURE = 5.0
STIFFEST = 1e4
# How much wider the first thresholds are after a start one scale from the operating point.
STRANGE_START = 20.0

Edge = tuple[int, float, float]


def transition(Ah: ca.SX, Bh: ca.SX) -> tuple[ca.SX, ca.SX]:
    """One step of x' = A x + B v, by the (1, 2) Padé approximant, which damps any stiff mode."""
    one, n = ca.SX.eye(Ah.size1()), Ah.size1()
    # A root near zero has a slope without bound. Capping its column keeps the solve accurate.
    speed = column(*(ca.mmax(ca.fabs(ca.densify(Ah[:, i]))) for i in range(n)))
    Ah = Ah @ ca.diag(STIFFEST / ca.fmax(speed, STIFFEST))
    both = ca.solve(one - 2 / 3 * Ah + Ah @ Ah / 6, ca.horzcat(one + Ah / 3, Bh - Ah @ Bh / 6))
    return both[:, :n], both[:, n:]


def corrected(P: ca.SX, C: ca.SX, present: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """(P after, K, W) for readings of unit noise, taken one by one if ``present``.

    K times the innovation corrects the state, and W times it is white with unit variance.
    """
    count = C.size1()
    K, rows = ca.SX(P.size1(), count), []
    for i in range(count):
        seen = P @ C[i, :].T
        variance = ca.fmax(C[i, :] @ seen, 0) + 1
        news = present[i] * (ca.SX.eye(count)[i, :] - C[i, :] @ K)
        K = K + seen / variance @ news
        P = _mirrored(P - present[i] / variance * seen @ seen.T)
        rows.append(news / ca.sqrt(variance))
    return P, K, ca.vertcat(*rows)


def predicted(P: ca.SX, F: ca.SX, tuning: Tuning, step: ca.SX, count: ca.SX) -> ca.SX:
    """The covariance after sample ``count``, with the process noise split between the two ends."""
    plant, half = tuning.model.plant, ca.sparsify(ca.DM(tuning.Q)) * step / 2
    after, n = _mirrored(F @ (P + half) @ F.T + half), len(plant.states)
    if not _curved(plant):
        return after
    # Slopes taken at a poor first guess are wrong, and would make the filter too sure.
    doubt = ca.fmin(ca.trace(P[:n, :n]), FIRST_SPREAD**2) * (count < first_samples(plant))
    doubt *= CURVATURE * ca.fmin(step / plant.scales.time, 0.1)
    return after + doubt**2 * ca.diag(ca.DM(np.arange(P.size1()) < n))


def first_samples(plant: Plant) -> float:
    """The number of samples for which the first guess is doubted."""
    return max(LEAST_MEMORY, 2 * plant.scales.time / plant.sample_time)


def _curved(plant: Plant) -> bool:
    return not ca.is_linear(plant.derivative(plant.x), plant.x)


def _mirrored(P: ca.SX) -> ca.SX:
    return ca.tril2symm(ca.tril(ca.densify(P)))


def domain_edges(plant: Plant) -> list[Edge]:
    """(state, way in, value) for each zero or limit past which the equations have no slope.

    A safety limit as such is no edge: the plant may pass it, and so must its estimate.
    """
    edges, point = [], plant.operating_point.x
    for i, scale in enumerate(plant.scales.x):
        for edge in {0.0, plant.state_min[i], plant.state_max[i]} - {np.inf, -np.inf, point[i]}:
            inward, beyond = scale * np.sign(point[i] - edge), point.copy()
            beyond[i] = edge - 1e-6 * inward
            linear = plant.linearise(beyond)
            if not (np.isfinite(linear.A).all() and np.isfinite(linear.C).all()):
                edges.append((i, np.sign(inward), edge + 1e-9 * inward))
    return edges


def kept_inside(z: ca.SX, edges: Sequence[Edge], room: ca.SX | None = None) -> ca.SX:
    """``z`` with each state at least its ``room`` inside its edges."""
    z = ca.SX(z)
    for i, way, edge in edges:
        z[i] = (ca.fmax if way > 0 else ca.fmin)(
            z[i], edge + way * (0 if room is None else room[i])
        )
    return z


def deviations(P: ca.SX, tuning: Tuning) -> ca.SX:
    """The standard deviations in the plant's units. A slope nearer an edge than that misleads."""
    return ca.sqrt(ca.fmax(ca.diag(P), 0)) * tuning.scale


@dataclass(frozen=True)
class Copy:
    """One copy of the model. At a sample, ``innovation`` is (reading - prediction) / noise."""

    estimate: ca.SX
    innovation: ca.SX


class Filter:
    """A nominal copy of the model, with the gain that it shares with any further copies.

    A copy is a continuous state plus the sum of its corrections. The loop's own integrator thus
    does the predicting, which keeps it exact for stiff plants, uneven steps and continuous laws.
    At a sample, ``spread`` is the standard deviation of each innovation and ``present`` is 0 for a
    missing reading. ``armed`` weighs the innovations down while the first guess may still show.
    """

    def __init__(
        self,
        loop: Loop,
        model: Model,
        tuning: Tuning,
        start: Mapping[str, float],
        warm_up: float,
        *,
        extended: bool,
    ) -> None:
        self.loop, self.model, self.tuning = loop, model, tuning
        plant = model.plant
        self._n, self._scale = len(plant.states), ca.DM(tuning.scale)
        self._y = loop.read(*(f"{name}.measured" for name in plant.outputs))
        self.present = ca.fabs(self._y) < 1e300
        self._before = loop.memory(plant.operating_point.u)
        self._z = ca.SX.sym("z", len(tuning.scale))
        self._edges = domain_edges(plant)
        self._first, self.first_spread, away = self._first_guess(start)
        self.extended = extended
        flow, shift = self._slots()
        self._flow = flow
        if self.extended:
            lower = ca.Sparsity.lower(len(tuning.scale))
            first = ca.densify(ca.diag(self.first_spread**2))[lower]
            packed = loop.memory(column(*first.nonzeros()))
            P, C = ca.tril2symm(ca.SX(lower, packed)), self._sensitivity(flow + shift)
            self.spread = ca.sqrt(ca.fmax(ca.sum2((C @ P) * C), 0) + 1)
            P, self._gain, _ = corrected(P, C, self.present)
        else:
            covariance = tuning.covariance()
            self._gain, self.spread = ca.DM(tuning.K), ca.DM(np.sqrt(np.diag(covariance)))
        age = loop.time - loop.memory(loop.time)
        self.armed = ca.SX(age >= warm_up)
        if len(plant.direct) < self._n and _curved(plant):
            # Far from the operating point, unmeasured states err in ways that no covariance shows.
            fading = ca.exp(-age / (first_samples(plant) * plant.sample_time))
            self.armed /= 1 + STRANGE_START * ca.fmin(loop.memory(away), 1) * fading
        self.nominal = self._connect(flow, shift, {})
        self.sent = model.sent(loop, self.nominal.estimate[: self._n])
        loop.update(self._before, self.sent)
        if self.extended:
            after = column(*self._ahead(P)[lower].nonzeros())
            loop.update(packed, ca.if_else(not_finite(ca.sum1(after)), packed, after))

    def _ahead(self, P: ca.SX) -> ca.SX:
        loop, rate = self.loop, self._rate(self._z, self.sent, {})
        at = kept_inside(self.nominal.estimate, self._edges, deviations(P, self.tuning))
        A = ca.diag(1 / self._scale) @ self._jacobian(rate, at)
        F = transition(A * loop.step, ca.SX(A.size1(), 0))[0]
        return predicted(P, F, self.tuning, loop.step, loop.count)

    def move(self, run: Run, by: Array) -> None:
        """Add ``by``, in scaled states, to the nominal estimate."""
        run.set(self._flow, run.get(self._flow) + self.tuning.scale * by)

    def copy(self, values: Mapping[Suspect, float]) -> Copy:
        """A further copy, in which some suspects have other values."""
        return self._connect(*self._slots(), values)

    def _slots(self) -> tuple[ca.SX, ca.SX]:
        scale = self.tuning.scale
        return self.loop.state(self._first, scale), self.loop.memory(np.zeros(len(scale)))

    def _connect(self, flow: ca.SX, shift: ca.SX, values: Mapping[Suspect, Any]) -> Copy:
        loop, tuning = self.loop, self.tuning
        innovation = self._innovation(flow + shift, values)
        jump = self._scale * (self._gain @ innovation)
        aimed = flow + shift + jump
        held = loop.hold(shift + jump + (kept_inside(aimed, self._edges) - aimed))
        loop.update(shift, held)
        estimate, pull = flow + held, 0
        if tuning.L is not None:
            pull = self._scale * (ca.sparsify(ca.DM(tuning.L)) @ self._innovation(estimate, values))
        # Where the equations are undefined all the same, it waits for its next correction.
        inside = kept_inside(estimate, self._edges)
        rate = self._rate(inside, self.model.sent(loop, inside[: self._n]), values)
        loop.rate(flow, finite(rate) + pull)
        return Copy(estimate, innovation)

    def _split(self, z: ca.SX, values: Mapping[Suspect, Any]) -> tuple[ca.SX, dict[Suspect, Any]]:
        own = zip(self.tuning.unknowns, z.elements()[self._n :], strict=True)
        return z[: self._n], {**dict(own), **values}

    def _rate(self, z: ca.SX, sent: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        x, values = self._split(z, values)
        return column(self.model.rate(x, sent, values), np.zeros(len(self.tuning.unknowns)))

    def _readings(self, z: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        x, values = self._split(z, values)
        return self.model.readings(x, self._before, values)

    def _innovation(self, z: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        return finite((self._y - self._readings(z, values)) / self.tuning.noise)

    def _jacobian(self, value: ca.SX, at: ca.SX) -> ca.SX:
        """The slope of ``value`` by the scaled state; 0 where it has none, as sqrt at zero."""
        slope = ca.substitute(ca.jacobian(value, self._z), self._z, at) @ ca.diag(self._scale)
        kept = [entry if entry.is_constant() else finite(entry) for entry in slope.nonzeros()]
        return ca.SX(slope.sparsity(), column(*kept))

    def _sensitivity(self, at: ca.SX) -> ca.SX:
        return self._jacobian(self._readings(self._z, {}) / self.tuning.noise, at)

    def _first_guess(self, start: Mapping[str, float]) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The state nearest the operating point that fits the first readings, its spread, and how
        many scales it lies from that point."""
        plant, unknowns = self.model.plant, self.tuning.unknowns
        steady = np.append(plant.operating_point.x, [item.nominal for item in unknowns])
        names = [*plant.states, *(item.name for item in unknowns)]
        guess = column([start.get(name, value) for name, value in zip(names, steady, strict=True)])
        free = ca.sparsify(
            ca.diag(ca.DM([float(n in plant.states and n not in start) for n in names]))
        )
        z = guess
        curved = not ca.is_linear(self._readings(self._z, {}), self._z)
        for _ in range(START_ITERATIONS if curved else 1):
            C = self._sensitivity(z)
            K = corrected(ca.SX(1e4 * free), C, self.present)[1]
            move = K @ (self._innovation(z, {}) + C @ ((z - guess) / self._scale))
            z = kept_inside(guess + self._scale * move, self._edges)
        # Where the measured states are far from the operating point, the others may be further.
        away = ca.mmax(ca.fabs((z - steady) / self._scale)[: self._n])
        spread = [FIRST_SPREAD + 4 * away * (name in plant.states) for name in names]
        return z, column(*spread), away
