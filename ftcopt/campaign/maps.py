"""Coverage maps: the runs of each case over its first two axes, coloured by class."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ftcopt.campaign.cases import Case
from ftcopt.campaign.judge import CLASSES
from ftcopt.campaign.plan import RunPlan
from ftcopt.campaign.settings import label
from ftcopt.campaign.tally import RESCUED, Tallies, Tally
from ftcopt.exhibits import Chart, Panel, Series, Style
from ftcopt.plant import Plant
from ftcopt.report.data.text import labelled

CRITERION_NAMES = {
    "safe": "limits kept",
    "recovered": "recovered",
    "unaided": "limits kept unaided",
}
MAX_PANELS = 6
_NAMES = CLASSES | {RESCUED: "saved, but not recovered"}
_LOOKS: dict[str, tuple[Style, str]] = {
    "safe-unaided": ("points", "#1a9467"),
    "needless": ("points", "#7fb2f0"),
    "saved": ("points", "#283593"),
    RESCUED: ("points", "#9b4fb8"),
    "not-recovered": ("points", "#e0a100"),
    "broken": ("crosses", "#c62828"),
    "no-verdict": ("crosses", "#222222"),
}
_BORDERS = {"recovered": "#e0a100", "unaided": "#283593", "safe": "#c62828"}


def axis_name(plant: Plant, case: Case, key: str) -> str:
    """The name of an axis, with its unit where that is known."""
    group, _, name = key.partition(".")
    if key == "size":
        what = case.target if case.effect == "value" else f"{case.target} {case.effect}"
        return labelled(what, case.unit)
    if key == "rate" and plant.time_unit:
        return labelled(key, f"{case.unit or 1}/{plant.time_unit}")
    if key.rpartition(".")[2] in ("onset", "lasts", "duration", "at", "until", "delay"):
        return labelled(key, "" if group == "parameters" else plant.time_unit)
    return labelled(key, plant.units.get(name, "") if group in ("start", "signals") else "")


def coverage_maps(tallies: Tallies) -> Iterator[Chart]:
    """A chart for each case in which something varies, with a panel for each design."""
    plan = tallies.plan
    for i, case in enumerate(plan.cases):
        if not (case.varied and plan.counts[i]):
            continue
        own = [row[i] for row in tallies.by_design]
        ranked = [case.border or "", *own[0].lines, *sorted(case.varied, key="onset".__eq__)]
        keys = [key for key in dict.fromkeys(ranked) if key in case.varied]
        # Numbers go along the bottom, since only the side can be labelled with names.
        numeric = [key for key in keys if case.axes[key].ends]
        x = numeric[0] if numeric else None
        rest = [key for key in keys if key != x]
        y = rest.pop(0) if rest else None
        notes = [f"Also varied: {', '.join(rest)}."] if rest else []
        if any(sum(map(len, tally.dots.values())) < tally.runs for tally in own):
            notes.append("Of a large class, only a sample is drawn.")
        panels = [_panel(plan, tally, x, y) for tally in own]
        if any(series.style == "moment" for panel in panels for series in panel.series):
            notes.append("An upright line marks the failure nearest to the healthy value.")
        for first in range(0, len(panels), MAX_PANELS):
            title = f"Coverage map: {case.name}"
            yield Chart(title, panels[first : first + MAX_PANELS], " ".join(notes))


def _panel(plan: RunPlan, tally: Tally, x: str | None, y: str | None) -> Panel:
    """The runs of one design and its borders. A missing axis is replaced by the least margin."""
    case = tally.case
    names = [label(v) for v in case.axes[y].values or ()] if y and not case.axes[y].ends else []

    def place(key: str | None, values: Mapping[str, Any], margin: float | None = None) -> float:
        if key is None:
            return margin or 0.0
        return names.index(label(values[key])) if names and key == y else values[key]

    series = []
    for name, (style, colour) in _LOOKS.items():
        if rows := [dot[2] for dot in sorted(tally.dots.get(name, ()), key=lambda dot: dot[1])]:
            xs, ys = (
                [place(key, case.reached(r.task.values), r.outcome.least_margin) for r in rows]
                for key in (x, y)
            )
            series.append(Series(_NAMES[name], xs, ys, style, colour=colour))
    for criterion, colour in _BORDERS.items():
        words = f"border: {CRITERION_NAMES[criterion]}"
        found = [border for border in tally.all_borders() if border.criterion == criterion]
        for end in dict.fromkeys(border.end for border in found):
            side = [(b.value(b.failed), b.cell) for b in found if b.end == end and b.failed]
            if tally.lines == [y] and len(side) > 1:
                ys, xs = map(list, zip(*sorted((place(y, c), v) for v, c in side), strict=True))
                series.append(Series(words, xs, ys, "dashed", colour=colour))
            elif side:
                nearest = min((value for value, _ in side), key=lambda v: abs(v - case.origin))
                series.append(Series(words, [nearest], style="moment", colour=colour))
    plant = plan.study.plant
    across, up = ("least margin" if key is None else axis_name(plant, case, key) for key in (x, y))
    return Panel(
        across + (f", {plan.designs[tally.design]}" if len(plan.designs) > 1 else ""),
        up,
        series,
        log_x=x is not None and case.axes[x].log,
        log_y=y is not None and case.axes[y].log,
        rows=names,
    )
