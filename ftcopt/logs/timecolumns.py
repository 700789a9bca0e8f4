"""Finds the columns that tell the time, for a whole log and for each signal that has its own."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from ftcopt.logs.clock import has_date, is_date
from ftcopt.logs.columns import exact, loose, named, only
from ftcopt.logs.headers import Header
from ftcopt.logs.settings import Replay
from ftcopt.logs.titles import folded, is_plain_time, is_time, names_time, stem, words

# The titles of columns that hold one part of a stamp.
_PARTS = {
    "year": "year|yyyy|yr|jahr|year_rtm",
    "month": "month|mon|mo|monat",
    "day": "day|dd|tag|doy|jday|day_of_year|julian_day|day_rtm",
    "date": "date|datum|fecha|data|yyyymmdd",
    "hour": "hours?|hh|hr|stunde",
    "minute": "minutes?|min|mm|mn",
    "second": "seconds?|secs?|ss|sekunde",
    "milli": "ms|msec|millis|millitm|millisec|milliseconds?",
}


def _parts(header: Header, free: Collection[int]) -> dict[str, int]:
    return {
        part: at
        for at in sorted(free, reverse=True)
        for part, titles in _PARTS.items()
        if re.fullmatch(titles, folded(header.titles[at]))
        and (some := header.samples(at))
        and all(re.fullmatch(r"\d+([.,]\d*)?", cell) for cell in some[1:] or some)
    }


def _holds_dates(header: Header, at: int) -> bool:
    some = header.samples(at)
    if all(re.fullmatch(r"[012]?\d\.[0-5]\d\.[0-5]\d", cell) for cell in some):
        return bool(some) and not names_time(header.titles[at]) and is_date(some[0])
    return 2 * sum(map(is_date, some)) > len(some)


def main_clock(header: Header, used: Collection[int], settings: Replay) -> int | None:
    """The column of times, among those that no signal has ``used``."""
    titles = header.titles
    free = [at for at in range(len(titles)) if at not in used]
    if "t" in settings.columns:
        matches = named(titles, settings.columns["t"], "--column t")
    else:
        parts = _parts(header, free)
        whole = [parts["hour"]] if {"hour", "minute"} <= set(parts) else []
        whole = whole or ([parts["hour"]] if {"hour", "day"} <= set(parts) else [])
        stamped = [at for at in free if header.holds_stamps(at)]
        timed = [at for at in free if is_time(titles[at]) and header.samples(at)]
        tiers = (
            exact(titles, "t"),
            [at for at in free if is_plain_time(titles[at])],
            [at for at in timed if at in stamped],
            whole,
            timed if not stamped else [],
            [at for at in stamped if not _holds_dates(header, at)],
            timed,
            stamped,
            [at for at in free if names_time(titles[at]) and _signal_named(header, at, used)],
            loose(titles, "t"),
        )
        matches = next((own for tier in tiers if (own := [at for at in tier if at in free])), [])
    # Columns of times with signals between them are those of several tags.
    if not matches or all(any(a < at < b for at in used) for a, b in pairwise(matches)):
        return matches[0] if matches else None
    if "t" not in settings.columns:
        for prefer in (
            lambda at: header.holds_stamps(at) and not _holds_dates(header, at),
            lambda at: has_date("".join(header.samples(at)[-1:])),
            lambda at: "utc" in titles[at].casefold(),
        ):
            matches = [at for at in matches if prefer(at)] or matches
        if all(_signal_named(header, at, used) for at in matches):
            return matches[0]
    return only(titles, matches, "t")


def _signal_named(header: Header, at: int, used: Collection[int]) -> list[int]:
    """The signals' columns whose name the title adds a word for time to, as ``pump Time``."""
    own = [word for word in words(header.titles[at]) if not (is_time(word) or word == "t")]
    return [other for other in used if own and own == words(stem(header.titles[other]))]


