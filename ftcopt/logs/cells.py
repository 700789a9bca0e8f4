"""Numbers as historians and spreadsheets write them."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.settings import MINUS_SIGNS

_NUMBER = re.compile(r"([-+]?) ?([0-9.,][0-9.,' ]*?)([eE][-+]?[0-9]+)? ?(-?)")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[0-9]*|[1-9][0-9]{0,2}([.,' ])(?:[0-9]{2,3}\1)*[0-9]{3}")


class BadCell(InputError):
    """A cell that looks like a value but cannot be read as one, at ``index`` in its batch."""

    index = 0


def tidy(cell: str) -> str:
    """A cell without padding, invisible characters, and a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(MINUS_SIGNS).replace("\u2019", "'")
        cell = "".join(
            str(unicodedata.decimal(c, c)) for c in cell if unicodedata.category(c) != "Cf"
        )
    return " ".join(cell.split()).removeprefix("=").strip("\"' ")


def _parts(text: str) -> tuple[str, str, str, str | None] | None:
    """(sign, digits and marks, exponent, decimal mark); the mark is None if it could be either."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    match = _NUMBER.fullmatch(text) if len(text) < 400 else None
    if not match or not any(map(str.isdigit, match[2])) or (match[1] and match[4]):
        return None
    sign, body, exponent = match[1] or match[4], match[2], match[3] or ""
    if _EITHER.fullmatch(body) and not exponent:
        return sign, body, exponent, None
    last = max(body.rfind("."), body.rfind(","))
    return sign, body, exponent, body[last] if last >= 0 and body.count(body[last]) == 1 else ""


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark that these cells show; empty if they show none, or both."""
    marks = {parts[3] for cell in cells if (parts := _parts(tidy(cell))) and parts[3]}
    return marks.pop() if len(marks) == 1 else ""


def number(cell: str, decimal: str, units: Sequence[str] = ()) -> float:
    """The value of a cell, which may end in a unit; NaN if it is empty or a word such as Bad."""
    text = tidy(cell)
    if not re.match(r"[-+(]? ?[$\u20ac\u00a3]? ?[.,]?[0-9]", text):
        return math.nan
    for unit in units:
        text = text.removesuffix(tidy(unit)).strip()
    if parts := _parts(text):
        sign, body, exponent, mark = parts
        if mark is None and not decimal:
            raise BadCell(
                f"{cell!r} may have decimals or thousands; set replay.decimal to '.' or ','"
            )
        mark = decimal if mark is None else mark
        whole, _, fraction = body.partition(mark) if mark else (body, "", "")
        if _GROUPED.fullmatch(whole) and (fraction.isdigit() or not fraction):
            value = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}0{exponent}")
            return value if math.isfinite(value) else math.nan
    raise BadCell(f"{cell[:40]!r} is not a plain number; correct it, or empty the cell")


def numbers(cells: Sequence[str], decimal: str, units: Sequence[str] = ()) -> Array:
    """:func:`number` of each cell, at speed where all are plain."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            plain = [cell.replace(",", ".") for cell in cells] if decimal == "," else cells
            values = np.fromiter(map(float, plain), float, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
    known: dict[str, float] = {}
    for index, cell in enumerate(cells):
        try:
            if cell not in known:
                known[cell] = number(cell, decimal, units)
        except BadCell as error:
            error.index = index
            raise
    return np.array([known[cell] for cell in cells], dtype=float)
