"""The recovery region of a robust law, which is built when the bounds on the inlets arrive.

El-Farra, Gani and Christofides, AIChE J. 51 (2005) 1665, Eq. 11 and Remark 7.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, unscaled_form
from ftcopt.control.bounded.coordinates import limit_rows, steady_view
from ftcopt.control.bounded.design import BoundedDesign
from ftcopt.control.bounded.online import law_for_bounds, layer_width
from ftcopt.control.bounded.settings import RobustSettings
from ftcopt.control.bounded.uncertainty import Bounds, bound_vector, extremes, uncertain_terms
from ftcopt.errors import InputError
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.uncertain import used
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.level import LevelSearch
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shells import Coordinates
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.fallbacks import Fallback


class RecoveryRegions:
    """The largest level set inside Eq. 11 and the safety limits, for any bounds."""

    def __init__(self, context: Context, controller: RobustSettings) -> None:
        self.plant = plant = context.plant
        view, design = steady_view(plant), BoundedDesign.read(context.design)
        bounds = ca.SX.sym("bounds", len(bound_vector(plant, {})))
        law, size = law_for_bounds(controller, context, view, bounds)
        u = ca.SX(view.u_set)
        u[plant.index("inputs", design.inputs)] += law.move
        terms = (plant.terms[limit.name] for limit in plant.limits)
        limits = limit_rows(plant, [column(*extremes(plant, t, view.x, u, bounds)) for t in terms])
        rows, names = column(*limits.values()), list(limits)
        self.variables, own = design.errors, plant.index("states", design.errors)
        if missing := set(used(column(law.excess, rows), view.x)) - set(own):
            left_out = ", ".join(plant.states[i] for i in sorted(missing))
            raise InputError(f"must include {left_out}, on which V' or a limit depends", "states")
        centre, x = plant.operating_point.x[own], view.x[own]
        self.chart = Coordinates(x, x, centre, plant.scales.x[own])
        self.P = unscaled_form(design.P, design.divisors)
        # Eq. 11 makes V fall only where |e| > layer / (caution - 1).
        eased = layer_width(controller, plant) / (controller.caution - 1)
        self._least = float(np.linalg.eigvalsh(design.P)[-1]) * eased**2
        self._search = LevelSearch(
            self.chart, law.excess, rows, singular=law.lg_v, parameters=bounds, names=names
        )
        self._size = ca.Function("size", [view.x, bounds], [size])

    def __call__(self, bounds: Bounds) -> SafeSet:
        """The region. Its details hold the ``core`` that the state reaches, and the ``effect``."""
        plant, chart, values = self.plant, self.chart, bound_vector(self.plant, bounds)
        empty = SafeSet("lyapunov", "empty", "sampled", self.variables, chart.scale)
        if not np.isfinite(values).all():
            return replace(empty, reason="an inlet has no bound")
        found = self._search.largest(self.P, values, lasting=True)
        details: dict[str, Any] = {"effect": float(self._size(plant.operating_point.x, values))}
        if found.level <= self._least:
            reason = "the inputs cannot outweigh these bounds inside the safety limits"
            return replace(empty, reason=reason, details=details, records=[found.record])
        extent = Extent(chart, self.P, found.level)
        span = dict(zip(self.variables, extent.span, strict=True))
        details = Findings(span=span).details(details | {"core": max(found.core, self._least)})
        return replace(
            empty,
            status="ok",
            P=self.P,
            centre=chart.centre,
            level=found.level,
            reason=f"beyond it, {found.cause}",
            ranges={**uncertain_terms(plant), **bounds},
            outlines=extent.outlines(self.variables),
            details=details,
            records=[found.record],
        )


class RobustFallback(Fallback):
    """Call :meth:`set_bounds` with the bounds before each test."""

    def __init__(self, context: Context, name: str, controller: RobustSettings) -> None:
        super().__init__(context, name, None)
        self.law, self.region_name = controller, f"{name}-region"
        self.found: SafeSet | None = None
        regions = cache(lambda: RecoveryRegions(context.of("controllers", name), controller))
        # The runs of a campaign often receive the same bounds.
        self._built = lru_cache(8)(lambda bounds: regions()(dict(bounds)))

    def set_bounds(self, run: Run, bounds: Bounds) -> None:
        """Build the region for these bounds on the inlets."""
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
        if region is None:
            return np.full(len(states), np.nan)
        return region.margin(self.plant, states[:, self.plant.index("states", region.variables)])
