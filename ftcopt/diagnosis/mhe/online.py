"""The running estimator: a Kalman filter whose corrected estimate is replaced by the best fit.

The filter predicts between samples, tests the readings, and gives the arrival cost its weight.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.diagnosis.kalman.equations import kept_inside
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.diagnosis.mhe.design import MheDesign
from ftcopt.diagnosis.mhe.equations import WindowModel
from ftcopt.diagnosis.mhe.exhibits import Tally
from ftcopt.diagnosis.mhe.window import Sample, Window
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column


class Estimator(Filter):
    """``estimate`` keeps the firm bounds between samples too."""

    def __init__(self, context: Context, loop: Loop, design: MheDesign) -> None:
        self.design, tuning = design, design.tuning
        # The number of a sample, then the estimate that was found for it.
        self._found = loop.setting(np.append(-1, design.centre))
        super().__init__(context, loop, tuning)
        self.estimate = self._bounded(self.nominal.estimate)
        model, data = self._window_model()
        self._window = Window(design, model, f"estimates of {context.name}")

        ratio, steady = (
            ca.diag(tuning.scale / design.unit),
            tuning.P - tuning.K @ tuning.C @ tuning.P,
        )
        covariance = self.covariance if tuning.extended else ca.SX(steady)
        states = ((z - design.centre) / design.unit for z in (self._predicted, self._filtered))
        weights = ca.if_else(self.present, 1 / (tuning.noise * self.growth), 0)
        known = (*states, ca.vec(ca.densify(ratio @ covariance @ ratio)), data, weights, self._y)
        self._probe = loop.probe(column(loop.count, *known))
        self._ends = np.cumsum([1, *(part.numel() for part in known[:-1])])
        self._first_spread = loop.probe(ratio @ self.first_spread)
        self.tally = Tally(context, design)
        loop.on_start(self._reset)
        loop.wake_when(1, self._solve)

    def _bounded(self, z: ca.SX) -> ca.SX:
        low, high = self.design.firm
        sides = ((1, low), (-1, high))
        return kept_inside(
            z, [(i, w, e) for w, ends in sides for i, e in enumerate(ends) if abs(e) < np.inf]
        )

    def _corrected(self, predicted: ca.SX, filtered: ca.SX) -> ca.SX:
        self._predicted, self._filtered = predicted, filtered
        solved = self._found[0] == self.loop.count
        return ca.if_else(solved, self._found[1:], self._bounded(filtered))

    def _window_model(self) -> tuple[WindowModel, ca.SX]:
        """The model in the solver's units, and all else in the loop that it depends on."""
        design, values = self.design, self._delays.values
        s = ca.SX.sym("s", len(design.unit))
        z = kept_inside(design.centre + design.unit * s, self._edges)
        rate = self._rate(z, self._before, values) / design.unit
        readings = self.readings(self._balanced(z, self._arrived(), values), values)
        data = column(*(v for v in ca.symvar(column(rate, readings)) if not ca.depends_on(v, s)))
        functions = (ca.Function("model", [s, data], [value]) for value in (rate, readings))
        return WindowModel(*functions), data

    def _reset(self, run: Run) -> None:
        self._begun = False
        self.tally.reset()

    def _solve(self, run: Run) -> None:
        count, predicted, filtered, covariance, *rest = np.split(run.get(self._probe), self._ends)
        sample = Sample(run.time, predicted, filtered, covariance.reshape(len(filtered), -1), *rest)
        if not self._begun:
            self._window.begin(sample, predicted, np.diag(run.get(self._first_spread) ** 2))
            self._begun = True
        found = self._window.advance(sample, run.record)
        run.set(self._found, np.append(count, self.design.centre + self.design.unit * found.state))
        self.tally.add(run, found)
