"""A plot as arrays and colours, ready for SVG or Matplotlib, and how an exhibit becomes one."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import unknown
from ftcopt.report.data.text import text

MAX_BEYOND = 3
INK, GREY, PALE, RED = "#17324d", "#6b7785", "#b9c2cc", "#c62828"
PALETTE = (
    *("#1f6fb5", "#e07b00", "#1a9467", "#9b4fb8", "#00a3b8", "#8c5a2b", "#d6569b", "#7d8c00"),
    *("#283593", "#d4b000", "#00594d", "#f2866b", "#7fb2f0", "#5c1a4b", "#74c365", "#444444"),
)


@dataclass(frozen=True)
class Curve:
    """A series of :mod:`ftcopt.exhibits`, resolved. One without a label has no legend entry."""

    label: str
    x: Array
    y: Array
    style: str = "line"
    colour: str = INK
    notes: Sequence[str] = ()


@dataclass
class Plot:
    """One pair of axes. ``moments`` are drawn only where they fall within the data."""

    x_label: str
    y_label: str
    curves: list[Curve] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False
    x_range: Sequence[float | None] | None = None
    y_range: Sequence[float | None] | None = None
    rows: Sequence[str] = ()


def curve(
    label: str, x: Any, y: Any, style: str = "line", colour: str = INK, notes: Sequence[str] = ()
) -> Curve:
    """A curve from any numbers, None standing for NaN."""
    x, y = (np.asarray(values, dtype=float).ravel() for values in (x, y))
    if style not in ("level", "moment") and len(x) != len(y):
        raise ValueError(f"the series {label!r} has {len(x)} x values and {len(y)} y values")
    return Curve(label, x, y, style, colour, notes)


def colours(labels: Iterable[str]) -> dict[str, str]:
    """A colour for each label, in the order of first appearance."""
    return dict(zip(dict.fromkeys(labels), itertools.cycle(PALETTE)))


def extent(arrays: Iterable[Array]) -> tuple[float, float] | None:
    """The least and the greatest finite value, if there is one."""
    finite = (values[np.isfinite(values)] for values in arrays)
    ends = [float(end) for values in finite if values.size for end in (values.min(), values.max())]
    return (min(ends), max(ends)) if ends else None


def beyond(plot: Plot) -> Iterator[tuple[bool, int, str, str]]:
    """Notes on what leaves the range shown, so that no peak or limit is hidden.

    Each is (whether it is above, its rank on that side, its words, its colour).
    """
    low, high = np.array(plot.y_range or (None, None), dtype=float)
    for sign, arrow, edge in ((1, "↑", high), (-1, "↓", low)):
        found: dict[str, tuple[float, str]] = {}
        for c in plot.curves:
            if c.style == "moment":
                continue
            y = sign * (c.y if c.style == "level" else c.y[np.isfinite(c.x)])
            if (outside := y[y > sign * edge]).size:
                peak = (float(outside.max()), c.colour)
                found[c.label] = max(peak, found.get(c.label, peak))
        furthest = sorted(found.items(), key=lambda item: -item[1][0])
        for rank, (label, (value, colour)) in enumerate(furthest[:MAX_BEYOND]):
            yield sign > 0, rank, f"{arrow} {label} {text(sign * value, 4)}", colour


def chart_plots(chart: Mapping[str, Any], columns: Mapping[str, Array]) -> list[Plot]:
    """The panels of a stored chart, whose series may name ``columns``."""

    def values(given: Any) -> Any:
        if isinstance(given, str) and given not in columns:
            raise unknown("column", given, columns)
        return columns[given] if isinstance(given, str) else given

    colour = colours(series["label"] for panel in chart["panels"] for series in panel["series"])
    plots = []
    for panel in chart["panels"]:
        options = {key: panel[key] for key in ("log_x", "log_y", "y_range", "rows") if key in panel}
        plot = Plot(panel["x_label"], panel["y_label"], **options)
        for series in panel["series"]:
            x, y, label = values(series.get("x", ())), values(series.get("y", ())), series["label"]
            style, notes = series.get("style", "line"), series.get("notes", ())
            fixed = re.fullmatch("#[0-9a-fA-F]{6}", str(series.get("colour")))
            shade = fixed[0] if fixed else colour[label]
            plot.curves.append(curve(label, x, y, style, shade, notes))
        plots.append(plot)
    return plots
