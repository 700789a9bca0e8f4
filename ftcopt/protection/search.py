"""Adds trips one by one, and keeps each only if the whole loop is then nowhere worse."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ftcopt.errors import FtcoptError
from ftcopt.protection.backups import Backup, Backups
from ftcopt.protection.bench import Bench, Outcome
from ftcopt.protection.modes import Trial
from ftcopt.protection.rules import Proposer, fires, weight
from ftcopt.protection.scheme import Rule, Scheme, Watched

Outcomes = dict[Trial, Outcome]
# For one limit at a time: how many backups get trips proposed, and how many of those are run.
BACKUPS, ATTEMPTS = 3, 3
MOST_RULES = 12


@dataclass
class Tried:
    """A scheme, and what became of every trial under it."""

    scheme: Scheme
    outcomes: Outcomes

    def needless(self, alone: Outcomes) -> list[Trial]:
        """The trials in which it started a backup although no limit would have been crossed."""
        return [t for t, outcome in self.outcomes.items() if outcome.tripped and alone[t].safe]

    def shortfall(self, alone: Outcomes) -> tuple[float, float]:
        """The weight of the trials that it loses, and of its needless trips."""
        lost = [trial for trial, outcome in self.outcomes.items() if not outcome.safe]
        return sum(map(weight, lost)), sum(map(weight, self.needless(alone)))


class Search:
    """Trips on what is ``watched``, perhaps under one of the ``gates``, added to a scheme."""

    def __init__(
        self,
        backups: Backups,
        scheme: Scheme,
        watched: Sequence[Watched],
        gates: Sequence[Watched] = (),
        looks_ahead: bool = False,
    ) -> None:
        self.backups, self.survey = backups, backups.survey
        self.watched, self.gates, self.looks_ahead = watched, gates, looks_ahead
        trials = self.survey.trials
        # Today's own runs have the readings.
        outcomes = self.survey.each(self._bench(scheme), trials) if scheme.diagnosis else ()
        self.best = Tried(scheme, {t: self.survey.tried(t) for t in trials} | dict(outcomes))

    def _bench(self, scheme: Scheme) -> Bench:
        recorded = list(dict.fromkeys([*self.watched, *self.gates]))
        study = self.survey.today.study(scheme.tables(recorded), watching=bool(scheme.diagnosis))
        columns = {w.text: f"supervisor.trip-{i + 1}" for i, w in enumerate(recorded)}
        return self.survey.bench(study, columns)

    def run(self, thorough: bool = True) -> Tried:
        """The best that is found. Unless it is ``thorough``, only simple backups are tried."""
        for tier in ("simple", "regulators", "predictive")[: 3 if thorough else 1]:
            spent: set[tuple[str, str]] = set()
            while len(self.best.scheme.rules) < MOST_RULES and (lost := self._lost(spent, tier)):
                if not self._add(lost, getattr(self.backups, tier)):
                    spent.add(self.survey.tried(lost[0]).hazard)
        for rule in self.best.scheme.rules if len(self.best.scheme.rules) > 1 else ():
            self._drop(rule)
        return self.best

    def _lost(self, spent: set[tuple[str, str]], tier: str) -> list[Trial]:
        """The trials that are still lost at one limit: that of the most urgent among them."""
        alone, backups = self.survey.tried, self.backups
        lost = [t for t, o in self.best.outcomes.items() if not (o.safe or alone(t).safe)]
        lost = sorted((t for t in lost if alone(t).hazard not in spent), key=self.survey.severity)
        if tier != "simple":
            # Where a simple backup would do, it is a sign that is lacking, and no law mends that.
            lost = [t for t in lost if not backups.can_save(t)]
            lost = self.survey.hopeful(lost)
        return [trial for trial in lost if alone(trial).hazard == alone(lost[0]).hazard]

    def _add(self, lost: Sequence[Trial], candidates: Sequence[Backup]) -> bool:
        ranked = self._ranked(lost, candidates)
        proposer = Proposer(
            self.backups, self.best.outcomes, self.watched, self.gates, self.looks_ahead
        )
        for first in range(0, min(len(ranked), 4 * BACKUPS), BACKUPS):
            # Rules that differ only in how far they look ahead would fail alike.
            self.backups.find_latest(self.backups.saved(lost, ranked[first : first + BACKUPS]))
            rules = proposer.proposals(lost, ranked[first : first + BACKUPS])
            kinds = {(r.backup, r.watched, r.gate): r for r in rules[::-1]}.values()
            for rule in sorted(kinds, key=rules.index)[:ATTEMPTS]:
                if self._accept(rule, lost):
                    return True
        return False

    def _ranked(self, lost: Sequence[Trial], candidates: Sequence[Backup]) -> list[Backup]:
        """Those that save something, judged by the worst trial of each mode that any can save."""
        waiting = [[t for t in lost if t in mode.trials] for mode in self.survey.modes]
        worth = dict.fromkeys(candidates, 0.0)
        while waiting := [trials for trials in waiting if trials]:
            saved = self.backups.saved([trials[0] for trials in waiting], candidates, brief=True)
            for trials in waiting:
                savers = [backup for backup in candidates if trials[0] in saved[backup]]
                for backup in savers:
                    worth[backup] += sum(map(weight, trials))
                del trials[: len(trials) if savers else 1]
        return sorted(filter(worth.get, candidates), key=lambda b: b.cost - worth[b])

    def _accept(self, rule: Rule, lost: Sequence[Trial]) -> bool:
        # Without a reading, only a backup that needs none and harms no healthy plant may start.
        harmless = (self.backups.saves(trial, rule.backup) for trial in self.survey.healthy)
        rule = replace(
            rule, fail_safe=not (rule.backup.reads or rule.watched.flag) and all(harmless)
        )
        now = self.best
        changed = [t for t in dict.fromkeys([*lost, *now.outcomes]) if fires(rule, now.outcomes[t])]
        found = self._tried(replace(now.scheme, rules=[*now.scheme.rules, rule]), changed)
        if found is None or not any(found.outcomes[trial].safe for trial in lost):
            return False
        self.best = found
        return True

    def _drop(self, rule: Rule) -> None:
        """Leave out a rule that later ones have made needless."""
        now = self.best
        changed = [trial for trial, outcome in now.outcomes.items() if fires(rule, outcome)]
        changed.sort(key=self.survey.severity)
        others = [other for other in now.scheme.rules if other is not rule]
        self.best = self._tried(replace(now.scheme, rules=others), changed) or now

    def changed_to(self, scheme: Scheme) -> Tried | None:
        """Another scheme on the same diagnosis; None if it is anywhere worse than this one."""
        return self._tried(scheme, self.best.outcomes)

    def _tried(self, scheme: Scheme, changed: Iterable[Trial]) -> Tried | None:
        """The scheme, run on the trials that it changes; None if one of them is then worse."""
        with contextlib.suppress(FtcoptError):
            bench, outcomes = self._bench(scheme), dict(self.best.outcomes)
            for trial, outcome in self.survey.each(bench, changed):
                before = outcomes[trial] if outcomes[trial].safe else self.survey.tried(trial)
                if outcome.is_worse(before, trial):
                    return None
                outcomes[trial] = outcome
            return Tried(scheme, outcomes)
        return None
