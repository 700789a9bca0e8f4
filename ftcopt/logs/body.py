"""Goes through the rows of a log, and hands those that hold data to its tracks."""

from __future__ import annotations

import array
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ftcopt.errors import InputError
from ftcopt.logs.cells import BadCell, tidy
from ftcopt.logs.clock import is_stamp
from ftcopt.logs.headers import cell_at, is_value
from ftcopt.logs.layout import Layout, Track
from ftcopt.logs.quality import MARKER
from ftcopt.logs.readings import Readings, Remarks
from ftcopt.logs.sheets import Block
from ftcopt.logs.times import Times
from ftcopt.logs.titles import folded
from ftcopt.simulation.tables import MAX_SAMPLES

_NO_DIGIT_FIRST = re.compile(r"\n[^0-9]")
_TIME_LIKE = re.compile(r"\W*\d")


@dataclass
class Collector:
    """What has been read of one track, and from which lines."""

    track: Track
    times: Times
    readings: list[Readings]
    lines: array.array[int] = field(default_factory=lambda: array.array("I"))


def read_body(layout: Layout, collectors: Sequence[Collector], remarks: Remarks) -> None:
    """Fill the ``collectors``, and note the rows that are left out."""
    left_out: dict[str, set[int]] = {"without a time": set(), "that only mark an event": set()}
    untimed, markers = left_out.values()
    rows = 0
    for block in _blocks(layout, remarks):
        block = _data_rows(layout, block, markers)
        if (rows := rows + len(block.lines)) > MAX_SAMPLES:
            raise InputError(f"has more than {MAX_SAMPLES:,} rows; export a shorter period")
        for collector in collectors:
            own = _timed_rows(collector.track, _tagged_rows(collector.track, block), untimed)
            if len(own.lines):
                _collect(layout, collector, own)
    for line, cells in layout.extras:
        columns = (at for own in collectors for c in own.track.channels for at in c.columns)
        if any(is_value(cell_at(cells, at)) for at in columns):
            untimed.add(line)
    for kind, lines in left_out.items():
        if lines:
            remarks.notes.append(
                f"{len(lines)} row(s) {kind} are left out, from line {min(lines)} on"
            )
    if not rows:
        raise InputError("has no rows below its header")


def _blocks(layout: Layout, remarks: Remarks) -> Iterator[Block]:
    """The rows below the header, without a last one that the logger did not finish."""
    header = layout.header
    start = layout.extras[-1][0] if layout.extras else header.line
    last, narrowest = None, np.inf
    for block in header.sheet.blocks():
        if block.lines[0] <= start:
            block = block.only(block.lines > start)
        if last is not None:
            narrowest = min(narrowest, last.widths().min()) if header.sheet.unfinished else 0
            yield last
        last = block if len(block.lines) else None
    if last is None:
        return
    widths = last.widths()
    narrowest = min([narrowest, *widths[:-1][widths[:-1] > 1]])
    if header.sheet.unfinished and widths[-1] < narrowest < np.inf:
        if any(map(is_value, cells := [tidy(cell) for cell in last.row(-1)])):
            remarks.warnings.append(
                f"Line {last.lines[-1]} breaks off after {cells[-1][:20]!r}, and is left out."
            )
        last = last.only(last.lines < last.lines[-1])
    yield last


def _key(track: Track) -> int:
    """The column that shows whether a row holds data."""
    return track.clock.get("time", track.clock.get("hour", track.channels[0].columns[0]))


def _odd_rows(block: Block, at: int) -> list[int]:
    """The rows whose cell in this column does not begin as a number or a stamp does."""
    if (stored := block.stored(at)) is not None:
        return np.flatnonzero(np.isnan(stored)).tolist()
    cells = block.text(at)
    if not _NO_DIGIT_FIRST.search("\n" + "\n".join(cells) + "\n0"):
        return []
    return [index for index, cell in enumerate(cells) if not cell[:1].isdigit()]


