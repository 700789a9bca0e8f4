"""A Farkas certificate that a polyhedron is invariant.

If y >= 0 and y'H = h'A, then h'A x <= y'b wherever H x <= b. Such multipliers for each face h and
each mode show that one step cannot cross that face.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.sets.admissible.mode import Mode, checked_modes
from ftcopt.sets.shapes.frame import unit_rows
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.redundancy import Indices, mirror_rows
from ftcopt.solvers.optimise.lp import (
    ROOM,
    Flags,
    LinearProgram,
    merge_records,
    solve_standard_form,
)
from ftcopt.solvers.optimise.lp_batch import maximise_each
from ftcopt.solvers.record import SolverRecord, summed

# One step may cross a face by this share of how far it moves that face, and by ABSOLUTE of the
# set's size. A bound that ignored the movement would pass anything with a short enough step.
RELATIVE = 1e-7
ABSOLUTE = 1e-10
# Any bound below this on a variable of a set of unit size is tight enough to price rounding.
LOOSE_EXTENT = 30.0
_PURPOSE = "invariance certificate"

# Which targets got multipliers; and for each target, a few faces and their multipliers.
Multipliers = tuple[Flags, Indices, Array]


@dataclass(frozen=True, eq=False)
class Certificate:
    """``residual`` bounds how far one step can cross a face, relative to the size of the set.

    If the certificate fails, ``counterexample`` is a point of the set from which one step can
    leave it, where one was found. ``records`` holds every LP, and ends with ``record``.
    """

    holds: bool
    residual: float
    record: SolverRecord
    records: tuple[SolverRecord, ...]
    counterexample: Array | None = None


def certify_invariance(halfspaces: Halfspaces, modes: Mode | Sequence[Mode]) -> Certificate:
    """Check that no step of any mode, under any disturbance, leaves the set."""
    modes = checked_modes(modes, halfspaces.dimension)
    if halfspaces.status == "empty":
        raise InputError("is empty, so there is nothing to certify", "halfspaces")
    frame = halfspaces.frame
    H, b = halfspaces.scaled_rows()
    records: list[SolverRecord] = []
    images, reaches = [], []
    for mode in (mode.in_frame(frame) for mode in modes):
        reach = H @ mode.offset + np.abs(H @ mode.generators).sum(axis=1)
        if (spread := mode.disturbance) is not None:
            reach += H @ spread.frame.origin + _bounds(spread, H * spread.frame.scale, records)
        images.append(H @ mode.A)
        reaches.append(reach)
    image, reach = np.vstack(images), np.concatenate(reaches)
    room = np.tile(b, len(modes)) - reach
    movement = np.abs(image - np.tile(H, (len(modes), 1))).sum(axis=1) + np.abs(reach)
    gain = np.maximum(1.0, np.abs(image).sum(axis=1))
    allowed = RELATIVE * np.minimum(1.0, movement) + ABSOLUTE + 10 * frame.noise * gain
    allowed += 1e-13 * np.abs(room)
    excess = _bounds(halfspaces, image, records, room + allowed / 10) - room
    holds = bool((excess <= allowed).all())
    residual = float(excess.max(initial=0.0))

    counterexample = None
    if not holds:
        worst = int(np.argmax(excess - allowed))
        # The extra row keeps the search bounded.
        rows, bounds = unit_rows(image[[worst]], room[[worst]] + max(1.0, abs(room[worst])))
        program = LinearProgram(H, b)
        if bounds[0] > 0 and rows.any():
            program.add(rows, bounds)
        result = program.solve(rows[0]) if room[worst] >= -allowed[worst] else None
        point = np.zeros(len(frame.scale)) if result is None else result.point
        records += program.take_records("invariance counterexample")
        if point.size and image[worst] @ point > room[worst] + allowed[worst]:
            counterexample = frame.points(point)
    merged = merge_records(records)
    posed = [record for record in merged if record.purpose == _PURPOSE]
    record = replace(
        summed(posed, solver=posed[-1].solver)
        if posed
        else SolverRecord(_PURPOSE, "LP", "none", "", 0, 0, 0, 0.0, None, 0),
        status="proved" if holds else "undecided" if counterexample is None else "refuted",
        residual=residual if np.isfinite(residual) else None,
    )
    others = [record for record in merged if record.purpose != _PURPOSE]
    return Certificate(holds, residual, record, (*others, record), counterexample)


def _bounds(
    region: Halfspaces, directions: Array, records: list[SolverRecord], enough: Array | None = None
) -> Array:
    """Upper bounds on directions @ y over the region in its frame; inf where none was shown.

    The bounds follow from the multipliers by arithmetic alone, whatever the solver claims.
    """
    H, b = region.scaled_rows()
    size, count = region.dimension, len(directions)
    length = np.linalg.norm(directions, axis=1)
    length[length == 0] = 1.0
    # The axes are bounded too, to price whatever y'H misses of its target.
    targets = np.vstack([directions / length[:, None], np.eye(size), -np.eye(size)])
    wanted = np.full(len(targets), -np.inf)
    wanted[count:] = LOOSE_EXTENT
    if enough is not None:
        wanted[:count] = enough / length
    values, miss = np.zeros(len(targets)), np.abs(targets).sum(axis=1)
    left = np.flatnonzero(miss) if len(b) else np.arange(0)
    for way in (_by_one_face, _by_batch, _by_solver):
        if len(left):
            found, faces, weights = way(H, b, targets[left], wanted[left], records)
            done, left, weights = left[found], left[~found], np.maximum(weights[found], 0.0)
            values[done] = (weights * b[faces[found]]).sum(axis=1)
            sums = (weights[:, None] @ H[faces[found]])[:, 0]
            miss[done] = np.abs(sums - targets[done]).sum(axis=1)
    shown = miss <= RELATIVE
    # Each |y_j| <= value + miss * max |y|. An unbounded set is checked to its finite extent.
    extent = values[count:].max(where=shown[count:], initial=1.0) / (1 - RELATIVE)
    return np.where(shown, values + miss * extent, np.inf)[:count] * length


def _by_one_face(
    H: Array, b: Array, targets: Array, wanted: Array, records: list[SolverRecord]
) -> Multipliers:
    """Most targets are faces themselves. Such a pair lies side by side along any direction."""
    direction = np.sqrt(np.arange(2.0, H.shape[1] + 2))
    order = np.argsort(keys := H @ direction)
    places = keys[order].searchsorted(targets @ direction - 1e-12)
    nearest = order[np.minimum(places, len(b) - 1)]
    found = (b[nearest] <= wanted) & (np.abs(H[nearest] - targets).max(axis=1) <= 1e-13)
    return found, nearest[:, None], np.ones((len(targets), 1))


def _by_batch(
    H: Array, b: Array, targets: Array, wanted: Array, records: list[SolverRecord]
) -> Multipliers:
    """A target needs no more faces than there are variables."""
    if b.min() < ROOM:
        none = np.zeros((len(targets), 1))
        return none[:, 0] > 0, none.astype(int), none
    # In a symmetric set, opposite targets take opposite faces.
    own, mirrors = np.arange(len(targets)), mirror_rows(H, b)
    opposite = None if mirrors is None else mirror_rows(targets, np.maximum(wanted, -1.0))
    posed = own if opposite is None else own[own < opposite]
    # A program that passes its goal stops short of its optimum, which is then left to the solver.
    goals = wanted[posed] if np.isfinite(wanted).all() else None
    batch = maximise_each(H / b[:, None], np.ones(len(b)), targets[posed], _PURPOSE, goals=goals)
    records.append(batch.record)
    found = batch.solved | (batch.upper <= wanted[posed])
    faces, weights = batch.rows, batch.weights / b[batch.rows]
    if opposite is None or mirrors is None:
        return found, faces, weights
    order = np.argsort(np.append(posed, opposite[posed]))
    faces, weights = np.vstack([faces, mirrors[faces]]), np.vstack([weights, weights])
    return np.tile(found, 2)[order], faces[order], weights[order]


def _by_solver(
    H: Array, b: Array, targets: Array, wanted: Array, records: list[SolverRecord]
) -> Multipliers:
    """HiGHS picks the faces of each target, and one program in cvxpy weighs them all.

    An unbounded target has none.
    """
    from scipy import sparse

    program, size = LinearProgram(H, b), H.shape[1]
    faces, used = np.zeros(targets.shape, dtype=int), np.zeros(targets.shape, dtype=bool)
    for index, target in enumerate(targets):
        multipliers = program.solve(target).multipliers
        chosen = np.argsort(-multipliers)[: min(np.count_nonzero(multipliers > 0), size)]
        faces[index, : len(chosen)], used[index, : len(chosen)] = chosen, True
    records += program.take_records("faces for the invariance certificate")
    weights, found = np.zeros(targets.shape), np.count_nonzero(used, axis=1) > 0
    if found.any():
        blocks = [H[own[kept]].T for own, kept in zip(faces[found], used[found], strict=True)]
        matrix = sparse.block_diag(blocks, format="csc")
        point, record = solve_standard_form(
            b[faces[used]], matrix, targets[found].ravel(), _PURPOSE
        )
        records.append(record)
        weights[used] = 0.0 if point is None else point
    return found, faces, weights
