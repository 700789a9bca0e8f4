"""The plant that is simulated in place of the one designed on."""

from __future__ import annotations

from typing import Any

from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.plant.expression import names_used


def simulated_plant(model: Plant, tables: dict[str, Any]) -> Plant:
    """The plant of ``tables``, held to the limits of ``model`` too and read by its sensors."""
    other = Plant(tables)
    for group in ("states", "inputs"):
        for name in (name for name in getattr(model, group) if name not in model.ode.auxiliary):
            if name not in getattr(other, group):
                raise InputError(f"has no {group[:-1]} {name!r}, which the study's plant has")
    if other.time_unit and model.time_unit and other.time_unit != model.time_unit:
        raise InputError(f"counts time in {other.time_unit}, the study in {model.time_unit}")
    result = other.tables.model_dump(exclude_none=True)
    own = model.tables.model_dump(exclude_none=True)
    result["outputs"] = {
        name: own.get("outputs", {}).get(name, {})
        | ({"value": name} if name in other.terms else {})
        for name in model.outputs
    } | result.get("outputs", {})
    needed = _needed(model, other)
    for table in ("parameters", "definitions"):
        result[table] |= {name: text for name, text in own[table].items() if name in needed}
    for limit in model.limits:
        table = next(t for t in ("states", "algebraic", "constraints") if limit.name in own[t])
        value = limit.name if limit.name in other.terms else own[table][limit.name]["value"]
        theirs = (
            t for t in ("states", "algebraic") if table != "constraints" and limit.name in result[t]
        )
        entry = result[next(theirs, table)].setdefault(limit.name, {"value": value})
        for side, tightest in (("min", "max"), ("max", "min")):
            texts = [found[side] for found in (own[table][limit.name], entry) if side in found]
            if texts := list(dict.fromkeys(texts)):
                entry[side] = f"{tightest}({', '.join(texts)})" if texts[1:] else texts[0]
    return Plant(result)


def _needed(model: Plant, other: Plant) -> set[str]:
    """The names that ``other`` lacks and that the sensors and limits of ``model`` use."""
    spec = model.tables
    entries: list[Any] = [*spec.constraints.items(), *(spec.outputs or {}).items()]
    pending = [entry.value for name, entry in entries if name not in other.terms]
    for name, entry in (spec.outputs or {}).items():
        if name not in (other.tables.outputs or ()):
            pending += filter(None, (entry.every, entry.delay))
    limited: list[Any] = [
        *spec.states.values(),
        *spec.algebraic.values(),
        *spec.constraints.values(),
    ]
    pending += [text for entry in limited for text in (entry.min, entry.max) if text]
    terms = spec.parameters | spec.definitions
    seen: set[str] = set()
    while pending:
        for used in set(names_used(pending.pop())) - seen - set(other.terms):
            seen.add(used)
            pending += [terms[used]] if used in terms else []
    return seen
