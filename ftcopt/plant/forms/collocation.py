"""Radau IIA collocation: one element, and a mesh of them as sparse linear maps.

With K points an element is of order 2K - 1, damps stiff modes, and ends on a point, so algebraic
equations hold there (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ftcopt.arrays import Array


def lagrange(nodes: Array, shares: Array) -> Array:
    """What takes a polynomial's values at ``nodes`` to those at ``shares``, a row for each."""
    return np.vander(shares, len(nodes)) @ np.linalg.inv(np.vander(nodes))


@dataclass(frozen=True)
class Element:
    """``nodes`` are 0 and the collocation points, as shares of the element's length.

    A row of ``slopes`` gives the length times the slope at one point, from the values at the
    nodes. ``quadrature`` gives the mean over the element, from the values at the points.
    """

    nodes: Array
    slopes: Array
    quadrature: Array


@cache
def radau(points: int) -> Element:
    """The element with that many collocation points."""
    inner = ca.collocation_points(points, "radau")
    slopes, _, quadrature = (matrix.full() for matrix in ca.collocation_coeff(inner))
    return Element(np.array([0.0, *inner]), slopes.T, quadrature.ravel())


class Mesh:
    """Elements between rising ``edges``. A signal is its values at the first edge and the points.

    ``times`` are those places, and ``lengths`` those of their elements, with 0 for the first edge.
    """

    def __init__(self, edges: Array, points: int) -> None:
        self.edges, self.points, self.element = edges, points, radau(points)
        self._widths = np.diff(edges)
        inner = edges[:-1, None] + self._widths[:, None] * self.element.nodes[1:]
        inner[:, -1] = edges[1:]
        self.times = np.append(edges[0], inner)
        self.lengths = np.append(0.0, np.repeat(self._widths, points))

    @cached_property
    def slopes(self) -> sparse.coo_array:
        """What takes a state to ``lengths`` times its slope."""
        every = np.arange(len(self._widths))
        return self._blocks(every, every * self.points, self.element.slopes)

    def delayed(self, lag: float) -> tuple[sparse.coo_array, Array]:
        """(M, m) for which M v + m v0 is the signal v after a dead time, if it was v0 before.

        v may jump at the edges. The result is the nearest polynomial on each element, in the mean
        square. So it keeps the integral of v, and changes smoothly with ``lag``.
        """
        edges, nodes, count = self.edges, self.element.nodes[1:], self.points
        cuts = np.union1d(edges, np.minimum(edges + lag, edges[-1]))
        widths = np.diff(cuts)
        middles = cuts[:-1] + widths / 2
        target = np.clip(edges.searchsorted(middles) - 1, 0, len(edges) - 2)
        source = np.minimum(edges.searchsorted(middles - lag) - 1, len(edges) - 2)
        times = cuts[:-1, None] + widths[:, None] * nodes

        def basis(elements: np.ndarray, shift: float) -> Array:
            shares = (times - shift - edges[elements, None]) / self._widths[elements, None]
            return lagrange(nodes, shares.ravel()).reshape(-1, count, count)

        # The element's own quadrature is exact for the product of two such polynomials.
        weights = self.element.quadrature
        tested = basis(target, 0.0) * (weights[:, None] / weights)
        tested = tested.transpose(0, 2, 1) * (widths / self._widths[target])[:, None, None]
        known = source >= 0
        blocks = (tested @ basis(np.maximum(source, 0), lag))[known]
        before = np.zeros(len(self.times))
        np.add.at(before[1:].reshape(-1, count), target[~known], tested[~known].sum(axis=2))
        return self._blocks(target[known], 1 + source[known] * count, blocks), before

    def _blocks(self, elements: np.ndarray, columns: np.ndarray, blocks: Array) -> sparse.coo_array:
        """The sum of ``blocks``, each in the rows of its element and from its column on."""
        values, rows, across = np.broadcast_arrays(
            blocks,
            1 + self.points * elements[:, None, None] + np.arange(self.points)[:, None],
            columns[:, None, None] + np.arange(blocks.shape[-1]),
        )
        size = len(self.times)
        return sparse.coo_array((values.ravel(), (rows.ravel(), across.ravel())), (size, size))
