"""Vertices, volume and shadows of A y <= b, given with unit rows and the origin in the set."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.sets.shapes.frame import largest_ball, unit_rows
from ftcopt.sets.shapes.redundancy import Indices, drop_redundant
from ftcopt.solvers.optimise.lp import LinearProgram

# Points closer than this, relative to the set's size, are one point.
SAME_POINT = 1e-9
# A set thinner than this has no interior.
THIN = 1e-8
# Qhull cannot be interrupted, so work is refused beforehand by these counts.
MAX_VERTICES = 200_000
MAX_LATTICE = 3_000_000
MAX_ELIMINATION_ROWS = 5000
MAX_OUTLINES = 6


def most_vertices(faces: int, size: int) -> int:
    """McMullen's upper bound on the vertices of a polytope with this many faces."""
    low, high = size // 2, (size + 1) // 2
    return math.comb(faces - high, low) + math.comb(faces - low - 1, high - 1)


def solid_vertices(A: Array, b: Array) -> Array | None:
    """The vertices of a bounded set around the origin, or None if there may be too many."""
    from scipy.spatial import KDTree

    if A.shape[1] == 1:
        return np.array([[1 / (A[:, 0] / b).min()], [1 / (A[:, 0] / b).max()]])
    polar, triangle = _white_polar(A, b)
    hull = convex_hull(polar, MAX_VERTICES)
    if hull is None:
        return None
    points = np.unique(-hull.equations[:, :-1] / hull.equations[:, -1:], axis=0)
    repeats = KDTree(points).query_pairs(SAME_POINT * np.abs(points).max(), output_type="ndarray")
    return np.linalg.solve(triangle, np.delete(points, repeats[:, 1], axis=0).T).T


def _white_polar(A: Array, b: Array) -> tuple[Array, Array]:
    """P and R such that the set is P (R y) <= 1. Each facet of the hull of P gives a vertex.

    The columns of P are orthonormal, which spares Qhull a needle-shaped input.
    """
    return np.linalg.qr(A / b[:, None])


def convex_hull(points: Array, limit: int, options: str | None = None) -> Any:
    """Qhull's convex hull, or None if it fails or may have more than ``limit`` facets.

    The upper bound is often far too high. Then hulls of growing samples show by how much.
    """
    from scipy.spatial import ConvexHull, QhullError

    total, size = points.shape
    order = np.random.default_rng(0).permutation(total)
    share, count = 1.0, size
    try:
        while most_vertices(total, size) > limit / share:
            allowed = min(limit / share / 2, max(limit / 20, 8 * most_vertices(count + 1, size)))
            larger = bisect.bisect(
                range(total), allowed, size + 1, key=partial(most_vertices, size=size)
            )
            if size > 8 or larger <= 1.1 * count + 1:
                return None
            count = larger - 1
            sample = ConvexHull(points[order[:count]], qhull_options="QJ")
            share = len(sample.simplices) / most_vertices(count, size)
        return ConvexHull(points, qhull_options=options)
    except QhullError:
        return None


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


def solid_volume(A: Array, b: Array) -> float | None:
    """The volume of a bounded set around the origin, or None if it would take too long."""
    size = A.shape[1]
    if size <= 3:
        points = solid_vertices(A, b)
        if points is None or size == 1:
            return None if points is None else float(np.ptp(points))
        white, triangle = np.linalg.qr(points - points.mean(axis=0))
        hull = convex_hull(white, MAX_VERTICES)
        return None if hull is None else float(hull.volume * abs(np.prod(np.diag(triangle))))
    if 2**size * (size + 1) > MAX_LATTICE:
        return None
    polar, triangle = _white_polar(A, b)
    # Where more faces than variables meet in a vertex, a fixed tiny shift of each parts them.
    for shift in (0.0, 1e-10, 1e-8):
        rows = polar * (1 + shift * np.random.default_rng(0).uniform(-1, 1, (len(b), 1)))
        hull = convex_hull(rows, min(MAX_VERTICES, 10 * MAX_LATTICE // 2**size))
        if hull is None:
            # Qhull may fail on faces that nearly meet, and succeed once they are further apart.
            continue
        if len(hull.simplices) * 2**size > MAX_LATTICE:
            return None
        if len(np.unique(hull.equations, axis=0)) == len(hull.equations):
            points = -hull.equations[:, :-1] / hull.equations[:, -1:]
            volume = _lattice_volume(rows, np.sort(hull.simplices, axis=1), points)
            if volume is not None:
                return volume / abs(float(np.prod(np.diag(triangle))))
    return None


def _lattice_volume(rows: Array, tight: Indices, points: Array) -> float | None:
    """The volume of rows y <= 1, whose vertices ``points`` each lie on exactly the rows ``tight``.

    Each face is a union of pyramids over its own facets, from the edges upwards. Qhull's hull of
    the vertices would split every facet into simplices, which takes far longer. ``content`` is the
    volume of a face over the root of the Gram determinant of its rows.
    """
    size = rows.shape[1]
    determinants = np.abs(np.linalg.det(rows[tight]))
    if not determinants.all():
        return None
    content = 1 / determinants
    for dimension in range(1, size):
        width = tight.shape[1]
        freed = tight.T.ravel()
        parents = np.vstack([np.delete(tight, column, axis=1) for column in range(width)])
        parent = np.zeros(len(parents), dtype=int)
        for column in parents.T:
            _, first, parent = np.unique(
                parent * len(rows) + column, return_index=True, return_inverse=True
            )
        sums = [np.bincount(parent, np.tile(axis, width)) for axis in points.T]
        points = np.column_stack(sums) / np.bincount(parent)[:, None]
        heights = 1 - (rows[freed] * points[parent]).sum(axis=1)
        content = np.bincount(parent, heights * np.tile(content, width)) / dimension
        tight = parents[first]
    # The normals of a closed surface, weighted by area, sum to zero.
    normals = rows[tight[:, 0]] * content[:, None]
    if np.abs(normals.sum(axis=0)).max() > 1e-6 * np.abs(normals).sum():
        return None
    return float(content.sum() / size)


def polygon(farthest: Callable[[Array], Array]) -> Array:
    """The corners, anticlockwise, of the convex polygon whose extreme points ``farthest`` gives.

    Each edge between known corners is moved outwards until no point lies beyond it.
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


def outlines(names: Sequence[str], shadow: Callable[[int, int], Array]) -> list[dict[str, Any]]:
    """A set's shadows on the first few planes of two variables, for plots."""
    pairs = sorted(itertools.combinations(range(min(len(names), 8)), 2), key=np.ptp)
    return [{"x": names[i], "y": names[j], "points": shadow(i, j)} for i, j in pairs[:MAX_OUTLINES]]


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
