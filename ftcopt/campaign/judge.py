"""Makes one run of a campaign, again without the supervisor if that switched, and judges it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, get_args, get_type_hints

from ftcopt.campaign.cases import Case, is_faulty
from ftcopt.campaign.plan import RunTask
from ftcopt.campaign.settings import label
from ftcopt.control.predictive.online import ON_FALLBACK
from ftcopt.errors import FtcoptError
from ftcopt.interrupts import interruptible
from ftcopt.report.data.text import by_margin
from ftcopt.study.study import Study

CLASSES = {
    "safe-unaided": "safe unaided",
    "saved": "saved by the backup",
    "needless": "backup needless",
    "not-recovered": "safe but not recovered",
    "broken": "limit broken",
    "no-verdict": "no verdict",
}
# A batch is handed back after this many seconds, so that its rows are written soon.
PATIENCE = 0.5
_PLACES = ("fault", "actuator", "sensor", "parameter")


class Outcome(NamedTuple):
    """What came of a run: the columns that follow its axes. None is an empty cell."""

    status: str
    category: str
    verdict: str | None = None
    recovered: bool | None = None
    unaided: str | None = None
    unaided_recovered: bool | None = None
    least_margin: float | None = None
    nearest_limit: str | None = None
    violated: str | None = None
    time_to_violation: float | None = None
    unaided_time_to_violation: float | None = None
    time_to_recover: float | None = None
    switched_to: str | None = None
    time_to_switch: float | None = None
    detection: str | None = None
    time_to_detect: float | None = None
    isolated: str | None = None
    false_alarm: bool | None = None
    healthy_time: float | None = None
    iae: float | None = None
    note: str | None = None

    @property
    def lost(self) -> bool:
        """Whether the run crashed or raised an error, and so says nothing of the plant."""
        return self.status in ("crashed", "error")


TYPES = {name: (*get_args(hint), hint)[0] for name, hint in get_type_hints(Outcome).items()}
# The category, a key of CLASSES, is stored under a word that Python reserves.
COLUMNS = ["class" if name == "category" else name for name in TYPES]


def failure(status: str, note: str) -> Outcome:
    """The outcome of a run that gave no result."""
    return Outcome(status, "no-verdict", note=label(note)[:300])


def hung(timeout: float) -> Outcome:
    """The outcome of a run that was not waited for any longer."""
    return failure("hung", f"no result within the timeout of {timeout:g} s")


class Judge:
    """Runs tasks in ``studies[design][case]``."""

    def __init__(self, cases: Sequence[Case], studies: Sequence[Sequence[Study]]) -> None:
        self.cases, self.studies = cases, studies
        self._twins: dict[tuple[int, int], tuple[dict[str, Any], float, float]] = {}

    def batch(self, tasks: Sequence[RunTask]) -> tuple[list[Outcome], float]:
        """The outcomes of the first few tasks, at least one, and the seconds that they took."""
        began, outcomes = time.perf_counter(), []
        for task in tasks:
            try:
                with interruptible():
                    outcomes.append(self._outcome(task))
            except FtcoptError as error:
                cause = ": ".join(filter(None, (error.key, error.message)))
                outcomes.append(failure("error", cause))
            except Exception as error:  # a user's own method may raise anything
                outcomes.append(failure("error", f"{type(error).__name__}: {error}"))
            if time.perf_counter() - began > PATIENCE:
                break
        return outcomes, time.perf_counter() - began

    def _outcome(self, task: RunTask) -> Outcome:
        case, study = self.cases[task.case], self.studies[task.design][task.case]
        table = case.scenario(task.values, task.seed)
        result = study.simulate(table, detailed=False)
        summary = unaided = result.summary
        events = summary["events"]
        acts = [event for event in events if event["kind"] in ("switch", "switch-off")]
        if acts and "supervisor" in study.tables:
            table |= {"supervised": False, "stop_at_limit": True}
            unaided = study.simulate(table, detailed=False).summary
        if aimless := _has_no_goal(study, table):
            own = unaided is summary
            summary = summary | {"recovered": summary["verdict"] == "safe"}
            unaided = summary if own else unaided | {"recovered": unaided["verdict"] == "safe"}
        faults = [event for event in events if event["kind"] == "fault"]
        if case.fault and not is_faulty(case, task.values):
            place = next(iter(case.fault))
            faults = [event for event in faults if event.get(place) != case.target]
        onset = task.values["onset"] if case.fault else faults[0]["time"] if faults else 0.0
        scales, ode = study.plant.scales.named, study.plant.ode
        states = (*ode.declared, *ode.algebraic)
        row = {
            "status": "diverged" if summary["stopped"] else "ok",
            "category": _class(summary, unaided),
            "verdict": summary["verdict"],
            "recovered": summary["recovered"],
            "unaided": unaided["verdict"],
            "unaided_recovered": unaided["recovered"],
            "least_margin": summary["least_margin"],
            "nearest_limit": next(iter(by_margin(summary, result.design.data["plant"])), None),
        }
        if study.parts.settings["observers"] or "supervisor" in study.tables:
            row |= _alarms(summary, faults, onset, partial(self._without_fault, task))
        if None not in (errors := [summary["iae"].get(name) for name in states]):
            row["iae"] = sum(e / scales[name] for e, name in zip(errors, states, strict=True))
        if summary["recovered"] and not aimless:
            row["time_to_recover"] = max(summary["settling_time"] - onset, 0.0)
        if (reached := case.reached(task.values)) is not task.values:
            row["note"] = f"the fault reached only {reached['size']:.6g}"
        warnings = (*summary["warnings"], *unaided["warnings"])
        if fell_back := [sentence for sentence in warnings if ON_FALLBACK in sentence]:
            row["note"] = label(fell_back[0].partition(ON_FALLBACK)[0] + ON_FALLBACK)
        if summary["stopped"]:
            row["note"] = label(summary["stopped"]["reason"])
        if summary["violations"]:
            first = summary["violations"][0]
            row |= {"violated": first["variable"], "time_to_violation": first["time"] - onset}
        if unaided["violations"]:
            row["unaided_time_to_violation"] = unaided["violations"][0]["time"] - onset
        if acts:
            row |= {"switched_to": acts[0].get("to"), "time_to_switch": acts[0]["time"] - onset}
        typed = ((key, TYPES[key](value)) for key, value in row.items() if value is not None)
        return Outcome(**{k: v for k, v in typed if type(v) is str or math.isfinite(v)})

    def _without_fault(self, task: RunTask, until: float) -> float:
        """When the task's run first alarms without its fault; infinite if not by ``until``.

        That run stops there, and serves the next tasks too while only their fault differs.
        """
        case, study = self.cases[task.case], self.studies[task.design][task.case]
        table = case.scenario(task.values, task.seed if case.noisy else 0)
        table["faults"] = table["faults"][:-1] if case.fault else []
        del table["duration"]
        known, length, alarm = self._twins.get((task.design, task.case), ({}, 0.0, math.inf))
        if known != table or min(alarm, until) > length:
            step = study.resolve(table)[0].plant.sample_time
            length = (round(until / step) + 1) * step
            found = _alarm_events(
                study.simulate(table | {"duration": length}, detailed=False).summary
            )
            alarm = found[0]["time"] if found else math.inf
            self._twins[task.design, task.case] = table, length, alarm
        return alarm


def _has_no_goal(study: Study, scenario: Mapping[str, Any]) -> bool:
    """Whether it is a batch with nothing to come back to, so that only its limits count."""
    point, band = study.plant.tables.operating_point, study.parts.recovery.band
    goal = point.wanted or scenario.get("setpoints") or isinstance(band, dict)
    return point.start is not None and not goal


def _class(summary: Mapping[str, Any], unaided: Mapping[str, Any]) -> str:
    if summary["verdict"] != "safe":
        return "broken" if summary["verdict"] == "violated" else "no-verdict"
    if not summary["recovered"]:
        return "not-recovered"
    return "safe-unaided" if unaided is summary else "needless" if unaided["recovered"] else "saved"


def _alarm_events(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [event for event in summary["events"] if event["kind"] in ("alarm", "isolated")]


def _watched(summary: Mapping[str, Any], until: float, false_alarm: bool) -> dict[str, Any]:
    """The columns on false alarms. Time counts from when no detector is muted any more."""
    results = (found for found in summary["results"].values() if isinstance(found, Mapping))
    ends = (found.get("start_up_ends", 0.0) for found in results)
    time = until - max((math.inf if end is None else end for end in ends), default=0.0)
    if false_alarm:
        return {"false_alarm": True, "healthy_time": time if time >= 0 else None}
    return {"false_alarm": False, "healthy_time": max(time, 0.0)}


def _alarms(
    summary: Mapping[str, Any],
    faults: Sequence[Mapping[str, Any]],
    onset: float,
    without_fault: Callable[[float], float],
) -> dict[str, Any]:
    """What the detectors did before the first fault, and from ``onset`` on.

    ``without_fault`` gives the first alarm, up to a time, of the same run without that fault.
    """
    end = summary["stopped"]["time"] if summary["stopped"] else summary["duration"]
    healthy = faults[0]["time"] if faults else end
    alarms = _alarm_events(summary)
    first = alarms[0]["time"] if alarms else math.inf
    if first < healthy:
        # An alarm that already stands cannot be raised again, so the run says nothing on detection.
        return _watched(summary, first, True)
    row = _watched(summary, healthy, False)
    begun = [event for event in faults if abs(event["time"] - onset) <= 1e-9 * end]
    if not begun or first < begun[0]["time"]:
        return row
    if all(event["announced"] for event in begun):
        return row | {"detection": "announced"}
    alone = len(begun) == len(faults)
    if not alarms:
        # The detectors watched to the end, unless a faulty sensor took their noise away.
        blind = any("sensor" in event for event in begun)
        return _watched(summary, end if alone and not blind else healthy, False) | {
            "detection": "missed"
        }
    if (anyway := without_fault(first)) <= first + 1e-9 * end:
        others = (event["time"] for event in faults if event not in begun)
        return _watched(summary, anyway, True) if anyway < min(others, default=math.inf) else row
    late = summary["violations"] and summary["violations"][0]["time"] < first
    named = [e[place] for e in alarms if e["kind"] == "isolated" for place in _PLACES if place in e]
    return _watched(summary, first if alone else healthy, False) | {
        "detection": "late" if late else "detected",
        "time_to_detect": first - onset,
        "isolated": named[0] if named else None,
    }
