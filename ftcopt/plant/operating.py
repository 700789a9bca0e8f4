"""The operating point that a plant's tables ask for: a steady state, or the start of a batch."""

from __future__ import annotations

import numpy as np

from ftcopt.errors import DesignError, InputError
from ftcopt.plant.start import consistent, first_guess, point_at
from ftcopt.plant.steady import find_steady_state
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel, slopes_at
from ftcopt.settings import check_order
from ftcopt.solvers.graphs.building import column


def find_operating_point(plant: SymbolicModel) -> OperatingPoint:
    """The steady state that the plant's own tables ask for, within its actuator limits."""
    spec = plant.tables.operating_point
    wanted = {
        name: plant.number(text, f"operating_point.wanted.{name}")
        for name, text in spec.wanted.items()
    }
    if spec.free and not wanted:
        raise InputError("frees inputs, but nothing is wanted of them", "operating_point.free")
    free = plant.inputs if spec.free is None and wanted else spec.free or ()
    plant.index("inputs", free, "operating_point.free")
    if spec.start is None:
        point = find_steady_state(plant, wanted=wanted, free=free)
    elif wanted:
        raise InputError(
            "is for a batch, of which no steady value can be wanted", "operating_point.start"
        )
    else:
        given = {k: plant.number(v, f"operating_point.start.{k}") for k, v in spec.start.items()}
        x = plant.vector("states", given, first_guess(plant), "operating_point.start")
        x = consistent(plant, x, plant.nominal_inputs(x))
        point = point_at(plant, x, plant.nominal_inputs(x))
    _check_regular(plant, point)
    for name, value, low, high in zip(
        plant.inputs, point.u, *plant.input_limits(point.x), strict=True
    ):
        check_order(low, high, f"inputs.{name}")
        slack = 1e-9 * max(abs(side) for side in (value, low, high) if np.isfinite(side))
        if not low - slack <= value <= high + slack:
            problem = f"is {value:g} at the operating point, outside its limits {low:g} to {high:g}"
            if name in free:
                raise DesignError(f"{problem}; want another point", f"inputs.{name}")
            raise InputError(f"{problem}; give it a nominal value between them", f"inputs.{name}")
    return point


def _check_regular(plant: SymbolicModel, point: OperatingPoint) -> None:
    """Refuse algebraic equations that do not fix their variables at this point."""
    if not (own := plant.index("states", plant.ode.algebraic)):
        return
    slopes = slopes_at(plant, column(*plant.balances)[own], plant.x, point)
    sizes = np.maximum(np.abs(point.x), np.abs(first_guess(plant)))
    terms = slopes * np.where(sizes > 0, sizes, 1)
    terms /= np.maximum(np.abs(terms).max(axis=1, keepdims=True), 1e-300)
    left, values, _ = np.linalg.svd(terms[:, own])
    if values[-1] < 1e-10:
        name = plant.ode.algebraic[int(np.abs(left[:, -1]).argmax())]
        raise InputError(
            f"is singular at the operating point, so it does not fix {name} there. It may repeat "
            "another equation, or have no slope there",
            plant.ode.key(name),
        )
