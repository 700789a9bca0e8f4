"""Reads the cells of a log, row by row, from delimited text or from a workbook."""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError, unknown
from ftcopt.logs.settings import Replay
from ftcopt.study.files import marked_encoding

MAX_LOG_BYTES = 8_000_000_000
MAX_LINE = 1_000_000
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """One way to read a file. ``rows()`` gives (line number, cells), anew at each call.

    ``decimal`` is the mark to assume where the numbers show none; empty if that would be a guess.
    """

    name: str
    decimal: str
    rows: Callable[[], Iterator[Row]]


def sheets_of(path: Path, settings: Replay) -> list[Sheet]:
    """Each sheet of a workbook, or a text file split at each usual separator."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(4)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    _check_size(size)
    if head == b"PK\x03\x04":
        with _workbook(path) as book:
            names = [sheet.title for sheet in book.worksheets]
        if settings.sheet is not None and settings.sheet not in names:
            raise unknown("sheet", settings.sheet, names, "replay.sheet")
        chosen = [name for name in names if settings.sheet in (None, name)]
        return [Sheet(name, ".", partial(_workbook_rows, path, name)) for name in chosen]
    if head == b"\xd0\xcf\x11\xe0":
        raise InputError("is an old or a protected Excel file; save it as plain xlsx or as CSV")
    encoding = settings.encoding or marked_encoding(head) or _unmarked_encoding(path)
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no known text encoding", "replay.encoding") from None
    marks = {",": ".", ";": "", "\t": ".", "|": ".", " ": "."}
    return [Sheet("", marks[mark], partial(_text_rows, path, encoding, mark)) for mark in marks]


def _check_size(size: int) -> None:
    if size > MAX_LOG_BYTES:
        raise InputError(f"holds more than {MAX_LOG_BYTES:,} bytes; export a shorter period")


def _unmarked_encoding(path: Path) -> str:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(1 << 20):
                decoder.decode(block)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[Row]:
    # A byte that cannot be decoded matches no name and makes no number, so it is noticed later.
    with path.open(encoding=encoding, errors="replace") as file:

        def lines() -> Iterator[str]:
            while line := file.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise InputError(f"has a line of over {MAX_LINE:,} characters; is it a log?")
                line = line.lstrip("\ufeff").rstrip("\x1a\0")
                yield line.strip() if separator == " " else line

        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except (csv.Error, UnicodeError) as error:
            raise InputError(f"line {reader.line_num}: {error}; is a quote left open?") from None


@contextlib.contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()))
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield book
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail in any of several parsers.
        raise InputError(f"is no readable xlsx workbook ({error}); save it again") from None


def _workbook_rows(path: Path, name: str) -> Iterator[Row]:
    with _workbook(path) as book:
        # Some writers state too small a size, which would cut rows off.
        book[name].reset_dimensions()
        for line, values in enumerate(book[name].iter_rows(values_only=True), start=1):
            yield line, [cell_text(value) for value in values]


def cell_text(value: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        text = repr(float(value))
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
