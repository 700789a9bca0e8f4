"""A log's times in the study's unit: from stamps, from plain numbers, or from a fixed step."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.cells import BadCell, Numbers, suffix_of, tidy
from ftcopt.logs.clock import DAY, HOUR, Stamps, bad_stamp, elapsed, is_stamp, time_of_day
from ftcopt.logs.headers import Header
from ftcopt.logs.layout import Track
from ftcopt.logs.readings import Remarks, mark_of
from ftcopt.logs.settings import Replay
from ftcopt.logs.sheets import Block
from ftcopt.logs.titles import folded, time_unit
from ftcopt.logs.units import seconds_in

_FORMS = ("mm:ss", "hh:mm", "hhmmss", "hhmm")
_SPREADSHEET_DAY = datetime.datetime(1899, 12, 30)
_MONTH_DAY, _HOUR, _SIXTY = (
    r"(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01])",
    r"([01]\d|2[0-4])",
    r"([0-5]\d)",
)
_FRACTION = r"(?:[.,]?(\d{3})|([.,]\d+))?"
# Stamps of digits alone, and how each becomes a usual one. No Unix time before 2033 is among them.
_DIGITS = {
    rf"((?:19|20)\d\d{_MONTH_DAY}){_HOUR}{_SIXTY}{_SIXTY}{_FRACTION}": r"\1 \2:\3:\4",
    rf"((?:19|20)\d\d{_MONTH_DAY}){_HOUR}{_SIXTY}(?:\.0)?": r"\1 \2:\3:00",
    rf"([0-4]\d{_MONTH_DAY}){_HOUR}{_SIXTY}{_SIXTY}(?:\.0)?": r"20\1 \2:\3:\4",
    rf"(20\d\d{_MONTH_DAY}){_HOUR}(?:\.0)?": r"\1 \2:00:00",
    rf"(2\d{_MONTH_DAY}){_HOUR}{_SIXTY}(?:\.0)?": r"20\1 \2:\3:00",
    rf"((?:19|20)\d\d{_MONTH_DAY})(?:\.0)?": r"\1 0:00:00",
}


class Epoch(NamedTuple):
    """A count of ``tick`` seconds since the start of a ``year``, which lies within these bounds."""

    least: float
    most: float
    tick: float
    year: int
    name: str


_EPOCHS = (
    Epoch(3.0e9, 4.5e9, 1, 1904, "LabVIEW time"),
    Epoch(1e9, 1e11, 1, 1970, "Unix seconds"),
    Epoch(1e11, 1e14, 1e-3, 1970, "Unix milliseconds"),
    Epoch(1e14, 1e17, 1e-6, 1970, "Unix microseconds"),
    Epoch(1.2e17, 1.6e17, 1e-7, 1601, "Windows file time"),
    Epoch(6.2e17, 6.7e17, 1e-7, 1, ".NET ticks"),
    Epoch(1e17, np.inf, 1e-9, 1970, "Unix nanoseconds"),
)


@dataclass
class Timing:
    """The ``times`` of each track, what zero stands for, and how they were ``read``.

    ``advice`` is for a step that looks wrong. ``local`` stamps have dates but no zone.
    """

    times: list[Array]
    origin: str = ""
    read: str = ""
    advice: str = ""
    stamped: bool = False
    local: bool = False

    def at_night(self, seconds: float, step: float) -> bool:
        """Whether so many seconds after the origin, a full hour of the night has just passed."""
        clock = (time_of_day(self.origin.rpartition(" has ")[2]) + seconds) % DAY
        return clock < 5 * HOUR and clock % HOUR <= step


class Times:
    """Collects the times of one track in blocks: as ``stamps``, or else as ``numbers``."""

    def __init__(self, header: Header, track: Track, settings: Replay) -> None:
        self.header, self.track, self.settings = header, track, settings
        self.unit, self.form = track.unit, _form(track, settings)
        self.stamps: Stamps | None = None
        self.numbers: Numbers | None = None
        self.dates: Stamps | None = None
        self.count, self._assumed = 0, False
        self._rewrite: Callable[[str], str] | None = None

    def add(self, block: Block) -> None:
        """Take the times of these rows."""
        clock = self.track.clock
        if clock and not self.count:
            self._settle(block)
        self.count += len(block.lines)
        if self.stamps is not None:
            self.stamps.add(self._stamps(block))
        elif self.numbers is not None:
            stored = block.stored(clock["time"], self.numbers.decimal)
            if (
                stored is None
                and self._assumed
                and "," in "".join(cells := block.text(clock["time"]))
            ):
                self.numbers.decimal, self._assumed = (
                    mark_of(self.header, cells, self.settings),
                    False,
                )
            try:
                self.numbers.add(block.text(clock["time"]) if stored is None else stored)
            except BadCell as error:
                if error.index or self.count > len(block.lines) or "replay." in error.message:
                    raise
                raise bad_stamp(block.text(clock["time"]), 0) from None
            if self.dates is not None:
                try:
                    self.dates.add([f"{date} 0:00" for date in self._dates(block)])
                except BadCell:
                    self.dates = None

    def _settle(self, block: Block) -> None:
        """Tell from the first rows how the times are written."""
        clock, form = self.track.clock, self.form
        cells = [tidy(cell) for cell in block.text(clock.get("time", clock.get("hour", 0)))[:500]]
        dated = bool(clock.keys() & {"date", "day"})
        if "%" in form:
            self._rewrite = lambda cell: _patterned(cell, form)
        elif form in ("hhmmss", "hhmm") and not is_stamp(cells[0]):
            self._rewrite = lambda cell: _with_colons(cell, len(form))
        elif all(re.fullmatch(r"[012]?\d\.[0-5]\d\.[0-5]\d([.,]\d+)?", cell) for cell in cells):
            # As dates, such times would be years apart, or all in one year on the minute.
            if dated or len({cell.split(".")[2] for cell in cells}) > 2 or not is_stamp(cells[0]):
                self._rewrite = lambda cell: cell.replace(".", ":", 2)
        elif not (self.settings.time_unit or seconds_in(self.unit or time_unit(self.track.title))):
            for pattern, usual in _DIGITS.items():
                if all(re.fullmatch(pattern, cell) for cell in cells):
                    self._rewrite = _digit_rewriter(re.compile(pattern), usual)
                    break
        if self._rewrite or "hour" in clock or is_stamp(cells[0]):
            self.stamps = Stamps(minutes=form == "mm:ss")
            return
        if seconds_in(suffix := suffix_of(cells[0])):
            self.unit = self.unit or suffix
        mark = mark_of(self.header, block.text(clock["time"]), self.settings)
        self.numbers = Numbers(mark, {tidy(self.unit): 1.0})
        self._assumed = not re.search("[.,]", "".join(cells))
        self.dates = Stamps() if dated else None

    def _dates(self, block: Block) -> list[str]:
        clock = self.track.clock
        if "date" in clock:
            cells = block.text(clock["date"])
            known = {cell: _date(tidy(cell)) for cell in set(cells)}
            return [known[cell] for cell in cells]
        year, month, day = (_whole(block, clock.get(part)) for part in ("year", "month", "day"))
        if "year" not in clock:
            return [
                f"2000-{m}-{d}" if m else d and f"{d}d" for m, d in zip(month, day, strict=True)
            ]
        parts = zip(year, month, day, strict=True)
        return [
            f"{y:0>2}".rjust(3, "0").rjust(4, "2") + (f"-{m}-{d}" if m else f"-{d:0>3}")
            for y, m, d in parts
        ]

    def _stamps(self, block: Block) -> list[str]:
        """The rows' stamps, each put together from its columns."""
        clock = self.track.clock
        if "hour" in clock:
            hour, minute = (_whole(block, clock.get(part)) for part in ("hour", "minute"))
            parts = zip(hour, minute, _whole(block, clock.get("second")), strict=True)
            cells = [f"{h}:{m or 0}:{s or 0}" for h, m, s in parts]
        else:
            cells = block.text(clock["time"])
        if self._rewrite:
            cells = [self._rewrite(tidy(cell)) for cell in cells]
        if "milli" in clock:
            pairs = zip(cells, _whole(block, clock["milli"]), strict=True)
            cells = [
                re.sub(r"(:\d+:\d+)", rf"\g<1>.{ms:0>3}", cell, count=1) if ms.isdigit() else cell
                for cell, ms in pairs
            ]
        if clock.keys() & {"date", "day"}:
            # A workbook puts a time of day on its own first day.
            cells = [re.sub(r"^(1899-12-3.|1900-01-01) ", "", cell.strip()) for cell in cells]
            cells = [
                f"{d} {cell}".lstrip() for d, cell in zip(self._dates(block), cells, strict=True)
            ]
        return cells


