"""The controller kind ``robust-lyapunov``, and its recovery region for bounds that come online."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.arrays import Array
from ftcopt.control.bounded.equations import BoundedLaw, norm, robust_law
from ftcopt.control.bounded.kind import BoundedLyapunov, input_room, steady_view
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import affine_fields
from ftcopt.plant.unit import inlets_of
from ftcopt.sets.findings import Findings
from ftcopt.sets.lyapunov.equations import used
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.level import LevelSearch
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shells import Coordinates
from ftcopt.settings import NonNegative, Number, Positive
from ftcopt.simulation import Context, View
from ftcopt.solvers.graphs.building import column

Bounds = Mapping[str, Sequence[float]]
MAX_CASES = 1024
# A term that enters nonlinearly is tried at this many values across its range.
GRID = 5


def uncertain_terms(plant: Plant) -> dict[str, tuple[float, float]]:
    """The inlets at their steady values, and the faults and disturbances that have a range."""
    steady = {name: (plant.parameters[name],) * 2 for name in inlets_of(plant)}
    ranges = {name: (min(low, 0), max(high, 0)) for name, (low, high) in plant.ranges.items()}
    return steady | {name: pair for name, pair in ranges.items() if any(pair)}


def bound_vector(plant: Plant, bounds: Bounds) -> Array:
    """The least value of each uncertain term, then the greatest; ``bounds`` replace some."""
    pairs = [bounds.get(name, pair) for name, pair in uncertain_terms(plant).items()]
    return np.array(pairs, dtype=float).ravel(order="F")


def _cases(plant: Plant, value: ca.SX, x: ca.SX, u: ca.SX, bounds: ca.SX) -> list[ca.SX]:
    """``value`` at (x, u), for the combinations of the bounds that include its extremes."""
    names = list(uncertain_terms(plant))
    shares = []
    for term in (plant.terms[name] for name in names):
        count = 1 if not ca.depends_on(value, term) else 2 if ca.is_linear(value, term) else GRID
        shares.append(np.linspace(0, 1, count))
    if np.prod([len(each) for each in shares], dtype=float) > MAX_CASES:
        raise InputError(
            f"the uncertain terms {', '.join(names)} have more than {MAX_CASES} combinations; "
            "lump some of them together"
        )
    function, found = plant.function([value]), []
    for case in itertools.product(*shares):
        at = {
            name: (1 - share) * bounds[i] + share * bounds[len(names) + i]
            for i, (name, share) in enumerate(zip(names, case, strict=True))
        }
        f, w = (column(*(at.get(n, 0) for n in ns)) for ns in (plant.faults, plant.disturbances))
        inlets = {name: at[name] for name in inlets_of(plant)}
        found.append(column(plant.call(function, x, u, f, w, inlets)))
    return found


def certain_inputs(plant: Plant) -> list[str]:
    """The inputs that enter affinely, with an effect that no uncertain term alters."""
    terms, found = column(*(plant.terms[name] for name in uncertain_terms(plant))), list[str]()
    for name in plant.inputs:
        try:
            G = affine_fields(plant, [*found, name])[1][:, -1]
        except InputError:
            continue
        if not (G.is_zero() or (terms.numel() and ca.depends_on(G, terms))):
            found.append(name)
    return found


class RobustLyapunov(BoundedLyapunov):
    """The robust bounded law of El-Farra, Gani and Christofides (2005), Eqs. 7-11.

    It makes V fall whatever the faults and disturbances do within their ranges, and a unit's inlets
    within the bounds that a `network` supervisor receives.
    """

    continuous: bool = False
    """Whether it acts continuously. The law slides, which can stall a continuous simulation."""
    output: None = None
    """Not available: e holds the deviations of the states."""
    decay_weight: NonNegative = 0.0
    """With a given P: V also falls by about this times |e| (the paper's rho)."""
    caution: Number = Field(default=1.2, gt=1)
    """The factor on the uncertain terms' effect (the paper's chi)."""
    layer: Positive | None = None
    """The size of e below which the law eases off (the paper's phi). Default: a thousandth of the
    least scale."""
    effect: Literal["worst", "norm"] = "worst"
    """How the uncertain terms' effect on V is bounded: by their worst combination, or as in the
    paper by the norm of their effect on e, which is more cautious."""

    def check(self, context: Context) -> list[Exhibit]:
        plant, inputs = context.plant, self.driven(context.plant)
        said, G = super().check(context), affine_fields(plant, inputs)[1]
        for name in uncertain_terms(plant):
            if ca.depends_on(G, plant.terms[name]):
                raise InputError(
                    f"their effect depends on {name}, which this law cannot bear; choose others",
                    "inputs",
                )
        return said

    def width(self, plant: Plant) -> float:
        """The ``layer``, or its default."""
        errors = self.errors(plant)
        sizes = plant.scales.x[plant.index("states", errors.labels)] / np.abs(errors.divisors)
        return self.layer or 1e-3 * float(sizes.min())

    def shaped(self, context: Context, view: View, bounds: ca.SX) -> tuple[BoundedLaw, ca.SX]:
        """The law for a :func:`bound_vector`, and the norm of the uncertain terms' effect on e'."""
        plant, design = context.plant, context.design
        P, x = np.array(design["P"]), ca.SX.sym("x", len(plant.states))
        free = replace(view, x=x, f=0 * view.f, w=0 * view.w)
        e, drift, G = self._motion(plant, free, self.errors(plant))
        slope, pull = ca.jacobian(e, x), 2 * ca.DM(P) @ e
        rate = column(*(plant.term(plant.tables.equations[name]) for name in plant.states))
        steady = plant.derivative(x, view.u_set)
        effects = [slope @ (case - steady) for case in _cases(plant, rate, x, view.u_set, bounds)]
        size = ca.mmax(column(*map(norm, effects)))
        push = ca.mmax(column(0, *(ca.dot(pull, effect) for effect in effects)))
        law = robust_law(
            pull.T @ slope @ drift + design["decay_rate"] * ca.bilin(P, e, e),
            pull.T @ slope @ G,
            *input_room(plant, plant.index("inputs", self.driven(plant)), free),
            norm(e),
            size * norm(pull) if self.effect == "norm" else push,
            decay=self.decay_weight,
            caution=self.caution,
            layer=self.width(plant),
        )
        *parts, size = ca.substitute([law.move, law.excess, law.ridges, size], [x], [view.x])
        return BoundedLaw(*parts), size

    def law(self, context: Context, view: View, bounds: ca.SX | None = None) -> ca.SX:
        plant = context.plant
        if bounds is None:
            bounds = column(bound_vector(plant, {}))
            if view.loop is not None:
                given = zip(bound_signals(context), bound_vector(plant, {}), strict=True)
                bounds = column(*(view.loop.setting(value, name) for name, value in given))
        chosen = plant.index("inputs", self.driven(plant))
        return view.u_set[chosen] + self.shaped(context, view, bounds)[0].move


def bound_signals(context: Context) -> list[str]:
    """The settings through which a running robust law takes its :func:`bound_vector`."""
    names = uncertain_terms(context.plant)
    return [f"{context.name}.{name}.{side}" for side in ("min", "max") for name in names]


class RecoveryRegions:
    """The largest level set inside Eq. 11 and the safety limits, for any bounds."""

    def __init__(self, context: Context, controller: RobustLyapunov) -> None:
        self.plant = plant = context.plant
        view, errors = steady_view(plant), controller.errors(plant)
        bounds = ca.SX.sym("bounds", len(bound_vector(plant, {})))
        law, size = controller.shaped(context, view, bounds)
        u = ca.SX(view.u_set)
        u[plant.index("inputs", controller.driven(plant))] += law.move
        rows, names = [], []
        for limit, scale in zip(plant.limits, plant.scales.limits, strict=True):
            values = column(*_cases(plant, plant.terms[limit.name], view.x, u, bounds))
            for sign, side, bound in ((-1, "min", limit.min), (1, "max", limit.max)):
                if np.isfinite(bound):
                    rows.append(ca.mmax(sign * (values - bound)) / scale)
                    names.append(f"the {side} of {limit.name}")
        self.variables, own = errors.labels, plant.index("states", errors.labels)
        if missing := set(used(column(law.excess, *rows), view.x)) - set(own):
            left_out = ", ".join(plant.states[i] for i in sorted(missing))
            raise InputError(f"must include {left_out}, on which V' or a limit depends", "states")
        centre, x = plant.operating_point.x[own], view.x[own]
        self.chart = Coordinates(x, x, centre, plant.scales.x[own])
        P = np.array(context.design["P"])
        self.P = P / np.outer(errors.divisors, errors.divisors)
        # Eq. 11 makes V fall only where |e| > layer / (caution - 1).
        eased = controller.width(plant) / (controller.caution - 1)
        self._least_core = float(np.linalg.eigvalsh(P)[-1]) * eased**2
        self._search = LevelSearch(
            self.chart,
            law.excess,
            column(*rows),
            singular=law.ridges,
            parameters=bounds,
            names=names,
        )
        self._size = ca.Function("size", [view.x, bounds], [size])

    def __call__(self, bounds: Bounds) -> SafeSet:
        """The region. Its details hold the ``core`` that the state reaches, and the ``effect``."""
        plant, chart, values = self.plant, self.chart, bound_vector(self.plant, bounds)
        empty = SafeSet("lyapunov", "empty", "sampled", self.variables, chart.scale)
        if not np.isfinite(values).all():
            return replace(empty, reason="an inlet has no bound")
        found = self._search.largest(self.P, values, lasting=True)
        core = max(found.core, self._least_core)
        details: dict[str, Any] = {"effect": float(self._size(plant.operating_point.x, values))}
        if found.level <= self._least_core:
            reason = "the inputs cannot outweigh these bounds inside the safety limits"
            return replace(empty, reason=reason, details=details, records=[found.record])
        extent = Extent(chart, self.P, found.level)
        span = dict(zip(self.variables, extent.span, strict=True))
        details = Findings(span=span).details(details | {"core": core})
        return replace(
            empty,
            status="ok",
            P=self.P,
            centre=chart.centre,
            level=found.level,
            reason=f"beyond it, {found.cause}",
            ranges={**uncertain_terms(plant), **bounds},
            outlines=extent.outlines(self.variables),
            details=details,
            records=[found.record],
        )
