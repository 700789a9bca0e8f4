"""Search for a large polytope that can be proved invariant, with no hint from the user."""

from __future__ import annotations

import time
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.invariant.directions import cancelling, distinct, jacobian, modal
from ftcopt.sets.invariant.growth import Shape, close, grow, prune, simplify
from ftcopt.sets.invariant.probe import Probe
from ftcopt.sets.invariant.settings import DEFAULT_TRIALS, InvariantSettings
from ftcopt.sets.proof.invariance import Invariance, prove_invariance
from ftcopt.sets.proof.uncertain import Box, UncertainFlow
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.record import SolverRecord, summed

_PROOF_ATTEMPTS = 5
_LOST = "a larger candidate, given up"
# The first polytope's size, as a share of the region searched.
_SEED = 1e-3


def search_invariant(
    flow: UncertainFlow, box: Box, open_loop: Array, settings: InvariantSettings
) -> tuple[Halfspaces | None, Invariance]:
    """Grow a polytope within ``box`` on samples, then prove it. Without one, the proof says why.

    The hold of sampled controllers is covered if ``flow`` has one. The left eigenvectors of the
    scaled matrix ``open_loop`` are tried as further normals. The growth samples at most ``trials``
    polytopes, and a share of that again for the hold and after each failed proof. The proofs
    examine at most ``budget`` boxes.
    """
    started, trials, budget = time.perf_counter(), settings.trials, settings.budget
    search = _PolytopeSearch(flow, box, trials)
    shapes = search.candidates(open_loop)
    spent = search.probe.spent
    if flow.sampled and shapes:
        shapes = search.with_hold(shapes, trials // 3)
        spent += search.probe.spent
    sampling = SolverRecord(
        purpose="growth of a candidate polytope",
        problem="search",
        solver="sampling",
        status=("optimal" if search.probe.left > 0 else "limit") if shapes else "infeasible",
        variables=len(shapes[-1].offsets) if shapes else 0,
        constraints=0,
        iterations=spent,
        seconds=time.perf_counter() - started,
        residual=None,
    )
    records = [sampling]
    reason = "every polytope tried had to grow past a limit or out of the region searched"
    for _ in range(_PROOF_ATTEMPTS):
        shape = search.settle(shapes)
        if shape is None:
            break
        polytope = search.polytope(shape)
        proof = prove_invariance(flow, polytope, budget // 3, hasty=True)
        proofs = [one for one in proof.records if one.problem == "interval"]
        budget -= sum(one.iterations for one in proofs)
        if proof.status == "proved" and (proof.hold_covered or not flow.sampled):
            return polytope, replace(proof, records=(*records, *proof.records))
        status = "refuted" if any(one.status == "refuted" for one in proofs) else "undecided"
        records.append(summed(proofs or proof.records, purpose=_LOST, status=status, residual=None))
        reason = "no candidate could be proved: " + (proof.reason or "the flow leaves it")
        search.learn(shapes, polytope, proof, trials // 8, 0.01 * 2 ** len(records))
    return None, Invariance("undecided", tuple(records), reason)


def least_candidate(flow: UncertainFlow, box: Box) -> Halfspaces | None:
    """A polytope that no sample leaves, with the hold, and that is no larger than need be.

    It keeps clear of saturation and strong nonlinearity, where a grown one is hard to prove.
    """
    search = _PolytopeSearch(flow, box, DEFAULT_TRIALS)
    search.probe = Probe(flow, search.probe.origin, box, DEFAULT_TRIALS)
    template = search._template(cancelling(search.smooth), modal(jacobian(search.smooth)))
    shape = search._first(*template)
    return None if shape is None else search.polytope(shape)


class _PolytopeSearch:
    """Works in y = (x - origin) / scale, where the origin is the centre, or just inside the box."""

    def __init__(self, flow: UncertainFlow, box: Box, trials: int) -> None:
        self.flow, self.box, self.smooth = flow, box, flow.continuous()
        inset = _SEED / 2 * np.minimum(box[1] - box[0], flow.scale)
        origin = np.clip(flow.centre, box[0] + inset, box[1] - inset)
        self.probe = Probe(self.smooth, origin, box, trials)
        self.corners = [(end - origin) / flow.scale for end in box]
        self.walls, self.wall_offsets = self._walls()

    def _walls(self) -> tuple[Array, Array]:
        """The limits that are linear in several states, as unit rows and offsets."""
        flow, rows = self.smooth, []
        for limit in ca.vertsplit(flow.limits):
            slope = ca.jacobian(limit, flow.x)
            if slope.is_constant() and not (flow.p.numel() and ca.depends_on(limit, flow.p)):
                row = ca.evalf(slope).full().ravel() * flow.scale
                room = -float(flow.function(limit)(self.probe.origin, flow.nominal))
                if np.count_nonzero(row) > 1 and room > 0:
                    rows.append(np.append(row, room) / np.linalg.norm(row))
        table = np.reshape(rows, (-1, flow.size + 1))
        return table[:, :-1], table[:, -1]

    def _template(self, *groups: Array) -> tuple[Array, Array]:
        """Normals in opposite pairs, the axes first, and how far out each face may go."""
        half = distinct(np.vstack([np.eye(self.flow.size), self.walls, *groups]), 1e-3)
        normals = np.stack([half, -half], axis=1).reshape(-1, self.flow.size)
        caps = np.maximum(normals * self.corners[0], normals * self.corners[1]).sum(axis=1)
        # Only the axes themselves are stopped by the box.
        caps[2 * self.flow.size :] *= 1.01
        parallel = normals @ self.walls.T > 1 - 1e-12
        walls = np.where(parallel, self.wall_offsets, np.inf).min(axis=1, initial=np.inf)
        return normals, np.minimum(caps, walls)

    def candidates(self, open_loop: Array) -> list[Shape]:
        """Grow from two small families of normals, then let the better one use them all."""
        probe, trials = self.probe, self.probe.left
        physical, modes = cancelling(self.smooth), modal(jacobian(self.smooth))
        everything = self._template(physical, modes, modal(open_loop))
        runs: list[list[Shape]] = []
        for normals, caps in (self._template(physical), self._template(modes), everything):
            if runs and normals is everything[0]:
                break
            start = self._first(normals, caps)
            if start is not None:
                runs.append(grow(probe, start, trials // 4, finest=0.02))
        if not runs:
            return []
        shapes = max(runs, key=lambda run: run[-1].volume)
        normals, caps = everything
        # The new faces start just clear of the set, so that they act as soon as it grows.
        support = (normals @ shapes[-1].vertices.T).max(axis=1)
        known = (normals @ shapes[-1].normals.T).max(axis=1) > 1 - 1e-12
        offsets = np.minimum(support * np.where(known, 1.0, 1.001), caps)
        offsets = np.where(offsets > caps * (1 - 1e-9), caps, offsets)
        wider = grow(
            probe, replace(shapes[-1], normals=normals, offsets=offsets, caps=caps), probe.left
        )
        # More faces cost more to prove and to read, so they have to earn their place.
        return shapes + wider[1:] if wider[-1].volume > 1.05 * shapes[-1].volume else shapes

    def with_hold(self, shapes: list[Shape], looks: int) -> list[Shape]:
        """Grow again with the hold, from the largest of ``shapes`` that can be closed with it."""
        self.probe = probe = Probe(self.flow, self.probe.origin, self.box, looks)
        normals, caps = shapes[0].normals, shapes[0].caps
        if not self._closed(shapes, 0.01, 40):
            probe.left = looks
            start = self._first(normals, caps)
            if start is None:
                return []
            shapes = [start]
        probe.left = looks
        return shapes + grow(probe, shapes[-1], probe.left, finest=0.02)[1:]

    def _first(self, normals: Array, caps: Array) -> Shape | None:
        seed = np.full(len(caps), _SEED * min(1.0, np.min(self.corners[1] - self.corners[0])))
        for step, looks in ((0.03, 120), (0.008, 300)):
            shape = close(self.probe, normals, seed, caps, self.probe.no_drift, step, looks)
            if shape is not None:
                return shape
        return None

    def learn(
        self, shapes: list[Shape], failed: Halfspaces, proof: Invariance, looks: int, share: float
    ) -> None:
        """Sample more closely, give up ``share`` of the volume, and grow again if that can help."""
        probe, scale = self.probe, self.flow.scale
        probe.density = min(3 * probe.density, 9 if proof.status == "refuted" else 3)
        if proof.status == "proved":
            probe.caution *= 1.3
        if proof.state is not None:
            probe.witnesses = np.vstack([probe.witnesses, (proof.state - probe.origin) / scale])
        if proof.status == "undecided" and proof.face is not None:
            probe.strict = np.vstack([probe.strict, distinct(failed.A[[proof.face]] * scale)])
        ceiling = shapes[-1].volume * (1 - share)
        while len(shapes) > 1 and shapes[-1].volume > ceiling:
            shapes.pop()
        if self._closed(shapes) and shapes[-1].volume < 0.8 * ceiling:
            probe.left = looks
            regrown = grow(probe, shapes[-1], probe.left, finest=0.03)
            shapes += [shape for shape in regrown[1:] if shape.volume <= ceiling]

    def _closed(self, shapes: list[Shape], step: float = 0.003, looks: int = 20) -> bool:
        """Drop the last of ``shapes`` until one can be closed in view of past failures."""
        stride = 1
        while shapes:
            last, self.probe.left = shapes[-1], DEFAULT_TRIALS
            shape = close(
                self.probe, last.normals, last.offsets, last.caps, last.drift, step, looks
            )
            if shape is not None:
                shapes[-1] = shape
                return True
            del shapes[max(len(shapes) - stride, min(len(shapes) - 1, 1)) :]
            stride += 1
        return False

    def settle(self, shapes: list[Shape]) -> Shape | None:
        """The largest of ``shapes`` that can be closed, with as few faces as will do."""
        if not self._closed(shapes):
            return None
        return prune(self.probe, simplify(self.probe, prune(self.probe, shapes[-1])))

    def polytope(self, shape: Shape) -> Halfspaces:
        """The shape in the plant's units. A face on the box lies there exactly."""
        A = shape.normals / self.flow.scale
        b = shape.offsets + A @ self.probe.origin
        leading = np.abs(A[np.arange(len(A)), np.abs(shape.normals).argmax(axis=1)])
        A, b = A / leading[:, None] + 0.0, b / leading
        edges = np.column_stack([self.box[1], -self.box[0]]).ravel()
        count = len(edges)
        on_box = shape.offsets[:count] >= shape.caps[:count]
        b[:count] = np.where(on_box, edges, np.minimum(b[:count], edges)) + 0.0
        return Halfspaces(A, b).reduced()
