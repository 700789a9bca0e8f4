"""The status page: one file that reloads itself, and says so when it has become stale."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from ftcopt.arrays import Array
from ftcopt.exhibits import Chart, Panel, Series, Table, plain
from ftcopt.monitoring.live.session import Session
from ftcopt.monitoring.live.status import REFRESH
from ftcopt.report.data.text import quantity
from ftcopt.report.html.blocks import Block, Blocks, Detail, notice, paragraph, section, template

PAGE = "status.html"
PLOTTED, PANELS = 300, 6
_BASES = {
    "trend": "at the present trend of the readings",
    "controlled": "by the model, under today's controllers",
    "held": "by the model, if the inputs stay as they are",
}
_NOTES = {
    "supervisor.bound": "what the supervisor tests, with noise allowed for",
    "supervisor.permitted": "1 while a backup is certified, 0 once one is called for",
}


def render(session: Session, status: Mapping[str, Any]) -> bytes:
    """The page for ``status``."""
    make, plant = Blocks(Detail(3, 0, 200, 0), np.inf), session.plant
    units = plant.units | session.adviser.watch.engine.columns

    def table(title: str, columns: list[str], rows: list[list[Any]], caption: str = "") -> Block:
        return make.table(Table(title, columns, rows, caption))

    def flow(*tables: Block) -> Block:
        return {"type": "flow", "blocks": [each for each in tables if each["rows"]]}

    def events(key: str) -> Block:
        rows = [
            [e["stamp"][:19].replace("T", " "), e["time"], e["kind"], e["reason"]]
            for e in reversed(status[key])
        ]
        return table("", ["UTC", plant.label("t"), "event", "reason"], rows)

    beyond = f"more than {quantity(status['horizon'], plant.time_unit, 3)}"
    left = [
        [
            beyond if each["time"] is None else quantity(each["time"], plant.time_unit, 3),
            each["limit"],
            _BASES[each["basis"]],
        ]
        for each in status["time_left"]
    ]
    caveat = "The model holds faults as estimated, and knows of none that no observer estimates."
    keys = ("value", "min", "max", "margin", "source")
    limits = [[plant.label(each["name"]), *map(each.get, keys)] for each in status["limits"]]
    margins = [
        [name, value, _NOTES.get(name, "negative outside that set")]
        for name, value in status["margins"].items()
    ]
    readings = [
        [each["name"], each["value"], units.get(each["name"], ""), each["quality"], each["node"]]
        for each in status["readings"]
    ]
    estimates = [[name, value, units[name]] for name, value in status["estimates"].items()]
    columns = session.record.columns(PLOTTED)
    chart = Chart("", _panels(session, status, columns))
    blocks = [
        *map(notice, status["warnings"]),
        section(
            "Alarms and advice",
            [events("standing") if status["standing"] else paragraph("None stands.")],
        ),
        section(
            "Time left and margins",
            [
                *[paragraph("The time left is not known.")] * (not left),
                flow(
                    table("Time left", ["time", "limit", "basis"], left, caveat),
                    table("Limits", ["variable", *keys], limits),
                    table("Supervisor", ["signal", "value", "meaning"], margins),
                ),
                *(make.exhibits([plain(chart)], columns, 3) if len(columns["t"]) > 1 else ()),
            ],
        ),
        section(
            "Readings and estimates",
            [
                flow(
                    table("Readings", ["signal", "value", "unit", "quality", "node"], readings),
                    table("Estimates", ["signal", "value", "unit"], estimates),
                )
            ],
        ),
        section("Latest events", [events("events")]),
    ]
    sampled = quantity(status["time"], plant.time_unit, 7)
    page = template("status.html").render(
        {**status, **_SCRIPTING}, blocks=blocks, t=sampled, refresh=REFRESH
    )
    return page.encode(errors="xmlcharrefreplace")


def _panels(session: Session, status: Mapping[str, Any], columns: dict[str, Array]) -> list[Panel]:
    """The limited readings, nearest to a limit first, then margins, faults and other readings."""
    plant, read = session.plant, session.record.limited(columns)
    x_label, panels = plant.label("t"), []

    def room(entry: Mapping[str, Any]) -> float:
        margin = np.inf if entry["margin"] is None else entry["margin"]
        return margin / plant.scales.named[entry["name"]]

    limits = [each for each in sorted(status["limits"], key=room) if each["name"] in read]
    for entry in limits[: PANELS // 2]:
        ends = [entry[side] for side in ("min", "max") if entry[side] is not None]
        series = [Series("value", "t", read[entry["name"]]), Series("limit", y=ends, style="level")]
        panels.append(Panel(x_label, plant.label(entry["name"]), series))
    names = [name for name in status["margins"] if name.endswith(".margin")]
    names += [n for n in status["estimates"] if n.partition(".")[2] in (*plant.faults, "level")]
    drawn = {entry["name"] for entry in limits[: PANELS // 2]}
    names += [f"{name}.measured" for name in plant.outputs if name not in drawn]
    return [*panels, *(Panel(x_label, n, [Series("value", "t", n)]) for n in names)][:PANELS]


# The viewer's clock may lag the monitor's, so the time since it first saw this page counts too.
_SCRIPT = """
const {written, limit, state} = document.body.dataset, title = document.title;
let seen = Date.now();
try {
  if (sessionStorage.written !== written) Object.assign(sessionStorage, {written, seen});
  seen = Number(sessionStorage.seen);
} catch {}
function judge() {
  const age = (Date.now() - Math.min(1000 * written, seen)) / 1000;
  const stale = age > limit && state !== "stopped";
  document.documentElement.className = stale ? "stale" : "";
  document.title = stale ? "STALE" : title;
  const [size, unit] = age < 120 ? [1, "seconds"] : age < 7200 ? [60, "minutes"] : [3600, "hours"];
  document.getElementById("age").textContent = `${Math.round(age / size)} ${unit}`;
}
judge();
setInterval(judge, 500);
"""
_SCRIPTING = {
    "script": Markup(_SCRIPT),
    "script_digest": Markup(base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()),
}
