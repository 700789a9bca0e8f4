"""Stamps: times of day, with or without a date and a zone."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.cells import BadCell, tidy
from ftcopt.logs.dates import COUNT, MONTHS, UNIX_DAY, calendars, local_offsets, zone_offset
from ftcopt.logs.settings import Replay

HOUR, DAY = 3600.0, 86400.0
_STAMP = re.compile(
    r"(?:(?P<date>.*?)(?:[ ,_]+|T)|(?P<minus>-))?(?P<first>\d+):(?P<second>\d\d?)"
    r"(?::(?P<third>\d\d?))?(?:(?:[.,]|(?(third):(?=\d{3})|(?!)))(?P<fraction>\d+))?"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r" ?(?P<zone>(?:UTC|GMT)? ?[-+]\d\d?:?(?:\d\d)?(?: ?\D*)?|\(?[a-z]{1,5}\)?"
    r"|\[?[a-z]+/[\w/]+\]?)?",
    re.IGNORECASE,
)
_MONTH = f"(?<![a-z])(?:{'|'.join(MONTHS)})"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{1,4}}\.?|\d{{4}}\u5e74\d\d?\u6708\d\d?\u65e5"
    rf"|(?:[^\W\d]+,? )?(?:\d+\w*\W*(?:de )?{_MONTH}[^\d:]*\d+|{_MONTH}\D*\d+\w*\W+\d+)",
    re.IGNORECASE,
)
# Other ways to write a stamp, and how each becomes a usual one.
_OTHER_FORMS = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in {
        r"(\d{8}|\d{4}-\d\d-\d\d)[T _-](\d\d)(\d\d)(\d\d)(?!\d)(.*)": r"\1 \2:\3:\4\5",
        r"(\d{8}|\d{4}-\d\d-\d\d)[T _-](\d\d)(\d\d)(?!\d)(.*)": r"\1 \2:\3\4",
        r"(\d+([-/.])\w+\2\d+)[T _-](\d\d?)([-._])(\d\d)\4(\d\d)(.*)": r"\1 \3:\5:\6\7",
        r"(\d+([-/.])\w+\2\d+) (\d\d?)\.(\d\d)": r"\1 \3:\4",
        r"(\d+([-/.])\w+\2\d+)[-:](\d\d:\d\d:\d\d.*)": r"\1 \3",
        r"(.*?)(\d\d?) ?h ?(\d\d?) ?m(?:in)? ?([\d.,]+) ?s": r"\1\2:\3:\4",
        r"(\D+\d\d?) (\d\d:\d\d:\d\d.*) (\d{4})": r"\1 \3 \2",
        r"(\d\d?:\d\d[\d:.]*(?: ?[ap]m)?),? (\d+([-/.])\w+\3\d+)": r"\2 \1",
        r"(\d+)\.(\d\d:\d\d:\d\d.*)": r"\1d \2",
    }.items()
]
_ZEROS = str.maketrans("123456789", "0" * 9)
_FIELDS = ("first", "second", "third", "fraction")


def _match(text: str) -> re.Match[str] | None:
    if match := _STAMP.fullmatch(text):
        return match
    for pattern, usual in _OTHER_FORMS:
        if other := pattern.fullmatch(text):
            return _STAMP.fullmatch(other.expand(usual))
    return _STAMP.fullmatch(f"{text} 0:00:00") if is_date(text) else None


def is_date(text: str) -> bool:
    """Whether a tidy cell holds a date, alone or at midnight as a workbook stores it."""
    return bool(_DATE.fullmatch(text.removesuffix(" 00:00:00")[:80]))


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    return bool(_match(tidy(cell)[:80].rstrip(",;|")))


def has_date(cell: str) -> bool:
    """Whether a cell holds a stamp with a date."""
    return bool((match := _match(tidy(cell)[:80])) and match["date"])


def time_of_day(cell: str) -> float:
    """The seconds since midnight in a cell; NaN if it has none."""
    return float(Stamps().add([cell])[0]) if is_stamp(cell) else math.nan


class Stamps:
    """Collects stamps in batches; dates are interpreted at the end, when all have been seen.

    With ``minutes``, a stamp of two fields is mm:ss. ``fields`` is the most that any stamp had.
    """

    def __init__(self, minutes: bool = False) -> None:
        self.minutes, self.fields, self.first = minutes, 0, ""
        self.labels: dict[tuple[str, str], int] = {}
        self._seconds: list[Array] = []
        self._labelled: list[np.ndarray] = []
        self._date = ""

    def add(self, cells: Sequence[str]) -> Array:
        """Take further stamps. Returns the seconds since midnight of each."""
        fields, labels = self._alike(cells) or self._each(cells)
        first, second, third, fraction, half, sign = fields
        short = np.isnan(third)
        # A spreadsheet's mm:ss.0 drops the hours.
        minutes = short & (self.minutes | np.isfinite(fraction))
        hours = np.where(np.isnan(half), first, first % 12 + 12 * half)
        seconds = np.where(minutes, 60 * first + second, HOUR * hours + 60 * second)
        dated = np.array([bool(date) for date, _ in self.labels])[labels]
        if (wrong := np.flatnonzero((second > 59) | (third > 60) | (dated & (hours > 24)))).size:
            raise bad_stamp(cells, int(wrong[0]))
        self.minutes |= bool(minutes.all())
        self.fields = max(self.fields, 2 if short.all() else 3)
        self.first = self.first or tidy(cells[0])
        self._seconds.append(sign * (seconds + np.nan_to_num(third) + np.nan_to_num(fraction)))
        self._labelled.append(labels)
        return self._seconds[-1]

    def collected(self) -> tuple[Array, np.ndarray]:
        """The seconds since midnight of all stamps, and the number of each one's label."""
        return np.concatenate(self._seconds), np.concatenate(self._labelled)

    def _label(self, date: str | None, zone: str | None) -> int:
        # A report may give the date only where it changes.
        self._date = date or self._date
        return self.labels.setdefault((self._date, (zone or "").strip("()[] ")), len(self.labels))

    def _each(self, cells: Sequence[str]) -> tuple[Array, np.ndarray]:
        rows, labels = [], []
        for index, cell in enumerate(cells):
            if not (match := _match(tidy(cell)[:80])):
                raise bad_stamp(cells, index)
            first, second, third, fraction = match.group(*_FIELDS)
            part = float(f"0.{fraction}") if fraction else math.nan
            rows.append([float(first), float(second), float(third or "nan"), part, *_marks(match)])
            labels.append(self._label(match["date"], match["zone"]))
        return np.array(rows).T, np.array(labels)

    def _alike(self, cells: Sequence[str]) -> tuple[Array, np.ndarray] | None:
        """As :meth:`_each`, at speed, if the stamps differ in their digits only."""
        joined, model = "\n".join(cells) + "\n", cells[0]
        match = _STAMP.fullmatch(model) if len(model) < 80 and model == tidy(model) else None
        if not (match and joined.isascii()):
            return None
        if joined.translate(_ZEROS) != f"{model}\n".translate(_ZEROS) * len(cells):
            return None
        digits = np.frombuffer(joined.encode(), np.uint8).reshape(len(cells), -1) - 48.0
        fields = np.full((6, len(cells)), np.nan)
        for row, (start, end) in enumerate(map(match.span, _FIELDS)):
            if start >= 0:
                fields[row] = digits[:, start:end] @ 10.0 ** np.arange(end - start)[::-1]
        fields[3] /= 10.0 ** len(match["fraction"] or "")
        fields[4:] = np.array(_marks(match))[:, None]
        date, zone = (slice(*match.span(name)) for name in ("date", "zone"))
        named = np.hstack([digits[:, date], digits[:, zone]])
        starts = np.flatnonzero(np.append(True, np.diff(named, axis=0).any(axis=1)))
        labels = [self._label(cells[i][date], cells[i][zone]) for i in starts.tolist()]
        return fields, np.repeat(labels, np.diff(starts, append=len(cells)))


