"""Describes what programs can rely on: names with their arguments, flags and study keys.

A release adds its own record: python -m tests.released.interface > tests/released/NAME.json
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys

from ftcopt.cli import COMMANDS, main

MODULES = [
    *("ftcopt", "ftcopt.control", "ftcopt.control.nmpc", "ftcopt.diagnosis", "ftcopt.exhibits"),
    *("ftcopt.plant", "ftcopt.report", "ftcopt.sets", "ftcopt.simulation", "ftcopt.study.campaign"),
    *("ftcopt.study.replay", "ftcopt.supervisor", "ftcopt.analysis"),
]


def arguments(function):
    """As they are written, such as ["a", "b=1", "*c=2"], where a star means by keyword only."""
    found = []
    for name, given in inspect.signature(function).parameters.items():
        if name.startswith("_") or given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            continue
        default = "" if given.default is given.empty else f"={given.default!r}"
        star = "*" if given.kind is given.KEYWORD_ONLY else ""
        found.append(star + name + re.sub(r"<.*>", "...", default))
    return found


def members(cls):
    """The public members that ftcopt gave a class; the arguments of those that are methods."""
    found = dict.fromkeys(getattr(cls, "model_fields", ()))
    if dataclasses.is_dataclass(cls):
        found |= {field.name: None for field in dataclasses.fields(cls)}
    for base in cls.__mro__:
        for name in list(vars(base)) if base.__module__.startswith("ftcopt") else ():
            member = inspect.getattr_static(cls, name)
            member = getattr(member, "__func__", member)
            found[name] = arguments(member) if inspect.isfunction(member) else None
    return {
        name: value
        for name, value in sorted(found.items())
        if name == "__init__" or not name.startswith(("_", "model_"))
    }


def names():
    found = {}
    for path in MODULES:
        with contextlib.suppress(ModuleNotFoundError):
            module = importlib.import_module(path)
            for name in getattr(module, "__all__", ()):
                item, key = getattr(module, name), f"{path}.{name}"
                found[key] = arguments(item) if inspect.isfunction(item) else None
                if inspect.isclass(item):
                    found |= {f"{key}.{member}": value for member, value in members(item).items()}
    return found


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def flags():
    found = []
    for command in ["", *(name for name, *_ in COMMANDS)]:
        options = printed(*command.split(), "--help").partition("Options:")[2]
        heads = re.findall(r"(?m)^  (-\S.*?)(?:  |$)", options)
        found += [f"{command} {flag}" for head in heads for flag in re.findall(r"-[-a-z]+", head)]
    return sorted(found)


def keys():
    """Each key of a study file by its dotted path, and each word that it may be given."""
    schema, found = json.loads(printed("schema")), set()

    def visit(node, path):
        if not isinstance(node, dict):
            return
        if "$ref" in node:
            visit(schema["definitions"][node["$ref"].rpartition("/")[2]], path)
        if "if" in node:
            visit(node["then"], f"{path}({node['if']['properties']['kind']['const']})")
        words = node.get("enum", [node["const"]] if "const" in node else [])
        found.update(f"{path}={word}" for word in words)
        for key, inner in node.get("properties", {}).items():
            found.add(f"{path}.{key}")
            visit(inner, f"{path}.{key}")
        for inner in (*node.get("anyOf", ()), *node.get("allOf", ())):
            visit(inner, path)
        visit(node.get("additionalProperties"), f"{path}.*")
        visit(node.get("items"), f"{path}.*")

    visit(schema, "")
    return sorted(key.removeprefix(".") for key in found)


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in names().items()]
    rest = json.dumps({"flags": flags(), "keys": keys()}, indent=1)
    sys.stdout.write('{\n "names": {\n' + ",\n".join(lines) + "\n }," + rest[1:] + "\n")
