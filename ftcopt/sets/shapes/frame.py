"""Coordinates in which a polyhedron is centred and of about unit size.

Every tolerance of the polytope layer applies in such coordinates. That is what makes results
independent of the scaling of rows, of units and of the distance from the origin.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.solvers.optimise.lp import LinearProgram
from ftcopt.solvers.record import SolverRecord

# A slack below this share of the terms that it is the difference of is rounding error.
ROUNDING = 1e-13
# A chord with one end this many times farther than the other is too lopsided to size an axis.
LOPSIDED = 1e8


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
    if not point.size:
        raise DesignError("found no centre of the set; remove limits that are very far away")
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
    scale = np.where(far / LOPSIDED < near, (near + far) / 2, near)
    return np.where(np.isfinite(scale), scale, fallback)


def locate(
    A: Array, b: Array, records: list[SolverRecord], backend: str = "highs"
) -> tuple[str, Frame]:
    """Tell whether A x <= b is ``solid``, ``flat`` or ``empty``, and give a frame on it.

    The origin of a solid set's frame is strictly inside it, which is checked without the solver.
    """
    used = A.any(axis=1)
    if (b[~used] < 0).any():
        return "empty", Frame(np.zeros(A.shape[1]), np.ones(A.shape[1]))
    A, b = A[used], b[used]
    # The least intercepts keep the origin near the detail when other limits are very far off.
    # They mislead if a limit is rounding error, and the median does if coefficients are.
    answers, failure = {}, None
    for pick in (np.min, _second_least, np.median):
        try:
            kind, frame = _search(A, b, _trial_scale(A, b, pick), records, backend)
        except DesignError as error:
            failure = error
            continue
        if kind == "solid":
            return kind, frame
        answers[kind] = frame
    if failure is not None and not answers:
        raise failure
    kind = "flat" if "flat" in answers else "empty"
    return kind, answers[kind]


def _second_least(values: Array) -> float:
    return float(np.sort(values)[:2][-1])


def _search(
    A: Array, b: Array, scale: Array, records: list[SolverRecord], backend: str
) -> tuple[str, Frame]:
    """Look for an interior point at this scale, then at a much finer one."""
    point = np.zeros(len(scale))
    for zoom in (1.0, 1e-5):
        frame = Frame(point, scale * zoom)
        if (b - A @ point <= slack_noise(A, b, point)).any():
            centre, radius = largest_ball(*frame.rows(A, b), records, backend)
            point = frame.points(centre)
            if radius * zoom < -1e-7:
                break
        if (b - A @ point > slack_noise(A, b, point)).all():
            return "solid", centred(A, b, point, scale)
    slack, noise = b - A @ point, slack_noise(A, b, np.abs(point) + np.minimum(scale, 1.0))
    if (slack < -noise).any():
        return "empty", Frame(point, scale)
    loose = slack > 1e3 * noise
    return "flat", Frame(point, chord_scale(A[loose], slack[loose], scale))


def _trial_scale(A: Array, b: Array, pick: Callable[[Array], Any]) -> Array:
    """Sizes of the variables, picked from the places where the faces cut each axis."""
    scale = np.zeros(A.shape[1])
    reach = np.abs(b)
    # A variable that only occurs in faces through the origin is sized by its neighbours.
    while not scale.all():
        known = scale.copy()
        for column in np.flatnonzero(scale == 0):
            rows = (A[:, column] != 0) & (reach > 0)
            if rows.any():
                with np.errstate(over="ignore"):
                    scale[column] = min(pick(reach[rows] / np.abs(A[rows, column])), 1e100)
        if (scale == known).all():
            scale[np.argmin(scale)] = 1.0
        reach = np.abs(A) @ scale
    return scale


def centred(A: Array, b: Array, point: Array, scale: Array) -> Frame:
    """Move an interior point to the middle of each of its chords in turn."""
    point = point.copy()
    for _ in range(2):
        # A point that is centred already, as in any symmetric set, stays.
        if np.array_equal(*chords(A, b - A @ point)):
            break
        for axis in range(len(point)):
            moved = point.copy()
            moved[axis] += _centring_step(A[:, axis], b - A @ point)
            if (b - A @ moved > slack_noise(A, b, moved)).all():
                point = moved
    return Frame(point, chord_scale(A, b - A @ point, scale))


def _centring_step(column: Array, slack: Array) -> float:
    """The move to the middle of one chord, unless it is lopsided.

    Of two distances that are far apart, the more extreme number is taken for the artefact: a
    limit such as 1e20 stands for none, and a slack such as 1e-20 for being on the face.
    """
    (down,), (up,) = chords(column[:, None], slack)
    with np.errstate(over="ignore"):
        if max(down, up) / LOPSIDED < min(down, up) or down * up < 1:
            return (up - down) / 2
        distances = np.sort(slack[column != 0] / np.abs(column[column != 0]))
        near, far = distances[:-1], distances[1:]
        beyond = far[(near < far / LOPSIDED) & (near * far < 1)]
    return float(beyond[0] if up > down else -beyond[0]) if len(beyond) else 0.0
