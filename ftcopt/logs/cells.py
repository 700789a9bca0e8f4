"""Numbers as historians and spreadsheets write them."""

from __future__ import annotations

import array
import contextlib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from pydantic_core import from_json

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.settings import MINUS_SIGNS

_NUMBER = re.compile(r"([-+]?) ?([0-9.,][0-9.,' ]*?)([eE][-+]?[0-9]+)? ?(-?)")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[0-9]*|[1-9][0-9]{0,2}([.,' ])(?:[0-9]{2,3}\1)*[0-9]{3}")
_CONTROLS = re.compile(r"\x1b\[[0-9;]*m|^\0+|\0+$")
_NUMERIC = re.compile(r"[-+(]? ?[$\u20ac\u00a3]? ?[.,]?[0-9](?!\.#)")
_WITH_SUFFIX = re.compile(r"[-+]?[0-9.,' ]*[0-9](?:[eE][-+]?[0-9]+)? ?([^-+0-9.,' ].{0,19})")


class BadCell(InputError):
    """A cell that looks like a value but cannot be read as one, at ``index`` in its batch."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


def tidy(cell: str) -> str:
    """A cell without padding, invisible characters, and a spreadsheet's marks for text."""
    if not cell.isprintable():
        cell = _CONTROLS.sub("", cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(MINUS_SIGNS).replace("\u2019", "'")
        cell = "".join(
            str(unicodedata.decimal(c, c)) for c in cell if unicodedata.category(c) != "Cf"
        )
    return " ".join(cell.split()).removeprefix("=").strip("\"' ")


@lru_cache(4096)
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
    texts = (tidy(cell).lstrip("<>=\u2264\u2265 ") for cell in cells)
    bare = (text.removesuffix(suffix_of(text)).strip() for text in texts)
    marks = {parts[3] for text in bare if (parts := _parts(text)) and parts[3]}
    return marks.pop() if len(marks) == 1 else ""


def is_number(text: str) -> bool:
    """Whether a tidy cell holds a number and nothing else."""
    return _parts(text) is not None


def suffix_of(text: str) -> str:
    """What follows the number in a tidy cell such as ``20.5 °C``; empty for any other cell."""
    match = None if is_number(text) else _WITH_SUFFIX.fullmatch(text[:80])
    return match[1] if match else ""


def number(cell: str, decimal: str, suffixes: Mapping[str, float] | None = None) -> float:
    """The value of a cell; NaN if it is empty or a word such as Bad.

    It may end in one of the ``suffixes``, each of which stands for a factor.
    """
    text, factor = tidy(cell), 1.0
    if not _NUMERIC.match(text):
        return math.nan
    for suffix, size in (suffixes or {}).items():
        if suffix and text.endswith(suffix) and is_number(rest := text[: -len(suffix)].strip()):
            text, factor = rest, size
            break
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
            return value * factor if math.isfinite(value) else math.nan
    raise BadCell(f"{cell[:40]!r} is not a plain number; correct it, or empty the cell")


def plain_numbers(joined: str, count: int) -> Array | None:
    """The numbers between the commas of a text, if it holds ``count`` of them and nothing else."""
    if joined.encode(errors="replace").translate(None, b"0123456789.,+-eE"):
        return None
    try:
        # This parser is several times faster than float, and as exact.
        values = np.array(from_json(f"[{joined}]"), dtype=float)
    except (ValueError, OverflowError):
        return None
    return values if len(values) == count and np.isfinite(values).all() else None


class Numbers:
    """Collects a column in batches. ``words`` has the rows of each text that is no number."""

    def __init__(self, decimal: str, suffixes: Mapping[str, float]) -> None:
        self.decimal, self.suffixes = decimal, suffixes
        self.words: dict[str, list[int]] = defaultdict(list)
        self._values = array.array("d")

    def add(self, cells: Sequence[str] | Array) -> None:
        """Take further cells, or numbers that were stored as such."""
        if isinstance(cells, np.ndarray):
            values = cells.astype(float)
            odd = np.flatnonzero(np.isinf(values))
        else:
            values = self._read(cells)
            odd = np.flatnonzero(~np.isfinite(values))
        values[odd] = np.nan
        for index in odd.tolist():
            if word := tidy(str(cells[index])):
                self.words[word].append(len(self._values) + index)
        self._values.frombytes(values.tobytes())

    def values(self) -> Array:
        """All that was added, with NaN for each word and empty cell."""
        return np.frombuffer(self._values)

    def _read(self, cells: Sequence[str]) -> Array:
        joined = ",".join(cells)
        if self.decimal == "." and (values := plain_numbers(joined, len(cells))) is not None:
            return values
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            plain = [cell.replace(",", ".") for cell in cells] if self.decimal == "," else cells
            if "" in plain:
                plain = [cell or "nan" for cell in plain]
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, plain), float, len(cells))
        known: dict[str, float] = {}
        for index, cell in enumerate(cells):
            try:
                if cell not in known:
                    known[cell] = number(cell, self.decimal, self.suffixes)
            except BadCell as error:
                raise BadCell(error.message, index) from None
        return np.array([known[cell] for cell in cells], dtype=float)
