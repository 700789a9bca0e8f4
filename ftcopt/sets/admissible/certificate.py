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
from ftcopt.solvers.optimise.lp import LinearProgram, merge_records, solve_standard_form
from ftcopt.solvers.record import SolverRecord

# One step may cross a face by this share of how far it moves that face, and by ABSOLUTE of the
# set's size. A bound that ignored the movement would pass anything with a short enough step.
RELATIVE = 1e-7
ABSOLUTE = 1e-10
_PURPOSE = "invariance certificate"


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
        posed[0] if posed else SolverRecord(_PURPOSE, "LP", "none", "", 0, 0, 0, 0.0, None, 0),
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
    from scipy import sparse

    H, b = region.scaled_rows()
    size, count = region.dimension, len(directions)
    length = np.linalg.norm(directions, axis=1)
    length[length == 0] = 1.0
    # The axes are bounded too, to price whatever y'H misses of its target.
    targets = np.vstack([directions / length[:, None], np.eye(size), -np.eye(size)])
    wanted = np.full(len(targets), -np.inf)
    if enough is not None:
        wanted[:count] = enough / length
    target_of, face_of = _useful_faces(H, b, targets, wanted, records)

    weights = np.zeros(len(face_of))
    if len(face_of):
        # Only the equations of targets that have multipliers are posed.
        posed, block = np.unique(target_of, return_inverse=True)
        equations = (block[:, None] * size + np.arange(size)).ravel()
        columns = np.repeat(np.arange(len(face_of)), size)
        matrix = sparse.csc_array((H[face_of].ravel(), (equations, columns)))
        found, record = solve_standard_form(b[face_of], matrix, targets[posed].ravel(), _PURPOSE)
        records.append(record)
        if found is not None:
            weights = np.maximum(found, 0.0)

    multipliers = sparse.csr_array((weights, (target_of, face_of)), shape=(len(targets), len(b)))
    values = multipliers @ b
    miss = np.abs(multipliers @ H - targets).sum(axis=1)
    shown = miss <= RELATIVE
    # Each |y_j| <= value + miss * max |y|. An unbounded set is checked to its finite extent.
    extent = values[count:].max(where=shown[count:], initial=1.0) / (1 - RELATIVE)
    return np.where(shown, values + miss * extent, np.inf)[:count] * length


def _useful_faces(
    H: Array, b: Array, targets: Array, wanted: Array, records: list[SolverRecord]
) -> tuple[Indices, Indices]:
    """Pairs (target, face) that may have a multiplier. An unbounded target has none.

    A target needs no more faces than there are variables, and often it is a face itself. Leaving
    out the other pairs makes the certificate linear in the number of faces, not quadratic.
    """
    program = LinearProgram(H, b)
    faces: list[Indices] = []
    mirrors = mirror_rows(H, b)
    solved: dict[bytes, int] = {}
    for index, target in enumerate(targets):
        nearest = (H @ target).argmax() if len(b) else None
        opposite = solved.get((0.0 - target).tobytes())
        if (
            nearest is not None
            and b[nearest] <= wanted[index]
            and abs(H[nearest] - target).max() <= 1e-13
        ):
            faces.append(np.array([nearest]))
        elif mirrors is not None and opposite is not None:
            faces.append(mirrors[faces[opposite]])
        else:
            result = program.solve(target)
            faces.append(np.flatnonzero(result.multipliers > 0))
            solved[(0.0 + target).tobytes()] = index
    records += program.take_records("faces for the invariance certificate")
    target_of = np.repeat(np.arange(len(targets)), [len(some) for some in faces])
    return target_of, np.concatenate(faces)
