"""The cheapest set cover, as an integer program."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ftcopt.arrays import Array
from ftcopt.errors import ConvergenceError


def cheapest_cover(covers: Array, costs: Array) -> list[int]:
    """The columns of least total cost among which every row has a true entry."""
    found = milp(
        costs / costs.min(),
        constraints=LinearConstraint(covers.astype(float), lb=1),
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    taken = np.flatnonzero(found.x > 0.5) if found.success else np.zeros(0, dtype=int)
    if not covers[:, taken].any(axis=1).all():
        raise ConvergenceError(f"no cover was found: {found.message}")
    return taken.tolist()
