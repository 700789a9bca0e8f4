"""Changes to a study's tables: ``--set``, a scenario's ``set``, and tables laid over a plant's."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Any

from ftcopt.errors import InputError, unknown
from ftcopt.plant.indexing import INDEXED, written_out
from ftcopt.settings import merged
from ftcopt.study.files import MAX_NESTING, parse_toml, too_deep

# In these tables the keys are the user's own names, so no schema would catch a misspelt one.
_NAMED = (
    *("parameters", "states", "inputs", "faults", "disturbances", "definitions", "constraints"),
    *("algebraic", "outputs", "controllers", "observers", "sets", "analyses", "scenarios"),
)


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is TOML, or else plain text."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"--set needs KEY=VALUE, such as parameters.area=2, not {text[:80]!r}")
    try:
        return key.strip(), parse_toml(f"value = {value}")["value"]
    except InputError:
        raise too_deep(key.strip()) from None
    except ValueError:
        return key.strip(), value.strip()


def overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of ``tables`` with each dotted key set. A number in a key is a position in a list."""
    result = copy.deepcopy(dict(tables))
    for key, value in overrides.items():
        path = _path(result, key)
        if len(path) > MAX_NESTING:
            raise too_deep(key)
        if not all(path):
            raise InputError("is not a key; write it as table.name.key", key)
        _check_names(result, path, value, key)
        parent: Any = result
        for part in path[:-1]:
            place = place_in(parent, part, key)
            if isinstance(parent, dict):
                parent.setdefault(place, {})
            parent = parent[place]
        place = place_in(parent, path[-1], key)
        old = parent.get(place) if isinstance(parent, dict) else parent[place]
        if value is False and isinstance(old, dict):
            del parent[place]
        else:
            parent[place] = merged(old, copy.deepcopy(value))
    return result


def _path(tables: Any, key: str) -> list[str]:
    """The parts of a key. In ``x[1]``, 1 is a position if x is a list, else x[1] is a member."""
    path: list[str] = []
    for part in (part.strip('"') for part in key.split(".")):
        name, *positions = re.split(r"\[(\d+)\]", part)
        inner = tables.get(name) if isinstance(tables, dict) else None
        listed = isinstance(inner, list) and path != ["parameters"]
        for step in [name, *positions[::2]] if listed else [part]:
            path.append(step)
            if isinstance(tables, list) and step.isdecimal() and int(step) < len(tables):
                tables = tables[int(step)]
            else:
                tables = tables.get(step) if isinstance(tables, dict) else None
    return path


def place_in(parent: Any, part: str, key: str = "") -> Any:
    """The name in a table, or the position in a list, that one part of a dotted key means."""
    if isinstance(parent, dict):
        return part
    if not isinstance(parent, list):
        raise InputError(f"what comes before {part!r} is a value, not a table", key)
    if not part.isdecimal() or int(part) >= len(parent):
        raise InputError(f"{part!r} is no position in a list of {len(parent)}, counted from 0", key)
    return int(part)


def _check_names(tables: Mapping[str, Any], path: list[str], value: Any, key: str) -> None:
    """A new name comes with a whole table or a kind; any other is taken for a misspelling."""
    known = tables.get(path[0], {})
    if path[0] not in _NAMED or not isinstance(known, dict):
        return
    for part in reversed(path[2:]):
        value = {part: value}
    entries = value if len(path) == 1 else {path[1]: value}
    for name, entry in entries.items() if isinstance(entries, dict) else ():
        whole = isinstance(entry, dict) and (len(path) <= 2 or "kind" in entry)
        if "[" in name and name not in known and path[0] in INDEXED:
            known = written_out(tables)[0][path[0]]
        if name not in known and not whole and path[0] != "outputs":
            raise unknown(f"name in [{path[0]}]", name, known, key)
