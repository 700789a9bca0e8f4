"""Writes out indexed names and sums, so that all else sees plain names such as ``x[3]``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ftcopt.errors import InputError, located
from ftcopt.plant.expression import MAX_LENGTH, bracketed, parse
from ftcopt.settings import merged

INDEXED = (
    *("parameters", "states", "algebraic", "inputs", "faults", "disturbances", "definitions"),
    *("equations", "constraints", "outputs"),
)
# The most members and terms of sums in one plant.
MAX_MEMBERS, MAX_TERMS = 50_000, 100_000
_KEY = re.compile(r"\s*([^\s\[]+)\s*\[(.*)\]\s*")
_RANGE = re.compile(r"\s*(?:(\w+)\s*=)?([^:]+):([^:]+)")
# A number comes first, so that the e of 1e3 is never taken for a name.
_WORD = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|([^\W\d]\w*)(\s*[\[(])?")
_SHIFT = re.compile(r"\(?(-?\d+)\)?(?:\s*([-+])\s*(\d+))?")


def written_out(tables: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """``tables`` with no range, index or sum left, and the parameters that indices used."""
    given = tables.get("parameters")
    expander = _Expander(given if isinstance(given, Mapping) else {})
    result = dict(tables)
    for name in INDEXED:
        if isinstance(entries := result.get(name), Mapping):
            if name == "outputs":
                # Only as tables can a member and its range be laid over each other.
                bare = (k for k, v in entries.items() if "[" in str(k) and isinstance(v, str))
                entries = {**entries, **{key: {"value": entries[key]} for key in bare}}
            with located(name):
                result[name] = expander.table(entries, listed=name == "parameters")
    if isinstance(point := result.get("operating_point"), Mapping):
        with located("operating_point"):
            result["operating_point"] = {
                key: expander.table(value) if isinstance(value, Mapping) else value
                for key, value in point.items()
            }
    return result, list(expander.numbers)


def members_of(table: Any) -> Any:
    """A table of values by name, with each range of members, given by numbers, written out."""
    return _Expander({}).table(table) if isinstance(table, Mapping) else table


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


class _Expander:
    """``bound`` gives the index variables their present values."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters, self._members, self._terms = parameters, 0, 0
        self._lists = {name: len(value) for name, value in parameters.items() if _is_list(value)}
        self.numbers: dict[str, float] = {}

    def table(self, entries: Mapping[str, Any], listed: bool = False) -> dict[str, Any]:
        """One member's entry is laid over that of its range, wherever it stands."""
        ranged: dict[str, Any] = {}
        single: dict[str, Any] = {}
        order: dict[str, list[int]] = {}
        found: list[tuple[int, dict[str, int], Any]]
        for key, entry in entries.items():
            with located(str(key)[:80]):
                if listed and _is_list(entry) and "[" not in key:
                    family, found = key, [(i, {}, value) for i, value in enumerate(entry, 1)]
                    into = ranged
                elif match := _KEY.fullmatch(str(key)):
                    family, into = match[1], ranged if ":" in match[2] else single
                    found = [(i, bound, entry) for i, bound in self._indices(match[2], {})]
                else:
                    single[key] = self._entry(entry, {})
                    order.setdefault(key, [])
                    continue
                self._members += len(found)
                if self._members > MAX_MEMBERS:
                    raise InputError(f"makes more than {MAX_MEMBERS:,} members")
            for index, bound, value in found:
                order.setdefault(f"{family}[", []).append(index)
                with located(name := f"{family}[{index}]"):
                    if index < 0:
                        raise InputError("an index cannot be negative")
                    if name in into and not (into is ranged and isinstance(value, Mapping)):
                        raise InputError("is given twice; let the ranges not overlap")
                    into[name] = merged(into.get(name), self._entry(value, bound))
        names = [
            name
            for family, indices in order.items()
            for name in ([f"{family}{i}]" for i in sorted(set(indices))] if indices else [family])
        ]
        return {
            name: merged(ranged.get(name), single[name]) if name in single else ranged[name]
            for name in names
        }

    def _indices(self, text: str, bound: Mapping[str, int]) -> list[tuple[int, dict[str, int]]]:
        if not (match := _RANGE.fullmatch(text)):
            return [(self._whole(text, bound), {})]
        first, last = (self._whole(end, bound) for end in match.groups()[1:])
        if last - first >= MAX_MEMBERS:
            raise InputError(f"makes more than {MAX_MEMBERS:,} members")
        return [(i, {**bound, match[1] or "": i}) for i in range(first, last + 1)]

    def _entry(self, entry: Any, bound: Mapping[str, int]) -> Any:
        if isinstance(entry, Mapping):
            return {k: v if k == "unit" else self._entry(v, bound) for k, v in entry.items()}
        plain = not isinstance(entry, str) or not (bound or re.search(r"\[|sum|interp", entry))
        return entry if plain else self._text(entry, bound)

    def _text(self, text: str, bound: Mapping[str, int], depth: int = 0) -> str:
        if depth > 20:
            raise InputError("nests indices and sums too deeply")
        done, length = [], 0
        while match := _WORD.search(text):
            name, opening = match[1], (match[2] or "").strip()
            before, word, rest = text[: match.start()], match[0], text[match.end() :]
            if opening == "[" or (opening and name == "sum"):
                inside, rest = bracketed(text, match.end())
                word = (
                    self._sum(inside, bound, depth)
                    if opening == "("
                    else self._member(name, inside, bound, depth)
                )
            elif name in bound:
                word = f"({bound[name]})" + opening
            elif name in self._lists and not opening:
                word = f"[{', '.join(f'{name}[{i + 1}]' for i in range(self._lists[name]))}]"
            done += [before, word]
            text, length = rest, length + len(before) + len(word)
            if length > MAX_LENGTH:
                raise InputError(f"is longer than {MAX_LENGTH} characters when written out")
        return "".join([*done, text])

    def _member(self, name: str, inside: list[str], bound: Mapping[str, int], depth: int) -> str:
        if len(inside) != 1:
            raise InputError(f"{name} can have one index only")
        if (index := self._whole(inside[0], bound, depth)) < 0:
            raise InputError(f"there is no {name}[{index}]")
        return f"{name}[{index}]"

    def _sum(self, inside: list[str], bound: Mapping[str, int], depth: int) -> str:
        if len(inside) != 2 or "=" not in inside[1] or not _RANGE.fullmatch(inside[1]):
            raise InputError("a sum is written sum(x[i], i=1:4)")
        indices = self._indices(inside[1], bound)
        self._terms += len(indices)
        if self._terms > MAX_TERMS:
            raise InputError(f"the sums have more than {MAX_TERMS:,} terms; name those that repeat")
        terms = (f"({self._text(inside[0], inner, depth + 1)})" for _, inner in indices)
        return f"({' + '.join(terms) or 0})"

    def _whole(self, text: str, bound: Mapping[str, int], depth: int = 0) -> int:
        text = self._text(text.strip(), bound, depth + 1)
        if match := _SHIFT.fullmatch(text):
            return int(match[1]) + int((match[2] or "") + (match[3] or "0"))
        if (value := self._number(text)) != round(value):
            raise InputError(f"the index {text[:40]} is {value:g}, not a whole number")
        return round(value)

    def _number(self, text: str, depth: int = 0) -> float:
        """The value of an expression of the plain parameters."""
        expression = parse(text)
        for name in expression.names:
            if name not in self._parameters or name in self._lists or depth > 20:
                raise InputError(
                    f"an index cannot use {name!r}, only its range and plain parameters"
                )
            if name not in self.numbers:
                self.numbers[name] = self._number(str(self._parameters[name]), depth + 1)
        return expression.number(self.numbers)
