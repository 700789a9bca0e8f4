"""The moving-horizon estimator, which keeps its estimates within bounds."""

from functools import partial
from typing import Any

from ftcopt.diagnosis.detection.suspects import suspects
from ftcopt.diagnosis.kalman.design import design_filter
from ftcopt.diagnosis.kalman.exhibits import show_gain, show_run, show_thresholds
from ftcopt.diagnosis.kalman.innovations import InnovationTest
from ftcopt.diagnosis.kalman.online import Filter, start_scatter
from ftcopt.diagnosis.mhe.design import MheDesign, design_estimator
from ftcopt.diagnosis.mhe.exhibits import show_bounds
from ftcopt.diagnosis.mhe.online import Estimator
from ftcopt.diagnosis.mhe.settings import MheSettings
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop


class Mhe(MheSettings):
    """At each sample, the estimates within their bounds that best fit the last `horizon` readings.

    Its noise model and its alarm are those of `kalman`.
    """

    _follows_errors = True

    def _design(self, context: Context) -> MheDesign:
        unknowns = suspects(context.plant, self.estimate, "estimate")
        return design_estimator(context, self, design_filter(context, self, unknowns))

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that it can be biased."""
        return self._design(context).tuning.lag_and_bias(fault)

    def unsettled(self, context: Context, loop: Loop) -> dict[str, Any]:
        """For each estimate, the standard deviation by which its first samples scatter more."""
        return start_scatter(context, loop, self._design(context).tuning)

    def check(self, context: Context) -> list[Exhibit]:
        self._design(context)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        found = self._design(context)
        shown = show_bounds(context, found) | show_gain(context, found.tuning)
        return shown | (show_thresholds(context, found.tuning) if self.alarm else {})

    def _connect_for_design(self, context: Context, loop: Loop) -> None:
        # A bound would clip the response to one side and so hide noise. The filter has none.
        tracker = Filter(context, loop, self._design(context).tuning)
        tracker.publish(tracker.nominal.estimate)
        if self.alarm:
            InnovationTest(context, loop, tracker)

    def connect(self, context: Context, loop: Loop) -> None:
        tracker = Estimator(context, loop, self._design(context))
        tracker.publish(tracker.estimate)
        test = InnovationTest(context, loop, tracker) if self.alarm else None
        loop.on_finish(partial(show_run, context.name, tracker.tuning, test))
        loop.on_finish(tracker.tally.show)