def _whole(block: Block, at: int | None) -> list[str]:
    if at is None:
        return [""] * len(block.lines)
    return [tidy(cell).removesuffix(".0") for cell in block.text(at)]


def _date(text: str) -> str:
    if re.fullmatch(r"\d{5}(\.0)?", text):
        return str((_SPREADSHEET_DAY + datetime.timedelta(float(text))).date())
    if re.fullmatch(r"\d{6}", text):
        return f"{text[:2]}/{text[2:4]}/{text[4:]}"
    return re.sub(r"[ T]0?0:00(:00)?$|(?<=\d{8})\.0$", "", text)


def _form(track: Track, settings: Replay) -> str:
    """How the settings or the header say that the times are written."""
    if (form := settings.time_format) is not None:
        if form not in _FORMS and "%" not in form:
            choices = ", ".join(_FORMS)
            raise InputError(f"must be {choices}, or a pattern with %", "replay.time_format")
        return form
    said = f"{track.title} {track.unit}".lower()
    if match := re.search(r"(?<![a-z:])(hhmmss|hhmm|hh?:mm?(?!:)|mm:ss|m:ss?|min:s)", said):
        return match[1] if match[1] in _FORMS else "hh:mm" if match[1][0] == "h" else "mm:ss"
    return {1.0: "mm:ss", 60.0: "hh:mm"}.get(seconds_in(settings.time_unit or "") or 0, "")


