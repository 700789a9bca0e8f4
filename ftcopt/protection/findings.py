"""What was found for each mode, as the data of ``protection.json``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ftcopt.protection.advice import Advice
from ftcopt.protection.bench import Outcome
from ftcopt.protection.design import Designed
from ftcopt.protection.modes import Mode, Trial
from ftcopt.protection.search import Tried
from ftcopt.protection.survey import Survey
from ftcopt.report.data.text import quantity

Entry = dict[str, Any]
CLOSE = 0.025
_PLACES = ("fault", "actuator", "sensor", "parameter")


def modes_of(survey: Survey, design: Designed, advice: Mapping[str, Advice]) -> dict[str, Entry]:
    """Each mode's entry, the worst first."""
    leads = [mode.trials[0] for mode in survey.modes]
    latest = design.backups.confirmed(leads)
    survey.last_chances([trial for trial in leads if _is_open(survey, trial, latest.get(trial))])
    found = {
        mode.name: _entry(survey, design, mode, latest.get(lead), advice.get(mode.name))
        for mode, lead in zip(survey.modes, leads, strict=True)
    }

    def rank(name: str) -> tuple[Any, ...]:
        entry = found[name]
        times = [t for t in (entry["time_to_act"], entry["time_to_limit"]) if t is not None]
        calm = (not entry["heading"], entry["backup"] is None, -entry["way_to_limit"])
        return (
            entry["verdict"] == "safe",
            entry["unprotected"] == "safe",
            min(times, default=math.inf),
            *calm,
        )

    return {name: found[name] for name in sorted(found, key=rank)}


def _entry(
    survey: Survey, design: Designed, mode: Mode, latest: float | None, advice: Advice | None
) -> Entry:
    lead, outcomes = mode.trials[0], design.chosen.outcomes
    alone, guarded = survey.tried(lead), outcomes[lead]
    failing = next((trial for trial in mode.trials if not outcomes[trial].safe), None)
    switch = next(iter(guarded.of_kind("switch")), {})
    replaced = next(iter(guarded.of_kind("replaced")), {})
    words = {backup.name: backup.words for backup in design.chosen.scheme.backups}
    started = list(dict.fromkeys(event["to"] for event in guarded.of_kind("switch")))

    def since(time: float | None) -> float | None:
        return None if time is None else float(f"{time - lead.onset:.9g}")

    # Within the assumptions at its full size, it is so at any; but a sensor's error may grow.
    covered = (
        guarded.covered and not failing and (lead.own or not any(f.sensor for f in mode.faults))
    )
    entry: Entry = {
        "description": mode.described(lead),
        "unprotected": alone.verdict,
        "limit": _limit(survey, alone),
        "time_to_limit": since(alone.ended) if alone.crossing else None,
        "way_to_limit": alone.used,
        "heading": alone.heading or guarded.heading or None,
        "simulated_for": since(alone.ended),
    }
    acted = (switch or replaced).get("time") if guarded.safe else None
    chance, basis = _last_chance(survey, lead, latest, acted)
    entry |= {"time_to_act": since(chance), "time_to_act_from": basis}
    alarm, verdict = _diagnosis(guarded, lead)
    entry |= {
        "detected_after": since(alarm.get("time")),
        "diagnosed_after": since(verdict.get("time")),
        "diagnosed_as": _named(verdict),
        "diagnosed_rightly": _is_right(verdict, mode),
        "backup": switch.get("to"),
        "switched_after": since(switch.get("time")),
        "action": "; then ".join(words.get(name, f"{name} takes over") for name in started) or None,
        "replaced": replaced.get("sensor"),
        "replaced_after": since(replaced.get("time")),
        "verdict": outcomes[failing or lead].verdict,
        "evidence": "proved" if covered else "simulated",
        "trials": len(mode.trials),
    }
    if failing is not None:
        outcome = outcomes[failing]
        entry["lost"] = {
            "description": mode.described(failing),
            "limit": _limit(survey, outcome),
            "after": float(f"{outcome.ended - failing.onset:.9g}"),
            "case": None if failing is lead else failing.note or "with no load",
            "cause": advice and advice.cause,
            "would_help": advice.helps if advice else [],
        }
    return entry


def _limit(survey: Survey, outcome: Outcome) -> str | None:
    if not (crossing := outcome.crossing):
        return None
    name, side = outcome.hazard
    amount = quantity(crossing["limit"], survey.today.plant.units.get(name, ""))
    return f"{name} {'falls below' if side == 'min' else 'rises above'} {amount}"


def _is_open(survey: Survey, trial: Trial, latest: float | None) -> bool:
    """Whether to seek its physical limit, which lies between ``latest`` and the crossing."""
    alone = survey.tried(trial)
    wide = latest is None or alone.ended - latest > CLOSE * (alone.ended - trial.onset)
    # With dead times that search takes minutes for each mode, so a backup's time must do.
    wide &= latest is None or not survey.today.plant.ode.dead_times
    return not alone.safe and (wide or trial.own)


