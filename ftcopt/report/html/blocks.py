"""The pieces that a report is made of, drawn at a level of detail that keeps it small."""

from __future__ import annotations

import functools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftcopt.arrays import Array
from ftcopt.exhibits import Table, plain
from ftcopt.report.data.text import text
from ftcopt.report.plots.drawing import Plot, chart_plots
from ftcopt.report.plots.svg import draw, swatch

log = logging.getLogger(__name__)

Block = dict[str, Any]
# The width and height of a plot in pixels, by how many stand in a row.
SIZES = {2: (570, 310), 3: (380, 210)}
MAX_LEGEND = 48
MAX_CELL = 600
LONG, WIDE = 25, 14
MALFORMED = (LookupError, TypeError, ValueError, AttributeError)


@dataclass(frozen=True)
class Detail:
    """How much is shown: the strips that curves are thinned to, and how many of each thing."""

    coarseness: float
    further_signals: int
    rows: int
    plotted_scenarios: int


class TooLarge(Exception):
    """At this level of detail, the report would exceed its size."""


class Blocks:
    """Makes the blocks of the template, and gives up once they have used ``room`` bytes."""

    def __init__(self, detail: Detail, room: float) -> None:
        self.detail, self.room = detail, room

    def _spend(self, size: int) -> None:
        self.room -= size
        if self.room < 0:
            raise TooLarge

    def figure(
        self, plots: Sequence[Plot], title: str = "", caption: str = "", across: int = 3
    ) -> Block:
        """Plots in a grid under one legend."""
        keys: dict[tuple[str, str], str] = {}
        for plot in plots:
            for curve in plot.curves:
                if curve.label:
                    keys.setdefault((curve.label, curve.colour), curve.style)
        legend = [(swatch(style, colour), label) for (label, colour), style in keys.items()]
        drawn = []
        for plot in plots:
            drawn.append(draw(plot, *SIZES[across], self.detail.coarseness))
            self._spend(len(drawn[-1]))
        return {
            "type": "figure",
            "title": title,
            "caption": caption,
            "across": across,
            "plots": drawn,
            "legend": legend[:MAX_LEGEND],
            "unlisted": max(len(legend) - MAX_LEGEND, 0),
        }

    def table(self, table: Table | Mapping[str, Any], title: str | None = None) -> Block:
        """A table, cut short if it is very long."""
        data = plain(table) if isinstance(table, Table) else table
        width = min(len(data["columns"]), max(self.detail.rows // 4, 12))
        rows = [row[:width] for row in data["rows"][: self.detail.rows]]
        cells = [[_cell(value) for value in row] for row in rows]
        self._spend(sum(len(cell) + 10 for row in cells for cell in row))
        left = {"rows": len(data["rows"]) - len(rows), "columns": len(data["columns"]) - width}
        cut = " and ".join(f"{count} more {what}" for what, count in left.items() if count)
        notes = [data.get("caption", ""), f"The stored files have {cut}." if cut else ""]
        notes += [f"Scroll sideways for all {width} columns."] if width > WIDE else []
        return {
            "type": "table",
            "title": data["title"] if title is None else title,
            "caption": " ".join(filter(None, notes)),
            "columns": [text(column) for column in data["columns"][:width]],
            "numeric": [_numeric([row[i] for row in rows if i < len(row)]) for i in range(width)],
            "rows": cells,
        }

    def exhibits(
        self, exhibits: Iterable[Mapping[str, Any]], columns: Mapping[str, Array], across: int = 2
    ) -> list[Block]:
        """Methods' tables and charts, side by side as far as they fit."""
        blocks = [self._exhibit(exhibit, columns, across) for exhibit in exhibits]
        return [{"type": "flow", "blocks": blocks}] if blocks else []

    def _exhibit(
        self, exhibit: Mapping[str, Any], columns: Mapping[str, Array], across: int
    ) -> Block:
        # One that is malformed must not cost the whole report.
        try:
            if exhibit["type"] == "table":
                return compact(self.table(exhibit))
            plots = chart_plots(exhibit, columns)
            if any(curve.style == "area" or plot.rows for plot in plots for curve in plot.curves):
                across = 2
            across = across if len(plots) in (1, 2, 4) else 3
            return self.figure(plots, exhibit["title"], exhibit.get("caption", ""), across)
        except MALFORMED as error:
            words = f"The exhibit {exhibit.get('title')!r} cannot be shown: {error}"
            log.warning("%s", words)
            return notice(words)


def _cell(value: Any) -> str:
    words = text(value)
    return words if len(words) <= MAX_CELL else words[:MAX_CELL] + "…"


def _numeric(values: Sequence[Any]) -> bool:
    numbers = [
        isinstance(v, int | float) and not isinstance(v, bool) for v in values if v is not None
    ]
    return bool(numbers) and all(numbers)


def compact(table: Block) -> Block:
    """The table, folded away if it is long."""
    if len(table["rows"]) <= LONG:
        return table
    return folded(f"{table['title']} ({len(table['rows'])} rows)", [table | {"title": ""}])


def notice(words: str, items: Sequence[str] = ()) -> Block:
    """A paragraph that stands out, with a list under it if there are ``items``."""
    return {"type": "notice", "text": words, "points": items}


def finding(name: str, words: str, tone: str, anchor: str = "") -> Block:
    """What a reader came for, under a name that may link to the detail. The tone is a badge's."""
    return {"type": "finding", "name": name, "text": words, "tone": tone, "anchor": anchor}


def paragraph(words: str) -> Block:
    """Plain text."""
    return {"type": "paragraph", "text": words}


def facts(pairs: Mapping[str, Any]) -> Block:
    """Short statements by name; a list gives several, and empty ones are left out."""
    said = {
        name: [text(item) for item in (value if isinstance(value, list) else [value])]
        for name, value in pairs.items()
        if value not in (None, "", [], {})
    }
    return {"type": "facts", "facts": said}


def beside(left: list[Block], right: list[Block]) -> list[Block]:
    """Two columns, unless the right one is empty."""
    return [{"type": "pair", "sides": [left, right]}] if right else left


def folded(title: str, blocks: Sequence[Block]) -> Block:
    """Blocks behind a line that opens them."""
    return {"type": "folded", "title": title, "blocks": blocks}


def section(
    title: str, blocks: Sequence[Block], anchor: str = "", badges: Sequence[tuple[str, str]] = ()
) -> Block:
    """A heading over blocks. A badge is a word and its tone: good, bad, warn or plain."""
    return {"type": "section", "title": title, "blocks": blocks, "anchor": anchor, "badges": badges}


@functools.cache
def template(name: str) -> Any:
    """A template that shows blocks, and escapes all text in them."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template(name)
