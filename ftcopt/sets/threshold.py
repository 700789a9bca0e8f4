"""The margin at which a supervisor must act so that the state cannot leave a set unnoticed."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.faces import Faces
from ftcopt.sets.halfspaces import Halfspaces
from ftcopt.sets.invariance import bound_drift
from ftcopt.sets.uncertain import UncertainFlow
from ftcopt.solvers.branch import bound_maximum
from ftcopt.solvers.branch_search import Goal
from ftcopt.solvers.record import SolverRecord


def covering_threshold(
    flow: UncertainFlow, polytope: Halfspaces, scale: Array, horizon: float
) -> tuple[float, list[SolverRecord]]:
    """Find a margin from which ``flow`` needs at least ``horizon`` to leave the polytope.

    ``flow`` is the loop before the switch, ``horizon`` one sample plus the switching delay, and the
    margin is the distance to the nearest face in x / ``scale``. If the outward speed is at most v
    within a distance d of each face, then any margin between v * horizon and d will do. The result
    is infinite if the speed cannot be bounded.
    """
    faces, records = Faces(polytope), list[SolverRecord]()
    loop = flow.continuous()
    if flow.sampled:
        loop = flow.drifting(*bound_drift(flow, faces, records), faces.box)
    lower, upper = np.append(faces.box[0], loop.lower), np.append(faces.box[1], loop.upper)
    threshold = 0.0
    for normal, offset in zip(faces.A, faces.b, strict=True):
        length = np.linalg.norm(normal * scale)
        if length == 0:
            continue
        loss = ca.dot(ca.DM(normal), loop.velocity) * horizon / length
        margin = (offset - ca.dot(ca.DM(normal), loop.x)) / length
        depth, band = np.inf, ca.SX(0, 1)
        for _ in range(4):
            found, record = bound_maximum(
                loop.function(loss),
                lower,
                upper,
                Goal(floor=threshold, relative=0.05),
                conditions=loop.function(ca.vertcat(faces.slanted(loop.x), band)),
                budget=3000,
                purpose="loss of margin before the switch",
            )
            records.append(record)
            settled = found.bound <= threshold or found.bound >= 0.8 * depth
            depth = min(depth, found.bound)
            if settled:
                break
            band = margin - depth
        threshold = max(threshold, depth)
    return float(threshold), records
