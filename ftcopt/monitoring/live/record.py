"""What a monitor stores: every sample and event as it comes, and a replay's files now and then."""

from __future__ import annotations

import contextlib
import datetime
import json
import math
import os
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed
from ftcopt.monitoring.judging import judge, shown
from ftcopt.monitoring.live.advice import Event, standing_after
from ftcopt.monitoring.live.journal import Journal
from ftcopt.monitoring.live.settings import Monitoring
from ftcopt.monitoring.monitor import KEPT_EVENTS
from ftcopt.monitoring.runner import NAME
from ftcopt.report.data.files import csv_chunks, json_bytes, read_json
from ftcopt.report.data.staging import replace_files, take_lock
from ftcopt.report.results import Result
from ftcopt.simulation import Run, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.study.outcome import result_of
from ftcopt.study.study import Study

HISTORY = "history"


def stamp_of(seconds: float) -> str:
    """A POSIX time in ISO 8601."""
    moment = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def claim(folder: Path, stack: contextlib.ExitStack) -> None:
    """Keep a second monitor out of ``folder`` for as long as ``stack`` lasts."""
    (folder / HISTORY).mkdir(parents=True, exist_ok=True)
    stack.callback(
        os.close, handle := os.open(folder / HISTORY / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    )
    if not take_lock(handle, wait=False):
        raise InputError("another monitor is writing here; choose another folder", file=str(folder))


class Record:
    """The history in ``folder``, with its latest ``events`` and samples in memory.

    ``origin`` is the POSIX time at which t = 0, ``last`` the t of the last sample, and ``standing``
    what an earlier monitor in this folder had found and not cleared.
    """

    def __init__(self, folder: Path, study: Study, settings: Monitoring, engine: Engine) -> None:
        self._folder, self._study, self._engine = folder / HISTORY, study, engine
        self.names, self.size = ["t", *engine.columns], settings.file_rows
        header = next(csv_chunks({name: np.zeros(0) for name in self.names}))
        sizes = settings.file_rows, settings.keep_files
        self._samples = Journal(self._folder / "samples.csv", *sizes, header)
        self._events = Journal(self._folder / "events.jsonl", *sizes, durable=True)
        self._rows, self._count = np.empty((2 * self.size, len(self.names))), 0
        self.events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self.standing: list[Event] = []
        self.origin: float | None = None
        self.last, self._violations = -math.inf, dict[tuple[str, str], dict[str, Any]]()
        self._recall()

    def _recall(self) -> None:
        if (path := self._folder / "origin.json").exists():
            stored = read_json(path, {"name": str, "seconds": float, "time_unit": str})
            if (stored["name"], stored["time_unit"]) != self._identity:
                cause = "is the history of another study or unit of time; choose another folder"
                raise InputError(cause, file=str(self._folder))
            self.origin = stored["seconds"]
        rows: list[list[float]] = []
        for same, line in self._samples.backwards():
            with contextlib.suppress(ValueError):
                row = [float(cell) for cell in line.split(b",")]
                self.last = max(self.last, row[0])
                if not same or len(rows) == self.size:
                    break
                rows += [row] * (len(row) == len(self.names))
        self._count = len(rows)
        self._rows[: len(rows)] = np.reshape(rows[::-1], (len(rows), len(self.names)))

        # Of all that has happened since the last clearing, only the last of a sort can count.
        latest: dict[tuple[Any, ...], Event] = {}
        for _, line in self._events.backwards():
            if (event := _event(line)) is None:
                continue
            if not (full := len(self.events) == KEPT_EVENTS):
                self.events.appendleft(event)
            if ("cleared", None, None) not in latest:
                latest.setdefault((event["kind"], event.get("observer"), event.get("fault")), event)
            elif full:
                break
        for event in reversed(latest.values()):
            self.standing = standing_after(self.standing, event)

    @property
    def _identity(self) -> tuple[str, str]:
        return self._study.name, self._study.plant.time_unit

    def begin(self, origin: float) -> None:
        """Fix the POSIX time from which t counts."""
        self.origin, (name, unit) = origin, self._identity
        data = {"name": name, "time_unit": unit, "seconds": origin, "stamp": stamp_of(origin)}
        replace_files(self._folder, {"origin.json": json_bytes(data)})

    def add_event(self, event: Event) -> None:
        """Put an event on the disk."""
        self._events.add(json.dumps(event, allow_nan=False).encode() + b"\n")
        self.events.append(event)

    def add_sample(self, time: float, signals: Mapping[str, float]) -> None:
        """Store a row. A signal that is not given is empty."""
        if self._count == len(self._rows):
            self._rows[: self.size], self._count = self._rows[self.size :], self.size
        row = [time, *(signals.get(name, math.nan) for name in self.names[1:])]
        self._samples.add(
            ",".join(repr(float(x)) for x in row).replace("nan", "NaN").encode() + b"\n"
        )
        self._rows[self._count], self._count, self.last = row, self._count + 1, time

    def columns(self, count: int) -> dict[str, Array]:
        """The last ``count`` samples, or as many as there are."""
        rows = self._rows[max(self._count - count, 0) : self._count]
        return dict(zip(self.names, rows.T.copy(), strict=True))

    def limited(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """The limited values that the readings in ``columns`` show."""
        plant = self._study.plant
        names = (*plant.outputs, *plant.inputs, *plant.disturbances)
        return shown(plant, {n: columns[c] for n in names if (c := self.column_of(n)) in columns})

    def column_of(self, name: str) -> str:
        """Where the reading of a signal is stored."""
        if name in (plant := self._study.plant).outputs:
            return f"{name}.measured"
        if name in plant.inputs:
            return f"{name}.command"
        return name if "." in name else f"announced.{name}"

    def judged(self) -> tuple[Run, dict[str, Any]]:
        """The latest samples as a run, and its limits. No crossing that was seen is forgotten."""
        columns = self.columns(self.size)
        since = stamp_of(self.origin or 0.0)
        scenario = Scenario(description=f"The latest samples of a monitor; t counts from {since}")
        run = Run(self._engine, times := columns["t"], scenario, True)
        run.rows[:], run.count = np.column_stack(list(columns.values()))[:, 1:], len(times)
        watched = judge(run, self._study.plant, times, self.limited(columns))
        for found in run.violations:
            first = self._violations.setdefault((found["variable"], found["side"]), found)
            worse = max if found["side"] == "max" else min
            first["worst"] = worse(first["worst"], found["worst"])
        run.violations = list(self._violations.values())
        return run, watched

    def result(self, design: Any, warnings: list[str]) -> Result:
        """The latest samples and events, as a replay stores them."""
        plant, (run, watched) = self._study.plant, self.judged()
        run.events, run.warnings = sorted(self.events, key=lambda e: e["time"]), list(warnings)
        if unchecked := [limit.name for limit in plant.limits if limit.name not in watched]:
            run.warn(f"The verdict leaves out {listed(unchecked)}, which no reading shows.")
        if any(np.isnan(run.column(f"{name}.measured")).any() for name in plant.outputs):
            run.warn("Some readings are missing, and the verdict says nothing of those times.")
        result = result_of(NAME, run, plant, design, "", None, None, watched)
        result.summary["recovered"] = None
        return result


def _event(line: bytes) -> Event | None:
    """The event in a stored line, unless that is damaged."""
    try:
        event = json.loads(line)
        whole = all(isinstance(event[key], str) for key in ("kind", "reason", "stamp"))
        return event if whole and math.isfinite(event["time"]) else None
    except (ValueError, LookupError, TypeError):
        return None
