"""The arrays in which a loop's numbers live, shared by the fast and the careful path."""

from __future__ import annotations

import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.fused import Fused
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.wiring import Wiring


class Workspace:
    """``x``, ``m``, ``highs`` and ``integrals`` are views of ``carried``; see :class:`Fused`.

    Each watched value has two sides, its upper limit and then its negated lower one. ``crossed``
    holds the time at which each side was first passed.
    """

    def __init__(self, loop: Loop) -> None:
        care = loop.setting(np.ones(1 + sum(slot.symbol.numel() for slot in loop.states)))
        self.wiring = wiring = Wiring(loop)
        self.fused = Fused(wiring, care)
        self.carried = np.zeros(sum(self.fused.sizes))
        parts = np.split(self.carried, np.cumsum(self.fused.sizes)[:-1])
        self.x, self.m, self.highs, self.integrals = parts
        self.s, self.d = wiring.defaults.copy(), np.zeros(wiring.d.numel())
        self.care = self.s[wiring.locate(care)[1]]
        scale, low, high = np.array([entry[1:] for entry in loop.watched.values()]).reshape(-1, 3).T
        self.level_scale, self.limits = np.tile(scale, 2), np.concatenate([high, -low])
        self.alarms = self.limits.copy()
        self.crossed: dict[int, float] = {}

    def cross(self, side: int, when: float) -> None:
        """Note that a limit has been passed for the first time."""
        self.alarms[side] = np.inf
        self.crossed[side] = when

    def saved(self) -> tuple[Array, Array, dict[int, float]]:
        """All that integrating changes, for :meth:`restore`."""
        return self.carried.copy(), self.alarms.copy(), dict(self.crossed)

    def restore(self, saved: tuple[Array, Array, dict[int, float]]) -> None:
        """Undo the integration since ``saved``."""
        self.carried[:], self.alarms[:], self.crossed = saved
