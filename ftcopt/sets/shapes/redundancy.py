"""Removal of the faces that the other faces imply."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.lp import LinearProgram
from ftcopt.solvers.optimise.lp_batch import Indices

# A face that cuts less than this off a set of unit size is redundant.
REDUNDANT = 1e-11


def mirror_rows(A: Array, b: Array) -> Indices | None:
    """For each row a x <= b the number of the row -a x <= b, if the rows pair up exactly."""
    # Adding zero turns -0.0 into 0.0.
    rows = np.empty((2, len(b), A.shape[1] + 1))
    rows[0, :, :-1], rows[1, :, :-1], rows[:, :, -1] = A, -A, b
    own, opposites = (rows + 0.0).view(f"V{8 * rows.shape[2]}")[:, :, 0].tolist()
    numbers = dict(zip(own, range(len(b)), strict=True))
    mirrors = [numbers.get(row, -1) for row in opposites]
    return None if -1 in mirrors or len(numbers) < len(b) else np.array(mirrors, dtype=int)


def surely_cut(program: LinearProgram, A: Array, b: Array) -> NDArray[np.bool_]:
    """Which of the rows A x <= b are seen, without an LP, to cut the set of ``program``.

    The witness lies on the ray from the origin that would be best if the set were an ellipsoid.
    """
    slack = program.b[program.enabled]
    if not len(slack) or slack.min() < 1e-3:
        return np.zeros(len(b), dtype=bool)
    polar = program.A[program.enabled] / slack[:, None]
    gram = polar.T @ polar
    rays = np.linalg.solve(gram + 1e-10 * (1 + gram.trace()) * np.eye(len(gram)), A.T)
    exits = (polar @ rays).max(axis=0, initial=0.0)
    return (b > 1e-3) & (b < 1e3) & ((A.T * rays).sum(axis=0) > (1 + 1e-6) * b * exits)


def drop_redundant(
    program: LinearProgram,
    order: Iterable[int],
    noise: float,
    inside: Array | None = None,
    related: Callable[[int, Array], Array] | None = None,
) -> None:
    """Drop from ``program``, whose rows have unit length, each row in ``order`` that is implied.

    A ray from the interior point ``inside`` that leaves through one face well before any other
    shows that this face is needed, and saves its LP. Given a point on a face, ``related`` may
    suggest points on other faces to aim at.
    """
    tolerance = REDUNDANT + noise
    needed = np.zeros(len(program.b), dtype=bool)
    # A solid set that is symmetric about the origin needs both of two opposite faces, or neither.
    mirrors = mirror_rows(program.A, program.b) if program.b.min(initial=1.0) > 1e-3 else None
    if mirrors is None or (program.enabled != program.enabled[mirrors]).any():
        mirrors = np.arange(len(program.b))

    def learn(rows: Indices, beyond: Array) -> None:
        """Mark these rows as needed, and the faces that points ``beyond`` them lead to."""
        needed[rows] = True
        if inside is not None and related is not None and len(rows):
            A, rays = program.A[rows], beyond - inside
            on_faces = (
                inside + rays * ((program.b[rows] - A @ inside) / (A * rays).sum(axis=1))[:, None]
            )
            aims = np.vstack([related(*pair) for pair in zip(rows, on_faces, strict=True)])
            needed[_first_faces(program, inside, aims - inside, tolerance)] = True

    def undecided(rows: Indices) -> NDArray[np.bool_]:
        return program.enabled[rows] & ~needed[rows] & ~needed[mirrors[rows]]

    # Of two opposite faces, the one that comes first stands for both.
    waiting, place = np.fromiter(order, dtype=np.intp), np.full(len(needed), len(needed))
    place[waiting] = np.arange(len(waiting))
    waiting = waiting[place[waiting] <= place[mirrors[waiting]]]
    count = len(waiting) if related is None else max(program.A.shape[1], 16)
    while len(waiting := waiting[undecided(waiting)]):
        rows, waiting = waiting[:count], waiting[count:]
        if program.screens:
            # Faces that do not even touch the set can all go at once.
            cuts, clear, points = program.screen(program.A[rows], program.b[rows] + tolerance, rows)
            for row in np.append(rows[clear], mirrors[rows[clear]]).tolist():
                program.drop(row)
            learn(rows[cuts], points[cuts])
        for row in rows:
            if not undecided(row):
                continue
            bound = float(program.b[row])
            program.set_bound(row, bound + max(1.0, abs(bound)))
            result = program.maximise(program.A[row])
            program.set_bound(row, bound)
            if result.status != "optimal":
                needed[row] = True
            elif result.value <= bound + tolerance + 1e-14 * np.abs(result.point).max():
                program.drop(row)
                program.drop(mirrors[row])
            else:
                learn(row[None], result.point[None])


def _first_faces(program: LinearProgram, inside: Array, rays: Array, tolerance: float) -> Indices:
    """The rows that some ray passes by more than ``tolerance`` before it meets a second one."""
    slack = program.b - program.A @ inside
    weighted = (program.A * (program.enabled / np.maximum(slack, 1e-300))[:, None]).T
    found = [np.empty(0, dtype=int)]
    for start in range(0, len(rays), 256):  # Bounds the memory.
        rates = rays[start : start + 256] @ weighted
        first = rates.argmax(axis=1)
        each = np.arange(len(rates))
        best = rates[each, first]
        rates[each, first] = 0.0
        second = rates.max(axis=1)
        found.append(first[(best - second) * slack[first] > 2 * tolerance * second])
    return np.concatenate(found)
