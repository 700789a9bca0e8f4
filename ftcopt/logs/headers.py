"""Finds the header of a log: in which sheet or at which separator, and in which row."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ftcopt.errors import InputError
from ftcopt.logs.cells import is_number, suffix_of, tidy
from ftcopt.logs.clock import is_stamp
from ftcopt.logs.sheets import SEARCHED_ROWS, Row, Sheet
from ftcopt.logs.titles import folded, is_time, stem
from ftcopt.logs.units import is_usual, seconds_in

TAG = re.compile(
    r"(tag|var|variable|point|signal|item|channel|sensor|parameter|node|metric|pen)_?"
    r"(name|path|id|index)?|name|_field|path|messstelle"
)
VALUE = re.compile(
    r"(var|tag|float|int|real|num|numeric|_)?_?(value|val)|reading|(mess)?wert|valeur"
)


@dataclass(frozen=True)
class SoughtSignal:
    """A signal to look for, under each of ``names`` in turn.

    ``role`` says what it does between its own times, and ``typical`` is a value in the study's
    unit, by which a conversion is checked.
    """

    signal: str
    names: Sequence[str]
    required: bool = True
    role: Literal["output", "analyser", "input"] = "output"
    typical: float | None = None


@dataclass(frozen=True)
class Header:
    """The ``titles`` in ``line``, and the first tidy rows around them. They may all be empty."""

    sheet: Sheet
    line: int
    titles: list[str]
    above: list[Row]
    below: list[Row]

    def label(self, at: int) -> str:
        """How to speak of a column."""
        title = self.titles[at]
        return title if title and self.titles.count(title) == 1 else f"{title} #{at + 1}".strip()

    def samples(self, at: int) -> list[str]:
        """The first cells of a column that have a digit."""
        cells = (cell_at(row, at) for _, row in self.below)
        return [cell for cell in cells if re.search(r"\d", cell)]

    def holds_stamps(self, at: int) -> bool:
        """Whether a column begins with dates or times of day."""
        some = self.samples(at)[:9]
        return 2 * sum(map(is_stamp, some)) > len(some)


def cell_at(row: Sequence[str], at: int) -> str:
    """A row's cell, which is empty if the row ends before it."""
    return row[at] if at < len(row) else ""


def is_value(text: str) -> bool:
    """Whether a tidy cell holds a number, perhaps with a unit, or a stamp."""
    if not re.search(r"\d", text):
        return False
    unit = suffix_of(text)
    return is_number(text) or is_stamp(text) or bool(unit and (is_usual(unit) or seconds_in(unit)))


def find_header(
    sheets: Sequence[Sheet], wanted: Sequence[SoughtSignal], given: Mapping[str, str]
) -> Header:
    """Choose the sheet or separator, and the row, that name the most signals."""
    names = [name for item in wanted for name in item.names]
    names += [title for title in given.values() if not title.strip().isdigit()]
    sought = {folded(tidy(name)) for name in (*names, "t")}
    heads, failure = [], None
    for sheet in sheets:
        try:
            rows = list(itertools.islice(sheet.rows(), SEARCHED_ROWS))
        except InputError as error:
            failure = failure or error
            continue
        tidied = [(line, [tidy(cell) for cell in cells]) for line, cells in rows]
        if head := [row for row in tidied if any(row[1])]:
            heads.append((sheet, head))
    if not heads:
        raise failure or InputError("is empty")
    if heads[0][0].headed:
        return _header(*heads[0], 0)
    scored = [(*_best_row(sheet, head, sought), sheet, head) for sheet, head in heads]
    top = max(score for score, *_ in scored)
    if not top[1]:
        if failure:
            raise failure
        scored = [(*_first_row(head), sheet, head) for sheet, head in heads]
        top = max(score for score, *_ in scored)
    best = [entry for entry in scored if entry[0] == top]
    if len(best) > 1 and best[0][2].name:
        listed = ", ".join(repr(sheet.name) for _, _, sheet, _ in best)
        raise InputError(f"the sheets {listed} all have the columns; set replay.sheet")
    _, index, sheet, head = best[0]
    return _header(sheet, head, index)


