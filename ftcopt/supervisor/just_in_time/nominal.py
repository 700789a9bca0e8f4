"""What the nonlinear plant does under its nominal controllers alone, seen from the safe set."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, whole_samples
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.possible import PossibleStates
from ftcopt.sets.proof.sampling import INNER_SHARES, EdgeRays, curved, range_samples
from ftcopt.sets.proof.uncertain import law_periods
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.integrate.schemes import CLASSIC
from ftcopt.supervisor.just_in_time.limits import limit_margin

MAX_SAMPLES = 50_000
SIZES = 16
RAYS, NEAR_POINTS = 200, 20
# Sampling misses the very worst point.
SAFETY = 1.2
# The least default threshold, as a share of the operating point's margin. No model is exact.
RESERVE = 0.01
# A run into states where the margin has no value counts as this share of the room outside.
UNDEFINED = 0.1


class NominalLoop:
    """The nominal ``loop`` and the margin of its state.

    ``idle`` gives the set's variables that the loop lacks: the states of laws that are off.
    The margin is that of the set, or that to the named ``limits`` if it is less.
    ``worst`` is the state that fared worst in the last sampling of ``covering_margin``.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        found: SafeSet,
        idle: Mapping[str, float],
        limits: Sequence[str] = (),
    ) -> None:
        self._possible = PossibleStates(loop)
        loop = self._possible.loop
        self.loop, self.plant, self.found = loop, loop.plant, found
        own = dict(zip(loop.variables, loop.x.elements(), strict=True))
        self._named = {**idle, **own}
        self.values = column(*(self._named[name] for name in found.variables))
        u = ca.SX.sym("u", len(self.plant.inputs))
        margin = found.margin(self.plant, self.values)
        if limits:
            margin = ca.fmin(margin, limit_margin(loop, limits)(loop.arguments()[0], u))
        self._margin_under = ca.Function("margin", [loop.x, u], [margin])
        fresh = loop.function(loop.commands)(loop.x, loop.nominal)
        self.margin = ca.Function("margin", [loop.x], [self._margin_under(loop.x, fresh)])
        self.watched = [i for i, name in enumerate(loop.variables) if name in found.variables]
        self.room = float(self.margin(loop.centre))
        self.bent = curved(loop.rate(), loop.d)
        self.worst = loop.centre

    @cached_property
    def rays(self) -> EdgeRays:
        """Rays to the edge of the set, through states that the loop can have."""
        loop, many = self.loop, self.margin.map(RAYS)
        scale = np.where(np.isin(range(len(loop.scale)), self.watched), loop.scale, 0.0)
        return self._possible.rays(lambda x: many(x.T).full().ravel(), loop.centre, scale, RAYS)

    def travel_time(self, backup: ClosedLoop, unknown_inputs: Sequence[str]) -> float:
        """The longest that an actuator needs, on the set's edge, to reach the backup's command."""
        loop, plant = self.loop, self.plant
        if not plant.ode.rates:
            return 0.0
        x = column(*(self._named[name] for name in backup.variables))
        wanted = backup.function(backup.arguments()[1])(x, backup.nominal)
        gaps = ca.fabs(wanted - loop.arguments()[1])
        low, high = self._input_ends()
        for i in plant.index("inputs", unknown_inputs):
            gaps[i] = ca.fmax(wanted[i] - low[i], high[i] - wanted[i])
        found = loop.function(gaps)(self.rays.points(0.0).T, loop.nominal).full()
        worst = dict(zip(plant.inputs, np.nanmax(found, axis=1), strict=True))
        return max(float(worst[name]) / rate for name, rate in plant.ode.rates.items())

    def _input_ends(self) -> tuple[Array, Array]:
        """The inputs' limits; a scale from the steady value where there is none."""
        plant, point = self.plant, self.plant.operating_point
        low, high = (
            np.where(np.isfinite(side), side, point.u + sign * plant.scales.u)
            for sign, side in zip((-1, 1), plant.input_limits(point.x), strict=True)
        )
        return low, high

    def covering_margin(self, horizon: float, unknown_inputs: Sequence[str] = ()) -> float:
        """The margin from which no sampled state leaves the set within ``horizon``.

        The ``unknown_inputs`` are taken to their limits. It is infinite if even the margin of the
        operating point is too little.
        """
        loop, plant = self.loop, self.plant
        free = plant.index("inputs", unknown_inputs)
        low, high = (side[free] for side in self._input_ends())
        u = ca.SX.sym("u", len(plant.inputs))
        bent = np.append(self.bent, curved(loop.rate(False, u), u[free, 0]))
        cases = range_samples(np.append(loop.lower, low), np.append(loop.upper, high), bent)
        given, rays = np.repeat(cases, RAYS, axis=0).T, self.rays
        # On the edge itself a root may have a slope without bound, which would set the step.
        near_edge = np.tile(rays.points(0.01 * self.room).T, len(cases))
        least = self._least_margin(horizon, free, near_edge, given)
        # A law slower than the supervisor may still hold a command from well inside the set.
        slow = max(loop.periods.values(), default=0.0) > 1.5 * plant.sample_time
        level = 0.0
        for _ in range(20):
            starts = np.tile(rays.points(level).T, len(cases))
            margins = least(starts, starts, given)
            if slow:
                margins = np.minimum(margins, least(starts, loop.centre, given))
            self.worst = starts[:, margins.argmin()]
            deficit = max(-margins.min(), 0.0)
            level += deficit
            if level >= self.room:
                return np.inf
            if deficit <= 0.02 * level:
                return min(SAFETY * level, (level + self.room) / 2)
        return np.inf

    def face_speeds(self, rows: ca.Function, depths: Array) -> Array:
        """How fast the distance to each face can fall within its depth, under any commands.

        ``rows`` gives the distances, which are linear in the state. The states that are tried are
        points of the set, moved straight to each face. Where none has a rate, it is infinite.
        """
        loop, u = self.loop, ca.SX.sym("u", len(self.plant.inputs))
        rate, p = loop.rate(commands=u), column(loop.d, u)
        low, high = (
            np.where(np.isin(range(u.numel()), loop.driven), side, self.plant.operating_point.u)
            for side in self._input_ends()
        )
        cases = range_samples(
            np.append(loop.lower, low), np.append(loop.upper, high), curved(rate, p)
        )
        slopes = ca.evalf(ca.jacobian(rows(loop.x), loop.x)).full()
        points = np.vstack([loop.centre, self.rays.points(0.0)[:: RAYS // NEAR_POINTS]])
        distances, speeds = rows(points.T).full(), np.zeros(len(slopes))
        given = np.repeat(cases, 2 * len(points), axis=0).T
        rates = ca.Function("rate", [loop.x, p], [ca.densify(rate)]).map(given.shape[1])
        for i in np.flatnonzero(depths > 0):
            if not slopes[i].any():
                continue
            inward = slopes[i] * loop.scale**2 / ((slopes[i] * loop.scale) ** 2).sum()
            near = [points + np.outer(level - distances[i], inward) for level in (0.0, depths[i])]
            falls = -slopes[i] @ rates(np.tile(np.vstack(near).T, len(cases)), given).full()
            speeds[i] = max(np.nanmax(falls), 0.0) if np.isfinite(falls).any() else np.inf
        return speeds

    def _least_margin(
        self, horizon: float, free: list[int], points: Array, given: Array
    ) -> Callable[[Array, Any, Array], Array]:
        """(x, x as slow laws last read it, (d, free inputs)) -> least margin within ``horizon``.

        Each argument has a column for each run. The runs advance by Runge-Kutta steps.
        """
        loop, plant, size = self.loop, self.plant, len(self.loop.variables)
        step = plant.sample_time
        samples = whole_samples(horizon, step)
        every = {
            i: round(period / step)
            for i, period in zip(loop.driven, loop.periods.values(), strict=True)
            if period and i not in free
        }
        u, held = ca.SX.sym("u", len(free)), ca.SX.sym("held", len(plant.inputs))
        commands, p = ca.SX(loop.commands), column(loop.d, u)
        for i in every:
            commands[i] = held[i]
        for k, i in enumerate(free):
            commands[i] = u[k]
        known, velocity = [loop.x, held, p], loop.rate(commands=commands)
        rate, law = ca.Function("rate", known, [velocity]), loop.function(loop.commands)
        margin = ca.Function("margin", known, [self._margin_under(loop.x, commands)])
        slopes = ca.Function("slopes", known, [ca.jacobian(velocity, loop.x)])
        count, unknowns = points.shape[1], loop.d.numel()
        A = slopes.map(count)(points, law.map(count)(points, given[:unknowns]), given).full()
        A = A.reshape(size, -1, size).transpose(1, 0, 2)
        fastest = np.abs(np.linalg.eigvals(A[np.isfinite(A).all(axis=(1, 2))])).max(initial=0.0)
        steps = int(np.clip(np.ceil(2 * fastest * step), 1, max(400 // samples, 8)))

        index, before = ca.SX.sym("sample"), ca.SX.sym("least")
        renewed, fresh = ca.SX(held), law(loop.x, loop.d)
        for i, period in every.items():
            due = ca.fmod(index, period) == 0
            renewed[i] = ca.if_else(due * (index > 0) if period > 1 else 1, fresh[i], held[i])
        x, least, h = loop.x, before, ca.fmin(step, horizon - index * step) / steps
        speed = last = ca.SX.sym("speed", size)
        for _ in range(steps):
            reached, _ = CLASSIC.step(lambda at, _: rate(at, renewed, p), x, h)
            # The equations may be undefined just outside the set, as a root is below zero. The
            # run then goes straight on, so that it shows how much margin was lacking.
            slope = rate(x, renewed, p)
            speed = ca.if_else(ca.norm_1(slope) < np.inf, slope, speed)
            x = ca.if_else(ca.norm_1(reached) < np.inf, reached, x + h * speed)
            now = margin(x, renewed, p)
            lost = ca.if_else(least < 0, least, -UNDEFINED * self.room)
            least = ca.if_else(now > -np.inf, ca.fmin(least, now), lost)
        run = column(before, index, last, *known)
        sample = ca.Function("sample", [run], [column(least, index + 1, speed, x, renewed, p)])
        runs = sample.fold(samples).map(count)

        def least_margin(starts: Array, read: Any, given: Array) -> Array:
            first = law.map(count)(read, given[:unknowns]).full()
            margins = self.margin.map(count)(starts).full()
            ended = runs(
                np.vstack([margins, np.zeros((1 + size, count)), starts, first, given])
            ).full()[0]
            # The plant cannot be in a state at which its equations have no value.
            possible = np.isfinite(rate.map(count)(starts, first, given).full()).all(axis=0)
            return np.where(possible, ended, np.inf)

        return least_margin

    def connect(self, loop: Loop, start: ca.SX, d: ca.SX) -> tuple[ca.SX, ca.SX]:
        """As :func:`connect_closed_loop`, for a run that stops once it is outside the set."""
        x, commands = connect_closed_loop(self.loop, loop, start, d)
        loop.write("margin", self.margin(x))
        loop.wake_when(loop.read("margin") < 0, lambda run: run.stop("outside"))
        return x, commands


def connect_closed_loop(
    closed: ClosedLoop, loop: Loop, start: ca.SX, d: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Add the plant and its laws, with their holds, to ``loop``; give (state, commands)."""
    plant, periods = closed.plant, law_periods(closed)
    slots = [
        loop.memory(start[i]) if period else loop.state(start[i], closed.scale[i])
        for i, period in enumerate(periods)
    ]
    x, held = column(*slots), ca.SX.sym("u", len(plant.inputs))
    commands = closed.function(closed.commands)(x, d)
    for i in closed.driven:
        if period := closed.periods[plant.inputs[i]]:
            commands[i] = loop.hold(commands[i], round(period / plant.sample_time))
    flow = ca.Function("flow", [closed.x, closed.d, held], [closed.rate(commands=held)])
    for slot, period, rate in zip(slots, periods, flow(x, d, commands).elements(), strict=True):
        due = loop.tick(round(period / plant.sample_time))
        loop.rate(slot, slot + due * period * rate if period else rate)
    return x, commands


@dataclass(frozen=True)
class CriticalCurve:
    """(size, critical time) ``pairs`` from ``end`` towards zero.

    Steps up to ``bears``, which is the stored name of the paper's f_nc, never leave the set.
    """

    end: float
    bears: float
    pairs: Sequence[Sequence[float]]


class CriticalFaults:
    """The time in which a step fault takes the nominal loop out of the set, at worst.

    The disturbances are constant at samples of their ranges, and have acted for ``lead`` before
    the fault; by default both for no time and for very long.
    """

    def __init__(self, nominal: NominalLoop, horizon: float | None, lead: float | None) -> None:
        self.nominal, loop, plant = nominal, nominal.loop, nominal.plant
        self._sampled = any(loop.periods.values())
        self.horizon = horizon or 10 * self._slowest()
        if self._sampled:
            self.horizon = min(self.horizon, MAX_SAMPLES * plant.sample_time)
        self._engine = self._build()
        faults = len(plant.faults)
        self.cases: list[tuple[Array, Array]] = []
        self.healthy = True
        for others in range_samples(
            loop.lower[faults:], loop.upper[faults:], nominal.bent[faults:]
        ):
            d = np.append(np.zeros(faults), others)
            if not lead:
                self.cases.append((loop.centre, d))
            if lead != 0 and (d != loop.nominal).any():
                self.healthy &= np.isinf(self._exit(loop.centre, d, lead or self.horizon))
                self.cases.append((self._end, d))
            elif lead:
                self.cases.append((loop.centre, d))

    def _slowest(self) -> float:
        loop, slowest = self.nominal.loop, self.nominal.plant.scales.slowest
        A = loop.function(ca.jacobian(loop.rate(), loop.x))(loop.centre, loop.nominal).full()
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0)).real)
        return 1 / rates[rates > 1e-3 / slowest].min(initial=1 / slowest)

    def _build(self) -> Engine:
        closed, loop = self.nominal.loop, Loop()
        size = len(closed.variables)
        given = loop.setting(np.zeros(size + closed.d.numel()))
        loop.on_start(lambda run: run.set(given, self._given))
        x, _ = self.nominal.connect(loop, given, given[size:, 0])
        for i, state in enumerate(x.elements()):
            loop.write(f"x{i}", state)
        return Engine(loop)

    def _times(self, length: float) -> Array:
        step = self.nominal.plant.sample_time
        if self._sampled or length <= 100 * step:
            return step * np.arange(math.ceil(length / step) + 1, dtype=np.float64)
        later = np.geomspace(100 * step, length, 2 + int(100 * math.log(length / (100 * step))))
        return np.append(step * np.arange(100), later)

    def _exit(self, start: Array, d: Array, length: float) -> float:
        """The time of leaving the set; infinite if that is not within ``length``."""
        self._given = np.append(start, d)
        run = self._engine.simulate(self._times(length), Scenario(), detailed=False)
        self._end = np.array([run.column(f"x{i}")[-1] for i in range(len(start))])
        if run.stopped is None:
            return np.inf
        times, margins = run.column("t")[-2:], run.column("margin")[-2:]
        if len(times) < 2 or not -np.inf < margins[1] < 0:
            return float(times[0] if len(times) < 2 else run.stopped.time)
        return float(np.interp(0, -margins, times))

    def time(self, fault: int, size: float, cases: Sequence[Any] = ()) -> float:
        """The critical time of a step of this ``size``."""
        least = np.inf
        for start, d in cases or self.cases:
            step = d + size * np.eye(len(d))[fault]
            least = min(least, self._exit(start, step, min(max(least, 1e-300), self.horizon)))
        return least

    def curves(self) -> dict[str, list[CriticalCurve]]:
        """For each fault, a curve towards each end of its range, or else of its scale."""
        loop, plant, found = self.nominal.loop, self.nominal.plant, {}
        for i, fault in enumerate(plant.faults):
            ends = [end for end in (max(loop.upper[i], 0), min(loop.lower[i], 0)) if end]
            ends = ends or [sign * plant.scales.f[i] for sign in (1, -1)]
            found[fault] = [self._curve(i, end) for end in ends]
        return found

    def _curve(self, fault: int, end: float) -> CriticalCurve:
        floor = end
        for case in self.cases:
            # A fault that acts nonlinearly may be at its worst short of the end of its range.
            tried = floor * np.append(INNER_SHARES if self.nominal.bent[fault] else [], 1.0)
            leaving = (size for size in tried if np.isfinite(self.time(fault, size, [case])))
            low, high = 0.0, float(next(leaving, 0.0))
            if not high:
                continue
            while abs(high - low) > 5e-4 * abs(end):
                middle = (low + high) / 2
                inside = np.isinf(self.time(fault, middle, [case]))
                low, high = (middle, high) if inside else (low, middle)
            floor = low
        sizes = floor + (end - floor) * np.linspace(1, 0, SIZES + 1)[:-1] ** 2
        pairs = [(size, self.time(fault, size)) for size in sizes if size != floor]
        return CriticalCurve(end, floor, [pair for pair in pairs if np.isfinite(pair[1])])
