"""The findings in plain words, the same in the terminal, the report and the spreadsheet."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.errors import listed
from ftcopt.exhibits import Table
from ftcopt.report.data.text import NOTHING, labelled, quantity

Summary = Mapping[str, Any]
COLUMNS = (
    "failure mode",
    "with today's controllers",
    "time to act",
    "diagnosis",
    "what takes over",
    "result",
)
MEANING = (
    "Times count from the failure. The time to act is the latest moment found at which some use of "
    "the remaining actuators still keeps the limits. Proved: it holds for every run within the "
    "assumptions. Simulated: it held in the runs that were tried."
)


def _after(time: float | None, unit: str) -> str:
    return "at once" if time == 0 else f"after {quantity(time, unit, 3)}"


def result_of(entry: Summary) -> tuple[str, str]:
    """A mode's result in a word or two, and its tone."""
    if entry["verdict"] != "safe":
        return "NOT PROTECTED", "bad"
    if entry["heading"]:
        return "may cross later", "warn"
    if entry["unprotected"] != "safe":
        return "protected", "good"
    return ("needless trip", "warn") if entry["backup"] else ("harmless", "plain")


def cells_of(entry: Summary, unit: str) -> list[str]:
    """What the table says of a mode, but for its name."""
    alone = "stays within its limits"
    if entry["limit"]:
        alone = f"{entry['limit']} {_after(entry['time_to_limit'], unit)}"
    elif entry["unprotected"] == "diverged":
        alone = f"cannot be simulated on {_after(entry['simulated_for'], unit)}"
    act = {None: NOTHING, "too late": "none: no action helps", "unknown": "not found"}.get(
        entry["time_to_act_from"]
    )
    if act is None:
        act = "at least " * (entry["time_to_act_from"] != "any input") + quantity(
            entry["time_to_act"], unit, 3
        )
    seen = "not noticed"
    if entry["detected_after"] is not None:
        seen = f"noticed {_after(entry['detected_after'], unit)}"
    if entry["diagnosed_as"]:
        how = "could be" if " or " in entry["diagnosed_as"] else "named as"
        how = how if entry["diagnosed_rightly"] else "mistaken for"
        later = entry["diagnosed_after"] != entry["detected_after"]
        seen += f", {how} {entry['diagnosed_as']}"
        seen += f" ({_after(entry['diagnosed_after'], unit)})" if later else ""
    acts = []
    if entry["replaced"]:
        acts.append((entry["replaced_after"], f"an estimate replaces {entry['replaced']}"))
    if entry["action"]:
        acts.append((entry["switched_after"], entry["action"]))
    over = "; ".join(f"{_after(time, unit)}, {words}" for time, words in sorted(acts)) or "nothing"
    return [entry["description"], alone, act, seen, over, evidence_of(entry, unit)]


def evidence_of(entry: Summary, unit: str) -> str:
    """What follows a mode's result."""
    if not (lost := entry.get("lost")):
        return entry["evidence"]
    what = f"{lost['limit'] or 'it cannot be simulated on'} {_after(lost['after'], unit)}"
    return f"{lost['case']}, {what}" if lost["case"] else what


def modes_table(summary: Summary) -> Table:
    """A row for each mode, the worst first."""
    rows = []
    for entry in summary["modes"].values():
        *cells, evidence = cells_of(entry, summary["time_unit"])
        rows.append([*cells, f"{result_of(entry)[0]} ({evidence})"])
    return Table("Failure modes", COLUMNS, rows, MEANING)


def spreadsheet(summary: Summary) -> Table:
    """The same with each time as a number, to sort and filter by."""
    unit, rows = summary["time_unit"], []
    times = ("time_to_limit", "time_to_act", "detected_after", "switched_after")
    for name, entry in summary["modes"].items():
        *cells, _ = cells_of(entry, unit)
        lost = entry.get("lost", {})
        why = f"{evidence_of(entry, unit)}; {lost['cause']}" if lost else None
        helps = "; or ".join(lost.get("would_help", ()))
        rows.append(
            [
                name,
                *cells,
                result_of(entry)[0],
                entry["evidence"],
                *map(entry.get, times),
                entry["backup"],
                why,
                helps,
            ]
        )
    numbers = [labelled(key.replace("_", " "), unit) for key in times]
    return Table(
        "", ["name", *COLUMNS, "evidence", *numbers, "backup", "why not", "what would help"], rows
    )


