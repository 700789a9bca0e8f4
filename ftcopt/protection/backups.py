"""The backups that are tried, from the simplest on, and from when on each is too late."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ftcopt.arrays import Array, whole_samples
from ftcopt.errors import FtcoptError
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise
from ftcopt.protection.bench import Bench
from ftcopt.protection.forks import fill
from ftcopt.protection.modes import Trial
from ftcopt.protection.survey import Survey
from ftcopt.protection.today import Tables, rounded, unique
from ftcopt.report.data.text import quantity

# What each kind of backup weighs against one trial saved. Those above SIMPLE need a loop of their
# own, and are tried only for what the others cannot save.
OWN, POSITION, POSITIONS, LAW, SIMPLE, REGULATOR, PREDICTIVE = 0.0, 0.1, 0.3, 0.5, 0.9, 1.0, 2.0
# For each limit that is crossed, so many of the actuators and sensors that matter most are used.
ACTUATORS, SENSORS = 4, 2
# A law moves its input by a scale when its reading is off by one of these shares of a scale.
BANDS = (0.5, 0.125)


@dataclass(eq=False)
class Backup:
    """A controller. ``observers`` are those that it needs; the user's own has no ``table``."""

    name: str
    words: str
    cost: float
    inputs: Sequence[str]
    table: Tables | None = None
    reads: Sequence[str] = ()
    observers: Tables = field(default_factory=dict)

    @property
    def tables(self) -> Tables:
        """What it adds to a study."""
        if self.table is None:
            return {}
        added = {"observers": self.observers} if self.observers else {}
        return {"controllers": {self.name: self.table | {"active": False}}} | added


