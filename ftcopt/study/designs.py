"""Turns designed parts into the contents of ``design.json``, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.exhibits import plain
from ftcopt.plant.expression import doubtful_commas
from ftcopt.report.results import Design
from ftcopt.simulation.protocol.catalogue import ROLES, key_of
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.study.tables import digest

_LISTS = ("records", "exhibits", "warnings")


def design_of(parts: Parts, fingerprint: str, failure: str | None = None) -> Design:
    """All that has been designed so far; ``failure`` says why that is not everything."""
    plant = parts.plant
    point = plant.operating_point
    doubts = doubtful_commas(plant.tables.model_dump())
    for role in ROLES:
        for name, settings in parts.settings[role].items():
            doubts += doubtful_commas(settings.model_dump(), key_of(role, name))
    if "no steady state" in plant.ode.features:
        doubts.append(
            (
                "plant",
                "It is run as a batch, with no steady state. Every part is designed at its start.",
            )
        )
    low, high = plant.input_limits(point.x)
    groups = ("states", "inputs", "outputs", "faults", "disturbances")
    data: dict[str, Any] = {
        "format": 1,
        "name": plant.name,
        "description": plant.tables.description,
        "fingerprint": fingerprint,
        "failure": failure,
        "operating_point": point.values,
        "plant": {
            "time_unit": plant.time_unit,
            "sample_time": plant.sample_time,
            **{group: getattr(plant, group) for group in groups},
            "units": plant.units,
            "scales": {name: plant.scales.named[name] for name in plant.units},
            "limits": {limit.name: {"min": limit.min, "max": limit.max} for limit in plant.limits},
            "input_limits": {
                name: {"min": low[i], "max": high[i]} for i, name in enumerate(plant.inputs)
            },
            "parameters": {name: plant.parameters[name] for name in plant.tables.parameters},
            "definitions": plant.tables.definitions,
            "equations": plant.tables.equations,
            "algebraic": {name: entry.zero for name, entry in plant.tables.algebraic.items()},
            "auxiliary": plant.ode.auxiliary,
        },
        **{role: {} for role in ROLES},
        "settings": {},
        "records": [],
        "exhibits": [],
        "warnings": [{"part": key, "text": text} for key, text in doubts],
        "uses": {},
    }
    for role in ROLES:
        for name, settings in parts.settings[role].items():
            if (entry := parts.designs.get((role, name))) is None:
                continue
            key = key_of(role, name)
            data[role][name] = {"kind": settings.kind, **entry["design"]}
            data["settings"][key] = settings.model_dump(exclude_unset=True, by_alias=True)
            data["uses"][key] = entry["uses"]
            for group in _LISTS:
                data[group] += [{"part": key, **item} for item in entry[group]]
    data = plain(data)
    return Design(data | {"checksum": digest(data)})


def adopt(parts: Parts, stored: Mapping[str, Any], fingerprint: str) -> bool:
    """Take over a stored design, if it is whole, unaltered and for this very study."""
    body = {key: value for key, value in stored.items() if key != "checksum"}
    if (body.get("fingerprint"), stored.get("checksum")) != (fingerprint, digest(body)):
        return False
    for role in ROLES:
        for name, design in stored[role].items():
            key = key_of(role, name)
            if role != "sets":
                # Only a set's design names its own kind; the others were given it for storing.
                design = {field: value for field, value in design.items() if field != "kind"}
            entry = {"design": design, "uses": stored["uses"][key]}
            for group in _LISTS:
                entry[group] = [item for item in stored[group] if item["part"] == key]
            parts.designs.setdefault((role, name), entry)
    return True
