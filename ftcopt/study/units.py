"""Plants of several units: their files and connections become one flat set of tables."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import Field

from ftcopt.errors import InputError, located, unknown
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.plant.tables import PlantTables
from ftcopt.settings import Formula, Settings, merged, validated

Tables = dict[str, Any]
_NAMED = (
    *("parameters", "states", "inputs", "faults", "disturbances", "definitions", "constraints"),
    "outputs",
)
_FEEDABLE = ("parameters", "inputs", "disturbances")
# A number comes first, so that the e of 1e3 is never taken for a name.
_WORD = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\s\W\d][\w\u0300-\u036f]*")


class Unit(Settings):
    """One unit of a plant. Its names get a suffix, so one file can serve several units."""

    plant: str | dict[str, Any]
    """The file or the built-in name of the unit's own plant."""
    suffix: str | None = None
    """What is appended to each of its names. Default: an underscore and the unit's name."""
    rename: dict[str, str] = Field(default_factory=dict)
    """Names in the whole plant for some of its own, in place of the suffix."""
    parameters: dict[str, Formula] = Field(default_factory=dict)
    """Other values of its parameters, under the names in its file."""


class Connection(Settings):
    """A stream from one unit to another. Streams may split and join, but not form a recycle."""

    source: str = Field(alias="from")
    """The unit upstream."""
    to: str
    """The unit downstream."""
    inlets: dict[str, Formula] = Field(min_length=1)
    """Parameters, inputs or disturbances of the unit downstream, each with the expression of the
    upstream unit's names that replaces it."""


class Composition(Settings):
    """A plant made of units."""

    units: dict[str, Unit] = Field(min_length=1)
    """The units, each from a plant file. The study's own tables are laid over the whole."""
    connections: list[Connection] = Field(default_factory=list)
    """The streams between the units."""


class _Piece:
    """A unit's tables, and the names that they get in the whole plant."""

    def __init__(self, name: str, unit: Unit, load: Callable[[Any], Tables]) -> None:
        with located("plant"):
            given = load(unit.plant)
            plant = Plant(given)
            if features := plant.ode.features or ["indexed names"] * ("[" in "".join(plant.terms)):
                raise InputError(f"a unit cannot have {features[0]}; write the plant as one file")
        self.tables = tables = validated(PlantTables, given).model_dump(exclude_none=True)
        for key in unit.parameters:
            if key not in tables["parameters"]:
                raise unknown("parameter", key, tables["parameters"], f"parameters.{key}")
        tables["parameters"] |= unit.parameters
        Plant(tables)
        tables.setdefault("outputs", {state: {"value": state} for state in tables["states"]})
        suffix = "_" + re.sub(r"\W", "_", name) if unit.suffix is None else unit.suffix
        self.names = {own: own + suffix for table in _NAMED for own in tables[table]}
        for key in unit.rename:
            if key not in self.names:
                raise unknown("name", key, self.names, f"rename.{key}")
        self.names |= unit.rename
        for own, new in self.names.items():
            if not new.isidentifier():
                key = f"rename.{own}" if own in unit.rename else "suffix"
                raise InputError(f"makes the name {new[:80]!r}; use letters, digits and _", key)
        self.inlets: dict[str, tuple[str, str]] = {}

    def renamed(self, value: Any) -> Any:
        """An expression, or a table of them, in the names of the whole plant."""
        if isinstance(value, dict):
            return {k: item if k == "unit" else self.renamed(item) for k, item in value.items()}
        if not isinstance(value, str):
            return value
        return _WORD.sub(lambda word: self.names.get(word[0], word[0]), value)

    def outlet(self, text: str) -> str:
        """``text`` as another unit reads it. Outputs and constraints stand for their values."""
        tables = self.tables
        for used in parse(text).names:
            if used not in self.names:
                raise unknown("name", used, self.names)
        values = {
            name: f"({entry['value']})"
            for name, entry in (tables["constraints"] | tables["outputs"]).items()
            if entry["value"].strip() != name
        }
        while values.keys() & set(parse(text).names):
            text = _WORD.sub(lambda word: values.get(word[0], word[0]), text)
        return self.renamed(text)

    def member(self) -> Tables:
        """Its entry in the layout of a ``network`` supervisor."""
        found: Tables = {
            table: [self.names[own] for own in self.tables[table] if own not in self.inlets]
            for table in ("states", "inputs")
        }
        return found | {"inlets": {self.names[own]: fed[0] for own, fed in self.inlets.items()}}

    def flat(self) -> Tables:
        """Its tables under the new names. An inlet becomes a definition."""
        tables, fed = self.tables, set(self.inlets)
        parameters = tables["parameters"]
        while more := {n for n in parameters if fed & set(parse(parameters[n]).names)} - fed:
            fed |= more
        found = {
            table: {
                self.names[own]: self.renamed(entry)
                for own, entry in tables[table].items()
                if own not in fed or table not in _FEEDABLE
            }
            for table in (*_NAMED, "equations")
        }
        for own in self.names:
            if own in fed:
                text = self.inlets[own][1] if own in self.inlets else self.renamed(parameters[own])
                found["definitions"][self.names[own]] = text
        return found


