"""Further coordinates, linear in the states, whose bounds keep those of the states tight.

Bounds on single states forget how the states hang together. Two kinds of combination restore that:
one in which a term cancels, such as the heat of a reaction against its reactant, and a hidden state
less a multiple of a measured one that it drives, which works as an observer's gain does.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.forms.terms import Monomial, Sum, TermTable, added, times
from ftcopt.plant.symbolic import balance_slopes
from ftcopt.sets.reach.system import System
from ftcopt.solvers.interval import symbolic as iv

# Only plants with so few states get rows of hidden less measured states. Small plants get at most
# this many rows, and large ones one for each state.
SMALL, MAX_ROWS = 8, 24


def helpful_rows(system: System) -> Array:
    """The further coordinates, a row of weights on the states for each."""
    size, scale, A = system.x.numel(), system.scale, _slopes(system)
    rows: list[Array] = []
    hidden = _hidden_less_measured(system, A) if size <= SMALL else ()
    for weights in itertools.chain(_cancelling(system, A), hidden):
        row = np.zeros(size)
        row[list(weights)] = list(weights.values())
        unit = row * scale / np.linalg.norm(row * scale)
        known = [*np.eye(size), *(r * scale / np.linalg.norm(r * scale) for r in rows)]
        if max(abs(unit @ other) for other in known) < 1 - 1e-10:
            rows.append(row)
    return np.array(rows[: max(MAX_ROWS, size)]).reshape(-1, size)


def _slopes(system: System) -> Array:
    """The scaled Jacobian of the declared states, which alone are combined."""
    plant = system.plant
    A, n = scaled_model(plant).A, len(plant.ode.declared)
    if own := plant.index("states", plant.ode.algebraic):
        A = np.nan_to_num(scaled_model(plant, balance_slopes(plant)).A, posinf=0, neginf=0)
        A = A - A[:, own] @ np.linalg.lstsq(A[own][:, own], A[own])[0]
    return np.nan_to_num(A[:n, :n], posinf=0, neginf=0)


def _cancelling(system: System, A: Array) -> Iterator[dict[int, float]]:
    """Pairs of states whose rates share a term.

    Where each state of the pair only raises the other, and not within a sample, their own bounds
    already follow the solutions.
    """
    table, x = TermTable(system.constants), system.x
    holders: dict[Monomial, dict[int, Any]] = {}
    for i, rate in enumerate(system.rates.elements()[: len(A)]):
        for monomial, size in table.expand(rate).items():
            holders.setdefault(monomial, {})[i] = size
    for monomial, sizes in holders.items():
        if not 1 < len(sizes) <= 4 or not monomial:
            continue
        term = table.value({monomial: 1.0})
        unknown = not ca.depends_on(term, ca.vertcat(x, system.commands))
        for (i, first), (j, second) in itertools.combinations(sizes.items(), 2):
            opposed = min(A[i, j], A[j, i]) < 0 and ca.depends_on(term, x)
            fast = min(A[i, j], A[j, i]) * system.plant.sample_time > 2
            if opposed or fast or (unknown and len(A) <= SMALL):
                yield {i: 1.0, j: -float(first / second)}


def _hidden_less_measured(system: System, A: Array) -> Iterator[dict[int, float]]:
    """With rates of decay that double, from the hidden state's own to half the sampling rate."""
    plant = system.plant
    measured = [i for i in plant.index("states", list(plant.direct)) if i < len(A)]
    scale = plant.scales.x
    pairs = [(i, j) for i in measured for j in range(len(A)) if j not in measured and A[i, j]]
    for power, (i, j) in itertools.product((1, 2, 0, 3, -1, 4), pairs):
        decay = 2.0**power * max(abs(A[j, j]), 1 / plant.scales.slowest)
        gain = decay / A[i, j]
        # A gain that turns the measured state's whole scale into many of the hidden one is noise.
        if decay * plant.sample_time < 0.5 and abs(gain) < 100:
            yield {j: 1.0, i: -gain * scale[j] / scale[i]}


class RowForms:
    """Writes the rate of a coordinate so that what cancels in it does, in exact arithmetic.

    ``constants`` gains an interval for each coefficient.
    """

    def __init__(self, system: System, constants: dict[int, ca.SX]) -> None:
        self._table, self._constants = TermTable(system.constants), constants
        self._x, self._rates = system.x.elements(), system.rates.elements()
        self._kept: list[ca.SX] = []

    def __call__(self, row: Array, own: ca.SX) -> list[ca.SX]:
        """A form for each state of the row, in which the coordinate ``own`` replaces that state."""
        table, support = self._table, np.flatnonzero(row).tolist()
        whole: Sum = {}
        for j in support:
            whole = added(whole, table.expand(self._rates[j]), Fraction(row[j]))
        atoms = [table.number(self._x[j]) for j in support]
        # Terms of the first degree in those states, gathered by the factor that they share.
        groups: dict[Monomial, dict[int, Any]] = {}
        for monomial, size in whole.items():
            held = [(atom, power) for atom, power in monomial if atom in atoms]
            linear = len(held) == 1 and held[0][1] == 1
            factor = times(monomial, ((held[0][0], -1),)) if linear else monomial
            groups.setdefault(factor, {})[support[atoms.index(held[0][0])] if linear else -1] = size
        return [self._form(groups, row, support, pivot, own) for pivot in support]

    def _form(
        self,
        groups: dict[Monomial, dict[int, Fraction]],
        row: Array,
        support: Sequence[int],
        pivot: int,
        own: ca.SX,
    ) -> ca.SX:
        found = ca.SX(0)
        for factor, sizes in groups.items():
            share = sizes.get(pivot, Fraction(0)) / Fraction(row[pivot])
            terms = [(share, own), (sizes.get(-1, Fraction(0)), ca.SX(1))]
            terms += [(sizes.get(j, 0) - share * Fraction(row[j]), self._x[j]) for j in support]
            inner = sum(self._coefficient(size) * term for size, term in terms if size)
            found += inner * self._table.value({factor: 1.0})
        return found

    def _coefficient(self, size: Fraction) -> ca.SX:
        value = float(size)
        if Fraction(value) == size:
            return ca.SX(value)
        self._kept.append(symbol := ca.SX.sym("c"))
        ends = np.nextafter(value, [-np.inf, np.inf])
        self._constants[symbol.element_hash()] = ca.SX(ends)
        return symbol


def constants_of(system: System) -> dict[int, ca.SX]:
    """The intervals of the system's constants."""
    return {symbol: iv.point(value) for symbol, value in system.constants.items()}
