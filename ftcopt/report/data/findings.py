"""What happened in a run, in a few sentences, from its entry in the summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.report.data.text import by_margin, origin, quantity, span, text


def findings(entry: Mapping[str, Any], plant: Mapping[str, Any]) -> list[str]:
    """The limit, the time to act, and what the control system did; empty if nothing happened."""
    units, clock = plant.get("units", {}), plant.get("time_unit", "")
    since, events = entry.get("counted_from"), entry["events"]

    def when(time: float) -> str:
        if since is None or time < since:
            return f"at {quantity(time, clock, 4)}"
        return f"{span(time - since, clock)} after {origin(entry)}" if time > since else "at once"

    said = []
    for first in entry["violations"][:1]:
        name, unit = first["variable"], units.get(first["variable"], "")
        limit, worst = quantity(first["limit"], unit), quantity(first.get("worst"), unit, 4)
        said.append(
            f"{name} crosses its limit ({limit}) {when(first['time'])}, and reaches {worst}."
        )
    if stopped := entry.get("stopped"):
        said.append(f"The run cannot go on {when(stopped['time'])}.")
    if chance := entry.get("last_chance"):
        said.append(_chance(chance, entry["time_to_act"], clock, origin(entry)))
    for kind, words in (
        ("alarm", "The first alarm comes"),
        ("switch", "The controller {to} takes over"),
    ):
        if event := next((e for e in events if e["kind"] == kind), None):
            said.append(f"{words.format(to=event.get('to'))} {when(event['time'])}.")
    for name, own in (entry.get("results") or {}).items():
        if isinstance(own, Mapping) and own.get("steps") and (bound := own.get("binding")):
            limit, times = next(iter(bound.items()))
            first, last = times["periods"][0][0], times["periods"][-1][1]
            said.append(
                f"The limit {limit} binds {times['solves']} of the {own['steps']} plans of "
                f"{name}, between {text(first, 4)} and {quantity(last, clock, 4)}."
            )
    if said and entry["verdict"] == "safe":
        for name in by_margin(entry, plant)[:1]:
            margin = quantity(entry["margins"][name], units.get(name, ""), 3)
            said.append(f"Every limit is kept; {name} comes nearest to one, at {margin}.")
    return said


def _chance(chance: Mapping[str, Any], delay: float | None, clock: str, start: str) -> str:
    if delay is not None:
        proviso = ", if the scenario stops changing at the run's end" if chance["frozen"] else ""
        return (
            f"The best action keeps the limits if it comes within {span(delay, clock)} of "
            f"{start}{proviso}."
        )
    if chance["status"] == "too-late":
        return f"No action was found that keeps the limits for good: {chance['reason']}."
    return f"The time to act is not known: {chance['reason']}."
