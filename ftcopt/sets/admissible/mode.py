"""One vertex of an uncertain linear system in discrete time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ftcopt.arrays import Array, checked_array, scaled_map
from ftcopt.errors import InputError
from ftcopt.sets.shapes.frame import Frame
from ftcopt.sets.shapes.halfspaces import Halfspaces


@dataclass(frozen=True, eq=False)
class Mode:
    """x+ = A x + offset + generators d + w, for any |d|_inf <= 1 and w in ``disturbance``.

    Both d and w may change at every step. Several modes stand for any mixture of them, which may
    also change at every step.
    """

    A: Array
    offset: Array
    generators: Array
    disturbance: Halfspaces | None

    def __init__(
        self,
        A: ArrayLike,
        offset: ArrayLike | None = None,
        generators: ArrayLike | None = None,
        disturbance: Halfspaces | None = None,
    ) -> None:
        size = len(checked_array(A, "A", (None, None)))
        for name, value, shape in (
            ("A", A, (size, size)),
            ("offset", np.zeros(size) if offset is None else offset, (size,)),
            ("generators", np.zeros((size, 0)) if generators is None else generators, (size, None)),
        ):
            array = checked_array(value, name, shape)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if disturbance is not None:
            _check_disturbance(disturbance, size)
        object.__setattr__(self, "disturbance", disturbance)

    @cached_property
    def _radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.A)).max())

    def in_frame(self, frame: Frame) -> Mode:
        """The same dynamics in the coordinates of ``frame``."""
        scale, spread = frame.scale, self.disturbance
        if spread is not None:
            own = Frame(spread.frame.origin / scale, spread.frame.scale / scale)
            kind = "flat" if spread.status == "flat" else "solid"
            spread = Halfspaces(spread.A * scale, spread.b).placed(kind, own)
        drift = (self.A - np.eye(len(scale))) @ frame.origin + self.offset
        A = scaled_map(self.A, scale)
        return Mode(A, drift / scale, self.generators / scale[:, None], spread)

    def worst_push(self, rows: Array) -> Array:
        """For each row, the value of x+ - A x that goes farthest along it."""
        forcing = self.offset + np.sign(rows @ self.generators) @ self.generators.T
        if self.disturbance is not None:
            forcing = forcing + self.disturbance.extremes(rows)[1]
        return forcing

    def reach(self, rows: Array) -> Array:
        """For each row, the largest row'(x+ - A x)."""
        return (rows * self.worst_push(rows)).sum(axis=1)


def checked_modes(modes: Mode | Sequence[Mode], size: int) -> list[Mode]:
    """Return ``modes`` as a list of at least one mode, each with ``size`` states."""
    found = list(modes) if isinstance(modes, Sequence) else [modes]
    if not found or not all(isinstance(mode, Mode) for mode in found):
        raise InputError("must be a Mode or a list of at least one", "modes")
    for mode in found:
        if len(mode.A) != size:
            raise InputError(f"has {len(mode.A)} states, but the set has {size} variables", "A")
    return found


def _check_disturbance(disturbance: Halfspaces, size: int) -> None:
    if not isinstance(disturbance, Halfspaces):
        problem = f"must be Halfspaces, not {type(disturbance).__name__}"
    elif disturbance.dimension != size:
        problem = f"must have {size} variables, one for each state, not {disturbance.dimension}"
    elif disturbance.status == "empty":
        problem = "is empty; leave it out if there is no disturbance"
    elif not np.isfinite(disturbance.bounds()).all():
        problem = "is unbounded; limit every component, with 0 <= w <= 0 for one that is absent"
    else:
        return
    raise InputError(problem, "disturbance")
