"""The polyhedron {x: A x <= b}."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import DesignError, InputError
from ftcopt.sets.shapes import geometry
from ftcopt.sets.shapes.frame import Frame, largest_ball, locate, slack_noise, unit_rows
from ftcopt.sets.shapes.redundancy import drop_redundant
from ftcopt.solvers.optimise.lp import LinearProgram


@dataclass(frozen=True, eq=False)
class Halfspaces:
    """The set {x: A x <= b}. With no rows (A of shape 0 x n) it is the whole space.

    Examples
    --------
    >>> triangle = Halfspaces([[-1, 0], [0, -1], [1, 1]], [0, 0, 2])
    >>> triangle.status, round(triangle.volume(), 9)
    ('ok', 2.0)
    """

    A: Array
    b: Array

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        rows = checked_array(A, "A", (None, None))
        if not rows.shape[1]:
            raise InputError("must have a column for each variable, and has none", "A")
        for name, array in (("A", rows), ("b", checked_array(b, "b", (len(rows),)))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Halfspaces:
        """The set lower <= x <= upper; an infinite limit gives no face."""
        low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
        if low.ndim != 1 or low.shape != high.shape:
            raise InputError("lower and upper must be lists of the same length")
        A, b = np.vstack([np.eye(len(low)), -np.eye(len(low))]), np.concatenate([high, -low])
        return cls(A[b != np.inf], b[b != np.inf])

    @classmethod
    def empty(cls, dimension: int) -> Halfspaces:
        """The empty set, as two faces that contradict each other."""
        first = np.eye(dimension)[0]
        return cls([first, -first], [-1.0, -1.0])

    @classmethod
    def from_polytope(cls, polytope: Any) -> Halfspaces:
        """Copy a ``polytope.Polytope``."""
        if not (hasattr(polytope, "A") and hasattr(polytope, "b")):
            raise InputError(
                f"must be a polytope.Polytope or Halfspaces, not {type(polytope).__name__}"
            )
        if np.ndim(polytope.A) != 2:
            raise InputError("is an empty polytope without a dimension; give it A and b")
        return cls(polytope.A, polytope.b)

    def to_polytope(self) -> Any:
        """The same set as a ``polytope.Polytope``, whose own methods use fixed tolerances."""
        # The import logs which optional solvers are missing.
        logger = logging.getLogger("polytope.solvers")
        disabled, logger.disabled = logger.disabled, True
        try:
            import polytope
        finally:
            logger.disabled = disabled
        if self.status == "empty":
            return polytope.Polytope()
        return polytope.Polytope(*unit_rows(self.A, self.b))

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.A.shape[1]

    @property
    def frame(self) -> Frame:
        """Coordinates in which the set is centred and of about unit size."""
        return self._location[1]

    @property
    def status(self) -> str:
        """The first that applies of ``empty``, ``flat`` (no interior), ``unbounded`` and ``ok``."""
        if self._location[0] != "solid":
            return self._location[0]
        return "ok" if self._enclosed or np.isfinite(self._bounds).all() else "unbounded"

    def placed(self, kind: str, frame: Frame) -> Halfspaces:
        """A copy that is known to be ``solid`` or ``flat`` around the origin of ``frame``."""
        copy = Halfspaces(self.A, self.b)
        copy.__dict__["_location"] = kind, frame
        return copy

    def scaled_rows(self) -> tuple[Array, Array]:
        """The faces in ``frame``, with rows of unit length."""
        A, b = self.frame.rows(self.A, self.b)
        # Rounding may leave the origin of a flat set just outside it.
        return A, np.maximum(b, 0.0) if self._location[0] == "flat" else b

    def reduced(self) -> Halfspaces:
        """The same set without the rows that the others imply. The rest are kept as given."""
        if self._location[0] == "empty":
            return Halfspaces.empty(self.dimension)
        program = LinearProgram(*self.scaled_rows())
        drop_redundant(program, np.argsort(program.b, kind="stable")[::-1], self.frame.noise)
        return Halfspaces(self.A[program.enabled], self.b[program.enabled]).placed(*self._location)

    def intersect(self, other: Halfspaces) -> Halfspaces:
        """The points in both sets, without redundant faces."""
        if other.dimension != self.dimension:
            raise InputError(
                f"must have {self.dimension} variables, not {other.dimension}", "other"
            )
        return Halfspaces(np.vstack([self.A, other.A]), np.append(self.b, other.b)).reduced()

    def contains(self, points: ArrayLike) -> Any:
        """Whether a point, or each row of points, is in the set, up to rounding. NaN is not."""
        x = self._points(points, "points")
        finite = np.isfinite(x)
        x = np.where(finite, x, 0.0)
        size = 0.0 if self._location[0] == "empty" else self.frame.scale
        allowance = slack_noise(self.A, self.b, np.abs(x) + size)
        inside = (x @ self.A.T - self.b <= allowance).all(axis=-1) & finite.all(axis=-1)
        return bool(inside) if x.ndim == 1 else inside

    def margin(self, points: ArrayLike, scale: ArrayLike | None = None) -> Any:
        """The least of (b_i - a_i x) / |a_i * scale|, for a point or each row of points.

        Inside, this is the distance to the boundary in the coordinates x / scale. Outside it is
        negative: the distance to the plane of the face that is broken most.
        """
        x = self._points(points, "points")
        A, b = unit_rows(self.A * self._scale(scale), self.b)
        b = np.where(A.any(axis=1), b, np.copysign(np.inf, b))
        least = (b - (x / self._scale(scale)) @ A.T).min(axis=-1, initial=np.inf)
        return float(least) if x.ndim == 1 else least

    def support(self, direction: ArrayLike) -> Any:
        """The largest direction'x, for one direction or each row; inf if none, -inf if empty."""
        wanted = self._points(direction, "direction")
        values, _ = self.extremes(checked_array(np.atleast_2d(wanted), "direction", (None, None)))
        return float(values[0]) if wanted.ndim == 1 else values

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        """The support in each direction and a point that attains it (NaN where none does)."""
        values, points = np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        if self._location[0] != "empty":
            program = LinearProgram(*self.scaled_rows())
            for index, row in enumerate(unit_rows(directions * self.frame.scale, values)[0]):
                result = program.maximise(row)
                values[index] = result.value
                if result.status == "optimal":
                    points[index] = self.frame.points(result.point)
                    values[index] = directions[index] @ points[index]
        return values, points

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each variable; infinite where there is none."""
        return -self._bounds[self.dimension :], self._bounds[: self.dimension].copy()

    def centre(self, scale: ArrayLike | None = None) -> Array:
        """The centre of the largest ball in the set, in the coordinates x / scale.

        The default scale is the set's own width along each axis, so that units do not matter.
        Of an unbounded set this is some interior point, and of a flat set some point.
        """
        if self.status == "empty":
            raise DesignError("an empty set has no centre")
        if self.status != "ok":
            return self.frame.origin.copy()
        lower, upper = self.bounds()
        widths = upper - lower if scale is None else self._scale(scale)
        frame = Frame(self.frame.origin, widths * np.min((upper - lower) / widths))
        rows = self.A.any(axis=1)
        return frame.points(largest_ball(*frame.rows(self.A[rows], self.b[rows]), [])[0])

    def vertices(self) -> Array:
        """The vertices, one a row; anticlockwise in two dimensions."""
        if self.status == "empty":
            return np.empty((0, self.dimension))
        if not np.isfinite(self._bounds).all():
            raise DesignError(
                "an unbounded set is not spanned by vertices; intersect it with a box"
            )
        if self.dimension == 2:
            return self.outline(0, 1)
        find = geometry.flat_vertices if self.status == "flat" else geometry.solid_vertices
        region = self._rounded.reduced()
        points = find(*region.scaled_rows())
        if points is None:
            raise DesignError(
                f"{len(self.b)} faces in {self.dimension} dimensions may have too many vertices "
                "to list; use support or outline"
            )
        return region.frame.points(points)

    def volume(self) -> float | None:
        """The volume: 0 if empty or flat, None if unbounded or too costly to find."""
        if self.status != "ok":
            return None if self.status == "unbounded" else 0.0
        volume = geometry.solid_volume(*self._rounded.scaled_rows())
        return None if volume is None else volume * float(np.prod(self._rounded.frame.scale))

    def project(self, indices: Sequence[int]) -> Halfspaces:
        """The shadow of the set on the variables ``indices``, in that order."""
        keep = self._indices(indices)
        if self.status == "empty":
            return Halfspaces.empty(len(keep))
        lower, upper = (bound[keep] for bound in self.bounds())
        if len(keep) == 1:
            return Halfspaces.box(lower, np.maximum(lower, upper))
        if len(keep) == 2 and np.isfinite([lower, upper]).all():
            corners, frame = self._rounded._shadow(keep)
            if len(corners) > 2:
                normals = (np.roll(corners, -1, axis=0) - corners)[:, ::-1] * [1, -1]
                return Halfspaces(*frame.plain_rows(normals, (corners @ normals.T).max(axis=0)))
        rows = geometry.eliminate(*self.reduced().scaled_rows(), keep, self.frame.noise)
        return Halfspaces(*Frame(self.frame.origin[keep], self.frame.scale[keep]).plain_rows(*rows))

    def outline(self, i: int = 0, j: int = 1) -> Array:
        """The corners of the shadow on variables i and j: anticlockwise, the first not repeated."""
        keep = self._indices([i, j])
        if self._location[0] == "empty":
            return np.empty((0, 2))
        corners, frame = self._rounded._shadow(keep)
        return frame.points(corners)

    @cached_property
    def _location(self) -> tuple[str, Frame]:
        return locate(self.A, self.b, [])

    @cached_property
    def _enclosed(self) -> bool:
        """Whether the set is seen to be bounded without an LP.

        It is if its normals span the space, and some sum of them with positive weights is zero.
        """
        A = self.scaled_rows()[0]
        if len(A) <= self.dimension:
            return False
        along, _, _, values = np.linalg.lstsq(A, np.ones(len(A)))
        return bool(values[-1] > 1e-4 and (A @ along).max() < 0.99)

    @cached_property
    def _bounds(self) -> Array:
        axes = np.eye(self.dimension)
        return self.extremes(np.vstack([axes, -axes]))[0]

    @cached_property
    def _rounded(self) -> Halfspaces:
        """The same set in a frame that spans it; its own frame may favour one end."""
        if self.status != "ok":
            return self
        lower, upper = self.bounds()
        centre = self.centre()
        if self.margin(centre, upper - lower) <= 0:
            return self
        return self.placed("solid", Frame(centre, (upper - lower) / 2))

    def _shadow(self, keep: list[int]) -> tuple[Array, Frame]:
        program = LinearProgram(*self.scaled_rows())
        axes = np.eye(self.dimension)[keep]

        def farthest(direction: Array) -> Array:
            result = program.maximise(direction @ axes)
            if result.status != "optimal":
                raise DesignError(
                    "an unbounded shadow has no outline; intersect the set with a box"
                )
            return result.point[keep]

        return geometry.polygon(farthest), Frame(self.frame.origin[keep], self.frame.scale[keep])

    def _points(self, value: ArrayLike, name: str) -> Array:
        wanted = f"must be {self.dimension} numbers, or rows of {self.dimension}"
        try:
            points = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(wanted, name) from None
        if points.ndim not in (1, 2) or points.shape[-1] != self.dimension:
            raise InputError(f"{wanted}, not of shape {points.shape}", name)
        return points

    def _scale(self, scale: ArrayLike | None) -> Array:
        if scale is None:
            return np.ones(self.dimension)
        checked = checked_array(scale, "scale", (self.dimension,))
        if (checked <= 0).any():
            raise InputError("must be positive", "scale")
        return checked

    def _indices(self, indices: Sequence[int]) -> list[int]:
        keep = list(indices)
        if not keep or len(set(keep) & set(range(self.dimension))) != len(keep):
            raise InputError(
                f"must be different numbers from 0 to {self.dimension - 1}, not {keep}", "indices"
            )
        return [int(index) for index in keep]
