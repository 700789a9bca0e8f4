"""Tries a threshold and a backup on the nonlinear plant, from the operating point."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.possible import PossibleStates
from ftcopt.sets.proof.sampling import range_samples
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.nominal import NominalLoop, connect_closed_loop

# A trial lasts this many of the plant's longest time constants, of which a ramp takes half.
LENGTH, MOST_SAMPLES = 20, 10_000
MOST_CASES = 8


@dataclass(frozen=True)
class Trial:
    """Whether a limit is ``broken`` without the supervisor, and ``still`` with it."""

    upset: str
    broken: bool
    still: bool


class _Runs:
    """One closed loop, whose faults and disturbances go to given values in a given time."""

    def __init__(self, closed: ClosedLoop, samples: int) -> None:
        self.closed, loop, size = closed, Loop(), len(closed.variables)
        given = loop.setting(np.zeros(size + 2 + closed.d.numel()))
        loop.on_start(lambda run: run.set(given, self._given))
        age, ramp, end = loop.time + given[size], given[size + 1], given[size + 2 :, 0]
        d = closed.nominal + (end - closed.nominal) * ca.if_else(age < ramp, age / ramp, 1)
        x, _ = connect_closed_loop(closed, loop, given, d)
        for i, state in enumerate(x.elements()):
            loop.write(f"x{i}", state)
        excess = closed.function(ca.mmax(column(-1, closed.excess()[0])))(x, d)
        loop.wake_when(excess > 1e-8, lambda run: run.stop("a limit is broken"))
        self._engine = Engine(loop)
        self._times = closed.plant.sample_time * np.arange(samples + 1, dtype=np.float64)

    def __call__(self, start: Array, end: Array, ramp: float, age: float = 0) -> tuple[Array, bool]:
        """The states, a column for each sample, and whether they end at a broken limit."""
        self._given = np.concatenate([start, [age, ramp], end])
        run = self._engine.simulate(self._times, Scenario(), detailed=False)
        return np.array([run.column(f"x{i}") for i in range(len(start))]), bool(run.stopped)


class Trials:
    """Steps and slow ramps to the ends of the ranges. The ``backup`` acts after ``delay``."""

    def __init__(self, nominal: NominalLoop, backup: ClosedLoop, delay: float) -> None:
        self.nominal, self._backup, plant = nominal, backup, nominal.plant
        self._samples = min(round(LENGTH * plant.scales.slowest / plant.sample_time), MOST_SAMPLES)
        self._samples, self._step = max(self._samples, 100), plant.sample_time
        self._wait = round(delay / self._step)

    @cached_property
    def _before(self) -> _Runs:
        return _Runs(self.nominal.loop, self._samples)

    @cached_property
    def _after(self) -> _Runs:
        return _Runs(PossibleStates(self._backup).loop, self._samples)

    def _cases(self, lower: Array, upper: Array) -> Array:
        cases = range_samples(lower, upper, self.nominal.bent)
        return cases[np.unique(np.linspace(0, len(cases) - 1, MOST_CASES).round().astype(int))]

    def healthy_margin(self) -> float:
        """The least margin that steps of the disturbances leave."""
        loop = self.nominal.loop
        sound = np.arange(len(loop.lower)) >= len(loop.plant.faults)
        cases = self._cases(loop.lower * sound, loop.upper * sound)
        paths = (self._before(loop.centre, end, 0.0)[0] for end in cases)
        return min(float(np.nanmin(self.nominal.margin(x).full())) for x in paths)

    def outcomes(self, threshold: float) -> Iterator[Trial]:
        """Each trial, with a switch where the margin first reaches ``threshold``."""
        loop, slow = self.nominal.loop, self._samples * self._step / 2
        for end, ramp in itertools.product(self._cases(loop.lower, loop.upper), (0.0, slow)):
            moved = zip(loop.uncertain, end, loop.nominal, strict=True)
            words = ", ".join(f"{name} = {value:g}" for name, value, rest in moved if value != rest)
            if not words:
                continue
            x, broken = self._before(loop.centre, end, ramp)
            reached = np.flatnonzero(self.nominal.margin(x).full().ravel() <= threshold)
            still = broken
            if reached.size and (k := reached[0] + self._wait) < x.shape[1]:
                known, after = dict(zip(loop.variables, x[:, k], strict=True)), self._after.closed
                start = np.array(list(map(known.get, after.variables, after.centre)))
                still = self._after(start, end, ramp, k * self._step)[1]
            yield Trial(f"a {'slow ramp' if ramp else 'step'} to {words}", broken, still)
