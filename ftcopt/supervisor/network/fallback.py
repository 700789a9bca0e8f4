"""A robust law as a fallback: its region is built when the bounds on the inlets arrive."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.bounded.robust import Bounds, RecoveryRegions, RobustLyapunov
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.supervisor.switching.fallbacks import Fallback


class RobustFallback(Fallback):
    """Call :meth:`bear` with the bounds before each test."""

    def __init__(self, context: Context, name: str, controller: RobustLyapunov) -> None:
        super().__init__(context, name, None)
        self.law, self.region_name = controller, f"{name}-region"
        self.found: SafeSet | None = None
        # The runs of a campaign often receive the same bounds.
        self._built = lru_cache(8)(lambda bounds: self._regions(dict(bounds)))

    @cached_property
    def _regions(self) -> RecoveryRegions:
        return RecoveryRegions(self.context.of("controllers", self.name), self.law)

    def bear(self, run: Run, bounds: Bounds) -> None:
        """Make the region that of these bounds."""
        self.found = found = self._built(tuple((k, tuple(pair)) for k, pair in bounds.items()))
        self.region = found if found.status == "ok" else None
        for record in found.records:
            run.record(record)

    def __call__(self, situation: Situation) -> Prospect:
        assert self.found is not None
        if self.region is None:
            return Prospect(False, f"its recovery region is empty: {self.found.reason}", "sampled")
        margin = float(self.margins(situation.x[None])[0])
        if margin > 0 and (changed := self.off_design(situation)):
            reason = f"its recovery region does not allow for the present {', '.join(changed)}"
            return Prospect(False, reason, "none")
        reason = f"the state is {'in' if margin > 0 else 'out'}side its recovery region"
        return Prospect(margin > 0, reason, self.region.evidence, margin)

    def margins(self, states: Array) -> Array:
        """How far inside the region each row of the unit's states is; NaN without a region."""
        region = self.region
        if region is None or region.P is None or region.centre is None:
            return np.full(len(states), np.nan)
        away = states[:, self.plant.index("states", region.variables)] - region.centre
        return 1 - np.sqrt((away @ region.P * away).sum(axis=1) / region.level)
