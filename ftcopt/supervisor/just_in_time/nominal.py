"""What the nonlinear plant does under its nominal controllers alone, seen from the safe set."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.falsify import held_steps
from ftcopt.sets.proof.sampling import INNER_SHARES, EdgeRays, curved, range_samples
from ftcopt.sets.proof.uncertain import law_periods
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.solvers.graphs.building import column

MAX_SAMPLES = 50_000
SIZES = 16
RAYS = 200
MAX_INTERVALS = 50
# Sampling misses the very worst point.
SAFETY = 1.2


class NominalLoop:
    """The nominal ``loop`` and the margin of its state.

    ``idle`` gives the set's variables that the loop lacks: the states of laws that are off.
    ``worst`` is the state that fared worst in the last sampling of ``covering_margin``.
    """

    def __init__(self, loop: ClosedLoop, found: SafeSet, idle: Mapping[str, float]) -> None:
        self.loop, self.plant = loop, loop.plant
        own = dict(zip(loop.variables, loop.x.elements(), strict=True))
        values = column(*({**idle, **own}[name] for name in found.variables))
        self.margin = ca.Function("margin", [loop.x], [found.margin(self.plant, values)])
        self.watched = [i for i, name in enumerate(loop.variables) if name in found.variables]
        self.room = float(self.margin(loop.centre))
        self.bent = curved(loop.rate(), loop.d)
        self.worst = loop.centre

    def covering_margin(self, horizon: float, unknown_inputs: Sequence[str] = ()) -> float:
        """The margin from which no sampled state leaves the set within ``horizon``.

        The ``unknown_inputs`` are taken to their limits. It is infinite if even the margin of the
        operating point is too little.
        """
        loop, plant = self.loop, self.plant
        free = plant.index("inputs", unknown_inputs)
        steady = plant.operating_point.u[free]
        low, high = (
            np.where(np.isfinite(side[free]), side[free], steady + sign * plant.scales.u[free])
            for sign, side in zip((-1, 1), plant.input_limits(plant.operating_point.x), strict=True)
        )
        u = ca.SX.sym("u", len(plant.inputs))
        bent = np.append(self.bent, curved(loop.rate(False, u), u[free, 0]))
        cases = range_samples(np.append(loop.lower, low), np.append(loop.upper, high), bent)
        given, many = np.repeat(cases, RAYS, axis=0).T, self.margin.map(RAYS)
        scale = np.where(np.isin(range(len(loop.scale)), self.watched), loop.scale, 0.0)
        rays = EdgeRays(lambda x: many(x.T).full().ravel(), loop.centre, scale, RAYS)
        # On the edge itself a root may have a slope without bound, which would set the step.
        near_edge = np.tile(rays.points(0.01 * self.room).T, len(cases))
        worst = self._least_margin(horizon, free, near_edge, given).map(given.shape[1])
        level = 0.0
        for _ in range(20):
            starts = np.tile(rays.points(level).T, len(cases))
            margins = worst(starts, given).full()
            self.worst = starts[:, margins.argmin()]
            deficit = max(-margins.min(), 0.0)
            level += deficit
            if level >= self.room:
                return np.inf
            if deficit <= 0.02 * level:
                return min(SAFETY * level, (level + self.room) / 2)
        return np.inf

    def _least_margin(
        self, horizon: float, free: list[int], points: Array, given: Array
    ) -> ca.Function:
        """(x, (d, free inputs)) -> the least margin within ``horizon``, by Runge-Kutta steps."""
        loop, plant = self.loop, self.plant
        samples = math.ceil(horizon / plant.sample_time - 1e-9)
        intervals = min(samples, MAX_INTERVALS)
        u, start = ca.SX.sym("u", len(free)), ca.SX.sym("start", loop.x.numel())
        commands, before = ca.SX(loop.commands), ca.substitute(loop.commands, loop.x, start)
        for i in loop.driven if intervals == samples else ():
            if loop.periods[plant.inputs[i]]:
                commands[i] = before[i]
        for k, i in enumerate(free):
            commands[i] = u[k]
        p, velocity = column(loop.d, u), loop.rate(commands=commands)
        rate = ca.Function("rate", [loop.x, start, p], [velocity])
        slopes = ca.Function("slopes", [loop.x, start, p], [ca.jacobian(velocity, loop.x)])
        size = len(loop.variables)
        A = slopes.map(points.shape[1])(points, points, given).full()
        A = A.reshape(size, -1, size).transpose(1, 0, 2)
        fastest = np.abs(np.linalg.eigvals(A[np.isfinite(A).all(axis=(1, 2))])).max(initial=0.0)
        steps = int(np.clip(np.ceil(2 * fastest * horizon / intervals), 1, 400 // intervals))
        least = self.margin(loop.x)
        for x in held_steps(rate, loop.x, p, horizon / intervals, steps, intervals):
            # The equations may be undefined just outside the set, as a root is below zero.
            margin = self.margin(x)
            least = ca.if_else(margin > -np.inf, ca.fmin(least, margin), least)
        return ca.Function("least", [loop.x, p], [least])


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
        closed, plant, loop = self.nominal.loop, self.nominal.plant, Loop()
        size = len(closed.variables)
        given = loop.setting(np.zeros(size + closed.d.numel()))
        loop.on_start(lambda run: run.set(given, self._given))
        periods = law_periods(closed)
        slots = [
            loop.memory(given[i]) if period else loop.state(given[i], closed.scale[i])
            for i, period in enumerate(periods)
        ]
        x, d, held = column(*slots), given[size:, 0], ca.SX.sym("u", len(plant.inputs))
        commands = closed.function(closed.commands)(x, d)
        for i in closed.driven:
            if period := closed.periods[plant.inputs[i]]:
                commands[i] = loop.hold(commands[i], round(period / plant.sample_time))
        flow = ca.Function("flow", [closed.x, closed.d, held], [closed.rate(commands=held)])
        for slot, period, rate in zip(slots, periods, flow(x, d, commands).elements(), strict=True):
            due = loop.tick(round(period / plant.sample_time))
            loop.rate(slot, slot + due * period * rate if period else rate)
        for i, slot in enumerate(slots):
            loop.write(f"x{i}", slot)
        loop.write("margin", self.nominal.margin(x))
        loop.wake_when(loop.read("margin") < 0, lambda run: run.stop("outside"))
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
        self._end = run.rows[run.count - 1, : len(start)].copy()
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