def _last_chance(
    survey: Survey, trial: Trial, latest: float | None, acted: float | None
) -> tuple[float | None, str | None]:
    """The latest of the takeovers that simulation has confirmed, and whose it is."""
    if (alone := survey.tried(trial)).safe:
        return None, None
    own = [time for time in (latest, acted) if time is not None and time < alone.ended]
    if not _is_open(survey, trial, latest):
        close = alone.ended - max(own) <= CLOSE * (alone.ended - trial.onset)
        return max(own), "any input" if close else "a backup"
    [answer] = survey.last_chances([trial])
    if answer.time is not None and not answer.frozen:
        return max([answer.time, *own]), "any input"
    if own:
        return max(own), "a backup"
    return None, "too late" if answer.status == "too-late" else "unknown"


def _diagnosis(outcome: Outcome, trial: Trial) -> tuple[Entry, Entry]:
    """The first sign of the fault, and the first verdict with one name, else with a list."""
    told = [event for event in outcome.of_kind("fault") if event["announced"]]
    signs = [*told, *outcome.of_kind("alarm", "assumption-broken")]
    signs = sorted((e for e in signs if e["time"] >= trial.onset), key=lambda e: e["time"])
    verdicts = [*told, *(e for e in outcome.of_kind("isolated") if e["time"] >= trial.onset)]
    verdicts.sort(key=lambda event: "candidates" in event)
    return next(iter(signs), {}), next(iter(verdicts), {})


def _named(event: Mapping[str, Any]) -> str | None:
    single = [f"{place} {event[place]}" for place in (*_PLACES, "controller") if place in event]
    return " or ".join(event.get("candidates") or single) or None


def _is_right(event: Mapping[str, Any], mode: Mode) -> bool | None:
    names = {*event.get("candidates", ()), *(event.get(p) for p in (*_PLACES, "controller"))}
    return any(fault.target in names for fault in mode.faults) if event else None


def score_of(survey: Survey, tried: Tried) -> Entry:
    """A scheme's trips, the modes that it protects, and the trips that it causes needlessly."""
    outcomes, plant, needless = tried.outcomes, survey.today.plant, tried.needless(survey.alone)
    crossing = [mode for mode in survey.modes if not survey.tried(mode.trials[0]).safe]
    held = [mode.name for mode in crossing if all(outcomes[t].safe for t in mode.trials)]
    harmless = [t for mode in survey.modes for t in mode.trials if survey.tried(t).safe]
    return {
        "trips": [
            rule.table | {"when": rule.words(plant), "action": rule.backup.words}
            for rule in tried.scheme.rules
        ],
        "protected": held,
        "unprotected": [mode.name for mode in crossing if mode.name not in held],
        "harmless_trials": len(harmless),
        "needless_trips": sum(trial in needless for trial in harmless),
        "needless_in": [mode.name for mode in survey.modes if set(needless) & set(mode.trials)],
        "healthy_trials": len(survey.healthy),
        "healthy_trips": sum(outcomes[trial].tripped for trial in survey.healthy),
    }


def warnings_of(survey: Survey, chosen: Tried, modes: Mapping[str, Entry]) -> list[str]:
    """What the last check found against the scheme."""
    found, unit = [], survey.today.plant.time_unit
    healthy = (chosen.outcomes[trial] for trial in survey.healthy)
    if any(outcome.tripped or not outcome.safe for outcome in healthy):
        found.append("In the last check, the protection acted on a healthy plant. Do not use it.")
    for mode in survey.modes:
        if any(chosen.outcomes[t].is_worse(survey.tried(t), t) for t in mode.trials):
            found.append(f"In the last check, the protection made the mode {mode.name} worse.")
        if (entry := modes[mode.name])["heading"] and entry["verdict"] == "safe":
            length = quantity(entry["simulated_for"], unit, 3)
            found.append(
                f"In the mode {mode.name}, {entry['heading']} is still heading for its limit when "
                f"the run ends, after {length} or more. It may cross later."
            )
    tables = (survey.today.tables, chosen.scheme.diagnosis)
    if all(given.get("diagnosis", {}).get("replace_sensors", True) for given in tables):
        found += (
            f"No estimate can stand in for the sensor {name}. Once it is named, loops and trips "
            "use its reading less its estimated error, which may be wrong. Add a second sensor."
            for name in _corrected(chosen)
        )
    return found


def _corrected(tried: Tried) -> list[str]:
    """The sensors that were named as faulty, but never replaced."""
    named, replaced = (
        {e.get("sensor", "") for outcome in tried.outcomes.values() for e in outcome.of_kind(kind)}
        for kind in ("isolated", "replaced")
    )
    return sorted(named - replaced - {""})
