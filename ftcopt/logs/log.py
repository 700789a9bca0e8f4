"""A log as clean arrays, with a note on all that was missing, converted or left out."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.body import Collector, read_body
from ftcopt.logs.frames import frame_sheet, parquet_sheet
from ftcopt.logs.headers import SoughtSignal, find_header
from ftcopt.logs.layout import find_layout
from ftcopt.logs.loggers import labelled, labview
from ftcopt.logs.readings import Readings, Remarks
from ftcopt.logs.series import Series, in_order, merged
from ftcopt.logs.settings import Replay
from ftcopt.logs.sheets import Sheet, first_bytes, text_sheets, workbook_sheets
from ftcopt.logs.times import Times, Timing, timing
from ftcopt.logs.units import seconds_in

# A step that differs from the study's sample time by this factor may have been misread.
FAR = 5.0


@dataclass
class Log:
    """Rising ``times`` in the study's unit, and each signal's values, NaN where there is none.

    A censored reading, such as ``>60``, is NaN in ``values``. Its bound is in ``above`` or
    ``below``, whose arrays are NaN in all other rows and exist only for signals that have one.
    Where signals have their own times, ``between`` marks the values that only fill the rows
    between readings, ``logged`` has the readings before they were put on these times, and ``held``
    lists the inputs that keep their value until the next row. ``step`` is that of the readings.

    Show the user :meth:`understood`, and the ``warnings``, which are whole sentences.
    """

    times: Array
    values: dict[str, Array]
    headers: dict[str, str]
    origin: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    above: dict[str, Array] = field(default_factory=dict)
    below: dict[str, Array] = field(default_factory=dict)
    timing: str = ""
    between: dict[str, np.ndarray] = field(default_factory=dict)
    logged: dict[str, Array] = field(default_factory=dict)
    held: list[str] = field(default_factory=list)
    step: float = 0.0

    def understood(self) -> list[str]:
        """Sentences on the start, span and step, and on all that was converted or left out."""
        return [f"{note[0].upper()}{note[1:]}." for note in (self.timing, *self.notes) if note]


def read_log(
    source: Any,
    wanted: Sequence[SoughtSignal],
    units: Mapping[str, str],
    settings: Replay,
    sample_time: float | None = None,
) -> Log:
    """Read a file, a pandas frame or a dictionary of columns. ``units`` are the study's.

    The study's ``sample_time`` shows times that may be on another scale than they seem.
    """
    header = find_header(_sheets(source, settings), wanted, settings.columns)
    layout = find_layout(header, wanted, units, settings)
    remarks = Remarks(warnings=layout.warnings)
    sought = {name: SoughtSignal(name, [name], role="input") for name in settings.columns}
    sought |= {item.signal: item for item in wanted}
    collectors = []
    for track in layout.tracks:
        readings = [
            Readings(header, own, sought[own.signal], _unit_of(own.signal, units), settings)
            for own in track.channels
        ]
        collectors.append(Collector(track, Times(header, track, settings), readings))
    read_body(layout, collectors, remarks)
    _check_rows(collectors, settings, remarks)

    inputs = [own for own in collectors if all(r.sought.role == "input" for r in own.readings)]
    leading = [own for own in collectors if not any(own is other for other in inputs)]
    collectors, count = leading + inputs, len(leading or inputs)
    found = timing(
        [own.times for own in collectors], count, units["t"], sample_time, settings, remarks
    )
    tracks = []
    for collector, times in zip(collectors, found.times, strict=True):
        columns = {
            (own.signal, part): column
            for own in collector.readings
            for part, column in own.finished(remarks).items()
        }
        logged, lines = Series(times, columns), np.asarray(collector.lines)
        tracks.append(in_order(logged, lines, found, seconds_in(units["t"]), remarks))
    whole, step = merged(
        tracks, {name: item.role for name, item in sought.items()}, settings, remarks
    )

    titles = {"t": layout.tracks[0].title}
    titles |= {own.signal: own.title for track in layout.tracks for own in track.channels}
    log = Log(
        whole.times,
        {},
        titles,
        found.origin,
        between=whole.between,
        logged=whole.logged,
        held=whole.held,
        step=step,
    )
    for (signal, part), column in whole.columns.items():
        getattr(log, part)[signal] = column
    for signal in log.values:
        if not any(np.isfinite(c).any() for (s, _), c in whole.columns.items() if s == signal):
            raise InputError(f"has no value of {signal} in the time that the readings cover")
    if len({track.title for track in layout.tracks}) > 1:
        pairs = (
            f"{own.signal} in {track.title!r}" for track in layout.tracks for own in track.channels
        )
        remarks.notes.insert(0, f"the times are those of {', '.join(pairs)}")
    _describe_times(log, found, units["t"], sample_time, remarks)
    log.notes, log.warnings = (
        list(dict.fromkeys(remarks.notes)),
        list(dict.fromkeys(remarks.warnings)),
    )
    return log


def _sheets(source: Any, settings: Replay) -> list[Sheet]:
    """The ways in which the source may be read."""
    if not isinstance(source, str | os.PathLike):
        return [frame_sheet(source)]
    head = first_bytes(path := Path(source))
    if head == b"PK\x03\x04":
        return workbook_sheets(path, settings)
    if head == b"PAR1":
        return [parquet_sheet(path)]
    if head == b"\xd0\xcf\x11\xe0":
        raise InputError("is an old or a protected Excel file; save it as plain xlsx or as CSV")
    if head[:2] == b"\x1f\x8b":
        raise InputError("is compressed; unpack it first")
    sheets = text_sheets(path, settings)
    tabbed = next(sheet for sheet in sheets if sheet.separator == "\t")
    with contextlib.suppress(InputError):
        first = [cell for _, cells in itertools.islice(tabbed.rows(), 1) for cell in cells]
        if "".join(first).startswith("LabVIEW Measurement"):
            return [labview(sheet) for sheet in sheets if sheet.separator in ",\t"]
        if table := labelled(tabbed):
            return [table]
    return sheets


def _unit_of(signal: str, units: Mapping[str, str]) -> str:
    return units.get(signal, units.get(signal.removesuffix(".setpoint"), ""))


def _check_rows(collectors: Sequence[Collector], settings: Replay, remarks: Remarks) -> None:
    counts = [collector.times.count for collector in collectors]
    if max(counts) < 2 or not all(counts):
        title = collectors[counts.index(min(counts))].track.title
        raise InputError(
            f"needs at least two rows with a time{f' in {title!r}' * bool(title)}, below its header"
            + "; if the rows are evenly spaced, set replay.step instead" * (settings.step is None)
        )
    first = collectors[0]
    if not (first.track.clock or first.track.tag):
        lines = np.asarray(first.lines)
        if (skips := np.flatnonzero(np.diff(lines) > 1)).size and len(skips) < len(lines) - 1:
            remarks.warnings.append(
                f"Line {lines[skips[0]] + 1} holds no data and is not counted as a step. If a "
                "reading is missing there, write NaN in its cells."
            )


def _describe_times(
    log: Log, found: Timing, unit: str, sample_time: float | None, remarks: Remarks
) -> None:
    def shown(time: float) -> str:
        return f"{time:,.10g} {unit}".strip()

    first, last = (float(f"{time:.9g}") for time in log.times[[0, -1]])
    step = shown(float(f"{log.step:.4g}"))
    log.timing = (
        f"the {len(log.times):,} rows run from t = {first:,.10g} to {shown(last)}"
        + f" in steps of {step}"
        + f", {found.read}" * bool(found.read)
        + f"; time counts from {found.origin}" * bool(found.origin)
    )
    if sample_time and not 1 / FAR <= log.step / sample_time <= FAR:
        remarks.warnings.append(
            f"The log's step, read as {step}, is far from the study's sample_time of "
            f"{shown(float(f'{sample_time:.4g}'))}. {found.advice or 'Check that this is meant.'}"
        )
