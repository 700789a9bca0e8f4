"""The vertices of a polytope P x <= 1, and a check that none is missing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.shapes.geometry import convex_hull
from ftcopt.solvers.optimise.lp_batch import Indices


@dataclass(frozen=True)
class Corners:
    """Each of the ``points`` lies on its row of ``faces``. A vertex may be listed several times."""

    points: Array
    faces: Indices

    @classmethod
    def of(cls, polar: Array, most: int, joggled: bool = False) -> Corners | None:
        """Those of the bounded set ``polar`` x <= 1; None if there may be more than ``most``."""
        if polar.shape[1] == 1:
            faces = np.array([[polar.argmin()], [polar.argmax()]])
            return cls(1 / polar[faces[:, 0]], faces)
        # Qhull merges faces that nearly meet, and may fail at it; joggling them apart cannot.
        hull = None if joggled else convex_hull(polar, most)
        if (hull := hull or convex_hull(polar, most, "QJ")) is None:
            return None
        return cls(-hull.equations[:, :-1] / hull.equations[:, -1:], hull.simplices)

    def enclosing(self, polar: Array) -> Array | None:
        """Points whose hull holds the set, as shown without trusting Qhull; None if that fails.

        If a direction c is a sum, with weights y >= 0, of the faces on which a point v lies, then
        c'x <= sum(y) = c'v on the whole set. So the cones of the points' faces must cover every
        direction. They do if they close up, each side being shared by an even number of cones, and
        one direction lies in an odd number of them.
        """
        faces, size = np.sort(self.faces, axis=1), polar.shape[1]
        cones = polar[faces]
        tight = (cones @ self.points[:, :, None]).min(axis=(1, 2))
        sides = np.vstack([np.delete(faces, k, axis=1) for k in range(size)])
        shared = np.unique(sides, axis=0, return_counts=True)[1] if size > 1 else len(sides)
        solid = cones.transpose(0, 2, 1)
        solid = solid[np.linalg.det(solid) != 0]
        direction = np.random.default_rng(0).normal(size=(size, 1))
        holding = (np.linalg.solve(solid, direction) > 0).all(axis=(1, 2)).sum()
        if np.any(shared % 2) or holding % 2 == 0 or not tight.min() > 0:
            return None
        return self.points / np.minimum(tight, 1.0)[:, None]
