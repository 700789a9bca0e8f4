"""What each failure mode does under today's controllers alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ftcopt.analysis.physical_limit.online import latest_takeover
from ftcopt.analysis.physical_limit.search import Answer
from ftcopt.errors import DesignError, FtcoptError
from ftcopt.protection.bench import Bench, Outcome
from ftcopt.protection.forks import fill, spread
from ftcopt.protection.modes import Mode, Modes, Trial
from ftcopt.protection.today import Today, unique
from ftcopt.report.data.text import quantity
from ftcopt.settings import merged
from ftcopt.simulation import Context, Fault
from ftcopt.simulation.protocol.method import Truth
from ftcopt.study.study import Study
from ftcopt.study.timing import ELEMENTS

Load = dict[str, float]
# With up to this many disturbances and ranged parameters, every corner of their ranges is tried.
ALL_CORNERS = 2


@dataclass
class Survey:
    """The ``modes``, the ``healthy`` trials, and what became of each ``alone``."""

    today: Today
    tick: Callable[[], None]
    faults: list[Fault]
    modes: list[Mode] = field(default_factory=list)
    healthy: list[Trial] = field(default_factory=list)
    alone: dict[Trial, Outcome] = field(default_factory=dict)

    def __post_init__(self) -> None:
        plant, self._limits = self.today.plant, dict[Trial, Answer]()
        self.plain = self.bench(
            self.today.study(watching=False), {y: f"{y}.measured" for y in plant.outputs}
        )

    def bench(self, study: Study, signals: Mapping[str, str] | None = None) -> Bench:
        """A bench on which its trials can be run."""
        return Bench(study, self.faults, self.today.span, self.tick, signals, self.hazards)

    def tried(self, trial: Trial) -> Outcome:
        """What becomes of a trial under today's controllers."""
        if trial not in self.alone:
            self.alone[trial] = self.plain.run(trial)
        return self.alone[trial]

    def again(self, bench: Bench, trial: Trial) -> Outcome:
        """The trial on another bench, for at least as long."""
        return bench.run(trial, self.tried(trial).ended)

    def each(self, bench: Bench, trials: Iterable[Trial]) -> Iterator[tuple[Trial, Outcome]]:
        """These trials :meth:`again`, on all cores."""
        trials = list(trials)
        for trial in trials:
            self.tried(trial)
        bench.prepare([trial for trial in trials if not trial.own])
        return spread(partial(self.again, bench), trials, self.tick)

    @property
    def hazards(self) -> list[str]:
        """The variables whose limits are crossed."""
        return list(dict.fromkeys(o.hazard[0] for o in self.alone.values() if o.crossing))

    @property
    def trials(self) -> list[Trial]:
        """All of them, the healthy ones first."""
        return [*self.healthy, *(trial for mode in self.modes for trial in mode.trials)]

    def severity(self, trial: Trial) -> tuple[float, float]:
        """Least for the trial that crosses a limit soonest, or else comes nearest to one."""
        outcome = self.tried(trial)
        return (np.inf if outcome.safe else outcome.ended - trial.onset), -outcome.used

    def last_chances(self, trials: Sequence[Trial]) -> list[Answer]:
        """The physical limit of each of these lost trials: the latest takeover by any input."""
        fill(self._limits, self._last_chance, trials, self.tick)
        return [self._limits[trial] for trial in trials]

    def _last_chance(self, trial: Trial) -> Answer:
        self.tick()
        ended, span = self.tried(trial).ended, self.today.span
        length = trial.scenario.duration if trial.settled is None else ended + span / 5
        study, scenario, plant = self.plain.study.resolve(trial.scenario)
        scenario = scenario.model_copy(update={"duration": length, "stop_at_limit": True})
        engine, setpoints = study._assembled(scenario, plant)
        run = engine.simulate(scenario.times(study.plant.sample_time, 0), scenario, None, False)
        context = Context(study.parts, "analyses", "limit", scenario.noise, setpoints)
        given: dict[str, Any] = {"since": trial.onset, "inputs": self.today.settings.inputs or None}
        given |= {} if trial.own and not self.today.is_large else {"elements": ELEMENTS}
        try:
            answer = latest_takeover(context, Truth(plant, lambda: engine), run, **given)
        except FtcoptError as error:
            return Answer("unconfirmed", error.message)
        return replace(answer, run=None)

    def hopeful(self, trials: Sequence[Trial]) -> list[Trial]:
        """All but those of the modes whose worst trial no input was found to save, even at once."""
        leads = [next(m.trials[0] for m in self.modes if trial in m.trials) for trial in trials]
        pairs = zip(trials, self.last_chances(leads), strict=True)
        return [trial for trial, answer in pairs if answer.status != "too-late"]

    def changed(self, changes: Mapping[str, Any], modes: Iterable[Mode], **settings: Any) -> Survey:
        """These modes, and the healthy plant, on a plant with other sensors or actuators."""
        today = replace(self.today, tables=merged(self.today.tables, changes))
        today.settings = today.settings.model_copy(update=settings)
        other = Survey(today, self.tick, self.faults)
        added = {y: today.noise[y] for y in today.plant.outputs if y not in self.today.noise}

        def moved(trial: Trial) -> Trial:
            noise = {"noise": trial.scenario.noise | added}
            return replace(trial, scenario=trial.scenario.model_copy(update=noise))

        other.healthy = list(map(moved, self.healthy))
        other.modes = [replace(mode, trials=list(map(moved, mode.trials))) for mode in modes]
        return other


