"""Chooses among the searches for a proved set, and says what would give one if all fail."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import listed
from ftcopt.sets.candidate import search_box, state_box
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings
from ftcopt.sets.invariant.boxes import BoxSearch, Demands
from ftcopt.sets.invariant.directions import jacobian
from ftcopt.sets.invariant.ellipsoid import prove_ellipsoid, sampled_ellipsoid
from ftcopt.sets.invariant.remedies import remedies
from ftcopt.sets.invariant.search import least_candidate, search_invariant
from ftcopt.sets.invariant.settings import InvariantSettings
from ftcopt.sets.proof.falsify import find_level_escape
from ftcopt.sets.proof.invariance import merged, prove_invariance
from ftcopt.sets.proof.uncertain import UncertainFlow, flow_of
from ftcopt.sets.proof.verdict import assumptions, judged, with_threshold
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shells import Coordinates
from ftcopt.solvers.record import SolverRecord

# Branch and bound comes first for up to so many states, and is tried for up to so many variables.
FEW_STATES, MOST_VARIABLES = 4, 6
# One search in the growth of a box counts as this many trials.
_TRIALS_IN_A_SEARCH = 10


def design(settings: InvariantSettings, loop: ClosedLoop) -> SafeSet:
    small = len(loop.variables) <= MOST_VARIABLES
    if loop.plant.ode.features:
        if small:
            return by_branching(settings, loop)
        reason = (
            f"with {listed(list(loop.plant.ode.features))}, the search takes at most "
            f"{MOST_VARIABLES} states; give a polytope, or use kind = 'admissible'"
        )
        return replace(_nothing(settings, loop), reason=reason)
    reach, limits = search_box(loop, settings.region), state_box(loop, {}, "region")
    given = np.isin(loop.variables, list(settings.region))
    boxes = BoxSearch(loop, tuple(np.where(given, reach, limits)), reach)
    demands = Demands(np.array([loop.lower, loop.upper]))
    searches = [lambda: _by_boxes(settings, loop, boxes, demands)]
    if small:
        # Only boxes cover the errors of readings.
        later = len(loop.plant.states) > FEW_STATES or bool(boxes.errors)
        searches.insert(later, lambda: by_branching(settings, loop))
        searches.append(lambda: _least(settings, loop, flow_of(loop)))
    failed: list[SafeSet] = []
    for search in searches:
        found = search()
        records = merged([record for one in (*failed, found) for record in one.records])
        if found.status == "ok":
            return replace(found, records=records) if failed else found
        failed.append(found)

    def flow_for(eased: Demands) -> UncertainFlow | None:
        if not small or eased.errors != 1:
            return None
        flow = flow_of(replace(loop, lower=eased.ranges[0], upper=eased.ranges[1]))
        return replace(flow, sample_time=eased.hold * flow.sample_time)

    def hopeful(eased: Demands) -> bool:
        flow = flow_for(eased)
        return bool(boxes.find(eased)[0] or (flow and least_candidate(flow, reach)))

    def works(eased: Demands) -> bool:
        if boxes.find(eased)[0]:
            return True
        flow = flow_for(eased)
        return flow is not None and _least(settings, loop, flow, with_hold=False).status == "ok"

    reason = "; ".join(one.reason for one in failed if one.reason)
    advice = remedies(loop, boxes, demands, hopeful, works)
    return replace(found, reason=f"{reason}. {advice}", records=records)


def _nothing(settings: InvariantSettings, loop: ClosedLoop) -> SafeSet:
    return SafeSet(settings.kind, "undecided", "sampled", loop.variables, loop.scale)


def _least(
    settings: InvariantSettings, loop: ClosedLoop, flow: UncertainFlow, with_hold: bool = True
) -> SafeSet:
    """The last resort. Whether it gives a set does not depend on the proof ``with_hold``."""
    nothing = _nothing(settings, loop)
    if (polytope := least_candidate(flow, search_box(loop, settings.region))) is None:
        return nothing
    examined = flow if with_hold else flow.continuous()
    proof = prove_invariance(examined, polytope, settings.budget // 3, hasty=True)
    if proof.status != "proved":
        return replace(nothing, records=merged(proof.records))
    if not with_hold:
        proof = replace(proof, hold_covered=False)
    found = judged(settings.kind, loop, flow, polytope, proof)
    return found if found.status == "ok" else replace(nothing, records=found.records)


def _by_boxes(
    settings: InvariantSettings, loop: ClosedLoop, boxes: BoxSearch, demands: Demands
) -> SafeSet:
    plant = loop.plant
    shape, record = boxes.find(demands, settings.trials // _TRIALS_IN_A_SEARCH)
    found = SafeSet(settings.kind, "undecided", "sampled", plant.states, plant.scales.x)
    loose = [
        f"{name} may be anything within its limits, as its law has a state of its own"
        for name in boxes.loose
    ]
    if shape is None:
        limit = f" that keeps {boxes.obstacle}" if boxes.obstacle else ""
        limit = " within the limits and the region" if settings.region else limit
        given = f" if {' and '.join(loose)}" if loose else ""
        return replace(found, reason=f"no invariant box{limit} was found{given}", records=[record])
    shape = shape.reduced()
    said = [f"the reading of {name} is off by at most {e:g}" for name, e in boxes.errors.items()]
    # The readings of a law whose commands may be anything are covered too.
    noise = loop._noise if boxes.loose else boxes.errors
    found = replace(
        found,
        status="ok",
        evidence="proved",
        A=shape.A,
        b=shape.b,
        volume=_volume(shape),
        reason="the flow points inward on every face, and the limits hold throughout",
        assumptions=[*assumptions(loop, flow_of(loop), True), *said, *loose],
        details=Findings(hold_covered=True, noise_covered=noise).details(),
        records=[record],
    )
    return with_threshold(loop, found)


def _volume(shape: Halfspaces) -> float | None:
    """That of a box needs no vertices."""
    if np.count_nonzero(shape.A) > len(shape.A):
        return shape.volume() if shape.dimension <= MOST_VARIABLES else None
    volume = math.prod(np.ptp(shape.bounds(), axis=0).tolist())
    return volume if 0 < volume < math.inf else None


def by_branching(settings: InvariantSettings, loop: ClosedLoop) -> SafeSet:
    """The better of a polytope and an ellipsoid, each proved by branch and bound."""
    box, flow = search_box(loop, settings.region), flow_of(loop)
    nothing = _nothing(settings, loop)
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