def _patterned(cell: str, pattern: str) -> str:
    dated = re.search(r"%[djcx]", pattern)
    # Without a year, the 29th of February needs one that has it.
    year = ("2000 ", "%Y ") if dated and not re.search(r"%[yYcx]", pattern) else ("", "")
    try:
        stamp = datetime.datetime.strptime(year[0] + cell, year[1] + pattern)
    except (ValueError, re.error):
        return f"{cell} (not {pattern})"
    return stamp.isoformat(" ") if dated else stamp.timetz().isoformat()


def _with_colons(cell: str, digits: int) -> str:
    if not (match := re.fullmatch(r"(\d+)([.,]\d+)?", cell)):
        return cell
    whole = match[1].zfill(digits) + "00" * (digits == 4)
    return f"{whole[:-4]}:{whole[-4:-2]}:{whole[-2:]}{match[2] or ''}"


def _digit_rewriter(pattern: re.Pattern[str], usual: str) -> Callable[[str], str]:
    def rewrite(cell: str) -> str:
        if not (match := pattern.fullmatch(cell)):
            return cell
        milli, fraction = (*match.groups(), None, None, None, None, None)[4:6]
        return match.expand(usual) + (f".{milli}" if milli else fraction or "")

    return rewrite


def usual_step(times: Array) -> float:
    """The median time between rows that differ in it; NaN if none do."""
    steps = np.diff(times)
    steps = steps if (steps > 0).all() else np.abs(steps[steps != 0])
    return float(np.median(steps, overwrite_input=True)) if steps.size else np.nan


def _is_near(step: float, sample: float | None) -> bool:
    return bool(sample and 0.8 < step / sample < 1.25)


