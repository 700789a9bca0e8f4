"""Sets in the plane of two variables, with the trajectories on them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.text import labelled
from ftcopt.report.plots.drawing import INK, PALETTE, RED, Curve, Plot, curve, extent
from ftcopt.report.plots.timeplots import EVENT_COLOURS, running

Plane = tuple[str, str]
SET_COLOURS = ("#5b8db8", "#d9a441", "#69a882", "#a583bd", "#c98a8a", "#7fb9bf", "#a3a35c")
MAX_NAMED = 12
# As a share of the axes: runs whose marks are nearer than this share one tag.
NEAR = 0.05


def _modes(result: RunRecord) -> dict[str, np.ndarray]:
    """For each combination of controllers that ran, the samples at which it did."""
    on = running(result)
    if not on or not len(result["t"]):
        return {"trajectory": np.ones(len(result["t"]), dtype=bool)}
    flags = np.column_stack(list(on.values()))
    changes = np.flatnonzero(np.append(True, (flags[1:] != flags[:-1]).any(axis=1)))
    modes = {}
    for row in dict.fromkeys(map(tuple, flags[changes].tolist())):
        names = " + ".join(name for name, flag in zip(on, row, strict=True) if flag)
        modes[f"{names or 'no controller'} running"] = (flags == row).all(axis=1)
    return modes


def mode_colours(results: Sequence[RunRecord]) -> dict[str, str]:
    """One colour for each combination of controllers, throughout a report."""
    modes = dict.fromkeys(mode for result in results if result.columns for mode in _modes(result))
    return dict(zip(modes, itertools.cycle(c for c in PALETTE if c != EVENT_COLOURS["switch"])))


def planes(design: DesignRecord, name: str) -> list[Plane]:
    """The pairs of variables in which a set has an outline."""
    outlines = design.data["sets"][name].get("outlines", ())
    return list(dict.fromkeys((outline["x"], outline["y"]) for outline in outlines))


def _outline(found: Mapping[str, Any], plane: Plane) -> np.ndarray:
    pieces = [
        np.array([*outline["points"], [None, None]], dtype=float)
        for outline in found.get("outlines", ())
        if (outline["x"], outline["y"]) == plane
    ]
    return np.concatenate([np.zeros((0, 2)), *pieces]).T


def traced(result: RunRecord, plane: Plane) -> list[np.ndarray]:
    """The run's path in ``plane``, if it has one: true values, or a replay's measurements."""
    found = [result.columns.get(name, result.columns.get(f"{name}.measured")) for name in plane]
    path = [values for values in found if values is not None]
    return path if len(path) == 2 else []


def _trajectory(result: RunRecord, plane: Plane, colour: Mapping[str, str]) -> list[Curve]:
    x, y = traced(result, plane)
    curves = []
    for mode, on in _modes(result).items():
        # A mode lasts until the sample at which the next begins.
        shown = on | np.append(False, on[:-1])
        curves.append(curve(mode, np.where(shown, x, np.nan), y, "line", colour[mode]))
    if len(x) and (times := [event["time"] for event in result.events("switch")]):
        at = [np.interp(times, result["t"], values) for values in (x, y)]
        curves.append(curve("switch", at[0], at[1], "points", EVENT_COLOURS["switch"]))
    return curves


def set_plot(
    design: DesignRecord,
    names: Sequence[str],
    plane: Plane,
    results: Sequence[RunRecord],
    colour: Mapping[str, str],
) -> Plot:
    """The sets ``names`` in ``plane``, with the operating point, counterexamples and limits."""
    plant, sets = design.data["plant"], design.data["sets"]
    across, up = (labelled(name, plant["units"].get(name, "")) for name in plane)
    plot = Plot(across, up)
    outlines = {name: _outline(sets[name], plane) for name in names}
    for name, (x, y) in outlines.items():
        shade = SET_COLOURS[list(sets).index(name) % len(SET_COLOURS)]
        status = sets[name]["status"]
        words = name if status == "ok" else f"{name} ({status})"
        if len(x):
            plot.curves.append(curve(words, x, y, "area", shade))
    results = [result for result in results if traced(result, plane)]
    for result in results:
        plot.curves += _trajectory(result, plane, colour)
    point = design.operating_point
    if set(plane) <= set(point):
        plot.curves.append(curve("operating point", point[plane[0]], point[plane[1]], "points"))
    for name in names:
        example = _flattened(sets[name].get("counterexample") or {})
        if all(isinstance(example.get(key), int | float) for key in plane):
            x, y = (example[key] for key in plane)
            plot.curves.append(curve("counterexample", x, y, "crosses", RED))
    anchors = [c for c in plot.curves if c.style == "area" or c.label == "operating point"]
    plot.x_range = _window([c.x for c in anchors], [c.x for c in plot.curves])
    plot.y_range = _window([c.y for c in anchors], [c.y for c in plot.curves])
    if 1 < len(results) <= MAX_NAMED:
        plot.curves += _tags([result for result in results if len(result["t"])], plane, plot)
    for name, style in zip(plane, ("moment", "level"), strict=True):
        bounds = [v for v in plant.get("limits", {}).get(name, {}).values() if v is not None]
        if bounds:
            plot.curves.append(curve("limit", bounds, bounds, style, RED))
    return plot


def _flattened(example: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a counterexample by name; of several tables, the first counts."""
    tables = [example, *(value for value in example.values() if isinstance(value, Mapping))]
    return {key: value for table in reversed(tables) for key, value in table.items()}


def _window(anchors: Sequence[np.ndarray], everything: Sequence[np.ndarray]) -> list[float] | None:
    """All that is drawn, unless a runaway would shrink the sets to a speck."""
    inner, outer = extent(anchors), extent(everything)
    if inner is None or outer is None or inner[0] == inner[1]:
        return None
    reach = 3.5 * (inner[1] - inner[0])
    low, high = max(outer[0], inner[0] - reach), min(outer[1], inner[1] + reach)
    return [low - 0.07 * (high - low), high + 0.07 * (high - low)]


def _tags(results: Sequence[RunRecord], plane: Plane, plot: Plot) -> list[Curve]:
    """A number on each run, which the legend explains. Names would cover the paths."""
    points = np.array([_furthest(result, plane, plot) for result in results]).reshape(-1, 2)
    drawn = extent(c.x for c in plot.curves), extent(c.y for c in plot.curves)
    windows = zip((plot.x_range, plot.y_range), drawn, strict=True)
    near = NEAR * np.array([np.ptp(np.array(given or own or 0.0)) for given, own in windows])
    groups: dict[int, list[str]] = {}
    for i, point in enumerate(points):
        first = next((k for k in groups if (np.abs(points[k] - point) <= near).all()), i)
        groups.setdefault(first, []).append(str(i + 1))
    return [
        curve(f"{i + 1}: {result.name}", x, y, "crosses", INK, [", ".join(groups.get(i, ()))])
        for i, (result, (x, y)) in enumerate(zip(results, points, strict=True))
    ]


def _furthest(result: RunRecord, plane: Plane, plot: Plot) -> tuple[float, float]:
    """The visible point of a run that is furthest from where it started."""
    distance = np.zeros(len(result["t"]))
    x, y = traced(result, plane)
    for values, window in ((x, plot.x_range), (y, plot.y_range)):
        low, high = np.array(window or (-np.inf, np.inf), dtype=float)
        visible = (values >= low) & (values <= high)
        distance += np.where(visible, np.abs(values - values[0]) / (high - low), -np.inf)
    i = int(np.nan_to_num(distance, nan=-np.inf).argmax())
    return x[i], y[i]
