"""The present state of a monitor, as the data of ``status.json``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import listed
from ftcopt.exhibits import plain
from ftcopt.monitoring.live.advice import ADVICE
from ftcopt.monitoring.live.outlook import TREND, trend_time
from ftcopt.monitoring.live.record import stamp_of
from ftcopt.monitoring.live.session import BEHIND, Session

# Seconds: between two writings of the page, and until a page that was not written anew is stale.
REFRESH, STALE = 2, 15
LISTED_EVENTS = 30


def status_of(session: Session, now: float, stopped: str = "") -> dict[str, Any]:
    """``stopped`` says why the monitor has ended. Figures that are not of the present are null."""
    plant, record, sample = session.plant, session.record, session.sample
    recent = sample is not None and now - sample.seconds < BEHIND + 3 * session.period
    live = session.link.connected and recent and not stopped
    columns = record.columns(TREND)
    row = {name: float(values[-1]) for name, values in columns.items()} if live else {}
    watch, outlook, screen = session.adviser.watch, session.outlook, session.screen
    missing = [n for n in session.nodes if math.isnan(row.get(record.column_of(n), math.nan))]
    # An observer may stand still on the last reading of a sensor that is out.
    able = live and watch.running and not missing
    estimated = outlook.limited(watch.signal) if able else {}
    read = record.limited(columns) if live else {}

    limits, times, shown = [], [], [limit for limit in plant.limits if limit.name in read]
    for limit in plant.limits:
        name, trend = limit.name, math.nan
        value = float(read[name][-1]) if name in read else estimated.get(name, math.nan)
        if name in read:
            trend = trend_time(columns["t"], read[name], limit.min, limit.max)
        margin = min(value - limit.min, limit.max - value)
        times.append(("trend", name, 0.0 if margin < 0 else trend))
        entry = {"name": name, "value": value, "min": limit.min, "max": limit.max, "margin": margin}
        limits.append(entry | {"source": "reading" if name in read else "estimate"})
    warnings = session.warnings
    left: list[tuple[str, str | None, float]] = []
    if known := [each for each in times if not math.isnan(each[2])]:
        soonest = min(known, key=lambda each: each[2])
        # That no limit is near can be said only if every reading has a trend.
        left += [soonest] * (soonest[2] <= outlook.horizon or len(known) >= len(shown))
    alarmed = any(event["kind"] == "alarm" for event in session.adviser.standing)
    if alarmed and not outlook.sees_faults:
        warnings.append("The model gives no time left, as no observer estimates what is wrong.")
    elif able:
        left += [(key, *crossing) for key, crossing in outlook.forecasts(watch.signal).items()]
    if alarmed and able and (growing := _growing(session, columns)):
        warnings.append(f"{listed(growing)} is still growing, so the model's times are too long.")
    if outlook.unknown and plant.limits:
        warnings.append(f"There is no forecast, as nothing gives {listed(outlook.unknown)}.")
    condition = dict.fromkeys(screen.frozen, "frozen") | screen.trouble
    state, headline = _headline(session, live, stopped, missing)
    observers = tuple(f"{name}." for name in session.study.parts.settings["observers"])
    status = {
        "name": session.study.name,
        "state": state,
        "headline": headline,
        "written": now,
        "stamp": stamp_of(now),
        "stale_after": STALE,
        "connection": session.link.reason,
        "time": record.last,
        "origin": None if record.origin is None else stamp_of(record.origin),
        "standing": session.adviser.standing,
        "time_left": [
            {"basis": basis, "limit": name, "time": time}
            if time <= outlook.horizon
            else {"basis": basis, "limit": None, "time": None}
            for basis, name, time in left
        ],
        "horizon": outlook.horizon,
        "limits": limits,
        "margins": {
            name: row.get(name)
            for name in record.names
            if name.endswith(".margin") or name in ("supervisor.bound", "supervisor.permitted")
        },
        "readings": [
            {
                "name": name,
                "node": node,
                "value": row.get(record.column_of(name)),
                "quality": condition.get(name, "none" if name in missing else "good")
                if live
                else "none",
            }
            for name, node in session.nodes.items()
        ],
        "estimates": {name: row.get(name) for name in record.names if name.startswith(observers)},
        "warnings": warnings,
        "events": list(record.events)[-LISTED_EVENTS:],
    }
    return plain(status)


def _growing(session: Session, columns: Mapping[str, Array]) -> list[str]:
    """The estimates of faults that would double within the horizon."""
    names = [name for name in columns if name.partition(".")[2] in session.plant.faults]
    sizes = {name: np.abs(columns[name]) for name in names}
    return [
        name
        for name, size in sizes.items()
        if trend_time(columns["t"], size, -math.inf, 2 * size[-1]) < session.outlook.horizon
    ]


def _headline(session: Session, live: bool, stopped: str, missing: list[str]) -> tuple[str, str]:
    """The one thing to know, and a word for it."""
    standing, screen = session.adviser.standing, session.screen
    if stopped:
        return "stopped", f"The monitor has stopped: {stopped}"
    if not live:
        why = "no new sample has come" if session.link.connected else session.link.reason
        return "no-data", f"No data: {why}"
    if session.crossed:
        return "limit", f"Beyond a limit: {listed(name for name, _ in session.crossed)}"
    if advice := [event for event in standing if event["kind"] in ADVICE]:
        words = advice[-1]["reason"].partition(";")[0]
        return "advice", words[0].upper() + words[1:]
    if not session.adviser.watch.running:
        why = f"it waits for {listed(waiting)}" if (waiting := session.adviser.waiting) else ""
        return "no-data", f"No diagnosis: {why or 'the observers have stopped'}"
    if standing:
        return "alarm", f"Alarm: {standing[-1]['reason']}"
    if missing or screen.frozen:
        return "warning", f"No alarm, but check {listed(dict.fromkeys([*missing, *screen.frozen]))}"
    if session.behind:
        return "warning", "No alarm, but the monitor cannot keep up"
    return "ok", "No alarm"