def _marks(match: re.Match[str]) -> tuple[float, float]:
    """1 for p.m., 0 for a.m., else NaN; and the sign of an elapsed time."""
    half = float(match["half"].lower() == "p") if match["half"] else math.nan
    return half, -1.0 if match["minus"] else 1.0


def bad_stamp(cells: Sequence[str], index: int) -> BadCell:
    """The error for a cell that is no stamp."""
    return BadCell(
        f"{cells[index][:40]!r} is no date or time; write it as 2024-02-01 13:05:00, or set "
        "replay.time_format to its pattern, such as '%d.%m.%Y %Hh%M'",
        index,
    )


def elapsed(
    clocks: Sequence[Stamps], settings: Replay, leading: int = 1
) -> tuple[list[Array], str]:
    """The seconds of each column's stamps on one scale, and the earliest of the ``leading``."""
    dates = list(dict.fromkeys(date for clock in clocks for date, _ in clock.labels))
    if not any(dates):
        times = _without_dates(clocks, settings)
        seconds = min(own.min() for own in times[:leading])
        shown = clocks[0].first if seconds < 0 else str(datetime.timedelta(seconds=seconds % DAY))
        return times, shown
    if "" in dates and not any(map(COUNT.fullmatch, dates)):
        raise InputError(f"some stamps have a date, such as {max(dates)}, but the first has none")
    readings = {
        order: _with_dates(clocks, days | {"": UNIX_DAY}, settings, leading)
        for order, days in calendars(list(filter(None, dates)), settings).items()
    }
    (order, (times, start)), *others = readings.items()
    for other, (theirs, their_start) in others:
        if not all(map(np.array_equal, times, theirs)):
            which, key = ("year", "year_first") if other == "ymd" else ("month", "day_first")
            raise InputError(
                f"dates such as {' and '.join(dates[:2])} do not show whether the "
                f"{'day' if order == 'dmy' else 'month'} or the {which} comes first; set "
                f"replay.{key} to true or false"
            )
        start = start if start == their_start else ""
    if not start or any(map(COUNT.fullmatch, dates)):
        start = f"the earliest stamp; the first row has {clocks[0].first}"
    return times, start


