"""Numbers and verdicts in words, the same in the terminal and in the report."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ftcopt.errors import listed
from ftcopt.exhibits import Table
from ftcopt.sets.findings import Findings

NOTHING = "–"
MAX_ITEMS = 60
IDEALISED = "is proved only for an idealised loop, in which"


def text(value: Any, digits: int = 5) -> str:
    """A value of stored data, for people to read."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return NOTHING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"
    if not isinstance(value, Mapping | list | tuple):
        return str(value)
    pairs = value.items() if isinstance(value, Mapping) else ((None, item) for item in value)
    items = []
    for key, item in list(pairs)[:MAX_ITEMS]:
        inner = text(item, digits)
        inner = f"[{inner}]" if isinstance(item, Mapping | list | tuple) else inner
        items.append(inner if key is None else f"{key} = {inner}")
    return ", ".join(items) + (f", … ({len(value)} in all)" if len(value) > MAX_ITEMS else "")


def quantity(value: Any, unit: str, digits: int = 5) -> str:
    """A number and its unit."""
    return text(value, digits) + (f" {unit}" if unit and value is not None else "")


def span(time: float, unit: str) -> str:
    """A length of time to three digits. It is rounded down, so that nobody counts on too much."""
    step = 10.0 ** (math.floor(math.log10(time)) - 2) if time > 0 else 1.0
    return quantity(math.floor(time / step + 1e-6) * step, unit)


def clauses(words: str) -> list[str]:
    """The parts of a sentence between its semicolons, but for those in brackets."""
    return re.split(r"; (?![^()]*\))", words)


def product(units: Iterable[str]) -> str:
    """The unit of a product, such as cm² × K."""
    raised = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
    factors = []
    for unit, count in Counter(filter(None, units)).items():
        base = unit if unit.isalpha() else f"({unit})"
        factors.append(base + str(count).translate(raised) if count > 1 else unit)
    return " × ".join(factors)


def labelled(name: str, unit: str) -> str:
    """A heading or an axis label."""
    return f"{name} ({unit})" if unit else name


def by_margin(entry: Mapping[str, Any], plant: Mapping[str, Any]) -> list[str]:
    """The limited variables, from the one that came nearest to its limits for its scale."""
    scales = plant.get("scales", {})
    margins = {
        name: -math.inf if margin is None else margin / (scales.get(name) or 1.0)
        for name, margin in (entry.get("margins") or {}).items()
    }
    return sorted(margins, key=margins.__getitem__)


def verdict_cells(entry: Mapping[str, Any], plant: Mapping[str, Any]) -> dict[str, str]:
    """What a table of verdicts says of one entry of the summary, by column."""
    units, time_unit = plant.get("units", {}), plant.get("time_unit", "")

    def when(event: Mapping[str, Any]) -> str:
        return f"at {quantity(event['time'], time_unit)}"

    violation = switch = NOTHING
    # The nearest limit is often a harmless one, such as a concentration of zero.
    margins = [
        f"{name}: {quantity(entry['margins'][name], units.get(name, ''), 3)}"
        for name in by_margin(entry, plant)[:2]
    ]
    for first in entry["violations"][:1]:
        name, sign = first["variable"], "<" if first.get("side") == "min" else ">"
        violation = f"{name} {sign} {quantity(first['limit'], units.get(name, ''))} {when(first)}"
    if entry.get("stopped") and not entry["violations"]:
        violation = f"none; stopped {when(entry['stopped'])}"
    if switches := [event for event in entry["events"] if event["kind"] == "switch"]:
        more = f", and {len(switches) - 1} more" if len(switches) > 1 else ""
        switch = f"{switches[0].get('to')} {when(switches[0])}{more}"
    if stuck := next((event for event in entry["events"] if event["kind"] == "no-fallback"), None):
        switch = (f"{switch}; " if switches else "") + f"no fallback {when(stuck)}"
    return {
        "verdict": entry["verdict"],
        "recovered": text(entry["recovered"]),
        "as expected": "yes" if entry["as_expected"] else f"NO: expected {text(entry['expect'])}",
        "least margins": ", ".join(margins) or NOTHING,
        "first violation": violation,
        "time to limit": _time_to_limit(entry, time_unit),
        "time to act": _time_to_act(entry, time_unit),
        "switch": switch,
    }


