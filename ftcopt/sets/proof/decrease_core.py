"""Decrease next to the equilibrium, where V' tends to zero and no box can show its sign."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.proof.uncertain import Box
from ftcopt.solvers.interval import arithmetic as iv
from ftcopt.solvers.interval.graph import IntervalGraph

# Far above the rounding error of a small symmetric eigenvalue problem, or of a norm.
_SAFETY = 1e-10
# Where the flow has no derivative at the centre, decrease is followed in to this share of the
# set's radius. Much closer, the rounding of the equilibrium itself would decide the sign.
_CORE_RADIUS = 1e-6


def falling_annulus(
    z: ca.SX, own: list[int], value: ca.SX, velocity: ca.SX | None, box: Box, radius: float
) -> tuple[float, float]:
    """Return (r, core): within |z| <= r, V falls wherever it is above ``core``.

    On a box around the origin, grad V = g + G z and z' = f + J z for matrices G and J within the
    interval Jacobians. If G'J is negative definite with margin m throughout, then

        V' <= -m |z|^2 + (|G| |f| + |J| |g|) |z| + |g| |f|,

    which is negative beyond a radius set by the residuals f and g. Where that cannot be shown,
    r is a tiny share of ``radius`` and ``core`` is the largest V within it.
    """
    inner = outer = _CORE_RADIUS * radius
    if velocity is not None and radius > 0:
        size = len(own)
        graph = IntervalGraph(z, ca.vertcat(ca.gradient(value, z)[own], velocity))
        radii = np.geomspace(radius, inner, 41)
        found = graph.enclose(*_cubes(own, box, radii))
        at_rest = graph.enclose(*_cubes(own, box, np.zeros(1))).value.magnitude
        g, f = np.linalg.norm(at_rest[:size]), np.linalg.norm(at_rest[size:])
        for k, reach in enumerate(radii):
            slopes = found.gradient.at((slice(None), own, k))
            G, J = slopes.at(slice(size)), slopes.at(slice(size, None))
            margin = _margin(G, J)
            if margin > 0:
                linear = np.linalg.norm(G.magnitude) * f + np.linalg.norm(J.magnitude) * g
                rest = float(linear / margin + np.sqrt(g * f / margin)) * (1 + _SAFETY)
                if rest <= inner:
                    # The caller squares r, and must not round it up beyond the box.
                    inner, outer = rest, float(reach) * (1 - _SAFETY)
                    break
    cube = _cubes(own, box, np.array([inner * (1 + _SAFETY)]))
    core = float(IntervalGraph(z, value).enclose(*cube).value.hi[0, 0])
    return outer, core if np.isfinite(core) else np.inf


def _cubes(own: list[int], box: Box, radii: Array) -> Box:
    lo, hi = (np.repeat(end[:, None], radii.size, axis=1) for end in box)
    lo[own], hi[own] = -radii, radii
    return lo, hi


def _margin(G: iv.Interval, J: iv.Interval) -> float:
    """A number m with z'G'Jz <= -m |z|^2 for all matrices in the intervals."""
    with np.errstate(all="ignore"):
        product = iv.total(iv.mul(G.at(np.s_[:, :, None]), J.at(np.s_[:, None, :])))
        doubled = iv.add(product, iv.Interval(product.lo.T, product.hi.T))
    if not np.isfinite(doubled).all():
        return -np.inf
    spread = np.linalg.norm((doubled.hi - doubled.lo) / 2, 2)
    rounding = _SAFETY * np.linalg.norm(doubled.magnitude)
    return float(-(np.linalg.eigvalsh(doubled.middle)[-1] + spread + rounding) / 2)
