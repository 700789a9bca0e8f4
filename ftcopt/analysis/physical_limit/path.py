"""The path that the plant takes while nobody intervenes: the scenario without its supervisor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ftcopt.analysis.physical_limit.equations import whole_state
from ftcopt.arrays import Array
from ftcopt.simulation import Run
from ftcopt.simulation.engine.history import Piece
from ftcopt.simulation.protocol.method import Truth
from ftcopt.simulation.scenario.setpoints import SetPoints

# Where a cubic is fitted to an interval of the path, as shares of the interval.
_NODES = np.array([0.0, 0.25, 0.75, 1.0])


class UnsupervisedPath:
    """The true states from ``since`` to ``last``, where the run ends or first crosses a limit.

    ``lost`` says whether it crosses one or cannot go on. ``stuck`` holds the value of each fault
    of the scenario, by position, that leaves an actuator where it was.
    """

    def __init__(self, truth: Truth, run: Run, since: float) -> None:
        self._engine, self._names = truth.unsupervised(), whole_state(truth.plant)
        self._dead_times = len(truth.plant.ode.dead_times)
        self._scenario = run.scenario.model_copy(update={"stop_at_limit": True})
        self._times, self._known = run.times, dict[float, Array]()
        self.since, self.step = since, float(run.times[1] - run.times[0])
        # A fault bends the path, perhaps between two samples.
        bends = [since, *(fault.at for fault in run.scenario.faults)]
        near = np.add.outer(bends, self.step * np.arange(8) / 8).ravel()
        recorded = all(name in self._engine.columns for name in self._names)
        moments = near if recorded else np.append(near, run.times)
        self._run = alone = self._simulate(run.times, moments, self._note)
        times = alone.column("t")
        ends = [item["time"] for item in alone.violations]
        self.lost = bool(ends or alone.stopped)
        self.last = float(min(ends, default=times[-1]))
        if recorded:
            rows = np.column_stack([alone.column(name) for name in self._names])
            self._known.update(zip(times.tolist(), rows, strict=True))
        if ends:
            self.learn(np.linspace(max(self.last - self.step, 0), self.last, 9))
        self._fit()
        self.stuck = {
            i: float(alone.column(fault.target)[times[:-1].searchsorted(fault.at)])
            for i, fault in enumerate(run.scenario.faults)
            if fault.actuator and fault.stuck is True
        }

    def _note(self, run: Run) -> None:
        self._known[run.time] = np.array([run[name] for name in self._names])

    def _simulate(self, times: Array, moments: Iterable[float], note: Callable[[Run], None]) -> Run:
        def schedule(run: Run) -> None:
            for moment in moments:
                run.at(float(moment), note)

        return self._engine.simulate(times, self._scenario, detailed=False, prepare=schedule)

    def learn(self, moments: Array) -> None:
        """Simulate again to get the states at these moments, which may lie between samples."""
        self._simulate(self._until(moments.max()), moments, self._note)

    def _until(self, time: float) -> Array:
        return self._times[: self._times.searchsorted(time) + 2]

    def in_transit(self, time: float) -> list[list[Piece]]:
        """What is within the plant's dead times at ``time``; nothing at the start of the run."""
        found: list[list[Piece]] = []
        count = self._dead_times
        if count and time > self._times[0] + 1e-7 * self.step:
            self._simulate(
                self._until(time), [time], lambda _: found.extend(self._engine.in_transit(count))
            )
        return found

    def _fit(self) -> None:
        from scipy.interpolate import PchipInterpolator

        times = np.array(sorted(t for t, x in self._known.items() if np.isfinite(x).all()))
        times = times[np.diff(times, prepend=-np.inf) > 1e-7 * self.step]
        rows = [self._known[t] for t in times.tolist()]
        if len(rows) == 1:
            times, rows = np.append(times, times[0] + self.step), rows * 2
        with np.errstate(over="ignore"):
            self.at = PchipInterpolator(times, rows)

    def exactly(self, time: float) -> Array:
        """The simulated state at ``time``. The path gets more accurate around it, too."""
        if np.abs(np.array(list(self._known)) - time).min() > 1e-7 * self.step:
            around = time + self.step * np.arange(-8, 9) / 8
            self.learn(around[(around >= 0) & (around <= self.last)])
            self._fit()
        return self.at(time)

    def cubic(self, first: float, last: float) -> Array:
        """The coefficients, lowest first, of the path as a cubic in the share of this interval."""
        points = self.at(first + _NODES * (last - first))
        return np.linalg.solve(np.vander(_NODES, increasing=True), points)

    def reach(self, first: float, most: float, tolerance: Array) -> float:
        """How far from ``first`` one cubic follows the path."""
        shares, last = np.linspace(0, 1, 33), most
        while last - first > (self.last - self.since) / 32:
            fitted = np.vander(shares, 4, increasing=True) @ self.cubic(first, last)
            if (np.abs(fitted - self.at(first + shares * (last - first))) <= tolerance).all():
                break
            last = first + 0.7 * (last - first)
        return last

    def outside(self, bands: Mapping[str, float], setpoints: SetPoints, deadline: float) -> float:
        """The first sample from the deadline on that is outside a band; infinite if none is."""
        times = self._run.column("t")
        targets, out = setpoints.at(times), np.zeros(len(times), dtype=bool)
        for name, band in bands.items():
            out |= np.abs(self._run.column(name) - targets[:, setpoints.names.index(name)]) > band
        due = np.flatnonzero(times >= deadline)
        if not out[due].any():
            return np.inf
        return deadline if out[due[0]] else float(times[due][out[due]][0])
