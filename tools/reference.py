"""Writes the manual's two reference pages from the code: python tools/reference.py"""

import importlib
import inspect
import itertools
import json
import re
import sys
from pathlib import Path

from ftcopt.cli.schema import study_schema
from ftcopt.settings import Settings
from ftcopt.simulation import Controller
from ftcopt.study.kinds import KINDS, kind_class

DOCS = Path(__file__).resolve().parents[1] / "docs"
MODULES = ["", ".plant", ".sets", ".simulation", ".control", ".diagnosis", ".supervisor"]
MODULES += [".analysis", ".report", ".exhibits"]
NOTICE = "<!-- Written by tools/reference.py from the code. Change it there. -->\n"
TYPES = {"string": "text", "boolean": "true or false", "integer": "whole number"}


def prose(text):
    """A docstring as Markdown, with its indented formulas left as they are."""
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text or "").replace("``", "`")
    return re.sub(r"(?m)^(>>>.*(\n.+)*)", r"```text\n\1\n```", text)


def type_of(schema, pending):
    """The type of a key in words; a table that it refers to joins ``pending``."""
    if "$ref" in schema:
        pending.append(name := schema["$ref"].rpartition("/")[2])
        return f"[{name}](#{name.lower()})"
    if "enum" in schema or "const" in schema:
        values = schema.get("enum") or [schema["const"]]
        return ", ".join(f"`{json.dumps(value)}`" for value in values)
    if "anyOf" in schema:
        return " or ".join(dict.fromkeys(type_of(option, pending) for option in schema["anyOf"]))
    kind = schema.get("type", "any")
    if isinstance(kind, list):
        return "names" if "array" in kind else "expression"
    inner = schema.get("items") or schema.get("additionalProperties")
    if kind in ("array", "object"):
        outer = "list" if kind == "array" else "table"
        known = isinstance(inner, dict) and inner and "allOf" not in inner
        return f"{outer} of {type_of(inner, pending)}" if known else outer
    return TYPES.get(kind, kind)


def table(schema, pending, without):
    schema = schema["anyOf"][0] if "properties" not in schema else schema
    rows = []
    for key, entry in schema["properties"].items():
        meaning = " ".join(prose(entry.get("description")).split())
        if key in schema.get("required", ()):
            meaning += " Required."
        elif entry.get("default", "") not in ("", [], {}) and "Default" not in meaning:
            meaning += f" Default: `{json.dumps(entry['default'])}`."
        if without.get(key) != entry:
            cells = (f"`{key}`", type_of(entry, pending), meaning.strip())
            rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    head = ["| Key | Type | Meaning |", "|---|---|---|"] if rows else []
    return "\n".join([prose(schema.get("description")), "", *head, *rows]).strip()


def keys_page():
    schema, pending = study_schema(), []
    definitions, keys = schema["definitions"], schema["properties"]
    common = definitions[Controller.__name__]["properties"]
    parts = ["# Keys of a study file", "## The top level", table(schema, pending, {})]
    for role in KINDS:
        parts.append(f"## {role.capitalize()}")
        if role == "controllers":
            parts.append(table({"properties": common}, pending, {"kind": common["kind"]}))
        for case in keys[role].get("allOf") or keys[role]["additionalProperties"]["allOf"]:
            own = definitions[case["then"]["$ref"].rpartition("/")[2]]
            shared = (common if role == "controllers" else {}) | {"kind": own["properties"]["kind"]}
            parts += [
                f"### `{case['if']['properties']['kind']['const']}`",
                table(own, pending, shared),
            ]
    parts.append("## Tables")
    done = set()
    for name in pending:
        if name not in done:
            done.add(name)
            parts += [f"### {name}", table(definitions[name], pending, {})]
    return NOTICE + "\n\n".join(parts) + "\n"


def signature(name, function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return name + re.sub(r"<[^>]*>+", "...", str(inspect.Signature(parameters)))


def own_bases(cls):
    """The class, after those of its bases that have no entry of their own."""
    listed = {item for suffix in MODULES for item in exported(suffix).values()} | {Settings}
    bases = itertools.takewhile(lambda base: base not in listed, cls.__mro__[1:])
    return [*(base for base in bases if base.__module__.startswith("ftcopt")), cls]


def exported(suffix):
    module = importlib.import_module(f"ftcopt{suffix}")
    names = sorted(module.__all__, key=lambda name: (not name.islower(), name))
    return {name: getattr(module, name) for name in names}


def described(name, item):
    kinds = {kind_class(role, kind): kind for role in KINDS for kind in KINDS[role]}
    if item in kinds:
        return [f"### `{name}`", f"The kind [`{kinds[item]}`](keys.md#{kinds[item]})."]
    if not inspect.isclass(item):
        return [f"### `{name}`", f"`{signature(name, item)}`", prose(inspect.getdoc(item))]
    parts = [f"### `{name}`", prose(inspect.cleandoc(item.__doc__ or ""))]
    if "__init__" in vars(item):
        parts.insert(1, f"`{signature(name, item.__init__)}`")
    members = []
    public = {
        key: value
        for base in own_bases(item)
        for key, value in vars(base).items()
        if not key.startswith(("_", "model_"))
    }
    for key, member in public.items():
        member = getattr(member, "__func__", member)
        if member.__doc__:
            if inspect.isfunction(member):
                members.append((signature(key, member), member))
            elif type(member).__name__ in ("property", "cached_property"):
                members.append((key, member))
    lines = (f"- `{title}`: {' '.join(prose(member.__doc__).split())}" for title, member in members)
    return [*parts, "\n".join(lines)]


def api_page():
    parts, seen = ["# API reference"], set()
    for suffix in MODULES:
        module = importlib.import_module(f"ftcopt{suffix}")
        parts += [f"## `{module.__name__}`", prose(module.__doc__)]
        for name, item in exported(suffix).items():
            if item not in seen:
                seen.add(item)
                parts += described(name, item)
    return NOTICE + "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else DOCS
    for file, page in (("keys.md", keys_page), ("api.md", api_page)):
        (folder / file).write_text(page(), encoding="utf-8")
