"""Writes a first study file for the user to edit."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from ftcopt.errors import InputError
from ftcopt.report.data.staging import check_writable, replace_files
from ftcopt.study.files import locate, read_tables, read_text

SCHEMA = "ftcopt.schema.json"
_PLANT = re.compile(r"""(?m)(^|[{,.]\s*)(plant\s*=\s*)(["'])(.+?)\3""")


def new_study(path: Path, source: str | None = None) -> list[Path]:
    """Write the template, or a copy of the study ``source``. Returns the files that were made.

    The plant files that it names are copied beside it, to be edited too, and so is the schema.
    """
    from ftcopt.cli.schema import study_schema

    if os.path.lexists(path):
        raise InputError(
            "exists already, and is never overwritten; choose a new name", file=str(path)
        )
    check_writable(path.parent)
    origin = Path(__file__).with_name("template.toml") if source is None else locate(source)
    files = {path.name: ""}

    def copied(found: Path) -> str:
        def renamed(match: re.Match[str]) -> str:
            plant = locate(match[4], found.parent, "plant").resolve()
            if plant not in names:
                name, count = f"{path.stem}.{plant.stem}.toml", 1
                while name in files or os.path.lexists(path.parent / name):
                    name = f"{path.stem}.{plant.stem}-{(count := count + 1)}.toml"
                names[plant], files[name] = name, ""
                files[name] = copied(plant)
            return match[1] + match[2] + json.dumps(names[plant], ensure_ascii=False)

        read_tables(found)
        lines = re.sub(r"\A#:schema .*\n", "", read_text(found)).split("\n")
        lines = [
            line if line.lstrip().startswith("#") else _PLANT.sub(renamed, line) for line in lines
        ]
        return f"#:schema ./{SCHEMA}\n" + "\n".join(lines)

    names: dict[Path, str] = {}
    # Without its name, the copy is named after its file and gets its own folder of results.
    top, bracket, rest = copied(origin).partition("\n[")
    files[path.name] = re.sub(r"(?m)^name\s*=.*\n", "", top + "\n")[:-1] + bracket + rest
    if not os.path.lexists(path.parent / SCHEMA):
        files[SCHEMA] = json.dumps(study_schema(), indent=1) + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_files(path.parent, {name: text.encode() for name, text in files.items()})
    return [path.parent / name for name in files]
