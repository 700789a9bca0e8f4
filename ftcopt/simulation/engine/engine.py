"""Runs a loop: in long fused batches while nothing happens, sample by sample otherwise."""

from __future__ import annotations

import contextlib
import copy
import heapq
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.interrupts import raise_if_interrupted
from ftcopt.simulation.engine.adaptive import Adaptive
from ftcopt.simulation.engine.deciding import Deciding
from ftcopt.simulation.engine.fused import HIDDEN
from ftcopt.simulation.engine.history import History, Piece
from ftcopt.simulation.engine.pace import MAX_STEPS, Pace
from ftcopt.simulation.engine.stepper import BATCHES, LONGEST, Stepper
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.simulation.loop.loop import Callback, Loop
from ftcopt.simulation.loop.run import Run, Stopped, Undefined
from ftcopt.simulation.loop.window import Window
from ftcopt.simulation.tables import Scenario
from ftcopt.solvers.graphs.kernel import Kernel

# A limit counts as crossed beyond this share of the scale, which is the integration error.
LIMIT_TOLERANCE = 1e-8
MAX_CALLS_AT_ONCE = 100_000
# An interval is halved this often at most: where a feature may hide, and where CVODES fails.
FINEST, MAX_HALVINGS = 30, 24
# These bound the work on one interval, however wild or singular the plant becomes there.
MAX_PIECES, MAX_FAILURES = 4000, 64


def moving_limit(name: str, watched: Collection[str]) -> str:
    """The variable whose gap to a moving limit is watched as ``name``; empty for any other."""
    variable, _, side = name.rpartition(".")
    return variable if side in ("lower", "upper") and variable in watched else ""


