"""Tables in which a long range of members, such as the trays of a column, takes one row."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

from ftcopt.errors import folded
from ftcopt.exhibits import Table, plain
from ftcopt.report.data.text import text

LEAST = 7


def with_members_folded(table: Table, spanned: Sequence[str] = ()) -> Table:
    """Rows fold if they differ only in their member, or in the ``spanned`` columns of numbers."""
    spans = {i for i, column in enumerate(table.columns) if column in spanned}

    def likeness(row: Sequence[Any]) -> list[str]:
        own = str(row[0]).rpartition(" ")[2]
        return [str(cell).replace(own, "") for i, cell in enumerate(row) if i not in spans]

    rows = []
    for _, alike in itertools.groupby(table.rows, likeness):
        waiting = list(alike)
        for label, count in folded((str(row[0]) for row in waiting), LEAST):
            (first, *others), waiting = waiting[:count], waiting[count:]
            if others:
                own, whole = (name.rpartition(" ")[2] for name in (first[0], label))
                first = [
                    _span(cells) if i in spans else whole if cells[0] == own else cells[0]
                    for i, cells in enumerate(zip(first, *others, strict=True))
                ]
                first[0] = label
            rows.append(first)
    return dataclasses.replace(table, rows=rows)


def _span(values: Sequence[Any]) -> Any:
    low, high = (text(plain(end(values))) for end in (min, max))
    return values[0] if low == high else f"{low} to {high}"
