"""What follows an alarm: the suspects are weighed, named and, at last, put into the model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Suspect, channel
from ftcopt.diagnosis.detection.verdicts import Verdicts
from ftcopt.diagnosis.kalman.design import LEAST_MEMORY
from ftcopt.diagnosis.kalman.innovations import Watch
from ftcopt.diagnosis.kalman.online import Filter, first_samples
from ftcopt.diagnosis.residuals.fit import (
    FROZEN,
    RAMP,
    SIGNAL,
    STEP,
    Evidence,
    Gains,
    Hypothesis,
    Samples,
)
from ftcopt.exhibits import Table
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column

# An inquiry looks this many of the longest windows back from the alarm, and as far ahead.
REACH = 4
BATCH = 64


class Inquiry:
    """After an alarm, weighs the suspects at ever longer intervals until the case is closed.

    Each of the ``findings`` is a setting of two changes to a suspect: the one that the filter's
    model has taken in, and the one that the open case points to.
    """

    def __init__(
        self,
        context: Context,
        loop: Loop,
        tracker: Filter,
        items: Sequence[Suspect],
        findings: dict[Suspect, ca.SX],
        patience: float,
        adapt: bool,
    ) -> None:
        self.context, self.tracker, self.items = context, tracker, items
        self.findings, self.patience, self.adapt = findings, patience, adapt
        self.plant = plant = context.plant
        self.watch = Watch(context, loop, tracker)
        self.verdicts = Verdicts(context, self.watch.alarm)
        self.reach = REACH * self.watch.windows[-1]
        parts = [channel(plant, "actuator", u, e) for u in plant.inputs for e in ("gain", "bias")]
        self._known = loop.probe(column(*map(tracker.model.believed, parts)))
        self._spread = loop.probe(tracker.first_spread)
        self._write_sent(loop)
        self._due = loop.setting(np.inf)
        loop.wake_when(loop.count >= self._due, self._weigh)
        loop.on_start(self._start)
        loop.on_event(self._hear)
        loop.on_finish(self._finish)

    def _write_sent(self, loop: Loop) -> None:
        """Record the mean of each command over the interval before the sample."""
        sent, steady = self.tracker.sent, self.plant.operating_point.u
        mean = loop.memory(steady)
        loop.update(mean, sent)
        if any(controller.continuous for controller in self.context.controllers.values()):
            total = loop.state(0 * steady, self.plant.scales.u * self.plant.scales.slowest)
            loop.rate(total, sent - steady)
            last = loop.memory(column(0 * steady, loop.time - 1))
            loop.update(last, column(total, loop.time))
            mean = steady + (total - last[:-1]) / (loop.time - last[-1])
        for name, value in zip(self.plant.inputs, loop.hold(mean).elements(), strict=True):
            loop.write(f"{self.context.name}.{name}.sent", value, self.plant.units[name])

    @cached_property
    def _matrices(self) -> Gains:
        return Gains(self.tracker.tuning, self.items, self.tracker.extended)

    def _start(self, run: Run) -> None:
        self._earliest, self._adopted = 0, (-1, -np.inf)
        self._shown: list[Hypothesis] = []
        self._onsets = np.zeros(0)
        self.verdicts.reset()
        run.at(run.time, self._note_spread)

    def _note_spread(self, run: Run) -> None:
        self._first_spread = run.get(self._spread)

    def _hear(self, run: Run, event: dict[str, Any]) -> None:
        if event.get("observer") != self.context.name:
            return
        if event["kind"] == "alarm":
            self._open(run)
        elif event["kind"] == "alarm-over":
            run.set(self._due, np.inf)
            self._suggest(run, {})
            self._earliest = max(run.count - self.watch.windows[-1], self._earliest)

    def _open(self, run: Run) -> None:
        now, tuning = run.count, self.tracker.tuning
        self._alarm, self._end, self._streak = now, now + self.reach, 0
        self._latest: list[int] = []
        self._next = max(now - self.reach, self._earliest)
        P = tuning.P - tuning.K @ tuning.C @ tuning.P
        if self._earliest == 0 and self._next < first_samples(self.plant):
            self._next, P = 0, np.diag(self._first_spread**2)

        def times(ages: Array) -> Array:
            places = np.unique(np.maximum(now + ages, self._next))
            return np.interp(
                places, np.arange(self._next, now + 1), run.times[self._next : now + 1]
            )

        back = np.concatenate([np.arange(0, 3, 0.25), np.geomspace(3, self.reach, 30).round()])
        ahead = np.geomspace(1, self.reach, 14).round() * self.plant.sample_time
        knots = [times(-np.append(0, np.geomspace(1, self.reach, 12).round())), run.time + ahead]
        self._evidence = Evidence(
            self._matrices,
            times(-back),
            np.concatenate(knots),
            P,
            run.get(self._known).reshape(-1, 2),
        )
        self.verdicts.reset()
        run.set(self._due, now)

    def _samples(self, run: Run, first: int, end: int) -> Samples:
        """The rows from ``first`` up to ``end``, which may include the present one."""

        def rows(names: Sequence[str]) -> Array:
            columns = [
                np.append(run.column(name)[first:end], [run[name]] * (end > run.count))
                for name in names
            ]
            return np.reshape(columns, (len(names), end - first)).T

        plant, own, count = self.plant, self.context.name, np.arange(first, end)
        return Samples(
            count,
            run.times[count],
            run.times[count] - run.times[np.maximum(count - 1, 0)],
            rows([f"{own}.{name}" for name in plant.states]),
            rows([f"{own}.{name}.sent" for name in plant.inputs]),
            rows([f"{name}.measured" for name in plant.outputs]),
            rows([f"{own}.{name}.residual" for name in plant.outputs]),
        )

    def _weigh(self, run: Run) -> None:
        now, age = run.count, run.count - self._alarm
        for first in range(self._next, now + 1, BATCH):
            self._evidence.add(self._samples(run, first, min(first + BATCH, now + 1)))
        self._next = now + 1
        verdict = self._evidence.verdict()
        kept = verdict.candidates
        # What dates from the last change of the model is that estimate's error, not a new fault.
        old = bool(kept) and self._evidence.onsets[kept[0].onset] <= self._adopted[1]
        if old:
            kept = [fit for fit in kept if fit.suspect == self._adopted[0]]
        chosen = sorted(fit.suspect for fit in kept)
        self._streak = self._streak + 1 if chosen == self._latest else 1
        self._latest = chosen
        # One name is worth telling at once; a list only when waiting has not shortened it.
        waited = run.time - run.times[self._alarm] >= self.patience
        ripe = self._streak >= 2 and (len(kept) == 1 or waited)
        told, named = set(self.verdicts.told), [self.items[fit.suspect] for fit in kept]
        news = bool(kept) and (ripe or now >= self._end) and not (told and told <= set(named))
        if news or (len(kept) == 1 and told == set(named)):
            self._shown, self._onsets = verdict.fits, self._evidence.onsets
            self._suggest(run, self._changes(run, kept[0]) if len(kept) == 1 else {})
        if news:
            if old:
                self.verdicts.told = named
            else:
                self.verdicts.tell(run, named, onset=float(self._onsets[kept[0].onset]))
            if len(kept) == 1:
                self._end = min(now + max(3 * age, LEAST_MEMORY), self._alarm + self.reach)
        run.set(self._due, min(now + 1 + age // 6, self._end) if now < self._end else np.inf)
        if now >= self._end and len(kept) == 1 and self.adapt and verdict.exact:
            self._adopt(run, kept[0])

    def _changes(self, run: Run, fit: Hypothesis) -> dict[Suspect, float]:
        """What the fit adds to the values in the filter's model, as of now."""
        item, age = self.items[fit.suspect], run.time - self._evidence.onsets[fit.onset]
        changes = {item: fit.weights[STEP] + fit.weights[RAMP] * age}
        if not item.effect:
            return changes
        gain, share = channel(self.plant, item.place, item.target, "gain"), fit.weights[SIGNAL]
        if item.place == "actuator":
            return changes | {gain: share}
        had_gain, had_bias = (run[f"{self.context.name}.model.{p.name}"] for p in (gain, item))
        if fit.weights[FROZEN] or share == 1:
            return {gain: -had_gain, item: run[f"{item.target}.measured"] - had_bias}
        # The course was the faulty reading, of which the error is this share.
        return changes | {gain: had_gain * share / (1 - share)}

    def _suggest(self, run: Run, changes: dict[Suspect, float]) -> None:
        for part, finding in self.findings.items():
            run.set(finding, [run.get(finding)[0], changes.get(part, 0.0)])

    def _adopt(self, run: Run, fit: Hypothesis) -> None:
        if fit.shape == "drift" or fit.weights[FROZEN]:
            return
        name, changes = self.context.name, self._changes(run, fit)
        for part, change in changes.items():
            run.set(self.findings[part], [run.get(self.findings[part])[0] + change, 0])
        self.tracker.move(run, self._evidence.state_error(fit))
        self.watch.restart(run)
        self._earliest = run.count + 1
        self._adopted = fit.suspect, run.time + 4 * self.plant.sample_time
        values = {part.name: run[f"{name}.{part.name}"] for part in changes}
        said = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
        run.event(
            "estimated", f"{name}: the model now allows for {said}", observer=name, values=values
        )

    def _finish(self, run: Run) -> None:
        name = self.context.name
        estimates = {
            part.name: run[f"{name}.{part.name}"]
            for part, finding in self.findings.items()
            if run.get(finding).any()
        }
        run.results[name] = self.verdicts.figures(run) | {"estimates": estimates}
        if not run.detailed:
            return
        run.show(self.verdicts.table(run.results[name]))
        run.show(self.watch.chart(run))
        if self._shown:
            least = min(fit.misfit for fit in self._shown)
            rows = [
                [
                    self.items[fit.suspect].label,
                    fit.shape,
                    self._onsets[fit.onset],
                    fit.misfit - least,
                ]
                for fit in sorted(self._shown, key=lambda fit: fit.misfit)[:20]
            ]
            columns = ["suspect", "best course", "onset", "misfit above the best"]
            caption = "For the last verdict. The misfit is a chi-square; noise alone adds below 20."
            run.show(Table(f"Suspects of {name}", columns, rows, caption))
