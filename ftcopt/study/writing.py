"""Writes a study as a commented file that needs no other file."""

from __future__ import annotations

import contextlib
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from ftcopt.errors import InputError
from ftcopt.settings import merged
from ftcopt.study.files import parse_toml, read_text
from ftcopt.study.study import Study
from ftcopt.study.tables import as_tables, digest, named_plant

Key = tuple[str, ...]
WIDTH = 98
# The entries of these tables get a heading each; those of any other stand on one line.
_SECTIONED = ("controllers", "observers", "sets", "analyses", "scenarios")


def standing_alone(study: Study) -> dict[str, Any]:
    """The study's tables, with each plant that they name written out."""
    tables = {"format": 1} | as_tables(study.tables)
    for table in (tables.get("simulation", {}), *tables.get("scenarios", {}).values()):
        for holder in (table, table.get("set", {})):
            for key in ("plant", "simulation.plant"):
                if key in holder:
                    holder[key] = named_plant(holder[key], study.folder)
    return tables


def study_text(
    study: Study,
    changes: Mapping[str, Any],
    heading: str = "",
    comments: Mapping[Key, str] | None = None,
) -> str:
    """The study with the tables of ``changes`` laid over it, as TOML.

    ``comments`` are by the parts of a key, such as ``("controllers", "main")``. The user's own
    comments and layout are kept where the study's file can be edited into the result.
    """
    tables, top = merged(standing_alone(study), as_tables(changes)), _comment(heading)
    top += "\n" * bool(top)
    with contextlib.suppress(InputError, TOMLKitError, ValueError, LookupError, TypeError):
        text = top + _edited(read_text(Path(study.file)), tables, comments or {})
        # The order within a table counts, as that of the states does.
        if digest(sorted(parse_toml(text).items())) == digest(sorted(tables.items())):
            return text
    return top + _edited("", tables, comments or {})


def _edited(text: str, tables: Mapping[str, Any], comments: Mapping[Key, str]) -> str:
    """New tables go to the end, since a heading would take in the dotted keys that follow it."""
    document, added = tomlkit.parse(text), list[tuple[Key, Mapping[str, Any]]]()
    _fill(document, tables, comments, (), added)
    parts = [document.as_string().strip("\n") + "\n"]
    while added:
        (path, table), body, inner = added.pop(0), tomlkit.document(), added[:0]
        _fill(body, table, comments, path, inner)
        added[:0] = inner
        if body or not inner:
            heading = ".".join(tomlkit.key(part).as_string() for part in path)
            parts.append(f"{_comment(comments.get(path, ''))}[{heading}]\n{body.as_string()}")
    return "\n".join(parts)


def _comment(words: str) -> str:
    lines = (re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in words.splitlines())
    return "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, WIDTH))


def _fill(
    place: Any,
    wanted: Mapping[str, Any],
    comments: Mapping[Key, str],
    path: Key,
    added: list[tuple[Key, Mapping[str, Any]]],
) -> None:
    for key in [key for key in place if key not in wanted]:
        del place[key]
    inline = isinstance(place, InlineTable)
    for key, value in wanted.items():
        here = (*path, key)
        said = comments.get(here, "")
        both = isinstance(value, dict) and isinstance(place.get(key), dict)
        if both and place[key].get("kind") != value.get("kind"):
            del place[key]
        if both and key in place:
            _fill(place[key], value, comments, here, added)
        elif isinstance(value, dict) and not inline and _has_heading(here, value):
            place.pop(key, None)
            added.append((here, value))
        elif key not in place or digest(place.unwrap()[key]) != digest(value):
            place[key] = item = _item(value)
            if said and not inline:
                item.comment(" ".join(_comment(said).replace("# ", "").split()))


def _has_heading(path: Key, table: Mapping[str, Any]) -> bool:
    sectioned = len(path) == 2 and path[0] in _SECTIONED
    # A heading puts a table after its neighbours, which must not happen to a state.
    long = len(_item(table).as_string()) > WIDTH
    return (
        len(path) == 1
        or sectioned
        or (long and path[0] in ("scenarios", "simulation") and "plant" in path[-2:])
    )


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _item(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        items = tomlkit.array()
        items.extend(map(_item, value))
        tall = len(items.as_string()) > WIDTH and isinstance(value[0], dict | list)
        return items.multiline(tall)
    return tomlkit.item(value)
