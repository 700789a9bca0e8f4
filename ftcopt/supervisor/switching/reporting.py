"""Puts a supervisor's decisions on record, and claims no more for a switch than was granted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftcopt.exhibits import plain
from ftcopt.plant.expression import parse
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.protocol.prediction import Path
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.supervisor.switching.appraisal import Appraisal, Promise, cases
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.equations import CROSSED
from ftcopt.supervisor.switching.exhibits import RegionChart, show_tables
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.judging import Judge
from ftcopt.supervisor.switching.memory import Memory

# The reason of an event, and its further details.
Words = tuple[str, dict[str, Any]]


class Survey(NamedTuple):
    """The cases by their words, the paths over the delay in each, and the healthy fallbacks."""

    ranged: dict[str, Situation]
    paths: dict[str, list[Path]]
    judged: dict[str, Appraisal]


class Reporter(Judge):
    """Nothing in it decides."""

    def __init__(
        self, context: Context, loop: Loop, fallbacks: Mapping[str, Fallback], policy: Policy
    ) -> None:
        super().__init__(context, loop, fallbacks, policy)
        loop.on_start(self._reset)
        loop.on_finish(self._withdraw)
        loop.on_finish(self._finish)

    def _reset(self, run: Run) -> None:
        self.memory = Memory(self.policy.first)

    def _withdraw(self, run: Run) -> None:
        """No forecast proves that the limits held until a switch, but the run's record tells."""
        own = {limit.name for limit in self.plant.limits}
        crossed = next((each for each in run.violations if each["variable"] in own), None)
        for event in run.events:
            key = (event["time"], event.get("to"))
            if (
                event.get("guaranteed")
                and key in self.memory.promised
                and crossed
                and crossed["time"] <= event["time"]
            ):
                lack = f"{crossed['variable']} had crossed its limit by then"
                event.update(guaranteed=False, evidence="none", reason=f"no guarantee: {lack}")
                self._caution(run, event, [lack])
                if (decision := self.memory.promised[key]) is not None:
                    decision.guaranteed, decision.outcome = False, event["reason"]

    def _caution(self, run: Run, event: Mapping[str, Any], lacks: Sequence[str]) -> None:
        when = f"{event['time']:.5g} {self.plant.time_unit}".strip()
        run.warn(f"The switch to {event['to']} at {when} is not guaranteed: {'; '.join(lacks)}.")

    def _finish(self, run: Run) -> None:
        decisions = self.memory.decisions
        run.results[self.context.name] = {"decisions": [each.stored() for each in decisions]}
        if run.detailed and decisions:
            show_tables(run, self.plant, decisions)
            RegionChart(run, self.context, self.fallbacks, decisions).show("Regions and decisions")

    def _doubts(self) -> list[str]:
        """What the supervisor has had to assume."""
        memory, said = self.memory, []
        for name in self.plant.inputs:
            if self._failed("actuator", name) and not memory.announced["actuator", name]:
                observer = memory.isolated.get(("actuator", name))
                if not any(self.loop.has(f"{observer}.{name}.{key}") for key in ("gain", "bias")):
                    said.append(f"{name} is taken to rest at its nominal value")
        open_cases = [", ".join(names) for names in memory.suspects.values() if names]
        said += [f"it is not known which of {names} has failed" for names in open_cases]
        blind = [name for name in self.plant.outputs if self._failed("sensor", name)]
        said += [f"the sensor {name} has failed" for name in blind]
        lost = [name for name in self.policy.others if self._failed("controller", name)]
        return said + [f"{name} has failed" for name in lost]

    def _assumed(self, run: Run, name: str) -> list[str]:
        """What a region takes as given that is not so in this run."""
        said, plant = [], self.plant
        periods = [self.context.controllers[n].period(plant) for n in (name, *self.policy.others)]
        elapsed = run.time - run.times[0]
        if any(period and abs(math.remainder(elapsed / period, 1)) > 1e-6 for period in periods):
            said.append("the takeover falls on a sample")
        # The scenario is read only to lower a claim, and never to choose.
        said += [f"{y} is read without noise" for y in plant.outputs if y in run.scenario.noise]
        for fault in (f for f in run.scenario.faults if run.time < (f.until or np.inf)):
            unanswered = fault.controller == name and not fault.known
            if unanswered or fault.controller in self.policy.others:
                said.append(f"{fault.controller} keeps working")
            if fault.actuator in plant.inputs and fault.known and fault.at <= run.time:
                sizes = () if fault.stuck is True else fault.effects.values()
                if any(set(parse(text).names) - set(plant.parameters) for text in sizes):
                    said.append(f"{fault.actuator} goes on delivering what it does now")
        return said

    def _promise(self, run: Run, name: str, found: Prospect, doubts: Sequence[str]) -> Promise:
        assumed = self._assumed(run, name)
        return Promise.of(self.fallbacks[name], found, self.policy.settings, doubts, assumed)

    def _survey(self, run: Run) -> Survey:
        """Each healthy fallback at the end of the delay, in each case."""
        ranged = cases(self.plant, self._situation(run))
        paths = {words: self._delay_paths(run, case) for words, case in ranged.items()}
        healthy = [name for name in self.fallbacks if name not in self.memory.down]
        return Survey(ranged, paths, {n: self._appraise(run, n, ranged, paths) for n in healthy})

    def _record(
        self, run: Run, survey: Survey, chosen: str | None, cause: str, detection: float
    ) -> Decision:
        ode, policy = self.plant.ode, self.policy
        states, (ranged, paths, judged) = (*ode.declared, *ode.algebraic), survey
        ends = np.array([[p.states[-1, : len(states)] for p in each] for each in paths.values()])
        state, predicted = (
            dict(zip(states, x, strict=True))
            for x in (ranged[""].x[: len(states)], ends[0].mean(0))
        )
        worst, delay = {n: each.worst for n, each in judged.items()}, detection + policy.delay
        forced = policy.force in judged
        decision = Decision(
            run.time, cause, detection, delay, state, predicted, chosen, forced, worst
        )
        extremes = zip(states, ends.min(axis=(0, 1)), ends.max(axis=(0, 1)), strict=True)
        decision.predicted_range = {name: span for name, *span in extremes}
        self.memory.decisions.append(decision)
        if run.detailed:
            self._add_delays(run, decision, ranged, judged)
        return decision

    def _refusal(self, run: Run, decision: Decision, judged: Mapping[str, Appraisal]) -> Words:
        """Warn that no fallback is safe, and word that event."""
        why = "; ".join(f"{name}: {each.present.reason}" for name, each in judged.items())
        decision.outcome = f"no fallback is safe ({why or 'all have failed'})"
        said = f"{decision.unit}: {decision.outcome}" if decision.unit else decision.outcome
        run.warn(f"At {run.time:.5g} {self.plant.time_unit}".strip() + f", {said}.")
        return said, {"predicted": plain(decision.predicted)}

    def _objections(self, name: str, decision: Decision, found: Prospect) -> list[str]:
        """All that is known to speak against the takeover that a decision leads to."""
        doubts = self._doubts() + self.fallbacks[name].doubts
        if decision.fallbacks[name].reason.endswith(CROSSED):
            doubts.insert(0, f"in the forecast, {decision.fallbacks[name].reason}")
        if self.policy.settings.ignore_delay and self.policy.delay:
            doubts.append("the delay was ignored")
        if self.memory.resort == name and not found.recovers:
            doubts.append("in a simulation it keeps the limits, as idle inputs would not")
        if decision.forced and (doubts or not found.recovers):
            doubts.append("the fallback was forced")
        return doubts

    def _claim(
        self, run: Run, name: str, found: Prospect, doubts: list[str], decision: Decision | None
    ) -> Words:
        """Word a switch. Without a ``decision`` it is a return."""
        promise = self._promise(run, name, found, doubts)
        reason = found.reason if promise.guaranteed else f"no guarantee: {'; '.join(promise.lacks)}"
        details = {"guaranteed": promise.guaranteed, "margin": plain(found.margin)}
        details |= {"evidence": promise.evidence, "conditions": promise.conditions}
        if decision is None:
            reason = f"repaired, and {reason}"
        else:
            decision.guaranteed, decision.outcome = promise.guaranteed, reason
            details["delay"] = decision.delay
        if promise.guaranteed:
            self.memory.promised[run.time, name] = decision
        else:
            self._caution(run, {"time": run.time, "to": name}, promise.lacks)
        return reason, details

    def _off(self, to: str | None) -> list[str]:
        """Note a switch. Returns the configurations that have been switched off since the last."""
        memory = self.memory
        off = [name for name in (*memory.dropped, memory.active) if name and name != to]
        memory.dropped, memory.active = [], to if to in self.fallbacks else None
        return off
