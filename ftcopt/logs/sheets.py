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
from functools import cache, cached_property, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.logs.cells import plain_numbers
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

    def stored(self, at: int, decimal: str = ".") -> Array | None:
        """A column's numbers, if they are to be had without its cells, given their mark."""
        return None

    def only(self, wanted: np.ndarray) -> Block:
        """The rows for which ``wanted`` is true."""
        return Block(self.lines[wanted], list(itertools.compress(self._rows, wanted.tolist())))


class _EvenBlock(Block):
    """Rows of one width with no quotes. They are split, or read as numbers, all at once."""

    def __init__(self, lines: np.ndarray, text: str, separator: str) -> None:
        super().__init__(lines, [])
        self._text, self._separator = text.removesuffix("\n"), separator
        self._width = text.partition("\n")[0].count(separator) + 1

    @cached_property
    def _cells(self) -> list[str]:
        return self._text.replace("\n", self._separator).split(self._separator)

    @cached_property
    def _numbers(self) -> Array | None:
        joined = self._text.replace("\n", ",").replace(self._separator, ",")
        return plain_numbers(joined, len(self.lines) * self._width)

    def row(self, index: int) -> list[str]:
        start = index % len(self.lines) * self._width
        return self._cells[start : start + self._width]

    def widths(self) -> np.ndarray:
        return np.full(len(self.lines), self._width)

    def text(self, at: int) -> list[str]:
        return self._cells[at :: self._width] if at < self._width else [""] * len(self.lines)

    def stored(self, at: int, decimal: str = ".") -> Array | None:
        if decimal != "." or at >= self._width or self._numbers is None:
            return None
        return self._numbers[at :: self._width]

    def only(self, wanted: np.ndarray) -> Block:
        return Block(self.lines[wanted], [self.row(i) for i in np.flatnonzero(wanted).tolist()])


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
        while True:
            try:
                piece, rest = file.read(1 << 16), file.readline(MAX_LINE)
            except UnicodeError as error:
                raise InputError(f"is not {encoding} ({error}); set replay.encoding") from None
            if not piece:
                return
            if len(rest) == MAX_LINE:
                raise InputError(f"has a line of over {MAX_LINE:,} characters; is it a log?")
            piece = (piece + rest).replace("\ufeff", "").rstrip("\x1a\0")
            if " -> " in piece:
                # Arduino's serial monitor puts its own stamp before each line.
                piece = _ARROW.sub(lambda match: match[1] + separator, piece)
            lines = io.StringIO(piece)
            yield [line.strip() for line in lines] if separator == " " else lines


def _text_blocks(path: Path, encoding: str, separator: str) -> Iterator[Block]:
    lines = itertools.chain.from_iterable(_pieces(path, encoding, separator))
    done = 0
    for size in block_sizes():
        if not (some := list(itertools.islice(lines, size))):
            return
        block = _split_plainly(some, separator, done) or _split_as_csv(some, lines, separator, done)
        done = int(block.lines[-1])
        yield block


def _split_plainly(lines: list[str], separator: str, done: int) -> Block | None:
    """The lines' cells, at speed, if they are of one width and have no quotes or padding."""
    text = "".join(lines)
    if (
        separator == " "
        or '"' in text
        or (" " in text and re.search(f"(?m)(^|[{separator}]) ", text))
    ):
        return None
    others = bytes(set(range(256)) - {ord(separator), ord("\n")})
    marks = text.encode(errors="replace").translate(None, others)
    if separator not in text or marks != marks[: marks.find(b"\n") + 1] * len(lines):
        return None
    return _EvenBlock(done + 1 + np.arange(len(lines)), text, separator)


def _split_as_csv(lines: list[str], later: Iterator[str], separator: str, done: int) -> Block:
    """The lines' cells. A quoted cell may go on into ``later`` lines."""
    reader = csv.reader(itertools.chain(lines, later), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        while reader.line_num < len(lines):
            rows.append(next(reader))
            ends.append(done + reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {done + reader.line_num}: {error}; is a quote left open?") from None
    return Block(np.array(ends), rows)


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
