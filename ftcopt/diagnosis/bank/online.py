"""The running observer bank. Python wakes only when its verdict changes."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.bank.design import BankDesign
from ftcopt.diagnosis.bank.equations import between, fit, midpoints, nearest, sign_changes
from ftcopt.diagnosis.detection.alarms import Alarm, Verdicts, write_own
from ftcopt.diagnosis.detection.isolability import Signatures
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.kalman.online import Copy, Filter
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column

# A suspect is cleared when its line misses zero by this many standard deviations more than the
# best one's, and by this share of the nominal error, which is what interpolation may get wrong.
CLEARED = 3.5
SLACK = 0.02
# Even the best is cleared when it misses by the threshold and this share of the nominal error.
MISS = 0.1
# Within this many standard deviations, an estimate is smoothed this many times longer.
BAND = 3.0
AVERAGED = 4.0


class BankBlock:
    """``errors[j][i]`` is the smoothed, scaled error of the observer at suspect j's bound i.

    A verdict is a number. For the sign test it is 1 + the flagged interval, counted through all
    the suspects; otherwise it has a bit for each suspect that is not cleared. 0 is no verdict.
    """

    def __init__(self, context: Context, loop: Loop, bank: BankDesign) -> None:
        plant, tuning, settings = context.plant, bank.tuning, bank.settings
        self.context, self.loop, self.bank = context, loop, bank
        self.tracker = tracker = Filter(context, loop, tuning)
        self._sign = settings.isolation == "sign"
        self._interpolate = not self._sign if settings.interpolate is None else settings.interpolate
        spread = np.sqrt(np.diag(tuning.covariance()))

        def error(copy: Copy) -> ca.SX:
            return -tracker.running_mean(copy, bank.weight)[1] * spread

        nominal = error(tracker.nominal)
        self.copies = [
            [tracker.nominal if v == item.nominal else tracker.copy({item: v}) for v in bounds]
            for item, bounds in zip(bank.items, bank.bounds, strict=True)
        ]
        self.errors = [
            [nominal if copy is tracker.nominal else error(copy) for copy in row]
            for row in self.copies
        ]
        self._size = ca.norm_2(bank.whiten @ nominal)
        residual = ca.norm_2(nominal * tuning.noise * tracker.growth)
        # The lead over a smoothed copy is a rate in which noise does not drown the fault.
        behind = loop.memory(0)
        loop.update(behind, behind + bank.weight * (residual - behind))
        if settings.threshold:
            level = residual / settings.threshold
        else:
            level = self._size / bank.limit / ca.mmax(tracker.widening(context, bank.weight))
        shown = loop.hold(column(residual, (residual - behind) / bank.smoothing, level))
        later = [*plant.states, *(item.name for item in bank.items)]
        write_own(context, loop, "residual", shown[0], later)
        self.auxiliary = write_own(context, loop, "auxiliary", shown[1], later)
        calm = bank.settles + bank.smoothing
        self.alarm = Alarm(
            context,
            loop,
            shown[2],
            calm,
            lambda _: "the readings do not fit the model",
            later,
            tracker.armed,
        )
        self.verdicts = Verdicts(context, loop, self.alarm)
        self._chosen, self._interval, self._told = map(loop.setting, (-1, 0, 0))
        self._not_before = loop.setting(-np.inf)
        kept, values, fitting = self._by_distance()
        self._kept = loop.probe(kept)
        verdict = ca.dot(kept[: bank.nameable], 2.0 ** np.arange(bank.nameable))
        if self._sign:
            verdict, values, fitting = self._by_sign()
        self._wake_for(verdict * self.alarm.on)
        self._values = loop.probe(values)
        self._publish(values, fitting)
        loop.on_start(lambda _: self.verdicts.reset())
        wait = 2 * calm if settings.hold is None else 0.0
        self.alarm.listen(loop, lambda run: run.set(self._not_before, run.time + wait), self._close)

    def _fit(self, j: int) -> tuple[ca.SX, ca.SX]:
        """For each of suspect j's intervals, the estimate and the error that remains there."""
        bounds, errors = self.bank.bounds[j], [self.bank.whiten @ e for e in self.errors[j]]
        added = j >= self.bank.listed
        values, distances = fit(bounds, errors, extended=added or not self._sign)
        return values if added or self._interpolate else midpoints(bounds), distances

    def _by_distance(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """For each suspect: whether it is kept, its estimate, and whether that may be used."""
        found = [nearest(*self._fit(j)) for j in range(len(self.errors))]
        values, misses = zip(*found, strict=True)
        miss = column(*misses)
        fitting = miss <= self.bank.limit + MISS * self._size
        margin = CLEARED + self.bank.disturbed + SLACK * self._size
        kept = fitting * (miss**2 <= ca.mmin(miss[: self.bank.nameable]) ** 2 + margin**2)
        return kept, column(*values), fitting

    def _by_sign(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        seen = np.abs(Signatures(self.context.plant, self.bank.items).moving).max(axis=0).T
        flagged = column(*map(sign_changes, self.errors[: self.bank.listed], seen))
        rows = [self._fit(j)[0] for j in range(len(self.errors))]
        values = [ca.dot(row, self._interval == ca.DM(np.arange(row.numel()))) for row in rows]
        number = ca.dot(flagged, 1.0 + np.arange(flagged.numel()))
        return number * (ca.sum1(flagged) == 1), column(*values), ca.SX.ones(len(values))

    def _wake_for(self, verdict: ca.SX) -> None:
        loop = self.loop
        last, since = loop.memory(0), loop.memory(loop.time)
        began = ca.if_else(verdict == last, since, loop.time)
        loop.update(last, verdict)
        loop.update(since, began)
        self._verdict = loop.probe(verdict)
        stood = loop.time - began >= self.bank.hold * (1 - 1e-9)
        stood *= loop.time >= self._not_before
        loop.wake_when(stood * (verdict != self._told), self._decide)

    def _publish(self, values: ca.SX, fitting: ca.SX) -> None:
        """The chosen suspect's estimate, which is held while it fits badly, and the states."""
        loop, bank, tracker = self.loop, self.bank, self.tracker
        believed = column(*map(tracker.model.believed, bank.items))
        chosen = self._chosen == ca.DM(np.arange(len(bank.items)))
        last = loop.memory([item.nominal for item in bank.items])
        if self._interpolate:
            # Changes that noise could make are averaged further; larger ones pass at once.
            band = BAND / np.maximum(np.linalg.norm(bank.effects, axis=1), 1e-300)
            band = np.minimum(band, [np.ptp(bounds) / 20 for bounds in bank.bounds])
            calm = last + bank.weight / AVERAGED * (values - last)
            values = ca.fmin(ca.fmax(calm, values - band), values + band)
        held = loop.hold(ca.if_else(fitting, values, last))
        loop.update(last, held)
        x = tracker.nominal.estimate
        for j, (item, bounds) in enumerate(zip(bank.items, bank.bounds, strict=True)):
            value = ca.if_else(chosen[j], held[j], believed[j])
            loop.write(f"{self.context.name}.{item.name}", value, item.unit(self.context.plant))
            states = between(bounds, [copy.estimate for copy in self.copies[j]], held[j])
            x = ca.if_else(chosen[j], states, x)
        tracker.publish(x)

    def _decide(self, run: Run) -> None:
        bank, verdict = self.bank, int(run.get(self._verdict)[0])
        run.set(self._told, verdict)
        if self._sign:
            places = [(j, i) for j, b in enumerate(bank.bounds) for i in range(len(b) - 1)]
            if verdict and places[verdict - 1] != (run.get(self._chosen), run.get(self._interval)):
                j, i = places[verdict - 1]
                run.set(self._interval, i)
                self._name(run, j, interval=bank.bounds[j][i : i + 2].tolist())
            return
        kept = [j for j in range(len(bank.items)) if verdict >> j & 1]
        named, told = [bank.items[j] for j in kept], self.verdicts.told
        if not named:
            if told and run.get(self.alarm.on)[0]:
                self.verdicts.reset()
                reason = f"{self.context.name}: no single suspect explains the readings any more"
                run.event("not-isolated", reason, observer=self.context.name)
        elif not (told and set(told) <= set(named)):
            if len(kept) == 1:
                self._name(run, kept[0])
            else:
                self._list(run, named)

    def _rivals(self, run: Run) -> list[Suspect]:
        """The sensors that a verdict cannot name, but which explain the readings as well."""
        first, kept = self.bank.nameable, run.get(self._kept)
        return [item for j, item in enumerate(self.bank.items) if j >= first and kept[j]]

    def _list(self, run: Run, named: list[Suspect]) -> None:
        run.set(self._chosen, -1)
        self.verdicts.tell(run, named + self._rivals(run), onset=self._onset(run))
        self.verdicts.told = named

    def _name(self, run: Run, j: int, **details: Any) -> None:
        item, value, rivals = self.bank.items[j], float(run.get(self._values)[j]), self._rivals(run)
        if rivals and self.bank.settings.suspects is None:
            self._list(run, [item])
            return
        run.set(self._chosen, j)
        note = f", with {item.name} = {value:.4g} so far"
        if rivals:
            labels = " or ".join(rival.label for rival in rivals)
            note += f", if the sensors are sound: {labels} would explain the readings as well"
            details["candidates"] = [other.target for other in (item, *rivals)]
        elif all(other.place != "sensor" for other in self.bank.items):
            note += "; the sensors are taken to be sound, as none is among the suspects"
        self.verdicts.tell(run, [item], note, value=value, onset=self._onset(run), **details)

    def _onset(self, run: Run) -> float:
        """The last time before the alarm at which the residual was still well down in the noise."""
        times, raised = run.column("t"), self.alarm.events(run, "alarm")[-1]["time"]
        quiet = (run.column(self.alarm.level) < 1 / 3) & (times <= raised)
        return float(times[quiet][-1]) if quiet.any() else float(run.times[0])

    def _close(self, run: Run) -> None:
        run.set(self._chosen, -1)
        self.verdicts.reset()
