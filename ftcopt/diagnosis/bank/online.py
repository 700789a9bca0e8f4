"""The running observer bank. Python wakes only when its verdict changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import chdtri

from ftcopt.arrays import Array
from ftcopt.diagnosis.bank.design import directions
from ftcopt.diagnosis.bank.equations import between, fit, picked, sign_changes
from ftcopt.diagnosis.detection.alarms import Alarm, write_own
from ftcopt.diagnosis.detection.isolability import Signatures
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.detection.verdicts import Verdicts
from ftcopt.diagnosis.kalman.design import Tuning
from ftcopt.diagnosis.kalman.kind import write_estimates
from ftcopt.diagnosis.kalman.online import Copy, Filter
from ftcopt.plant import Plant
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


@dataclass(frozen=True)
class Layout:
    """A bank's settings with their defaults filled in.

    ``settles`` is its errors' time constant, and no verdict is told for ``wait`` after an alarm.
    """

    items: Sequence[Suspect]
    bounds: Sequence[Array]
    smoothing: float
    hold: float
    wait: float
    settles: float
    sign: bool
    interpolate: bool
    threshold: float | None

    def weight(self, plant: Plant) -> float:
        """The share of a new sample in the smoothed errors."""
        return float(-np.expm1(-plant.sample_time / self.smoothing))

    def limits(self, context: Context, tuning: Tuning) -> tuple[Array, float, float]:
        """The matrix that whitens the smoothed errors, the threshold on their norm after that,
        and the part of it which the disturbances take."""
        plant, weight = context.plant, self.weight(context.plant)
        turn = np.linalg.inv(np.linalg.cholesky(tuning.covariance(weight)))
        disturbed = float(np.linalg.norm(tuning.disturbed(weight, turn)))
        chance = min(context.false_alarm_rate * plant.sample_time, 0.5)
        return turn, float(np.sqrt(chdtri(len(turn), chance))) + disturbed, disturbed


class BankBlock:
    """``errors[j][i]`` is the smoothed, scaled error of the observer at suspect j's bound i.

    A verdict is a number. For the sign test it is 1 + the flagged interval, counted through all
    the suspects; otherwise it has a bit for each suspect that is not cleared. 0 is no verdict.
    """

    def __init__(self, context: Context, loop: Loop, tracker: Filter, layout: Layout) -> None:
        self.context, self.loop, self.tracker, self.layout = context, loop, tracker, layout
        plant, tuning = context.plant, tracker.tuning
        self._steady_spread = np.sqrt(np.diag(tuning.covariance()))
        self.nominal = self._smoothed(tracker.nominal)
        self.copies = [
            [tracker.nominal if v == item.nominal else tracker.copy({item: v}) for v in bounds]
            for item, bounds in zip(layout.items, layout.bounds, strict=True)
        ]
        self.errors = [
            [self.nominal if copy is tracker.nominal else self._smoothed(copy) for copy in row]
            for row in self.copies
        ]
        self._turn, self._limit, self._disturbed = layout.limits(context, tuning)
        self._size = ca.norm_2(self._turn @ self.nominal)
        residual = ca.norm_2(self.nominal * tuning.noise)
        # The lead over a smoothed copy is a rate in which noise does not drown the fault.
        behind = loop.memory(0)
        loop.update(behind, behind + layout.weight(plant) * (residual - behind))
        level = (
            self._size / self._limit if layout.threshold is None else residual / layout.threshold
        )
        shown = loop.hold(column(residual, (residual - behind) / layout.smoothing, level))
        later = [*plant.states, *(item.name for item in layout.items)]
        write_own(context, loop, "residual", shown[0], later)
        self.auxiliary = write_own(context, loop, "auxiliary", shown[1], later)
        calm = layout.settles + layout.smoothing
        self.alarm = Alarm(
            context, loop, shown[2], calm, lambda _: "the readings do not fit the model", later
        )
        self.verdicts = Verdicts(context, self.alarm)
        self._chosen, self._interval, self._told = (
            loop.setting(-1),
            loop.setting(0),
            loop.setting(0),
        )
        self._not_before = loop.setting(-np.inf)
        verdict, values, fitting = self._by_sign() if layout.sign else self._by_distance()
        self._wake_for(verdict * self.alarm.on)
        self._values = loop.probe(values)
        self._publish(values, fitting)
        loop.on_start(lambda _: self.verdicts.reset())
        loop.on_event(self._hear)

    def _smoothed(self, copy: Copy) -> ca.SX:
        tracker, mean = self.tracker, self.loop.memory(np.zeros(len(self._steady_spread)))
        error = -tracker.armed * copy.innovation / tracker.spread * self._steady_spread
        after = mean + self.layout.weight(self.context.plant) * tracker.present * (error - mean)
        self.loop.update(mean, after)
        return after

    def _estimates(self, bounds: Array, values: ca.SX) -> ca.SX:
        return values if self.layout.interpolate else column((bounds[:-1] + bounds[1:]) / 2)

    def _by_distance(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The verdict, each suspect's estimate, and whether that is fit to be used."""
        values, misses = [], []
        for bounds, errors in zip(self.layout.bounds, self.errors, strict=True):
            found = fit(bounds, [self._turn @ error for error in errors])
            best, miss = found.nearest()
            values.append(picked(self._estimates(bounds, found.value), best))
            misses.append(miss)
        miss = column(*misses)
        fitting = miss <= self._limit + MISS * self._size
        margin = CLEARED + self._disturbed + SLACK * self._size
        kept = fitting * (miss**2 <= ca.mmin(miss) ** 2 + margin**2)
        return ca.dot(kept, 2.0 ** np.arange(len(misses))), column(*values), fitting

    def _by_sign(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        layout, flags, values = self.layout, [], []
        seen = np.abs(Signatures(self.context.plant, layout.items).moving).max(axis=0).T
        for bounds, errors, outputs in zip(layout.bounds, self.errors, seen, strict=True):
            flags.append(sign_changes(errors, outputs))
            found = fit(bounds, [self._turn @ error for error in errors], extended=False)
            values.append(picked(self._estimates(bounds, found.value), self._interval))
        flagged = column(*flags)
        number = ca.dot(flagged, 1.0 + np.arange(flagged.numel()))
        return number * (ca.sum1(flagged) == 1), column(*values), ca.SX.ones(len(values))

    def _wake_for(self, verdict: ca.SX) -> None:
        loop = self.loop
        last, since = loop.memory(0), loop.memory(loop.time)
        began = ca.if_else(verdict == last, since, loop.time)
        loop.update(last, verdict)
        loop.update(since, began)
        self._verdict = loop.probe(verdict)
        stood = loop.time - began >= self.layout.hold * (1 - 1e-9)
        stood *= loop.time >= self._not_before
        loop.wake_when(stood * (verdict != self._told), self._decide)

    def _publish(self, values: ca.SX, fitting: ca.SX) -> None:
        """The chosen suspect's estimate, which rests while it fits badly, and the states."""
        loop, layout, tracker = self.loop, self.layout, self.tracker
        believed = column(*map(tracker.model.believed, layout.items))
        chosen = self._chosen == ca.DM(np.arange(len(layout.items)))
        last = loop.memory([item.nominal for item in layout.items])
        if layout.interpolate:
            # Changes that noise could make are averaged further; larger ones pass at once.
            weight = layout.weight(self.context.plant)
            effects = np.linalg.norm(directions(tracker.tuning, layout.items, weight), axis=0)
            band = np.minimum(
                BAND / np.maximum(effects, 1e-300), [np.ptp(b) / 20 for b in layout.bounds]
            )
            calm = last + weight / AVERAGED * (values - last)
            values = ca.fmin(ca.fmax(calm, values - band), values + band)
        held = loop.hold(ca.if_else(fitting, values, last))
        loop.update(last, held)
        x = tracker.nominal.estimate
        for j, (item, bounds) in enumerate(zip(layout.items, layout.bounds, strict=True)):
            value = ca.if_else(chosen[j], held[j], believed[j])
            loop.write(f"{self.context.name}.{item.name}", value, item.unit(self.context.plant))
            states = between(bounds, [copy.estimate for copy in self.copies[j]], held[j])
            x = ca.if_else(chosen[j], states, x)
        write_estimates(self.context, loop, tracker.tuning, x)

    def _decide(self, run: Run) -> None:
        layout, verdict = self.layout, int(run.get(self._verdict)[0])
        run.set(self._told, verdict)
        if layout.sign:
            places = [
                (j, i) for j, bounds in enumerate(layout.bounds) for i in range(len(bounds) - 1)
            ]
            if verdict and places[verdict - 1] != (run.get(self._chosen), run.get(self._interval)):
                j, i = places[verdict - 1]
                run.set(self._interval, i)
                self._name(run, j, interval=layout.bounds[j][i : i + 2].tolist())
            return
        kept = [j for j in range(len(layout.items)) if verdict >> j & 1]
        named, told = [layout.items[j] for j in kept], self.verdicts.told
        if not named:
            if told and run.get(self.alarm.on)[0]:
                self.verdicts.reset()
                reason = f"{self.context.name}: no single suspect explains the readings any more"
                run.event("not-isolated", reason, observer=self.context.name)
        elif not (told and set(told) <= set(named)):
            if len(kept) == 1:
                self._name(run, kept[0])
            else:
                run.set(self._chosen, -1)
                self.verdicts.tell(run, named, onset=self._onset(run))

    def _name(self, run: Run, j: int, **details: Any) -> None:
        run.set(self._chosen, j)
        item, value = self.layout.items[j], float(run.get(self._values)[j])
        note = f", with {item.name} = {value:.4g} so far"
        if all(other.place != "sensor" for other in self.layout.items):
            note += "; the sensors are taken to be sound, as none is among the suspects"
        self.verdicts.tell(run, [item], note, value=value, onset=self._onset(run), **details)

    def _onset(self, run: Run) -> float:
        """The last time before the alarm at which the residual was still well down in the noise."""
        times, raised = run.column("t"), self.alarm.events(run, "alarm")[-1]["time"]
        quiet = (run.column(self.alarm.level) < 1 / 3) & (times <= raised)
        return float(times[quiet][-1]) if quiet.any() else float(run.times[0])

    def _hear(self, run: Run, event: dict[str, Any]) -> None:
        if event.get("observer") != self.context.name:
            return
        if event["kind"] == "alarm":
            run.set(self._not_before, run.time + self.layout.wait)
        elif event["kind"] == "alarm-over":
            run.set(self._chosen, -1)
            self.verdicts.reset()
