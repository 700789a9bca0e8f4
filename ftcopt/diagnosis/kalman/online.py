"""The running filter: the model flows with the plant and is corrected at each sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.scatter import lingering, transition, widening
from ftcopt.diagnosis.detection.suspects import Model, Suspect, finite
from ftcopt.diagnosis.detection.thresholds import Response
from ftcopt.diagnosis.kalman import equations, exact
from ftcopt.diagnosis.kalman.design import MAX_EXTENDED, FilterDesign
from ftcopt.diagnosis.kalman.equations import corrected, kept_inside, predicted
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.loop.loop import TOLERANCE
from ftcopt.simulation.loop.transitions import Assignment, Transition
from ftcopt.simulation.scenario.actuators import past_inputs
from ftcopt.solvers.graphs.building import column, not_finite

START_ITERATIONS = 6
# How much wider the first thresholds are after a start one scale from the operating point.
STRANGE_START = 20.0
# The first guess fits the algebraic equations to this share of the scales.
BALANCE = 1e-4
# Within this share of the scales, the slopes of the operating point are taken to hold.
NEAR = 0.1
# The range of an unknown reaches this many standard deviations to each side of its estimate.
RANGE_SIGMAS = 4.0
# An error of integration is drowned below this share of the finest sensor's noise, and of a scale.
DROWNED, MOST_DROWNED = 1e-3, 1e-5


@dataclass(frozen=True)
class Copy:
    """One copy of the model. At a sample, ``innovation`` is (reading - prediction) / noise."""

    estimate: ca.SX
    innovation: ca.SX


def new_readings(loop: Loop, plant: Plant) -> ca.SX:
    """At a sample, 1 for each output that has a reading which was not there before."""
    there = ca.fabs(loop.read(*(f"{name}.measured" for name in plant.outputs))) < 1e300
    fresh = (loop.read(f"{y}.fresh") if loop.has(f"{y}.fresh") else 1 for y in plant.outputs)
    return there * column(*fresh)


class Filter:
    """A nominal copy of the model, with the gain that it shares with any further copies.

    A copy is a continuous state plus the sum of its corrections. The loop's own integrator thus
    does the predicting, which keeps it exact for stiff plants, uneven steps and continuous laws.
    At a sample, ``spread`` is the standard deviation of each innovation and ``present`` is 0 for a
    missing or an old reading. ``armed`` weighs the innovations down while the first guess may show.
    ``growth`` is the factor by which the noise exceeds that of the design.
    The model takes what is announced, or estimated by ``sources`` and by the listed observers.
    After its first guess, it skips each reading for which ``heeded`` is 0.
    """

    def __init__(
        self, context: Context, loop: Loop, tuning: FilterDesign, *sources: str, heeded: Any = None
    ) -> None:
        self.name, self.loop, self.tuning, plant = context.name, loop, tuning, context.plant
        self.model = Model(plant, Estimates(context, loop, [*sources, *tuning.settings.observer]))
        self._n, self._scale = len(plant.states), ca.DM(tuning.scale)
        self._y = loop.read(*(f"{name}.measured" for name in plant.outputs))
        self.present, self._past = new_readings(loop, plant), past_inputs(loop, plant)
        self._before = loop.memory(self._past)
        self._delays = exact.DelayErrors(loop, plant, self.name)
        self._z = ca.SX.sym("z", len(tuning.scale))
        self._edges = equations.domain_edges(plant)
        self._first, self.first_spread, away = self._first_guess()
        self._skips = heeded is not None or bool(plant.ode.periods)
        if heeded is not None:
            self.present = self.present * heeded
        for name, spread in zip(tuning.names, self.first_spread.elements(), strict=True):
            loop.write(f"{self.name}.{name}.first_spread", spread, record=False)
        flow, shift = self._slots()
        self._flow = flow
        growth = tuning.growth(self.readings(flow + shift, {}))
        if tuning.extended:
            lower = ca.Sparsity.lower(len(tuning.scale))
            first = ca.densify(ca.diag(self.first_spread**2))[lower]
            packed = loop.memory(column(*first.nonzeros()))
            P, C = ca.tril2symm(ca.SX(lower, packed)), self._sensitivity(flow + shift)
            self.spread = ca.sqrt(ca.fmax(ca.sum2((C @ P) * C), 0) + growth**2)
            P, self._gain, _ = corrected(P, C, self.present, growth)
            self.covariance = P
        else:
            # A constant gain carries each sensor's noise into every innovation.
            growth = lingering(loop, growth, -1 / tuning.poles[0])
            self._gain = tuning.constant(self.present)[0]
            self.spread = growth * ca.DM(np.sqrt(np.diag(tuning.covariance())))
        self.growth = growth
        self._age = age = loop.time - loop.memory(loop.time)
        self.armed = ca.SX(age >= wait if (wait := tuning.warm_up()) else 1)
        if len(plant.direct) < self._n and equations.nonlinear(plant):
            # Far from the operating point, unmeasured states err in ways that no covariance shows.
            fading = ca.exp(-age / (equations.first_samples(plant) * plant.sample_time))
            self.armed /= 1 + STRANGE_START * ca.fmin(loop.memory(away), 1) * fading
        if not tuning.extended and equations.nonlinear(plant):
            loop.on_finish(partial(warn_of_distance, context, tuning))
        self.nominal = self._connect(flow, shift, self._delays.values)
        self.sent = self.model.sent(loop, self.nominal.estimate[: self._n])
        loop.update(self._before, self.sent)
        if plant.ode.dead_times:
            estimate = self.nominal.estimate
            after, before = (self._entering(z, self._before) for z in (estimate, flow + shift))
            self._delays.connect(
                self._entering(estimate, self.sent), after - before, self._first, tuning.noise
            )
            self._revisable = after
        if tuning.extended:
            after = column(*self._ahead(P)[lower].nonzeros())
            loop.update(packed, ca.if_else(not_finite(ca.sum1(after)), packed, after))

    def _ahead(self, P: ca.SX) -> ca.SX:
        loop, rate = self.loop, self._rate(self._z, self.sent, self._delays.values)
        at = kept_inside(
            self.nominal.estimate, self._edges, equations.deviations(P, self.tuning.scale)
        )
        A = ca.diag(1 / self._scale) @ self._jacobian(rate, at)
        F = transition(A * loop.step, ca.SX(A.size1(), 0))[0]
        return predicted(P, F, self.tuning.Q, self.model.plant, loop.step, loop.count)

    def publish(self, estimate: ca.SX) -> None:
        """Write the signal of each state and unknown."""
        plant, tuning = self.model.plant, self.tuning
        units = [*(plant.units[x] for x in plant.states), *(s.unit(plant) for s in tuning.unknowns)]
        for name, value, unit in zip(tuning.names, estimate.elements(), units, strict=True):
            self.loop.write(
                f"{self.name}.{name}", value, unit, record=name not in plant.ode.auxiliary
            )

    def publish_ranges(self) -> None:
        """Write ``NAME.X.low`` and ``NAME.X.high`` for each unknown: likely ends, and no bounds."""
        tuning, n = self.tuning, self._n
        if not tuning.unknowns or tuning.L is not None:
            return
        if tuning.extended:
            spread = self.loop.hold(ca.sqrt(ca.fmax(column(ca.diag(self.covariance))[n:], 0)))
        else:
            fading = equations.FIRST_SPREAD * ca.exp(tuning.poles[0] * self._age)
            spread = fading + ca.DM(np.sqrt(np.diag(tuning.P)[n:]))
        for i, name in enumerate(tuning.names[n:]):
            reach = RANGE_SIGMAS * spread[i] * tuning.scale[n + i]
            for side, end in (("low", -reach), ("high", reach)):
                value = self.nominal.estimate[n + i] + end
                self.loop.write(f"{self.name}.{name}.{side}", value, record=False)

    def running_mean(self, copy: Copy, weight: float) -> tuple[ca.SX, ca.SX]:
        """The mean of a copy's innovation over its spread: its memory, and its present value."""
        mean = self.loop.memory(np.zeros(self._y.numel()))
        after = mean + weight * self.present * (self.armed * copy.innovation / self.spread - mean)
        self.loop.update(mean, after)
        return mean, after

    def widening(self, context: Context, weight: float) -> ca.SX:
        """The factors by which the plant's present slopes widen the scatter of a running mean.

        Only a given gain needs them: a Kalman gain's thresholds allow for unfiltered noise.
        """
        tuning, plant, at = self.tuning, self.model.plant, self.nominal.estimate
        n, p = tuning.C.T.shape
        if tuning.L is None or n + p > MAX_EXTENDED:
            return ca.SX.ones(p)
        A = ca.diag(1 / self._scale) @ self._jacobian(self._rate(self._z, self.sent, {}), at)
        C, L, one = self._sensitivity(at), ca.DM(tuning.L), ca.DM.eye(p)
        if A.is_constant() and C.is_constant():
            return ca.SX.ones(p)

        def system(A: Any, C: Any) -> list[Any]:
            if weight == 1:
                return [A - L @ C, L, -C, one]
            rate = -np.log1p(-weight) / plant.sample_time
            both = ca.blockcat(A - L @ C, ca.DM(n, p), -rate * C, -rate * one)
            return [both, ca.vertcat(L, rate * one), ca.horzcat(ca.DM(p, n), one), 0 * one]

        A0, B0, C0, D0 = (m.full() for m in system(ca.DM(tuning.A), ca.DM(tuning.C)))
        designed = Response.sampled(A0, B0, C0, D0, plant.sample_time).spread()
        A, B, C, D = system(A, C)
        slopes = A, B @ ca.diag(1 / tuning.noise), C, D @ ca.diag(1 / tuning.noise)
        # The noise is that of the operating point, since the means hold its growth already.
        y = ca.SX(plant.measure(plant.operating_point.x))
        return widening(
            context, self.loop, slopes, np.ones(len(A0)), y, designed, plant.scales.time
        )

    def revise(
        self, guard: ca.SX, after: Transition, changes: Sequence[Assignment], by: ca.SX
    ) -> Transition:
        """Make ``changes`` to the model in hindsight, and add ``by`` to the scaled estimate."""
        loop, changes = self.loop, [*changes, (self._flow, self._flow + self._scale * by)]
        if not self.model.plant.ode.dead_times:
            return loop.transition(guard, changes, after=after)
        before, revised = loop.setting(np.zeros(self._revisable.numel())), self._delays.revised
        made = loop.transition(guard, [*changes, (before, self._revisable)], after=after)
        return loop.transition(1, [(revised, revised + self._revisable - before)], after=made)

    def copy(self, values: Mapping[Suspect, float]) -> Copy:
        """A further copy, in which some suspects have other values."""
        return self._connect(*self._slots(), values)

    def _slots(self) -> tuple[ca.SX, ca.SX]:
        scale = self.tuning.scale
        flow, sharpest = self.loop.state(self._first, scale), np.abs(self.tuning.C).max(initial=1)
        self.loop._leeway.append((flow, scale * min(DROWNED / sharpest, MOST_DROWNED) / TOLERANCE))
        return flow, self.loop.memory(np.zeros(len(scale)))

    def _connect(self, flow: ca.SX, shift: ca.SX, values: Mapping[Suspect, Any]) -> Copy:
        loop, tuning = self.loop, self.tuning
        plant = self.model.plant
        innovation = self._innovation(self._balanced(flow + shift, self._arrived(), values), values)
        jump = self._scale * (self._gain @ innovation)
        aimed = flow + shift + jump
        held = loop.hold(shift + jump + (self._corrected(flow + shift, aimed) - aimed))
        loop.update(shift, held)
        estimate, correction = flow + held, 0
        if tuning.L is not None:
            correction = self._scale * (
                ca.sparsify(ca.DM(tuning.L)) @ self._innovation(estimate, values)
            )
        # Where the equations are undefined all the same, it waits for its next correction.
        inside = kept_inside(estimate, self._edges)
        sent = self.model.sent(loop, inside[: self._n])
        rate = self._rate(inside, sent, values)
        if own := plant.index("states", plant.ode.algebraic):
            lagging, rate = rate, self._rate(self._balanced(inside, sent, values), sent, values)
            rate[own] = lagging[own]
        loop.rate(flow, finite(rate) + correction)
        return Copy(estimate, innovation)

    def _corrected(self, predicted: ca.SX, filtered: ca.SX) -> ca.SX:
        """The estimate after a sample, from those before and after the gain has acted."""
        return kept_inside(filtered, self._edges)

    def _arrived(self) -> ca.SX:
        """The inputs as a sample is taken. One with a rate limit has moved on since the last."""
        plant = self.model.plant
        inputs = zip(plant.inputs, self._before.elements(), strict=True)
        rates = plant.ode.rates
        return column(*(self.loop.read(f"{u}.sent") if u in rates else last for u, last in inputs))

    def _split(self, z: ca.SX, values: Mapping[Suspect, Any]) -> tuple[ca.SX, dict[Suspect, Any]]:
        own = zip(self.tuning.unknowns, z.elements()[self._n :], strict=True)
        return z[: self._n], {**dict(own), **values}

    def _rate(self, z: ca.SX, sent: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        x, values = self._split(z, values)
        return column(self.model.rate(x, sent, values), np.zeros(len(self.tuning.unknowns)))

    def _entering(self, z: ca.SX, sent: ca.SX) -> ca.SX:
        x, values = self._split(z, self._delays.values)
        return exact.entering(self.model, x, sent, values)

    def _balanced(self, z: ca.SX, sent: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        x, values = self._split(z, values)
        return column(exact.balanced(self.model, x, sent, values), z[self._n :, 0])

    def readings(self, z: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        """What the sensors would show at the estimate ``z``."""
        x, values = self._split(z, values)
        return self.model.readings(x, self._before, values)

    def _innovation(self, z: ca.SX, values: Mapping[Suspect, Any]) -> ca.SX:
        misfit = finite((self._y - self.readings(z, values)) / self.tuning.noise)
        return misfit * self.present if self._skips else misfit

    def _jacobian(self, value: ca.SX, at: ca.SX) -> ca.SX:
        """The slope of ``value`` by the scaled state; 0 where it has none, as sqrt at zero."""
        slope = ca.substitute(ca.jacobian(value, self._z), self._z, at) @ ca.diag(self._scale)
        kept = [entry if entry.is_constant() else finite(entry) for entry in slope.nonzeros()]
        return ca.SX(slope.sparsity(), column(*kept))

    def _sensitivity(self, at: ca.SX) -> ca.SX:
        return self._jacobian(self.readings(self._z, {}) / self.tuning.noise, at)

    def _first_guess(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The state nearest the operating point that fits the first readings, its spread, and how
        many scales it lies from that point."""
        plant, unknowns = self.model.plant, self.tuning.unknowns
        steady = np.append(plant.operating_point.x, [item.nominal for item in unknowns])
        names, start = self.tuning.names, self.tuning.settings.start
        guess = column([start.get(name, value) for name, value in zip(names, steady, strict=True)])
        own = {*plant.ode.declared, *plant.ode.algebraic}
        free = ca.diag(ca.DM([float(n in own and n not in start) for n in names]))
        x, values = self._split(self._z, {})
        rested = column(exact.at_rest(self.model, x, self._past, values), self._z[self._n :, 0])
        # The algebraic equations count as further readings, of zero and almost without noise.
        g = exact.imbalance(self.model, rested[: self._n], self._past, values)
        size = ca.sqrt(ca.sum2(self._jacobian(g, ca.SX(steady)) ** 2)) if g.numel() else g
        shown = column(self.readings(rested, {}) / self.tuning.noise, g / (BALANCE * size))
        wanted = column(self._y / self.tuning.noise, np.zeros(g.numel()))
        present, z = column(self.present, np.ones(g.numel())), guess
        for _ in range(1 if ca.is_linear(shown, self._z) else START_ITERATIONS):
            C, misfit = self._jacobian(shown, z), finite(wanted - ca.substitute(shown, self._z, z))
            K = corrected(ca.SX(1e4 * ca.sparsify(free)), C, present)[1]
            move = K @ (misfit + C @ ((z - guess) / self._scale))
            z = kept_inside(guess + self._scale * move, self._edges)
        z = ca.substitute(rested, self._z, z)
        # Where the measured states are far from the operating point, the others may be further.
        off, known = ca.fabs((z - steady) / self._scale), exact.known_states(plant)
        away = ca.mmax(off[: len(own)])
        spread = [
            off[i] if name in known else equations.FIRST_SPREAD + 4 * away * (name in plant.states)
            for i, name in enumerate(names)
        ]
        return z, column(*spread), away


def warn_of_distance(context: Context, tuning: FilterDesign, run: Run) -> None:
    """Warn if the plant went far from the point whose slopes the thresholds rest on."""
    plant, name = context.plant, context.name
    if f"{name}.level" not in run.columns or (
        tuning.L is not None and sum(tuning.C.shape) <= MAX_EXTENDED
    ):
        return
    alarms = [e["time"] for e in run.events if e["kind"] == "alarm" and e.get("observer") == name]
    quiet = run.column("t") < min(alarms, default=np.inf)
    for x, steady, scale in zip(plant.states, plant.operating_point.x, plant.scales.x, strict=True):
        if f"{name}.{x}" in run.columns and (
            np.abs(run.column(f"{name}.{x}")[quiet] - steady).max(initial=0) > NEAR * scale
        ):
            run.warn(
                f"The gain and the thresholds of {name} are those of the operating point, but {x} "
                "went far from it, so the false-alarm rate may not be kept. "
                + ("Set constant_gain = false." if tuning.L is None else "Leave out its gain.")
            )
            return


def start_scatter(context: Context, loop: Loop, tuning: FilterDesign) -> dict[str, ca.SX]:
    """By how much the standard deviation of each estimate exceeds its lasting one, at this sample.

    An extended filter starts with high gains, which pass much noise. With its gains K at the
    operating point, that noise has the covariance N+ = F ((I - K C) N (I - K C)' + K K') F'.
    """
    if not tuning.extended:
        return {}
    first_spread = loop.read(*(f"{context.name}.{name}.first_spread" for name in tuning.names))
    plant, n, C = context.plant, len(tuning.A), ca.sparsify(ca.DM(tuning.C))
    F = ca.DM(discretise(tuning.A, np.zeros((n, 0)), plant.sample_time)[0])
    present = new_readings(loop, plant)
    P, N = loop.memory(ca.diag(first_spread**2)), loop.memory(np.zeros(n * n))
    after, K, _ = corrected(ca.reshape(P, n, n), C, present)
    half = ca.reshape(N, n, n) - K @ (C @ ca.reshape(N, n, n))
    noise = half - (half @ C.T) @ K.T + K @ K.T
    loop.update(P, predicted(after, F, tuning.Q, plant, loop.step, loop.count))
    loop.update(N, F @ noise @ F.T)
    lasting = tuning.error(tuning.response()).spread()
    excess = column(ca.fmax(ca.sqrt(ca.fmax(ca.diag(noise), 0)) - lasting, 0) * tuning.scale)
    return dict(zip(tuning.names, excess.elements(), strict=True))