def origin(entry: Mapping[str, Any]) -> str:
    """What the times of a run count from."""
    faults = (event["time"] for event in entry["events"] if event["kind"] == "fault")
    return "the fault" if entry.get("counted_from") in faults else "the start"


def _time_to_limit(entry: Mapping[str, Any], unit: str) -> str:
    if (time := entry.get("time_to_limit")) is None:
        return NOTHING
    beyond = "" if entry["violations"] else ", past the run's end"
    return f"{span(time, unit)} after {origin(entry)}{beyond}"


def _time_to_act(entry: Mapping[str, Any], unit: str) -> str:
    if not (chance := entry.get("last_chance")):
        return NOTHING
    if (time := entry["time_to_act"]) is None:
        return "no action found" if chance["status"] == "too-late" else "not known"
    return span(time, unit) + (", if it grows no worse" if chance["frozen"] else "")


def filled(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """The columns in which some row has something to say."""
    return [key for key in rows[0] if any(row[key] != NOTHING for row in rows)]


def evidence_of(part: Mapping[str, Any]) -> Any:
    """The evidence of a part. A result without ``conditions`` gives them beside its "proved"."""
    if "conditions" in part:
        return part.get("evidence")
    given = Findings.read(part.get("details", {})).proved_given
    return f"{part['evidence']}, given {' and '.join(given)}" if given else part.get("evidence")


def spot_check_failure(part: Mapping[str, Any]) -> str:
    """What simulation found against a set that holds for the linear model; empty if nothing."""
    return Findings.read(part.get("details", {})).contradiction


def design_warnings(design: Mapping[str, Any]) -> Iterator[str]:
    """What a reader must know before relying on a design."""
    if design.get("failure"):
        yield f"The design failed, and is shown as far as it got: {design['failure']}"
    for warning in design.get("warnings", ()):
        yield f"{warning['part']}: {warning['text']}"
    for name, found in design["sets"].items():
        if found["status"] != "ok":
            yield f"The set {name} is {found['status']}: {found.get('reason', '')}"
        elif finding := spot_check_failure(found):
            yield f"The set {name} holds for the linear model only: {finding}"
    sets = {f"The set {name}": found for name, found in design["sets"].items()}
    for name, part in (
        sets | {"The supervisor": design["supervisor"].get("supervisor", {})}
    ).items():
        if part.get("evidence") == "conditional" and part.get("status", "ok") == "ok":
            conditions = "; ".join(part.get("conditions", ()))
            yield f"{name} {IDEALISED} {conditions}."


def run_warnings(entries: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """The warnings of some entries of the summary. One that several share is given once."""
    names: dict[str, list[str]] = {}
    for name, entry in entries.items():
        for sentence in entry.get("warnings") or ():
            names.setdefault(sentence, []).append(name)
    return (f"{listed(scenarios, 4)}: {sentence}" for sentence, scenarios in names.items())


def outside_band(entry: Mapping[str, Any]) -> str:
    """What keeps a safe run from counting as recovered; empty if nothing does."""
    if entry["verdict"] != "safe" or not (names := entry.get("outside_band")):
        return ""
    if entry.get("settling_time") is not None:
        return f"{listed(names)} came back later than recovery.deadline."
    return (
        f"{listed(names)} did not come back to within the band. To choose the variables that "
        "count, and their bands, set recovery.band = { NAME = WIDTH }."
    )


def sets_table(design: Mapping[str, Any]) -> Table:
    """Each set of a design, with its status and evidence."""
    rows = [
        [name, found["kind"], found["status"], evidence, found.get("volume")]
        for name, found in design["sets"].items()
        # "proved" beside a set that does not hold would be misread.
        for evidence in [evidence_of(found) if found["status"] == "ok" else None]
    ]
    return Table("Sets", ["set", "kind", "status", "evidence", "volume"], rows)


def parts_of(design: Mapping[str, Any]) -> dict[str, Any]:
    """Each designed part that is not a set, by its key in the study."""
    return {
        role if role == "supervisor" else f"{role}.{name}": part
        for role in ("controllers", "observers", "supervisor", "analyses")
        for name, part in design[role].items()
    }


def parts_table(design: Mapping[str, Any]) -> Table:
    """Those parts, with their kind and evidence."""
    rows = [[key, part["kind"], part.get("evidence")] for key, part in parts_of(design).items()]
    return Table("Parts", ["part", "kind", "evidence"], rows)
