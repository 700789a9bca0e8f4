"""Finds and reads study files. It imports nothing heavy, so listing studies is quick."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError, unknown

MAX_BYTES = 5_000_000
MAX_NESTING = 30
# Strings and comments. One that is not closed matches too, which keeps the search linear.
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def models_folder() -> Path:
    """Where the built-in studies are: inside the package once installed, else beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def list_studies() -> dict[str, str]:
    """The description of each built-in study, by name."""
    paths = sorted(models_folder().glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: read_tables(path).get("description", "") for path in paths}


def locate(name: str | os.PathLike[str], folder: Path | None = None, what: str = "study") -> Path:
    """A file relative to ``folder``, else the built-in study or plant of that name."""
    path = (folder or Path()) / name
    if os.path.isfile(path):
        return path
    built_in = {found.stem: found for found in sorted(models_folder().rglob("*.toml"))}
    if str(name) in built_in:
        return built_in[str(name)]
    if os.path.isdir(path):
        raise InputError(f"is a folder; name a {what} file", file=str(path))
    nearby = (
        [found.name for found in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
    )
    if path.suffix or len(Path(name).parts) > 1:
        hint = unknown("file", path.name, nearby).message.partition("; ")[2]
        raise InputError(f"there is no file {str(path)!r}; {hint if nearby else 'check the path'}")
    raise unknown(what, str(name), [*built_in, *nearby])


def read_text(path: Path) -> str:
    """The text of a study file, in any Unicode encoding or in the Western Windows code page."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=str(path)) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"is larger than {MAX_BYTES:,} bytes; is it a study?", file=str(path))
    try:
        return re.sub(r"\r+\n?", "\n", _decoded(data)).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise InputError("is not text that can be read; save it as UTF-8", file=str(path)) from None


def too_deep(key: str = "") -> InputError:
    """The error for tables, or the parts of a dotted key, that go on and on."""
    return InputError(f"nests tables more than {MAX_NESTING} deep", key[:80])


def parse_toml(text: str) -> dict[str, Any]:
    """The tables in ``text``. Raises a plain ValueError if it is not TOML."""
    # The parser's time and memory grow with the square of the number of parts in a key.
    if _LONG_KEY.search(_TEXT.sub("_", text)):
        raise too_deep()
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep() from None
    if _too_deep(tables, MAX_NESTING):
        raise too_deep()
    return tables


def read_tables(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path)
    try:
        tables = parse_toml(text)
    except InputError as error:
        raise InputError(error.message, file=str(path)) from None
    except ValueError as error:
        raise InputError(
            f"is not valid TOML: {error}{_hint(text, error)}", file=str(path)
        ) from None
    if str(tables.get("format")).strip() in ("1", "1.0"):
        tables["format"] = 1
    if isinstance(version := tables.get("format"), int) and version > 1:
        raise InputError(f"is {version}, but this ftcopt reads 1; upgrade it", "format", str(path))
    return tables


def marked_encoding(head: bytes) -> str | None:
    """The wide Unicode encoding that a file's first bytes show, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def _decoded(data: bytes) -> str:
    if encoding := marked_encoding(data):
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Whole UTF-8 letters beside a stray byte mean a damaged file, not another code page.
        if not data.decode("utf-8", "ignore").isascii():
            raise
        return data.decode("cp1252")


def _too_deep(value: Any, room: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return room == 0 or any(_too_deep(item, room - 1) for item in items)


def _hint(text: str, error: ValueError) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].partition("#")[0] if place else ""
    for pattern, hint in (
        ("^\\s*```", "remove the ``` lines around it"),
        ("[\u201c\u201d\u2018\u2019]", 'use straight quotes, "'),
        (r"(^|[{,])\s*\[?[\w.]*[^\x00-\x7f\W][\w.]*\s*[=\]]", "such a name goes in quotes"),
        ("[\u2212\u2013]", "a pasted minus sign must be retyped as -, or stand inside quotes"),
        ("\u00a0", "replace the no-break space by a plain one"),
        (r"=\s*-?\d+,\d", "decimals take a point"),
        (r"=\s*-?(\.\d|\d+\.(?!\d))", "write a digit on both sides of the point"),
        (r"=\s*[^\s\"'\[{][^\"]*$", "text and expressions go in quotes"),
    ):
        if re.search(pattern, line[:1000]):
            return f"; {hint}"
    return ""
