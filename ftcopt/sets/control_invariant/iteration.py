"""Closes in on the largest control-invariant subset of a polytope from both sides.

Cuts shrink an outer set, which always holds the answer. If they come to an end, it is the answer.
Often they only get ever shallower, and no outer set is invariant. Then a copy is cut for a slightly
larger disturbance, which comes to an end (after Rungger and Tabuada, IEEE Trans. Automat. Control
62 (2017) 3665) and gives an invariant inner set. Both are refined until they nearly meet.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import ConvergenceError, DesignError
from ftcopt.sets.admissible.certificate import RELATIVE, Certificate
from ftcopt.sets.control_invariant.corners import Corners
from ftcopt.sets.control_invariant.equations import Demands, System
from ftcopt.sets.control_invariant.structure import yielding_directions
from ftcopt.sets.shapes.frame import largest_ball, unit_rows
from ftcopt.sets.shapes.geometry import MAX_VERTICES, THIN
from ftcopt.solvers.optimise.lp import merge_records
from ftcopt.solvers.record import SolverRecord

# The depth of the shallowest cut, in a set of unit size: at first, and at the very least.
FIRST_DEPTH, LEAST_DEPTH = 1e-2, 1e-8
# A step may cross a face by RELATIVE of how far it moves the set, but by no more than this.
MOST_CROSSING = 1e-9
VERTICES_PER_FACE = 20
# Once the two sets nearly meet, an outer one with few faces gets so many more rounds to end.
FEW_FACES, LAST_ROUNDS, LAST_DEPTH = 300, 20, 1e-6


class Vanished(Exception):
    """The cuts have left no interior; ``empty`` if they have left no point either."""

    def __init__(self, empty: bool) -> None:
        self.empty = empty


@dataclass(frozen=True)
class Body:
    """The polytope of all x = origin + axes y with ``polar`` y <= 1, after ``steps`` of cuts."""

    origin: Array
    axes: Array
    polar: Array
    corners: Corners
    steps: int

    @cached_property
    def inverse(self) -> Array:
        """What takes x - origin to y."""
        return np.asarray(np.linalg.inv(self.axes), dtype=float)

    def rows(self) -> tuple[Array, Array]:
        """The faces in x."""
        A = self.polar @ self.inverse
        return A, 1 + A @ self.origin

    def gap(self, outer: Body) -> float:
        """A bound on the share of the volume of ``outer`` that this one lacks."""
        points = outer.origin - self.origin + _enclosing(outer) @ outer.axes.T
        points = points @ self.inverse.T
        growth = max(float((points @ face).max()) for face in self.polar)
        return 1 - max(growth, 1.0) ** -len(self.origin)


def _enclosing(body: Body) -> Array:
    points = body.corners.enclosing(body.polar)
    if points is None and (again := Corners.of(body.polar, MAX_VERTICES, joggled=True)):
        points = again.enclosing(body.polar)
    if points is None:
        raise DesignError("the vertices of the set failed their check; use a longer time step")
    return points


class Iteration:
    """The search for one system, in coordinates where the limits have about unit size."""

    def __init__(self, system: System, noise: float, max_steps: int, max_faces: int) -> None:
        self.system, self.noise = system, noise
        self.max_steps, self.max_faces = max_steps, max_faces
        self.records: list[SolverRecord] = []
        self.steps, self._least_gap = 0, 1.0
        self._yielding = yielding_directions(system)

    def run(self, A: Array, b: Array, tolerance: float) -> tuple[Body, float]:
        """An invariant subset of the bounded A x <= b, and a bound on the volume that it lacks."""
        size, depth = A.shape[1], FIRST_DEPTH
        outer = self._body(np.zeros(size), np.eye(size), A, b, 0)
        while depth >= LEAST_DEPTH:
            outer, invariant = self._shrunk(outer, depth, 0.0, self.max_steps)
            if invariant:
                return outer, 0.0
            try:
                inner = self._shrunk(outer, 0.0, depth, self.max_steps)[0]
            except Vanished:
                depth /= 10
                continue
            if (gap := inner.gap(outer)) <= tolerance:
                exact = self._finished(outer, min(depth, LAST_DEPTH))
                return (inner, gap) if exact is None else (exact, 0.0)
            self._least_gap = min(self._least_gap, gap)
            depth *= max(0.7 * tolerance / gap, 0.1)
        raise self._unconverged(
            "keeps shrinking, and the inputs have no room to spare anywhere in it",
            "widen the limits or narrow the disturbance",
        )

    def certificate(self, body: Body, A: Array, b: Array) -> Certificate:
        """Check by arithmetic that each vertex keeps A x <= b, and an input keeps it inside."""
        demands, allowed = self._demands(body)
        records: list[SolverRecord] = []
        points = _enclosing(body)
        H, room = unit_rows(A @ body.axes, b - A @ body.origin)
        excess = np.maximum(demands.best(points, records)[0], (points @ H.T - room).max(axis=1))
        holds, residual = bool(excess.max() <= allowed), max(float(excess.max()), 0.0)
        merged = merge_records(records)
        effort = merged[0].variables, len(demands.r), merged[0].iterations, merged[0].seconds
        verdict = "invariance certificate", "LP", merged[0].solver, "proved" if holds else "refuted"
        record = SolverRecord(*verdict, *effort, residual, len(excess))
        return Certificate(holds, residual, record, (record,))

    def _finished(self, outer: Body, depth: float) -> Body | None:
        """The largest set itself, if a few more rounds reach it."""
        if len(outer.polar) <= FEW_FACES:
            with contextlib.suppress(ConvergenceError, Vanished):
                outer, invariant = self._shrunk(outer, depth, 0.0, LAST_ROUNDS)
                return outer if invariant else None
        return None

    def _demands(self, body: Body) -> tuple[Demands, float]:
        """What invariance asks of the body, and by how much rounding may break that."""
        inverse, one = body.inverse, np.eye(len(body.axes))
        system = self.system.seen(body.origin, body.axes, inverse)
        movement = max(
            np.abs(np.hstack([s.A - one, s.B, s.generators, s.points.T])).max()
            for s in system.steps
        )
        rounding = (1e-13 + self.noise * np.abs(inverse).max()) * max(movement, 1.0)
        allowed = min(RELATIVE * movement, MOST_CROSSING) + rounding
        return Demands(system, *unit_rows(body.polar, np.ones(len(body.polar)))), allowed

    def _shrunk(self, body: Body, depth: float, margin: float, rounds: int) -> tuple[Body, bool]:
        """Cut with a margin until no vertex needs more than ``depth``; and if none needs any."""
        for _ in range(rounds + 1):
            demands, allowed = self._demands(body)
            points = np.unique(body.corners.points, axis=0)
            excess, rows, weights = demands.best(points, self.records)
            self.records[:] = merge_records(self.records)
            order = np.argsort(-excess)[: np.count_nonzero(excess > max(depth, allowed / 2))]
            if not len(order):
                # Cuts that only fade away must not pass for cuts that have ended.
                return body, excess.max() <= min(allowed / 2, RELATIVE * depth + 1e-12)
            yielding = np.linalg.qr(body.inverse @ self._yielding)[0]
            margins = margin * np.linalg.norm(demands.faces @ yielding, axis=1)
            A, b = _fewest(*demands.cuts(rows[order], weights[order], margins), points[order])
            A, b = np.vstack([body.polar, A]), np.append(np.ones(len(body.polar)), b)
            self.steps = body.steps + 1
            body = self._body(body.origin, body.axes, A, b, self.steps)
        raise self._unconverged(
            f"was still shrinking after {self.max_steps} steps",
            "use a longer time step or raise max_steps",
        )

    def _body(self, origin: Array, axes: Array, A: Array, b: Array, steps: int) -> Body:
        """The set A y <= b without redundant faces, in coordinates that make it round."""
        A, b = unit_rows(A, b)
        if b.min() < 0.1:
            if (b[~A.any(axis=1)] < 0).any():
                raise Vanished(empty=True)
            centre, radius = largest_ball(A[A.any(axis=1)], b[A.any(axis=1)], self.records)
            if radius <= THIN:
                raise Vanished(empty=radius < -THIN)
            origin, b = origin + axes @ centre, b - A @ centre
        polar = A / b[:, None]
        corners = Corners.of(polar, VERTICES_PER_FACE * self.max_faces)
        if corners is None or len(kept := np.unique(corners.faces)) > self.max_faces:
            raise self._unconverged(
                f"is too large to compute: it needs more than {self.max_faces} faces, or "
                f"{VERTICES_PER_FACE} times as many vertices",
                "use a longer time step or fewer states, or raise max_faces",
            )
        polar, points, faces = polar[kept], corners.points, np.searchsorted(kept, corners.faces)
        centre, turn = _rounding(points)
        polar = polar @ turn / (1 - polar @ centre)[:, None]
        points = (points - centre) @ np.linalg.inv(turn).T
        origin, axes = origin + axes @ centre, axes @ turn
        if np.linalg.svd(axes, compute_uv=False)[-1] < 1e4 * self.noise:
            raise Vanished(empty=False)
        return Body(origin, axes, polar, Corners(points, faces), steps)

    def _unconverged(self, what: str, remedy: str) -> ConvergenceError:
        if self._least_gap < 0.5:
            remedy += f"; or accept a smaller set, with tolerance = {1.1 * self._least_gap:.2g}"
        return ConvergenceError(f"the control-invariant set {what}; {remedy}")


def _rounding(points: Array) -> tuple[Array, Array]:
    """The centre and axes of an ellipsoid about as large as the hull of the points.

    Vertices crowd where the boundary is curved, so a few of Khachiyan's reweightings move the
    weight to those that span the set.
    """
    lifted = np.column_stack([points, np.ones(len(points))])
    weights = np.full(len(points), 1 / len(points))
    for _ in range(10):
        basis = np.linalg.qr(lifted * np.sqrt(weights)[:, None])[0]
        weights = (basis * basis).sum(axis=1) / lifted.shape[1]
    centre = weights @ points
    spread = np.linalg.qr((points - centre) * np.sqrt(weights)[:, None], mode="r")
    return centre, np.asarray(spread).T


def _fewest(A: Array, b: Array, points: Array) -> tuple[Array, Array]:
    """Of the cuts, one for each point, those without which it would be cut much less deeply."""
    depths, reached = (A * points).sum(axis=1) - b, np.full(len(b), -np.inf)
    kept = []
    for k in range(len(b)):
        if reached[k] < 0.7 * depths[k]:
            kept.append(k)
            reached = np.maximum(reached, points @ A[k] - b[k])
    return A[kept], b[kept]