def compose(tables: Mapping[str, Any], load: Callable[[Any], Tables]) -> Tables:
    """The flat tables of a study with ``units``. ``load`` gives the tables of a named plant."""
    own = dict(tables)
    if "plant" in own:
        raise InputError("cannot stand beside [units]; make that plant one of the units", "plant")
    spec = validated(Composition, {k: own.pop(k) for k in Composition.model_fields if k in own})
    pieces = {}
    for name, unit in spec.units.items():
        if not name.strip() or "." in name:
            raise InputError(f"{name[:80]!r} needs at least one character and no dot", "units")
        with located(f"units.{name}"):
            pieces[name] = _Piece(name, unit, load)
    for i, connection in enumerate(spec.connections):
        with located(f"connections[{i}]"):
            _connect(pieces, connection)
    _refuse_recycle(pieces)
    flat = _joined(pieces, own.get("time_unit"))
    result = merged(flat, own)
    if "outputs" in own:
        result["outputs"] = own["outputs"]
    words = _WORD.findall(repr(result))
    for name in own["parameters"] if isinstance(own.get("parameters"), dict) else ():
        if name not in flat["parameters"] and words.count(name) < 2:
            raise unknown("parameter", name, flat["parameters"], f"parameters.{name}")
    supervisor = result.get("supervisor")
    if isinstance(supervisor, dict) and supervisor.get("kind") == "network":
        layout = {name: piece.member() for name, piece in pieces.items()}
        result["supervisor"] = supervisor | {"layout": merged(layout, supervisor.get("layout", {}))}
    return result


def _connect(pieces: Mapping[str, _Piece], connection: Connection) -> None:
    for key, name in (("from", connection.source), ("to", connection.to)):
        if name not in pieces:
            raise unknown("unit", name, pieces, key)
    target = pieces[connection.to]
    feedable = [name for table in _FEEDABLE for name in target.tables[table]]
    for inlet, text in connection.inlets.items():
        with located(f"inlets.{inlet}"):
            if inlet not in feedable:
                raise unknown(
                    f"parameter, input or disturbance of {connection.to}", inlet, feedable
                )
            if inlet in target.inlets:
                raise InputError(
                    f"is already fed by {target.inlets[inlet][0]}; give {connection.to} an inlet "
                    "for each stream, and mix them in its equations"
                )
            target.inlets[inlet] = connection.source, pieces[connection.source].outlet(text)


def _refuse_recycle(pieces: Mapping[str, _Piece]) -> None:
    sources = {name: [s for s, _ in piece.inlets.values()] for name, piece in pieces.items()}
    try:
        graphlib.TopologicalSorter(sources).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"form a recycle ({' -> '.join(error.args[1])}), round which no bound can be passed "
            "on; write the units of a recycle as one unit",
            "connections",
        ) from None


def _joined(pieces: Mapping[str, _Piece], time_unit: Any) -> Tables:
    whole: Tables = {table: {} for table in (*_NAMED, "equations")}
    owners: dict[str, str] = {}
    wanted: Tables = {}
    free = []
    for name, piece in pieces.items():
        for own, new in piece.names.items():
            if owners.setdefault(new, f"{own} of {name}") != f"{own} of {name}":
                raise InputError(
                    f"{own} would be called {new}, as is {owners[new]}; change a suffix, or rename",
                    f"units.{name}",
                )
        for table, entries in piece.flat().items():
            whole[table] |= entries
        stated = piece.tables["time_unit"]
        if stated and stated != (time_unit := time_unit or stated):
            raise InputError(
                f"counts time in {stated!r}, and the rest in {time_unit!r}; convert its equations",
                f"units.{name}",
            )
        point = piece.tables["operating_point"]
        wanted |= {piece.renamed(key): piece.renamed(v) for key, v in point["wanted"].items()}
        inputs = point.get("free", piece.tables["inputs"]) if point["wanted"] else ()
        free += [piece.names[own] for own in inputs if own not in piece.inlets]
    steps = [step for piece in pieces.values() if (step := piece.tables.get("sample_time"))]
    whole |= {"time_unit": time_unit or ""} | ({"sample_time": min(steps)} if steps else {})
    return whole | ({"operating_point": {"wanted": wanted, "free": free}} if wanted else {})
