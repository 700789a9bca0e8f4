"""The expression language of study files. Text is parsed to a postfix program, never executed."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ftcopt.errors import InputError, unknown
from ftcopt.settings import MINUS_SIGNS

MAX_DEPTH = 100
MAX_LENGTH = 200_000

# name: (function, number of arguments); 0 stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(ca, name), 1) for name in "exp log sqrt sin cos tan tanh sign".split()},  # noqa: SIM905
    "abs": (ca.fabs, 1),
    "min": (lambda *values: functools.reduce(ca.fmin, values), 0),
    "max": (lambda *values: functools.reduce(ca.fmax, values), 0),
    "clip": (lambda value, low, high: ca.fmin(ca.fmax(value, low), high), 3),
    "where": (ca.if_else, 3),
}
RESERVED = frozenset({"t", "age", *FUNCTIONS})


def _interpolated(value: Any, *table: Any) -> Any:
    """Straight lines between the points of a table, whose end values hold beyond it."""
    xs, ys = table[: len(table) // 2], table[len(table) // 2 :]
    result = ys[0]
    for (x0, x1), (y0, y1) in zip(itertools.pairwise(xs), itertools.pairwise(ys), strict=True):
        if (width := ca.SX(x1 - x0)).is_constant() and not float(width) > 0:
            raise InputError("the first list of interp must rise from each entry to the next")
        result = result + (y1 - y0) / (x1 - x0) * (ca.fmin(ca.fmax(value, x0), x1) - x0)
    return result


# These are functions only before a bracket, so they stay free as names.
FUNCTIONS |= {name: (getattr(ca, name), 1) for name in ("asin", "acos", "atan", "sinh", "cosh")}
FUNCTIONS |= {
    "atan2": (ca.atan2, 2),
    "ln": (ca.log, 1),
    "log10": (lambda value: ca.log(value) / math.log(10), 1),
    "interp": (_interpolated, 3),
}

_COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 6)
_BINARY: dict[str, tuple[Callable[..., Any], int]] = {
    "<": (operator.lt, _COMPARE),
    "<=": (operator.le, _COMPARE),
    ">": (operator.gt, _COMPARE),
    ">=": (operator.ge, _COMPARE),
    "==": (operator.eq, _COMPARE),
    "!=": (operator.ne, _COMPARE),
    "+": (operator.add, _SUM),
    "-": (operator.sub, _SUM),
    "*": (operator.mul, _PRODUCT),
    "/": (operator.truediv, _PRODUCT),
    "^": (operator.pow, _POWER),
    "**": (operator.pow, _POWER),
}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|[<>=!]=|[-+*/^<>(),\[\]]")
_TIMES = str.maketrans(dict.fromkeys("\u00d7\u22c5\u2219", "*"))
_HINTS = {"\u00b2": "write ^2", "\u00b3": "write ^3", "\u00b7": "write *", "=": "compare with =="}
_HINTS["\u2206"] = "it is the increment sign; write the Greek letter \u0394"
_ELSEWHERE = {
    **{f"arc{name}": f"a{name}(x)" for name in ("sin", "cos", "tan")},
    "arctan2": "atan2(y, x)",
    "log2": "log(x) / log(2)",
    "pow": "x^y",
    "if": "where(test, a, b)",
}
_BRACKET = re.compile(r"[][(),]")
_OF_THE_PLANT = ("delay", "sum")
_MEMBER = re.compile(r"\[\s*[0-9]+\s*\]")

Step = tuple[str, Any]


@dataclass(frozen=True)
class ParsedExpression:
    """A parsed expression."""

    text: str
    program: tuple[Step, ...]
    comma: str = ""
    """Digits round a comma that may be a decimal one, as the call would be valid either way."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names that it uses, in order of appearance."""
        return tuple(dict.fromkeys(value for kind, value in self.program if kind == "name"))

    @property
    def numbers(self) -> list[float]:
        """Its literal numbers, in order of appearance."""
        return [value for kind, value in self.program if kind == "number"]

    @property
    def shape(self) -> tuple[Step, ...]:
        """The program without its numbers: expressions of one shape can share a graph."""
        return tuple((kind, None if kind == "number" else value) for kind, value in self.program)

    def evaluate(self, scope: Mapping[str, Any], numbers: ca.SX | None = None) -> ca.SX:
        """Build the CasADi graph. ``numbers``, if given, replace the literal ones."""
        literals = iter(self.numbers if numbers is None else ca.vertsplit(numbers))
        stack: list[ca.SX] = []
        for kind, value in self.program:
            if kind == "number":
                stack.append(ca.SX(next(literals)))
            elif kind == "name":
                if value not in scope:
                    raise _unknown_name(value, scope)
                term = scope[value]
                stack.append(term if isinstance(term, ca.SX) else ca.SX(term))
            elif kind == "negate":
                stack.append(-stack.pop())
            else:
                # CasADi works out constants at once, and would let min and max drop a NaN.
                operands = stack[-value:][: 1 if kind == "where" else None]
                lost = [v for v in operands if v.is_constant() and not v.is_regular()]
                lost = [v for v in lost if math.isnan(float(v))]
                stack[-value:] = lost[:1] or [operation(kind)(*stack[-value:])]
        return stack[0] if stack[0].is_dense() else ca.densify(stack[0])

    def number(self, scope: Mapping[str, float]) -> float:
        """The value, which must be finite."""
        if len(self.program) == 1 and self.numbers:
            return self.numbers[0]
        value = float(ca.evalf(self.evaluate(scope)))
        if not math.isfinite(value):
            raise InputError(f"{self.text[:60]!r} comes out as {value}; it must be a finite number")
        return value


