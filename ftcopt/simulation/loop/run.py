"""One run of a loop: what callbacks see while it lasts, and what it leaves behind."""

from __future__ import annotations

import contextlib
import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Protocol

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit
from ftcopt.memory import require_memory
from ftcopt.simulation.tables import Scenario
from ftcopt.solvers.record import SolverRecord

MAX_VALUES = 400_000_000
# The samples that a run without an end keeps at least.
HISTORY = 4096


def check_size(samples: int, signals: int) -> None:
    """Refuse a run that is too large to record."""
    what = f"{samples:,} samples of {signals} signals"
    remedy = "shorten the run or lengthen sample_time"
    if samples * signals > MAX_VALUES:
        raise InputError(f"{what} are more than {MAX_VALUES:,} values; {remedy}")
    # Each value has 8 bytes, and is copied at least once on its way into the results.
    require_memory(16 * samples * signals, what, remedy)


def look_back(run: Run, samples: float) -> None:
    """Have a run without an end keep at least so many samples."""
    run._history = max(run._history, int(samples) + 1)


class Stopped(Exception):
    """The run cannot go on."""

    def __init__(self, reason: str, time: float) -> None:
        super().__init__(reason)
        self.reason, self.time = reason, time


class Undefined(Stopped):
    """The run has met a value that is not a finite number, or cannot get past one."""


class Runner(Protocol):
    """What a run needs of the engine that makes it."""

    d: Array
    columns: dict[str, str]
    positions: dict[str, int]
    signals: dict[str, ca.SX]
    listeners: list[Callable[[Run, dict[str, Any]], None]]

    def locate(self, symbol: ca.SX) -> tuple[str, slice]: ...

    def values(self) -> Array: ...

    def hear(self, run: Run, event: Mapping[str, Any]) -> None: ...

    def place(self, symbol: ca.SX, writing: bool = False) -> Array: ...


class Run:
    """The handle that callbacks get.

    ``times`` are all the sample times, of which ``count`` are recorded so far. What a block puts
    in ``results`` joins the scenario's entry in the summary. ``detailed`` is false where nobody
    will read exhibits, as in a campaign.
    """

    def __init__(self, engine: Runner, times: Array, scenario: Scenario, detailed: bool) -> None:
        self._engine = engine
        self.times, self.scenario, self.detailed = times, scenario, detailed
        self.columns = engine.columns
        check_size(len(times), len(self.columns) + engine.d.size)
        self.time = float(times[0])
        self.count = 0
        self.rows = np.empty((len(times), len(self.columns)))
        self.data = np.empty((len(times), engine.d.size))
        self.events: list[dict[str, Any]] = []
        self.exhibits: list[Exhibit] = []
        self.results: dict[str, Any] = {}
        self.records: dict[tuple[str, ...], SolverRecord] = {}
        self.warnings: list[str] = []
        self.violations: list[dict[str, Any]] = []
        self.extremes: dict[str, tuple[float, float]] = {}
        self.iae: dict[str, float] = {}
        self.stopped: Stopped | None = None
        self.timers: list[tuple[float, int, Callable[[Run], None]]] = []
        self._order, self._history = itertools.count(), HISTORY
        self._notes: Sequence[ca.SX] | None = None

    @contextlib.contextmanager
    def _wording(self, notes: Sequence[ca.SX] | None = ()) -> Iterator[None]:
        """Within, only ``notes`` can be set; with None, anything."""
        before, self._notes = self._notes, notes
        try:
            yield
        finally:
            self._notes = before

    def _check_deciding(self, target: ca.SX | None = None) -> None:
        if self._notes is not None and not any(target is note for note in self._notes):
            raise InputError(
                "a callback that words an event may neither set a value nor start a timer; "
                "make that an assignment of a transition"
            )

    def __getitem__(self, name: str) -> float:
        """The present value of a signal."""
        positions = self._engine.positions
        if name not in positions:
            raise unknown("signal", name, positions)
        return float(self._engine.values()[positions[name]])

    def get(self, symbol: ca.SX) -> Array:
        """The present value of a probe, state, memory or setting, as the loop returned it."""
        return self._engine.place(symbol).copy()

    def set(self, target: ca.SX | str, value: Any) -> None:
        """Change a setting (by symbol or name), a state or a memory."""
        if isinstance(target, str):
            signals = self._engine.signals
            if target not in signals:
                raise unknown("setting", target, signals)
            target = signals[target]
        self._check_deciding(target)
        self._engine.place(target, writing=True)[:] = np.ravel(value, order="F")

    def column(self, name: str) -> Array:
        """A recorded signal, or "t", at the samples before this one.

        A monitor keeps only the latest few thousand, which are indexed by their numbers as before.
        """
        if name == "t":
            return self.times[: self.count]
        if name not in self.columns:
            raise unknown("recorded signal", name, self.columns)
        return self.rows[: self.count, self._engine.positions[name]]

    def fed(self, feed: ca.SX) -> Array:
        """All the rows of a feed, the future ones too."""
        return self.data[:, self._engine.locate(feed)[1]]

    def event(self, kind: str, reason: str, **details: Any) -> None:
        """Add to the timeline, and tell the blocks that listen."""
        event = {"time": self.time, "kind": kind, "reason": reason, **details}
        self.events.append(event)
        if self._notes is None:
            self._engine.hear(self, event)
        with self._wording(None):
            for listener in self._engine.listeners:
                listener(self, event)

    def at(self, time: float, callback: Callable[[Run], None]) -> None:
        """Call Python at exactly this time, on or off the sample grid; before a sample there."""
        if not getattr(callback, "only_words", False):
            self._check_deciding()
        heapq.heappush(self.timers, (time, next(self._order), callback))

    def record(self, record: SolverRecord) -> None:
        """Keep the record of a solve. Those with one purpose, solver and status are summed."""
        key = (record.purpose, record.solver, record.status)
        if (old := self.records.get(key)) is not None:
            residuals = [value for value in (old.residual, record.residual) if value is not None]
            record = dataclasses.replace(
                record,
                iterations=old.iterations + record.iterations,
                seconds=old.seconds + record.seconds,
                residual=max(residuals, default=None),
                solves=old.solves + record.solves,
            )
        self.records[key] = record

    def show(self, exhibit: Exhibit) -> None:
        """Add a table or a chart to this scenario's part of the report."""
        self.exhibits.append(exhibit)

    def warn(self, sentence: str) -> None:
        """Put a warning under this scenario's verdict."""
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def stop(self, reason: str) -> NoReturn:
        """End the run here, as one that could not go on."""
        raise Stopped(reason, self.time)
