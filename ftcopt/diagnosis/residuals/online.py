"""What follows an alarm: the suspects are fitted, named and, at last, put into the model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.alarms import Verdicts
from ftcopt.diagnosis.detection.suspects import Model, Suspect, channel
from ftcopt.diagnosis.kalman.design import design_filter
from ftcopt.diagnosis.kalman.equations import LEAST_MEMORY, first_samples, strides
from ftcopt.diagnosis.kalman.exhibits import residual_chart
from ftcopt.diagnosis.kalman.innovations import InnovationTest
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.diagnosis.residuals import equations
from ftcopt.diagnosis.residuals.equations import FROZEN, RAMP, SIGNAL, STEP, Hypothesis, Samples
from ftcopt.diagnosis.residuals.settings import ResidualsSettings
from ftcopt.exhibits import Table
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.loop.run import look_back
from ftcopt.solvers.graphs.building import column

# The fit looks this many of the longest windows back from the alarm, and as far ahead.
REACH = 4
BATCH = 64
LEAST_PATIENCE = 16
# It reaches over at least this many readings of an analyser, and waits for a quarter of them.
LEAST_READINGS = 24
LATE_ONSETS = 40


class Isolator:
    """After an alarm, fits the suspects at ever longer intervals until one is named.

    Each of the ``findings`` is a setting of two changes to a suspect: the one that the filter's
    model has taken in, and the one that the present alarm points to.
    """

    def __init__(
        self, context: Context, loop: Loop, settings: ResidualsSettings, items: Sequence[Suspect]
    ) -> None:
        self.context, self.items, self.adapt = context, items, settings.adapt
        self.plant = plant = context.plant
        step, self._stride = plant.sample_time, round(strides(plant).max())
        # The samples that a fault may need to show at all.
        self._late = round(max((d.length for d in plant.ode.dead_times), default=0) / step)
        slowest = LEAST_READINGS * self._stride
        patience = (
            max(plant.scales.time, max(LEAST_PATIENCE, slowest / 4) * step) + self._late * step
        )
        self.patience = patience if settings.patience is None else settings.patience
        # The signals of an input or an output named "model" start in the same way.
        clash = "model" in (*plant.inputs, *plant.outputs)
        self._model = context.name + ".detector" * clash + ".model"
        self._write_findings(loop, Model(plant, Estimates(context, loop, settings.observer)))
        tuning = design_filter(context, settings)
        self.tracker = tracker = Filter(context, loop, tuning, self._model)
        tracker.publish(tracker.nominal.estimate)
        self.test = InnovationTest(context, loop, tracker)
        self.verdicts = Verdicts(context, loop, self.test.alarm)
        self.reach = max(REACH * self.test.windows[-1], slowest) + 2 * self._late
        if plant.ode.auxiliary:
            # These estimates are no columns of the results, but the fit looks back at them.
            lags = loop.probe(loop.read(*(f"{context.name}.{x}" for x in plant.ode.auxiliary)))
            loop.wake_when(1, partial(self._keep_lags, lags))
        parts = [channel(plant, "actuator", u, e) for u in plant.inputs for e in ("gain", "bias")]
        self._known = loop.probe(column(*map(tracker.model.believed, parts)))
        self._spread = loop.memory(tracker.first_spread)
        self._write_sent(loop)
        self._due = loop.setting(np.inf)
        loop.wake_when(loop.count >= self._due, self._evaluate)
        loop.on_start(self._start)
        self.test.alarm.listen(loop, self._open, self._close)
        loop.on_finish(self._finish)

    def _write_findings(self, loop: Loop, known: Model) -> None:
        self.findings: dict[Suspect, ca.SX] = {}
        for item in self.items:
            parts = [channel(self.plant, item.place, item.target, "gain")] if item.effect else []
            for part in (*parts, item):
                self.findings[part] = finding = loop.setting([0, 0])
                # Findings add to what others say, so that an announcement still counts.
                value, unit = known.believed(part) + finding[0], part.unit(self.plant)
                loop.write(f"{self._model}.{part.name}", value, record=False)
                loop.write(f"{self.context.name}.{part.name}", value + finding[1], unit)

    def _write_sent(self, loop: Loop) -> None:
        """Record the mean of each command over the interval before the sample."""
        sent, steady = self.tracker.sent, self.plant.operating_point.u
        mean = loop.memory(steady)
        loop.update(mean, sent)
        continuous = any(controller.continuous for controller in self.context.controllers.values())
        if continuous or self.plant.ode.rates:
            total = loop.state(0 * steady, self.plant.scales.u * self.plant.scales.slowest)
            loop.rate(total, sent - steady)
            last = loop.memory(column(0 * steady, loop.time - 1))
            loop.update(last, column(total, loop.time))
            mean = steady + (total - last[:-1]) / (loop.time - last[-1])
        for name, value in zip(self.plant.inputs, loop.hold(mean).elements(), strict=True):
            loop.write(f"{self.context.name}.{name}.sent", value, self.plant.units[name])

    @cached_property
    def _matrices(self) -> equations.Gains:
        return equations.Gains(self.tracker.tuning, self.items)

    def _start(self, run: Run) -> None:
        self._earliest, self._adopted = 0, (-1, -np.inf)
        self._shown: list[Hypothesis] = []
        self._onsets = np.zeros(0)
        self._lags: dict[int, Array] = {}
        self._kept = 2 * self.reach + int(first_samples(self.plant))
        look_back(run, self._kept)
        self.verdicts.reset()

    def _keep_lags(self, lags: ca.SX, run: Run) -> None:
        self._lags[run.count] = run.get(lags)
        self._lags.pop(run.count - self._kept - 1, None)

    def _close(self, run: Run) -> None:
        run.set(self._due, np.inf)
        self._suggest(run, {})
        self._earliest = max(run.count - self.test.windows[-1], self._earliest)

    def _open(self, run: Run) -> None:
        now, tuning = run.count, self.tracker.tuning
        self._alarm, self._end, self._streak = now, now + self.reach, 0
        self._latest: list[int] = []
        self._next = max(now - self.reach, self._earliest)
        P = tuning.P - tuning.K @ tuning.C @ tuning.P
        if self._earliest == 0 and self._next < first_samples(self.plant):
            self._next, P = 0, np.diag(run.get(self._spread) ** 2)
        past = np.arange(self._next, now + 1)

        def times(ages: Array) -> Array:
            places = np.unique(np.maximum(now + ages, self._next))
            return np.interp(places, past, run.times[past])

        back = np.concatenate([np.arange(0, 3, 0.25), np.geomspace(3, self.reach, 30).round()])
        if unseen := self._late + self._stride - 1:
            back = np.append(back, np.linspace(0, 2 * unseen, LATE_ONSETS).round())
        ahead = np.geomspace(1, self.reach, 14).round() * self.plant.sample_time
        knots = [times(-np.append(0, np.geomspace(1, self.reach, 12).round())), run.time + ahead]
        known = run.get(self._known).reshape(-1, 2)
        self._sums = equations.Likelihoods(self._matrices, times(-back), np.hstack(knots), P, known)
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
        x = rows([f"{own}.{name}" for name in (*plant.ode.declared, *plant.ode.algebraic)])
        return Samples(
            count,
            run.times[count],
            run.times[count] - run.times[np.maximum(count - 1, 0)],
            np.hstack([x, [self._lags[k] for k in range(first, end)]]) if self._lags else x,
            rows([f"{own}.{name}.sent" for name in plant.inputs]),
            rows([f"{name}.measured" for name in plant.outputs]),
            rows([f"{own}.{name}.residual" for name in plant.outputs]),
        )

    def _evaluate(self, run: Run) -> None:
        now, age, had = run.count, run.count - self._alarm, self._sums.readings
        for first in range(self._next, now + 1, BATCH):
            self._sums.add(self._samples(run, first, min(first + BATCH, now + 1)))
        self._next = now + 1
        if self._stride > 1 and self._sums.readings == had and now < self._end:
            run.set(self._due, now + 1)
            return
        verdict = self._sums.verdict()
        kept = verdict.candidates
        # What dates from the last change of the model is that estimate's error, not a new fault.
        old = bool(kept) and self._sums.onsets[kept[0].onset] <= self._adopted[1]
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
            self._shown, self._onsets = verdict.fits, self._sums.onsets
            self._suggest(run, self._changes(run, kept[0]) if len(kept) == 1 else {})
        if news:
            if old:
                self.verdicts.told = named
            else:
                self.verdicts.tell(run, named, onset=float(self._onsets[kept[0].onset]))
            if len(kept) == 1:
                least = max(LEAST_MEMORY, LEAST_READINGS * self._stride // 2) + self._late
                self._end = min(now + max(3 * age, least), self._alarm + self.reach)
        run.set(self._due, min(now + 1 + age // 6, self._end) if now < self._end else np.inf)
        if now >= self._end and len(kept) == 1 and self.adapt and verdict.exact:
            self._adopt(run, kept[0])

    def _changes(self, run: Run, fit: Hypothesis) -> dict[Suspect, float]:
        """What the fit adds to the values in the filter's model, as of now."""
        item, age = self.items[fit.suspect], run.time - self._sums.onsets[fit.onset]
        changes = {item: fit.weights[STEP] + fit.weights[RAMP] * age}
        if not item.effect:
            return changes
        gain, share = channel(self.plant, item.place, item.target, "gain"), fit.weights[SIGNAL]
        if item.place == "actuator":
            return changes | {gain: share}
        had_gain, had_bias = (run[f"{self._model}.{p.name}"] for p in (gain, item))
        if fit.weights[FROZEN] or share == 1:
            return {gain: -had_gain, item: run[f"{item.target}.measured"] - had_bias}
        # The profile was the faulty reading, of which the error is this share.
        return changes | {gain: had_gain * share / (1 - share)}

    def _suggest(self, run: Run, changes: dict[Suspect, float]) -> None:
        for part, finding in self.findings.items():
            run.set(finding, [run.get(finding)[0], changes.get(part, 0.0)])

    def _adopt(self, run: Run, fit: Hypothesis) -> None:
        if fit.shape == "drift" or fit.weights[FROZEN]:
            return
        name, changes = self.context.name, self._changes(run, fit)
        with self.tracker.revising(run, self._sums.state_error(fit)):
            for part, change in changes.items():
                run.set(self.findings[part], [run.get(self.findings[part])[0] + change, 0])
        self.test.restart(run)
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
        run.show(residual_chart(self.test, run))
        if self._shown:
            fits = sorted(self._shown, key=lambda fit: fit.misfit)[:20]
            rows = [
                [
                    self.items[f.suspect].label,
                    f.shape,
                    self._onsets[f.onset],
                    f.misfit - fits[0].misfit,
                ]
                for f in fits
            ]
            columns = ["suspect", "best profile", "onset", "misfit above the best"]
            caption = "For the last verdict. The misfit is a chi-square; noise alone adds below 20."
            run.show(Table(f"Suspects of {name}", columns, rows, caption))
