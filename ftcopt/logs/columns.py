"""Finds the column, or the tag, of each signal among the titles of a log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ftcopt.errors import InputError, listed, unknown
from ftcopt.logs.cells import tidy
from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.titles import folded, split, stem


def exact(titles: Sequence[str], name: str) -> list[int]:
    """The columns with this title, else those that add a unit to it."""
    whole = [at for at, title in enumerate(titles) if title == tidy(name)]
    return whole or [at for at, title in enumerate(titles) if split(title)[0] == tidy(name)]


def loose(titles: Sequence[str], name: str) -> list[int]:
    """The columns with this name in any letter case, else those that add to it, as level_cm."""
    sought = folded(tidy(name))
    same = [at for at, title in enumerate(titles) if folded(title) == sought]
    return same or [at for at, title in enumerate(titles) if title and stem(title) == sought]


def named(titles: Sequence[str], title: str, key: str, what: str = "column") -> list[int]:
    """The columns that the user means by a title, or by a number that is no title."""
    matches = exact(titles, title) or loose(titles, title)
    digits = title.strip().removeprefix("#")
    if not matches and what == "column" and digits.isdecimal() and len(digits) < 9:
        if not 1 <= int(digits) <= len(titles):
            raise InputError(f"the columns are numbered from 1 to {len(titles)}", key)
        return [int(digits) - 1]
    if not matches and not any(titles):
        raise InputError("the log has no header row; give the column's number, from 1", key)
    if not matches:
        raise unknown(what, title, filter(None, titles), key)
    return matches


def only(titles: Sequence[str], matches: Sequence[int], signal: str, what: str = "column") -> int:
    """The one column among ``matches``."""
    if len(matches) == 1:
        return matches[0]
    if what == "tag":
        choices, advice = [repr(titles[at]) for at in matches], "TAG"
    else:
        choices = [f"{titles[at]!r} (column {at + 1})" for at in matches]
        advice = f"NUMBER, such as --column {signal}={'#' * (str(matches[0] + 1) in titles)}"
        advice += str(matches[0] + 1)
    raise InputError(
        f"{listed(choices)} could each be {signal}; say which with --column {signal}={advice}"
    )


def positions(
    titles: Sequence[str],
    wanted: Sequence[SoughtSignal],
    given: Mapping[str, str],
    taken: Sequence[int] = (),
    what: str = "column",
) -> dict[str, int]:
    """The column of each signal that has one, apart from the columns that are ``taken``."""
    found = {
        signal: only(titles, named(titles, title, f"--column {signal}", what), signal, what)
        for signal, title in given.items()
    }
    for search in (exact, loose):
        for item in wanted:
            for name in item.names if item.signal not in found else ():
                used = {*taken, *found.values()}
                if not (matches := [at for at in search(titles, name) if at not in used]):
                    continue
                rivals = [
                    other.signal
                    for other in wanted
                    if other.signal not in found
                    and name.casefold() in map(str.casefold, other.names)
                ]
                if search is loose and len(rivals) > 1:
                    raise InputError(
                        f"the {what} {titles[matches[0]]!r} could be {' or '.join(rivals)}; say "
                        "which with --column SIGNAL=HEADER"
                    )
                found[item.signal] = only(titles, matches, item.signal, what)
                break
    return found


def require(
    titles: Sequence[str],
    wanted: Sequence[SoughtSignal],
    found: Mapping[str, int],
    what: str = "column",
) -> None:
    """Refuse a log that lacks a required signal."""
    required = [item.signal for item in wanted if item.required]
    for item in (item for item in wanted if item.required and item.signal not in found):
        if not titles:
            raise InputError("has no rows with a tag below its header")
        if not any(titles):
            example = " ".join(f"--column {s}={i}" for i, s in enumerate(["t", *required][:5], 1))
            raise InputError(
                f"has no header row, and so no column for {item.signal}; give the number of each "
                f"column, such as {example}"
            )
        hint = unknown("", item.signal, filter(None, titles)).message.partition("; ")[2]
        constant = f", or give its value as replay.constants.{item.signal}"
        raise InputError(
            f"has no {what} for {item.signal}; name it with --column {item.signal}="
            f"{'TAG' if what == 'tag' else 'HEADER'} ({hint}){constant * (item.role == 'input')}"
        )
