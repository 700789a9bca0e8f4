"""Finds the header of a log, and in it the column of each signal."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ftcopt.errors import InputError, unknown
from ftcopt.logs.cells import tidy
from ftcopt.logs.clock import is_stamp
from ftcopt.logs.sheets import Row, Sheet

SEARCHED_ROWS = 200
_TIME_NAMES = re.compile(r"(date_?(and_|/)?)?time(_?stamp)?|elapsed(_time)?|zeit|temps|tiempo")
_DATE_NAMES = ("date", "datum", "fecha")
_WITH_UNIT = re.compile(r"(.+?) ?[(\[](.*)[)\]]")


@dataclass(frozen=True)
class SoughtSignal:
    """A signal to look for, under each of ``names`` in turn."""

    signal: str
    names: Sequence[str]
    required: bool = True


@dataclass(frozen=True)
class Header:
    """Where the data begin (after ``line``), and the position and stated unit of each signal.

    The time is under "t", and a date that has its own column under "t.date".
    """

    sheet: Sheet
    line: int
    titles: list[str]
    positions: dict[str, int]
    units: dict[str, str]


def _split(title: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(title[:500])
    return (match[1], match[2].strip()) if match else (title, "")


def _folded(title: str) -> str:
    return re.sub(r"[ _-]+", "_", _split(title)[0].casefold())


def find_header(
    sheets: Sequence[Sheet], wanted: Sequence[SoughtSignal], given: Mapping[str, str]
) -> Header:
    """Choose the sheet or separator, and the row, that name the most signals."""
    names = [name for item in wanted for name in item.names] + list(given.values())
    sought = {_folded(tidy(name)) for name in (*names, "t")}
    best: list[tuple[Sheet, list[Row], int]] = []
    top, failure = (0, 0), None
    for sheet in sheets:
        try:
            head = list(itertools.islice(sheet.rows(), SEARCHED_ROWS))
        except InputError as error:
            failure = failure or error
            continue
        head = [(line, [tidy(cell) for cell in cells]) for line, cells in head if any(cells)]
        for i, (_, cells) in enumerate(head):
            folded = {_folded(cell) for cell in cells}
            hits = sum(name in sought or bool(_TIME_NAMES.fullmatch(name)) for name in folded)
            # A title may name signals too, but the header is as wide as the rows of data.
            score = (hits, int(len(cells) > 1 and abs(len(cells) - len(head[-1][1])) <= 1))
            if score > top:
                top, best = score, [(sheet, head, i)]
            elif score == top and best and sheet.name != best[-1][0].name:
                best.append((sheet, head, i))
    if not top[0]:
        listed = ", ".join(item.signal for item in wanted if item.required)
        raise failure or InputError(
            f"has no header row that names the time or any of {listed}; add one, or name the "
            "columns with --column SIGNAL=HEADER"
        )
    if len(best) > 1:
        listed = ", ".join(repr(sheet.name) for sheet, _, _ in best)
        raise InputError(f"the sheets {listed} all have the columns; set replay.sheet")
    sheet, head, i = best[0]
    line, titles = head[i]
    below = [cells for _, cells in head[i + 1 :]]
    positions = _positions(titles, below, wanted, given)
    units = {signal: _split(titles[at])[1] for signal, at in positions.items()}
    first = (
        {signal: (below[0][at:] or [""])[0] for signal, at in positions.items()} if below else {}
    )
    if first and not any(
        re.match(r"[-+(]?[.,]?\d(?![\d ]*/ ?[^\W\d])", c) or is_stamp(c) for c in first.values()
    ):
        line = head[i + 1][0]
        units = {signal: units[signal] or first[signal].strip("[]() ") for signal in units}
    return Header(sheet, line, titles, positions, units)


def _positions(
    titles: list[str],
    below: list[list[str]],
    wanted: Sequence[SoughtSignal],
    given: Mapping[str, str],
) -> dict[str, int]:
    found: dict[str, int] = {}

    def take(signal: str, matches: list[int]) -> None:
        if len(matches) > 1:
            listed = ", ".join(f"{titles[at]!r} (column {at + 1})" for at in matches)
            raise InputError(
                f"{listed} could each be {signal}; rename one, or say which with "
                f"--column {signal}=HEADER"
            )
        if matches:
            found[signal] = matches[0]

    def exact(name: str) -> list[int]:
        whole = [at for at, title in enumerate(titles) if title == tidy(name)]
        return whole or [at for at, title in enumerate(titles) if _split(title)[0] == tidy(name)]

    def loose(name: str) -> list[int]:
        same = [at for at, title in enumerate(titles) if _folded(title) == _folded(tidy(name))]
        return [at for at in same if at not in found.values()]

    for signal, title in given.items():
        take(signal, exact(title) or loose(title))
        if signal not in found:
            raise unknown("column", title, filter(None, titles), f"--column {signal}")
    everything = [SoughtSignal("t", ["t"]), *wanted]
    for item in everything:
        for name in item.names if item.signal not in found else ():
            if matches := [at for at in exact(name) if at not in found.values()]:
                take(item.signal, matches)
                break
    if "t" not in found:
        free = [at for at in range(len(titles)) if at not in found.values()]
        take("t", [at for at in free if _TIME_NAMES.fullmatch(_folded(titles[at]))])
    for item in everything[::-1]:
        for name in item.names if item.signal not in found else ():
            rivals = [
                o.signal
                for o in everything
                if o.signal not in found and name.casefold() in map(str.casefold, o.names)
            ]
            if len(rivals) > 1 and loose(name):
                raise InputError(
                    f"the column {titles[loose(name)[0]]!r} could be {' or '.join(rivals)}; say "
                    "which with --column SIGNAL=HEADER"
                )
            if loose(name):
                take(item.signal, loose(name))
                break
    _add_dates(found, titles, below)
    for item in everything:
        if item.required and item.signal not in found:
            hint = unknown("", item.signal, filter(None, titles)).message.partition("; ")[2]
            what = "the time" if item.signal == "t" else item.signal
            raise InputError(
                f"has no column for {what}; name it with --column {item.signal}=HEADER ({hint})"
            )
    return found


def _add_dates(found: dict[str, int], titles: list[str], below: list[list[str]]) -> None:
    """Take a column of dates beside one of times of day; with no time yet, any column of stamps."""

    def cell(at: int) -> str:
        cells = (row[at] for row in below if at < len(row))
        return next((text for text in cells if re.search(r"\d", text)), "")

    free = [at for at in range(len(titles)) if at not in found.values()]
    if "t" not in found and len(stamped := [at for at in free if is_stamp(cell(at))]) == 1:
        found["t"] = stamped[0]
    elif "t" in found and re.match(r"\d+:", cell(found["t"])):
        for at in free:
            if _folded(titles[at]) in _DATE_NAMES and is_stamp(cell(at)):
                found["t.date"] = at
