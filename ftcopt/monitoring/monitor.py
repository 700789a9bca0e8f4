"""A study's observers and supervisor, stepped from Python one measurement at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.interrupts import interruptible
from ftcopt.monitoring.runner import is_other_step, replay_settings
from ftcopt.monitoring.source import Source, sampled_inputs, with_observer
from ftcopt.simulation import Run, Scenario
from ftcopt.study.study import Study

# The usual step is judged once, after this many.
JUDGED_AFTER = 10
KEPT_EVENTS = 1000


class Monitor:
    """Gives what a replay of the same rows gives. State the sensors' noise under ``[diagnosis]``.

    It keeps only as many samples as methods look back, so it can run without end. Unlike a replay,
    it is not designed again for another step than ``sample_time``, and does not start afresh after
    an outage.
    """

    def __init__(self, study: Study) -> None:
        self._connect(with_observer(study))

    def _connect(self, study: Study, further: Iterable[str] = ()) -> None:
        study.design()
        self._plant = plant = study.plant
        hold = replay_settings(study).hold
        signals = list(dict.fromkeys((*plant.outputs, *plant.inputs, *further)))
        self._source = Source(study, signals, sampled_inputs(study) if hold is None else hold)
        self._engine = self._source.engine(Scenario())
        self._run: Run | None = None

    @property
    def events(self) -> list[dict[str, Any]]:
        """The alarms and decisions so far: the latest thousand, and the last of each other kind."""
        return [] if self._run is None else list(self._run.events)

    @interruptible()
    def step(self, time: float, values: Mapping[str, float | None]) -> dict[str, float]:
        """Take the outputs read at ``time`` and the inputs commanded from then on.

        Returns every recorded signal. After the first step, NaN or None marks a missing value.
        Between its readings, and before the first, an analyser may be None or repeat its value.
        """
        source, engine, run = self._source, self._engine, self._run
        new = self._numbers(values)
        if not math.isfinite(time) or (run is not None and time <= run.times[run.count - 1]):
            raise InputError(f"the time must rise from step to step, but {time} does not")
        if run is None:
            if np.isnan(
                new[[name not in self._plant.ode.periods for name in source.signals]]
            ).any():
                raise InputError("the first step needs a value for every output and input")
            times = time + self._plant.sample_time * np.arange(64)
            source.rows = np.tile(np.concatenate([new, 0 * new, new]), (len(times), 1))
            self._run = run = engine.open(times, Scenario())
            source.rows = None
        else:
            _forget_events(run)
            before, size = run.fed(source.feed)[run.count - 1], len(new)
            slopes = (new - before[:size]) / (time - run.times[run.count - 1])
            before[size : 2 * size] = np.nan_to_num(slopes) * source.joined
            last = np.where(np.isnan(new), before[2 * size :], new)
            engine.extend(run, time)
            run.fed(source.feed)[run.count] = np.concatenate([new, np.zeros(size), last])
            run.fed(source.clock)[run.count] = time
        engine.step(run)
        if run.stopped:
            raise DesignError(
                f"the observers stopped at {run.stopped.time:g}: {run.stopped.reason}"
            )
        if run.count == JUDGED_AFTER:
            usual, designed = np.median(np.diff(run.column("t"))), self._plant.sample_time
            if is_other_step(usual, self._plant):
                run.event(
                    "other-step",
                    f"the usual step is {usual:.3g}, but the design is for {designed:.3g}; "
                    "give the time in the study's unit, or change sample_time",
                )
        return dict(zip(run.columns, run.rows[run.count - 1].tolist(), strict=True))

    def _numbers(self, values: Mapping[str, float | None]) -> Any:
        names = self._source.signals
        for name in values:
            if name not in names:
                raise unknown("output or input", name, names)
        if missing := [name for name in names if name not in values]:
            raise InputError(f"no value for {', '.join(missing)}; give None where there is none")
        try:
            numbers = np.array([values[name] for name in names], dtype=float)
        except (TypeError, ValueError):
            raise InputError("each value must be one number, or None") from None
        return np.where(np.isfinite(numbers), numbers, np.nan)


def _forget_events(run: Run) -> None:
    """Methods look for the last event of a kind, so that stays however old it is."""
    if (surplus := len(run.events) - KEPT_EVENTS) > 0:
        keys = [(e["kind"], e.get("observer"), e.get("fault")) for e in run.events]
        last = {key: i for i, key in enumerate(keys)}
        run.events[:surplus] = [run.events[i] for i in range(surplus) if last[keys[i]] == i]
    del run.warnings[:-KEPT_EVENTS]
