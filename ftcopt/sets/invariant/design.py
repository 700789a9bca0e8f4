"""Searches for a polytope and for an ellipsoid, and keeps the better one that is proved."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.sets.candidate import state_box
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings
from ftcopt.sets.invariant.directions import jacobian
from ftcopt.sets.invariant.ellipsoid import prove_ellipsoid, sampled_ellipsoid
from ftcopt.sets.invariant.search import search_invariant
from ftcopt.sets.invariant.settings import InvariantSettings
from ftcopt.sets.proof.falsify import find_level_escape
from ftcopt.sets.proof.invariance import merged, prove_invariance
from ftcopt.sets.proof.uncertain import flow_of
from ftcopt.sets.proof.verdict import assumptions, judged
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shells import Coordinates
from ftcopt.solvers.record import SolverRecord

MOST_VARIABLES = 6
# Where a state has no limit, the search goes this many scales from the operating point.
_REACH = 10


def design(settings: InvariantSettings, loop: ClosedLoop) -> SafeSet:
    box, flow = _box(settings, loop), flow_of(loop)
    nothing = SafeSet(settings.kind, "undecided", "sampled", loop.variables, loop.scale)
    if flow.size > MOST_VARIABLES:
        reason = f"the search takes at most {MOST_VARIABLES} states, and the loop has {flow.size}"
        return replace(nothing, reason=reason + "; give a polytope, or use kind = 'admissible'")
    records: list[SolverRecord] = []
    # With the actuators at their limits, the plant follows its own modes.
    idle = flow_of(replace(loop, commands=ca.SX(loop.plant.operating_point.u))).continuous()
    chart, own = Coordinates(loop.x, loop.x, loop.centre, loop.scale), list(range(flow.size))
    for attempt in [flow, flow.continuous()] if flow.sampled else [flow]:
        polytope, proof = search_invariant(attempt, box, jacobian(idle), settings)
        found = replace(nothing, reason=proof.reason, records=proof.records)
        if polytope is not None:
            found = judged(settings.kind, loop, flow, polytope, proof)
            for name in loop.plant.states:
                if found.status == "ok" and name not in loop.plant.direct:
                    found = _without(name, loop, polytope, found, settings.budget // 30)
        records += found.records
        P, covered = sampled_ellipsoid(attempt, box), attempt is flow
        # A polytope is easier to read and gives supervisors a threshold, so it is preferred.
        size = (found.volume or np.inf) if found.status == "ok" else 0.0
        if P is not None and (Extent(chart, P, 1.0).volume or 0.0) > 3 * size:
            P = prove_ellipsoid(attempt, P, settings.budget, records)
            if P is not None and (covered or not find_level_escape(flow, chart, own, P, 1.0)):
                found = _level_set(nothing, chart, P, assumptions(loop, flow, covered), covered)
        if found.status == "ok":
            return replace(found, records=merged(records))
    reason = found.reason
    if found.status == "refuted":
        reason = f"the set found for continuous feedback fails: {reason}; sample faster"
    return replace(nothing, reason=reason, records=merged(records))


def _without(name: str, loop: ClosedLoop, whole: Halfspaces, found: SafeSet, boxes: int) -> SafeSet:
    """Leave out an unmeasured state that has a range of its own, which no input can break.

    A supervisor then needs no estimate of it.
    """
    index = loop.variables.index(name)
    its = whole.A[:, index] != 0
    if len(found.variables) == 1 or np.count_nonzero(whole.A[its]) != 2:
        return found
    order = np.argsort(~its, kind="stable")
    free = replace(flow_of(loop, any_input=True).continuous(), limits=ca.SX(0, 1))
    first = Halfspaces(whole.A[order], whole.b[order])
    proof = prove_invariance(free, first, boxes, int((~its).sum()), hasty=True)
    if proof.status != "proved":
        return found
    purpose = f"range of {name} for any input"
    records = [replace(one, purpose=purpose) for one in proof.records if one.problem == "interval"]
    low, high = sorted((whole.b[its] / whole.A[its, index] + 0.0).tolist())
    keep, shape = np.array(found.variables) != name, found.halfspaces
    rows = ~shape.A[:, ~keep].any(axis=1)
    shape = Halfspaces(shape.A[rows][:, keep], shape.b[rows])
    assumed = {**Findings.read(found.details).assumed, name: [low, high]}
    start = f"{name}, which no sensor reads, starts between {low:g} and {high:g}"
    return replace(
        found,
        variables=[other for other in found.variables if other != name],
        scale=found.scale[keep],
        A=shape.A,
        b=shape.b,
        volume=shape.volume(),
        records=[*found.records, *records],
        assumptions=[*found.assumptions, f"{start}; it is proved to stay there"],
        details=Findings(assumed=assumed).details(found.details),
    )


def _box(settings: InvariantSettings, loop: ClosedLoop) -> tuple[Array, Array]:
    lower, upper = state_box(loop, settings.region, "region")
    least, most = state_box(loop, {}, "region")
    room = np.minimum(loop.centre - least, most - loop.centre)
    reach = np.maximum(_REACH * loop.scale, np.where(np.isinf(room), 0.0, 3 * room))
    lower = np.where(np.isinf(lower), loop.centre - reach, np.maximum(lower, least))
    upper = np.where(np.isinf(upper), loop.centre + reach, np.minimum(upper, most))
    for name, low, centre, high, scale in zip(
        loop.variables, lower, loop.centre, upper, loop.scale, strict=True
    ):
        if name in settings.region and not low - 1e-9 * scale <= centre <= high + 1e-9 * scale:
            raise InputError(f"must hold the operating point, {centre:.6g}", f"region.{name}")
    return lower, upper


def _level_set(
    blank: SafeSet, chart: Coordinates, P: Array, said: list[str], covered: bool
) -> SafeSet:
    extent = Extent(chart, P, 1.0)
    return replace(
        blank,
        status="ok",
        evidence="proved",
        volume=extent.volume,
        P=P,
        centre=chart.centre,
        level=1.0,
        reason="the flow points inward all over its surface, and the limits hold throughout",
        assumptions=said,
        outlines=extent.outlines(blank.variables),
        details=Findings(hold_covered=covered).details(),
    )
