"""A closed loop as a proof sees it: a vector field with bounded unknowns, and its limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array


@dataclass(frozen=True, eq=False)
class UncertainFlow:
    """x' = ``velocity``(x, p, held), where p may jump about within ``lower``..``upper``.

    ``held`` stands for the state at the last sample, which is all that a sampled controller knows.
    The loop is safe where every entry of ``limits`` is <= 0; each is scaled to about unit size.
    ``centre`` is an equilibrium, and ``scale`` and ``time`` are typical sizes.
    """

    x: ca.SX
    velocity: ca.SX
    centre: Array
    scale: Array
    time: float = 1.0
    p: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    lower: Array = field(default_factory=lambda: np.empty(0))
    upper: Array = field(default_factory=lambda: np.empty(0))
    limits: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    limit_names: Sequence[str] = ()
    held: ca.SX | None = None
    sample_time: float = 0.0

    @property
    def size(self) -> int:
        return int(self.x.numel())

    @property
    def nominal(self) -> Array:
        """The unknowns at zero, or in the middle of a range that does not hold zero."""
        holds_zero = (self.lower <= 0) & (self.upper >= 0)
        return np.where(holds_zero, 0.0, (self.lower + self.upper) / 2)

    @property
    def sampled(self) -> list[int]:
        """The states that some controller reads only once a sample."""
        if self.held is None:
            return []
        used = ca.which_depends(ca.vertcat(self.velocity, self.limits), self.held, 1, False)
        return np.flatnonzero(used).tolist()

    def function(self, expression: ca.SX) -> ca.Function:
        """The function (x, p) -> ``expression``, for a flow that holds nothing."""
        return ca.Function("flow", [self.x, self.p], [ca.densify(expression)])

    def reading(self, seen: ca.SX) -> UncertainFlow:
        """The loop whose sampled controllers see the expression ``seen`` at all times."""
        if self.held is None:
            return self
        velocity, limits = ca.substitute([self.velocity, self.limits], [self.held], [seen])
        return replace(self, velocity=velocity, limits=limits, held=None)

    def continuous(self) -> UncertainFlow:
        """The loop with its sampled controllers run without pause. It is exact at each sample."""
        return self.reading(self.x)

    def drifting(self, least: Array, most: Array, box: tuple[Array, Array]) -> UncertainFlow:
        """The loop with the change of each ``sampled`` state since the last sample as an unknown.

        ``box`` holds the state at that sample.
        """
        read = self.sampled
        drift = ca.SX.sym("drift", len(read))
        seen = ca.SX(self.x)
        seen[read] = ca.fmin(ca.fmax(self.x[read] - drift, box[0][read]), box[1][read])
        return replace(
            self.reading(seen),
            p=ca.vertcat(self.p, drift),
            lower=np.append(self.lower, least),
            upper=np.append(self.upper, most),
        )
