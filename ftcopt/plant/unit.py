"""One unit cut out of a plant, with the streams that enter it held at their steady values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import Field

from ftcopt.errors import InputError, unknown
from ftcopt.plant.expression import names_used
from ftcopt.plant.model import Plant
from ftcopt.plant.symbolic import OperatingPoint
from ftcopt.settings import Names, Settings


class Member(Settings):
    """What belongs to one unit, under the names of the whole plant."""

    states: Names = Field(min_length=1)
    """Its states."""
    inputs: Names = []
    """Its inputs."""
    inlets: dict[str, str] = Field(default_factory=dict)
    """The definitions through which other units act on it, each with its source."""


class UnitPlant(Plant):
    """The model that a unit has of itself. Its ``inlets`` are parameters.

    ``outlets`` are its terms that are inlets of other units, each with that unit.
    """

    def __init__(self, whole: Plant, layout: Mapping[str, Member], name: str) -> None:
        member, point = layout[name], whole.operating_point
        self.inlets = member.inlets
        self.outlets = {
            inlet: other
            for other, entry in layout.items()
            for inlet, source in entry.inlets.items()
            if source == name
        }
        x = point.x[whole.index("states", member.states, "states")]
        u = point.u[whole.index("inputs", member.inputs, "inputs")]
        for inlet in (*self.inlets, *self.outlets):
            if inlet not in whole.tables.definitions:
                raise unknown("definition", inlet, whole.tables.definitions, "inlets")
        super().__init__(_tables(whole, layout, name, list(self.outlets)))
        values = {key: point.values[key] for key in (*member.states, *member.inputs)}
        self.operating_point = OperatingPoint(x, u, values)


def inlets_of(plant: Plant) -> list[str]:
    """The inlets of a unit; a whole plant has none."""
    return list(plant.inlets) if isinstance(plant, UnitPlant) else []


def _tables(
    whole: Plant, layout: Mapping[str, Member], name: str, outlets: list[str]
) -> dict[str, Any]:
    member, point = layout[name], whole.operating_point
    tables = whole.tables.model_dump(exclude_none=True)
    tables.setdefault("outputs", {state: {"value": state} for state in whole.states})
    formulas = tables["parameters"] | tables["definitions"]
    inlets = {inlet for entry in layout.values() for inlet in entry.inlets}
    own = {*member.states, *member.inputs, *member.inlets}
    foreign = {*whole.states, *whole.inputs, *inlets} - own

    def reached(texts: Iterable[str]) -> set[str]:
        """The names that the expressions use, followed as far as the inlets."""
        found, waiting = set(), [used for text in texts for used in names_used(text)]
        while waiting:
            if (used := waiting.pop()) not in found:
                found.add(used)
                if used in formulas and used not in inlets:
                    waiting += names_used(formulas[used])
        return found

    def sides(entry: Mapping[str, Any]) -> list[str]:
        return [entry[key] for key in ("value", "min", "max") if key in entry]

    texts = [tables["equations"][state] for state in member.states]
    texts += [formulas[outlet] for outlet in outlets]
    for table in ("states", "inputs"):
        texts += [text for key in getattr(member, table) for text in sides(tables[table][key])]
    needed = reached(texts) | own
    if strays := sorted(needed & foreign):
        raise InputError(f"{name} uses {strays[0]} of another unit; pass it through a connection")
    local = needed - set(tables["parameters"])
    for table in ("outputs", "constraints"):
        uses = {key: reached(sides(entry)) for key, entry in tables[table].items()}
        kept = [key for key, names in uses.items() if names & local and not names & foreign]
        tables[table] = {key: tables[table][key] for key in kept}
        needed = needed.union(*(uses[key] for key in kept))
    wanted = {k: v for k, v in tables["operating_point"]["wanted"].items() if k in needed}
    for table in ("faults", "disturbances"):
        needed |= reached(t for k, v in tables[table].items() if k in needed for t in sides(v))
    needed |= reached(wanted.values()) | set(outlets)
    for table in ("parameters", "faults", "disturbances", "definitions"):
        tables[table] = {key: entry for key, entry in tables[table].items() if key in needed}
    steady = whole.call(whole.function([whole.terms[key] for key in member.inlets]), point.x)
    for inlet, value in zip(member.inlets, steady, strict=True):
        del tables["definitions"][inlet]
        tables["parameters"][inlet] = value
    for table, key in (("states", "guess"), ("inputs", "nominal")):
        tables[table] = {
            each: tables[table][each] | {key: point.values[each], "scale": whole.scales.named[each]}
            for each in getattr(member, table)
        }
    tables["equations"] = {state: tables["equations"][state] for state in member.states}
    point_table = {"wanted": wanted}
    return tables | {"name": name, "sample_time": whole.sample_time, "operating_point": point_table}
