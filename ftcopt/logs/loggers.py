"""Text that is not one table, made into one: LabVIEW's segments, and lines of ``name: value``."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace

from ftcopt.errors import InputError
from ftcopt.logs.cells import is_number, number, tidy
from ftcopt.logs.clock import DAY, is_stamp, time_of_day
from ftcopt.logs.dates import day_number
from ftcopt.logs.sheets import SEARCHED_ROWS, Row, Sheet, cell_text, in_blocks

_LABEL = re.compile(r"(?:^|(?<=[\s,;|]))([^\W\d][\w.]*(?: ?[(\[][^()\[\]]*[)\]])?) ?[:=] ?")


def labview(sheet: Sheet) -> Sheet:
    """A LabVIEW measurement file as one table, with its times in seconds from the first segment."""
    return replace(sheet, blocks=lambda: in_blocks(_joined_segments(sheet)))


def _joined_segments(sheet: Sheet) -> Iterator[Row]:
    facts: dict[str, list[str]] = {}
    first: dict[str, list[str]] = {}
    clocks: list[int] = []
    count, shift, last = 0, 0.0, -math.inf
    for line, cells in sheet.rows():
        key = tidy(cells[0]) if cells else ""
        if key == "X_Value":
            count, facts[key] = 0, cells
            if not first:
                first = dict(facts)
                clocks = [at for at, title in enumerate(cells) if title == key]
                units = dict(enumerate(facts.get("Y_Unit_Label", []))) | dict.fromkeys(clocks, "s")
                yield line - 1, [units.get(at, "") for at in range(len(cells))]
                yield line, cells
            elif any(facts.get(name) != first.get(name) for name in (key, "Y_Unit_Label")):
                raise InputError(f"line {line} has other channels or units; split the file there")
        elif key and not is_number(key):
            facts[key] = cells
        elif first and "".join(cells).strip():
            mark = "," if "," in "".join(cells[:2]) else "."
            # Without a column of times, the segment's header gives the first and the step.
            time = (
                number(key, mark) if key else _fact(facts, "X0") + count * _fact(facts, "Delta_X")
            )
            if not count and time + shift <= last:
                shift = _start(facts) - _start(first) if time <= 0 else shift
                shift = shift if math.isfinite(shift) else 0.0
            for at in (at for at in clocks if at < len(cells)):
                own = (number(cells[at], mark) if at else time) + shift
                cells[at] = cell_text(own).replace(".", mark) if math.isfinite(own) else ""
            count, last = count + 1, time + shift
            yield line, cells


def _fact(facts: dict[str, list[str]], name: str) -> float:
    return number([*facts.get(name, []), "", ""][1].replace(",", "."), ".")


def _start(facts: dict[str, list[str]]) -> float:
    """When a segment began, in seconds; NaN if its header does not say."""
    date, time = ([*facts.get(name, []), "", ""][1] for name in ("Date", "Time"))
    return DAY * (day_number(date, "ymd") or math.nan) + time_of_day(time)


def labelled(sheet: Sheet) -> Sheet | None:
    """The table in lines such as ``level:30.0, pump:90``, if most lines are of that kind."""

    def pairs(cells: list[str]) -> dict[str, str]:
        before, *rest = _LABEL.split(sheet.separator.join(cells))
        found = {"": before} if rest and is_stamp(before) else {}
        found |= zip(rest[::2], rest[1::2], strict=True)
        return {name: value.strip(" \t,;|") for name, value in found.items()}

    head = [pairs(cells) for _, cells in itertools.islice(sheet.rows(), SEARCHED_ROWS) if cells]
    titles = list(dict.fromkeys(name for found in head for name in found))
    tail = head[len(head) // 2 :]
    if len(head) < 2 or sum(map(bool, tail)) <= 0.8 * len(tail) or not _all_named(sheet):
        return None

    def rows() -> Iterator[Row]:
        yield 0, titles
        for line, cells in sheet.rows():
            if found := pairs(cells):
                yield line, [found.get(title, "") for title in titles]

    return Sheet("", ".", lambda: in_blocks(rows()), headed=True)


def _all_named(sheet: Sheet) -> bool:
    """Whether no line holds values without names, as the rows of a table do."""
    for _, cells in itertools.islice(sheet.rows(), SEARCHED_ROWS):
        before = _LABEL.split(sheet.separator.join(cells))[0]
        if sum(is_number(cell.strip()) for cell in re.split(r"[\t,;| ]", before)) > 1:
            return False
    return True
