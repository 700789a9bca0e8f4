"""Users' text and our numbers in C. Text is only ever a string literal, or its inside."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

INTS, DOUBLES = "static const int", "static const double"
_SAFE = frozenset(b" !#%&'()+,-.:;<=>[]^_{|}~") | {c for c in range(128) if chr(c).isalnum()}


def literal(text: str) -> str:
    """A string of UTF-8. What could end it, or make a trigraph, is written in octal."""
    encoded = text.encode(errors="replace")[:1000].decode(errors="ignore").encode()
    return (
        '"' + "".join(chr(c) if c in _SAFE or c in b"*/" else f"\\{c:03o}" for c in encoded) + '"'
    )


def remark(text: str) -> str:
    """Text for the inside of a comment, on one line, which can neither end nor nest it."""
    plain = "".join(
        c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in text[:2000]
    )
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def identifier(text: str) -> str:
    """The letters and digits of ``text``, joined by underscores."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:40].strip("_")


def identifiers(names: Iterable[str]) -> list[str]:
    """A different one for each name; a clash gets a number."""
    found: dict[str, None] = {}
    for stem in (identifier(name) or "unnamed" for name in names):
        name, count = stem, 1
        while name in found:
            name = f"{stem}__{(count := count + 1)}"
        found[name] = None
    return list(found)


def number(value: Any) -> str:
    """A number that reads back exactly."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "-" * bool(value < 0) + "INFINITY"


def table(kind: str, name: str, entries: Iterable[Any], last: str = "0") -> str:
    """A constant array. C has no empty one, so each ends with a further entry."""

    def entry(value: Any) -> str:
        if isinstance(value, tuple):
            return "{" + ", ".join(map(entry, value)) + "}"
        return value if isinstance(value, str) else number(value)

    texts = [*map(entry, entries), last]
    if last.startswith("{"):
        lines = [f"{text}," for text in texts]
    else:
        lines = textwrap.wrap(", ".join(texts), 98, break_on_hyphens=False)
    return f"{kind} {name}[] = {{\n  " + "\n  ".join(lines) + "\n};"


def defines(**values: Any) -> str:
    """A macro for each."""
    return "\n".join(f"#define {name} {number(value)}" for name, value in values.items())