def headline(summary: Summary) -> str:
    """The answer in a sentence or two."""
    modes = summary["modes"].values()
    crossing = [entry for entry in modes if entry["unprotected"] != "safe"]
    if not crossing:
        return f"None of the {len(modes)} failure modes crosses a limit under today's controllers."
    held = [entry for entry in crossing if entry["verdict"] == "safe"]
    proved = sum(entry["evidence"] == "proved" for entry in held)
    words = f"Under today's controllers, {len(crossing)} of the {len(modes)} failure modes "
    words += f"cross a limit. The protection keeps {len(held)} of them within the limits"
    words += f", {proved} with a proof" if proved else ""
    return words + (
        f", and leaves {len(crossing) - len(held)} unprotected." if held != crossing else "."
    )


def scheme_table(summary: Summary) -> Table:
    """What was designed."""
    scheme, rows = summary["protection"], []
    if certified := summary["certificate"]:
        when = "waiting for one more sample could be too late"
        rows.append(["certified supervisor", when, certified["action"]])
    armed = ", once the readings break the certificate's assumptions" if certified else ""
    rows += [["trip", trip["when"] + armed, trip["action"]] for trip in scheme["trips"]]
    if summary["replaces_sensors"]:
        rows.append(
            ["diagnosis", "it names a sensor as faulty", "an estimate replaces that sensor"]
        )
    delay = summary["delay"] and quantity(summary["delay"], summary["time_unit"])
    caption = f"A backup acts {f'{delay} after' if delay else 'at'} the decision, and stays on. "
    caption += "" if certified else f"There is no certificate: {summary['uncertified']}."
    return Table("The protection", ["part", "when", "then"], rows, caption.strip())


def comparison_table(summary: Summary) -> Table:
    """The protection against the best fixed trips."""
    rows = []
    for name, key in (("this protection", "protection"), ("fixed trips", "fixed_trips")):
        score = summary[key]
        trips = "; ".join(f"when {trip['when']}, {trip['action']}" for trip in score["trips"])
        needless = f"{score['needless_trips']} of {score['harmless_trials']}"
        rows.append(
            [
                name,
                "as above" if key == "protection" else trips or "none was found that helps",
                f"{(held := len(score['protected']))} of {held + len(score['unprotected'])}",
                needless
                + (f" ({listed(score['needless_in'], 4)})" if score["needless_in"] else ""),
                f"{score['healthy_trips']} of {score['healthy_trials']}",
            ]
        )
    columns = [
        "scheme",
        "trip points",
        "modes protected",
        "needless trips, of the harmless runs",
        "trips, of the healthy runs",
    ]
    caption = (
        "Fixed trips are the best that were found on the raw readings, with the same backups. "
        "A trip is needless if the failure, at the size of that run, would cross no limit."
    )
    return Table("Against fixed trip points", columns, rows, caption)


def advice_table(summary: Summary) -> Table:
    """Why modes remain unprotected, and what would help."""
    rows = [
        [
            lost["description"],
            lost["cause"],
            "; or ".join(lost["would_help"]) or "no single change that was tried",
        ]
        for entry in summary["modes"].values()
        if (lost := entry.get("lost"))
    ]
    caption = (
        "Each change was simulated on that mode. Make it in your study, and run protect again."
    )
    return Table(
        "What cannot be protected",
        ["failure mode", "why", "what would help"],
        rows,
        caption * bool(rows),
    )


def sensors_table(summary: Summary) -> Table:
    """What today's sensors cannot see or tell apart, and the cheapest added ones that could."""
    sensors = summary["sensors"]
    rows = []
    for gap in sensors["gaps"]:
        first, *second = gap["suspects"]
        what = f"{first} can look like {second[0]}" if second else f"{first} cannot be detected"
        closing = [name for name in gap["closed_by"] if name in sensors["add"]]
        rows.append(
            [
                what,
                " or ".join(sensors["add"][name] for name in closing) or "none of the candidates",
            ]
        )
    caption = "This holds for the plant linearised at its operating point."
    if sensors["add"]:
        cheapest = listed(sensors["add"].values())
        caption = f"The cheapest sensors that close these gaps measure {cheapest}. {caption}"
    return Table(
        "Sensors to add", ["with today's sensors", "an added sensor on"], rows, caption * bool(rows)
    )