class Backups:
    """The candidates for a survey's plant, and what each can save with no supervisor's help."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.today, self.plant = survey, survey.today, survey.today.plant
        self._taken = {*self.today.tables.get("controllers", ()), *self.plant.terms}
        self._benches: dict[tuple[Backup | None, bool], Bench | None] = {}
        self._saves: dict[tuple[Trial, Backup, bool], bool] = {}
        self._latest: dict[tuple[Trial, Backup], float] = {}
        self._steady = self.plant.operating_point.values | dict(
            zip(self.plant.outputs, self.plant.measure(self.plant.operating_point.x), strict=True)
        )

    def _backup(self, name: str, words: str, cost: float, table: Tables, **more: Any) -> Backup:
        self._taken.add(name := unique(name[:190], self._taken))
        return Backup(
            name, words, cost, list(table.get("inputs") or table["command"]), table, **more
        )

    def _response(self, time: float) -> tuple[Array, Array]:
        """How far a step of each input has moved each state and each output, all scaled."""
        model = scaled_model(self.plant)
        A, B = (np.nan_to_num(M, posinf=0, neginf=0) for M in (model.A, model.B))
        # An unstable plant is looked at before it has run away.
        time = min(time, 3 / max(np.linalg.eigvals(A).real.max(), 1e-300))
        moved = discretise(A, B, time)[1]
        return moved, model.C @ moved + model.D

    @cached_property
    def used(self) -> tuple[list[str], list[str]]:
        """The actuators and the sensors that matter most for the limits which are crossed."""
        plant, allowed = self.plant, self.today.settings.inputs
        moved, inputs, outputs = self._response(plant.scales.slowest)[0], [], []
        lost = [self.survey.tried(trial) for trial in self.survey.trials]
        for name in dict.fromkeys(outcome.hazard[0] for outcome in lost if not outcome.safe):
            rows = moved[[plant.states.index(name)]] if name in plant.states else moved
            order = [plant.inputs[i] for i in np.argsort(-np.abs(rows).max(axis=0), kind="stable")]
            inputs += [u for u in order if allowed is None or u in allowed][:ACTUATORS]
            # A sensor is of use if it has moved in most of the runs that end at this limit.
            ends = [o.signals for o in lost if not o.safe and o.hazard[0] == name]
            shifts = [np.median([s[y][-1] - s[y][0] for s in ends]) for y in plant.outputs]
            own = [y for y in plant.outputs if y in (name, *plant.direct.get(name, ())[:1])]
            order = [plant.outputs[i] for i in np.argsort(-np.abs(shifts) / plant.scales.y)]
            outputs += list(dict.fromkeys([*own, *order]))[:SENSORS]
        return [u for u in plant.inputs if u in inputs], list(dict.fromkeys(outputs))

    def _positions(self, name: str) -> dict[str, tuple[Any, str]]:
        """An actuator's fixed positions by a short name, each as a command and in words."""
        plant, i = self.plant, self.plant.inputs.index(name)
        steady, scale, entry = self._steady[name], plant.scales.u[i], plant.tables.inputs[name]
        limits = [side[i] for side in plant.input_limits(plant.operating_point.x)]

        def at(value: float, what: str = "") -> str:
            return f"{name} goes to {what}{quantity(float(value), plant.units[name], 4)}"

        found, halves = dict[str, tuple[Any, str]](), {}
        for word, end, text, sign in zip(
            ("min", "max"), limits, (entry.min, entry.max), (-1, 1), strict=True
        ):
            if not math.isfinite(end):
                far = rounded(steady + sign * 2 * scale, scale)
                found["low" if sign < 0 else "high"] = far, at(far)
            else:
                found[word] = text, at(end, f"its {word}imum of ")
            half = rounded(
                (steady + end) / 2 if math.isfinite(end) else steady + sign * scale, scale
            )
            if abs(half - steady) > 0.05 * scale:
                halves["lower" if sign < 0 else "higher"] = half, at(half)
        if min(abs(steady - end) for end in limits) > 1e-6 * scale:
            found["held"] = float(f"{steady:.9g}"), at(steady, "its steady value of ")
        return found | halves

    def _laws(self, output: str, band: float) -> Iterator[tuple[str, str]]:
        """For each actuator that moves ``output``, a proportional law that holds it."""
        plant, k = self.plant, self.plant.outputs.index(output)
        dead = max((item.length for item in plant.ode.dead_times), default=0.0)
        late = dead + 1.5 * plant.ode.periods.get(output, plant.sample_time)
        soon, later = (self._response(dead + t)[1][k] for t in (late, plant.scales.slowest))
        for name in self.used[0]:
            i = plant.inputs.index(name)
            if abs(later[i]) > 0.02 * np.abs(later).max():
                # Within the time that feedback needs, it may undo only half of an error.
                gain = min(1 / band, 0.5 / max(abs(soon[i]), 1e-300))
                gain *= plant.scales.u[i] / plant.scales.y[k]
                steady, target = (f"{self._steady[n]:.9g}" for n in (name, output))
                sign = "+" if later[i] > 0 else "-"
                yield name, f"{steady} {sign} {gain:.3g} * ({target} - {output})"

    @cached_property
    def simple(self) -> list[Backup]:
        """The user's idle controllers, fixed positions, and proportional laws."""
        laws, (inputs, outputs) = self.today.origin.parts.settings["controllers"], self.used
        found = [
            Backup(name, f"your controller {name} takes over", OWN, laws[name].driven(self.plant))
            for name in self.today.tables.get("controllers", ())
            if name not in self.today.running
        ]
        places = {name: self._positions(name) for name in inputs}
        groups = [[(name, word)] for name in inputs for word in places[name]]
        ends = [[(name, word) for word in list(places[name])[:2]] for name in inputs]
        if 1 < len(inputs) <= ACTUATORS:
            groups += map(list, itertools.product(*ends))
        if len(inputs) > 2:
            pairs = itertools.combinations(ends[:ACTUATORS], 2)
            groups += (list(group) for pair in pairs for group in itertools.product(*pair))
        for group in groups:
            name = "-".join(f"{u}-{word}" for u, word in group)
            words = " and ".join(places[u][word][1] for u, word in group)
            table = {"kind": "expression", "command": {u: places[u][w][0] for u, w in group}}
            found.append(self._backup(name, words, POSITIONS if group[1:] else POSITION, table))
        seen = []
        for output, band in itertools.product(outputs, BANDS):
            each = dict(self._laws(output, band))
            for command in [*({u: law} for u, law in each.items()), each]:
                if command and command not in seen:
                    seen.append(command)
                    verb = "hold" if len(command) > 1 else "holds"
                    words = f"{' and '.join(command)} {verb} {output} by a proportional law"
                    name, cost = f"{'-'.join(command)}-on-{output}", LAW + 0.1 * len(command)
                    table = {"kind": "expression", "command": command}
                    found.append(
                        self._backup(name, words, min(cost, SIMPLE), table, reads=[output])
                    )
        return found

    def _sets_of_inputs(self) -> list[list[str]]:
        """All the actuators, and all but each one."""
        inputs = self.used[0]
        groups = [inputs, *([u for u in inputs if u != lost] for lost in inputs)]
        return [group for group in groups if group]

    @cached_property
    def regulators(self) -> list[Backup]:
        """PI loops and LQR laws."""
        found, reads = [], list(self.plant.outputs)
        for name, output in itertools.product(*self.used):
            table = {"kind": "pid", "inputs": [name], "variable": output}
            words = f"{name} holds {output} by a PI loop"
            found.append(self._backup(f"{name}-pi-{output}", words, REGULATOR, table, reads=reads))
        for group in self._sets_of_inputs():
            words, table = (
                f"an LQR law drives {' and '.join(group)}",
                {"kind": "lqr", "inputs": group},
            )
            found.append(
                self._backup(f"{'-'.join(group)}-lqr", words, REGULATOR, table, reads=reads)
            )
        return found

    @cached_property
    def predictive(self) -> list[Backup]:
        """NMPC, which learns what a fault does to the plant as an error of its model."""
        return [
            self._backup(
                f"{'-'.join(group)}-nmpc",
                f"an NMPC drives {' and '.join(group)}",
                PREDICTIVE,
                {"kind": "nmpc", "backend": "realtime", "inputs": group},
                reads=list(self.plant.outputs),
            )
            for group in self._sets_of_inputs()
        ]

    def _bench(self, backup: Backup, exact: bool = False) -> Bench | None:
        """Where it can be switched on; None if it cannot be designed for this plant."""
        own = backup.cost > SIMPLE or backup.table is None
        key = backup if own else None, exact or not self.plant.ode.dead_times
        if key not in self._benches:
            tables = [other.tables for other in ([backup] if own else self.simple)]
            try:
                bench = self.survey.bench(self.today.study(*tables, watching=False))
                bench.exact, self._benches[key] = key[1], bench
            except FtcoptError:
                if not own:
                    raise
                self._benches[key] = None
        return self._benches[key]

    def _first(self, trial: Trial) -> int:
        """The first sample at which a backup can act on the fault."""
        step = self.plant.sample_time
        return math.floor(trial.onset / step + 1e-9) + 1 + whole_samples(self.today.delay, step)

    def _works(
        self, trial: Trial, backup: Backup, sample: int, brief: bool, exact: bool = False
    ) -> bool:
        if (bench := self._bench(backup, exact)) is None:
            return False
        alone, at = self.survey.tried(trial), sample * self.plant.sample_time
        outcome = bench.run(trial, alone.ended, [backup.name], at, alone.hazard if brief else None)
        return outcome.safe and (not outcome.heading or trial.settled is None)

    def saves(self, trial: Trial, backup: Backup, brief: bool = False) -> bool:
        """Whether it keeps the limits for good if it starts at once.

        If the look is ``brief``: whether it does so until soon after they would have been crossed.
        """
        if (key := (trial, backup, brief)) not in self._saves:
            faults = [fault for fault in trial.scenario.faults if not fault.until]
            futile = set(backup.inputs) <= {fault.actuator for fault in faults if fault.stuck}
            futile &= not self.survey.tried(trial).safe
            futile |= self._saves.get((trial, backup, True)) is False
            self._saves[key] = not futile and self._works(trial, backup, self._first(trial), brief)
        return self._saves[key]

    def _spread(self, known: dict[Any, Any], work: Callable[..., Any], keys: Sequence[Any]) -> None:
        keys = [key for key in keys if key not in known]
        benches = [self._bench(key[1]) for key in keys]
        for bench in filter(None, dict.fromkeys(benches)):
            bench.prepare([key[0] for key, own in zip(keys, benches, strict=True) if own is bench])
        fill(known, lambda key: work(*key), keys, self.survey.tick)

    def saved(
        self, trials: Sequence[Trial], backups: Sequence[Backup], brief: bool = False
    ) -> dict[Backup, list[Trial]]:
        """Which of the trials each backup :meth:`saves`, found on all cores."""
        self._spread(self._saves, self.saves, list(itertools.product(trials, backups, [brief])))
        return {backup: [t for t in trials if self.saves(t, backup, brief)] for backup in backups}

    def can_save(self, trial: Trial) -> bool:
        """Whether any simple backup saves it."""
        likely = self.saved([trial], self.simple, brief=True)
        known = sorted(self.simple, key=lambda b: not self._saves.get((trial, b, False)))
        return any(self.saves(trial, backup) for backup in known if likely[backup])

    def find_latest(self, saved: Mapping[Backup, Sequence[Trial]]) -> None:
        """Have the :meth:`latest` start of each backup for its trials found, on all cores."""
        pairs = [(trial, backup) for backup, trials in saved.items() for trial in trials]
        self._spread(self._latest, self.latest, pairs)

    def latest(self, trial: Trial, backup: Backup) -> float:
        """The latest start at which brief runs show it to save a trial that it :meth:`saves`."""
        if (trial, backup) not in self._latest:
            step, first = self.plant.sample_time, self._first(trial)
            early, late = first, math.ceil(self.survey.tried(trial).ended / step)
            enough = max(0.02 * min(late - first, self.today.span / step / 5), 1)
            # Many backups act in time up to the limit itself, so that is tried first.
            middle = math.floor(late - enough)
            while late - early > enough:
                works = self._works(trial, backup, middle, brief=True)
                early, late = (middle, late) if works else (early, middle)
                middle = (early + late) // 2
            self._latest[trial, backup] = early * step
        return self._latest[trial, backup]

    def confirmed(self, trials: Sequence[Trial]) -> dict[Trial, float]:
        """The latest start of any backup for each of these trials that a whole run confirms."""
        found = sorted(
            (pair for pair in self._latest if pair[0] in trials), key=self._latest.__getitem__
        )
        best = {trial: (trial, backup) for trial, backup in found}
        held: dict[tuple[Trial, Backup], bool] = {}

        def holds(trial: Trial, backup: Backup) -> bool:
            sample = round(self._latest[trial, backup] / self.plant.sample_time)
            return self._works(trial, backup, sample, brief=False, exact=True)

        self._spread(held, holds, list(best.values()))
        return {trial: self._latest[pair] for trial, pair in best.items() if held[pair]}
