"""The last samples, and the estimate that fits them best. All states are in the solver's units."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.mhe.design import MheDesign
from ftcopt.diagnosis.mhe.dompc import DoMhe, Fit
from ftcopt.diagnosis.mhe.equations import POINTS, Stage, WindowModel, whitening
from ftcopt.solvers.record import SolverRecord

# A safety limit gives way if keeping it adds this much to the cost: three standard deviations.
CONTRADICTED = 9.0


@dataclass(frozen=True)
class Sample:
    """What the loop knows at a sample. A reading has the inverse of its noise as its weight.

    ``predicted`` is the estimate before the readings and ``filtered`` after the Kalman filter's
    correction, which leaves the ``covariance``.
    """

    time: float
    predicted: Array
    filtered: Array
    covariance: Array
    data: Array
    weights: Array
    readings: Array


@dataclass(frozen=True)
class Estimate:
    """``failure`` says why there was no fit, if so; then the ``state`` is the filter's.

    ``pushed`` is by how many standard deviations the readings would have each state beyond a bound.
    """

    state: Array
    pushed: Array
    failure: str = ""


class Window:
    """Call :meth:`begin` at the first sample of a run, and :meth:`advance` at every sample."""

    def __init__(self, design: MheDesign, model: WindowModel, purpose: str) -> None:
        settings, tuning = design.settings, design.tuning
        self._model, self._horizon = model, settings.horizon
        self._solver = DoMhe(model, settings.horizon, purpose, settings.max_iterations)
        self._firm, self._limits = design.scaled(design.firm), design.scaled(design.limits)
        ratio = tuning.scale / design.unit
        self._Q = tuning.Q * np.outer(ratio, ratio)

    def begin(self, sample: Sample, state: Array, covariance: Array) -> None:
        """Forget the past. All that is known at this sample is ``state``, with its covariance."""
        count, size, none = self._horizon, len(state), 0 * sample.weights
        inner = np.tile(state, POINTS)
        idle = Stage(0.0, sample.data, np.zeros(size), np.eye(size), inner, none, none)
        self._stages = deque([idle] * count, count)
        self._arrivals = deque([(state, covariance)] * count, count)
        self._states, self._inner = np.tile(state, (count + 1, 1)), np.tile(inner, (count, 1))
        self._time = sample.time

    def advance(self, sample: Sample, record: Callable[[SolverRecord], None]) -> Estimate:
        """Take in a sample, and estimate the state at it."""
        fallback = np.clip(sample.filtered, *self._firm)
        if (stage := self._stage(sample)) is None:
            self.begin(sample, fallback, sample.covariance)
            return Estimate(fallback, 0 * fallback, "the model could not be stepped")
        self._stages.append(stage)
        self._states = np.vstack([self._states[1:], fallback])
        self._inner = np.vstack([self._inner[1:], stage.inner])
        arrival, covariance = self._arrivals[0]
        self._solver.pose(arrival, whitening(covariance), self._stages)
        fit = self._fit(record)
        if fit.found:
            self._states, self._inner = fit.states, fit.inner
            spread = np.sqrt(np.maximum(np.diag(sample.covariance), 0.0))
            found = Estimate(np.clip(fit.states[-1], *self._firm), fit.pressure * spread / 2)
        else:
            found = Estimate(fallback, 0 * fallback, f"the solve ended as {fit.record.status!r}")
        self._arrivals.append((found.state, sample.covariance))
        self._time = sample.time
        return found

    def _stage(self, sample: Sample) -> Stage | None:
        length, last = sample.time - self._time, self._arrivals[-1][0]
        if not np.isfinite(sample.covariance).all():
            return None
        if (step := self._model.step(last, sample.predicted, sample.data, length)) is None:
            return None
        inner, F = step
        defect = sample.predicted - inner[-len(last) :]
        noise = whitening(length / 2 * (F @ self._Q @ F.T + self._Q)) if length else 0 * F
        readings = np.where(sample.weights > 0, sample.readings, 0.0) * sample.weights
        return Stage(length, sample.data, defect, noise, inner, sample.weights, readings)

    def _fit(self, record: Callable[[SolverRecord], None]) -> Fit:
        """The fit within the safety limits too, unless the readings contradict those."""
        free = self._solver.solve(self._states, self._inner, self._firm)
        record(free.record)
        if not free.found or np.abs(np.clip(free.states, *self._limits) - free.states).max() < 1e-6:
            return free
        held = self._solver.solve(free.states, free.inner, self._limits)
        record(held.record)
        return held if held.found and held.cost <= free.cost + CONTRADICTED else free
