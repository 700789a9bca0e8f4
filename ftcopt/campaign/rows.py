"""A CSV file with a row for each run, which grows as runs finish and survives a kill."""

from __future__ import annotations

import codecs
import collections
import csv
import io
import itertools
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftcopt.campaign.judge import COLUMNS, TYPES, Outcome, hung
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.campaign.settings import label
from ftcopt.errors import InputError
from ftcopt.report.data.files import inert
from ftcopt.report.data.staging import replace_files

# The seconds between two calls for the disk itself to catch up. A kill alone loses nothing.
SYNC = 5.0


class Row(NamedTuple):
    """A run, and what came of it."""

    task: RunTask
    outcome: Outcome


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return float.__repr__(value)
    return inert(label(value)) if isinstance(value, str) else label(value)


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return text.getvalue().encode(errors="backslashreplace")


def _sealed(content: bytes) -> bytes:
    return b"%s,c%08x\n" % (content, zlib.crc32(content))


class Rows:
    """One file. Each line ends in a checksum, by which a torn or edited line shows."""

    def __init__(self, path: Path, plan: RunPlan) -> None:
        self.path, self._plan = path, plan
        names = ["run", "design", "case", *plan.axes, "seed", *COLUMNS, "check"]
        self._header = _line(map(_cell, names))
        self._designs = {_cell(name): i for i, name in enumerate(plan.designs)}
        self._cases = {_cell(case.name): i for i, case in enumerate(plan.cases)}
        self._listed = [
            {key: {_cell(v): v for v in axis.values or ()} for key, axis in case.axes.items()}
            for case in plan.cases
        ]
        self._synced, self._end = time.monotonic(), 0

    def _damaged(self, line: int) -> InputError:
        return InputError(
            f"line {line} is not as the campaign wrote it; edit only copies of this file, and "
            "restore it or start afresh with --restart",
            file=str(self.path),
        )

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """The offset and the content of each row, but for a torn last one."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            first = file.readline()
            header = first.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
            if not first.endswith(b"\n") and self._header.startswith(header):
                return
            if header != self._header:
                raise self._damaged(1)
            offset = len(first)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break
                content, _, check = line.rstrip(b"\r\n").rpartition(b",")
                if check == b"c%08x" % zlib.crc32(content):
                    yield offset, content
                elif line.strip(b", \r\n"):
                    raise self._damaged(number)
                offset += len(line)
        self._end = offset

    def _replace(self, lines: Iterable[bytes]) -> None:
        content = itertools.chain([self._header + b"\n"], lines)
        replace_files(self.path.parent, {self.path.name: content})

    def runs(self) -> Iterator[int]:
        """The numbers of the runs that are there."""
        return (int(content.partition(b",")[0]) for _, content in self._lines())

    def mend(self) -> None:
        """Check every line, and cut off a torn last one, so that the file can grow."""
        self._end = 0
        collections.deque(self._lines(), maxlen=0)
        if not self._end:
            self._replace([])
        elif self._end < self.path.stat().st_size:
            os.truncate(self.path, self._end)

    def _outdated(self, content: bytes) -> bool:
        if b",no-verdict," not in content:
            return False
        outcome = self._parsed(content).outcome
        timeout = self._plan.settings.timeout
        return outcome.lost or (outcome.status == "hung" and outcome != hung(timeout))

    def has_outdated(self) -> bool:
        """Whether a run has crashed, raised an error, or hung under another timeout."""
        return any(self._outdated(content) for _, content in self._lines())

    def drop_outdated(self) -> None:
        """Remove those runs, so that they are made again."""
        kept = (_sealed(content) for _, content in self._lines() if not self._outdated(content))
        self._replace(kept)

    def append(self, finished: Iterable[tuple[RunTask, Outcome]]) -> None:
        """Add rows."""
        plan, lines = self._plan, []
        for task, outcome in finished:
            names = plan.designs[task.design], plan.cases[task.case].name
            cells = [str(task.run), *names, *map(task.values.get, plan.axes), str(task.seed)]
            lines.append(_sealed(_line(map(_cell, (*cells, *outcome)))))
        if lines:
            with self.path.open("ab") as file:
                file.write(b"".join(lines))
                if time.monotonic() - self._synced > SYNC:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()

    def sort(self) -> None:
        """Put the rows in the order of their runs, keeping only their offsets in memory."""
        pairs = ((int(line.partition(b",")[0]), offset) for offset, line in self._lines())
        index = np.fromiter(pairs, dtype=np.dtype((np.int64, 2)))
        if (np.diff(index[:, 0]) > 0).all():
            return

        def content() -> Iterator[bytes]:
            with self.path.open("rb") as file:
                for i in np.unique(index[:, 0], return_index=True)[1]:
                    file.seek(int(index[i, 1]))
                    yield file.readline().rstrip(b"\r\n") + b"\n"

        self._replace(content())

    def __iter__(self) -> Iterator[Row]:
        return (self._parsed(content) for _, content in self._lines())

    def find(self, run: int) -> Row | None:
        """The row of one run, if it is here."""
        found = (content for _, content in self._lines() if content.startswith(b"%d," % run))
        return next(map(self._parsed, found), None)

    def _parsed(self, content: bytes) -> Row:
        cells, end = next(csv.reader([content.decode()])), 3 + len(self._plan.axes)
        case = self._cases[cells[2]]
        given = dict(zip(self._plan.axes, cells[3:end], strict=True))
        values = {
            key: listed[given[key]] if given[key] in listed else _number(given[key])
            for key, listed in self._listed[case].items()
        }
        typed = zip(TYPES.values(), cells[end + 1 :], strict=True)
        outcome = Outcome._make(_read(kind, cell) if cell else None for kind, cell in typed)
        task = RunTask(int(cells[0]), self._designs[cells[1]], case, values, int(cells[end]))
        return Row(task, outcome)


def _read(kind: type, cell: str) -> Any:
    return cell == "true" if kind is bool else kind(cell)


def _number(cell: str) -> float:
    return int(cell) if cell.lstrip("-").isdecimal() else float(cell)
