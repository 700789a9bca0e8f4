"""Tables and charts as data: a method says what to show, and the report draws it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

__all__ = ["Chart", "Panel", "Series", "Table"]

Style = Literal["line", "dashed", "steps", "points", "crosses", "area", "bars", "level", "moment"]


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    type: str = field(default="table", init=False)


@dataclass(frozen=True)
class Series:
    """One curve. ``x`` and ``y`` are numbers, or the name of a column of the scenario's record.

    NaN breaks a line. ``area`` fills the polygon (x, y); ``level`` draws a horizontal line at each
    y and ``moment`` a vertical one at each x. Series with one label share a colour and a legend
    entry. ``notes`` are written beside the points. ``colour``, as #rrggbb, fixes the colour.
    """

    label: str
    x: Any = ()
    y: Any = ()
    style: Style = "line"
    notes: Sequence[str] = ()
    colour: str = ""


@dataclass(frozen=True)
class Panel:
    """One pair of axes, whose labels carry the units. ``rows`` names the y values 0, 1, ..."""

    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    rows: Sequence[str] = ()


@dataclass(frozen=True)
class Chart:
    """Panels under one title."""

    title: str
    panels: Sequence[Panel]
    caption: str = ""
    type: str = field(default="chart", init=False)


Exhibit = Table | Chart


def plain(value: Any) -> Any:
    """Return ``value`` as strict JSON holds it: lists, dicts, and None for NaN and infinity."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if dataclasses.is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    raise TypeError(f"a {type(value).__name__} cannot be stored as JSON")