def _rises(header: Header, at: int) -> bool:
    some = [
        cell for cell in header.samples(at) if re.fullmatch(r"-?\d+([.,]\d*)?(e.\d+)?", cell, re.I)
    ]
    steps = np.diff([float(cell.replace(",", ".")) for cell in some])
    return bool(some) and bool((steps >= 0).all() or (steps <= 0).all())


def _is_sibling(header: Header, at: int, main: int, used: Collection[int]) -> bool:
    """Whether a column holds the times of other signals, as the ``main`` one does for some."""
    title, model = header.titles[at], header.titles[main]
    if header.holds_stamps(main):
        dates_only = _holds_dates(header, at) and not _holds_dates(header, main)
        timed = not title or names_time(title) or words(title)[:1] == words(model)[:1]
        own = is_time(title) or _signal_named(header, at, used) or at + 1 in used
        return header.holds_stamps(at) and not dates_only and timed and bool(own or at - 1 in used)
    bare = [[word for word in words(text) if not word.isdigit()] for text in (title, model)]
    # Beside t, a column t1 is a temperature.
    alike = bare[0] == bare[1] and (model != "t" or re.fullmatch(r"t(\.\d+)?", title))
    alike = bool(title) and (alike or (is_time(title) and is_time(model) and at + 1 in used))
    tagged = at + 1 in _signal_named(header, at, used) or (
        _signal_named(header, at, used) and _signal_named(header, main, used)
    )
    return bool(alike or tagged) and _rises(header, at)


def own_clocks(
    header: Header, main: int, found: Mapping[str, int], settings: Replay
) -> dict[str, int]:
    """The column of times of each signal: one that names it, else the nearest before it."""
    titles, used = header.titles, set(found.values())
    free = [at for at in range(len(titles)) if at not in used and at != main]
    others = [at for at in free if _is_sibling(header, at, main, used)]
    clocks = sorted([main, *others])
    leading = not min(used, default=0) < clocks[0] or not max(used, default=0) < clocks[-1]

    chosen = {}
    for signal, at in found.items():
        naming = [clock for clock in clocks if at in _signal_named(header, clock, used)]
        side = [c for c in clocks[::-1] if c < at] if leading else [c for c in clocks if c > at]
        # A second column of times beside the main one is another view of the same rows.
        between = range(min(side[0], main) + 1, max(side[0], main)) if side else ()
        beside = all(is_time(titles[i]) or header.holds_stamps(i) for i in between)
        chosen[signal] = (naming or ([] if beside else side) or [main])[0]
        if signal in settings.clocks:
            key = f"replay.clocks.{signal}"
            chosen[signal] = named(titles, settings.clocks[signal], key)[0]
    return chosen


def clock_columns(header: Header, time: int, used: Collection[int]) -> dict[str, int]:
    """The column of times, and those that hold other parts of its stamps, by part."""
    free = [at for at in range(len(header.titles)) if at not in used and at != time]
    parts, found = _parts(header, free), {"time": time}
    sample = "".join(header.samples(time)[-1:])
    if "milli" in parts and header.holds_stamps(time):
        some = header.samples(parts["milli"])
        whole = not re.search(r":\d\d[.,:]\d{3}|:\d\d[.,]\d", sample)
        if whole and all(cell.isdigit() and len(cell) < 4 for cell in some):
            found["milli"] = parts["milli"]
    if has_date(sample) and not re.fullmatch(
        r"\d\d?\.\d\d\.\d\d|1899-12-3. .*|1900-01-01 .*", sample
    ):
        return found
    if _parts(header, [time]).keys() == {"hour"} and parts.keys() & {"minute", "day", "date"}:
        found = {"hour": time} | {p: parts[p] for p in ("minute", "second", "milli") if p in parts}
    dates = [at for at in free if _holds_dates(header, at)]
    if dates:
        titled = [at for at in dates if re.fullmatch(_PARTS["date"], folded(header.titles[at]))]
        found["date"] = min(titled or dates, key=lambda at: (abs(at - time), at))
    elif "date" in parts:
        found["date"] = parts["date"]
    elif "day" in parts:
        found |= {part: parts[part] for part in ("year", "month", "day") if part in parts}
    return found
