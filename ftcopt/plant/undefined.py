"""Finds the term of an expression that has no value at a point, to name it in a message."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from ftcopt.plant.expression import FUNCTIONS, operation, parse
from ftcopt.plant.symbolic import SymbolicModel, in_order

_REMEDIES = {
    "sqrt": "If it should be zero there, write sqrt(max({}, 0)).",
    "asin": "If rounding is the cause, write asin(clip({}, -1, 1)).",
    "acos": "If rounding is the cause, write acos(clip({}, -1, 1)).",
    "^": "If it should be zero there, take the power of max({}, 0).",
}


class _Term(NamedTuple):
    """``blame`` is the sentence on the first undefined term that this one rests on."""

    value: float
    text: str
    blame: str = ""
    compound: bool = False

    @property
    def operand(self) -> str:
        return f"({self.text})" if self.compound else self.text


def plant_expressions(plant: SymbolicModel) -> dict[str, str]:
    """The expressions that a run evaluates, by their keys in the study."""
    spec = plant.ode.tables
    found = {plant.ode.key(name): text for name, text in spec.equations.items()}
    for table in ("constraints", "outputs"):
        found |= {f"{table}.{k}": v.value for k, v in (getattr(spec, table) or {}).items()}
    for name, entry in spec.inputs.items():
        found |= {f"inputs.{name}.{s}": t for s in ("min", "max") if (t := getattr(entry, s))}
    return found


def undefined_term(
    plant: SymbolicModel, expressions: Mapping[str, str], values: Mapping[str, float]
) -> str:
    """A sentence on the first undefined term of ``expressions``; empty if there is none.

    A branch of ``where`` that is not taken does not count.
    """
    known = {name: _Term(value, name) for name, value in values.items()}
    for name in in_order(plant.ode.tables.definitions, "definitions"):
        found = _evaluated(f"definitions.{name}", plant.ode.tables.definitions[name], known)
        known[name] = _Term(found.value, name, found.blame)
    blames = (_evaluated(key, text, known).blame for key, text in expressions.items())
    return next(filter(None, blames), "")


def _evaluated(key: str, text: str, known: Mapping[str, _Term]) -> _Term:
    stack: list[_Term] = []
    for kind, given in parse(text).program:
        if kind == "number":
            stack.append(_Term(given, f"{given:g}"))
        elif kind == "name":
            stack.append(known.get(given, _Term(math.nan, given)))
        elif kind == "negate":
            stack[-1] = _Term(-stack[-1].value, f"-{stack[-1].operand}", stack[-1].blame, True)
        else:
            stack[-given:] = [_applied(key, kind, stack[-given:])]
    return stack[0]


def _applied(key: str, kind: str, operands: list[_Term]) -> _Term:
    value = float(operation(kind)(*(ca.DM(term.value) for term in operands)))
    if kind in FUNCTIONS:
        text = f"{kind}({', '.join(term.text for term in operands)})"
    else:
        text = f" {kind} ".join(term.operand for term in operands)
    text = text if len(text) < 120 else text[:117] + "..."
    first = operands[0]
    used = [first, operands[1 if first.value else 2]] if kind == "where" else operands
    blame = next((term.blame for term in used if term.blame), "")
    pole = math.isinf(value) and kind in ("/", "log", "ln", "log10")
    if not blame and (math.isnan(value) or pole) and all(math.isfinite(t.value) for t in used):
        cause = operands[-1] if kind == "/" else first
        blame = f"in {key}, {text} is undefined where {cause.text} is {cause.value:.3g}. "
        blame = (blame + _REMEDIES.get(kind.replace("**", "^"), "").format(cause.text)).strip()
    if any(math.isnan(term.value) for term in used):
        value = math.nan
    # An infinite term that another one brings back, as in min(1 / 0, 2), does no harm.
    return _Term(value, text, "" if math.isfinite(value) else blame, kind not in FUNCTIONS)
