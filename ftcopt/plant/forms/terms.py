"""Expressions multiplied out into sums of products, so that like terms can be found."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import casadi as ca

Monomial = tuple[tuple[int, int], ...]
"""A product of atoms, as (atom, power) pairs. An atom is a symbol or a node such as exp(...)."""
Sum = dict[Any, float]
"""The coefficient of each monomial; that of () is the constant."""

# A product with more terms than this is left as one atom.
MAX_TERMS = 64
# Terms that cancel to this share of their size are taken to cancel exactly.
CANCELLED = 1e-13
_INFIX = {ca.OP_POW: "^", ca.OP_CONSTPOW: "^", ca.OP_LT: " < ", ca.OP_LE: " <= "}
_FUNCTIONS = {
    getattr(ca, f"OP_{name.upper()}"): name.removeprefix("f")
    for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "fabs", "sign", "fmin", "fmax")
    + ("sinh", "cosh", "asin", "acos", "atan", "atan2")
}
_JUMPS = (ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_ATAN2)


def added(first: Sum, second: Sum, factor: Any = 1) -> Sum:
    """first + factor * second."""
    result = dict(first)
    for key, value in second.items():
        total = result.pop(key, 0) + factor * value
        if abs(total) > (0 if isinstance(total, Fraction) else CANCELLED * abs(factor * value)):
            result[key] = total
    return result


def times(first: Monomial, second: Monomial) -> Monomial:
    """The product of two monomials."""
    powers = dict(first)
    for atom, power in second:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


class TermTable:
    """Expands expressions. Nodes that are built alike are one atom, wherever they occur.

    With ``exact``, which gives some symbols their numbers, coefficients are fractions.
    """

    def __init__(self, exact: Mapping[int, float] | None = None) -> None:
        self._values = exact or {}
        self._size: Any = float if exact is None else Fraction
        self.nodes: list[ca.SX] = []
        self.slopes: dict[int, ca.SX] = {}
        """For an atom that is a secant, the derivative of which it is a mean."""
        self._secants: dict[int, str] = {}
        self._numbers: dict[Hashable, int] = {}
        self._seen: dict[int, tuple[ca.SX, int]] = {}
        self._sums: dict[int, Sum] = {}

    def number(self, node: ca.SX) -> int:
        """The index in ``nodes`` of this node, or of one that is built alike."""
        stack = [node]
        while stack:
            top = stack[-1]
            below = [top.dep(i) for i in range(top.n_dep())]
            if waiting := [dep for dep in below if dep.element_hash() not in self._seen]:
                stack += waiting
                continue
            stack.pop()
            parts = [self._seen[dep.element_hash()][1] for dep in below]
            if top.is_constant():
                key: Hashable = ("constant", float(top))
            elif top.is_symbolic():
                key = ("symbol", top.element_hash())
            else:
                key = (top.op(), *(sorted(parts) if top.is_commutative() else parts))
            if key not in self._numbers:
                self._numbers[key] = len(self.nodes)
                self.nodes.append(top)
                self._sums[self._numbers[key]] = self._expanded(top, self._numbers[key], parts)
            # The node is kept, or another could be given its hash.
            self._seen[top.element_hash()] = (top, self._numbers[key])
        return self._seen[node.element_hash()][1]

    def expand(self, node: ca.SX) -> Sum:
        """A scalar expression as a sum of monomials."""
        return self._sums[self.number(ca.densify(node))]

    def _expanded(self, node: ca.SX, number: int, parts: list[int]) -> Sum:
        value = float(node) if node.is_constant() else self._values.get(node.element_hash())
        if value is not None and (self._size is float or math.isfinite(value)):
            return {(): self._size(value)} if value else {}
        one: Any = self._size(1)
        op, atom = node.op(), {((number, 1),): one}
        sums = [self._sums[part] for part in parts]
        if op in (ca.OP_ADD, ca.OP_SUB):
            return added(sums[0], sums[1], 1 if op == ca.OP_ADD else -1)
        if op in (ca.OP_NEG, ca.OP_TWICE):
            return added({}, sums[0], -1 if op == ca.OP_NEG else 2)
        if op in (ca.OP_DIV, ca.OP_INV):
            divisor = sums[-1] if len(sums[-1]) == 1 else {((parts[-1], 1),): one}
            ((monomial, size),) = divisor.items()
            inverse = {tuple((base, -power) for base, power in monomial): 1 / size}
            sums = [sums[0] if op == ca.OP_DIV else {(): one}, inverse]
        elif op not in (ca.OP_MUL, ca.OP_SQ):
            return atom
        if len(sums[0]) * len(sums[-1]) > MAX_TERMS:
            return atom
        product: Sum = {}
        for left, size in sums[0].items():
            row = {times(left, right): value for right, value in sums[-1].items()}
            product = added(product, row, size)
        return product

    def value(self, terms: Sum) -> ca.SX:
        """A sum of monomials as an expression."""
        total = ca.SX(0)
        for monomial, size in terms.items():
            product = ca.SX(size)
            for atom, power in sorted(monomial, key=lambda item: -item[1]):
                factor = self.nodes[atom] ** abs(power)
                product = product * factor if power > 0 else product / factor
            total += product
        return total

    def secant(self, value: ca.SX, slope: ca.SX, text: str) -> Monomial:
        """A new atom with this ``value``, which is a mean of ``slope`` over part of the box."""
        self.nodes.append(value)
        self.slopes[len(self.nodes) - 1] = slope
        self._secants[len(self.nodes) - 1] = text
        return ((len(self.nodes) - 1, 1),)

    def text(self, terms: Sum, depth: int = 4) -> str:
        """A sum as a label, with what is nested deeper than ``depth`` left out."""
        products = []
        for monomial, size in terms.items():
            words = f"{size:.5g}"
            for atom, power in sorted(monomial, key=lambda item: item[1] < 0):
                words += (" * " if power > 0 else " / ") + self._atom_text(atom, depth)
                words += f"^{abs(power)}" if abs(power) > 1 else ""
            products.append("-" + words[5:] if words[:5] == "-1 * " else words.removeprefix("1 * "))
        return " + ".join(products).replace("+ -", "- ") or "0"

    def _atom_text(self, atom: int, depth: int) -> str:
        node = self.nodes[atom]
        if atom in self._secants or node.is_symbolic():
            return self._secants.get(atom) or node.name()
        if depth == 0:
            return "..."
        if self._sums[atom] != {((atom, 1),): 1.0}:
            return f"({self.text(self._sums[atom], depth - 1)})"
        parts = [self.text(self.expand(node.dep(i)), depth - 1) for i in range(node.n_dep())]
        if node.op() in _INFIX:
            return _INFIX[node.op()].join(f"({part})" if " " in part else part for part in parts)
        return f"{_FUNCTIONS.get(node.op(), 'term')}({', '.join(parts)})"

    def affine_parts(self, monomial: Monomial) -> list[Sum]:
        """The largest affine expressions through which a monomial depends on its symbols."""
        found, stack, seen = [], [atom for atom, _ in monomial], set()
        while stack:
            if (number := stack.pop()) in seen:
                continue
            seen.add(number)
            terms, node = self._sums[number], self.nodes[number]
            varying = {key: size for key, size in terms.items() if key}
            if all(self._is_symbol(key) for key in varying):
                found += [varying] if varying else []
            else:
                stack += [self.number(node.dep(i)) for i in range(node.n_dep())]
        return found

    def _is_symbol(self, monomial: Monomial) -> bool:
        (atom, power), *others = monomial
        return not others and power == 1 and self.nodes[atom].is_symbolic()


def names_in(value: ca.SX) -> list[str]:
    """The names of the symbols that an expression uses."""
    return [symbol.name() for symbol in ca.symvar(value)]


def may_jump(values: Iterable[ca.SX]) -> bool:
    """Whether the expressions hold a comparison, a sign or an angle, which may be discontinuous."""
    terms = TermTable()
    for value in values:
        terms.expand(value)
    return any(node.op() in _JUMPS for node in terms.nodes)
