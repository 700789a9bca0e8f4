"""Reads the cells of a log, in blocks of rows, from delimited text or from a workbook."""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.logs.settings import Replay
from ftcopt.study.files import marked_encoding

MAX_LOG_BYTES = 8_000_000_000
MAX_LINE = 1_000_000
SEARCHED_ROWS = 200
BLOCK = 5000
Row = tuple[int, list[str]]
_ARROW = re.compile(r"^([0-9:.]{8,12}) -> ", re.MULTILINE)


class Block:
    """Some rows of a sheet, with the number of the line on which each ends."""

    def __init__(self, lines: np.ndarray, rows: Sequence[list[str]]) -> None:
        self.lines, self._rows = lines, rows

    def row(self, index: int) -> list[str]:
        """The cells of one row."""
        return self._rows[index]

    def widths(self) -> np.ndarray:
        """The number of cells in each row."""
        return np.fromiter(map(len, self._rows), int, len(self._rows))

    def text(self, at: int) -> list[str]:
        """The cells of one column."""
        try:
            return list(map(itemgetter(at), self._rows))
        except IndexError:
            return [row[at] if at < len(row) else "" for row in self._rows]

    def stored(self, at: int) -> Array | None:
        """The numbers of a column, if the source holds them as such."""
        return None

    def only(self, wanted: np.ndarray) -> Block:
        """The rows for which ``wanted`` is true."""
        return Block(self.lines[wanted], list(itertools.compress(self._rows, wanted.tolist())))


@dataclass(frozen=True)
class Sheet:
    """One way to read a file. ``blocks()`` starts anew at each call, with a short block.

    ``decimal`` is the mark to assume where the numbers show none; empty if that would be a guess.
    ``separator`` is that of text, and ``unfinished`` says that its last line has no end. In a
    ``headed`` sheet the first row is known to be the header.
    """

    name: str
    decimal: str
    blocks: Callable[[], Iterator[Block]]
    separator: str = ""
    unfinished: bool = False
    headed: bool = False

    def rows(self) -> Iterator[Row]:
        """(line number, cells) of each row."""
        for block in self.blocks():
            for index, line in enumerate(block.lines.tolist()):
                yield line, block.row(index)


def block_sizes() -> Iterator[int]:
    """The rows in each block. The first is all that the search for the header reads."""
    return itertools.chain([SEARCHED_ROWS], itertools.repeat(BLOCK))


def in_blocks(rows: Iterable[Row]) -> Iterator[Block]:
    """Rows that come one at a time, as blocks."""
    rows = iter(rows)
    for size in block_sizes():
        if not (some := list(itertools.islice(rows, size))):
            return
        yield Block(np.array([line for line, _ in some]), [cells for _, cells in some])


def first_bytes(path: Path) -> bytes:
    """The four bytes that show the type of a file, which must be readable and not too large."""
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def workbook_sheets(path: Path, settings: Replay) -> list[Sheet]:
    """Each sheet of a workbook, or the one that was asked for."""
    with _workbook(path) as book:
        names = [sheet.title for sheet in book.worksheets]
    if settings.sheet is not None and settings.sheet not in names:
        raise unknown("sheet", settings.sheet, names, "replay.sheet")
    chosen = [name for name in names if settings.sheet in (None, name)]
    return [Sheet(name, ".", partial(_workbook_blocks, path, name)) for name in chosen]


def text_sheets(path: Path, settings: Replay) -> list[Sheet]:
    """A text file split at each usual separator."""
    head = first_bytes(path)
    encoding = settings.encoding or marked_encoding(head) or _unmarked_encoding(path)
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no known text encoding", "replay.encoding") from None
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        unfinished = not file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    marks = {",": ".", ";": "", "\t": ".", "|": ".", " ": "."}
    return [
        Sheet("", decimal, partial(_text_blocks, path, encoding, mark), mark, unfinished)
        for mark, decimal in marks.items()
    ]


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


def _pieces(path: Path, encoding: str, separator: str) -> Iterator[Iterable[str]]:
    """The lines of a text file, many at a time."""
    # A byte that cannot be decoded matches no name and makes no number, so it is noticed later.
    with path.open(encoding=encoding, errors="replace") as file:
        while piece := file.read(1 << 16):
            if len(rest := file.readline(MAX_LINE)) == MAX_LINE:
                raise InputError(f"has a line of over {MAX_LINE:,} characters; is it a log?")
            piece = (piece + rest).replace("\ufeff", "").rstrip("\x1a\0")
            if " -> " in piece:
                # Arduino's serial monitor puts its own stamp before each line.
                piece = _ARROW.sub(lambda match: match[1] + separator, piece)
            lines = io.StringIO(piece)
            yield [line.strip() for line in lines] if separator == " " else lines


def _text_blocks(path: Path, encoding: str, separator: str) -> Iterator[Block]:
    lines = itertools.chain.from_iterable(_pieces(path, encoding, separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for size in block_sizes():
        before = reader.line_num
        try:
            rows = list(itertools.islice(reader, size))
        except (csv.Error, UnicodeError) as error:
            raise InputError(f"line {reader.line_num}: {error}; is a quote left open?") from None
        if not rows:
            return
        spans = np.ones(len(rows), int)
        if reader.line_num - before > len(rows):
            spans += ["".join(cells).count("\n") for cells in rows]
        yield Block(np.minimum(before + np.cumsum(spans), reader.line_num), rows)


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


def _workbook_blocks(path: Path, name: str) -> Iterator[Block]:
    with _workbook(path) as book:
        # Some writers state too small a size, which would cut rows off.
        book[name].reset_dimensions()
        rows = ([_as_shown(cell) for cell in cells] for cells in book[name].iter_rows())
        yield from in_blocks(enumerate(rows, start=1))


def _as_shown(cell: Any) -> str:
    """A workbook's cell as text. One that shows 90% holds 0.9."""
    value = cell.value
    if type(value) in (int, float) and _is_percent(cell.number_format):
        return cell_text(float(f"{100 * value:.15g}")) + "%"
    return cell_text(value)


@cache
def _is_percent(number_format: str | None) -> bool:
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*\]', "", number_format or "")


def cell_text(value: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float):
        text = repr(float(value))
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" * (value.total_seconds() < 0)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
