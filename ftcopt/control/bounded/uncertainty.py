"""The terms that a robust law knows only bounds of: inlets, faults and disturbances."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import affine_fields
from ftcopt.plant.unit import inlets_of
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


def extremes(plant: Plant, value: ca.SX, x: ca.SX, u: ca.SX, bounds: ca.SX) -> list[ca.SX]:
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
    found: list[str] = []
    for name in plant.inputs:
        with contextlib.suppress(InputError):
            if not certain_field(plant, [*found, name])[:, -1].is_zero():
                found.append(name)
    return found


def certain_field(plant: Plant, inputs: list[str]) -> ca.SX:
    """The G of x' = drift + G u. It is refused if an uncertain term alters it."""
    G = affine_fields(plant, inputs)[1]
    for name in uncertain_terms(plant):
        if ca.depends_on(G, plant.terms[name]):
            said = f"their effect depends on {name}, which this law cannot allow for; choose others"
            raise InputError(said, "inputs")
    return G


def bound_signals(plant: Plant, controller: str) -> list[str]:
    """The settings through which a running robust law takes its :func:`bound_vector`."""
    names = uncertain_terms(plant)
    return [f"{controller}.{name}.{side}" for side in ("min", "max") for name in names]
