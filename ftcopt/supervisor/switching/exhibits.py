"""The exhibits of the switching supervisor: its decisions, and the regions behind them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.sets.findings import Findings
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.recovery import TestsRecovery
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.design import has_law
from ftcopt.supervisor.switching.fallbacks import Fallback

MAX_PLANES = 2
MAX_POINTS = 1500


def configurations_table(context: Context, regions: Mapping[str, str | None]) -> Table:
    """What each configuration drives, and by what it is judged."""
    rows = []
    for name, region in regions.items():
        controller = context.controllers[name]
        test, evidence = "its own test" if isinstance(controller, TestsRecovery) else "none", ""
        if test == "none" and has_law(controller):
            test, evidence = "a simulation", "simulated"
        if region is not None:
            found = context.safe_set(region, usable=False)
            test, evidence = region, found.evidence if found.status == "ok" else found.status
        rows.append([name, ", ".join(controller.driven(context.plant)), test, evidence])
    columns = ["configuration", "inputs", "region", "evidence"]
    return Table("Control configurations", columns, rows, "In order of preference.")


def show_tables(run: Run, plant: Plant, decisions: Sequence[Decision]) -> None:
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


def _delays(decision: Decision, name: str) -> str:
    examined = max(decision.delays_examined or [0.0])
    parts = [
        f"{low:.4g} to {'at least ' if high >= examined else ''}{high:.4g}"
        for low, high in decision.delays[name]
    ]
    return ", ".join(parts) or "none"


@dataclass(frozen=True)
class RegionChart:
    """The regions, the path and the predictions; over time where there is only one state."""

    run: Run
    context: Context
    fallbacks: Mapping[str, Fallback]
    decisions: Sequence[Decision]

    def show(self, title: str) -> None:
        """Add the chart to the run's part of the report."""
        ode = self.context.plant.ode
        states = (*ode.declared, *ode.algebraic)
        regions = {name: each.region for name, each in self.fallbacks.items() if each.region}
        if len(states) == 1:
            panel = self._line(regions, *states)
            return self.run.show(Chart(title, [panel], "Levels are the regions' edges."))
        pairs = ((o["x"], o["y"]) for region in regions.values() for o in region.outlines)
        counts = Counter(pair for pair in pairs if set(pair) <= set(states))
        planes = [plane for plane, _ in counts.most_common(MAX_PLANES)] or [self._plane_of(states)]
        caption = "The path is what the supervisor saw, coloured by the configuration that ran."
        if any(len(region.variables) > 2 for region in regions.values()):
            caption += " Regions are projections: a point inside an outline may lie outside them."
        return self.run.show(Chart(title, [self._plane(regions, *xy) for xy in planes], caption))

    def _plane_of(self, states: Sequence[str]) -> tuple[str, ...]:
        """Where no region gives a plane: two states, and measured ones if there are any."""
        return tuple(sorted(states, key=lambda name: name not in self.context.plant.direct)[:2])

    def _line(self, regions: Mapping[str, SafeSet], state: str) -> Panel:
        series = [Series(state, "t", f"{self.context.name}.{state}")]
        for name, region in regions.items():
            if span := Findings.read(region.details).span.get(state):
                series.append(Series(name, y=list(span), style="level"))
            elif region.A is not None and state in region.variables:
                ends = np.array(region.halfspaces.bounds())[:, region.variables.index(state)]
                series.append(Series(name, y=ends.tolist(), style="level"))
        return self._panel(series, "t", state)

    def _plane(self, regions: Mapping[str, SafeSet], x: str, y: str) -> Panel:
        series = []
        for name, region in regions.items():
            for outline in region.outlines:
                if {outline["x"], outline["y"]} == {x, y}:
                    points = np.array(outline["points"]).T[:: 1 if outline["x"] == x else -1]
                    series.append(Series(name, points[0], points[1], "area"))
        path = np.array([self.run.column(f"{self.context.name}.{name}") for name in (x, y)])
        running = {name: self.run.column(f"{name}.running") > 0 for name in self.fallbacks}
        running["none of them"] = sum(running.values(), np.zeros(path.shape[1])) == 0
        # Equal steps along the path keep fast transients smooth and a long rest small.
        lengths = np.abs(np.diff(path) / (np.ptp(path, axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        travelled = np.cumsum(np.append(0, np.nan_to_num(lengths)))
        kept = np.diff(np.floor(travelled / (travelled[-1] + 1e-300) * MAX_POINTS), prepend=-1) > 0
        for label, on in running.items():
            shown = on | np.append(False, on[:-1])
            if shown.any():
                edge = np.diff(shown, prepend=False) | np.diff(shown, append=False)
                points = np.where(shown, path, np.nan)[:, (kept & shown) | edge]
                series.append(Series(label, *points))
        return self._panel(series, x, y)

    def _panel(self, series: list[Series], x: str, y: str) -> Panel:
        """The series with the decisions marked. ``x`` may be "t"."""
        plant, decisions = self.context.plant, self.decisions
        at = [d.state | {"t": d.time} for d in decisions]
        then = [d.predicted | {"t": d.time + d.delay - d.detection_time} for d in decisions]
        notes = [f"{d.time:.4g} {plant.time_unit}".strip() for d in decisions if x != "t"]
        xs, ys = ([[point[key] for point in points] for points in (at, then)] for key in (x, y))
        series.append(Series("at the decision", xs[0], ys[0], "points", notes))
        series.append(Series("predicted after the delay", xs[1], ys[1], "crosses"))
        return Panel(plant.label(x), plant.label(y), series)
