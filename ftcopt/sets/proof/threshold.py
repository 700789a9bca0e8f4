"""The margin at which a supervisor must act so that the state cannot leave a set unnoticed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.faces import Faces
from ftcopt.sets.proof.hold import bound_drift, drifting
from ftcopt.sets.proof.invariance import LIMIT_TOLERANCE, extended, merged
from ftcopt.sets.proof.uncertain import UncertainFlow, flow_of
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.interval.branch import bound_maximum, prove_nonpositive
from ftcopt.solvers.interval.branch_search import Goal
from ftcopt.solvers.record import SolverRecord


def switching_threshold(
    loop: ClosedLoop, found: SafeSet, horizon: float, any_input: bool = False
) -> tuple[float, list[SolverRecord]]:
    """Find a ``found.margin`` from which ``loop`` needs at least ``horizon`` to leave that set.

    With ``any_input``, and where the laws have states that the set does not bound, it holds
    whatever the actuators do. It is infinite where there is no bound, and for a level set.
    """
    placed = _on_the_set(loop, found, any_input)
    if placed is None:
        return (np.inf, []) if any_input else switching_threshold(loop, found, horizon, True)
    flow, whole = placed
    assumed = 2 * (flow.size - len(found.variables))
    return covering_threshold(flow, whole, flow.scale, horizon, assumed)


def unproved_limits(
    loop: ClosedLoop, found: SafeSet, names: Sequence[str], any_input: bool = False
) -> tuple[list[str], list[SolverRecord]]:
    """Those of the named limits that ``loop`` is not proved to keep while it is in the set."""
    left, records = [], list[SolverRecord]()
    for name in names:
        if (placed := _on_the_set(loop, found, any_input, name)) is None:
            left.append(name)
            continue
        faces = Faces(placed[1])
        flow = _with_drift(placed[0], faces, records)
        proof = prove_nonpositive(
            flow.function(flow.limits[flow.limit_names.index(name)] - LIMIT_TOLERANCE),
            *flow.ranges(faces.box),
            conditions=flow.function(faces.slanted(flow.x)),
            budget=5000,
            purpose="limits kept before the switch",
        )
        records.append(proof.record)
        if proof.status != "proved":
            left.append(name)
    return left, merged(records)


def _with_drift(flow: UncertainFlow, faces: Faces, records: list[SolverRecord]) -> UncertainFlow:
    if not flow.sampled:
        return flow.continuous()
    return drifting(flow, bound_drift(flow, faces, records), faces.box)


def _on_the_set(
    loop: ClosedLoop, found: SafeSet, any_input: bool, limit: str | None = None
) -> tuple[UncertainFlow, Halfspaces] | None:
    """The flow and the polytope in the same variables, with two last faces for each added one.

    It is None for a level set, and where a state without bounds acts on the set or on ``limit``.
    """
    if found.A is None or found.b is None:
        return None
    names = list(found.variables)
    known = Findings.read(found.details).assumed
    idle = [name for name in names if name not in loop.variables]
    others = [name for name in loop.variables if name not in names]
    flow = flow_of(loop, any_input)
    position = {name: index for index, name in enumerate([*loop.variables, *idle])}
    own = [position[name] for name in names]
    moving = [index for index in own if index < flow.size]
    rows = [] if limit is None else [flow.limit_names.index(limit)]
    acting = flow.acting_on(ca.vertcat(flow.velocity[moving, 0], flow.limits[rows, 0]))
    if any(name not in known and position[name] in acting for name in others):
        return None

    # The states of laws that are still switched off stand still.
    scale = np.append(flow.scale, np.ones(len(idle)))
    scale[own] = found.scale
    if idle:
        more = ca.SX.sym("idle", len(idle), 1 + len(flow.every))
        flow = replace(
            flow,
            x=ca.vertcat(flow.x, more[:, 0]),
            velocity=ca.vertcat(flow.velocity, ca.DM.zeros(len(idle))),
            held=None if flow.held is None else ca.vertcat(flow.held, more[:, 1:]),
        )
    ranges = {position[name]: known.get(name) for name in others}
    flow = replace(flow, scale=scale)
    return flow, extended(found.halfspaces, own, ranges, flow)


def covering_threshold(
    flow: UncertainFlow, polytope: Halfspaces, scale: Array, horizon: float, assumed: int = 0
) -> tuple[float, list[SolverRecord]]:
    """Find a margin from which ``flow`` needs at least ``horizon`` to leave the polytope.

    ``flow`` is the loop before the switch, ``horizon`` one sample plus the switching delay, and the
    margin is the distance to the nearest face in x / ``scale``. If the outward speed is at most v
    within a distance d of each face, then any margin between v * horizon and d will do. The result
    is infinite if the speed cannot be bounded. The last ``assumed`` faces are left out.
    """
    faces, records = Faces(polytope), list[SolverRecord]()
    loop = _with_drift(flow, faces, records)
    threshold = 0.0
    for normal, offset in zip(faces.A[: len(faces.b) - assumed], faces.b, strict=False):
        length = np.linalg.norm(normal * scale)
        if length == 0:
            continue
        loss = ca.dot(ca.DM(normal), loop.velocity) * horizon / length
        margin = (offset - ca.dot(ca.DM(normal), loop.x)) / length
        depth, band = np.inf, ca.SX(0, 1)
        for _ in range(4):
            found, record = bound_maximum(
                loop.function(loss),
                *loop.ranges(faces.box),
                Goal(floor=threshold, absolute=1e-6, relative=0.05),
                conditions=loop.function(ca.vertcat(faces.slanted(loop.x), band)),
                budget=800,
                purpose="loss of margin before the switch",
            )
            # A bound that is not tight is still a bound.
            records.append(replace(record, status="proved") if found.bound < np.inf else record)
            settled = found.bound <= threshold or found.bound >= 0.8 * depth
            depth = min(depth, found.bound)
            if settled:
                break
            band = margin - depth
        threshold = max(threshold, depth)
    return float(threshold), merged(records)
