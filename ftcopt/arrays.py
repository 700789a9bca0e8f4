"""The array type of the package, the one check of shapes, and the scaling of matrices and times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcopt.errors import InputError

Array = NDArray[np.float64]


def checked_array(value: Any, name: str, shape: tuple[int | None, ...]) -> Array:
    """Return ``value`` as a finite array of ``shape``, in which None stands for any length."""

    def wanted() -> str:
        return " x ".join("n" if size is None else str(size) for size in shape)

    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"must be a {wanted()} array of numbers", name) from None
    if array.ndim != len(shape) or any(
        size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
    ):
        found_shape = " x ".join(map(str, array.shape)) or "a single number"
        raise InputError(f"must have shape {wanted()}, not {found_shape}", name)
    if not np.isfinite(array).all():
        raise InputError("must hold finite numbers only", name)
    return array


def checked_weight(value: Any, name: str, size: int, *, definite: bool = True) -> Array:
    """Return a symmetric, positive (semi)definite matrix; a flat list is its diagonal."""
    if isinstance(value, int | float):
        value = [value] * size
    if all(np.isscalar(entry) for entry in value):
        value = np.diag(checked_array(value, name, (size,)))
    matrix = checked_array(value, name, (size, size))
    # A unit diagonal makes both tests independent of the variables' units.
    root = np.sqrt(np.abs(np.diag(matrix)))
    root[root == 0] = 1.0
    unit = unscaled_form(matrix, root)
    if np.abs(unit - unit.T).max() > 1e-9:
        raise InputError("must be symmetric", name)
    least = np.linalg.eigvalsh(unit)[0]
    if least < (1e-12 if definite else -1e-12):
        wanted = "positive definite" if definite else "positive semidefinite"
        found = "indefinite" if least < -1e-12 else "singular"
        raise InputError(f"must be {wanted}, but it is {found}", name)
    return (matrix + matrix.T) / 2


def scaled_map(matrix: Any, rows: Array, columns: Any = None) -> Any:
    """The M of y = M x, for y / ``rows`` and x / ``columns``, which default to the rows."""
    return matrix * (rows if columns is None else columns) / rows[:, None]


def unscaled_map(matrix: Any, rows: Array, columns: Any = None) -> Any:
    """The inverse of :func:`scaled_map`."""
    return matrix * rows[:, None] / (rows if columns is None else columns)


def scaled_form(matrix: Any, scale: Array) -> Any:
    """The P of x' P x, for x / ``scale``. It also takes a covariance back to the plant's units."""
    return matrix * np.outer(scale, scale)


def unscaled_form(matrix: Any, scale: Array) -> Any:
    """The inverse of :func:`scaled_form`."""
    return matrix / np.outer(scale, scale)


def whole_samples(time: float, step: float) -> int:
    """The fewest samples that cover ``time``. A rounding error does not add one."""
    return math.ceil(time / step - 1e-9)
