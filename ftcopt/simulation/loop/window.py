"""The recent part of a run that goes on without end."""

from __future__ import annotations

from typing import Any

import numpy as np

from ftcopt.arrays import Array


class Window(np.lib.mixins.NDArrayOperatorsMixin):
    """The rows of an array from ``start`` on, still indexed by their numbers, and its ``first``.

    Asking for another row by number is an error. In arithmetic, in a slice without a beginning and
    under a mask, it stands for the rows that are kept.
    """

    def __init__(self, kept: Array, start: int, first: Any) -> None:
        self.kept, self.start, self.first = kept, start, first

    def __len__(self) -> int:
        return self.start + len(self.kept)

    def __iter__(self) -> Any:
        return iter(self.kept)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.kept, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **more: Any) -> Any:
        plain = (item.kept if isinstance(item, Window) else item for item in inputs)
        return getattr(ufunc, method)(*plain, **more)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.kept, name)

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, int | np.integer) and rows == 0:
            return self.first[*rest]
        found = self.kept[self._shifted(rows), *rest]
        if isinstance(rows, slice) and rows.start is None and rows.step is None:
            return Window(found, self.start, self.first[*rest])
        return found

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        self.kept[self._shifted(rows), *rest] = value

    def _shifted(self, rows: Any) -> Any:
        if isinstance(rows, int) and rows >= self.start:
            return rows - self.start
        if isinstance(rows, slice):
            a, b = (None if end is None else self._shifted(end) for end in (rows.start, rows.stop))
            return slice(a, b, rows.step)
        if (rows := np.asarray(rows)).dtype == bool:
            return rows
        if ((rows >= 0) & (rows < self.start)).any():
            raise IndexError(f"a monitor has forgotten the samples before number {self.start}")
        return np.where(rows < 0, rows, rows - self.start)[()]
