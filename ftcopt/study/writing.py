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
from tomlkit.items import InlineTable, Table

from ftcopt.errors import InputError
from ftcopt.settings import merged
from ftcopt.study.files import parse_toml, read_text
from ftcopt.study.study import Study
from ftcopt.study.tables import as_tables, digest, named_plant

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
    comments: Mapping[tuple[str, ...], str] | None = None,
) -> str:
    """The study with the tables of ``changes`` laid over it, as TOML.

    ``comments`` are by the parts of a key, such as ``("controllers", "main")``. The user's own
    comments and layout are kept where the study's file can be edited into the result.
    """
    tables, top = merged(standing_alone(study), as_tables(changes)), _comment(heading)
    with contextlib.suppress(InputError, TOMLKitError, ValueError, LookupError, TypeError):
        own = tomlkit.parse(read_text(Path(study.file)))
        _fill(own, tables, comments or {}, ())
        found = parse_toml(text := top + "\n" * bool(top) + own.as_string())
        # The order within a table counts, as that of the states does.
        if digest(sorted(found.items())) == digest(sorted(tables.items())):
            return text
    _fill(new := tomlkit.document(), tables, comments or {}, ())
    return top + new.as_string()


def _comment(words: str) -> str:
    lines = (re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in words.splitlines())
    return "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, WIDTH))


def _fill(
    place: Any,
    wanted: Mapping[str, Any],
    comments: Mapping[tuple[str, ...], str],
    path: tuple[str, ...],
) -> None:
    for key in [key for key in place if key not in wanted]:
        del place[key]
    inline = isinstance(place, InlineTable)
    for key, value in wanted.items():
        here = (*path, key)
        said = comments.get(here, "")
        if isinstance(value, dict) and isinstance(place.get(key), dict):
            _fill(place[key], value, comments, here)
        elif isinstance(value, dict) and not inline and _has_heading(here, value):
            _fill(table := tomlkit.table(), value, comments, here)
            place[key] = table
            if isinstance(table, Table) and not table.is_super_table():
                table.trivia.indent = "\n" + _comment(said)
        elif key not in place or digest(place.unwrap()[key]) != digest(value):
            place[key] = item = _item(value)
            if said and not inline:
                item.comment(" ".join(_comment(said).replace("# ", "").split()))


def _has_heading(path: tuple[str, ...], table: Mapping[str, Any]) -> bool:
    sectioned = len(path) == 2 and path[0] in _SECTIONED
    return len(path) == 1 or sectioned or len(_item(table).as_string()) > WIDTH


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
