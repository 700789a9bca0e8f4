"""Points on the shells V = r^2 of a function that is quadratic in some coordinates."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, scaled_map, unscaled_form
from ftcopt.solvers.graphs.building import shared

_CHUNK = 64
_NEWTON_STEPS = 12


class Batch:
    """Evaluates matrices at many points: arguments and results have a leading axis of points."""

    def __init__(self, arguments: list[ca.SX], results: list[ca.SX]) -> None:
        flat = ca.densify(ca.vertcat(*(ca.vec(result.T) for result in results)))
        function = ca.Function("batch", [ca.vertcat(*arguments)], [shared(flat)])
        self._buffer, self._evaluate = function.map(_CHUNK).buffer()
        self._arguments = _slices(arguments)
        self._results = list(zip(_slices(results), (one.shape for one in results), strict=True))
        self._widths = function.numel_in(0), function.numel_out(0)

    def __call__(self, *arguments: Any) -> list[Array]:
        count = len(arguments[0])
        padded = -(-count // _CHUNK) * _CHUNK
        given, found = (np.zeros((padded, width)) for width in self._widths)
        for argument, place in zip(arguments, self._arguments, strict=True):
            given[:count, place] = argument
        for first in range(0, padded, _CHUNK):
            self._buffer.set_arg(0, given[first : first + _CHUNK].data)
            self._buffer.set_res(0, found[first : first + _CHUNK].data)
            self._evaluate()
        return [found[:count, place].reshape(count, *shape) for place, shape in self._results]


def _slices(matrices: list[ca.SX]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate((m.numel() for m in matrices), initial=0))]


def directions(size: int, count: int, seed: int = 0) -> Array:
    """Unit vectors: evenly spaced in the plane, else opposite pairs of axes and random ones."""
    if size == 1:
        return np.array([[1.0], [-1.0]])
    if size == 2:
        angles = 2 * np.pi * (np.arange(count) + 0.37 * seed) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    half = np.vstack([np.eye(size), np.random.default_rng(seed).normal(size=(count // 2, size))])
    return unit(np.vstack([half, -half]))


def unit(rows: Array) -> Array:
    """Each row divided by its length; a zero row stays zero."""
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)


def square_root(P: Array) -> Array:
    """Upper triangular R with R'R = P, for variables of any size."""
    size = np.sqrt(np.diag(P))
    return np.linalg.cholesky(unscaled_form(P, size)).T * size


class Coordinates:
    """The map z(x) and its inverse on the branch through ``centre``, where z is taken as zero.

    The inverse follows each ray of z outward by Newton's method. Where z folds or ends, the point
    is NaN, so nothing is assumed about the map being global.
    """

    def __init__(self, x: ca.SX, z: ca.SX, centre: Array, scale: Array) -> None:
        self.x, self.centre, self.scale = x, np.asarray(centre, float), np.asarray(scale, float)
        self.jacobian = ca.jacobian(z, x)
        self.linear = not ca.depends_on(self.jacobian, x)
        self._map = Batch([x], [z, self.jacobian])
        origin, slope = self._map(self.centre[None])
        self.origin, self.slope = origin[0, :, 0], slope[0]
        self.expressions, self.z = z, z - self.origin
        self.sizes = np.linalg.norm(self.slope * self.scale, axis=1)
        """The scale of each coordinate."""

    @property
    def regular(self) -> bool:
        """Whether the coordinates fix the state near the centre."""
        square = self.slope.shape[0] == self.slope.shape[1] and np.isfinite(self.slope).all()
        return bool(square and np.linalg.cond(unit(self.slope * self.scale)) < 1e10)

    def values(self, x: Array) -> Array:
        """z at each row of ``x``."""
        return self._map(x)[0][:, :, 0] - self.origin

    def invert(self, z: Array, guess: Array) -> Array:
        """The states with coordinates ``z``, found from those in ``guess``."""
        first = scaled_map(self.slope, self.sizes, self.scale)
        if self.linear:
            return self.centre + (z / self.sizes) @ np.linalg.inv(first).T * self.scale
        x, found = guess.copy(), np.full_like(guess, np.nan)
        live = np.flatnonzero(np.isfinite(guess.sum(axis=1) + z.sum(axis=1)))
        allowed = 1e-9 * np.abs(z / self.sizes).max(axis=1) + 1e-13
        allowed += 1e-14 * np.abs(self.slope * self.centre / self.sizes[:, None]).max()
        for _ in range(_NEWTON_STEPS):
            value, slope = self._map(x[live])
            miss = (z[live] + self.origin - value[:, :, 0]) / self.sizes
            slope = scaled_map(slope, self.sizes, self.scale)
            with np.errstate(all="ignore"):
                sound = np.linalg.det(slope) / np.linalg.det(first) > 1e-12
            done = sound & (np.abs(miss).max(axis=1) <= allowed[live])
            found[live[done]] = x[live[done]]
            going = sound & ~done & np.isfinite(miss).all(axis=1)
            if not (live := live[going]).size:
                break
            x[live] += np.linalg.solve(slope[going], miss[going, :, None])[:, :, 0] * self.scale
        return found

    def shells(self, rays: Array, radii: Array) -> Array:
        """The states at z = radius * ray, for rising ``radii``: (radius, ray, state)."""
        x, reached, found = np.tile(self.centre, (len(rays), 1)), 0.0, []
        for radius in radii:
            if not self.linear:
                steps = int(np.ceil(5 * (1 - reached / radius)))
                for between in np.linspace(reached, radius, steps + 1)[1:-1]:
                    x = self.invert(between * rays, x)
            x, reached = self.invert(radius * rays, x), radius
            found.append(x)
        return np.array(found)