def operation(kind: str) -> Callable[..., Any]:
    """The function that a step of a program applies."""
    return (_BINARY if kind in _BINARY else FUNCTIONS)[kind][0]


def doubtful_commas(tables: Any, key: str = "") -> list[tuple[str, str]]:
    """(key, warning) for each expression among ``tables`` that may hold a decimal comma."""
    if isinstance(tables, Mapping | list):
        items = tables.items() if isinstance(tables, Mapping) else enumerate(tables)
        return [d for k, v in items for d in doubtful_commas(v, f"{key}.{k}".lstrip("."))]
    if isinstance(tables, str) and re.search(r"\d,\d", tables):
        with contextlib.suppress(InputError):
            if comma := parse(tables).comma:
                meant, apart = comma.replace(",", "."), comma.replace(",", ", ")
                return [(key, f"{comma} is read as two arguments. Write {meant} or {apart}.")]
    return []


def _unknown_name(name: str, scope: Mapping[str, Any]) -> InputError:
    if name == "age":
        return InputError("'age' is known only in a scenario's faults")
    if name == "t":
        return InputError("'t' is not known here; let a disturbance carry what varies with time")
    if name in ("pi", "\u03c0"):
        return InputError(f"{name!r} is not built in; set it to {math.pi} under [parameters]")
    family = name.partition("[")[0] + "["
    if members := [other for other in scope if other.startswith(family)]:
        return InputError(f"there is no {name}; the members are {members[0]} to {members[-1]}")
    return unknown("name", name, scope)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> ParsedExpression:
    """Parse ``text``, or raise an InputError that says what is wrong and where."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"is longer than {MAX_LENGTH} characters; split it into definitions")
    parser = _Parser(text.translate(MINUS_SIGNS).translate(_TIMES))
    return ParsedExpression(text, parser.program(), parser.comma)


def _tokens(text: str) -> Iterator[tuple[str, str, int]]:
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        if match := _NUMBER.match(text, at) or _SYMBOL.match(text, at):
            end, kind = match.end(), "number" if match.re is _NUMBER else "symbol"
        elif text[at].isidentifier():
            end, kind = at + 1, "name"
            while end < len(text):
                if member := _MEMBER.match(text, end):
                    end = member.end()
                elif ("a" + text[end]).isidentifier() or (
                    text[end] == "." and text[end + 1 : end + 2].isidentifier()
                ):
                    end += 1
                else:
                    break
        else:
            hint = _HINTS.get(text[at], "an expression holds arithmetic only, never code")
            raise InputError(f"{text[at]!r} at character {at + 1} is not allowed; {hint}")
        yield kind, text[at:end].replace(" ", ""), at + 1
        at = end
    yield "end", "", at + 1


class _Parser:
    """Precedence climbing. Powers bind tighter than a sign and group to the right."""

    def __init__(self, text: str) -> None:
        self.tokens = list(_tokens(text))[::-1]
        self.steps: list[Step] = []
        self.comma = ""
        # The digits round each comma that stands between two whole numbers, by its position.
        self.joined = {
            at: f"{before[1]},{after[1]}"
            for after, (_, symbol, at), before in zip(
                self.tokens, self.tokens[1:], self.tokens[2:], strict=False
            )
            if symbol == ","
            and before[1].isdecimal()
            and after[0] == "number"
            and (before[2] + len(before[1]), after[2]) == (at, at + 1)
            and "." not in after[1]
        }

    def program(self) -> tuple[Step, ...]:
        self.expression(_COMPARE, 0)
        self.expect("", "an operator")
        return tuple(self.steps)

    def expect(self, symbol: str, wanted: str) -> None:
        if self.tokens[-1][1] != symbol:
            raise self.surprise(self.tokens[-1], wanted)
        self.tokens.pop()

    @staticmethod
    def surprise(token: tuple[str, str, int], wanted: str) -> InputError:
        kind, text, at = token
        if kind == "end":
            return InputError(f"the expression ends where {wanted} must follow")
        hint = "; decimals take a point" if text == "," else ""
        if wanted.startswith("an operator") and (kind != "symbol" or text == "("):
            hint = "; a product needs its *, as in 2 * h, and units are left out"
        elif text == "[":
            hint = "; a member is written x[3], and a list belongs in interp"
        return InputError(f"expected {wanted} at character {at}, found {text[:40]!r}{hint}")

    def expression(self, least: int, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"is nested more than {MAX_DEPTH} deep; split it into definitions")
        self.operand(depth)
        compared = False
        while (symbol := self.tokens[-1][1]) in _BINARY and _BINARY[symbol][1] >= least:
            level = _BINARY[symbol][1]
            if level == _COMPARE and compared:
                raise InputError("comparisons cannot be chained; write (a < b) * (b < c)")
            compared = level == _COMPARE
            self.tokens.pop()
            self.expression(_POWER if level == _POWER else level + 1, depth + 1)
            self.steps.append((symbol, 2))

    def operand(self, depth: int) -> None:
        kind, text, _ = token = self.tokens.pop()
        if kind == "number":
            if not math.isfinite(float(text)):
                raise InputError(f"the number {text[:40]} is too large")
            self.steps.append(("number", float(text)))
        elif text in ("+", "-"):
            self.expression(_SIGN, depth + 1)
            if text == "-":
                self.steps.append(("negate", 1))
        elif text == "(":
            self.expression(_COMPARE, depth + 1)
            self.expect(")", "an operator or ')'")
        elif kind != "name":
            raise self.surprise(token, "a number, a name or '('")
        elif self.tokens[-1][1] == "(" or text in RESERVED - {"t", "age"}:
            self.call(text, depth)
        else:
            self.steps.append(("name", text))

    def call(self, name: str, depth: int) -> None:
        if name in _ELSEWHERE:
            raise InputError(f"unknown function {name!r}; write {_ELSEWHERE[name]}")
        if name in _OF_THE_PLANT:
            raise InputError(f"{name} cannot be used here; give it a name under [definitions]")
        if name not in FUNCTIONS:
            # Only a slip of the keys is matched: tan would be no answer to atanh.
            if any(sorted(name.lower()) == sorted(known) for known in FUNCTIONS):
                raise unknown("function", name, FUNCTIONS)
            raise InputError(
                f"unknown function {name[:80]!r}; there are {', '.join(sorted(FUNCTIONS))}. "
                "A product needs its *"
            )
        self.expect("(", f"'(' after {name}")
        self.expression(_COMPARE, depth + 1)
        if name == "interp":
            self.table(depth)
            return
        count, comma = 1, ""
        while self.tokens[-1][1] == ",":
            comma = self.joined.get(self.tokens.pop()[2], comma)
            self.expression(_COMPARE, depth + 1)
            count += 1
        self.expect(")", "an operator, ',' or ')'")
        wanted = FUNCTIONS[name][1]
        if (count != wanted) if wanted else (count < 2):
            hint = (
                f"; is {comma} a decimal? Decimals take a point" if comma and count > wanted else ""
            )
            raise InputError(
                f"{name} takes {wanted or 'two or more'} argument(s), not {count}{hint}"
            )
        if not wanted and count > 2:
            self.comma = self.comma or comma
        self.steps.append((name, count))

    def table(self, depth: int) -> None:
        """The two lists of ``interp``, whose entries all become operands."""
        counts = []
        for _ in range(2):
            self.expect(",", "',' and a list such as [0, 1, 2]")
            self.expect("[", "a list such as [0, 1, 2]")
            self.expression(_COMPARE, depth + 1)
            counts.append(1)
            while self.tokens[-1][1] == ",":
                self.tokens.pop()
                self.expression(_COMPARE, depth + 1)
                counts[-1] += 1
            self.expect("]", "an operator, ',' or ']'")
        self.expect(")", "')'")
        if counts[0] != counts[1] or counts[0] < 2:
            raise InputError(
                "interp needs two lists of one length, at least 2, not {} and {}".format(*counts)
            )
        self.steps.append(("interp", 1 + sum(counts)))


def names_used(text: str) -> tuple[str, ...]:
    """The names in one of a plant's own expressions, which may hold dead times."""
    while call := last_call(text, "delay"):
        text = f"{call[0]}({' + '.join(call[1])}){call[2]}"
    return parse(text).names


def last_call(text: str, function: str) -> tuple[str, list[str], str] | None:
    """The last call of ``function`` in ``text``: what is before it, its arguments, and the rest.

    Being the last, it holds no other call of that function.
    """
    found = list(re.finditer(rf"(?<![\w.\]]){function}\s*\(", text))
    if not found:
        return None
    return (text[: found[-1].start()], *bracketed(text, found[-1].end()))


def bracketed(text: str, start: int) -> tuple[list[str], str]:
    """What stands between the commas from ``start`` up to the closing bracket, and the rest."""
    depth, parts = 0, []
    for mark in _BRACKET.finditer(text, start):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if depth < 0 or (depth == 0 and mark[0] == ","):
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
        if depth < 0:
            return parts, text[start:]
    raise InputError("a bracket is not closed")
