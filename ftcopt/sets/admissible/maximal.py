"""The maximal admissible set from bare matrices and polytopes, without a plant."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import InputError, located
from ftcopt.sets.admissible.mode import Mode
from ftcopt.sets.admissible.recursion import AdmissibleSet, admissible_set
from ftcopt.sets.admissible.settings import MAX_STEPS
from ftcopt.sets.shapes.halfspaces import Halfspaces


def maximal_admissible_set(
    A: ArrayLike,
    constraints: Any,
    disturbance: Any = None,
    *,
    backend: str = "highs",
    max_steps: int = MAX_STEPS,
    max_faces: int | None = None,
    certify: bool = True,
) -> AdmissibleSet:
    """Find all states from which x+ = A x + w keeps ``constraints`` for ever.

    Parameters
    ----------
    A
        A square matrix, or a list of vertex matrices whose mixture may change at every step.
    constraints
        A ``polytope.Polytope`` or ``Halfspaces``. It may be unbounded.
    disturbance
        The bounded set of w, of either type. It may be flat, and need not hold the origin.
    backend
        ``"highs"`` or ``"cvxpy"``; both give the same set.
    max_steps, max_faces
        Past either, ConvergenceError is raised.
    certify
        Whether to recheck invariance by a Farkas certificate. A failure raises DesignError.

    Examples
    --------
    >>> result = maximal_admissible_set([[-0.5]], Halfspaces.box([-1], [4]))
    >>> result.steps, result.halfspaces.vertices().round(9).tolist()
    (1, [[-1.0], [2.0]])
    """
    matrices = checked_matrices(A, "A")
    limits = halfspaces_of(constraints, "constraints")
    spread = None if disturbance is None else halfspaces_of(disturbance, "disturbance")
    modes = [mode_of(matrix, spread) for matrix in matrices]
    return admissible_set(
        modes, limits, backend=backend, max_steps=max_steps, max_faces=max_faces, certify=certify
    )


def checked_matrices(value: ArrayLike, name: str) -> list[Array]:
    """One matrix, or a list of matrices of one size, as a list."""
    try:
        several = np.ndim(value) == 3
    except ValueError:
        shape = "a square matrix" if name == "A" else "a matrix"
        raise InputError(f"must be {shape}, or a list of such of one size", name) from None
    matrices = checked_array(value, name, (None,) * (3 if several else 2))
    if not matrices.size:
        raise InputError("must hold at least one matrix with at least one state", name)
    return list(matrices) if several else [matrices]


def halfspaces_of(value: Any, name: str) -> Halfspaces:
    """The argument ``name``, which may be a ``polytope.Polytope``."""
    with located(name):
        return value if isinstance(value, Halfspaces) else Halfspaces.from_polytope(value)


def mode_of(A: ArrayLike, disturbance: Halfspaces | None) -> Mode:
    """The mode x+ = A x + w."""
    mode = Mode(A, disturbance=disturbance)
    if disturbance is None or (np.count_nonzero(disturbance.A, axis=1) > 1).any():
        return mode
    # The support of a box needs no LP.
    lower, upper = disturbance.bounds()
    return Mode(A, (lower + upper) / 2, np.diag((upper - lower) / 2))
