"""Looks for a backup with which the certified supervisor can be put over a scheme."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from ftcopt.errors import FtcoptError
from ftcopt.protection.backups import Backup, Backups
from ftcopt.protection.modes import Trial
from ftcopt.protection.scheme import Certification, Scheme
from ftcopt.protection.today import Tables, Today, rounded
from ftcopt.settings import Range, merged
from ftcopt.simulation import Context
from ftcopt.simulation.scenario.checks import named_start
from ftcopt.supervisor.certified.design import obstacle

# Gaussian noise has no bound. It passes this many standard deviations once in 500 million readings.
SIGMAS = 6
ATTEMPTS = 6


def assumptions(today: Today) -> Tables:
    """The study's own, with a bound on each sensor's noise, and room for its scenarios' starts."""
    plant, spec = today.plant, today.origin.spec
    noise, start = {}, {}
    for name, value in zip(plant.outputs, plant.measure(plant.operating_point.x), strict=True):
        stated = today.noise[name]
        width = stated.uniform
        most = max(-width.min, width.max) if isinstance(width, Range) else width
        most += SIGMAS * stated.model_copy(update={"uniform": 0.0}).spread(value)
        noise[name] = rounded(1.005 * most, most) if most != width else most
    starts = [named_start(scenario, plant) for scenario in spec.scenarios.values()]
    for name, *ends in zip(plant.states, *spec.assumptions.first_box(plant), strict=True):
        values = [*ends, *(given[name] for given in starts if name in given)]
        if [min(values), max(values)] != ends:
            start[name] = [float(min(values)), float(max(values))]
    own = today.tables.get("assumptions", {})
    found: Tables = {
        "noise": {y: most for y, most in noise.items() if y not in spec.assumptions.noise}
    }
    found |= {"start": start} if start and not spec.assumptions.start else {}
    return merged(own, found)


class Certifier:
    """``obstacle`` says what stood in the way of the first attempt that failed."""

    def __init__(self, backups: Backups, scheme: Scheme) -> None:
        self.backups, self.scheme, self.survey = backups, scheme, backups.survey
        self.obstacle = ""

    def schemes(self) -> Iterator[Scheme]:
        """The scheme under each certificate that is found, the widest in scope first."""
        today = self.survey.today
        for certification in itertools.islice(self._candidates(), ATTEMPTS):
            self.survey.tick()
            scheme = replace(self.scheme, certified=certification)
            try:
                parts = today.study(scheme.tables()).parts
                context = Context(parts, "supervisor", "supervisor")
                why = obstacle(parts.settings["supervisor"]["supervisor"], context)
            except FtcoptError as error:
                why = error.message
            if not why:
                yield scheme
            elif not certification.assumptions.get("lost"):
                self.obstacle = self.obstacle or why
        self.obstacle = self.obstacle or (
            "no fixed position or proportional law keeps the limits under every declared fault "
            "and disturbance"
        )

    def _of(self, place: str, target: str = "") -> list[Trial]:
        """The generated trials in which such a thing fails at once, and at its full size."""
        return [
            trial
            for trial in self.survey.trials
            if not trial.own and trial.share == 1
            for fault in trial.scenario.faults
            if fault.place == place and target in ("", fault.target)
        ]

    def _candidates(self) -> Iterator[Certification]:
        today, backups = self.survey.today, self.backups
        given = assumptions(today)
        # No certificate exists for a backup that fails in a run within the assumptions.
        within = [t for t in self.survey.trials if not (t.own or t.scenario.faults)]
        within += self._of("fault") + [
            t for u in given.get("lost", ()) for t in self._of("actuator", u)
        ]
        within.sort(key=self.survey.severity)
        used = self.scheme.backups
        ranked = sorted(backups.simple, key=lambda b: (b not in used, b.cost))
        for backup in (b for b in ranked if all(backups.saves(trial, b) for trial in within)):
            # A controller with a state that stays on is taken to command anything at all.
            others = [n for n, inputs in today.running.items() if set(inputs) - set(backup.inputs)]
            lost = self._losable(backup)
            if lost and "lost" not in given:
                idle = [
                    name for name in others if set(today.running[name]) - {*lost, *backup.inputs}
                ]
                yield Certification(backup, idle, given | {"lost": lost})
            yield Certification(backup, others, given)

    def _losable(self, backup: Backup) -> list[str]:
        """The other actuators whose failure crosses a limit, but never with this backup on."""
        found = []
        for name in (u for u in self.survey.today.plant.inputs if u not in backup.inputs):
            trials = self._of("actuator", name)
            matters = not all(self.survey.tried(trial).safe for trial in trials)
            if matters and all(self.backups.saves(trial, backup) for trial in trials):
                found.append(name)
        return found
