"""Where a level set lies among the states: its box, outlines and volume."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.shapes.geometry import outlines
from ftcopt.sets.shapes.level_shells import Batch, Coordinates, directions, square_root


class Extent:
    """The part of {z'Pz <= level} round the centre; ``lower`` and ``upper`` box it, with room."""

    def __init__(self, chart: Coordinates, P: Array, level: float) -> None:
        self.chart, self.size = chart, len(P)
        self._unwhiten = np.linalg.inv(square_root(P)) * math.sqrt(level)
        self._axes = np.linalg.solve(chart.slope, self._unwhiten)
        if chart.linear:
            half = np.linalg.norm(self._axes, axis=1)
            low, high = chart.centre - half, chart.centre + half
        else:
            self._edge = self._curve() if self.size == 2 else self._at(directions(self.size, 4000))
            self._edge = self._edge[np.isfinite(self._edge).all(axis=1)]
            low, high = self._edge.min(axis=0), self._edge.max(axis=0)
        self.span = np.column_stack([low, high])
        self.lower, self.upper = low - 0.15 * (high - low), high + 0.15 * (high - low)

    def _at(self, rays: Array) -> Array:
        return self.chart.shells(rays @ self._unwhiten.T, np.ones(1))[0]

    def _curve(self) -> Array:
        """The edge in the plane, with more points where the coordinates spread them out."""
        angles = np.linspace(0, 2 * np.pi, 97)
        points = self._at(np.column_stack([np.cos(angles), np.sin(angles)]))
        for _ in range(8):
            width = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
            gaps = np.flatnonzero(np.linalg.norm(np.diff(points, axis=0) / width, axis=1) > 0.03)
            if not gaps.size:
                break
            new = (angles[gaps] + angles[gaps + 1]) / 2
            found = self._at(np.column_stack([np.cos(new), np.sin(new)]))
            angles, points = np.insert(angles, gaps + 1, new), np.insert(points, gaps + 1, found, 0)
        return points

    @property
    def volume(self) -> float | None:
        """In the states' units; None for a curved set beyond the plane."""
        if self.chart.linear:
            ball = math.pi ** (self.size / 2) / math.gamma(self.size / 2 + 1)
            return ball * abs(float(np.linalg.det(self._axes)))
        if self.size > 2:
            return None
        if self.size == 1:
            return float(np.ptp(self.span))
        x, y = (self._edge - self.chart.centre).T
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2

    def outlines(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Shadows on the first few planes; beyond the plane, the hull of a curved set's shadow."""
        return outlines(names, self._shadow)

    def _shadow(self, i: int, j: int) -> Array:
        plane = [i, j]
        if self.chart.linear:
            root = np.linalg.qr(self._axes[plane].T, mode="r")
            return self.chart.centre[plane] + directions(2, 96) @ root
        if self.size == 2:
            return self._edge
        from scipy.spatial import ConvexHull

        points = self._edge[:, plane]
        return points[ConvexHull(points / self.chart.scale[plane]).vertices]

    def stray_share(self) -> float:
        """The least V / level found on another branch of the coordinates in the box, or 1."""
        chart = self.chart
        if chart.linear:
            return 1.0
        x = np.random.default_rng(0).uniform(self.lower, self.upper, (4096, self.size))
        rays = np.linalg.solve(self._unwhiten, chart.values(x).T).T
        shares = (rays**2).sum(axis=1)
        if not (inside := shares < 1).any():
            return 1.0
        apart = np.abs(self._at(rays[inside]) - x[inside]) / (self.upper - self.lower)
        return float(shares[inside][apart.max(axis=1) > 1e-3].min(initial=1.0))

    def has_other_branch(self) -> bool:
        """Whether states outside the box are found to satisfy the same inequality.

        Random states near and far are each moved by Newton's method towards z = 0.
        """
        chart = self.chart
        if chart.linear:
            return False
        rng, width = np.random.default_rng(0), self.upper - self.lower
        spread = np.geomspace(0.7, 100, 1024)[:, None]
        x = chart.centre + width * spread * rng.uniform(-1, 1, (1024, self.size))
        look, whiten = Batch([chart.x], [chart.z, chart.jacobian]), np.linalg.inv(self._unwhiten)
        with np.errstate(all="ignore"):
            for _ in range(15):
                z, slope = look(x)
                z, slope = whiten @ z, whiten @ slope * width
                outside = ((x < self.lower) | (x > self.upper)).any(axis=1)
                if (outside & (np.linalg.norm(z, axis=(1, 2)) <= 1)).any():
                    return True
                sound = np.isfinite(z).all(axis=(1, 2)) & (np.abs(np.linalg.det(slope)) > 1e-200)
                x = x[sound] - np.linalg.solve(slope[sound], z[sound])[:, :, 0] * width
        return False
