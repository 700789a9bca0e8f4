"""The errors that ftcopt raises on purpose, each with its exit status."""

from __future__ import annotations

import difflib
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_MEMBER = re.compile(r"(.+\[)([0-9]{1,9})\]")


class FtcoptError(Exception):
    """An error with a cause that the user can mend; ``key`` and ``file`` say where."""

    exit_status = 2

    def __init__(self, message: str, key: str = "", file: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.file = file
        self.placed = False

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.message) if part)


class InputError(FtcoptError, ValueError):
    """The study, an argument or a data file is wrong."""


class DesignError(FtcoptError, RuntimeError):
    """The input is well formed, but what it asks for has no solution."""

    exit_status = 3
    partial: Any = None
    """The design as far as it got, where a study raised this."""


class ConvergenceError(DesignError):
    """An iteration ran out of steps, so nothing is known about its result."""


@contextmanager
def located(key: str = "", file: str = "", *, final: bool = False) -> Iterator[None]:
    """Prefix ``key`` to errors raised inside, unless they are filed or an inner key was final."""
    try:
        yield
    except FtcoptError as error:
        if not (error.file or error.placed):
            joint = "" if error.key.startswith("[") or not (key and error.key) else "."
            error.key = key + joint + error.key
        error.file, error.placed = error.file or file, error.placed or final
        raise


def folded(names: Iterable[str], least: int = 3) -> list[tuple[str, int]]:
    """(label, count) for ``names``; ``least`` or more members in a row become one ``x[1..41]``."""

    def run(item: tuple[int, str]) -> tuple[str, int]:
        member = _MEMBER.fullmatch(item[1])
        return (member[1], int(member[2]) - item[0]) if member else ("", item[0])

    found: list[tuple[str, int]] = []
    for (family, _), items in itertools.groupby(enumerate(names), run):
        own = [name for _, name in items]
        if family and len(own) >= least:
            found.append((f"{own[0][:-1]}..{own[-1].removeprefix(family)}", len(own)))
        else:
            found += [(name, 1) for name in own]
    return found


def listed(names: Iterable[str], most: int = 8) -> str:
    """The first few of ``names``, for a message."""
    names = [label for label, _ in folded(names)]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def unknown(what: str, name: str, choices: Iterable[str], key: str = "") -> InputError:
    """Build the error for a name that is not among ``choices``, with the closest match."""
    names = list(choices)
    lowered = {choice.casefold(): choice for choice in names}
    close = difflib.get_close_matches(name.casefold(), lowered, n=1)
    family = [choice for choice in names if choice.startswith(name.partition("[")[0] + "[")]
    plain = unicodedata.normalize("NFKC", name)
    twins = [c for c in names if c != name and unicodedata.normalize("NFKC", c) == plain]
    if twins:
        hint = f"it looks like {twins[0]!r} but has other characters: {name!a}, not {twins[0]!a}"
    elif family:
        hint = f"the members are {listed(family)}"
    elif close:
        hint = f"did you mean {lowered[close[0]]!r}?"
    elif names:
        hint = f"choose from {listed(names, 20)}"
    else:
        hint = "none is declared"
    return InputError(f"unknown {what} {name[:80]!r}; {hint}", key)


def require_known(
    what: str, names: Iterable[str | None], choices: Collection[str], key: str
) -> None:
    """Raise :func:`unknown` for the first of ``names`` that is given but not among ``choices``."""
    for name in names:
        if name is not None and name not in choices:
            raise unknown(what, name, choices, key)
