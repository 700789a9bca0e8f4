"""Holds a finished run against the design's claims: was it within their assumptions, and if so,
did they hold?"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.report.data.text import quantity
from ftcopt.sets.findings import Findings
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Run
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.study.assumptions import ROUNDING, out_of_range, unmodelled
from ftcopt.study.certified import beyond_assumptions, escape_from_bounds, misread

# A margin below minus this is outside a set by far more than the integrator's error.
LEFT = 1e-4
_PROOFS = ("proved", "conditional")
_BUG = (
    "BUG IN FTCOPT: this run is within the assumptions of {claim}, which is called proved, yet "
    "{finding}. That claim is refuted: do not rely on it, and please report this study."
)


def check_claims(run: Run, parts: Parts, design: Mapping[str, Any], simulated: Plant) -> list[str]:
    """The reasons why the run is outside the assumptions. It is warned of any claim it refutes."""
    plant, scenario = parts.plant, run.scenario
    supervisor = design["supervisor"].get("supervisor", {})
    enclosing = [name for name, part in design["observers"].items() if part["kind"] == "bounds"]
    if enclosing and supervisor.get("kind", "certified") == "certified":
        return _check_guarantees(run, parts, supervisor, enclosing, simulated)
    watched = supervisor.get("set")
    sets = {
        name: SafeSet.from_json(found)
        for name, found in design["sets"].items()
        if found["status"] == "ok" and (found["evidence"] in _PROOFS or name == watched)
    }
    common = list(unmodelled(scenario, plant, simulated, parts.stated_noise))
    reasons = [*common, *(() if sets else out_of_range(run, plant, {}))]
    for name, found in sets.items():
        beyond = list(out_of_range(run, plant, found.ranges))
        if simulated is plant:
            beyond += misread(run, plant, Findings.read(found.details).noise_covered)
        reasons += beyond
        if common or not run.count:
            continue
        margins, runs = _margins(run, plant, found), _under_its_controllers(run, parts, found)
        least = supervisor.get("threshold", 0.0) if name == watched else 0.0
        if (name == watched or runs[0]) and not margins[0] >= least - ROUNDING:
            place = "too near the edge of" if margins[0] >= 0 else "outside"
            reasons.append(f"the run starts {place} the set {name}")
        claimed = found.evidence == "proved" and not beyond
        if claimed and (finding := _departure(run, parts, found, margins, runs)):
            run.warn(_BUG.format(claim=f"the set {name}", finding=finding))

    if supervisor and not scenario.supervised:
        reasons.append("the supervisor is switched off")
    # Only a supervisor with configurations to choose from is designed for a controller's failure.
    prepared = hasattr(parts.settings["supervisor"].get("supervisor"), "configurations")
    failures = [fault for fault in scenario.faults if fault.place == "controller"]
    reasons += [f"the controller {f.target} fails" for f in failures if not (prepared and f.known)]
    reasons = list(dict.fromkeys(reasons))

    # After a failure the claim is about each switch, and rests on the fallback's own set.
    if run.violations and supervisor.get("evidence") == "proved" and not (reasons or failures):
        finding = _crossing(run.violations[0], plant)
        run.warn(_BUG.format(claim="the supervisor", finding=finding))
    proved = any(
        part.get("evidence") == "proved" for part in (supervisor, *design["sets"].values())
    )
    if run.violations and reasons and proved:
        run.warn(f"No proof covers this run, as {'; '.join(reasons)}.")
    return reasons


def _check_guarantees(
    run: Run, parts: Parts, supervisor: Mapping[str, Any], observers: list[str], simulated: Plant
) -> list[str]:
    """The same for guaranteed bounds, and for a certified supervisor on them."""
    plant, relies_on = parts.plant, supervisor.get("relies_on", {})
    found = beyond_assumptions(run, plant, simulated, parts.assumptions, relies_on)
    reasons = list(dict.fromkeys(found))
    for name in () if reasons else observers:
        if finding := escape_from_bounds(run, plant, name):
            run.warn(_BUG.format(claim=f"the observer {name}", finding=finding))
    if supervisor and not run.scenario.supervised:
        reasons.append("the supervisor is switched off")
    if reasons:
        run.warn(f"The guarantee does not cover this run, as {'; '.join(reasons)}.")
    elif run.violations and supervisor.get("evidence") == "proved":
        run.warn(_BUG.format(claim="the supervisor", finding=_crossing(run.violations[0], plant)))
    return reasons


def _crossing(violation: Mapping[str, Any], plant: Plant) -> str:
    when = quantity(violation["time"], plant.time_unit)
    return f"{violation['variable']} crosses its limit at t = {when}"


def _margins(run: Run, plant: Plant, found: SafeSet) -> Array:
    """The set's margin at each sample; NaN where a state is not in the range taken for it."""
    shown = Findings.read(found.details)
    ranges = {**shown.assumed, **shown.box}
    if not {*found.variables, *ranges} <= set(run.columns):
        return np.full(run.count, np.nan)
    margins = found.margin(plant, np.column_stack([run.column(n) for n in found.variables]))
    for name, (low, high) in ranges.items():
        values = run.column(name)
        margins[(margins >= -LEFT) & ((values < low) | (values > high))] = np.nan
    return margins


def _changes(run: Run) -> list[float]:
    """The times at which the controllers in charge may have changed."""
    return [
        event["time"]
        for event in run.events
        if event["kind"] in ("switch", "switch-off")
        or (event["kind"] in ("fault", "repair") and "controller" in event)
    ]


def _under_its_controllers(run: Run, parts: Parts, found: SafeSet) -> Array:
    """At each sample, whether the set's controllers drive the inputs, and no others do."""
    controllers = parts.settings["controllers"]
    runs = np.ones(run.count, dtype=bool)
    for name in controllers:
        runs &= (run.column(f"{name}.running") > 0) == (name in found.controllers)
    inputs = [u for name in found.controllers for u in controllers[name].driven(parts.plant)]
    if len(set(inputs)) < len(inputs):
        # Who gets a shared input then depends on the order of listing and of switching.
        listed = [name for name in controllers if name in found.controllers]
        runs &= run.column("t") < min(_changes(run), default=np.inf)
        runs &= listed == list(found.controllers)
    return runs


def _departure(run: Run, parts: Parts, found: SafeSet, margins: Array, runs: Array) -> str:
    """How the run left the set or broke a limit, having been inside under the set's controllers."""
    plant, times = parts.plant, run.column("t")
    laws = [parts.settings["controllers"][name] for name in found.controllers]
    # A proof starts at a moment when every law takes a reading.
    fresh = np.arange(run.count) % math.lcm(*(law.every(plant) for law in laws)) == 0
    inside = runs & fresh & (margins >= 0)
    edges = [-np.inf, *_changes(run), np.inf]
    for begin, end in zip(edges, edges[1:], strict=False):
        span = (times > begin) & (times < end)
        if not (entries := times[span & inside]).size:
            continue
        for violation in run.violations:
            if entries[0] < violation["time"] < end:
                return _crossing(violation, plant)
        if (left := times[span & (times > entries[0]) & (margins < -LEFT)]).size:
            return f"the state is outside it at t = {quantity(float(left[0]), plant.time_unit)}"
    return ""
