"""Runs a scenario again on the auditor's loop.

From ftcopt's record it takes only what it cannot know: the noise that was drawn, the times of the
switches, and the commands of a law that runs on estimates.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tests.claims.loop import FAR, Loop, Undefined, edges
from tests.claims.model import evaluate

POINTS = 400


@dataclass
class Path:
    """In scales: ``excess`` over the limits, ``gap`` to ftcopt's states, ``escape`` from bounds."""

    excess: float = -np.inf
    gap: float = 0.0
    escape: float = -np.inf
    states: list = field(default_factory=list)
    switches: list = field(default_factory=list)


def _acting(scenario, time):
    faults = scenario.get("faults", [])
    return [each for each in faults if each.get("at", 0) <= time < each.get("until", np.inf)]


def _terms(model, scenario, middle, faults, time):
    """The uncertain terms at ``time``, in the stretch around ``middle`` in which ``faults`` act."""
    terms = model.healthy | scenario.get("parameters", {})
    for name, signal in scenario.get("signals", {}).items():
        if isinstance(signal, dict):
            terms[name] = signal["values"][np.searchsorted(signal["times"], middle) - 1]
        else:
            terms[name] = evaluate(signal, {"t": time})
    for fault in faults:
        size = evaluate(fault.get("value"), {"t": time, "age": time - fault.get("at", 0)})
        if "fault" in fault:
            terms[fault["fault"]] = terms[fault["fault"]] + size
        elif "parameter" in fault:
            terms[fault["parameter"]] = size
    return terms


def _changes(scenario):
    """Times at which to restart: each jump, and each twentieth of a formula's total variation."""
    formulas, times = [], []
    for signal in scenario.get("signals", {}).values():
        times += signal["times"] if isinstance(signal, dict) else []
        formulas.append((signal, 0))
    for fault in scenario.get("faults", []):
        times += [fault.get("at", 0), fault.get("until", 0)]
        formulas.append((fault.get("value"), fault.get("at", 0)))
    for formula, onset in formulas:
        if isinstance(formula, str):
            fine = np.linspace(onset, scenario["duration"], 200_001)
            moved = np.cumsum(np.abs(np.diff(evaluate(formula, {"t": fine, "age": fine - onset}))))
            marks = np.searchsorted(moved, moved[-1] * np.linspace(1e-9, 1 - 1e-9, 21))
            times += [*fine[marks], *fine[marks + 1]]
    return times


def _take_sample(loop, record, terms):
    model, row = loop.model, loop.due()
    loop.errors = {y: record[f"{y}.measured"][row] - record[y][row] for y in model.noise}
    loop.sample(terms)
    for name in filter(model.needs_estimates, model.controllers):
        loop.held[name] = {u: record[f"{u}.command"][row] for u in loop.held[name]}
    theirs = np.array([[record[name][row]] for name in model.states])
    return float(np.abs((loop.x - theirs) / model.scale).max())


def _escape(loop, record):
    """How far the state is outside the observer's bounds. If it gave them up, they were wrong."""
    if record.events("assumption-broken"):
        return np.inf
    low, high = (
        np.array([[record[f"bounds.{name}.{side}"][loop.due()]] for name in loop.model.states])
        for side in ("low", "high")
    )
    beyond = np.maximum(low - loop.x, loop.x - high) / loop.model.scale
    return float(np.nan_to_num(beyond, nan=np.inf).max())


def replay(model, scenario, record):
    """The path of ``scenario``, as far as ``record`` goes or until a limit is far behind."""
    start = dict(zip(model.states, model.rest[:, 0], strict=True)) | scenario.get("start", {})
    on = [name for name, each in model.controllers.items() if each.get("active", True)]
    loop, path = Loop(model, np.array([[start[name]] for name in model.states]), on), Path()
    switches = [event for event in record.events() if event["kind"] in ("switch", "switch-off")]
    times = [*record["t"], *_changes(scenario), *(event["time"] for event in switches)]
    for end in edges(times, 0, record["t"][-1]):
        middle = (loop.time + end) / 2
        faults = _acting(scenario, middle)
        terms_at = partial(_terms, model, scenario, middle, faults)
        terms = terms_at(loop.time)
        told = [each["parameter"] for each in faults if each.get("announced")]
        loop.told = model.parameters | {name: terms[name] for name in told}
        if loop.due() is not None:
            path.gap = max(path.gap, _take_sample(loop, record, terms))
            if "assumptions" in model.tables:
                path.escape = max(path.escape, _escape(loop, record))
        loop.on |= {each["controller"]: False for each in faults if "controller" in each}
        while switches and switches[0]["time"] < middle:
            event = switches.pop(0)
            loop.on |= dict.fromkeys(event["off"], False)
            loop.on |= {event["to"]: True} if event["to"] else {}
            path.switches.append((event, loop.repeated(1)))
        fine = np.linspace(loop.time, end, POINTS)
        try:
            x = loop.advance(end, terms_at, method="DOP853", dense_output=True).sol(fine)
        except Undefined:
            path.excess = np.inf
            break
        path.states.append(x)
        path.excess = max(path.excess, float(np.max(model.excess(loop.values(x, terms_at(fine))))))
        if path.excess > FAR:
            break
    return path
