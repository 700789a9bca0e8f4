"""Follows the estimate of one fault: when it began, where it is going, and whether that matters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.alarms import ONSET
from ftcopt.diagnosis.detection.thresholds import sigmas
from ftcopt.errors import InputError
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.design import BackupDesign
from ftcopt.supervisor.just_in_time.equations import (
    beyond_critical,
    predicted_fault,
    regression_slope,
)
from ftcopt.supervisor.just_in_time.filters import SignalNoise, fading_line, fading_mean
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings

# A fault has begun when its estimate passes this share of its scale, and its noise.
VISIBLE = 0.01
# It is over when the estimate is below this share of that level.
GONE = 0.2
MAX_WINDOW = 2000


class FaultPredictor:
    """Writes ``supervisor.FAULT.predicted``: estimate + (lag + horizon) * slope.

    ``critical`` holds at a sample at which the fault calls for watching the margin, and
    ``harmless`` at one at which it clearly does not.
    """

    def __init__(
        self, settings: JustInTimeSettings, context: Context, fault: str, source: str
    ) -> None:
        self.context, self.fault, self.signal = context, fault, f"{source}.{fault}"
        self.source = source
        plant, self.printed = context.plant, settings.rule == "printed"
        self.lag, self.bias = 0.0, 0.0
        if accuracy := getattr(context.observers[source], "accuracy", None):
            self.lag, self.bias = accuracy(context.of("observers", source), fault)
        self.lag = max(self.lag, 0.0) if settings.observer_lag is None else settings.observer_lag
        usual = max((self.lag or plant.scales.time / 3) / 4, 4 * plant.sample_time)
        self.window = settings.regression_window or usual
        self.horizon = usual if settings.prediction_horizon is None else settings.prediction_horizon
        self.curves = BackupDesign.from_json(context.design).critical.get(fault, [])
        computed = [pair for curve in self.curves for pair in curve.pairs]
        self.pairs: Sequence[Sequence[float]] = settings.critical_pairs.get(fault, computed)

    def amount(self, value: float) -> str:
        """A size of the fault, with its unit."""
        return f"{value:.3g} {self.context.plant.units[self.fault]}".strip()

    def connect(self, loop: Loop, noise: SignalNoise | None, place: int) -> None:
        """Add it to the loop. The estimate is the signal at ``place`` in ``noise``."""
        plant, estimate = self.context.plant, loop.read(self.signal)
        if noise is not None and not self.printed:
            estimate = noise.settled(loop, place, estimate, 0.0)
        # (memory, lead) of each line fit, or of a mean where there is no lead. With noise, quick
        # ones catch a large fault and slow ones a fault near the border. Only the first looks
        # beyond the present, as the others would overshoot.
        window, lag = self.window, self.lag
        fits: list[tuple[float, float | None]] = [(window / 4, lag + self.horizon)]
        if noise is not None and not self.printed:
            fits = [(window / 2, lag + self.horizon), (window, lag), (0, None), (4 * window, None)]
        ahead = [_filtered(loop, estimate, *fit) for fit in fits]
        predicted = ahead[0]
        if self.printed:
            slope = self._exact_slope(loop, estimate)
            predicted = predicted_fault(estimate, slope, lag + self.horizon)
        self.predicted = f"supervisor.{self.fault}.predicted"
        loop.write(self.predicted, loop.hold(predicted), plant.units[self.fault])
        self._find_onset(loop, estimate, noise, place)
        if self.printed:
            self._compare_with_table(loop)
            return

        z, tests = sigmas(self.context, 2 * len(fits)), [(ca.SX(-np.inf), ca.SX(0), 0.0)]
        for value, (time, lead) in zip(ahead, fits, strict=True):
            spread, factor = 0.0, 1.0
            if noise is not None:
                scatter = noise.behind([place], time, lead)
                spread, factor = float(np.sqrt(scatter.covariance[0, 0])), scatter.factor(loop)
            for curve in self.curves:
                level = abs(curve.bears) + self.bias + z * spread * factor
                excess = np.sign(curve.end) * value - ca.fmax(level, self._visible)
                tests.append((excess, value, curve.bears))
        best = tests[0]
        for test in tests[1:]:
            best = tuple(
                ca.if_else(test[0] > best[0], *both) for both in zip(test, best, strict=True)
            )
        self.critical, self._figures = best[0] > 0, loop.probe(column(*best[1:]))
        sides = [np.sign(c.end) * v < abs(c.bears) / 2 for c in self.curves for v in ahead[-2:]]
        self.harmless = ca.mmin(column(1, *sides))

    def _exact_slope(self, loop: Loop, estimate: ca.SX) -> ca.SX:
        step = self.context.plant.sample_time
        intervals = max(round(self.window / step), 1)
        if intervals > MAX_WINDOW:
            raise InputError(
                f"spans {intervals} samples, and the printed rule keeps at most {MAX_WINDOW}; "
                "shorten it",
                "regression_window",
            )
        past = loop.memory(np.zeros(intervals))
        window = column(past, estimate)
        loop.update(past, window[1:])
        return regression_slope(window, step)

    def _find_onset(self, loop: Loop, estimate: ca.SX, noise: SignalNoise | None, at: int) -> None:
        """Wait until the estimate shows, then follow its slope back to zero."""
        plant, time = self.context.plant, 0.0 if noise is None else self.window
        value = fading_mean(loop, estimate, time, 0.0)
        before = loop.memory(0.0)
        loop.update(before, value)
        slope = fading_line(loop, estimate, time, 0.0)[1] if time else (value - before) / loop.step
        self._visible = level = max(VISIBLE * plant.scales.named[self.fault], 1.1 * self.bias)
        if noise is not None:
            scatter = noise.behind([at], time)
            spread = float(np.sqrt(scatter.covariance[0, 0])) * scatter.factor(loop)
            level = level + sigmas(self.context) * spread
        self.onset, size = loop.setting(np.inf), loop.probe(value)
        # The estimate jumps when its observer names the fault, so its slope says nothing then.
        told, verdict = loop.setting(np.inf), f"{self.source}.{ONSET}"
        if loop.has(verdict):
            loop.transition(1, [(told, loop.read(verdict))], after=self._is_named)
        age = ca.if_else(value * slope > 0, value / slope, 0)
        sample = loop.time - loop.step * ca.ceil(age / loop.step - 0.5)
        onset = ca.if_else(told < np.inf, told, ca.fmax(sample, loop.memory(loop.time)))
        named = loop.setting(0)

        def began(run: Run) -> tuple[str, dict[str, float]]:
            onset, basis = float(run.get(self.onset)[0]), self.source
            if not run.get(named)[0]:
                times, basis = np.asarray(run.times), "its slope"
                times = times[max(int(times.searchsorted(onset)) - 1, 0) :][:2]
                onset = float(times[np.abs(times - onset).argmin()])
            reason = (
                f"the estimate of {self.fault} has reached {self.amount(run.get(size)[0])}; "
                f"{basis} puts the onset at {onset:.4g} {plant.time_unit}"
            )
            return reason.strip(), {"onset": onset}

        seen = self.onset < np.inf
        changes = [(self.onset, onset), (named, told < np.inf), (told, np.inf)]
        shows = (1 - seen) * (ca.fabs(value) > level)
        loop.transition(shows, changes, "onset", began, fault=self.fault)
        loop.transition(seen * (ca.fabs(value) < GONE * level), [(self.onset, np.inf)])

    def _is_named(self, event: Mapping[str, Any]) -> bool:
        own = (event.get("observer"), event.get("fault")) == (self.source, self.fault)
        return own and event["kind"] == "isolated"

    def _compare_with_table(self, loop: Loop) -> None:
        age, predicted = loop.time - self.onset, loop.read(self.predicted)
        slack = 1e-6 * self.context.plant.sample_time
        critical, passed = beyond_critical(predicted, age, self.pairs, slack)
        self.critical, self.harmless = critical, ca.SX(0)
        self._figures = loop.probe(column(predicted, passed))

    def reason(self, run: Run) -> str:
        """Why ``critical`` holds now."""
        figures = run.get(self._figures)
        value, level = map(self.amount, figures)
        what = "the critical size for its age" if self.printed else "the most that needs no backup"
        if not self.printed and any(curve.end == figures[1] for curve in self.curves):
            what = "the end of its range"
        return f"{self.fault} is predicted to reach {value}, beyond {what}, {level}"


def _filtered(loop: Loop, estimate: ca.SX, time: float, lead: float | None) -> ca.SX:
    if lead is None:
        return fading_mean(loop, estimate, time, 0.0)
    return predicted_fault(*fading_line(loop, estimate, time, 0.0), lead)
