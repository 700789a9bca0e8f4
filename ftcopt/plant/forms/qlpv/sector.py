"""The quasi-LPV form x' = A(ζ) x + B(ζ) u + a(ζ) of a plant, by sector nonlinearity.

Ortiz-Torres et al. (2020), Eqs. 1-5. The paper factors its equations by hand; here that is derived.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Self

import casadi as ca
import numpy as np
from pydantic import Field, model_validator

from ftcopt.errors import InputError, located, unknown
from ftcopt.plant.expression import parse
from ftcopt.plant.forms.qlpv.polytope import (
    Box,
    MatrixPolytope,
    Premise,
    decompose,
    expanded,
    weights,
)
from ftcopt.plant.forms.terms import Monomial, Sum, TermTable, added, names_in, times
from ftcopt.plant.model import Plant
from ftcopt.settings import Formula, Number, Range, Settings, check_order

# The largest error of an exact form, as a share of the terms that its equation adds up.
EXACT = 1e-9
# The default box reaches this share of each scale from the operating point.
REACH = 0.5


class PremiseTable(Settings):
    """A premise of your choice. An expression alone is short for `{ value = "EXPRESSION" }`."""

    value: Formula
    """An expression of the states and inputs."""
    min: Number | None = None
    """The lower end of its sector. Default: its guaranteed range over the box."""
    max: Number | None = None
    """The upper end of its sector."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return {"value": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.min is None) != (self.max is None):
            raise InputError("needs both min and max, or neither")
        check_order(self.min, self.max)
        return self


class FormSettings(Settings):
    """How a plant is put into quasi-LPV form."""

    box: dict[str, Range] = Field(default_factory=dict)
    """The range of each state, input or estimated fault that the design must cover. Default: half
    a scale either side of the operating point, or less if that has no solution."""
    premises: dict[str, PremiseTable] = Field(default_factory=dict)
    """The nonlinear terms that the matrices of the form vary with, by name. Default: they are
    derived from the equations, few in number and measured where possible."""
    A: list[list[Formula]] | None = None
    """Your own factorisation x' = A x + B u + a, as expressions that may use the premises. It is
    checked against the equations. Default: derived from them."""
    B: list[list[Formula]] | None = None
    """The matrix of the inputs in your own factorisation."""
    a: list[Formula] | None = None
    """The remainder in your own factorisation. Default: zero."""


def operating_box(plant: Plant, given: Mapping[str, Range], reach: float = REACH) -> Box:
    """The ``given`` ranges, and for all else a share of the room around the operating point."""
    point, scales = plant.operating_point, plant.scales.named
    low, high = plant.input_limits(point.x)
    lower, upper = np.append(plant.state_min, low), np.append(plant.state_max, high)
    box = {}
    for (name, value), *limits in zip(point.values.items(), lower, upper, strict=True):
        below, above = np.clip([value - limits[0], limits[1] - value], 0, scales[name])
        box[name] = (value - reach * below, value + reach * above)
    for name, (least, most) in plant.ranges.items():
        # With room to spare, since noise takes the estimate of an absent fault below zero.
        spare = 0.2 * scales[name]
        least, most = min(least, 0) - spare, max(most, 0) + spare
        box[name] = (least * reach / REACH, most * reach / REACH)
    for name, value in plant.parameters.items():
        box[name] = (value - reach * abs(value) / 2, value + reach * abs(value) / 2)
    for name, side in given.items():
        if name not in box:
            raise unknown("state, input or fault", name, box, f"box.{name}")
        if not side.min <= (value := point.values.get(name, side.min)) <= side.max:
            raise InputError(f"must hold the operating point, {value:g}; widen it", f"box.{name}")
        box[name] = (side.min, side.max)
    return box


def healthy(plant: Plant, value: ca.SX) -> ca.SX:
    """An expression with the nominal parameters and no fault or disturbance."""
    others = ca.vertcat(plant.f, plant.w)
    return ca.substitute(plant.substituted(value), others, ca.SX.zeros(others.numel()))


def rates_of(plant: Plant) -> ca.SX:
    """The healthy plant's x', in its symbols ``x`` and ``u``."""
    return plant.derivative(plant.x, plant.u)


def labels_of(plant: Plant) -> dict[str, ca.SX]:
    """The expressions that a premise may be named after."""
    names = (*plant.states, *plant.inputs, *plant.tables.definitions)
    return {name: healthy(plant, plant.terms[name]) for name in names}


