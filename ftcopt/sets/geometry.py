"""Vertices, volume and shadows of A y <= b, given with unit rows and the origin in the set."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.sets.frame import largest_ball, unit_rows
from ftcopt.sets.redundancy import drop_redundant
from ftcopt.solvers.lp import LinearProgram

# Points closer than this, relative to the set's size, are one point.
SAME_POINT = 1e-9
# A set thinner than this has no interior.
THIN = 1e-8
# Qhull cannot be interrupted, so work is refused beforehand by these counts.
MAX_VERTICES = 500_000
MAX_HULL_POINTS = {2: 10**6, 3: 10**5, 4: 10_000, 5: 2000, 6: 500, 7: 150}
MAX_ELIMINATION_ROWS = 5000


def most_vertices(faces: int, size: int) -> int:
    """McMullen's upper bound on the vertices of a polytope with this many faces."""
    low, high = size // 2, (size + 1) // 2
    return math.comb(faces - high, low) + math.comb(faces - low - 1, high - 1)


def solid_vertices(A: Array, b: Array) -> Array | None:
    """The vertices of a bounded set around the origin, or None if there may be too many."""
    from scipy.spatial import ConvexHull, KDTree, QhullError

    size = A.shape[1]
    polar = A / b[:, None]
    if size == 1:
        return np.array([[1 / polar.min()], [1 / polar.max()]])
    if most_vertices(len(b), size) > MAX_VERTICES:
        return None
    # Each facet of the polar set is a vertex. Whitening spares Qhull a needle-shaped input.
    white, triangle = np.linalg.qr(polar)
    try:
        planes = ConvexHull(white).equations
    except QhullError:
        return None
    points = np.unique(-planes[:, :-1] / planes[:, -1:], axis=0)
    twins = KDTree(points).query_pairs(SAME_POINT * np.abs(points).max(), output_type="ndarray")
    return np.linalg.solve(triangle, np.delete(points, twins[:, 1], axis=0).T).T


def flat_vertices(A: Array, b: Array) -> Array | None:
    """The vertices of a bounded set without interior, found within its affine hull."""
    program = LinearProgram(A, b)
    tight = np.array([program.maximise(-row).value for row in A]) + b <= 10 * THIN
    _, values, directions = np.linalg.svd(A[tight])
    basis = directions[np.count_nonzero(values > THIN) :]
    if not len(basis):
        return np.zeros((1, A.shape[1]))
    rows = ~tight & (np.linalg.norm(A @ basis.T, axis=1) > THIN)
    A, b = unit_rows(A[rows] @ basis.T, b[rows])
    centre, _ = largest_ball(A, b, [])
    points = solid_vertices(A, b - A @ centre)
    return None if points is None else (points + centre) @ basis


def hull_volume(points: Array) -> float | None:
    """The volume of the convex hull of ``points``, or None if it would take too long."""
    from scipy.spatial import ConvexHull, QhullError

    count, size = points.shape
    if size == 1:
        return float(np.ptp(points))
    if count > MAX_HULL_POINTS.get(size, size + 2):
        return None
    white, triangle = np.linalg.qr(points - points.mean(axis=0))
    try:
        return float(ConvexHull(white).volume * abs(np.prod(np.diag(triangle))))
    except QhullError:
        return None


def polygon(farthest: Callable[[Array], Array]) -> Array:
    """The corners, anticlockwise, of the convex polygon whose extreme points ``farthest`` gives.

    Each edge between known corners is pushed outwards until no point lies beyond it.
    """
    ring = [farthest(np.array(axis)) for axis in ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))]
    tolerance = SAME_POINT * max(1.0, np.abs(ring).max())
    corners, ahead = [ring[0]], [ring[0], *ring[:0:-1]]
    while ahead:
        edge = ahead[-1] - corners[-1]
        length = math.hypot(*edge)
        if length <= tolerance:
            ahead.pop()
            continue
        normal = np.array([edge[1], -edge[0]]) / length
        point = farthest(normal)
        if normal @ (point - corners[-1]) > tolerance:
            ahead.append(point)
        else:
            corners.append(ahead.pop())
    corners = corners[:-1] or corners
    # An LP may return a point in the middle of an edge.
    for index in reversed(range(len(corners))):
        before = corners[index] - corners[index - 1]
        after = corners[(index + 1) % len(corners)] - corners[index]
        turn = before[0] * after[1] - before[1] * after[0]
        if before @ after > 0 and turn <= tolerance * math.hypot(*(before + after)) / 2:
            del corners[index]
    return np.array(corners)


def eliminate(A: Array, b: Array, keep: list[int], noise: float) -> tuple[Array, Array]:
    """Project onto the variables ``keep`` by Fourier-Motzkin elimination."""
    columns = list(range(A.shape[1]))
    while len(columns) > len(keep):
        upper, lower = A > 1e-12, A < -1e-12
        pairs = np.where(np.isin(columns, keep), np.inf, upper.sum(axis=0) * lower.sum(axis=0))
        column = int(pairs.argmin())
        if pairs[column] > MAX_ELIMINATION_ROWS:
            raise DesignError(
                f"this projection needs more than {MAX_ELIMINATION_ROWS} faces on the way; "
                "project onto one or two variables"
            )
        rows = np.column_stack([A, b])
        up, down = rows[upper[:, column]][:, None], rows[lower[:, column]][None]
        share = (up[..., column] / (up[..., column] - down[..., column]))[..., None]
        mixed = ((1 - share) * up + share * down).reshape(-1, rows.shape[1])
        rows = np.vstack([rows[~upper[:, column] & ~lower[:, column]], mixed])
        rows = np.delete(rows, column, axis=1)
        rows = rows[np.linalg.norm(rows[:, :-1], axis=1) > 1e-12]
        del columns[column]
        program = LinearProgram(*unit_rows(rows[:, :-1], rows[:, -1]))
        drop_redundant(program, np.argsort(-program.b), noise)
        A, b = program.A[program.enabled], program.b[program.enabled]
    return A[:, [columns.index(index) for index in keep]], b