def survey_of(today: Today, tick: Callable[[], None]) -> Survey:
    """List the modes, and choose the trials of each. The first of them is the worst."""
    maker, seeds = Modes(today), itertools.count()
    modes = maker.generated()
    faults = [fault for mode in modes for fault in (*mode.forms, *mode.lesser.values())]
    survey = Survey(today, tick, faults, modes)
    resting = maker.trial([], {}, next(seeds))
    if not (outcome := survey.tried(resting)).safe:
        what = f"{outcome.hazard[0]} crosses its limit" if outcome.crossing else "it runs away"
        raise DesignError(
            f"today's controllers do not hold the healthy plant: with nothing but sensor noise, "
            f"{what} at t = {quantity(outcome.ended, today.plant.time_unit, 4)}. Add a controller "
            "or tune it, and try that with 'ftcopt run'",
            file=today.origin.file,
        )
    loads = _loads(survey, maker)
    steps = [maker.trial([], load, next(seeds)) for load in loads]
    borne = [{}, *(load for load, t in zip(loads, steps, strict=True) if survey.tried(t).safe)]
    if any(len(set(today.plant.ranges[name])) > 1 for name in today.plant.disturbances):
        steps += [maker.swing(load, next(seeds)) for load in borne[1:]]
    for mode in modes:
        full = [maker.trial([f], load, next(seeds)) for f in mode.forms for load in borne]
        full.sort(key=survey.severity)
        # Of each limit that it crosses, the soonest case and the latest, which creeps up on it.
        crossing = [trial for trial in full if not survey.tried(trial).safe]
        ends = [
            {survey.tried(t).hazard: t for t in way}.values() for way in (crossing[::-1], crossing)
        ]
        mode.trials = list(dict.fromkeys([full[0], *ends[0], *ends[1]]))
        for share, fault in mode.lesser.items():
            lesser = maker.trial([fault], full[0].load, next(seeds), share)
            usual = bool(crossing) or share == 0.5
            if today.is_large:
                usual = bool(crossing) and share in (0.5, 0)
            if usual or not survey.tried(lesser).safe and not (today.is_large and crossing):
                mode.trials.append(lesser)
        if crossing and not today.is_large:
            # The first trial keeps its noise to the end, so a scheme may save it by luck.
            mode.trials.append(maker.later(full[0], next(seeds)))
        if not crossing:
            mode.trials.sort(key=lambda trial: survey.tried(trial).safe)
    survey.healthy = [resting, *(trial for trial in steps if survey.tried(trial).safe)]
    if lost := sorted((t for t in steps if t not in survey.healthy), key=survey.severity):
        name = unique("load", [*(mode.name for mode in modes), *today.origin.spec.scenarios])
        words = "Nothing fails, but disturbances or parameters go to the ends of their ranges"
        modes.append(Mode(name, words, trials=lost))
    for mode in maker.own():
        [trial] = mode.trials
        if not (outcome := survey.tried(trial)).safe and outcome.ended < trial.onset:
            trial.onset = 0.0
        if outcome.safe and not trial.scenario.faults:
            survey.healthy.append(trial)
        else:
            modes.append(mode)
    for trial in survey.trials:
        trial.quiet &= survey.tried(trial).safe
    return survey


def _loads(survey: Survey, maker: Modes) -> list[Load]:
    """Corners of the ranges of the disturbances and parameters, which push towards the limits."""
    plant = survey.today.plant
    usual = dict.fromkeys(plant.disturbances, 0.0) | plant.parameters
    ranges = survey.today.origin.spec.assumptions.ranges(plant).items()
    ends = {name: pair for name, pair in ranges if name in usual and pair[0] < pair[1]}
    corners = list(itertools.product((0, 1), repeat=min(len(ends), ALL_CORNERS)))
    if len(ends) > ALL_CORNERS:
        bench = survey.bench(survey.plain.study, {item.name: item.name for item in plant.limits})
        steady = plant.limited(plant.operating_point.x)
        rooms = [min(v - i.min, i.max - v) for i, v in zip(plant.limits, steady, strict=True)]
        effects = np.zeros((len(ends), len(rooms)))
        for i, (name, pair) in enumerate(ends.items()):
            low, high = (bench.run(maker.trial([], {name: end}, 0)).signals for end in pair)
            count = min(len(low["t"]), len(high["t"]))
            for k, item in enumerate(plant.limits):
                moved = high[item.name][:count] - low[item.name][:count]
                effects[i, k] = moved[np.abs(moved).argmax()] / rooms[k] if rooms[k] > 0 else 0
        nearest = np.argsort(-np.abs(effects).sum(axis=0))[:2]
        corners = [tuple(s * effects[:, k] > 0) for k in nearest for s in (1, -1)]
    loads = [
        {name: ends[name][int(end)] for name, end in zip(ends, corner, strict=True)}
        for corner in dict.fromkeys(corners)
    ]
    loads = [{name: v for name, v in load.items() if v != usual[name]} for load in loads]
    return [load for load in loads if load]
