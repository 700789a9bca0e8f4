"""A log as clean arrays, with a note on all that was missing or left out."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.cells import BadCell, decimal_mark, numbers, tidy
from ftcopt.logs.clock import Stamps, is_stamp, seconds_in
from ftcopt.logs.headers import Header, SoughtSignal, find_header
from ftcopt.logs.settings import Replay
from ftcopt.logs.sheets import Row, Sheet, cell_text, sheets_of
from ftcopt.simulation.tables import MAX_SAMPLES

BATCH = 20_000
_SPELLINGS = {"c": "°C", "celsius": "°C", "f": "°F", "fahrenheit": "°F", "k": "K", "kelvin": "K"}


@dataclass
class Log:
    """Rising ``times`` in the study's unit, and each signal's values, NaN where there is none.

    A censored reading, such as ``>60``, is NaN in ``values``. Its bound is in ``above`` or
    ``below``, whose arrays are NaN in all other rows and exist only for signals that have one.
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

    def understood(self) -> list[str]:
        """Sentences on the start, span and step, and on all that was converted or left out."""
        return [f"{note[0].upper()}{note[1:]}." for note in (self.timing, *self.notes) if note]


def read_log(
    source: Any, wanted: Sequence[SoughtSignal], units: Mapping[str, str], settings: Replay
) -> Log:
    """Read a file, a pandas frame or a dictionary of columns. ``units`` are the study's."""
    if isinstance(source, str | os.PathLike):
        sheets = sheets_of(Path(source), settings)
    else:
        sheets = [Sheet("", ".", lambda: _frame_rows(source))]
    header = find_header(sheets, wanted, settings.columns)
    notes = _compare_units(header, units)
    lines, values, stamps = _columns(header, units, settings)
    times = values.pop("t")
    if stamps is not None:
        times = stamps.elapsed(times, settings.day_first)
    timed = np.isfinite(times)
    if not timed.all():
        notes.append(
            f"{(~timed).sum()} row(s) without a time are left out, from line {lines[~timed][0]} on"
        )
    if timed.sum() < 2:
        raise InputError("needs at least two rows with a time, below its header")
    keep = np.flatnonzero(timed)
    keep = _in_order(keep, times, lines, values, notes)
    times, origin = _in_study_time(times[keep], header, stamps, units["t"], settings)
    titles = {signal: header.titles[at] for signal, at in header.positions.items()}
    for item in wanted:
        if item.signal in values and not np.isfinite(values[item.signal][keep]).any():
            raise InputError(f"the column {titles[item.signal]!r} holds no number")
    timing = (
        f"{len(times):,} rows run from t = {times[0]:g} to {times[-1]:g} {units['t']}".rstrip()
        + f" in steps of {np.median(np.diff(times)):g}"
        + f"; time counts from {origin}" * bool(origin)
    )
    values = {name: column[keep] for name, column in values.items()}
    return Log(times, values, titles, origin, notes, timing=timing)


def _frame_rows(source: Any) -> Iterator[Row]:
    import pandas

    try:
        frame = pandas.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"a log is a file, a frame or a dictionary of columns ({error})") from None
    if frame.index.name is not None or isinstance(frame.index, pandas.DatetimeIndex):
        frame = frame.reset_index(drop=frame.index.name in frame.columns)
    yield 1, [str(title) for title in frame.columns]
    for line, row in enumerate(frame.itertuples(index=False, name=None), start=2):
        yield line, [cell_text(value) for value in row]


def _body(header: Header) -> Iterator[Row]:
    """The rows of data, padded to the header's width."""
    width = len(header.titles)
    title = header.titles[header.positions["t"]]
    for line, cells in header.sheet.rows():
        if line <= header.line or not "".join(cells).strip() or cells[0].startswith("# "):
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"line {line} has {len(cells)} cells, the header {width}; a decimal comma in a "
                "comma-separated file must be quoted"
            )
        if not header.sheet.name and any(
            "\n" in cells[at] for at in header.positions.values() if at < len(cells)
        ):
            raise InputError(f"a quote that ends on line {line} spans several rows; close it")
        cells += [""] * (width - len(cells))
        if not title or cells[header.positions["t"]].strip() != title:
            yield line, cells


