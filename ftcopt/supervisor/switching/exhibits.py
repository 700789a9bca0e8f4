"""The exhibits of the switching supervisor: its decisions, and the regions behind them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.sets.findings import Findings
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.recovery import TestsRecovery
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.fallbacks import Fallback

MAX_PLANES = 2
MAX_POINTS = 1500

Decisions = Sequence[Decision]


def configurations_table(context: Context, regions: Mapping[str, str | None]) -> Table:
    """What each configuration drives, and by what it is judged."""
    rows = []
    for name, region in regions.items():
        controller = context.controllers[name]
        test, evidence = "its own test" if isinstance(controller, TestsRecovery) else "none", ""
        if region is not None:
            found = context.safe_set(region, usable=False)
            test, evidence = region, found.evidence if found.status == "ok" else found.status
        rows.append([name, ", ".join(controller.driven(context.plant)), test, evidence])
    columns = ["configuration", "inputs", "region", "evidence"]
    return Table("Control configurations", columns, rows, "In order of preference.")


def show_tables(run: Run, plant: Plant, decisions: Decisions) -> None:
    """What was decided, and how each fallback was judged."""
    unit = f" ({plant.time_unit})" if plant.time_unit else ""
    taken, judged = [], []
    for d in decisions:
        cause = f"{d.unit}: {d.cause}" if d.unit else d.cause
        taken.append([d.time, cause, d.delay, d.chosen or "none", d.outcome])
        for name, entry in d.fallbacks.items():
            answer = f"{'yes' if entry.recovers else 'no'}: {entry.reason}"
            margin = "" if entry.margin is None else entry.margin
            judged.append([d.time, name, answer, margin, entry.evidence, _delays(d, name)])
    caption = "The delay includes the time to detect the failure, where its onset is known."
    columns = [f"time{unit}", "cause", f"delay{unit}", "taken", "outcome"]
    run.show(Table("Decisions", columns, taken, caption))
    if judged:
        columns = [f"time{unit}", "fallback", "can recover", "margin", "evidence"]
        caption = "A region is cautious: a fallback may well recover after a longer delay."
        run.show(Table("Fallbacks", [*columns, f"admissible delays{unit}"], judged, caption))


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
        caption += " Regions are projections: a point inside an outline may lie outside the region."
    if not panels:
        panels, caption = [_line(context, fallbacks, decisions)], "Levels are the regions' edges."
    run.show(Chart(title, panels, caption))


def _line(context: Context, fallbacks: Mapping[str, Fallback], decisions: Decisions) -> Panel:
    (state,) = context.plant.states
    series = [Series(state, "t", f"{context.name}.{state}")]
    for name, fallback in fallbacks.items():
        if fallback.region and (span := Findings.read(fallback.region.details).span.get(state)):
            series.append(Series(name, y=list(span), style="level"))
    times = [d.time for d in decisions]
    due = [d.time + d.delay - d.detection_time for d in decisions]
    at, then = [d.state[state] for d in decisions], [d.predicted[state] for d in decisions]
    series.append(Series("at the decision", times, at, "points"))
    series.append(Series("predicted after the delay", due, then, "crosses"))
    return Panel(context.plant.label("t"), context.plant.label(state), series)


def _delays(decision: Decision, name: str) -> str:
    examined = max(decision.delays_examined or [0.0])
    parts = [
        f"{low:.4g} to {'at least ' if high >= examined else ''}{high:.4g}"
        for low, high in decision.fallbacks[name].delays or ()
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
    # Equal steps along the path keep fast transients smooth and a long rest small.
    lengths = np.abs(np.diff(path) / (np.ptp(path, axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    travelled = np.cumsum(np.append(0, np.nan_to_num(lengths)))
    kept = np.diff(np.floor(travelled / (travelled[-1] + 1e-300) * MAX_POINTS), prepend=-1) > 0
    for label, on in running.items():
        shown = on | np.append(False, on[:-1])
        if shown.any():
            edge = np.diff(shown, prepend=False) | np.diff(shown, append=False)
            series.append(Series(label, *np.where(shown, path, np.nan)[:, (kept & shown) | edge]))
    notes = [f"{d.time:.4g} {context.plant.time_unit}".strip() for d in decisions]
    at = [[d.state[name] for d in decisions] for name in (x, y)]
    then = [[d.predicted[name] for d in decisions] for name in (x, y)]
    series.append(Series("at the decision", at[0], at[1], "points", notes))
    series.append(Series("predicted after the delay", then[0], then[1], "crosses"))
    return Panel(context.plant.label(x), context.plant.label(y), series)
