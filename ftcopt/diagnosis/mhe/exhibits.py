"""What the moving-horizon estimator puts into the summary and the report."""

from __future__ import annotations

from typing import Any

import numpy as np

from ftcopt.diagnosis.mhe.design import MheDesign
from ftcopt.diagnosis.mhe.window import Estimate
from ftcopt.exhibits import Table
from ftcopt.simulation import Context, Run

# An estimate within this many of its standard deviations is on a bound.
ON_BOUND = 1e-2
# Readings that push this many standard deviations beyond a bound, so often in a row, refute it.
PUSHED, PUSHED_SAMPLES = 3.0, 10


def show_bounds(context: Context, design: MheDesign) -> dict[str, Any]:
    """In ``design``: the bounds of the estimates, as data and as a table."""
    rows, bounds = [], {}
    for name, firm, limits in zip(design.tuning.names, design.firm.T, design.limits.T, strict=True):
        if np.isfinite(limits).any():
            # An edge of the equations' domain lies a hair inside its round value.
            unit = design.unit[design.tuning.names.index(name)]
            bounds[name] = np.where(np.abs(limits) < 1e-3 * unit, 0.0, limits)
            soft = [
                side for side, yields in zip(("min", "max"), firm != limits, strict=True) if yields
            ]
            rows.append([name, *bounds[name], " and ".join(soft) or "no"])
    caption = (
        f"The last {design.settings.horizon} samples are fitted within these. A safety limit gives "
        "way when the readings contradict it."
    )
    context.show(
        Table("Bounds of the estimates", ["estimate", "min", "max", "gives way"], rows, caption)
    )
    return {"horizon": design.settings.horizon, "bounds": bounds}


class Tally:
    """Counts the failed solves and the samples on a bound, and warns of both."""

    def __init__(self, context: Context, design: MheDesign) -> None:
        self._name, self._names = context.name, design.tuning.names
        self._limits = design.scaled(design.limits)
        self.reset()

    def reset(self) -> None:
        """Before a run."""
        self._samples = self._failed = 0
        self._failing = False
        self._on_bound, self._pushed = np.zeros((2, len(self._names)), dtype=int)

    def add(self, run: Run, found: Estimate) -> None:
        """At each sample."""
        name = self._name
        self._samples += 1
        self._failed += bool(found.failure)
        if found.failure and not self._failing:
            run.event("solver-failure", f"{name} found no fit: {found.failure}", observer=name)
            run.warn(
                f"{name} found no fit at some samples. There it took the Kalman filter's "
                "correction, clipped to its bounds."
            )
        self._failing = bool(found.failure)
        self._on_bound += (np.abs(self._limits - found.state) < ON_BOUND).any(axis=0)
        self._pushed = (self._pushed + 1) * (np.abs(found.pushed) > PUSHED)
        for i in np.flatnonzero(self._pushed == PUSHED_SAMPLES):
            side = "above its max" if found.pushed[i] > 0 else "below its min"
            run.warn(
                f"The readings put {self._names[i]} {side}, where {name} holds it. Either that "
                "bound or the model is wrong, and the other estimates are biased too."
            )

    def show(self, run: Run) -> None:
        """After a run."""
        shares = {
            name: int(count) / self._samples
            for name, count in zip(self._names, self._on_bound, strict=True)
            if count
        }
        run.results.setdefault(self._name, {}).update(failed_solves=self._failed, on_bound=shares)
