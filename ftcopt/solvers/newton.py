"""Roots by a damped Newton method. A ``system`` is a function z -> (residual, Jacobian)."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ftcopt.arrays import Array

log = logging.getLogger(__name__)

# The largest residual of a root, as a share of the terms that cancel in its equation.
TOLERANCE = 1e-11
RESTARTS = 40
# From this many unknowns on, a sparse factorisation is quicker than a pseudo-inverse.
SPARSE = 60


def find_root(
    system: ca.Function, start: Array, size: Array, lower: Array, upper: Array
) -> Array | None:
    """The root that the guess leads to; failing that, the nearest one within the limits."""
    """The root that ``start`` leads to; else the nearest found, within the bounds if any is."""
    size = np.where(size > 0, size, 1.0)
    direct = newton(system, start, size)
    slack = 1e-9 * size

    def outside(root: Array) -> bool:
        return bool(((root < lower - slack) | (root > upper + slack)).any())

    if direct is not None and not outside(direct):
        return direct
    found = (newton(system, other, size) for other in _restarts(start, size, lower, upper))
    roots = [root for root in (direct, *found) if root is not None]
    if direct is not None:
        # A guess that is already close to a root means that root, whatever the limits say.
        close = np.abs((direct - start) / size).max() < 0.05
        roots = [direct] if close or all(map(outside, roots)) else roots
    if not roots:
        return None
    best = min(roots, key=lambda root: (outside(root), np.linalg.norm((root - start) / size)))
    if any(np.abs((root - best) / size).max() > 1e-4 and not outside(root) for root in roots):
        log.warning("the guess led to no steady state; the nearest of several others is used")
    return best


def _restarts(start: Array, size: Array, lower: Array, upper: Array) -> Iterator[Array]:
    random = np.random.default_rng(0)
    for reach in np.geomspace(0.02, 100, RESTARTS if start.size < 200 else 4):
        point = start + reach * size * random.uniform(-1, 1, start.size)
        point = np.where(point < lower, lower + np.abs(point) % size, point)
        yield np.where(point > upper, upper - np.abs(point) % size, point)


def newton(system: ca.Function, start: Array, size: Array, steps: int = 80) -> Array | None:
    """A root, or None. ``size`` scales the unknowns.

    A step is accepted when the next one would be shorter, a test that no scaling of the
    equations affects (Deuflhard, Newton Methods for Nonlinear Problems, 2004).
    """
    z = start
    with np.errstate(all="ignore"):
        for _ in range(steps):
            values, slopes = system(z)
            residual = values.full().ravel()
            jacobian = slopes.full() if len(z) < SPARSE else sparse.csc_array(slopes.sparse())
            if not residual.any():
                return z
            if not (np.isfinite(residual).all() and slopes.is_regular()):
                return None
            reach = np.maximum(size, np.abs(z))
            # A state far below its size, such as a spent reactant, can swamp the others' slopes.
            # So a root must hold with every unknown measured against itself too.
            for unit in (reach, np.where(z != 0, np.abs(z), 1e-150 * size)):
                terms = abs(jacobian) @ unit
                solve = _inverse(jacobian, np.where(terms > 0, terms, 1.0), unit, reach)
                step = solve(residual)
                if unit is reach:
                    root, small = z - step * reach, (np.abs(residual) <= TOLERANCE * terms).all()
                if not (small and np.abs(step).max() < 1e-7):
                    break
            else:
                tidy = np.where(np.abs(root) < 1e-15 * size, 0.0, root)
                return min((tidy, root, z), key=lambda v: np.abs(system(v)[0].full()).sum())
            for damping in 0.5 ** np.arange(24):
                trial = z - damping * step * reach
                after = solve(system(trial)[0].full().ravel())
                if np.linalg.norm(after) < (1 - damping / 4) * np.linalg.norm(step):
                    break
            else:
                return None
            z = trial
    return None


def _inverse(jacobian: Any, rows: Array, unit: Array, reach: Array) -> Callable[[Array], Array]:
    """residual -> the step, in shares of ``reach``, that is shortest in shares of ``unit``."""
    if sparse.issparse(jacobian):
        if solve := _factorised(sparse.diags(1 / rows) @ jacobian @ sparse.diags(unit)):
            return lambda residual: solve(residual / rows) * unit / reach
        jacobian = jacobian.toarray()
    inverse = np.linalg.pinv(jacobian * unit / rows[:, None], rcond=1e-13) / rows
    return (inverse * (unit / reach)[:, None]).dot


def _factorised(matrix: Any) -> Callable[[Array], Array] | None:
    """b -> the shortest x with ``matrix`` x = b; None unless its rows are clearly independent."""
    rows, size = matrix.shape
    if rows != size:
        matrix = sparse.bmat([[1e-3 * sparse.identity(size), matrix.T], [matrix, None]])
    try:
        factors = splu(sparse.csc_matrix(matrix))
    except RuntimeError:
        return None
    if not np.abs(factors.U.diagonal()).min() > 1e-11:
        return None
    return lambda b: factors.solve(np.pad(b, (matrix.shape[0] - rows, 0)))[:size]


def nearest_point(system: ca.Function, start: Array, size: Array, first: int) -> Array:
    """A point near ``start`` at which as many equations balance as can, the ``first`` foremost."""
    size = np.where(size > 0, size, 1.0)
    slopes = np.nan_to_num(system(start)[1].full(), posinf=0, neginf=0)
    rows = np.abs(slopes) @ size
    rows = np.where(rows > 0, rows, np.inf) * np.where(np.arange(len(rows)) < first, 1, 1e3)
    z = start
    for _ in range(40 if len(start) < 200 else 5):
        residual, slopes = (np.nan_to_num(v.full(), posinf=0, neginf=0) for v in system(z))
        step = np.linalg.lstsq(slopes * size / rows[:, None], residual.ravel() / rows, 1e-9)[0]
        trial = z - size * step * min(1, 0.3 / np.abs(step).max(initial=1e-300))
        if not system(trial)[0].is_regular() or np.abs((trial - start) / size).max() > 3:
            break
        z = trial
    return z