def sector_form(
    plant: Plant, settings: FormSettings | None = None, known: Collection[str] | None = None
) -> MatrixPolytope:
    """The matrix [A B a] in terms of premises; its ``over`` finds their sectors.

    ``known`` are the variables whose values are at hand: by default the inputs, and the states
    that a sensor reads.
    """
    settings, terms = settings or FormSettings(), TermTable()
    known = {*plant.direct, *plant.inputs} if known is None else known
    given = []
    for name, table in settings.premises.items():
        value = healthy(plant, plant.term(table.value, f"premises.{name}"))
        if name in plant.terms and name != table.value.strip():
            raise InputError("is a name of the plant, with another meaning", f"premises.{name}")
        stated = None if table.min is None or table.max is None else (table.min, table.max)
        missing = tuple(used for used in names_in(value) if used not in known)
        given.append(Premise(name, value, terms.expand(value), missing, table.value, stated))
    if settings.A is None:
        if settings.B is not None or settings.a is not None:
            raise InputError("is missing; give it with B and a, or leave all three out", "A")
        entries = _Factoring(plant, terms, known, given).entries()
    else:
        entries = expanded(terms, _given_matrix(plant, settings, given))
    form = decompose(terms, entries, known, given, labels_of(plant))
    for premise in given:
        if premise not in form.premises:
            raise InputError(
                "is constant, follows from the other premises, or is no factor of the equations; "
                "remove it, or give A, B and a that use it",
                f"premises.{premise.name}",
            )
    return form


def _given_matrix(plant: Plant, settings: FormSettings, premises: list[Premise]) -> ca.SX:
    scope = plant.terms | {premise.name: premise.value for premise in premises}
    n, m = len(plant.states), len(plant.inputs)
    offsets = [[text] for text in (["0"] * n if settings.a is None else settings.a)]
    blocks = []
    for key, rows, width in (("A", settings.A, n), ("B", settings.B, m), ("a", offsets, 1)):
        if not (width or rows):
            continue
        if not rows or len(rows) != n or any(len(row) != width for row in rows):
            shape = f"{n} entries" if key == "a" else f"{n} rows of {width}"
            raise InputError(f"must have {shape}, in the order of the states", key)
        with located(key):
            values = [[ca.SX(parse(text).evaluate(scope)) for text in row] for row in rows]
        blocks.append(ca.blockcat(values))
    return healthy(plant, ca.horzcat(*blocks))


class _Factoring:
    """Takes a variable out of each term of the equations."""

    def __init__(
        self, plant: Plant, terms: TermTable, known: Collection[str], given: list[Premise]
    ) -> None:
        self.plant, self.terms, self.known = plant, terms, known
        self.names = [*plant.states, *plant.inputs]
        self.rows = [terms.expand(rate) for rate in ca.vertsplit(rates_of(plant))]
        self.atoms = [terms.number(plant.terms[name]) for name in self.names]
        self.preferred = {key for premise in given for key in premise.terms}
        self.monomials = list(dict.fromkeys(key for row in self.rows for key in row if key))
        self.offers = [rest for key in self.monomials for _, rest in self._choices(key)]

    def entries(self) -> list[list[Sum]]:
        """The entries of [A B a]."""
        shares = {key: self._factored(key) for key in self.monomials} | {(): [(-1, (), 1.0)]}
        matrix: list[list[Sum]] = [[{} for _ in range(len(self.names) + 1)] for _ in self.rows]
        for entries, row in zip(matrix, self.rows, strict=True):
            for key, size in row.items():
                for column, rest, factor in shares[key]:
                    entries[column] = added(entries[column], {rest: size}, factor)
        return matrix

    def _choices(self, key: Monomial) -> list[tuple[int, Monomial]]:
        return [
            (self.atoms.index(atom), times(key, ((atom, -1),)))
            for atom, power in key
            if power > 0 and atom in self.atoms
        ]

    def _factored(self, key: Monomial) -> list[tuple[int, Monomial, float]]:
        """(column, premise, factor) triples that add up to the monomial."""

        def cost(choice: tuple[int, Monomial]) -> tuple[Any, ...]:
            column, rest = choice
            missing = set(names_in(self.terms.value({rest: 1.0}))).difference(self.known)
            is_state = column < len(self.plant.states)
            return rest not in self.preferred, len(missing), -self.offers.count(rest), is_state

        if choices := self._choices(key):
            return [(*min(choices, key=cost), 1.0)]
        return self._secants(key)

    def _secants(self, key: Monomial) -> list[tuple[int, Monomial, float]]:
        """g(x) = g(x0) + secant * (s - s0), for the one s that g depends on, or each in turn."""
        terms, plant = self.terms, self.plant
        centre, value = plant.operating_point.values, terms.value({key: 1.0})
        first, *others = terms.affine_parts(key)
        pivot = next(iter(first))
        if all(not added(part, first, -part.get(pivot, 0) / first[pivot]) for part in others):
            directions = [{terms.nodes[k[0][0]].name(): size for k, size in first.items()}]
        else:
            order = sorted(names_in(value), key=lambda name: name in self.known)
            directions = [{name: 1.0} for name in order]
        shares = []
        for direction in directions:
            symbols = ca.vertcat(*(plant.terms[name] for name in direction))
            sizes = np.array(list(direction.values()))
            sizes, start = sizes / sizes[0], np.array([centre[name] for name in direction])
            rest = ca.substitute(value, symbols, ca.SX(start))
            slope, step = ca.jacobian(value, symbols[0]), ca.dot(ca.SX(sizes), symbols - start)
            near = 1e-7 * plant.scales.named[next(iter(direction))]
            quotient = ca.if_else(ca.fabs(step) > near, (value - rest) / step, slope)
            text = f"secant({terms.text({key: 1.0})}; {next(iter(direction))})"
            secant = terms.secant(quotient, slope, text)
            columns = map(self.names.index, direction)
            shares += [(column, secant, size) for column, size in zip(columns, sizes, strict=True)]
            shares.append((-1, secant, -float(sizes @ start)))
            value = rest
        return [*shares, (-1, (), float(ca.evalf(value)))]


