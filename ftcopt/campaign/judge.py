"""Makes one run of a campaign, and its twin without the supervisor, into a row."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from ftcopt.campaign.cases import Case, is_faulty
from ftcopt.campaign.plan import Task
from ftcopt.campaign.settings import label
from ftcopt.errors import FtcoptError
from ftcopt.report.data.text import closest
from ftcopt.study.study import Study

Outcome = dict[str, Any]

CLASSES = {
    "safe-unaided": "safe unaided",
    "saved": "saved by the backup",
    "needless": "backup needless",
    "not-recovered": "safe but not recovered",
    "broken": "limit broken",
    "no-verdict": "no verdict",
}
# The columns that follow a run's axes, each with the type that it is read back as.
COLUMNS: dict[str, type] = {
    "status": str,
    "class": str,
    "verdict": str,
    "recovered": bool,
    "unaided": str,
    "unaided_recovered": bool,
    "least_margin": float,
    "nearest_limit": str,
    "violated": str,
    "time_to_violation": float,
    "unaided_time_to_violation": float,
    "time_to_recover": float,
    "switched_to": str,
    "time_to_switch": float,
    "detection": str,
    "time_to_detect": float,
    "isolated": str,
    "false_alarm": bool,
    "healthy_time": float,
    "iae": float,
    "note": str,
}
# A batch is handed back after this many seconds, so that its rows are written soon.
PATIENCE = 0.5
_PLACES = ("fault", "actuator", "sensor", "parameter")


def failure(status: str, note: str) -> Outcome:
    """The outcome of a run that gave no result."""
    return {"status": status, "class": "no-verdict", "note": label(note)[:300]}


def hung(timeout: float) -> Outcome:
    """The outcome of a run that was not waited for any longer."""
    return failure("hung", f"no result within the timeout of {timeout:g} s")


class Judge:
    """Runs tasks in ``studies[design][case]``."""

    def __init__(self, cases: Sequence[Case], studies: Sequence[Sequence[Study]]) -> None:
        self.cases, self.studies = cases, studies

    def batch(self, tasks: Sequence[Task]) -> tuple[list[Outcome], float]:
        """The outcomes of the first few tasks, at least one, and the seconds that they took."""
        began, outcomes = time.perf_counter(), []
        for task in tasks:
            try:
                outcomes.append(self._outcome(task))
            except FtcoptError as error:
                outcomes.append(
                    failure("error", ": ".join(filter(None, (error.key, error.message))))
                )
            except Exception as error:  # a user's own method may raise anything
                outcomes.append(failure("error", f"{type(error).__name__}: {error}"))
            if time.perf_counter() - began > PATIENCE:
                break
        return outcomes, time.perf_counter() - began

    def _outcome(self, task: Task) -> Outcome:
        case, study = self.cases[task.case], self.studies[task.design][task.case]
        table = case.scenario(task.values, task.seed)
        result = study.simulate(table, detailed=False)
        summary = twin = result.summary
        events = summary["events"]
        acts = [event for event in events if event["kind"] in ("switch", "switch-off")]
        if acts and "supervisor" in study.tables:
            unaided = table | {"supervised": False, "stop_at_limit": True}
            twin = study.simulate(unaided, detailed=False).summary
        faults = [event for event in events if event["kind"] == "fault"]
        if case.fault and not is_faulty(case, task.values):
            place = next(iter(case.fault))
            faults = [event for event in faults if event.get(place) != case.target]
        onset = task.values["onset"] if case.fault else faults[0]["time"] if faults else 0.0
        scales, states = study.plant.scales.named, study.plant.states
        row = {
            "status": "diverged" if summary["stopped"] else "ok",
            "class": _class(summary, twin),
            "verdict": summary["verdict"],
            "recovered": summary["recovered"],
            "unaided": twin["verdict"],
            "unaided_recovered": twin["recovered"],
            "least_margin": summary["least_margin"],
            "nearest_limit": closest(summary, result.design.data["plant"]),
        }
        if study.parts.settings["observers"] or "supervisor" in study.tables:
            row |= _alarms(summary, faults, onset)
        if None not in (errors := [summary["iae"].get(name) for name in states]):
            row["iae"] = sum(e / scales[name] for e, name in zip(errors, states, strict=True))
        if summary["recovered"]:
            row["time_to_recover"] = max(summary["settling_time"] - onset, 0.0)
        if summary["stopped"]:
            row["note"] = label(summary["stopped"]["reason"])
        if summary["violations"]:
            first = summary["violations"][0]
            row |= {"violated": first["variable"], "time_to_violation": first["time"] - onset}
        if twin["violations"]:
            row["unaided_time_to_violation"] = twin["violations"][0]["time"] - onset
        if acts:
            row |= {"switched_to": acts[0].get("to"), "time_to_switch": acts[0]["time"] - onset}
        typed = ((key, COLUMNS[key](value)) for key, value in row.items() if value is not None)
        return {key: value for key, value in typed if type(value) is str or math.isfinite(value)}


def _class(summary: Mapping[str, Any], twin: Mapping[str, Any]) -> str:
    if summary["verdict"] != "safe":
        return "broken" if summary["verdict"] == "violated" else "no-verdict"
    if not summary["recovered"]:
        return "not-recovered"
    return "safe-unaided" if twin is summary else "needless" if twin["recovered"] else "saved"


def _alarms(
    summary: Mapping[str, Any], faults: Sequence[Mapping[str, Any]], onset: float
) -> Outcome:
    """What the detectors did before the first fault, and from ``onset`` on."""
    end = summary["stopped"]["time"] if summary["stopped"] else summary["duration"]
    healthy = faults[0]["time"] if faults else end
    alarms = [event for event in summary["events"] if event["kind"] in ("alarm", "isolated")]
    if alarms and alarms[0]["time"] < healthy:
        # An alarm that already stands cannot be raised again, so the run says nothing on detection.
        return {"false_alarm": True, "healthy_time": alarms[0]["time"]}
    row: Outcome = {"false_alarm": False, "healthy_time": healthy}
    begun = [event for event in faults if abs(event["time"] - onset) <= 1e-9 * end]
    if not begun or (alarms and alarms[0]["time"] < begun[0]["time"]):
        return row
    if all(event["announced"] for event in begun):
        return row | {"detection": "announced"}
    if not alarms:
        return row | {"detection": "missed"}
    late = summary["violations"] and summary["violations"][0]["time"] < alarms[0]["time"]
    named = [e[place] for e in alarms if e["kind"] == "isolated" for place in _PLACES if place in e]
    return row | {
        "detection": "late" if late else "detected",
        "time_to_detect": alarms[0]["time"] - onset,
        "isolated": named[0] if named else None,
    }