def timing(
    clocks: Sequence[Times],
    leading: int,
    unit: str,
    sample_time: float | None,
    settings: Replay,
    remarks: Remarks,
) -> Timing:
    """The times of all tracks, row by row as logged, in the study's ``unit``.

    Dates count from the earliest time of the ``leading`` tracks, which hold the readings.
    """
    stamps = [clock.stamps for clock in clocks if clock.stamps is not None]
    sample = sample_time and seconds_in(unit) and sample_time * (seconds_in(unit) or 0)
    if stamps and len(stamps) < len(clocks):
        raise InputError(
            "has stamps for some signals and plain numbers for others; export one kind"
        )
    found = Timing([np.zeros(clock.count) for clock in clocks])
    if stamps:
        found = Timing(*elapsed(stamps, settings, leading), stamped=True)
        _check_stamps(found, clocks[0], stamps[0], sample, settings)
    elif settings.step is None:
        # An input that is logged on change says nothing by its steps.
        step = np.fmin.reduce(
            [usual_step(c.numbers.values()) for c in clocks[:leading] if c.numbers]
        )
        own = [_from_numbers(clock, step, unit, sample, settings, remarks) for clock in clocks]
        found = min(own[:leading], key=lambda timing: timing.times[0].min())
        if len({bool(timing.origin) for timing in own}) > 1:
            raise InputError(
                "has dates for some signals and elapsed time for others; export one kind"
            )
        found.times = [timing.times[0] for timing in own]
    if found.origin:
        zero = min(times.min() for times in found.times[:leading])
        # A count since long ago is not exact in its last digits.
        found.times = [
            times - zero if stamps else np.round(times - zero, 6) for times in found.times
        ]
        found.times = [times / _our_seconds(unit) for times in found.times]
    if settings.step is not None:
        found.times = [_evenly(times, settings.step, found, unit, remarks) for times in found.times]
        found.read, found.advice = "as replay.step spaces them", "Check replay.step."
    return found


def _our_seconds(unit: str) -> float:
    if not (seconds := seconds_in(unit)):
        raise InputError("counts real time, so the study needs a time_unit: ms, s, min, h or d")
    return seconds


def _evenly(logged: Array, step: float, found: Timing, unit: str, remarks: Remarks) -> Array:
    times: Array = step * np.arange(len(logged), dtype=float)
    times = times[::-1] if logged[-1] < logged[0] else times
    slip = np.ptp(logged - times) if found.stamped else 0
    if slip and slip > max(2 * step, 60 / _our_seconds(unit)):
        remarks.warnings.append(
            f"With replay.step, the rows drift from their stamps by {slip:.4g} {unit}. Either the "
            "step is wrong, or rows are missing."
        )
    return times


def _check_stamps(
    found: Timing, clock: Times, first: Stamps, sample: float | None, settings: Replay
) -> None:
    """Note whether stamps are in local time, and how those of two fields were read."""
    times = found.times
    dated = any(date for date, _ in first.labels)
    found.local = dated and not settings.time_zone and not any(zone for _, zone in first.labels)
    if first.fields == 2 and not dated:
        found.read = f"read as {'mm:ss' if first.minutes else 'hh:mm'}"
        if not (first.minutes or clock.form or re.search(r"(?i)[ap]\.? ?m", first.first)):
            found.advice = "If the times are minutes and seconds, set replay.time_format=mm:ss."
            counted = times[0].min() == 0 or first.collected()[0].max() > DAY
            if counted and _is_near(usual_step(times[0]) / 60, sample):
                raise InputError(
                    f"the column {clock.track.title!r} may hold hours and minutes, or minutes and "
                    "seconds; set replay.time_format to hh:mm or mm:ss"
                )


