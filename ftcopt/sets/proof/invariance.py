"""Proofs that a polytope keeps the limits and that no run leaves it.

By Nagumo's theorem it is enough that a'f(x, p) <= 0 on each face a'x = b, for all unknowns p.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.proof.faces import Face, Faces
from ftcopt.sets.proof.hold import bound_drift, within_sample
from ftcopt.sets.proof.uncertain import Box, UncertainFlow
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.graphs.walking import exposed
from ftcopt.solvers.interval.branch import Proof, bound_maximum, prove_nonpositive
from ftcopt.solvers.interval.branch_search import Goal
from ftcopt.solvers.record import SolverRecord, summed

DEFAULT_BUDGET = 300_000
FACE = "inward flow on face "
# A face that lies on a limit matches it only to rounding. This is a share of the limit's scale.
LIMIT_TOLERANCE = 1e-9
# The steepest rise of the outward speed beyond a face that passes for smooth, per time constant.
_LIPSCHITZ = 1e6
# The boxes spent in looking for a state inside at which the equations have no value.
_HOLE_BUDGET = 2000


@dataclass(frozen=True)
class Invariance:
    """``status`` is ``proved``, ``refuted`` or ``undecided``.

    Unless proved, the trouble is at ``state`` and ``unknowns``, on face number ``face`` or with
    limit number ``limit``, or with neither in the equations. ``hold_covered`` says that a proof
    also covers the time for which sampled controllers hold their commands; if it does not, the
    trouble is the one met there.
    """

    status: str
    records: tuple[SolverRecord, ...] = ()
    reason: str = ""
    face: int | None = None
    limit: int | None = None
    state: Array | None = None
    unknowns: Array | None = None
    hold_covered: bool = False


def prove_invariance(
    flow: UncertainFlow,
    polytope: Halfspaces,
    budget: int = DEFAULT_BUDGET,
    assumed: int = 0,
    hasty: bool = False,
) -> Invariance:
    """Prove or refute a bounded polytope, within ``budget`` boxes.

    The continuous loop decides the status: it is exact at each sample, so its counterexamples are
    real. A second proof then tries to cover the time between samples. The last ``assumed`` faces
    are taken on trust. A ``hasty`` proof does not look for a refutation once a face is undecided.
    """
    faces = Faces(polytope)
    if not np.isfinite(faces.box).all():
        return Invariance("undecided", reason="the polytope could not be shown to be bounded")
    count, records = len(faces.b) - assumed, list[SolverRecord]()
    result = _prove(flow.continuous(), faces, count, budget, records, "", hasty)
    if result.status == "proved":
        own = np.flatnonzero(faces.A[:count].any(axis=0)).tolist()
        result = find_hole(flow.continuous(), own, faces.box, faces.slanted(flow.x)) or result
    if result.status == "proved" and flow.sampled:
        loop = within_sample(flow, bound_drift(flow, faces, records), faces.box)
        left = budget - sum(one.iterations for one in records if one.problem == "interval")
        held = _prove(loop, faces, count, left, records, ", input held", True)
        # A failure here only shows that the bound on the drift is too coarse.
        result = replace(held, status="proved", hold_covered=held.status == "proved")
        records = [
            replace(one, status="undecided") if one.status == "refuted" else one for one in records
        ]
    boxing = faces.program.take_records("boxes around the faces")
    return replace(result, records=(*boxing, *records))


def extended(
    polytope: Halfspaces,
    own: list[int],
    ranges: Mapping[int, Sequence[float] | None],
    flow: UncertainFlow,
) -> Halfspaces:
    """A polytope in the states ``own``, with two last faces for each of the others.

    A state that makes no difference has the range None.
    """
    A = np.zeros((len(polytope.b), flow.size))
    A[:, own] = polytope.A
    rows, offsets = [A], [polytope.b]
    for index, ends in ranges.items():
        low, high = ends or flow.centre[index] + flow.scale[index] * np.array([-1e-3, 1e-3])
        rows.append(np.outer([-1, 1], np.eye(flow.size)[index]))
        offsets.append(np.array([-low, high]))
    return Halfspaces(np.vstack(rows), np.concatenate(offsets))


def _prove(
    flow: UncertainFlow,
    faces: Faces,
    count: int,
    budget: int,
    records: list[SolverRecord],
    label: str,
    hasty: bool,
) -> Invariance:
    first, doubt = len(records), None

    def share() -> int:
        # A third of what is left, so that one hard face cannot hide a refutation on another.
        return (budget - sum(one.iterations for one in records[first:])) // 3

    for row in range(count):
        if (face := faces.face(row)) is None:
            continue
        found = _prove_face(flow, face, share(), records, f"{FACE}{row + 1}{label}")
        if found.status == "refuted" or (hasty and found.status == "undecided"):
            return replace(found, face=row)
        if found.status == "undecided" and doubt is None:
            doubt = replace(found, face=row)
    if flow.limits.numel():
        rows, inside = flow.limits - LIMIT_TOLERANCE, faces.slanted(flow.x)
        proof, found = _throughout(flow, rows, faces.box, inside, share())
        records.append(replace(proof.record, purpose=f"limits kept{label}"))
        if proof.status == "refuted" or (proof.status == "undecided" and doubt is None):
            return replace(found, limit=proof.output)
    return doubt or Invariance("proved")


def find_hole(flow: UncertainFlow, own: list[int], box: Box, inside: ca.SX) -> Invariance | None:
    """A state in ``box``, with ``inside`` <= 0, at which one of ``own`` has no rate of change.

    A set's boundary says nothing of it, and a run that gets there cannot go on.
    """
    rates = flow.velocity[own, 0]
    proof, found = _throughout(flow, -ca.sum1(ca.fabs(rates)), box, inside, _HOLE_BUDGET)
    if (
        proof.undefined
        and not flow.function(exposed(rates))(found.state, found.unknowns).is_regular()
    ):
        return replace(found, reason="the equations have no value")
    return None


def _throughout(
    flow: UncertainFlow, rows: ca.SX, box: Box, inside: ca.SX, budget: int
) -> tuple[Proof, Invariance]:
    """Prove ``rows`` <= 0 for all states in ``box`` with ``inside`` <= 0, and all unknowns."""
    claim, where = flow.function(rows), flow.function(inside)
    proof = prove_nonpositive(
        claim, *flow.ranges(box), conditions=where, unsplit=flow.unsplit, budget=budget
    )
    return proof, _located(proof, flow.function(ca.vertcat(flow.x, flow.p)), flow.size)


def _prove_face(
    flow: UncertainFlow, face: Face, budget: int, records: list[SolverRecord], purpose: str
) -> Invariance:
    def of(expression: ca.SX) -> ca.Function:
        return ca.Function("face", [ca.vertcat(face.variables, flow.p)], [expression])

    speed = ca.substitute(ca.dot(ca.DM(face.normal), flow.velocity), flow.x, face.state)
    lower, upper = flow.ranges((face.lower, face.upper))
    conditions, where = of(face.conditions), of(ca.vertcat(face.state, flow.p))

    # A run can cross a face on which the flow is zero if the flow jumps there, or rises like a
    # square root. Gronwall's inequality on a thin slab outside the face rules that out.
    thick = upper.copy()
    thick[face.pivot] += face.thickness
    claim = of(speed - _LIPSCHITZ / flow.time * face.beyond)
    slab = prove_nonpositive(
        claim,
        lower,
        thick,
        conditions=conditions,
        unsplit=flow.unsplit,
        budget=budget,
        purpose=purpose,
    )
    if slab.status == "proved" or not (slab.status == "refuted" or slab.undefined):
        records.append(slab.record)
        return _located(slab, where, flow.size)

    # The fastest way out makes the clearest counterexample.
    worst, record = bound_maximum(
        of(speed),
        lower,
        upper,
        Goal(floor=0.0, enough=0.0 if flow.unsplit else np.inf, relative=0.2),
        conditions=conditions,
        unsplit=flow.unsplit,
        budget=min(budget, 5000) if slab.status == "refuted" else budget,
        purpose=purpose,
    )
    if worst.attained > 0:
        proof = replace(slab, status="refuted", point=worst.point, reason="")
    elif slab.undefined and worst.bound <= 0:
        # The plant ends at this face, as a level does at zero.
        proof = replace(slab, status="proved", point=None, reason="")
    else:
        reason = slab.reason or "the flow turns outward abruptly at the face"
        proof = replace(slab, status="undecided", reason=reason)
    residual = max(worst.attained, 0.0) if proof.status != "undecided" else None
    records.append(summed([record, slab.record], status=proof.status, residual=residual, solves=1))
    return _located(proof, where, flow.size)


def _located(proof: Proof, where: ca.Function, size: int) -> Invariance:
    if proof.point is None:
        return Invariance(proof.status, reason=proof.reason)
    arguments = np.split(proof.point, [where.nnz_in(0)])[: where.n_in()]
    state, unknowns = np.split(where(*arguments).full().ravel(), [size])
    return Invariance(proof.status, reason=proof.reason, state=state, unknowns=unknowns)


def merged(records: Sequence[SolverRecord]) -> list[SolverRecord]:
    """One record for each purpose and status, with all faces as one purpose."""
    batches: dict[tuple[str, str], list[SolverRecord]] = {}
    for one in records:
        purpose = one.purpose
        if purpose.startswith(FACE):
            purpose = "inward flow on the faces" + purpose.removeprefix(FACE).lstrip("0123456789")
        batches.setdefault((purpose, one.status), []).append(one)
    return [summed(batch, purpose=purpose) for (purpose, _), batch in batches.items()]
