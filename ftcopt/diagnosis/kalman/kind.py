"""The extended Kalman filter, which gives any controller output feedback."""

from functools import partial
from typing import Any

from ftcopt.diagnosis.detection.suspects import suspects
from ftcopt.diagnosis.kalman.design import FilterDesign, design_filter
from ftcopt.diagnosis.kalman.exhibits import show_gain, show_run, show_thresholds
from ftcopt.diagnosis.kalman.innovations import InnovationTest
from ftcopt.diagnosis.kalman.online import Filter, start_scatter
from ftcopt.diagnosis.kalman.settings import KalmanSettings
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop


class Kalman(KalmanSettings):
    """An extended Kalman filter: x' = F(x, u) between samples, x += K (y - h(x)) at each."""

    _follows_errors = True

    def _design(self, context: Context) -> FilterDesign:
        unknowns = suspects(context.plant, self.estimate, "estimate")
        return design_filter(context, self, unknowns, self.gain)

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that it can be biased."""
        return self._design(context).lag_and_bias(fault)

    def unsettled(self, context: Context, loop: Loop) -> dict[str, Any]:
        """For each estimate, the standard deviation by which its first samples scatter more."""
        return start_scatter(context, loop, self._design(context))

    def check(self, context: Context) -> list[Exhibit]:
        self._design(context)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        tuning = self._design(context)
        return show_gain(context, tuning) | (show_thresholds(context, tuning) if self.alarm else {})

    def connect(self, context: Context, loop: Loop) -> None:
        tracker = Filter(context, loop, self._design(context))
        tracker.publish(tracker.nominal.estimate)
        tracker.publish_ranges()
        test = InnovationTest(context, loop, tracker) if self.alarm else None
        loop.on_finish(partial(show_run, context.name, tracker.tuning, test))
