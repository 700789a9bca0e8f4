"""Coordinates in which a polyhedron is centred and of about unit size.

Every tolerance of the polytope layer applies in such coordinates. That is what makes results
independent of the scaling of rows, of units and of the distance from the origin.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.lp import LinearProgram
from ftcopt.solvers.record import SolverRecord

# A slack below this share of the terms that it is the difference of is rounding error.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates y of x = origin + scale * y."""

    origin: Array
    scale: Array

    @property
    def noise(self) -> float:
        """The rounding error that a position carries into these coordinates."""
        return 2e-15 * (1.0 + float(np.abs(self.origin / self.scale).sum()))

    def rows(self, A: Array, b: Array) -> tuple[Array, Array]:
        """Express A x <= b in y, with rows of unit length."""
        return unit_rows(A * self.scale, b - A @ self.origin)

    def plain_rows(self, A: Array, b: Array) -> tuple[Array, Array]:
        """Express A y <= b in x, with rows of unit length."""
        A = A / self.scale
        return unit_rows(A, b + A @ self.origin)

    def points(self, y: Array) -> Array:
        """Express points in x."""
        return self.origin + self.scale * y


def unit_rows(A: Array, b: Array) -> tuple[Array, Array]:
    """Scale the rows to unit length. A zero row becomes 0 <= 1 if true and 0 <= -1 if not."""
    length = np.hypot.reduce(A, axis=1, initial=0.0)
    zero = length == 0
    length[zero] = 1.0
    return A / length[:, None], np.where(zero, np.where(b < 0, -1.0, 1.0), b / length)


def slack_noise(A: Array, b: Array, points: Array) -> Array:
    """The rounding error to allow for in b - A x."""
    return ROUNDING * (np.abs(points) @ np.abs(A).T + np.abs(b))


def largest_ball(
    A: Array, b: Array, records: list[SolverRecord], backend: str = "highs", cap: float = 1.0
) -> tuple[Array, float]:
    """Centre and radius, at most ``cap``, of the largest ball within unit rows A y <= b.

    The radius is negative if the rows contradict each other.
    """
    radius = np.eye(A.shape[1] + 1)[-1]
    rows = np.vstack([np.column_stack([A, np.ones(len(b))]), radius])
    program = LinearProgram(rows, np.append(b, cap), backend)
    point = program.maximise(radius).point
    records += program.take_records("interior point")
    return point[:-1], float(point[-1])


def chords(A: Array, slack: Array) -> tuple[Array, Array]:
    """How far a point with this positive slack can move down and up each axis."""
    rate = A / slack[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.abs(rate.min(axis=0, initial=0.0)), 1 / np.abs(rate.max(axis=0, initial=0.0))


def chord_scale(A: Array, slack: Array, fallback: Array) -> Array:
    """Half the chord along each axis; its one finite side, or ``fallback``, if it is endless."""
    down, up = chords(A, slack)
    near, far = np.minimum(down, up), np.maximum(down, up)
    # An end that far off comes from a coefficient that is rounding error, or is no real limit.
    scale = np.where(far / 1e12 < near, (near + far) / 2, near)
    return np.where(np.isfinite(scale), scale, fallback)


def locate(
    A: Array, b: Array, records: list[SolverRecord], backend: str = "highs"
) -> tuple[str, Frame]:
    """Tell whether A x <= b is ``solid``, ``flat`` or ``empty``, and give a frame on it.

    The origin of a solid set's frame is strictly inside it, which is checked without the solver.
    """
    size = A.shape[1]
    answer = "empty", Frame(np.zeros(size), np.ones(size))
    used = A.any(axis=1)
    if (b[~used] < 0).any():
        return answer
    A, b = A[used], b[used]
    for scale in _trial_scales(A, b):
        point = np.zeros(size)
        for zoom in (1.0, 1e-5):
            frame = Frame(point, scale * zoom)
            if (b - A @ point <= slack_noise(A, b, point)).any():
                centre, radius = largest_ball(*frame.rows(A, b), records, backend)
                point = frame.points(centre)
                if radius * zoom < -1e-7:
                    break
            slack, noise = b - A @ point, slack_noise(A, b, point)
            if (slack > noise).all():
                return "solid", centred(A, b, point, scale)
        else:
            if answer[0] == "empty" and (slack >= -noise - ROUNDING * np.abs(A) @ scale).all():
                answer = "flat", Frame(point, scale)
    return answer


def _trial_scales(A: Array, b: Array) -> Iterator[Array]:
    """Sizes of the variables, from where the faces cut the axes.

    The median copes with far-off limits and the least with coefficients that are rounding error.
    """
    for pick in (np.median, np.min):
        scale = np.zeros(A.shape[1])
        reach = np.abs(b)
        # A variable that only occurs in faces through the origin is sized by its neighbours.
        while not scale.all():
            known = scale.copy()
            for column in np.flatnonzero(scale == 0):
                rows = (A[:, column] != 0) & (reach > 0)
                if rows.any():
                    scale[column] = pick(reach[rows] / np.abs(A[rows, column]))
            if (scale == known).all():
                scale[np.argmin(scale)] = 1.0
            reach = np.abs(A) @ scale
        yield scale


def centred(A: Array, b: Array, point: Array, scale: Array) -> Frame:
    """Move an interior point to the middle of each of its chords in turn."""
    point = point.copy()
    for _ in range(2):
        for axis in range(len(point)):
            (down,), (up,) = chords(A[:, axis : axis + 1], b - A @ point)
            if max(down, up) / 1e12 < min(down, up):
                moved = point.copy()
                moved[axis] += (up - down) / 2
                if (b - A @ moved > slack_noise(A, b, moved)).all():
                    point = moved
    return Frame(point, chord_scale(A, b - A @ point, scale))
