"""Detection and isolation of the actuator and sensor faults that nobody announces."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.alarms import Watch
from ftcopt.diagnosis.isolability import isolability
from ftcopt.diagnosis.kalman import Filtering, show_thresholds, write_estimates
from ftcopt.diagnosis.kalman_design import LEAST_MEMORY, Tuning, tune
from ftcopt.diagnosis.kalman_filter import Filter
from ftcopt.diagnosis.residuals_fit import SIGNAL, STEP, Evidence, Gains, Hypothesis, Samples
from ftcopt.diagnosis.suspects import Suspect, channel, suspects, usual_suspects
from ftcopt.diagnosis.verdicts import Verdicts
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.settings import Names, Positive
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop import column

# An inquiry looks this many of the longest windows back from the alarm, and as far ahead.
REACH = 4
BATCH = 64


class Residuals(Filtering):
    """A Kalman filter whose residuals raise the alarm; a fit of each suspect names the cause."""

    suspects: Names | None = None
    """The inputs, outputs, declared faults and parameters that may be at fault. Default: all but
    the parameters."""
    model_error: Positive = 2.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    Less finds smaller faults, but needs a better model."""
    adapt: bool = True
    """Whether a fault that fits in full joins the model, so that the next one can be found."""

    def _suspects(self, plant: Plant) -> list[Suspect]:
        if self.suspects is None:
            return usual_suspects(plant)
        if not self.suspects:
            raise InputError("is empty; name at least one, or leave it out", "suspects")
        for name in self.suspects:
            if "." in name or name in plant.disturbances:
                raise InputError(
                    f"{name!r} cannot be one; name an input, an output, a fault or a parameter",
                    "suspects",
                )
        return suspects(plant, self.suspects, "suspects")

    def _tuning(self, context: Context) -> Tuning:
        self.checked(context)
        return tune(context, model_error=self.model_error, process_noise=self.process_noise)

    def check(self, context: Context) -> list[Exhibit]:
        items = self._suspects(context.plant)
        self._tuning(context)
        return [] if self.suspects is None else isolability(context.plant, items)

    def design(self, context: Context) -> dict[str, Any]:
        tuning, items = self._tuning(context), self._suspects(context.plant)
        found = self.described(context, tuning) | show_thresholds(context, tuning)
        context.show(*isolability(context.plant, items))
        return found | {"suspects": [item.label for item in items]}

    def connect(self, context: Context, loop: Loop) -> None:
        plant, tuning, items = context.plant, self._tuning(context), self._suspects(context.plant)
        # What it has found is added to what others say, so that an announcement still counts.
        known, found = self.model(context, loop), {}
        for item in items if self.adapt else ():
            parts = [channel(plant, item.place, item.target, "gain")] if item.effect else []
            for part in (*parts, item):
                found[part] = loop.setting(0)
                value = known.believed(part) + found[part]
                loop.write(f"{context.name}.{part.name}", value, record=False)
        tracker = self.tracker(context, loop, tuning, context.name)
        write_estimates(context, loop, tuning, tracker.nominal.estimate)
        _Inquiry(context, loop, tracker, items, found)


class _Inquiry:
    """After an alarm, weighs the suspects at ever longer intervals until the case is closed."""

    def __init__(
        self,
        context: Context,
        loop: Loop,
        tracker: Filter,
        items: Sequence[Suspect],
        found: dict[Suspect, ca.SX],
    ) -> None:
        self.context, self.tracker, self.items, self.found = context, tracker, items, found
        self.plant = plant = context.plant
        self.watch = Watch(context, loop, tracker)
        self.verdicts = Verdicts(context, self.watch.alarm)
        self.reach = REACH * self.watch.windows[-1]
        gains = [channel(plant, "actuator", name, "gain") for name in plant.inputs]
        self._gains = loop.probe(column(*map(tracker.model.believed, gains)))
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
        self._earliest = 0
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
            self._earliest = run.count - self.watch.windows[-1]

    def _open(self, run: Run) -> None:
        now, tuning = run.count, self.tracker.tuning
        self._alarm, self._end, self._streak, self._latest = now, now + self.reach, 0, []
        self._next = max(now - self.reach, self._earliest)
        P = tuning.P - tuning.K @ tuning.C @ tuning.P
        if self._earliest == 0 and self._next < LEAST_MEMORY:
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
            self._matrices, times(-back), np.concatenate(knots), P, run.get(self._gains)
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
        chosen = sorted(fit.suspect for fit in kept)
        self._streak = self._streak + 1 if chosen == self._latest else 1
        self._latest = chosen
        # One name is worth telling at once; a list only when it has stopped shrinking.
        ripe = self._streak >= 2 if len(kept) == 1 else self._streak >= 3 and age >= 4
        told, named = set(self.verdicts.told), [self.items[fit.suspect] for fit in kept]
        if kept and (ripe or now >= self._end) and not (told and told <= set(named)):
            onset = float(self._evidence.onsets[kept[0].onset])
            self.verdicts.tell(run, named, onset=onset)
            self._shown, self._onsets = verdict.fits, self._evidence.onsets
            if len(kept) == 1:
                self._end = min(now + max(3 * age, LEAST_MEMORY), self._alarm + self.reach)
        run.set(self._due, min(now + 1 + age // 4, self._end) if now < self._end else np.inf)
        if now >= self._end and len(kept) == 1:
            self._shown, self._onsets = verdict.fits, self._evidence.onsets
            if self.found and verdict.exact:
                self._adopt(run, kept[0])

    def _adopt(self, run: Run, fit: Hypothesis) -> None:
        item = self.items[fit.suspect]
        if fit.shape == "drift" or (item.place, fit.shape) == ("sensor", "stuck"):
            return
        changes = {item: fit.weights[STEP]}
        if item.effect:
            share = fit.weights[SIGNAL]
            gain = channel(self.plant, item.place, item.target, "gain")
            if item.place == "sensor":
                if abs(1 - share) < 1e-3:
                    return
                # The course was the faulty reading, so the error is this share of that.
                share *= run[f"{self.context.name}.{gain.name}"] / (1 - share)
            changes[gain] = share
        for part, change in changes.items():
            run.set(self.found[part], run.get(self.found[part]) + change)
        self.tracker.move(run, self._evidence.state_error(fit))
        self.watch.restart(run)
        self._earliest = run.count + 1
        values = {part.name: run[f"{self.context.name}.{part.name}"] for part in changes}
        said = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        reason = f"{self.context.name}: the model now allows for {said}"
        run.event("estimated", reason, observer=self.context.name, values=values)

    def _finish(self, run: Run) -> None:
        name = self.context.name
        estimates: dict[str, float] = {}
        for event in self.watch.alarm.events(run, "estimated"):
            estimates |= event["values"]
        run.results[name] = self.verdicts.figures(run) | {"estimates": estimates}
        if not run.detailed:
            return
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
