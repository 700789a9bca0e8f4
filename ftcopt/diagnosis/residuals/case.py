"""What follows an alarm, as three functions of one store: open a case, add a sample, and judge."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.alarms import NEVER
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.diagnosis.kalman.equations import LEAST_MEMORY, strides
from ftcopt.diagnosis.residuals.equations import FROZEN, PROFILES, Gains, Likelihoods
from ftcopt.diagnosis.residuals.fits import SHAPES, Fits, least
from ftcopt.solvers.graphs.building import Layout
from ftcopt.solvers.graphs.control import defined, every, one_hot, some

# The fit looks this many of the longest windows back from the alarm, and as far ahead.
REACH = 4
LEAST_PATIENCE = 16
# It reaches over at least this many readings of an analyser, and waits for a quarter of them.
LEAST_READINGS = 24
LATE_ONSETS = 40


class Case:
    """Fits the suspects at ever longer intervals until one is named.

    The ``result`` of judging has the sample at which that is ``due`` again, and the suspects that
    are ``kept``. With ``news`` they are to be told, unless the fault is an ``old`` one. If it
    ``suggests`` or ``adopts`` the best, that has an ``onset``, the profiles' ``weights``, and the
    ``error`` that it has left in the estimate. ``table`` has each one's misfit, shape and onset.
    """

    def __init__(
        self,
        tuning: FilterDesign,
        items: Sequence[Suspect],
        window: int,
        patience: float | None,
        adapt: bool,
    ) -> None:
        self._tuning, self._items, self._adapt = tuning, items, adapt
        self.plant = plant = tuning.model.plant
        step, self._stride = plant.sample_time, round(strides(plant).max())
        # The samples that a fault may need to show at all.
        self._late = round(max((d.length for d in plant.ode.dead_times), default=0) / step)
        slowest = LEAST_READINGS * self._stride
        usual = max(plant.scales.time, max(LEAST_PATIENCE, slowest / 4) * step) + self._late * step
        self._patience = usual if patience is None else patience
        self.reach = reach = max(REACH * window, slowest) + 2 * self._late
        back = np.concatenate([np.arange(0, 3, 0.25), np.geomspace(3, reach, 30).round()])
        if unseen := self._late + self._stride - 1:
            back = np.append(back, np.linspace(0, 2 * unseen, LATE_ONSETS).round())
        self._onsets = np.unique(-back)
        self._past_knots = np.unique(-np.append(0, np.geomspace(1, reach, 12).round()))
        self._later_knots = np.unique(np.geomspace(1, reach, 14).round())
        n, count = len(plant.states), len(items)
        self.opening = Layout(
            count=1, time=1, first=1, afresh=1, spread=n, known=2 * len(plant.inputs)
        )
        self.judging = Layout(count=1, time=1, told=count)
        self.result = Layout(
            **dict.fromkeys(("due", "news", "old", "suggests", "adopts", "onset"), 1),
            kept=count,
            scores=count,
            weights=len(PROFILES),
            error=n,
            table=(3, count),
        )

    @cached_property
    def _sums(self) -> Likelihoods:
        knots = len(self._past_knots) + len(self._later_knots)
        return Likelihoods(Gains(self._tuning, self._items), len(self._onsets), knots)

    @cached_property
    def _store(self) -> Layout:
        own = ("alarm", "alarm_time", "end", "streak", "judged", "adopted", "adopted_until")
        count, known = len(self._items), self.opening.shapes["known"]
        return Layout(**self._sums.shapes, **dict.fromkeys(own, 1), latest=count, known=known)

    def first_store(self) -> Array:
        """Before the first case."""
        first = np.zeros(self._store.size)
        first[self._store.at["adopted_until"]] = NEVER
        return first

    def open(self) -> ca.Function:
        """Begin at the sample ``first``; ``afresh`` with the ``spread`` of the first guess."""

        def open(store: ca.MX, given: ca.MX) -> list[Any]:
            old, now, tuning = self._store.split(store), self.opening.split(given), self._tuning
            s = {key: ca.MX.zeros(*shape) for key, shape in self._store.shapes.items()}
            ages, later = np.append(self._onsets, self._past_knots), self._later_knots
            s["places"] = ca.vertcat(
                ca.fmax(now.count + ages, now.first), NEVER * np.ones(len(later))
            )
            s["times"] = ca.vertcat(
                np.full(len(ages), -NEVER), now.time + later * self.plant.sample_time
            )
            settled = ca.DM(tuning.P - tuning.K @ tuning.C @ tuning.P)
            s["P"] = ca.if_else(now.afresh, ca.densify(ca.diag(now.spread**2)), settled)
            s["still_since"] += NEVER
            s |= {"alarm": now.count, "alarm_time": now.time, "end": now.count + self.reach}
            s |= {"known": now.known, "adopted": old.adopted, "adopted_until": old.adopted_until}
            return [self._store.join(**s), 0]

        return defined("open", open, self._store.size, self.opening.size)

    def add(self) -> ca.Function:
        """Take in a row of the past."""

        def add(store: ca.MX, _: ca.MX, row: ca.MX) -> list[Any]:
            self._sums.add(s := self._store.split(store), row)
            return [self._store.join(**vars(s)), 0]

        return defined("add", add, self._store.size, 1, self._sums.row.size)

    def judge(self) -> ca.Function:
        """Say what the samples so far show."""
        return defined("judge", self._judge, self._store.size, self.judging.size)

    def _judge(self, store: ca.MX, given: ca.MX) -> list[ca.MX]:
        s, now, sums = self._store.split(store), self.judging.split(given), self._sums
        verdict, count, age = Fits(sums).verdict(s), len(self._items), now.count - s.alarm
        # Between an analyser's readings there is nothing new to judge.
        waits = (self._stride > 1) * (s.freedom == s.judged) * (now.count < s.end)
        onsets = ca.hcat([one_hot(verdict.fits[2, j], sums.onsets) for j in range(count)])
        times, kept = onsets.T @ s.times[: sums.onsets], (1 - waits) * verdict.kept
        # What dates from the last change of the model is that estimate's error, not a new fault.
        old = some(kept) * (
            ca.dot(least(ca.if_else(kept, verdict.scores, np.inf)), times) <= s.adopted_until
        )
        kept *= ca.if_else(old, one_hot(s.adopted, count), 1)
        best = least(ca.if_else(kept, verdict.scores, np.inf))
        fit, single = verdict.fits @ best, ca.sum1(kept) == 1
        streak = ca.if_else(every(kept == s.latest), s.streak + 1, 1)
        s.streak, s.latest = ca.if_else(waits, s.streak, streak), ca.if_else(waits, s.latest, kept)
        # One name is worth telling at once; a list only when waiting has not shortened it.
        ripe = (s.streak >= 2) * ca.fmax(single, now.time - s.alarm_time >= self._patience)
        news = some(kept) * ca.fmax(ripe, now.count >= s.end)
        news *= 1 - some(now.told) * every(now.told <= kept)
        shortest = max(LEAST_MEMORY, LEAST_READINGS * self._stride // 2) + self._late
        end = ca.fmin(now.count + ca.fmax(3 * age, shortest), s.alarm + self.reach)
        s.end, s.judged = ca.if_else(news * single, end, s.end), s.freedom
        due = ca.fmin(now.count + 1 + (1 - waits) * ca.floor(age / 6), s.end)
        lasting = (fit[1] != SHAPES.index("drift")) * (fit[3 + FROZEN] == 0)
        adopts = self._adapt * (now.count >= s.end) * single * verdict.exact * lasting
        s.adopted = ca.if_else(adopts, ca.dot(best, ca.DM(range(count))), s.adopted)
        s.adopted_until = ca.if_else(adopts, now.time + 4 * self.plant.sample_time, s.adopted_until)
        result = self.result.join(
            due=ca.if_else(now.count < s.end, due, np.inf),
            news=news,
            old=old,
            suggests=ca.fmax(news, single * every(now.told == kept)),
            adopts=adopts,
            onset=ca.dot(best, times),
            kept=kept,
            scores=verdict.scores,
            weights=fit[3:],
            error=sums.state_error(s, best, onsets @ best, fit[3:]),
            table=ca.vertcat(verdict.fits[:2, :], times.T),
        )
        return [self._store.join(**vars(s)), result]