def blended(plant: Plant, form: MatrixPolytope) -> ca.SX:
    """x' as the weighted sum of the vertex models, in the plant's symbols ``x`` and ``u``."""
    shares = weights(form.values, form.sectors)
    vertices = form.vertices.transpose(0, 2, 1).reshape(shares.numel(), -1)
    matrix = ca.reshape(ca.DM(vertices.T) @ shares, *form.constant.shape)
    return matrix @ ca.vertcat(plant.x, plant.u, 1)


def exactness(plant: Plant, form: MatrixPolytope, box: Box, count: int = 200) -> float:
    """The largest relative error of the form at random points of the box; an error if not tiny.

    A guaranteed sector is tested too, through the clipped weights. A stated one need not cover
    the box, so there the premise is put in as it is.
    """
    variables = ca.vertcat(plant.x, plant.u)
    stated = not len(form.sectors) or any(premise.stated for premise in form.premises)
    matrix, factors = form.at(form.values), ca.vertcat(variables, 1)
    error = (matrix @ factors if stated else blended(plant, form)) - rates_of(plant)
    size = ca.fabs(matrix) @ ca.fabs(factors) + ca.fabs(rates_of(plant))
    share = ca.Function("error", [variables], [ca.if_else(error == 0, 0, ca.fabs(error) / size)])
    names = (*plant.states, *plant.inputs)
    lower, upper = np.array([box[name] for name in names]).T
    points = np.random.default_rng(0).uniform(lower, upper, (count, len(names)))
    errors = np.nan_to_num(share(points.T).full())
    row, worst = np.unravel_index(errors.argmax(), errors.shape)
    if errors[row, worst] > EXACT:
        where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(names, points[worst], strict=True))
        raise InputError(
            f"A x + B u + a differs from the equation of {plant.states[row]} by "
            f"{errors[row, worst]:.2g} of its terms at {where}; write the entries as expressions "
            "of the parameters, not as rounded numbers, and keep the box clear of any jump",
            "A",
        )
    return float(errors[row, worst])


def slope_form(plant: Plant) -> MatrixPolytope:
    """The Jacobian [dF/dx dF/du] in terms of premises.

    By the mean value theorem, the difference of any two motions within the box obeys a linear
    system whose matrix lies in this polytope.
    """
    terms, jacobian = TermTable(), ca.jacobian(rates_of(plant), ca.vertcat(plant.x, plant.u))
    known = {*plant.direct, *plant.inputs}
    return decompose(terms, expanded(terms, jacobian), known, labels=labels_of(plant), prefix="σ")
