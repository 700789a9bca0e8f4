"""What the modes that no input moves, and those that no limit sees, say about the set."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ftcopt.arrays import Array, scaled_map
from ftcopt.sets.admissible.longrun import MARGINAL
from ftcopt.sets.control_invariant.equations import System

# In scaled coordinates, a coupling below this is rounding error.
COUPLED = 1e-11


def spanned(maps: list[Array], start: Array) -> Array:
    """Orthonormal columns that span the least subspace holding ``start`` which the maps keep."""
    size = len(start)
    # With a short time step a map is nearly the identity, and only the rest of it couples.
    changes = [matrix - np.eye(size) for matrix in maps]
    changes = [change / (np.linalg.norm(change, 2) or 1.0) for change in changes]
    basis, new = np.empty((size, 0)), start / (np.abs(start).max(initial=0.0) or 1.0)
    while new.size and basis.shape[1] < size:
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        directions, values, _ = np.linalg.svd(new, full_matrices=False)
        found = directions[:, values > COUPLED]
        basis, new = np.hstack([basis, found]), np.hstack([change @ found for change in changes])
    return basis


def complement(rows: Array) -> Array:
    """Orthonormal columns that span all that is orthogonal to these independent rows."""
    return np.linalg.svd(rows)[2][len(rows) :].T


def unmoved(system: System, chosen: Callable[[float], bool]) -> Array:
    """Orthonormal W such that W x moves by itself, with the poles whose modulus is ``chosen``."""
    from scipy.linalg import schur

    steps = system.steps
    maps, B = [step.A for step in steps], np.hstack([step.B for step in steps])
    # The limits may be of very unlike sizes, so each state is scaled by how far the inputs move it.
    coupling = np.abs(np.array(maps) - np.eye(len(B))).max(axis=0)
    scale = np.abs(B).sum(axis=1)
    for _ in range(len(B)):
        scale = np.where(scale > 0, scale, coupling @ scale)
    scale[scale == 0] = 1.0
    moved = spanned([scaled_map(matrix, scale) for matrix in maps], B / scale[:, None])
    rest = np.linalg.qr(complement(moved.T) / scale[:, None])[0].T
    if not len(rest):
        return rest
    own = rest @ steps[0].A @ rest.T
    _, basis, count = schur(own.T, sort=lambda real, imag: chosen(np.hypot(real, imag)))
    return basis.T[:count] @ rest


def unstable_rows(system: System) -> Array:
    """The part of the state that runs away whatever the input does."""
    return unmoved(system, lambda modulus: modulus > 1 + 100 * MARGINAL)


def yielding_directions(system: System) -> Array:
    """The directions in which the state can be drawn inwards: all but those that just stay."""
    return complement(unmoved(system, lambda modulus: abs(modulus - 1) <= 1e-12))
