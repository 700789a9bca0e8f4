"""The report of ``ftcopt protect``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from markupsafe import Markup

from ftcopt.exhibits import Chart, Panel, Series, Table, plain
from ftcopt.protection import exhibits
from ftcopt.protection.exhibits import Summary
from ftcopt.report.data.text import quantity
from ftcopt.report.html.blocks import (
    Block,
    Blocks,
    facts,
    folded,
    notice,
    paragraph,
    section,
    template,
)
from ftcopt.report.html.page import DETAILS
from ftcopt.report.plots.drawing import GREY, INK, PALETTE, RED

WIDTH = 150
# Each moment of a timeline: its key, its words, its colour, and its mark as a path from the axis.
_MOMENTS = (
    ("detected_after", "noticed", PALETTE[0], "l-4-9h8z"),
    ("acted_after", "protection acts", PALETTE[2], "l-4 9h8z"),
    ("time_to_act", "last chance", PALETTE[1], "m-1.5-9h3v18h-3z"),
    ("time_to_limit", "limit, without protection", RED, "m0-5l5 5l-5 5l-5-5z"),
)
_MARK = Markup('<path d="M{:.1f} 11{}" style="fill:{};stroke:none"><title>{}</title></path>')
_FAULT = "m-3-3h6v6h-6z"


def timeline(entry: Summary, unit: str) -> Markup:
    """A mode's moments on a line of its own scale, from the failure to the last of them."""
    acts = [entry[key] for key in ("switched_after", "replaced_after") if entry[key] is not None]
    times = {**entry, "acted_after": min(acts, default=None)}
    moments = [(times[item[0]], *item[1:]) for item in _MOMENTS if times[item[0]] is not None]
    if not (end := max((moment[0] for moment in moments), default=0)):
        return Markup()
    marks = [_MARK.format(6, _FAULT, INK, "failure")]
    for time, words, colour, path in moments[::-1]:
        place = 6 + (WIDTH - 12) * max(time, 0) / end
        marks.append(_MARK.format(place, path, colour, f"{words}: {quantity(time, unit, 3)}"))
    return Markup(
        '<svg width="{0}" height="34" role="img"><path d="M6 11H{1}" '
        ' style="stroke:{2};stroke-width:1"/>'
        '{3}<text x="{0}" y="32" class="end" font-size="10.5" fill="{2}">{4}</text></svg>'
    ).format(WIDTH, WIDTH - 6, GREY, Markup().join(marks), quantity(end, unit, 3))


def _legend() -> Markup:
    marks = [("failure", INK, _FAULT), *(moment[1:] for moment in _MOMENTS)]
    key = Markup('<svg width="14" height="22" style="vertical-align:middle">{}</svg>{}')
    return Markup(" &ensp;").join(
        key.format(_MARK.format(7, path, colour, ""), words) for words, colour, path in marks
    )


def _modes(summary: Summary) -> Block:
    rows = []
    for name, entry in summary["modes"].items():
        words, *cells, evidence = exhibits.cells_of(entry, summary["time_unit"])
        first = Markup('{}<br><small style="color:{}">{}</small>').format(words, GREY, name)
        result = Markup('<span class="badge {1}">{0}</span><br>{2}').format(
            *exhibits.result_of(entry), evidence
        )
        rows.append([first, *cells, result, timeline(entry, summary["time_unit"])])
    columns = [*exhibits.COLUMNS, "timeline"]
    caption = Markup("{}<br>{}").format(_legend(), exhibits.MEANING)
    return {
        "type": "table",
        "columns": columns,
        "numeric": [False] * len(columns),
        "rows": rows,
        "caption": caption,
    }


def run_panel(
    name: str, label: str, time_label: str, limit: float, runs: Mapping[str, Sequence]
) -> Panel:
    """A limited variable in one mode, without and with the protection."""
    colours = (GREY, PALETTE[0])
    series = [
        Series(k, x, y, colour=c) for (k, (x, y)), c in zip(runs.items(), colours, strict=True)
    ]
    return Panel(
        time_label,
        f"{name}: {label}",
        [*series, Series("limit", y=[limit], style="level", colour=RED)],
    )


def page(summary: Summary, panels: Sequence[Panel]) -> bytes:
    """The HTML file."""
    make = Blocks(DETAILS[0], math.inf)

    def table(given: Table) -> list[Block]:
        return (
            [make.table(given, "")]
            if given.rows
            else [paragraph(given.caption)] * bool(given.caption)
        )

    first = [
        paragraph(exhibits.headline(summary)),
        *map(notice, summary["warnings"]),
        _modes(summary),
    ]
    scheme = [*table(exhibits.scheme_table(summary)), *map(notice, summary["notes"])]
    if certificate := summary["certificate"]:
        scheme.append(facts({"The proof assumes": certificate["assumptions"]}))
    sensors = exhibits.sensors_table(summary)
    gaps = (
        [folded(f"{sensors.title}: {len(sensors.rows)} gaps", table(sensors))]
        if len(sensors.rows) > 12
        else table(sensors)
    )
    chart = Chart("", panels, "Time counts from the failure. A run ends where it crosses a limit.")
    chapters = {
        "Failure modes": first,
        "The protection": scheme,
        "Against fixed trip points": table(exhibits.comparison_table(summary)),
        "What cannot be protected": table(exhibits.advice_table(summary)),
        "Sensors to add": gaps,
        "The runs": make.exhibits([plain(chart)], {}, 3) if panels else [],
        "What was tried": [facts(summary["scope"])],
    }
    results = [exhibits.result_of(entry) for entry in summary["modes"].values()]
    return (
        template("report.html")
        .render(
            title=f"Protection of {summary['name']}",
            tally=[(f"{results.count(r)} {r[0].lower()}", r[1]) for r in dict.fromkeys(results)],
            chapters=[
                section(t, blocks, t.lower().replace(" ", "-"))
                for t, blocks in chapters.items()
                if blocks
            ],
            footer="Made by ftcopt protect. Every result is about the model in the study.",
        )
        .encode(errors="xmlcharrefreplace")
    )
