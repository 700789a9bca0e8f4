"""Reads and writes the JSON and CSV files of a results folder, and names them safely."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import re
import unicodedata
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import SchemaSerializer, core_schema

from ftcopt.arrays import Array
from ftcopt.errors import InputError

FORMAT = 1
MAX_STEM_BYTES = 120
VALUES_AT_ONCE = 50_000
_FLOATS = SchemaSerializer(
    core_schema.list_schema(core_schema.float_schema()), {"ser_json_inf_nan": "constants"}
)
_ORDINARY = re.compile(r"\w([\w +,()=%°-]*[\w+)%°-])?")
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)


def file_stem(name: str, taken: Collection[str] = ()) -> str:
    """A file name that is safe on any system: ``name`` itself if it is ordinary and free.

    Names that differ only in case are one file on Windows and macOS, so they count as taken.
    """
    encoded = name.encode(errors="backslashreplace")
    plain = _ORDINARY.fullmatch(name) and not _DEVICES.fullmatch(name)
    if plain and len(encoded) <= MAX_STEM_BYTES and _folded(name) not in map(_folded, taken):
        return name
    words = "-".join(re.findall(r"\w+", name))[:24] or "name"
    # No ordinary name has a tilde, so this is never another scenario's plain name.
    return f"{words}~{hashlib.sha256(encoded).hexdigest()[:10]}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def damaged(path: Path, cause: str) -> InputError:
    """The error for a stored file that cannot be used."""
    remedy = "restore it, or move it away and run the study again"
    return InputError(f"is damaged or not from ftcopt ({cause}); {remedy}", file=str(path))


def json_bytes(data: Mapping[str, Any]) -> bytes:
    """Strict JSON in ASCII, which every reader decodes alike."""
    return (json.dumps({"format": FORMAT, **data}, indent=1, allow_nan=False) + "\n").encode()


def read_json(path: Path, shape: Mapping[str, Any]) -> dict[str, Any]:
    """A stored JSON file that has the keys and types of ``shape``."""
    try:
        data = json.loads(_content(path), parse_constant=_refuse)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"not valid JSON: {error}") from None
    version = data.get("format") if isinstance(data, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"has format {version}, but this ftcopt reads {FORMAT}; upgrade or use another folder",
            file=str(path),
        )
    if version != FORMAT:
        raise damaged(path, f'it lacks "format": {FORMAT}')
    if (key := _misfit(data, shape)) is not None:
        raise damaged(path, f"{key.strip('.')[:100]} is missing or of the wrong type")
    return data


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=str(path)) from None


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


def _misfit(value: Any, shape: Any) -> str | None:
    """Where ``value`` departs from ``shape``: a type, [item], {key: shape} or {str: item}."""
    if isinstance(shape, list) and isinstance(value, list):
        parts = [(i, item, shape[0]) for i, item in enumerate(value)]
    elif isinstance(shape, dict) and isinstance(value, dict):
        wanted = dict.fromkeys(value, shape[str]) if str in shape else shape
        parts = [(key, value.get(key), item) for key, item in wanted.items()]
    else:
        return None if not isinstance(shape, list | dict) and isinstance(value, shape) else ""
    for key, item, inner in parts:
        if (place := _misfit(item, inner)) is not None:
            return f"{key}.{place}"
    return None


def checksum(columns: Mapping[str, Array]) -> int:
    """A check of the numbers themselves, however a file spells them."""
    total = 0
    for column in columns.values():
        values = np.where(np.isnan(column), np.nan, np.add(column, 0.0)).astype("<f8")
        total = zlib.crc32(values.tobytes(), total)
    return total


def inert(name: str) -> str:
    """Text for a cell of a CSV file, marked so that no spreadsheet runs it as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_chunks(columns: Mapping[str, Array]) -> Iterator[bytes]:
    """The CSV file of ``columns``, each number in the shortest form that reads back exactly."""
    header = io.StringIO()
    csv.writer(header).writerow(map(inert, columns))
    yield header.getvalue().removesuffix("\r\n").encode(errors="backslashreplace") + b"\n"
    step = VALUES_AT_ONCE // len(columns) + 1
    for first in range(0, len(columns["t"]), step):
        rows = np.column_stack([column[first : first + step] for column in columns.values()])
        # This encoder is several times faster than Python's repr, and as exact.
        text = _FLOATS.to_json(rows.astype(float, copy=False).ravel().tolist())
        cells = np.frombuffer(text.replace(b"Infinity", b"inf"), np.uint8)[1:].copy()
        ends = np.flatnonzero(cells == ord(","))[len(columns) - 1 :: len(columns)]
        cells[ends] = cells[-1] = ord("\n")
        yield cells.tobytes()


def read_csv(path: Path, names: Sequence[str], expected: int) -> dict[str, Array]:
    """The columns that were stored, provided that their :func:`checksum` is the ``expected``."""
    remedy = "run the scenario again, and edit only copies of this file"
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*contained no data")
            next(csv.reader(file), None)
            rows = np.loadtxt(file, delimiter=",", quotechar='"', comments=None, ndmin=2)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; {remedy}", file=str(path)) from None
    except (ValueError, csv.Error) as error:
        cause = str(error).partition(";")[0][:120].rstrip(".")
        raise InputError(
            f"is no longer as it was stored ({cause}); {remedy}", file=str(path)
        ) from None
    columns = dict(zip(names, rows.T if rows.size else np.empty((len(names), 0)), strict=False))
    if len(columns) != len(names) or checksum(columns) != expected:
        raise InputError(f"no longer holds the numbers that were stored; {remedy}", file=str(path))
    return columns
