"""The time column of a log: elapsed time, times of day, or dates with times."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.cells import BadCell, tidy

DAY = 86400.0
_UNITS = {
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    DAY: "d day days",
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_STAMP = re.compile(
    r"(?:(.*?)(?:[ ,]+|T))?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?(?:([ap])\.?m\.?)?"
    r" ?(Z|UTC|GMT)? ?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}|.*\d.*(%s).*|(%s).*\d.*" % (("|".join(_MONTHS),) * 2), re.I
)


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, if it is a known one."""
    return next((size for size, names in _UNITS.items() if unit.lower() in names.split()), None)


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a date or a time of day."""
    text = tidy(cell)[:80]
    return bool(_STAMP.fullmatch(text) or _DATE.fullmatch(text))


class Stamps:
    """Collects stamps in batches; dates are interpreted at the end, when all have been seen."""

    def __init__(self) -> None:
        self._dates: dict[str, int] = {}
        self._days: list[Array] = []
        self.first = ""

    def add(self, cells: Sequence[str]) -> Array:
        """The seconds since midnight of each cell; NaN for one without a digit."""
        seconds, days = np.full(len(cells), np.nan), np.zeros(len(cells))
        for index, cell in enumerate(cells):
            text = tidy(cell)[:80]
            try:
                if match := _STAMP.fullmatch(text):
                    date, seconds[index] = match[1] or "", _time_of_day(match)
                elif _DATE.fullmatch(text):
                    date, seconds[index] = text, 0.0
                elif re.match(r"\W*\d", text):
                    raise ValueError
                else:
                    continue
            except ValueError:
                error = BadCell(
                    f"{cell[:40]!r} is no date or time; write it as 2024-02-01 13:05:00"
                )
                error.index = index
                raise error from None
            self.first = self.first or text
            days[index] = self._dates.setdefault(date, len(self._dates))
        self._days.append(days)
        return seconds

    def elapsed(self, seconds: Array, day_first: bool | None) -> Array:
        """The seconds since the earliest stamp, given all that :meth:`add` returned."""
        known = np.isfinite(seconds)
        if not known.any():
            return seconds
        if list(self._dates) == [""]:
            steps = np.diff(seconds[known])
            # A clock that jumps by most of a day has passed midnight, unlike elapsed time.
            turns = -np.sign(steps) * (np.abs(steps) > 0.75 * DAY) * (seconds[known].max() <= DAY)
            seconds[known] += DAY * np.append(0, np.cumsum(turns))
        else:
            days = self._ordinals(day_first)
            seconds = seconds + DAY * days[np.concatenate(self._days).astype(int)]
        return seconds - seconds[known].min()

    def _ordinals(self, day_first: bool | None) -> Array:
        readings, failed = [], ""
        for order in (True, False) if day_first is None else (day_first,):
            days = [_ordinal(text, order, day_first is None) for text in self._dates]
            if None in days:
                failed = list(self._dates)[days.index(None)]
            else:
                readings.append(np.array(days, dtype=float) - (days[0] or 0))
        if not readings:
            raise InputError(f"the date {failed!r} cannot be read; write dates as 2024-02-01")
        if not np.array_equal(readings[0], readings[-1]):
            examples = " and ".join(list(self._dates)[:2])
            raise InputError(
                f"dates such as {examples} do not show whether the day or the month comes first; "
                "set replay.day_first to true or false"
            )
        return readings[0]


def _time_of_day(match: re.Match[str]) -> float:
    date, first, second, third, fraction, half, _, sign, zone, zone_minutes = match.groups()
    part = float("0." + fraction[1:]) if fraction else 0.0
    if fraction and third is None:
        # A spreadsheet's mm:ss.0 drops the hours.
        return 60 * int(first) + int(second) + part
    hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
    if int(second) > 59 or int(third or 0) > 60 or (date and hours > 24):
        raise ValueError
    offset = int(sign + "1") * (3600 * int(zone) + 60 * int(zone_minutes or 0)) if sign else 0
    return 3600 * hours + 60 * int(second) + int(third or 0) + part - offset


def _ordinal(text: str, day_first: bool, guessing: bool) -> int | None:
    """The number of a date's day, or None if it is no date in this order."""
    digits = re.findall(r"[0-9]+", text)
    named = [i + 1 for i, name in enumerate(_MONTHS) if name in text.lower()]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(digits) + len(named) != 3 or len(named) > 1:
        return None
    if named:
        digits.insert(1, str(named[0]))
    if len(digits[0]) == 4:
        year, month, day = map(int, digits)
    else:
        day, month, year = map(int, digits)
        # Dates with points have the day first wherever they are used.
        if not (day_first or named or (guessing and "." in text)):
            day, month = month, day
    try:
        return datetime.date(year + 2000 * (year < 100), month, day).toordinal()
    except (ValueError, OverflowError):
        return None
