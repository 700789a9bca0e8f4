"""Removal of the faces that the other faces imply."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.lp import LinearProgram

Indices = NDArray[np.intp]

# A face that cuts less than this off a set of unit size is redundant.
REDUNDANT = 1e-11


def mirror_rows(A: Array, b: Array) -> Indices | None:
    """For each row a x <= b the number of the row -a x <= b, if the rows pair up exactly."""
    # Adding zero turns -0.0 into 0.0.
    numbers = {row.tobytes(): index for index, row in enumerate(np.column_stack([A, b]) + 0.0)}
    mirrors = [numbers.get(row.tobytes(), -1) for row in np.column_stack([-A, b]) + 0.0]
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
    for row in order:
        if needed[row] or needed[mirrors[row]] or not program.enabled[row]:
            continue
        bound = float(program.b[row])
        program.set_bound(row, bound + max(1.0, abs(bound)))
        result = program.maximise(program.A[row])
        program.set_bound(row, bound)
        needed[row] = True
        if result.status != "optimal":
            continue
        if result.value <= bound + tolerance + 1e-14 * np.abs(result.point).max():
            program.drop(row)
            program.drop(mirrors[row])
        elif inside is not None and related is not None:
            start = program.A[row] @ inside
            on_face = inside + (result.point - inside) * (bound - start) / (result.value - start)
            needed[_first_faces(program, inside, related(row, on_face) - inside, tolerance)] = True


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