def _best_row(sheet: Sheet, head: list[Row], sought: set[str]) -> tuple[tuple[float, ...], int]:
    """The score and the index of the row that is most like a header."""
    top: tuple[float, ...] = (0, 0, 0)
    best = 0
    for index, (_, cells) in enumerate(head):
        if not re.search(r"[^\W\d]", "".join(cells)):
            continue
        titles = _titles(sheet, head, index)
        names = {at: folded(title) for at, title in enumerate(titles) if not is_number(title)}
        hits = {
            name: at
            for at, name in names.items()
            if name in sought or is_time(titles[at]) or (name and stem(titles[at]) in sought)
        }
        tags, values = ({n: at for at, n in names.items() if p.fullmatch(n)} for p in (TAG, VALUE))
        hits |= tags | values if tags and values else {}
        # A row of data may name its own tag.
        if not hits or (
            len(hits) == 1 and sum(map(is_value, cells)) > 1 and not _leads(head, index)
        ):
            continue
        # A title may name signals too, but the header is as wide as the rows of data.
        later = (row for _, row in head[index + 1 :])
        fits = any(len(row) > max(hits.values()) and any(map(is_value, row)) for row in later)
        as_wide = len(titles) > 1 and abs(len(titles) - len(head[-1][1])) <= 1
        if (score := (len(hits) + 2 * fits, len(hits), as_wide)) > top:
            top, best = score, index
    return top, best


def _leads(head: list[Row], index: int) -> bool:
    """Whether each text of a row stands above a value, as in the header ``time,101,102``."""
    pairs = itertools.zip_longest(head[index][1], head[-1][1], fillvalue="")
    return all(is_value(below) for title, below in pairs if title and not is_value(title))


def _first_row(head: list[Row]) -> tuple[tuple[float, ...], int]:
    """Where no title is known: how well the rows split into values, and the row above the first.

    The index is negative, as ``~index`` of the first row of data, if nothing above it is as wide.
    """
    late = [cell for _, cells in head[len(head) // 2 :][:20] for cell in cells if cell]
    clean = sum(is_value(cell) or not re.search(r"[,;|\t]|\d \d", cell) for cell in late)
    width = max(len(cells) for _, cells in head[len(head) // 2 :])
    values = [sum(map(is_value, cells)) for _, cells in head]
    usual = sorted(values[len(head) // 2 :])[len(head) // 4]
    first = next((i for i, count in enumerate(values) if 2 * count > usual), 0)
    above = first
    while above and abs(len(head[above - 1][1]) - width) <= (width > 2) and not values[above - 1]:
        above -= 1
    return (usual > 0, round(clean / len(late), 1), usual), above if above < first else ~first


def _titles(sheet: Sheet, head: list[Row], index: int) -> list[str]:
    """A row as titles, without the mark of a comment before them."""
    first, *rest = head[index][1]
    titles = [re.sub(r"^(?:[#;%]+|//) ?(?=[^\W\d])", "", first), *rest]
    if sheet.separator == " ":
        for at in reversed(range(1, len(titles))):
            if re.fullmatch(r"[(\[].*[)\]]", titles[at]):
                titles[at - 1] += f" {titles.pop(at)}"
        if first in ("#", "%", "//") and len(titles) > len(head[-1][1]):
            return titles[1:]
    return titles


def _header(sheet: Sheet, head: list[Row], index: int) -> Header:
    if index < 0:
        below = head[~index:]
        width = max(len(cells) for _, cells in below[len(below) // 2 :])
        return Header(sheet, below[0][0] - 1, [""] * width, head[:~index], below)
    titles, below = _titles(sheet, head, index), head[index + 1 :]
    for _, cells in itertools.takewhile(lambda row: not any(map(is_value, row[1])), below):
        # Under a row of tags, the next may name the columns of times.
        pairs = itertools.zip_longest(titles, cells, fillvalue="")
        titles = [title or (under if is_time(under) else "") for title, under in pairs]
    return Header(sheet, head[index][0], titles, head[:index], below)
