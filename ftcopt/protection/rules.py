"""Proposes trips from recorded runs: late enough to spare most, early enough for the backup."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ftcopt.arrays import Array, whole_samples
from ftcopt.protection.backups import Backup, Backups
from ftcopt.protection.bench import Outcome
from ftcopt.protection.modes import Trial
from ftcopt.protection.scheme import Rule, Watched
from ftcopt.protection.today import rounded
from ftcopt.supervisor.trips import SMOOTHING

# A trip point lies this share of the way short of the latest that works, and this many standard
# deviations of the noise. It is as many of those beyond the highest value of any healthy run.
RESERVE, SIGMAS = 0.1, 2.5
# Against one trial saved: a needless trip, looking ahead, and a condition.
NEEDLESS, AHEAD, GATED = 0.12, 0.25, 0.6
# The user's own scenarios count for so many trials.
OWN = 4


def weight(trial: Trial) -> float:
    """What it counts for."""
    return OWN if trial.own else 1


def judged(outcome: Outcome, watched: Watched, ahead: float) -> Array:
    """The values that a trip would have judged in this run."""
    values, times = outcome.signals[watched.text], outcome.signals["t"]
    if not ahead or len(times) < 2:
        return values
    step = times[1] - times[0]
    share = 1 - math.exp(-step / (SMOOTHING * ahead))
    lagged = lfilter([share], [1, share - 1], values - values[0])
    return values + ahead * np.diff(lagged, prepend=0) / step


def _peak(outcome: Outcome, values: Array, gate: Watched | None, until: float = np.inf) -> float:
    count = int(np.searchsorted(outcome.signals["t"], min(until, outcome.ended), "right"))
    opened = outcome.signals[gate.text][:count] > 0 if gate else True
    return float(np.max(values[:count], initial=-np.inf, where=opened))


def fires(rule: Rule, outcome: Outcome) -> bool:
    """Whether the rule would have tripped in this run."""
    values = rule.sign * judged(outcome, rule.watched, rule.ahead)
    return _peak(outcome, values, rule.gate) > rule.sign * rule.level


@dataclass
class Proposer:
    """``outcomes`` are those of all trials under the scheme so far; the first is at rest."""

    backups: Backups
    outcomes: Mapping[Trial, Outcome]
    watched: Sequence[Watched]
    gates: Sequence[Watched]
    looks_ahead: bool

    def proposals(self, lost: Sequence[Trial], tried: Sequence[Backup]) -> list[Rule]:
        """Rules that save some of the ``lost`` with one of these backups, the best first."""
        plant, backups = self.backups.plant, self.backups
        step = plant.sample_time
        # The trip needs its delay, and is given one sample more.
        spare = (whole_samples(backups.today.delay, step) + 1) * step
        deadlines = {
            backup: {
                trial: max(backups.latest(trial, backup) - spare, trial.onset + step) + step / 2
                for trial in lost
                if backups.saves(trial, backup)
            }
            for backup in tried
        }
        gaps = [self.outcomes[t].ended - d for each in deadlines.values() for t, d in each.items()]
        aheads = [0.0]
        if self.looks_ahead and gaps:
            longer = (
                max(min(gaps), 3 * step),
                max(float(np.median(gaps)), 6 * step),
                plant.scales.time,
            )
            aheads += sorted({rounded(time, time, 1) for time in longer})
        gates = [g for g in self.gates if any(self.outcomes[t].signals[g.text].any() for t in lost)]
        found: list[tuple[float, Rule]] = []
        for watched, ahead in itertools.product(self.watched, aheads):
            if not (ahead and watched.flag):
                found += self._for(watched, ahead, [] if watched.flag else gates, deadlines)
        return [rule for _, rule in sorted(found, key=lambda pair: -pair[0])]

    def _for(
        self,
        watched: Watched,
        ahead: float,
        gates: Sequence[Watched],
        deadlines: Mapping[Backup, Mapping[Trial, float]],
    ) -> Iterator[tuple[float, Rule]]:
        outcomes = self.outcomes
        series = {trial: judged(outcome, watched, ahead) for trial, outcome in outcomes.items()}
        resting = next(iter(series.values()))
        rest, noise = float(np.median(resting)), SIGMAS * float(np.std(resting))
        for sign, gate in itertools.product((1,) if watched.flag else (1, -1), (None, *gates)):
            ways = {trial: sign * (values - rest) for trial, values in series.items()}
            peaks = {
                t: _peak(outcomes[t], way, gate) for t, way in ways.items() if outcomes[t].safe
            }
            floor = max([0.0, *(peak for trial, peak in peaks.items() if trial.quiet)]) + noise
            for backup, each in deadlines.items():
                reach = {
                    t: _peak(outcomes[t], ways[t], gate, due) - noise for t, due in each.items()
                }
                if best := self._level(reach, floor, peaks, backup):
                    score, way = best
                    level = 0.5 if watched.flag else rounded(rest + sign * way, way)
                    score -= watched.cost + backup.cost + AHEAD * bool(ahead) + GATED * bool(gate)
                    yield score, Rule(watched, sign, level, backup, ahead, gate)

    def _level(
        self,
        reach: Mapping[Trial, float],
        floor: float,
        peaks: Mapping[Trial, float],
        backup: Backup,
    ) -> tuple[float, float] | None:
        """The score and the distance from rest of the best trip point, if there is one.

        ``reach`` is how far each lost trial has come when it is time to trip.
        """
        best = None
        for most in sorted({way for way in reach.values() if way > floor}, reverse=True):
            way = max((1 - RESERVE) * most, (floor + most) / 2)
            needless = [
                t for t, peak in peaks.items() if peak > way and not self.outcomes[t].tripped
            ]
            if not all(self.backups.saves(trial, backup) for trial in needless):
                break
            score = sum(weight(trial) for trial, come in reach.items() if come >= most)
            score -= NEEDLESS * sum(map(weight, needless))
            if best is None or score > best[0]:
                best = score, way
        return best
