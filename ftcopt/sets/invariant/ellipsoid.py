"""An invariant ellipsoid, for a loop that spirals too tightly for a polytope with few faces.

It is given by the P of (x - centre)' P (x - centre) <= 1.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, unscaled_form
from ftcopt.sets.invariant.directions import jacobian
from ftcopt.sets.invariant.probe import Probe
from ftcopt.sets.proof.decrease import LyapunovCandidate, prove_decrease
from ftcopt.sets.proof.faces import Faces
from ftcopt.sets.proof.hold import bound_drift, drifting
from ftcopt.sets.proof.invariance import find_hole
from ftcopt.sets.proof.uncertain import Box, UncertainFlow
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.level_shells import directions, square_root
from ftcopt.solvers.record import SolverRecord

# The shares of the largest sampled radius at which a proof is tried.
_RETREATS = (0.995, 0.95, 0.8)


def sampled_ellipsoid(flow: UncertainFlow, box: Box) -> Array | None:
    """The largest of a few Lyapunov ellipsoids within ``box`` that no sample leaves."""
    room = np.minimum(box[1] - flow.centre, flow.centre - box[0]) / flow.scale
    if room.min() <= 0:
        return None
    probe, found = Probe(flow, flow.centre, box, 0, local=False), []
    for P in _shapes(jacobian(flow.continuous()), room):
        points = directions(flow.size, 200 * flow.size) @ np.linalg.inv(square_root(P)).T
        largest = (room / np.sqrt(np.diag(np.linalg.inv(P)))).min()
        for radius in largest * np.geomspace(1, 1e-3, 120):
            drift = probe(radius * points, points @ P, probe.no_drift)[2]
            speed, safe, _ = probe(radius * points, points @ P, drift)
            if safe and speed.max() < 0:
                found.append(unscaled_form((P + P.T) / 2, flow.scale) / radius**2)
                break
    return min(found, key=lambda P: np.linalg.slogdet(P)[1], default=None)


def _shapes(A: Array, room: Array) -> list[Array]:
    """Solutions of (A + s I)'P + P (A + s I) = -Q. A shift s buys margin against disturbances."""
    from scipy.linalg import solve_continuous_lyapunov

    decay = -np.linalg.eigvals(A).real.max()
    if decay <= 1e-9 * np.abs(A).max():
        return []
    shifted = (A + share * decay * np.eye(len(A)) for share in (0.0, 0.5, 0.9))
    shapes = (solve_continuous_lyapunov(M.T, -np.diag(1 / room**2)) for M in shifted)
    return [P for P in shapes if np.linalg.cond(P) < 1e12 and np.linalg.eigvalsh(P)[0] > 0]


def prove_ellipsoid(
    flow: UncertainFlow, start: Array, budget: int, records: list[SolverRecord]
) -> Array | None:
    """Prove ``start``, or a slightly smaller one, with the hold that ``flow`` has."""
    for share in _RETREATS:
        P = start / share**2
        reach = 1.05 * np.sqrt(np.diag(np.linalg.inv(P)))
        # The proof shows that the ellipsoid keeps clear of this box's edge.
        box = flow.centre - reach, flow.centre + reach
        loop = flow.continuous()
        if flow.sampled:
            loop = drifting(flow, bound_drift(flow, Faces(Halfspaces.box(*box)), records), box)
        offset = loop.x - flow.centre
        candidate = LyapunovCandidate(
            ca.vertcat(loop.x, loop.p),
            ca.bilin(ca.DM(P), offset, offset),
            np.append(flow.centre, loop.nominal),
            *loop.ranges(box),
            flow=ca.vertcat(loop.velocity, ca.DM.zeros(loop.p.numel())),
            limits=loop.limits,
        )
        proof = prove_decrease(candidate, 1.0, floor=1 - 1e-9, budget=budget // len(_RETREATS))
        records += proof.records
        if proof.status == "proved" and not find_hole(
            flow.continuous(), list(range(flow.size)), box, candidate.value - 1
        ):
            return P
    return None