def _columns(
    header: Header, units: Mapping[str, str], settings: Replay
) -> tuple[Array, dict[str, Array], Stamps | None]:
    positions = dict(header.positions)
    date = positions.pop("t.date", None)
    body = _body(header)
    lines: list[Array] = []
    parts: dict[str, list[Array]] = {signal: [] for signal in positions}
    stamps, marks = None, {}
    while batch := list(itertools.islice(body, BATCH)):
        cells = {signal: [row[at] for _, row in batch] for signal, at in positions.items()}
        if date is not None:
            days = (re.sub(r" 00:00:00$", "", row[date]) for _, row in batch)
            cells["t"] = [f"{day} {time}" for day, time in zip(days, cells["t"], strict=True)]
        if not lines:
            first = next((cell for cell in cells["t"] if re.search(r"\d", cell)), "")
            stamps = Stamps() if is_stamp(first) else None
            shown = decimal_mark(cell for _, row in batch[:200] for cell in row[:200])
            marks = {
                signal: settings.decimal
                or decimal_mark(set(column))
                or shown
                or _assumed(header, column)
                for signal, column in cells.items()
            }
        lines.append(np.array([line for line, _ in batch]))
        if len(lines) * BATCH > MAX_SAMPLES:
            raise InputError(f"has more than {MAX_SAMPLES:,} rows; export a shorter period")
        for signal, column in cells.items():
            try:
                if signal == "t" and stamps is not None:
                    parts[signal].append(stamps.add(column))
                else:
                    named = (header.units[signal], units.get(signal, ""))
                    parts[signal].append(numbers(column, marks[signal], named))
            except BadCell as error:
                place = f"line {batch[error.index][0]}, column {header.titles[positions[signal]]!r}"
                raise InputError(f"{place}: {error.message}") from None
    if not lines:
        raise InputError("has no rows below its header")
    return (
        np.concatenate(lines),
        {name: np.concatenate(part) for name, part in parts.items()},
        stamps,
    )


def _assumed(header: Header, cells: Sequence[str]) -> str:
    """The file's usual mark, unless a comma leaves that in doubt."""
    return "" if "," in "".join(cells) else header.sheet.decimal


def _in_order(
    keep: Any, times: Array, lines: Array, values: Mapping[str, Array], notes: list[str]
) -> Any:
    """The rows to keep, oldest first and without exact repeats."""
    if (np.diff(times[keep]) <= 0).all():
        keep = keep[::-1]
    same = np.diff(times[keep]) == 0
    for column in values.values():
        after, before = column[keep[1:]], column[keep[:-1]]
        same &= (after == before) | (np.isnan(after) & np.isnan(before))
    if same.any():
        notes.append(f"{same.sum()} row(s) repeat the one before and are left out")
        keep = keep[np.append(True, ~same)]
    wrong = np.flatnonzero(np.diff(times[keep]) <= 0)
    if wrong.size:
        before, after = keep[wrong[0] : wrong[0] + 2]
        if times[before] == times[after]:
            cause = (
                "has the same time as line {} but other values; export the time with more digits"
            )
        else:
            cause = (
                "goes back in time from line {}; sort the rows, or export UTC if the clock changed"
            )
        raise InputError(f"line {lines[after]} {cause.format(lines[before])}")
    if len(keep) < 2:
        raise InputError("needs at least two different times")
    return keep


def _in_study_time(
    times: Array, header: Header, stamps: Stamps | None, unit: str, settings: Replay
) -> tuple[Array, str]:
    """The times in the study's unit, and what its zero stands for if that is not the log's."""
    stated, origin = settings.time_unit or header.units["t"], ""
    title = header.titles[header.positions["t"]]
    if stamps is not None:
        stated, origin = "s", f"the earliest stamp; the first row has {stamps.first}"
    elif times[0] > 1e9:
        stated = stated if seconds_in(stated) else "ms" if times[0] > 1e12 else "s"
        times, origin = times - times[0], f"the Unix time {times[0]:.15g}"
    elif not stated and 25_000 < times[0] < 75_000 and title != "t":
        raise InputError(
            f"the column {title!r} may count days, as a spreadsheet does; set replay.time_unit"
        )
    if not stated or stated == unit or (stated.strip("-") == "" and not settings.time_unit):
        return times, origin
    theirs, ours = seconds_in(stated), seconds_in(unit)
    if theirs is None:
        raise InputError(
            f"the time's unit {stated!r} is unknown; set replay.time_unit to s, min or h"
        )
    if ours is None:
        raise InputError("counts real time, so the study needs a time_unit: ms, s, min, h or d")
    return times * theirs / ours, origin


def _compare_units(header: Header, units: Mapping[str, str]) -> list[str]:
    def spelt(unit: str) -> str:
        bare = re.sub(r"deg(rees?)?|[°ºo˚\ufffd](?=[cf]$)|\s", "", tidy(unit).casefold())
        return _SPELLINGS.get(bare, bare)

    notes = []
    for signal, theirs in header.units.items():
        ours = units.get(signal, "")
        if signal != "t" and ours and theirs.strip("-") and spelt(theirs) != spelt(ours):
            problem = f"the log gives {signal} in {theirs}, the study in {ours}"
            if {spelt(theirs), spelt(ours)} <= set(_SPELLINGS.values()):
                raise InputError(f"{problem}; convert the column, or the study's output")
            notes.append(f"{problem}; nothing was converted")
    return notes