def _from_numbers(
    clock: Times, step: float, unit: str, sample: float | None, settings: Replay, remarks: Remarks
) -> Timing:
    """Times in the study's unit; or, if they have an origin, in seconds since a date."""
    assert clock.numbers is not None
    times, title = clock.numbers.values(), clock.track.title
    if not np.isfinite(times).all():
        raise InputError(f"the column {title!r} has a time that is no finite number")
    least = times.min()
    stated = settings.time_unit or (clock.unit if clock.unit.strip("-") else "")
    # A word in the title cannot be held against a study that has no unit of time.
    stated = stated or (time_unit(title) if seconds_in(unit) or least > 1e9 else "")
    theirs = seconds_in(stated)
    if folded(title) == "time_ms" and 2.5e10 < least < 7.5e10 and not settings.time_unit:
        return _since(times * 1e-6 * DAY, _SPREADSHEET_DAY, "WinCC's millionths of a day", 3)
    if least > 1e9:
        epoch = next(epoch for epoch in _EPOCHS if epoch.least <= least <= epoch.most)
        tick, name = theirs or epoch.tick, epoch.name if theirs in (None, epoch.tick) else stated
        # Taking the whole ticks off first keeps the digits of the steps.
        seconds = least * tick + (times - least) * tick
        found = _since(seconds, datetime.datetime(epoch.year, 1, 1), name, 6)
        found.origin = found.origin + " UTC" if name == epoch.name else f"{least:.15g} {stated}"
        return found
    if 25_000 < least < 75_000 and title != "t":
        days = theirs == DAY != seconds_in(unit) or (not stated and _is_near(step * DAY, sample))
        if days:
            return _since(times * DAY, _SPREADSHEET_DAY, "a spreadsheet's days", 3)
        if not stated and not _is_near(step * (seconds_in(unit) or 0), sample):
            _refuse_digits(times, title, sample)
            raise InputError(
                f"the column {title!r} may count days, as a spreadsheet does; set "
                "replay.time_unit to d if so, else to its true unit"
            )
    if not stated:
        _refuse_digits(times, title, sample)
        fitting = [
            u
            for u in ("us", "ms", "s", "min", "h", "d")
            if _is_near(step * (seconds_in(u) or 0), sample)
        ]
        example = f", such as replay.time_unit={fitting[0]}" if fitting else ""
        advice = f"If the log's times have another unit, set replay.time_unit{example}."
        found = Timing([times], read=f"taken to be in {unit or 'the same unit'}", advice=advice)
    elif stated == unit:
        found = Timing([times])
    elif theirs is None:
        raise InputError(
            f"the time's unit {stated!r} is unknown; set replay.time_unit to s, min or h"
        )
    else:
        found = Timing([times * theirs / _our_seconds(unit)], read=f"converted from {stated}")
    if clock.dates is not None and (ours := seconds_in(unit)):
        with contextlib.suppress(InputError):
            _add_days(found, elapsed([clock.dates], settings)[0][0] / ours, DAY / ours, remarks)
    return found


def _since(seconds: Array, epoch: datetime.datetime, name: str, digits: int) -> Timing:
    seconds, origin = np.round(seconds, digits), f"{seconds.min():.15g} s"
    with contextlib.suppress(OverflowError):
        origin = str(epoch + datetime.timedelta(seconds=float(seconds.min())))
    advice = "If the log's times have another unit, set replay.time_unit."
    return Timing([seconds], origin, f"read as {name}", advice)


def _refuse_digits(times: Array, title: str, sample: float | None) -> None:
    """Refuse numbers such as 100450, 100500 that run more evenly as the digits of a clock."""
    if (times[:: 1 + len(times) // 997] % 100 >= 60).any():
        return
    hours, minutes, seconds = times // 10_000, times // 100 % 100, times % 100
    if times.min() < 0 or hours.max() > 24 or minutes.max() > 59 or seconds.max() >= 60:
        return
    plain, clock = np.diff(times), np.diff(HOUR * hours + 60 * minutes + seconds)
    if np.array_equal(plain, clock):
        return
    step = float(np.median(np.abs(clock)))
    uneven = [(np.abs(np.abs(s) - np.median(np.abs(s))) > 0.3 * step).sum() for s in (plain, clock)]
    if uneven[1] < uneven[0] or (times.min() >= 10_000 and _is_near(step, sample)):
        forms = "hhmmss or hhmm" if times.max() <= 2400 else "hhmmss"
        raise InputError(
            f"the column {title!r} may hold the digits of a clock, as 100450 for 10:04:50; set "
            f"replay.time_format to {forms} if so, else set replay.time_unit"
        )


def _add_days(found: Timing, midnights: Array, day: float, remarks: Remarks) -> None:
    """Add a column of dates to plain numbers, if those must be times of day."""
    times, turned = found.times[0], np.diff(midnights)
    if not turned.any() or times.max() > day:
        return
    if (np.diff(times) * turned < 0).any() or np.abs(turned).max() > 1.5 * day:
        found.times, found.read = [times + midnights], f"{found.read or 'read'} as times of day"
    elif times.min() > 2 * usual_step(times):
        remarks.warnings.append(
            "The date changes while the times run on, so they are taken as elapsed time. If they "
            "are times of day, a day is missing from the log; write them as hh:mm:ss."
        )
