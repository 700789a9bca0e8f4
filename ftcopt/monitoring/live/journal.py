"""Lines that are only ever added to, in numbered files of which the oldest are deleted."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path


class Journal:
    """Files ``STEM-000001SUFFIX`` and on, each of ``rows`` lines below any ``header``.

    A ``durable`` line is on the disk when ``add`` returns; any other survives the program.
    """

    def __init__(
        self, pattern: Path, rows: int, keep: int, header: bytes = b"", durable: bool = False
    ) -> None:
        self._pattern, self._rows, self._keep = pattern, rows, keep
        self._header, self._durable = header, durable
        self._number, self._count = max(self._numbers(), default=0), rows
        if self._number:
            content = (path := self._path(self._number)).read_bytes()
            # A line that a crash has cut short was never stored.
            os.truncate(path, end := content.rfind(b"\n") + 1)
            if content[:end].startswith(header):
                self._count = content.count(b"\n", len(header))

    def _path(self, number: int) -> Path:
        return self._pattern.with_stem(f"{self._pattern.stem}-{number:06d}")

    def _numbers(self) -> list[int]:
        paths = self._pattern.parent.glob(f"{self._pattern.stem}-*{self._pattern.suffix}")
        numbers = (path.stem.removeprefix(f"{self._pattern.stem}-") for path in paths)
        return sorted(int(n) for n in numbers if n.isdecimal() and n == f"{int(n):06d}")

    def add(self, line: bytes) -> None:
        """Add a line, which ends in a newline."""
        if self._count >= self._rows:
            self._number, self._count = self._number + 1, 0
            for number in self._numbers()[: 1 - self._keep]:
                self._path(number).unlink(missing_ok=True)
        with self._path(self._number).open("ab") as file:
            file.write(line if file.tell() else self._header + line)
            if self._durable:
                file.flush()
                os.fsync(file.fileno())
        self._count += 1

    def backwards(self) -> Iterator[tuple[bool, bytes]]:
        """The lines from the last to the first, each with whether its file has today's header."""
        for number in reversed(self._numbers()):
            content = self._path(number).read_bytes()
            same, lines = content.startswith(self._header), content.split(b"\n")[:-1]
            yield from ((same, line) for line in reversed(lines[bool(self._header) :]))