def _data_rows(layout: Layout, block: Block, markers: set[int]) -> Block:
    """The block without empty rows, comments, markers and repeats of the header."""
    header, keep = layout.header, np.ones(len(block.lines), bool)
    width, key = len(header.titles), _key(layout.tracks[0])
    columns = [at for track in layout.tracks for c in track.channels for at in c.columns]
    widths = block.widths()
    odd = {*_odd_rows(block, key), *np.flatnonzero(widths > width).tolist()}
    if (
        len(keep)
        and block.stored(0) is None
        and re.search(r"[#$]", "".join(first := block.text(0)))
    ):
        odd |= {index for index, cell in enumerate(first) if cell.startswith(("# ", "$"))}
    repeat = -np.inf
    for index in sorted(odd):
        cells, line = block.row(index), int(block.lines[index])
        if not "".join(cells).strip() or (cells[0].startswith("# ") and header.sheet.separator):
            keep[index] = False
        elif MARKER.fullmatch(tidy(cells[0])):
            keep[index] = False
            markers.add(line)
        elif _TIME_LIKE.match(cell_at(cells, key)):
            if "".join(cells[width:]).strip():
                raise InputError(
                    f"line {line} has {len(cells)} cells, the header {width}; a decimal comma in a "
                    "comma-separated file must be quoted"
                )
        elif cell_at(cells, key).strip() or not any(map(is_value, map(tidy, cells))):
            tidied, model = [tidy(cell) for cell in cells], None
            titles = {folded(header.titles[at]) for at in columns} - {""}
            if titles & set(map(folded, tidied)) and not any(map(is_value, tidied)):
                repeat, model = line, header.titles
                model = model if titles <= set(map(folded, tidied)) else None
            elif line - repeat <= len(layout.extras) and not any(map(is_value, tidied)):
                model = layout.extras[int(line - repeat) - 1][1]
            if model is not None:
                keep[index] = False
                if any(cell_at(tidied, at) != cell_at(model, at) for at in columns if at):
                    raise InputError(
                        f"line {line} repeats the header with other columns or units; split the "
                        "file there"
                    )
    for at in {key, *columns} if header.sheet.separator else ():
        if block.stored(at) is None and "\n" in "".join(cells := block.text(at)):
            line = block.lines[next(i for i, cell in enumerate(cells) if "\n" in cell)]
            raise InputError(f"a quote that ends on line {line} spans several rows; close it")
    return block if keep.all() else block.only(keep)


def _tagged_rows(track: Track, block: Block) -> Block:
    if track.tag is None:
        return block
    cells = block.text(track.tag[0])
    spellings = {cell for cell in set(cells) if tidy(cell) == track.tag[1]}
    return block.only(np.array([cell in spellings for cell in cells], bool))


def _timed_rows(track: Track, block: Block, untimed: set[int]) -> Block:
    """The rows that have a time. A footer such as "12 rows" has none, since it has no values."""
    if not track.clock or not len(block.lines):
        return block
    key, keep = _key(track), np.ones(len(block.lines), bool)
    columns = [at for channel in track.channels for at in channel.columns]
    last = [len(keep) - 1] * (block.stored(key) is None)
    for index in {*_odd_rows(block, key), *last}:
        cells = block.row(index)
        time = tidy(cell_at(cells, key))
        filled = any(cell_at(cells, at).strip() for at in columns)
        if not (
            is_value(time) or is_stamp(time) or (filled and re.match(r"\W*\d|.*\d:\d\d", time))
        ):
            keep[index] = False
            if time or filled:
                untimed.add(int(block.lines[index]))
    return block if keep.all() else block.only(keep)


def _collect(layout: Layout, collector: Collector, block: Block) -> None:
    collector.lines.frombytes(block.lines.astype(np.uintc).tobytes())
    readers: list[tuple[str, Times | Readings]] = [(collector.track.title, collector.times)]
    readers += [(own.channel.title, own) for own in collector.readings]
    for title, reader in readers:
        try:
            reader.add(block)
        except BadCell as error:
            place = f"line {block.lines[error.index]}, column {title!r}"
            raise InputError(f"{place}: {error.message}") from None
