"""One part of a design, with its matrices as arrays."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ftcopt.errors import InputError, listed, unknown


def find_part(names: Mapping[str, Collection[str]], wanted: str) -> tuple[str, str]:
    """(role, name) of the part ``wanted``, which is "ROLE.NAME" or the name alone."""
    parts = [(role, name) for role in names for name in names[role]]
    found = [(role, name) for role, name in parts if wanted in (name, f"{role}.{name}")]
    if not found:
        raise unknown("part", wanted, [name for _, name in parts])
    if len(found) > 1:
        raise InputError(f"{wanted!r} names several parts; write {listed(map('.'.join, found))}")
    return found[0]


class PartDesign(Mapping[str, Any]):
    """A table of ``design.json`` whose keys are attributes too, and whose numbers are arrays."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self._table = table

    def __getitem__(self, key: str) -> Any:
        return _with_arrays(self._table[key])

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        if key not in self._table:
            raise AttributeError(str(unknown("figure", key, self._table)))
        return self[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def __dir__(self) -> list[str]:
        return list(self._table)

    def __repr__(self) -> str:
        return f"<Design with {', '.join(self._table)}>"


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return PartDesign(value)
    if not isinstance(value, list):
        return value
    cells = np.array(value, dtype=object)
    if cells.size and all(cell is None or type(cell) in (int, float) for cell in cells.flat):
        # JSON holds null for a number that is not finite.
        return np.array(value, dtype=float if None in cells else None)
    return [_with_arrays(item) for item in value]