class Engine(Workspace):
    """A wired loop, ready for any number of runs. No run depends on those before it."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        wiring = self.wiring
        self.columns, self.signals, self.listeners = loop.columns, loop.signals, loop.listeners
        self.positions = wiring.positions
        shared = [self.x, self.m, self.s, self.d]
        self._stepper = Stepper(self)
        self._sample, self._between = self._stepper.sample, Kernel(wiring.between, shared)
        self._start = Kernel(wiring.start, shared[2:])
        self._unsampled = self.m.copy()
        self._history = History(self) if loop.delays else None
        self._halved = False
        self._reader: Kernel | None = None
        self._fresh = False
        self.deciding = Deciding(self, self._present, self._outdate)

    @cached_property
    def adaptive(self) -> Adaptive:
        """CVODES is set up only for a loop that needs it."""
        return Adaptive(self)

    def in_transit(self, count: int) -> list[list[Piece]]:
        """What is within the first ``count`` dead times now."""
        return self._history.contents(count) if self._history else []

    def continue_from(self, contents: list[list[Piece]]) -> None:
        """Start later runs with what was :meth:`in_transit` in another, at their first time."""
        if self._history:
            self._history.inherited = contents

    def values(self) -> Array:
        """The signals and probes as they are now."""
        if self._reader is None:
            raise InputError("signals have no value before the run starts; use run.at(0, ...)")
        if not self._fresh:
            self._reader()
            self._fresh = True
        return self._reader.results[1 if self._reader is self._sample else 0]

    def _present(self) -> tuple[Array, Array]:
        values = self.values()
        return self._sample.results[0] if self._reader is self._sample else self.m, values

    def _outdate(self) -> None:
        self._fresh = False

    def hear(self, run: Run, event: Mapping[str, Any]) -> None:
        """Try the transitions that wait for a callback's event."""
        self.deciding.hear(run, event)

    def locate(self, symbol: ca.SX) -> tuple[str, slice]:
        """The array in which a symbol of the loop lies, and its place there."""
        return self.wiring.locate(symbol)

    def place(self, symbol: ca.SX, writing: bool = False) -> Array:
        """The live numbers behind a symbol of the loop."""
        group, where = self.wiring.locate(symbol)
        if group not in ("x", "m", "s") and (writing or not group):
            raise InputError("only a setting, state or memory can be set; a probe can be read too")
        self._fresh &= not writing
        return (self.values() if group == "values" else getattr(self, group))[where]

    def simulate(
        self,
        times: Array,
        scenario: Scenario,
        progress: Callable[[float], None] | None = None,
        detailed: bool = True,
        prepare: Callback | None = None,
    ) -> Run:
        """Run over the sample ``times``. A run that cannot go on is returned as far as it got.

        ``prepare`` is called after the loop's own starters, for a variation on an earlier run.
        """
        native = self._stepper.native
        before = native.spent
        run = self.open(times, scenario, detailed, prepare)
        with self._guarded(run):
            self._march(run, progress)
        if detailed:
            # The few short trials that follow a scenario must not be taken for a campaign of it.
            native.once += native.spent - before
        self._conclude(run)
        return run

    def open(
        self,
        times: Array,
        scenario: Scenario,
        detailed: bool = False,
        prepare: Callback | None = None,
    ) -> Run:
        """Begin a run. For one whose times are not known yet, ``times`` are a first guess."""
        run = Run(self, times, scenario, detailed)
        self._prepare(run, prepare)
        with self._guarded(run):
            self._begin(run)
        return run

    def extend(self, run: Run, when: float) -> None:
        """Fix the time of an open run's next sample, making room if need be."""
        count = run.count
        if count == len(run.times):
            self._make_room(run, when)
        run.data[count - 1 : count + 1, 1] = when - run.times[count - 1]
        run.data[count, 0] = run.times[count] = when

    def _make_room(self, run: Run, when: float) -> None:
        """Double the rows that are kept. Those beyond the run's history are forgotten."""
        start = max(run.count - run._history, 0)
        kept, step = run.count - start, run.times[-1] - run.times[-2]
        # Feeds count their time from the first sample, so they are shown that one too.
        numbers = np.union1d(0, np.arange(start, run.count + kept))
        known, seen = len(numbers) - kept, copy.copy(run)
        seen.times = np.append(run.times[0], run.times[start:])[-known:]
        seen.times = np.append(seen.times, when + step * np.arange(kept))
        seen.data = np.empty((len(numbers), self.d.size))
        self._fill(seen, numbers)
        later = seen.times[known:], np.empty((kept, len(run.columns))), seen.data[known:]
        arrays: list[Any] = []
        for old, new in zip((run.times, run.rows, run.data), later, strict=True):
            both = np.concatenate([old[start:], new])
            arrays.append(Window(both, start, old[0].copy()) if start else both)
        run.times, run.rows, run.data = arrays

    def step(self, run: Run) -> None:
        """Flow up to an open run's next sample, and take it."""
        with self._guarded(run):
            if run.count and not run.stopped:
                # Only now is the length of the last step known, and memories may depend on it.
                self.d[:], self.m[:] = run.data[run.count - 1], self._unsampled
                self.m[:] = self._sample()[0]
                self._flow_on(run)
            if not run.stopped:
                self._take_sample(run)

    @contextlib.contextmanager
    def _guarded(self, run: Run) -> Iterator[None]:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                yield
        except (Stopped, DesignError) as error:
            run.stopped = error if isinstance(error, Stopped) else Stopped(str(error), run.time)
            run.time = run.stopped.time
            run.events.append({"time": run.time, "kind": "diverged", "reason": run.stopped.reason})
            self.d[0], self._reader, self._fresh = run.time, self._between, False
            # No flow has looked at the last state, which may itself lie beyond a limit.
            watched = self.wiring.flow(self.x, self.m, self.s, [run.time, *self.d[1:]])[1].full()
            levels = np.append(watched, -watched)
            np.fmax(self.highs, levels, out=self.highs)
            for side in np.flatnonzero(levels > self.alarms).tolist():
                self.cross(side, run.time)

    def _prepare(self, run: Run, prepare: Callback | None) -> None:
        loop, times = self.wiring.loop, run.times
        self._reader, self._pace = None, Pace()
        self.crossed.clear()
        self._slack = 1e-9 * (float(np.diff(times).max()) if len(times) > 1 else 1.0)
        self.s[:] = self.wiring.defaults
        self.alarms[:] = self.limits + LIMIT_TOLERANCE * self.level_scale
        self.highs[:], self.integrals[:] = -np.inf, 0.0
        self._stepper.native.consider(repeated=not (run.detailed or prepare))
        self._fill(run, np.arange(len(times)))
        self.deciding.begin(run)
        for callback in (*loop.starters, *filter(None, [prepare])):
            callback(run)
        self.d[:] = run.data[0]

    def _fill(self, run: Run, numbers: np.ndarray) -> None:
        loop, times = self.wiring.loop, run.times
        run.data[:, 0], run.data[:, 2] = times, numbers
        run.data[:-1, 1] = np.diff(times)
        run.data[-1, 1] = run.data[-2, 1] if len(times) > 1 else 1.0
        for symbol, values in loop.feeds:
            if symbol.numel():
                run.fed(symbol)[:] = np.reshape(values(run), (len(times), -1))

    def _begin(self, run: Run) -> None:
        self.x[:], self.m[:] = self._start()
        # A fault that is there from the start must show in the first measurement.
        settings, state = self.s.copy(), self.carried.copy()
        self._fire(run, run.times[0])
        if (self.s != settings).any() and np.array_equal(state, self.carried, equal_nan=True):
            self.x[:], self.m[:] = self._start()
        if self._history:
            self._history.begin(run.times[0], self._slack)

    def _march(self, run: Run, progress: Callable[[float], None] | None) -> None:
        last = len(run.times) - 1
        batch = -1
        while run.count <= last and not run.stopped:
            raise_if_interrupted()
            if self.crossed and run.scenario.stop_at_limit:
                break
            # The samples before `free` have no timer at them or in the interval after them.
            free = last
            if run.timers:
                due = run.timers[0][0] - self._slack
                free = min(free, int(np.searchsorted(run.times, due)) - 1)
            if batch < 0 or free <= run.count or self._pace.stiff or self._history:
                batch = 0 if self._careful(run) else -1
            elif self._batch(run, batch, free - run.count):
                batch = min(batch + 1, len(BATCHES) - 1)
            else:
                batch = -1
            if progress is not None:
                progress(run.count / (last + 1))

    def _batch(self, run: Run, tier: int, most: int) -> bool:
        """Run ahead up to the first sample that needs care. Returns whether there was none."""
        steps, stepper = self._pace.steps, self._stepper
        # The number of steps is reviewed after a batch, so its length must not depend on
        # compiling, unless there is only one step.
        count = min(LONGEST if stepper.native.library and steps == 1 else BATCHES[tier], most)
        good = stepper.march(run, steps, count, most)
        run.count += good
        if good and steps > 1:
            self._pace.ease(stepper.errors[good // 2 : good].max(), run.count)
        return good == count

    def _careful(self, run: Run) -> bool:
        """One sample and the flow after it. Returns whether it was uneventful."""
        woken = self._take_sample(run)
        return self._flow_on(run) and not woken

    def _take_sample(self, run: Run) -> bool:
        self._fire(run, run.times[run.count])
        self.d[:] = run.data[run.count]
        self._reader, self._fresh = self._sample, False
        following, values, guards = self._sample.results
        try:
            woken = self.deciding.settle(run, guards)
        finally:
            run.rows[run.count] = values[: run.rows.shape[1]]
            run.count += 1
        self._unsampled[:], self.m[:] = self.m, following
        return woken

    def _flow_on(self, run: Run) -> bool:
        now = float(run.times[run.count - 1])
        end = float(run.times[min(run.count, len(run.times) - 1)])
        while run.timers and run.timers[0][0] < end - self._slack:
            due = max(run.timers[0][0], now)
            self._pass(run, now, due)
            self._fire(run, now := due)
        return self._pass(run, now, end)

    def _pass(self, run: Run, start: float, end: float) -> bool:
        """Flow through an interval without a timer. Returns whether the fast path served."""
        if self._history is None:
            return self._advance(run, start, end - start)

        def flow(begin: float, length: float) -> bool:
            self._halved = False
            self._advance(run, begin, length)
            return self._halved

        if not self._history.advance(start, end, flow):
            run.warn(
                "What enters a dead time changes too fast to be kept exactly, so this run is not "
                "accurate. Shorten sample_time."
            )
        return False

    def _fire(self, run: Run, now: float) -> None:
        run.time = self.d[0] = float(now)
        for _ in range(MAX_CALLS_AT_ONCE):
            self._reader, self._fresh = self._between, False
            if not run.timers or run.timers[0][0] > now + self._slack:
                return
            heapq.heappop(run.timers)[2](run)
        run.stop("blocks keep calling each other while no time passes")

    def _advance(self, run: Run, start: float, length: float) -> bool:
        """Flow with as few steps as meet the tolerance. Returns whether the fast path served."""
        pace, sample = self._pace, run.count
        if pace.stiff:
            pace.ease(0.0, sample)
        while not pace.stiff:
            carried, near, error = self._stepper.flow(pace.steps, start, length)
            if error <= 1:
                if near:
                    break
                self.carried[:] = carried
                pace.ease(error, sample)
                return True
            pace.refuse(error, sample)
        self._advance_in_pieces(run, start, length)
        return False

    def _advance_in_pieces(self, run: Run, start: float, length: float) -> None:
        """Halve the interval until nothing can hide in a piece, and CVODES gets through each."""
        waiting, failures = [(start, length, 0)], 0
        for count in itertools.count():
            if not waiting:
                return
            if count == MAX_PIECES and self.care[0]:
                self.care[0] = 0
                run.warn(
                    f"From t = {start:.6g} on, a term changes too fast to be followed between "
                    "samples, so a brief crossing of a limit may be missed. Shorten sample_time."
                )
            begin, span, depth = waiting.pop()
            if done := self._piece(begin, span, depth):
                continue
            failures += done is None
            self._halved |= done is False
            if done is None and (depth >= MAX_HALVINGS or failures > MAX_FAILURES):
                raise Undefined(
                    "the equations could not be integrated further: a state grows without bound, a "
                    "term is undefined there, or a continuous law chatters (sample such a law)",
                    begin,
                )
            waiting += [(begin + span / 2, span / 2, depth + 1), (begin, span / 2, depth + 1)]

    def _piece(self, start: float, length: float, depth: int) -> bool | None:
        """As :meth:`Adaptive.advance`, but by the fast path where that serves."""
        wary = bool(self.care[0]) and depth < FINEST
        if depth or not self._pace.stiff:
            steps = min(self._pace.steps, MAX_STEPS)
            carried, near, error = self._stepper.flow(steps, start, length)
            if error <= 1 and near >= HIDDEN and wary:
                return False
            if error <= 1 and not near % HIDDEN:
                self.carried[:] = carried
                return True
        return self.adaptive.advance(start, length, wary)

    def _conclude(self, run: Run) -> None:
        loop = self.wiring.loop
        names = list(loop.watched)
        for i, name in enumerate(names):
            run.extremes[name] = (-float(self.highs[i + len(names)]), float(self.highs[i]))
        for side, when in sorted(self.crossed.items(), key=lambda item: item[1]):
            lower, i = divmod(side, len(names))
            sign = -1.0 if lower else 1.0
            name, limit = names[i], sign * float(self.limits[side])
            if variable := moving_limit(name, loop.watched):
                # The limit itself may have jumped since the sample before.
                after = int(np.searchsorted(run.column("t"), when))
                near = sign * run.column(name)[max(after - 1, 0) : after + 1]
                name, limit = variable, sign * float(near.min(initial=np.inf))
            run.violations.append(
                {
                    "variable": name,
                    "limit": limit,
                    "side": "min" if lower else "max",
                    "time": float(when),
                    "worst": run.extremes[name][not lower],
                }
            )
        run.iae = dict(zip(loop.errors, self.integrals.tolist(), strict=True))
        for callback in loop.finishers:
            callback(run)
