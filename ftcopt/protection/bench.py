"""Runs trials on one study, each for as long as it takes to tell whether a limit is crossed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ftcopt.arrays import Array, whole_samples
from ftcopt.campaign.pools import cores
from ftcopt.protection.modes import Trial
from ftcopt.simulation import Fault, Run, Scenario, switch
from ftcopt.simulation.engine.engine import Engine
from ftcopt.study.claims import check_claims
from ftcopt.study.outlook import EXTRAPOLATED, crossings
from ftcopt.study.study import Study, fault_form

NEVER = 1e300
# A run is lengthened to at most this many spans after its last change.
LONGEST = 40
# A margin that still loses this share of itself in the last third of a run has not settled.
UNSETTLED = 0.03
# A run ends early if, over a window of this share of a span, it moves by this share of its room.
WINDOW, STILL = 0.2, 5e-4
AT_REST = "the plant has come to rest"


@dataclass
class Outcome:
    """What became of a trial. It ``ended`` at a limit, where it could not go on, or in safety.

    ``heading`` names a variable that was still heading for its limit then. ``used`` is the largest
    share of the way to a limit that was covered. ``covered`` says that a proof holds for the run.
    """

    verdict: str
    ended: float
    crossing: Mapping[str, Any] | None
    events: list[dict[str, Any]]
    heading: str = ""
    used: float = 0.0
    covered: bool = False
    signals: dict[str, Array] = field(default_factory=dict)
    limited: dict[str, Array] = field(default_factory=dict)

    @property
    def safe(self) -> bool:
        """Whether it kept the limits."""
        return self.verdict == "safe"

    @property
    def hazard(self) -> tuple[str, str]:
        """The variable and the side of the limit that it crossed."""
        return (self.crossing["variable"], self.crossing["side"]) if self.crossing else ("", "")

    def of_kind(self, *kinds: str) -> list[dict[str, Any]]:
        """Its events of these kinds."""
        return [event for event in self.events if event["kind"] in kinds]

    @property
    def tripped(self) -> bool:
        """Whether a backup was started."""
        return bool(self.of_kind("switch"))

    def is_worse(self, other: Outcome, trial: Trial) -> bool:
        """Whether it loses what ``other`` kept, or loses it sooner by more than noise would."""
        if self.safe:
            return trial.quiet and self.tripped and not other.tripped
        return other.safe or self.ended - trial.onset < 0.95 * (other.ended - trial.onset)


class Bench:
    """One loop serves all generated trials: it holds every one of ``faults``, to come or not.

    Each outcome keeps the ``signals``, which map a name to a column of the run. It keeps the
    ``plotted`` variables as ``limited``, with the one whose limit it crosses.
    """

    exact = True
    """If not, dead times are approximated. That will do to propose a trip, but to confirm none."""

    def __init__(
        self,
        study: Study,
        faults: Iterable[Fault],
        span: float,
        tick: Callable[[], None],
        signals: Mapping[str, str] | None = None,
        plotted: Sequence[str] = (),
    ) -> None:
        self.study, self.span, self._tick, self.signals = study, span, tick, signals or {}
        self._absent = {fault_form(f): f.model_copy(update={"at": NEVER}) for f in faults}
        self._plotted, self._each = plotted, 0.0
        self._loops: dict[Trial | None, tuple[Study, Any, Engine]] = {}
        supervisor = study.design().data["supervisor"].get("supervisor", {})
        self._proved = supervisor.get("kind") == "certified" and supervisor["evidence"] == "proved"

    def _prepared(self, trial: Trial) -> tuple[Scenario, Study, Any, Engine]:
        scenario, key = trial.scenario, trial if trial.own else None
        if not trial.own:
            present = {fault_form(fault): fault for fault in scenario.faults}
            scenario = scenario.model_copy(update={"faults": [*(self._absent | present).values()]})
        if key not in self._loops:
            study, resolved, plant = self.study.resolve(scenario)
            study.design()
            self._loops[key] = study, plant, study._assembled(resolved, plant, self.exact)[0]
        study, plant, engine = self._loops[key]
        parameters = study.spec.simulation.parameters | scenario.parameters
        update = {"parameters": parameters, "stop_at_limit": True}
        return scenario.model_copy(update=update), study, plant, engine

    def prepare(self, trials: Sequence[Trial]) -> None:
        """Build their loops now, so that no fork has to, and compile them if that repays."""
        for trial in trials:
            self._prepared(trial)
        if generated := [trial for trial in trials if not trial.own]:
            native = self._prepared(generated[0])[3]._stepper.native
            if not (native.settled or self._each):
                before = native.spent
                self.run(generated[0])
                self._each = native.spent - before
            # A fork's account of its work is lost with it.
            native.spent += self._each * len(generated) / cores()
            native.consider()

    def run(
        self,
        trial: Trial,
        until: float = 0.0,
        backup: Sequence[str] = (),
        at: float = 0.0,
        brief: tuple[str, str] | None = None,
    ) -> Outcome:
        """The trial, at least ``until`` that time. The ``backup`` starts ``at`` a sample.

        ``brief`` names a variable and a side. The run then ends soon after ``until``, unless that
        variable is still moving to that side. It may miss a later crossing of another limit.
        """
        scenario, study, plant, engine = self._prepared(trial)
        step, length = study.plant.sample_time, trial.scenario.duration or 0.0
        calm = max(trial.settled or 0.0, at)
        least = max(length, until, calm + 2 * WINDOW * self.span)

        def force(run: Run) -> None:
            for name in backup[::-1]:
                switch(run, name, "forced")

        def look(run: Run) -> None:
            if _is_at_rest(run, engine, WINDOW * self.span):
                run.stop(AT_REST)
            run.at(step * whole_samples(run.time + WINDOW * self.span, step), look)

        def schedule(run: Run) -> None:
            run.at(step * whole_samples(at, step), force)
            if trial.settled is not None:
                run.at(step * whole_samples(least, step), look)

        if trial.settled is not None:
            length = max(length, max(calm, until) + self.span)
        whole = length
        length = min(length, max(until, at) + WINDOW * self.span) if brief else length
        starters, covered = engine.wiring.loop.starters, False
        starters.append(schedule)
        try:
            while True:
                self._tick()
                times = Scenario(duration=step * whole_samples(length, step)).times(step, 0)
                run, heading = engine.simulate(times, scenario, detailed=False), ""
                if resting := run.stopped is not None and run.stopped.reason == AT_REST:
                    run.stopped, run.events = (
                        None,
                        [e for e in run.events if e["reason"] != AT_REST],
                    )
                if run.violations or run.stopped or (brief and not _is_nearing(run, *brief)):
                    break
                if brief:
                    brief, length = None, whole
                    continue
                if self._proved:
                    run.scenario = scenario.model_copy(update={"faults": trial.scenario.faults})
                    covered = not check_claims(run, study.parts, study.design().data, plant)
                # A proof needs no longer run, once that has shown when the backup starts.
                if resting or (covered and any(e["kind"] == "switch" for e in run.events)):
                    break
                heading, wanted = _heading(run, engine, trial, self.span)
                wanted = min(wanted, max(calm, until) + LONGEST * self.span)
                if trial.settled is None or wanted <= length:
                    break
                length = wanted
        finally:
            starters.remove(schedule)
        outcome = self._outcome(run, study, heading)
        if not backup:
            shown = [*self._plotted, *outcome.hazard[: bool(outcome.crossing)]]
            outcome.limited = {name: run.column(name).copy() for name in shown}
        outcome.covered = covered and outcome.safe
        return outcome

    def _outcome(self, run: Run, study: Study, heading: str) -> Outcome:
        signals = {name: run.column(own).copy() for name, own in self.signals.items()}
        signals["t"] = run.column("t").copy()
        if run.violations:
            first = run.violations[0]
            events = [event for event in run.events if event["time"] <= first["time"]]
            return Outcome("violated", first["time"], first, events, used=1.0, signals=signals)
        if run.stopped:
            return Outcome("diverged", run.stopped.time, None, run.events, used=1, signals=signals)
        used = 0.0
        for limit in study.plant.limits:
            start, (least, most) = run.column(limit.name)[0], run.extremes[limit.name]
            for way, room in (
                (most - start, limit.max - start),
                (start - least, start - limit.min),
            ):
                used = max(used, way / room) if room > 0 else used
        return Outcome(
            "safe", float(signals["t"][-1]), None, run.events, heading, used, False, signals
        )


def _is_nearing(run: Run, name: str, side: str) -> bool:
    """Whether a variable moved to this side in the last samples."""
    if name not in run.columns:
        return True
    before, last = np.array_split(run.column(name)[-20:], 2)
    return bool((last.mean() > before.mean()) == (side == "max"))


def _is_at_rest(run: Run, engine: Engine, window: float) -> bool:
    """Whether nothing has happened for two windows, and no state has moved or begun to."""
    if any(event["time"] > run.time - 2 * window for event in run.events):
        return False
    first, second = np.searchsorted(run.column("t"), run.time - window * np.array([2, 1]))
    for name, (_, scale, low, high) in engine.wiring.loop.watched.items():
        if name in run.columns:
            values = run.column(name)
            before, after = np.ptp(values[first:second]), np.ptp(values[second:])
            moved = abs(values[second:].mean() - values[first:second].mean())
            room = min(scale, values[-1] - low, high - values[-1])
            # A drift that does not fade is no rest, however slow it is.
            steps = np.diff([part.mean() for part in np.array_split(values[first:], 4)])
            steps *= np.sign(steps[0])
            if steps.min() > 1e-7 * scale and steps[-1] > 0.8 * steps[0]:
                return False
            if (
                moved > STILL * room
                or after > 10 * STILL * room
                or after > 1.5 * before + 1e-9 * scale
            ):
                return False
    return True


def _heading(run: Run, engine: Engine, trial: Trial, span: float) -> tuple[str, float]:
    """A variable that is heading for its limit, if any, and how long the run should be."""
    end = float(run.times[-1])
    last = max([event["time"] for event in run.events if event["kind"] == "switch"], default=0.0)
    when, name = min(crossings(run, engine), default=(math.inf, ""))
    if when < EXTRAPOLATED * end:
        return name, min(max(2 * end, 1.3 * when), 6 * end)
    if when < EXTRAPOLATED**2 * end:
        # No run is long enough for so slow a drift, but one more shows whether it fades.
        return name, max(end, (trial.settled or 0.0) + 4 * span)
    # A trend misses a swing that grows, which a new least margin shows.
    third = int(np.searchsorted(run.column("t"), end - (end - max(trial.onset, last)) / 3))
    for name, (_, scale, low, high) in engine.wiring.loop.watched.items():
        if name in run.columns and 0 < third < run.count:
            for margins in (run.column(name) - low, high - run.column(name)):
                before, after = margins[:third].min(), margins[third:].min()
                if 0.01 * scale < after < (1 - UNSETTLED) * before < np.inf:
                    return name, 2 * end
    return "", last + span if last + span / 2 > end else end
