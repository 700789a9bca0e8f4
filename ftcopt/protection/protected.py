"""Writes ``protected.toml``: the user's study with the protection, and a scenario for each mode."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from ftcopt.protection.bench import Outcome
from ftcopt.protection.modes import Trial
from ftcopt.protection.search import Tried
from ftcopt.protection.survey import Survey
from ftcopt.protection.today import Tables, rounded, unique
from ftcopt.settings import Whole, merged
from ftcopt.study.tables import as_tables
from ftcopt.study.writing import standing_alone, study_text

_NUMBER = re.compile(r"-?\d[\d.]*(e[-+]?\d+)?")
Comments = dict[tuple[str, ...], str]


def protected_text(survey: Survey, chosen: Tried, modes: Mapping[str, Mapping[str, Any]]) -> str:
    """The file."""
    today, scheme = survey.today, chosen.scheme
    tables = merged(today.tables, scheme.tables())
    tables["name"] = today.origin.name.removesuffix("-protected") + "-protected"
    tables["scenarios"] = _scenarios(survey, chosen, modes)
    names = list(today.origin.spec.controllers)
    if "sets" in tables and not scheme.kept:
        # A set is for all the controllers unless it lists them, and there are more now.
        tables["sets"] = {n: {"controllers": names} | table for n, table in tables["sets"].items()}
    changes = {
        key: Whole(value) if isinstance(value, dict) else value for key, value in tables.items()
    }
    changes |= {key: False for key in standing_alone(today.origin) if key not in tables}
    lost = [name for name, entry in modes.items() if entry["verdict"] != "safe"]
    heading = (
        "Written by ftcopt protect: your study, with the protection that its report describes, and "
        "a scenario for each mode that crosses a limit. Use it with run, campaign or export."
    )
    heading += f"\nNOT PROTECTED: {', '.join(lost)}." if lost else ""
    return study_text(today.origin, changes, heading, _comments(survey, chosen, tables))


def _scenarios(survey: Survey, chosen: Tried, modes: Mapping[str, Mapping[str, Any]]) -> Tables:
    today, found = survey.today, {}
    own = {mode.name: mode.trials[0] for mode in survey.modes if mode.trials[0].own}
    for name, table in today.tables.get("scenarios", {}).items():
        found[name] = table = dict(table)
        if "set" in table and not chosen.scheme.kept:
            table["set"] = {
                k: v for k, v in table["set"].items() if k.split(".")[0] != "supervisor"
            }
        if table.get("set") == {}:
            del table["set"]
        given = today.origin.scenarios[name]
        if name in own and given.supervised:
            outcome = chosen.outcomes[own[name]]
            if outcome.safe and {"violated", "diverged"} & set(given.expect):
                table["expect"] = ["safe"]
            elif (
                outcome.tripped
                and not own[name].quiet
                and {"recovered", "not-recovered"} & set(given.expect)
            ):
                # A backup keeps the limits, and need not bring the plant back.
                table["expect"] = [word for word in given.expect if "recovered" not in word]
    resting = survey.healthy[0]
    added = {unique("healthy", found): ("Nothing fails, and no backup starts", resting)}
    for mode in sorted(survey.modes, key=lambda mode: list(modes).index(mode.name)):
        entry, lead = modes[mode.name], mode.trials[0]
        if not lead.own and not (entry["unprotected"] == entry["verdict"] == "safe"):
            trial = next((t for t in mode.trials if not chosen.outcomes[t].safe), lead)
            added[mode.name] = mode.described(trial), trial
    for name, (words, trial) in added.items():
        found[name] = {"description": words} | _table(survey, trial, chosen.outcomes[trial])
    return found


def _table(survey: Survey, trial: Trial, outcome: Outcome) -> Tables:
    step = survey.today.plant.sample_time
    table = {key: value for key, value in as_tables(trial.scenario).items() if value}
    table["faults"] = [
        {key: _number(value) for key, value in fault.items()} for fault in table.get("faults", ())
    ]
    signals = {n: s for n, s in table.pop("signals", {}).items() if any(s["values"])}
    length = outcome.ended + (not outcome.safe) * survey.today.span / 10
    table = {"duration": rounded(step * math.ceil(length / step - 1e-6), step, 6)} | table
    table |= {"signals": signals, "noise": survey.today.noise_tables}
    if not outcome.safe:
        table |= {"stop_at_limit": True, "expect": [outcome.verdict]}
    return {key: value for key, value in table.items() if value}


def _number(value: Any) -> Any:
    """A size that a scenario holds as an expression, as the number that it may be."""
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def _comments(survey: Survey, chosen: Tried, tables: Tables) -> Comments:
    scheme, plant = chosen.scheme, survey.today.plant
    said: Comments = {("controllers", b.name): f"A backup: {b.words}." for b in scheme.backups}
    purposes = {
        "residuals": "Raises an alarm and names the fault. A sensor that it names is replaced.",
        "kalman": "Estimates what no sensor reads.",
        "bounds": "Bounds the states for the certificate.",
    }
    for name, table in tables.get("observers", {}).items():
        said["observers", name] = purposes.get(table["kind"], "")
    lines = [f"When {rule.words(plant)}, {rule.backup.words}." for rule in scheme.rules]
    if certified := scheme.certified:
        first = (
            f"Within [assumptions], {certified.backup.words} just before that would be too late."
        )
        lines = [
            first,
            *["Once the readings break an assumption, these trips act instead:"] * bool(lines),
            *lines,
        ]
    said["supervisor",] = "\n".join(lines)
    said["assumptions",] = "The certificate rests on these and on the declared ranges. Check them."
    said["diagnosis",] = "The noise for which the alarms and the trip points are set."
    return said
