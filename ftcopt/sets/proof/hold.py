"""The hold of sampled controllers, turned into bounded unknowns of a continuous loop.

A controller that last read the state a time s ago acts on x - d, where the drift d is the integral
of the velocity over that time. Until a run first leaves a set, its drift can be bounded from the
set alone, which is all that a proof of invariance needs.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.sets.proof.faces import Faces
from ftcopt.sets.proof.uncertain import Box, UncertainFlow
from ftcopt.solvers.interval.branch import enclose_range
from ftcopt.solvers.record import SolverRecord


def clipped(values: ca.SX, box: Box, rows: list[int] | slice = slice(None)) -> ca.SX:
    return ca.fmin(ca.fmax(values, box[0][rows]), box[1][rows])


def drifting(flow: UncertainFlow, drift: Box, box: Box) -> UncertainFlow:
    """The loop with the drift of each sampled state as an unknown, within ``drift``.

    ``box`` holds the set, and so the state when it was read.
    """
    read = flow.sampled
    change = ca.SX.sym("drift", len(read))
    return replace(
        flow.reading(clipped(flow.x[read] - change, box, read)),
        p=ca.vertcat(flow.p, change),
        lower=np.append(flow.lower, drift[0][read]),
        upper=np.append(flow.upper, drift[1][read]),
    )


def bound_drift(flow: UncertainFlow, faces: Faces, records: list[SolverRecord]) -> Box:
    """Bound the change of every state within the longest hold, anywhere in a polytope.

    The width of the polytope is one bound. Any bound limits the speed, which gives a better one.
    """
    most = np.nextafter(faces.box[1] - faces.box[0], np.inf)
    least = -most
    for _ in range(3):
        loop = drifting(flow, (least, most), faces.box)
        change = enclose_range(
            loop.function(loop.velocity * flow.periods.max()),
            *loop.ranges(faces.box),
            conditions=loop.function(faces.slanted(loop.x)),
            tolerance=0.05,
            budget=600,
            purpose="drift within a sample",
        )
        records.append(change.record)
        before = most - least
        least, most = change.lower.clip(least, 0), change.upper.clip(0, most)
        if (most - least > 0.5 * before).all():
            break
    # With room to spare, the bound still holds for a moment after a run has touched a face.
    return least * (1 + 1e-6), most * (1 + 1e-6)


def has_one_period(flow: UncertainFlow) -> bool:
    return np.unique(flow.periods).size == 1


def within_sample(flow: UncertainFlow, drift: Box, box: Box) -> UncertainFlow:
    """Like :func:`drifting`, but with the drift tied to the velocity at the present state.

    By the mean-value theorem each entry of the drift is s times that entry of the velocity at some
    earlier moment of the hold. The state at that moment, and the one that was read, differ from x
    by drifts too. Putting in the bound ``drift`` for those, twice over, leaves s as the one unknown
    that matters. All the others are left unsplit, so each entry may take its own values of them.
    """
    if not has_one_period(flow):
        return drifting(flow, drift, box)
    read, period = flow.sampled, flow.periods[0] * (1 + 1e-6)
    age = ca.SX.sym("age")
    unknowns, ends = [flow.p, age], [(flow.lower, flow.upper), (np.zeros(1), np.ones(1))]

    def within(bounds: Box) -> ca.SX:
        unknowns.append(ca.SX.sym("earlier", bounds[0].size))
        ends.append(bounds)
        return unknowns[-1]

    def full_step(to_moment: ca.SX, to_reading: ca.SX) -> ca.SX:
        seen = clipped(flow.x[read] - to_reading[read], box, read)
        symbols = ca.SX.sym("seen", len(read))
        rate = ca.Function("rate", [flow.x, symbols, flow.p], [flow.reading(symbols).velocity])
        moment = clipped(flow.x - to_moment, box)
        return period * rate(moment, seen, within((flow.lower, flow.upper)))

    shares = np.zeros(flow.size), np.ones(flow.size)
    rough = (
        within(shares) * clipped(full_step(within(drift), within(drift)), drift) for _ in range(2)
    )
    change = age * clipped(full_step(*rough), drift)
    p = ca.vertcat(*unknowns)
    return replace(
        flow.reading(clipped(flow.x[read] - change[read], box, read)),
        p=p,
        lower=np.concatenate([low for low, _ in ends]),
        upper=np.concatenate([high for _, high in ends]),
        unsplit=p.numel() - flow.p.numel() - 1,
    )
