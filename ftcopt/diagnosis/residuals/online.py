"""What follows an alarm: the suspects are fitted, named and, at last, put into the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.alarms import Verdicts
from ftcopt.diagnosis.detection.suspects import Model, Suspect, channel, finite
from ftcopt.diagnosis.kalman.design import design_filter
from ftcopt.diagnosis.kalman.equations import first_samples
from ftcopt.diagnosis.kalman.exhibits import residual_chart
from ftcopt.diagnosis.kalman.innovations import InnovationTest
from ftcopt.diagnosis.kalman.online import Filter
from ftcopt.diagnosis.residuals.case import Case
from ftcopt.diagnosis.residuals.equations import FROZEN, RAMP, SIGNAL, STEP
from ftcopt.diagnosis.residuals.fits import SHAPES, least
from ftcopt.diagnosis.residuals.settings import ResidualsSettings
from ftcopt.exhibits import Table
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.loop.loop import call
from ftcopt.simulation.loop.routines import Past, Routine, Store
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.solvers.graphs.building import column


class Isolator:
    """After an alarm, it follows a :class:`Case`.

    Each of the ``findings`` is a setting of two changes to a suspect: the one that the filter's
    model has taken in, and the one that the present alarm points to.
    """

    def __init__(
        self, context: Context, loop: Loop, settings: ResidualsSettings, items: Sequence[Suspect]
    ) -> None:
        self.context, self.items, self.loop = context, items, loop
        self.plant = plant = context.plant
        # The signals of an input or an output named "model" start in the same way.
        clash = "model" in (*plant.inputs, *plant.outputs)
        self._model = context.name + ".detector" * clash + ".model"
        self._write_findings(loop, Model(plant, Estimates(context, loop, settings.observer)))
        tuning = design_filter(context, settings)
        self.tracker = tracker = Filter(context, loop, tuning, self._model)
        tracker.publish(tracker.nominal.estimate)
        self.test = InnovationTest(context, loop, tracker)
        self.verdicts = Verdicts(context, loop, self.test.alarm, items)
        self._write_sent(loop)
        self._case = Case(tuning, items, self.test.windows[-1], settings.patience, settings.adapt)
        self._result = loop.setting(np.zeros(self._case.result.size))
        self._due, self._next, self._earliest = map(loop.setting, (np.inf, 0, 0))
        self._store, self._unused = Store(self._case.first_store), loop.setting(0)
        self._open()
        self._conclude(self._judge())
        loop.on_start(self._start)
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

    def _routine(self, build: Any, given: ca.SX, past: Past | None = None) -> Routine:
        # Its work is on long vectors, which CasADi's own loops do as fast as compiled code.
        return Routine(build, self._store, given, past, worth_compiling=False)

    def _open(self) -> None:
        loop, plant, alarm, case = self.loop, self.plant, self.test.alarm, self._case
        first = ca.fmin(ca.fmax(loop.count - case.reach, self._earliest), loop.count)
        afresh = (self._earliest == 0) * (first < first_samples(plant))
        first *= 1 - afresh
        parts = [channel(plant, "actuator", u, e) for u in plant.inputs for e in ("gain", "bias")]
        given = case.opening.join(
            count=loop.count,
            time=loop.time,
            first=first,
            afresh=afresh,
            spread=loop.memory(self.tracker.first_spread),
            known=column(*map(self.tracker.model.believed, parts)),
        )
        call(loop, 1, self._unused, self._routine(case.open, given), alarm.raised)
        changes = [(self._next, first), (self._due, loop.count), self.verdicts.reset]
        loop.transition(1, changes, after=alarm.raised)
        earliest = ca.fmax(loop.count - self.test.windows[-1], self._earliest)
        changes = [(self._due, np.inf), (self._earliest, earliest)]
        changes += [(finding, column(finding[0], 0)) for finding in self.findings.values()]
        loop.transition(1, changes, after=alarm.ended)

    def _judge(self) -> Transition:
        loop, plant, own, case = self.loop, self.plant, self.context.name, self._case
        names = [*(f"{own}.{x}" for x in plant.states), *(f"{own}.{u}.sent" for u in plant.inputs)]
        names += [f"{y}.measured" for y in plant.outputs]
        names += [f"{own}.{y}.residual" for y in plant.outputs]
        past = Past(names, case.reach + int(first_samples(plant)) + 2)
        adding = self._routine(case.add, loop.count + 1 - self._next, past)
        added = call(loop, loop.count >= self._due, self._unused, adding)
        given = case.judging.join(count=loop.count, time=loop.time, told=self.verdicts.told)
        return call(loop, 1, self._result, self._routine(case.judge, given), added)

    def _conclude(self, judged: Transition) -> None:
        loop, verdicts, now = self.loop, self.verdicts, self._case.result.split(self._result)
        loop.transition(1, [(self._due, now.due), (self._next, loop.count + 1)], after=judged)
        single = ca.sum1(now.kept) == 1
        changes, touched = (
            dict.fromkeys(self.findings, ca.SX(0)),
            dict.fromkeys(self.findings, ca.SX(0)),
        )
        for item, chosen in zip(self.items, (single * now.kept).elements(), strict=True):
            for part, change in self._changes(item, now.weights, loop.time - now.onset).items():
                changes[part] = changes[part] + ca.if_else(chosen, change, 0)
                touched[part] = touched[part] + chosen
        found = self.findings.items()
        suggested = [(finding, column(finding[0], changes[part])) for part, finding in found]
        loop.transition(now.suggests, suggested, reason=self._keep_table, after=judged)
        loop.transition(now.news * now.old, [(verdicts.told, now.kept)], after=judged)
        best, news = least(ca.if_else(now.kept, now.scores, np.inf)), now.news * (1 - now.old)
        verdicts.tell(news, judged, now.kept, now.onset, self._kept, single, head=best)
        adopted = [
            (f, column(f[0] + changes[part], f[1] * (1 - touched[part]))) for part, f in found
        ]
        revised = self.tracker.revise(now.adopts, judged, adopted, now.error)
        afresh = [*self.test.restart(), (self._earliest, loop.count + 1)]
        loop.transition(
            1, afresh, "estimated", self._allowed, after=revised, observer=self.context.name
        )

    def _changes(self, item: Suspect, weights: ca.SX, age: ca.SX) -> dict[Suspect, ca.SX]:
        """What a fit adds to the values in the filter's model, as of now."""
        change = weights[STEP] + weights[RAMP] * age
        if not item.effect:
            return {item: change}
        gain, share = channel(self.plant, item.place, item.target, "gain"), weights[SIGNAL]
        if item.place == "actuator":
            return {item: change, gain: share}
        had_gain, had_bias = (self.loop.read(f"{self._model}.{p.name}") for p in (gain, item))
        dead, reading = (
            ca.logic_or(weights[FROZEN], share == 1),
            self.loop.read(f"{item.target}.measured"),
        )
        # The profile was the faulty reading, of which the error is this share.
        return {
            item: ca.if_else(dead, finite(reading - had_bias), change),
            gain: ca.if_else(dead, -had_gain, had_gain * share / (1 - share)),
        }

    def _found(self, run: Run, key: str) -> np.ndarray:
        return run.get(self._result)[self._case.result.at[key]]

    def _kept(self, run: Run) -> list[Suspect]:
        order, kept = (
            np.argsort(self._found(run, "scores"), kind="stable"),
            self._found(run, "kept"),
        )
        return [self.items[j] for j in order if kept[j]]

    def _allowed(self, run: Run) -> tuple[str, dict[str, Any]]:
        name, [item] = self.context.name, self._kept(run)
        parts = (
            [item, channel(self.plant, item.place, item.target, "gain")] if item.effect else [item]
        )
        values = {part.name: run[f"{name}.{part.name}"] for part in parts}
        said = ", ".join(f"{key} = {value:.4g}" for key, value in values.items())
        return f"{name}: the model now allows for {said}", {"values": values}

    def _start(self, run: Run) -> None:
        self._table = np.zeros((0, 3))

    def _keep_table(self, run: Run) -> None:
        self._table = self._found(run, "table").reshape(-1, 3)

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
        if len(table := self._table):
            misfits, shapes, onsets = table.T
            rows = [
                [self.items[j].label, SHAPES[int(shapes[j])], onsets[j], misfits[j] - misfits.min()]
                for j in np.argsort(misfits, kind="stable")[:20]
            ]
            columns = ["suspect", "best profile", "onset", "misfit above the best"]
            caption = "For the last verdict. The misfit is a chi-square; noise alone adds below 20."
            run.show(Table(f"Suspects of {name}", columns, rows, caption))
