"""The exhibits of the switching supervisor: its decisions, and the regions behind them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.sets.findings import Findings
from ftcopt.simulation import Context, Run
from ftcopt.supervisor.switching.fallbacks import Fallback

MAX_PLANES = 2
MAX_POINTS = 1500

Decisions = Sequence[Mapping[str, Any]]


def show_decisions(
    run: Run, context: Context, fallbacks: Mapping[str, Fallback], decisions: Decisions
) -> None:
    """Add the tables and the chart to the run's part of the report."""
    show_tables(run, context, decisions)
    show_regions(run, "Regions and decisions", context, fallbacks, decisions)


def show_tables(run: Run, context: Context, decisions: Decisions) -> None:
    """What was decided, and how each fallback was judged."""
    unit = f" ({context.plant.time_unit})" if context.plant.time_unit else ""
    rows = [
        [d["time"], d["cause"], d["delay"], d["chosen"] or "none", d["outcome"]] for d in decisions
    ]
    caption = "The delay includes the time to detect the failure, where its onset is known."
    columns = [f"time{unit}", "cause", f"delay{unit}", "taken", "outcome"]
    run.show(Table("Decisions", columns, rows, caption))
    rows = [
        [
            d["time"],
            name,
            f"{'yes' if entry['recovers'] else 'no'}: {entry['reason']}",
            "" if entry["margin"] is None else entry["margin"],
            entry["evidence"],
            _delays(entry["delays"], d["delays_examined"][1]),
        ]
        for d in decisions
        for name, entry in d["fallbacks"].items()
    ]
    if rows:
        columns = [f"time{unit}", "fallback", "can recover", "margin", "evidence"]
        caption = "A region is cautious: a fallback may well recover after a longer delay."
        run.show(Table("Fallbacks", [*columns, f"delays it could bear{unit}"], rows, caption))


def show_regions(
    run: Run,
    title: str,
    context: Context,
    fallbacks: Mapping[str, Fallback],
    decisions: Decisions,
) -> None:
    """The regions, the path and the predictions; over time where there is only one state."""
    panels = [_plane(run, context, fallbacks, decisions, *xy) for xy in _planes(context, fallbacks)]
    caption = "The path is what the supervisor saw, in the colour of the configuration that ran."
    if any(f.region is not None and len(f.region.variables) > 2 for f in fallbacks.values()):
        caption += " Regions are shadows: a point inside an outline may lie outside the region."
    if not panels:
        panels, caption = [_line(context, fallbacks, decisions)], "Levels are the regions' edges."
    run.show(Chart(title, panels, caption))


def _line(context: Context, fallbacks: Mapping[str, Fallback], decisions: Decisions) -> Panel:
    (state,) = context.plant.states
    series = [Series(state, "t", f"{context.name}.{state}")]
    for name, fallback in fallbacks.items():
        if fallback.region and (span := Findings.read(fallback.region.details).span.get(state)):
            series.append(Series(name, y=list(span), style="level"))
    times = [d["time"] for d in decisions]
    due = [d["time"] + d["delay"] - d["detection_time"] for d in decisions]
    at, then = ([d[key][state] for d in decisions] for key in ("state", "predicted"))
    series.append(Series("at the decision", times, at, "points"))
    series.append(Series("predicted after the delay", due, then, "crosses"))
    return Panel(context.plant.label("t"), context.plant.label(state), series)


def _delays(intervals: Sequence[Sequence[float]], examined: float) -> str:
    parts = [
        f"{low:.4g} to {'at least ' if high >= examined else ''}{high:.4g}"
        for low, high in intervals
    ]
    return ", ".join(parts) or "none"


def _planes(context: Context, fallbacks: Mapping[str, Fallback]) -> list[tuple[str, str]]:
    states = context.plant.states
    counts = Counter(
        (outline["x"], outline["y"])
        for fallback in fallbacks.values()
        for outline in (fallback.region.outlines if fallback.region else ())
        if {outline["x"], outline["y"]} <= set(states)
    )
    found = [plane for plane, _ in counts.most_common(MAX_PLANES)]
    return found or ([(states[0], states[1])] if len(states) > 1 else [])


def _plane(
    run: Run,
    context: Context,
    fallbacks: Mapping[str, Fallback],
    decisions: Decisions,
    x: str,
    y: str,
) -> Panel:
    series = []
    for name, fallback in fallbacks.items():
        for outline in fallback.region.outlines if fallback.region else ():
            if {outline["x"], outline["y"]} == {x, y}:
                points = np.array(outline["points"]).T[:: 1 if outline["x"] == x else -1]
                series.append(Series(name, points[0], points[1], "area"))
    path = np.array([run.column(f"{context.name}.{name}") for name in (x, y)])
    running = {name: run.column(f"{name}.running") > 0 for name in fallbacks}
    running["none of them"] = ~np.any([np.zeros(path.shape[1], bool), *running.values()], axis=0)
    # Equal steps along the path keep fast stretches smooth and a long rest small.
    lengths = np.abs(np.diff(path) / (np.ptp(path, axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    travelled = np.cumsum(np.append(0, np.nan_to_num(lengths)))
    kept = np.diff(np.floor(travelled / (travelled[-1] + 1e-300) * MAX_POINTS), prepend=-1) > 0
    for label, on in running.items():
        shown = on | np.append(False, on[:-1])
        if shown.any():
            edge = np.diff(shown, prepend=False) | np.diff(shown, append=False)
            series.append(Series(label, *np.where(shown, path, np.nan)[:, (kept & shown) | edge]))
    notes = [f"{d['time']:.4g} {context.plant.time_unit}".strip() for d in decisions]
    at, then = ([[d[key][n] for d in decisions] for n in (x, y)] for key in ("state", "predicted"))
    series.append(Series("at the decision", at[0], at[1], "points", notes))
    series.append(Series("predicted after the delay", then[0], then[1], "crosses"))
    return Panel(context.plant.label(x), context.plant.label(y), series)
