"""The tables of a study, and how those of a named plant are joined to them."""

from __future__ import annotations

import functools
import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from ftcopt.errors import InputError, located, unknown
from ftcopt.plant import Plant
from ftcopt.plant.tables import PlantTables
from ftcopt.sets.reach.system import Assumptions
from ftcopt.settings import Settings, Whole, merged
from ftcopt.simulation.protocol.catalogue import Diagnosis
from ftcopt.simulation.tables import Recovery, Scenario, Simulated
from ftcopt.study.files import locate, read_tables
from ftcopt.study.kinds import table_of

MAX_PLANT_CHAIN = 10


class StudyTables(PlantTables):
    """A study: a plant, the methods that act on it, and what happens to it."""

    plant: str | dict[str, Any] | None = None
    """A file or a built-in name that gives the plant; this study's own tables are laid over it."""
    controllers: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The controllers."""
    observers: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The observers and detectors."""
    sets: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The safe sets."""
    supervisor: dict[str, Any] | None = None
    """What switches among the controllers. Without one, all are on."""
    analyses: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Further computations on each run."""
    diagnosis: Diagnosis = Field(default_factory=Diagnosis)
    """Sensor noise and false-alarm rate."""
    assumptions: Assumptions = Field(default_factory=Assumptions)
    """Bounds on sensor errors, the start and the parameters, for guaranteed bounds."""
    recovery: Recovery = Field(default_factory=Recovery)
    """When a run has recovered."""
    simulation: Simulated = Field(default_factory=Simulated)
    """How the simulated plant differs, in every scenario."""
    scenarios: dict[str, Scenario] = Field(default_factory=dict)
    """The runs. Default: one, `nominal`, in which nothing happens."""
    campaign: dict[str, Any] | None = None
    """The sweep of `ftcopt campaign`."""
    protect: dict[str, Any] | None = None
    """What `ftcopt protect` takes as given."""
    replay: dict[str, Any] | None = None
    """How `ftcopt replay` and `ftcopt fit` read a log."""
    monitor: dict[str, Any] | None = None
    """How `ftcopt monitor` reads the plant."""
    fit: dict[str, Any] | None = None
    """What `ftcopt fit` estimates, and within which bounds."""

    @model_validator(mode="after")
    def _plain_names(self) -> Self:
        for table in ("controllers", "observers", "sets", "analyses", "scenarios"):
            for name in getattr(self, table):
                if not name.strip() or "." in name or len(name) > 200:
                    raise InputError(f"{name[:80]!r} needs 1 to 200 characters and no dot", table)
        if "announced" in self.observers:
            raise InputError("is the source of announced faults; rename it", "observers.announced")
        return self


def as_tables(value: Any) -> Any:
    """A deep copy as TOML would hold it, of tables that may contain plants, settings and arrays."""
    if isinstance(value, Settings):
        return as_tables(table_of(value))
    if isinstance(value, Plant):
        return value.tables.model_dump(exclude_unset=True, exclude_none=True)
    if isinstance(value, Mapping):
        table = {key: as_tables(item) for key, item in value.items() if item is not None}
        return Whole(table) if isinstance(value, Whole) else table
    if getattr(value, "ndim", 0) == 1 and hasattr(value, "to_numpy"):
        return [value.index.tolist(), value.tolist()]
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    return [as_tables(item) for item in value] if isinstance(value, list | tuple) else value


def plant_part(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The tables that describe the plant."""
    return {key: tables[key] for key in PlantTables.model_fields if key in tables}


def named_plant(name: Any, folder: Path | None, depth: int = 0) -> dict[str, Any]:
    """The plant's tables from a file, a built-in study or plant, or tables given in place."""
    if isinstance(name, dict):
        return plant_part(with_plant(name, folder, depth + 1))
    if not isinstance(name, str):
        raise InputError("must be a file name or a built-in name, in quotes")
    if depth >= MAX_PLANT_CHAIN:
        raise InputError("files name each other as their plant, in a circle")
    path = locate(name, folder, "plant")
    with located(file=str(path)):
        tables = with_plant(read_tables(path), path.parent, depth + 1)
        for key in tables:
            if key not in StudyTables.model_fields:
                raise unknown("key", key, StudyTables.model_fields, key)
    return plant_part(tables)


def with_plant(tables: dict[str, Any], folder: Path | None, depth: int = 0) -> dict[str, Any]:
    """``tables`` with the plant that they name written out."""
    if "units" in tables:
        from ftcopt.study.units import compose

        return compose(tables, lambda name: named_plant(name, folder, depth))
    if "plant" not in tables:
        return tables
    with located("plant"):
        base = named_plant(tables["plant"], folder, depth)
    base = {key: value for key, value in base.items() if key not in ("name", "description")}
    own = {key: value for key, value in tables.items() if key != "plant"}
    result = merged(base, own)
    if "outputs" in own:
        result["outputs"] = own["outputs"]
    # A misspelt parameter would otherwise be a new one, and the old value would stay in force.
    words = re.findall(r"\w+", json.dumps(result, ensure_ascii=False, default=str))
    added = own.get("parameters")
    for name in added if isinstance(added, dict) else ():
        if name not in base.get("parameters", {}) and words.count(name.partition("[")[0]) < 2:
            raise unknown("parameter", name, base.get("parameters", {}), f"parameters.{name}")
    return result


def digest(*values: Any) -> str:
    """A fingerprint of data. The order of keys counts, as that of states and controllers does."""
    return hashlib.sha256(json.dumps(values, default=repr).encode()).hexdigest()[:16]


@functools.cache
def source_digest() -> str:
    """A fingerprint of this package's code, so that no design outlives the code that made it."""
    package = Path(__file__).resolve().parents[1]
    return digest(
        [hashlib.sha256(p.read_bytes()).hexdigest() for p in sorted(package.rglob("*.py"))]
    )
