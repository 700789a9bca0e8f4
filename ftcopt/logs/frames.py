"""A pandas frame, a dictionary of columns or a Parquet file, as a sheet."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.logs.sheets import Block, Sheet, block_sizes, cell_text


class _FrameBlock(Block):
    """Rows of a frame. Only the cells that are asked for become text."""

    def __init__(self, lines: np.ndarray, frame: Any) -> None:
        super().__init__(lines, [])
        self._frame = frame
        self._cells: Any = None

    def row(self, index: int) -> list[str]:
        if self._cells is None:
            self._cells = self._frame.astype(object).where(self._frame.notna(), None).to_numpy()
        return [cell_text(value) for value in self._cells[index]]

    def widths(self) -> np.ndarray:
        return np.full(len(self.lines), self._frame.shape[1])

    def text(self, at: int) -> list[str]:
        column = self._frame.iloc[:, at]
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if missing else cell_text(value) for value, missing in pairs]

    def stored(self, at: int, decimal: str = ".") -> Array | None:
        column = self._frame.iloc[:, at]
        return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else None

    def only(self, wanted: np.ndarray) -> Block:
        return _FrameBlock(self.lines[wanted], self._frame.iloc[wanted])


def frame_sheet(source: Any) -> Sheet:
    """The sheet of anything that pandas makes a frame of. An index of times is a column."""
    import pandas

    try:
        frame = pandas.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"a log is a file, a frame or a dictionary of columns ({error})") from None
    index = frame.index
    if any(name is not None for name in index.names) or index.dtype.kind in "mM":
        frame = frame.reset_index(drop=index.name in frame.columns, allow_duplicates=True)

    def blocks() -> Iterator[Block]:
        yield Block(np.array([1]), [[str(title) for title in frame.columns]])
        first = 0
        for size in block_sizes():
            if not len(some := frame.iloc[first : first + size]):
                return
            yield _FrameBlock(first + 2 + np.arange(len(some)), some)
            first += size

    return Sheet("", ".", blocks, headed=True)


def parquet_sheet(path: Path) -> Sheet:
    """The sheet of a Parquet file."""
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            frame = pyarrow.parquet.ParquetFile(file).read(use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"is no readable Parquet file ({reason}); save it again") from None
    return frame_sheet(frame)
