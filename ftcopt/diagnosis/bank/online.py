"""The running observer bank. It decides only when its verdict changes."""

from __future__ import annotations

import itertools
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
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.control import every, first_of, one_hot, some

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
        self.verdicts = Verdicts(context, loop, self.alarm, bank.items)
        self._chosen, self._interval, self._told = map(loop.setting, (-1, 0, 0))
        self._not_before = loop.setting(-np.inf)
        kept, values, fitting = self._by_distance()
        verdict = ca.dot(kept[: bank.nameable], 2.0 ** np.arange(bank.nameable))
        if self._sign:
            verdict, values, fitting = self._by_sign()
        self._decide(self._stood(verdict * self.alarm.on), kept, shown[2])
        self._values = loop.probe(values)
        self._publish(values, fitting)
        wait = 2 * calm if settings.hold is None else 0.0
        loop.transition(1, [(self._not_before, loop.time + wait)], after=self.alarm.raised)
        loop.transition(1, [(self._chosen, -1), self.verdicts.reset], after=self.alarm.ended)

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

    def _stood(self, verdict: ca.SX) -> Transition:
        """Takes a new verdict in, once it has stood for a while."""
        loop = self.loop
        last, since = loop.memory(0), loop.memory(loop.time)
        began = ca.if_else(verdict == last, since, loop.time)
        loop.update(last, verdict)
        loop.update(since, began)
        stood = loop.time - began >= self.bank.hold * (1 - 1e-9)
        stood *= loop.time >= self._not_before
        return loop.transition(stood * (verdict != self._told), [(self._told, verdict)])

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

    def _decide(self, stood: Transition, kept: ca.SX, level: ca.SX) -> None:
        loop, bank, told = self.loop, self.bank, self.verdicts.told
        count, changes = len(bank.items), []
        if self._sign:
            places = [(j, i) for j, b in enumerate(bank.bounds) for i in range(len(b) - 1)]
            flagged = self._told == ca.DM(np.arange(1, len(places) + 1))
            j, i = (ca.dot(flagged, ca.DM(side)) for side in zip(*places, strict=True))
            news = (self._told > 0) * ca.logic_or(j != self._chosen, i != self._interval)
            flags, changes = one_hot(j, count), [(self._interval, i)]
        else:
            flags = ca.fmod(ca.floor(self._told / 2.0 ** np.arange(count)), 2)
            reason = f"{self.context.name}: no single suspect explains the readings any more"
            loop.transition(
                (self._told == 0) * some(told) * self.alarm.on,
                [self.verdicts.reset],
                "not-isolated",
                reason,
                after=stood,
                observer=self.context.name,
            )
            news = some(flags) * (1 - some(told) * every(told <= flags))
        # Rivals are the sensors that a verdict cannot name, but which explain the readings as well.
        rivals = kept * (np.arange(count) >= bank.nameable)
        alone = (ca.sum1(flags) == 1) * (1 - some(rivals) * (bank.settings.suspects is None))
        self._named, self._rivals = loop.setting(np.zeros(count)), loop.setting(np.zeros(count))
        changes += [(self._named, flags), (self._rivals, rivals)]
        changes += [(self._chosen, ca.if_else(alone, first_of(flags), -1))]
        found = loop.transition(news, changes, after=stood)
        # The onset is the last time before the alarm with the residual well down in the noise.
        quiet, onset = loop.memory(loop.time), loop.setting(0)
        loop.update(quiet, ca.if_else(level < 1 / 3, loop.time, quiet))
        loop.transition(1, [(onset, quiet)], after=self.alarm.raised)
        single, doubted = self._chosen >= 0, some(self._rivals)
        self.verdicts.tell(1, found, self._named, onset, self._shown, single, doubted, self._note)

    def _flagged(self, run: Run, flags: ca.SX) -> list[Suspect]:
        return list(itertools.compress(self.bank.items, run.get(flags)))

    def _shown(self, run: Run) -> list[Suspect]:
        return self._flagged(run, self._named) + self._flagged(run, self._rivals)

    def _note(self, j: int, run: Run) -> tuple[str, dict[str, Any]]:
        item, value = self.bank.items[j], float(run.get(self._values)[j])
        note, details = f", with {item.name} = {value:.4g} so far", dict[str, Any](value=value)
        if self._sign:
            i = int(run.get(self._interval)[0])
            details["interval"] = self.bank.bounds[j][i : i + 2].tolist()
        if rivals := self._flagged(run, self._rivals):
            labels = " or ".join(rival.label for rival in rivals)
            note += f", if the sensors are sound: {labels} would explain the readings as well"
            details["candidates"] = [other.target for other in (item, *rivals)]
        elif all(other.place != "sensor" for other in self.bank.items):
            note += "; the sensors are taken to be sound, as none is among the suspects"
        return note, details
