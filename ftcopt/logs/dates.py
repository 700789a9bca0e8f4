"""The dates in a log's stamps: in which order they are written, and in which zone."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Collection

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.logs.settings import Replay

# In English, then as German, French, Spanish, Italian, Portuguese and Dutch differ from it.
MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
COUNT = re.compile(r"([0-9]{1,6}) ?(?:days?|d)")
UNIX_DAY = datetime.date(1970, 1, 1).toordinal()
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?(?!\d).*", re.IGNORECASE)
# Hours ahead of UTC. Names that several zones share are left out, or are those of North America.
_ZONES = {
    name: hours
    for hours, names in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "CST MDT",
        -5: "EST CDT",
        -4: "AST EDT",
        -3: "ADT",
        0: "Z UTC GMT WET",
        1: "CET MEZ WEST BST",
        2: "CEST MESZ EET",
        3: "EEST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}


def day_number(text: str, order: str, guessing: bool = False) -> int | None:
    """The ordinal of a date, or None if it is none in this ``order``: dmy, mdy or ymd."""
    if count := COUNT.fullmatch(text):
        return UNIX_DAY + int(count[1])
    digits = re.findall(r"[0-9]+", text)
    named = [i + 1 for i, m in enumerate(MONTHS) if re.search(f"(?<![a-z])(?:{m})", text.lower())]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if [len(part) for part in digits] == [4, 3] and not named:
        new_year = day_number(f"{digits[0]}-1-1", "ymd")
        return new_year and new_year + int(digits[1]) - 1
    if len(digits) + len(named) != 3 or len(named) > 1:
        return None
    if named:
        digits.insert(1, str(named[0]))
    if len(digits[0]) == 4:
        order = "ymd"
    elif order == "ymd" and (len(digits[0]) != 2 or len(digits[2]) > 2):
        return None
    elif order == "mdy" and (named or (guessing and "." in text)):
        # Dates with points never have the month first.
        order = "dmy"
    year, month, day = (int(digits[order.index(letter)]) for letter in "ymd")
    try:
        century = 0 if year > 99 else 1900 if year > 68 else 2000
        return datetime.date(century + year, month, day).toordinal()
    except (ValueError, OverflowError):
        return None


def calendars(dates: Collection[str], settings: Replay) -> dict[str, dict[str, int]]:
    """The ordinal of each date, for each order in which they can all be read."""
    orders = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}[settings.day_first]
    if settings.year_first:
        orders = ["ymd"]
    elif settings.year_first is None and not settings.day_first:
        orders.append("ymd")
    found, failures = {}, []
    for order in orders:
        days = {text: day_number(text, order, settings.day_first is None) for text in dates}
        failures.append([text for text, day in days.items() if day is None])
        if not failures[-1]:
            found[order] = {text: day or 0 for text, day in days.items()}
    if not found:
        raise InputError(
            f"the date {min(failures, key=len)[0]!r} cannot be read; write dates as 2024-02-01, or "
            "set replay.time_format to their pattern, such as '%d.%m. %H:%M:%S'"
        )
    # To take the day for the year makes each midnight a year long.
    spans = {order: max(days.values()) - min(days.values()) for order, days in found.items()}
    short = {order: found[order] for order in found if spans[order] < min(spans.values()) + 300}
    if "ymd" not in short:
        found.pop("ymd", None)
    return short if list(short) == ["ymd"] else found


def zone_offset(zone: str) -> float | None:
    """The seconds by which a zone, as a stamp names it, is ahead of UTC; None if not known."""
    if match := _OFFSET.fullmatch(zone):
        return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * _ZONES[zone.upper()] if zone.upper() in _ZONES else None


def local_offsets(unix: Array, zone: str) -> Array:
    """The seconds by which each local time, in rows as logged, is ahead of UTC.

    An hour that the clocks repeat is taken for its second passing from where the times fall back.
    """
    import pandas

    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        zones = sorted(zoneinfo.available_timezones())
        raise unknown("zone", zone, zones, "replay.time_zone") from None
    if np.sign(np.diff(unix)).sum() < 0 and len(unix) > 3:
        return local_offsets(unix[::-1], zone)[::-1]
    seconds = np.floor(unix).astype("int64")
    clock = pandas.DatetimeIndex(seconds.astype("datetime64[s]"))
    passings = []
    for summer in (True, False):
        placed = clock.tz_localize(rules, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        if placed.hasnans:
            raise InputError(
                f"the clocks of {zone} never showed {clock[placed.isna()][0]}", "replay.time_zone"
            )
        passings.append((clock - placed.tz_convert(None)).total_seconds().to_numpy())
    first, second = np.max(passings, axis=0), np.min(passings, axis=0)
    repeated = np.flatnonzero(first != second)
    for rows in np.split(repeated, 1 + np.flatnonzero(np.diff(seconds[repeated]) > 86400)):
        steps = np.diff(unix[rows])
        if steps.size and (steps.min() < 0 or not steps.any()):
            later = rows[1 + steps.argmin() :]
            first[later] = second[later]
    return first