def _without_dates(clocks: Sequence[Stamps], settings: Replay) -> list[Array]:
    found: list[Array] = []
    for clock, offsets in zip(clocks, _offsets(clocks, settings, dated=False), strict=True):
        seconds, labels = clock.collected()
        turn = HOUR if clock.minutes else DAY
        # A clock that jumps by most of its turn has come round, unlike elapsed time.
        steps = np.diff(seconds, prepend=found[0][0] if found else seconds[0])
        turns = -np.sign(steps) * (np.abs(steps) > 0.75 * turn) * (seconds.max() <= turn)
        found.append(seconds + turn * np.cumsum(turns) - np.nan_to_num(offsets[labels]))
    return found


def _offsets(clocks: Sequence[Stamps], settings: Replay, dated: bool) -> list[Array]:
    """How far each label is ahead of UTC; NaN for local time. One zone alone does not matter."""
    zones = {zone: zone_offset(zone) for clock in clocks for _, zone in clock.labels}
    strange = [zone for zone, offset in zones.items() if offset is None]
    unsettled = len(zones) > 1 and strange and not (dated and settings.time_zone)
    if unsettled and (any(strange) or any(zones.values())):
        names = " and ".join(zone or "none" for zone in list(zones)[:4])
        raise InputError(
            f"the stamps have the zones {names}, whose difference is not known; "
            + ("set replay.time_zone, such as Europe/Berlin" if dated else "export UTC")
        )
    return [np.array([zones[zone] for _, zone in clock.labels], dtype=float) for clock in clocks]


def _with_dates(
    clocks: Sequence[Stamps], days: dict[str, int], settings: Replay, leading: int
) -> tuple[list[Array], str]:
    base = min(days[date] for clock in clocks for date, _ in clock.labels)
    found, starts = [], []
    for clock, known in zip(clocks, _offsets(clocks, settings, dated=True), strict=True):
        seconds, labels = clock.collected()
        local = seconds + DAY * np.array([days[date] - base for date, _ in clock.labels])[labels]
        offsets = known[labels]
        named = {zone for _, zone in clock.labels}
        zone = settings.time_zone or next((name for name in named if "/" in name), "")
        if zone and (rows := np.isnan(offsets)).any():
            offsets[rows] = local_offsets(local[rows] + DAY * (base - UNIX_DAY), zone)
        found.append(local - np.nan_to_num(offsets))
        row = found[-1].argmin()
        starts.append((found[-1][row], local[row], list(clock.labels)[labels[row]][1] or zone))
    zero, since, zone = min(starts[:leading])
    try:
        start = datetime.datetime.fromordinal(base) + datetime.timedelta(seconds=since)
    except OverflowError:
        raise InputError(f"the stamp {clocks[0].first!r} is outside the calendar") from None
    return [times - zero for times in found], f"{start} {zone}".strip()
