"""A matrix of expressions as M0 + sum of premise * Mj, and the polytope that this spans."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.forms.terms import Sum, TermTable, added, names_in
from ftcopt.solvers.interval.branch import enclose_range
from ftcopt.solvers.record import Recorder

MAX_PREMISES = 12
Box = Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Premise:
    """A scheduling variable. ``unmeasured`` names the unknown variables that it depends on.

    ``stated`` is a sector that the user gave, which replaces the range over the box.
    """

    name: str
    value: ca.SX
    terms: Sum
    unmeasured: tuple[str, ...]
    meaning: str = ""
    stated: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class MatrixPolytope:
    """M = ``constant`` + sum of premise j * ``slopes[j]``, with each premise in its sector."""

    terms: TermTable
    premises: list[Premise]
    constant: Array
    slopes: Array
    sectors: Array = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def values(self) -> ca.SX:
        """The premises, stacked."""
        return ca.vertcat(ca.SX(0, 1), *(premise.value for premise in self.premises))

    @property
    def vertices(self) -> Array:
        """The matrix at each vertex: the first premise changes slowest, low before high."""
        corners = np.array(list(itertools.product(*self.sectors)), dtype=float)
        return self.constant + np.tensordot(corners, self.slopes, 1)

    def at(self, premises: ca.SX) -> ca.SX:
        """The matrix at these values of the premises."""
        parts = zip(premises.elements(), self.slopes, strict=True)
        return sum((value * ca.DM(slope) for value, slope in parts), ca.SX(self.constant))

    def within(self, sectors: Any) -> MatrixPolytope:
        """Itself, with sectors that were found before."""
        return replace(self, sectors=np.reshape(sectors, (-1, 2)))

    def over(self, box: Box, record: Recorder) -> MatrixPolytope:
        """Itself, with sectors that hold everywhere in the box."""
        return self.within([p.stated or self._range(p, box, record) for p in self.premises])

    def _range(self, premise: Premise, box: Box, record: Recorder) -> Array:
        # A secant is 0/0 at its centre, but lies within the range of the slope that it averages.
        slopes, terms = self.terms.slopes, premise.terms
        secants = [key for key in terms if key and key[0][0] in slopes]
        parts = [terms[key] * slopes[key[0][0]] for key in secants]
        rest = {key: size for key, size in terms.items() if key not in secants}
        parts.append(self.terms.value(rest) if secants else premise.value)
        total = np.zeros(2)
        for part in parts:
            if not (symbols := ca.symvar(part)):
                total += float(ca.evalf(part))
                continue
            lower, upper = np.array([box[symbol.name()] for symbol in symbols]).T
            function = ca.Function("premise", symbols, [part])
            found = enclose_range(function, lower, upper, budget=4000, purpose="sector")
            record(found.record)
            total += [found.lower[0], found.upper[0]]
        if not np.isfinite(total).all():
            names = names_in(premise.value)
            where = ", ".join(f"{n} in {box[n][0]:.6g} to {box[n][1]:.6g}" for n in names)
            raise DesignError(
                f"the premise {premise.meaning or premise.name} is undefined or unbounded for "
                f"{where}; narrow the box so that it keeps clear of the singularity",
                "box",
            )
        return total

    def to_json(self) -> dict[str, Any]:
        """The premises with their sectors, and the matrices."""
        premises = [
            {"name": p.name, "meaning": p.meaning, "min": low, "max": high}
            | {"unmeasured": p.unmeasured, "sector": "stated" if p.stated else "guaranteed"}
            for p, (low, high) in zip(self.premises, self.sectors, strict=True)
        ]
        matrices = {"constant": self.constant, "slopes": self.slopes}
        return {"premises": premises, "sectors": self.sectors} | matrices


def weights(premises: ca.SX, sectors: Array) -> ca.SX:
    """The share of each vertex, by Eqs. 4 and 5 of Ortiz-Torres et al. (2020).

    Outside its sector a premise counts as lying on the edge.
    """
    shares = ca.SX(1)
    for value, (low, high) in zip(premises.elements(), sectors, strict=True):
        upper = ca.fmin(ca.fmax((value - low) / (high - low), 0), 1) if high > low else 0
        shares = ca.kron(shares, ca.vertcat(1 - upper, upper))
    return ca.densify(shares)


class _Span:
    """The sums that can be made of some premises, by elimination term by term."""

    def __init__(self) -> None:
        self.rows: list[tuple[Any, Sum]] = []

    def reduced(self, terms: Sum) -> Sum:
        """What is left of ``terms``. An integer key j holds minus the share of premise j."""
        for pivot, row in self.rows:
            if pivot in terms:
                terms = added(terms, row, -terms[pivot] / row[pivot])
        return terms

    def new(self, terms: Sum) -> list[Any]:
        return [key for key in self.reduced(terms) if key and isinstance(key, tuple)]

    def add(self, terms: Sum) -> bool:
        if new := self.new(terms):
            self.rows.append((new[0], self.reduced(terms | {len(self.rows): 1.0})))
        return bool(new)


def decompose(
    terms: TermTable,
    entries: Sequence[Sequence[Sum]],
    known: Collection[str],
    given: Sequence[Premise] = (),
    labels: Mapping[str, ca.SX] | None = None,
    keep: Collection[Premise] = (),
    prefix: str = "ζ",
) -> MatrixPolytope:
    """Write a matrix with as few premises as its entries' like terms allow.

    The ``given`` premises are used first, and dropped if unused unless in ``keep``. Then come
    single terms, and those of ``known`` variables, before whole entries. A premise that is one of
    the expressions in ``labels`` takes its name.
    """
    flat = [entry for row in entries for entry in row]
    whole, span = _Span(), _Span()
    for item in [*(premise.terms for premise in given), *flat]:
        whole.add(item)
    premises = [premise for premise in given if span.add(premise.terms)]
    named = {name: terms.expand(value) for name, value in (labels or {}).items()}
    # The last assignment wins, so each term is sized as where it first occurs.
    sizes = {key: abs(size) for entry in reversed(flat) for key, size in entry.items() if key}
    singles = [{key: sizes[key]} for key in sorted(sizes)]
    sums = [{key: size for key, size in entry.items() if key} for entry in flat if len(entry) > 1]

    def unknown(item: Sum) -> tuple[str, ...]:
        return tuple(name for name in names_in(terms.value(item)) if name not in known)

    candidates = [item for item in singles if not whole.new(item)] + sums
    for item in sorted(candidates, key=lambda item: (bool(unknown(item)), len(item))):
        label = next((name for name, its in named.items() if its.keys() == item.keys()), "")
        label = label if len(item) == 1 else ""
        item = named[label] if label else item
        if span.add(item):
            name = label or f"{prefix}{len(premises) + 1}"
            meaning = label or textwrap.shorten(terms.text(item), 120, placeholder=" ...")
            premises.append(Premise(name, terms.value(item), item, unknown(item), meaning))
    rests = [span.reduced(entry) for entry in flat]
    used = [j for j, p in enumerate(premises) if p in keep or any(j in rest for rest in rests)]
    if len(used) > MAX_PREMISES:
        raise InputError(
            f"the model has {len(used)} premises, or {2 ** len(used):,} vertices, and "
            f"{MAX_PREMISES} is the most that can be designed for; write like nonlinear terms "
            "through one definition, linearise the weak ones, or split the plant into units; "
            'the kinds "kalman", "residuals" and "nmpc" have no such limit'
        )
    shape = (len(entries), len(entries[0]))
    constant = np.reshape([rest.get((), 0.0) for rest in rests], shape)
    slopes = np.reshape([[-rest.get(j, 0.0) for rest in rests] for j in used], (len(used), *shape))
    return MatrixPolytope(terms, [premises[j] for j in used], constant, slopes)


def expanded(terms: TermTable, matrix: ca.SX) -> list[list[Sum]]:
    """Each entry of a matrix as a sum of monomials."""
    rows, columns = matrix.shape
    return [[terms.expand(matrix[i, j]) for j in range(columns)] for i in range(rows)]
