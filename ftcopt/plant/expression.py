"""The expression language of study files. Text is parsed to a postfix program, never executed."""

from __future__ import annotations

import contextlib
import functools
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
_SYMBOL = re.compile(r"\*\*|[<>=!]=|[-+*/^<>(),]")
_TIMES = str.maketrans(dict.fromkeys("\u00d7\u22c5\u2219", "*"))
_HINTS = {"\u00b2": "write ^2", "\u00b3": "write ^3", "\u00b7": "write *", "=": "compare with =="}
_HINTS["\u2206"] = "it is the increment sign; write the Greek letter \u0394"
_ELSEWHERE = {"ln": "log(x)", "log10": "log(x) / log(10)", "pow": "x^y", "if": "where(test, a, b)"}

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
                stack.append(ca.SX(scope[value]))
            elif kind == "negate":
                stack.append(-stack.pop())
            else:
                # CasADi works out constants at once, and would let min and max drop a NaN.
                operands = stack[-value:][: 1 if kind == "where" else None]
                lost = [v for v in operands if v.is_constant() and not v.is_regular()]
                lost = [v for v in lost if math.isnan(float(v))]
                stack[-value:] = lost[:1] or [operation(kind)(*stack[-value:])]
        return ca.densify(stack[0])

    def number(self, scope: Mapping[str, float]) -> float:
        """The value, which must be finite."""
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
            while end < len(text) and (
                ("a" + text[end]).isidentifier()
                or (text[end] == "." and text[end + 1 : end + 2].isidentifier())
            ):
                end += 1
        else:
            hint = _HINTS.get(text[at], "an expression holds arithmetic only, never code")
            raise InputError(f"{text[at]!r} at character {at + 1} is not allowed; {hint}")
        yield kind, text[at:end], at + 1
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
        elif self.tokens[-1][1] == "(" or text in FUNCTIONS:
            self.call(text, depth)
        else:
            self.steps.append(("name", text))

    def call(self, name: str, depth: int) -> None:
        if name in _ELSEWHERE:
            raise InputError(f"unknown function {name!r}; write {_ELSEWHERE[name]}")
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        self.expect("(", f"'(' after {name}")
        self.expression(_COMPARE, depth + 1)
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
