"""The switching supervisor while it runs. It wakes only on events and on its own timers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.exhibits import plain
from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.plant.expression import parse
from ftcopt.plant.start import delayed_at_rest
from ftcopt.simulation import Context, Estimates, Loop, Run, switch
from ftcopt.simulation.protocol.prediction import Path, Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.appraisal import Appraisal, Promise, cases
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.equations import CROSSED, admissible_delays, common, switching_rule
from ftcopt.supervisor.switching.exhibits import RegionChart, show_tables
from ftcopt.supervisor.switching.fallbacks import SETTLING, Fallback
from ftcopt.supervisor.switching.settings import FallbackSettings

# Delays are examined up to this many of the plant's longest time constants, or twice the delay.
LOOK_AHEAD = 5


@dataclass(frozen=True)
class Policy:
    """``first`` is on at the start, ``others`` stay on. Without a ``dwell`` it never goes back."""

    settings: FallbackSettings
    first: str | None
    others: Sequence[str]
    observers: Sequence[str]
    shutdown: str | None
    force: str | None
    delay: float
    dwell: float | None


@dataclass
class _Memory:
    """What one run has taught it. ``turn`` rises with each decision, and voids older timers."""

    active: str | None
    pending: str | None = None
    dropped: list[str] = field(default_factory=list)
    resort: str | None = None
    shut_down: bool = False
    turn: int = 0
    announced: Counter[tuple[str, str]] = field(default_factory=Counter)
    isolated: dict[tuple[str, str], str] = field(default_factory=dict)
    latest: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    suspects: dict[str, list[str]] = field(default_factory=dict)
    down: set[str] = field(default_factory=set)
    failures: Counter[str] = field(default_factory=Counter)
    trusted_from: dict[str, float] = field(default_factory=dict)
    news: list[dict[str, Any]] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    promised: list[tuple[dict[str, Any], Decision | None]] = field(default_factory=list)


class Switcher:
    """The supervisor's block, which connects itself to ``loop``."""

    def __init__(
        self, context: Context, loop: Loop, fallbacks: Mapping[str, Fallback], policy: Policy
    ) -> None:
        self.context, self.loop, self.fallbacks, self.policy = context, loop, fallbacks, policy
        self.plant = plant = context.plant
        self.estimates = known = Estimates(context, loop, policy.observers)
        self._parameters = list(known.parameters)
        setpoints = ([f"{n}.setpoint" for n in names] for names in (plant.states, plant.inputs))
        groups = [known.x, known.f, known.w, *(loop.read(*names) for names in setpoints)]
        self._known = [loop.probe(group) for group in (*groups, column(*known.parameters.values()))]
        self._actuators = [loop.probe(side) for side in known.actuators]
        states = dict(zip(plant.states, known.x.elements(), strict=True))
        for name, value in states.items():
            shown = name not in plant.ode.auxiliary
            loop.write(f"{context.name}.{name}", value, plant.units[name], record=shown)
        self._law_states = {f"{name}.sent" for name in plant.ode.rates}
        for name, fallback in fallbacks.items():
            # A continuous law goes on from where it stopped, whereas a sampled one starts afresh.
            kept = [*policy.others, *[name] * fallback.controller.continuous]
            region, signal = fallback.region, f"{fallback.region_name}.margin"
            if region is not None:
                foreign = [name for name in region.variables if name not in states]
                self._law_states |= {n for n in foreign if n.partition(".")[0] in kept}
                values = (states[n] if n in states else loop.read(n) for n in region.variables)
                if not loop.has(signal):
                    loop.write(signal, region.margin(plant, column(*values)))
        self.memory, self._beside = _Memory(policy.first), cache(self._under)
        self._retry = max(policy.dwell or 0.0, policy.delay, plant.scales.time)
        loop.on_start(self._reset)
        loop.on_event(self._hear)
        loop.on_finish(self._withdraw)
        loop.on_finish(self._finish)

    def _under(self, *controllers: str) -> Predictor:
        """The plant under those of these laws that are explicit. Most runs never need it."""
        known, commands = SituationSymbols(self.plant), []
        for name in controllers:
            with suppress(DesignError):
                commands.append(known.command(self.context.of("controllers", name)))
        return Predictor(known, commands, slewing=True)

    def _coast(self, run: Run, now: Situation, span: float) -> tuple[Predictor, Path]:
        """The path while only the other controllers act; they hold if they cannot be followed."""
        others = [name for name in self.policy.others if not self._failed("controller", name)]
        predictor = self._beside(*others)
        running = {name: run[name] for name in predictor.law_states if self.loop.has(name)}
        path = predictor.path(replace(now, x=predictor.start(now, running)), span)
        if others and not np.isfinite(path.states[min(path.safe.sum(), len(path.safe) - 1)]).all():
            predictor = self._beside()
            path = predictor.path(replace(now, x=predictor.start(now, running)), span)
        return predictor, path

    def _reset(self, run: Run) -> None:
        self.memory = _Memory(self.policy.first)

    def _withdraw(self, run: Run) -> None:
        """No forecast proves that the limits held until a switch, but the run's record tells."""
        own = {limit.name for limit in self.plant.limits}
        crossed = next((each for each in run.violations if each["variable"] in own), None)
        for event, decision in self.memory.promised:
            if crossed and crossed["time"] <= event["time"]:
                lack = f"{crossed['variable']} had crossed its limit by then"
                event.update(guaranteed=False, evidence="none", reason=f"no guarantee: {lack}")
                self._caution(run, event, [lack])
                if decision is not None:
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

    def _hear(self, run: Run, event: dict[str, Any]) -> None:
        memory = self.memory
        places = [(k, event[k]) for k in ("controller", "actuator", "sensor") if event.get(k)]
        if event["kind"] in ("fault", "repair") and event.get("announced") and places:
            memory.announced[places[0]] += 1 if event["kind"] == "fault" else -1
            memory.news.append(event)
            # Faults that strike at one moment are all heard before any is answered.
            run.at(run.time, self._review)
        elif event["kind"] == "isolated":
            observer = event.get("observer", "")
            for place in memory.latest.get(observer, ()) if event.get("revised") else ():
                memory.isolated.pop(place, None)
            memory.latest[observer] = [place for place in places if place not in memory.isolated]
            memory.isolated |= dict.fromkeys(places, observer)
            memory.suspects[observer] = list(event.get("candidates") or ())
            memory.news.append(event)
            self._review(run)

    def _failed(self, place: str, name: str) -> bool:
        memory = self.memory
        return memory.announced[place, name] > 0 or (place, name) in memory.isolated

    def _suspected(self, name: str) -> list[str]:
        """A configuration's inputs that are on a list of candidates headed by an actuator."""
        lists = [s for s in self.memory.suspects.values() if s and s[0] in self.plant.inputs]
        return [u for u in self.fallbacks[name].inputs if any(u in each for each in lists)]

    def _is_down(self, name: str, adapts: bool = False) -> bool:
        """Whether a controller has failed, or one of its actuators; all, if it ``adapts``."""
        inputs = self.context.controllers[name].driven(self.plant)
        broken = [self._failed("actuator", u) for u in inputs]
        return self._failed("controller", name) or (all(broken) if adapts else any(broken))

    def _review(self, run: Run) -> None:
        memory = self.memory
        news, memory.news = memory.news, []
        if memory.shut_down or not news:
            return
        down = {name for name, each in self.fallbacks.items() if self._is_down(name, each.adapts)}
        down |= {name for name in memory.down if self._suspected(name)}
        repaired = memory.down - down
        memory.failures.update(down - memory.down)
        memory.down = down
        for name in repaired if self.policy.dwell is not None else ():
            wait = (self.policy.dwell or 0.0) * 2 ** min(memory.failures[name] - 1, 30)
            memory.trusted_from[name] = run.time + wait + self.policy.delay
            self._plan_return(run, name, memory.trusted_from[name])
        current = memory.pending or memory.active
        faults = [event for event in news if event["kind"] != "repair"]
        fallback = self.fallbacks.get(current or "")
        if current is None or fallback is None:
            wanted = bool(repaired)
        elif current in down:
            wanted = True
        elif self._suspected(current):
            wanted = any(event.get("candidates") for event in faults) and self._has_way_out(run)
            if wanted:
                memory.failures[current] += 1
                memory.down.add(current)
        else:
            # Some of its actuators have failed: the configuration stays if the rest suffice.
            struck = any(event.get("actuator") for event in faults)
            wanted = bool(struck and fallback.adapts and self._is_down(current))
            wanted = wanted and not self._test(run, fallback, self._situation(run)).recovers
        if wanted:
            onsets = [e["onset"] for e in faults if e.get("onset") is not None]
            cause = "; ".join(event["reason"] for event in faults or news)
            self._decide(run, cause, max(run.time - min(onsets, default=run.time), 0.0))

    def _has_way_out(self, run: Run) -> bool:
        """A mere suspicion is acted on only if a fallback that is not suspected could take over."""
        now = self._without(run, self._situation(run), self.memory.pending or self.memory.active)
        paths = [self._coast(run, now, self.policy.delay)[1]]
        return any(
            switching_rule(partial(self._test, run, fallback), now, paths, -1).recovers
            for name, fallback in self.fallbacks.items()
            if name not in self.memory.down and not self._suspected(name)
        )

    def _without(self, run: Run, now: Situation, name: str | None) -> Situation:
        """The situation once a configuration is switched off, and its inputs are idle."""
        inputs, own = self.plant.inputs, self.fallbacks[name].inputs if name else []
        idle = _arriving(self.plant, replace(now, u=np.array([run[f"{u}.idle"] for u in inputs])))
        return replace(now, u=np.where([u in own for u in inputs], idle, now.u))

    def _situation(self, run: Run) -> Situation:
        plant = self.plant
        x, f, w, x_set, u_set, values = map(run.get, self._known)
        gain, bias = map(run.get, self._actuators)
        for (place, name), observer in self.memory.isolated.items():
            if place == "actuator" and not self.memory.announced[place, name]:
                i = plant.inputs.index(name)
                for side, key in ((gain, "gain"), (bias, "bias")):
                    if self.loop.has(f"{observer}.{name}.{key}"):
                        side[i] = run[f"{observer}.{name}.{key}"]
        parameters = dict(zip(self._parameters, values, strict=True))
        commands = np.array([run[f"{name}.command"] for name in plant.inputs])
        asked = Situation(x, commands, gain, bias, f, w, x_set, u_set, parameters)
        u = _arriving(plant, asked)
        for i, name in enumerate(plant.inputs):
            if self._failed("actuator", name):
                gain[i], bias[i] = 0.0, u[i]
        for fallback in self.fallbacks.values():
            fallback.running = {name: run[name] for name in self._law_states}
        found = (name for place, name in self.memory.isolated if place == "actuator")
        unseen = [name for name in found if not self.memory.announced["actuator", name]]
        x = _filled(plant, replace(asked, u=u), unseen)
        return replace(asked, x=x, u=u, gain=gain, bias=bias)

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

    def _test(self, run: Run, fallback: Fallback, situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the state is not finite by then", "none")
        answer = fallback(situation)
        for record in answer.records:
            run.record(record)
        return answer

    def _release(self, run: Run) -> None:
        memory = self.memory
        if memory.active is not None:
            run.set(f"{memory.active}.active", 0)
            memory.dropped.append(memory.active)
        memory.active = None

    def _delay_paths(self, run: Run, now: Situation) -> list[Path]:
        """The paths that the plant may take during the delay."""
        return [self._coast(run, now, self.policy.delay)[1]]

    def _appraise(
        self,
        run: Run,
        name: str,
        ranged: Mapping[str, Situation],
        paths: Mapping[str, Sequence[Path]] | None = None,
    ) -> Appraisal:
        """A fallback in each case: at the end of that case's ``paths``, else as it is."""
        test = partial(self._test, run, self.fallbacks[name])
        row = 0 if self.policy.settings.ignore_delay else -1
        return Appraisal.of(
            (words, test(case) if paths is None else switching_rule(test, case, paths[words], row))
            for words, case in ranged.items()
        )

    def _best(self, run: Run, judged: Mapping[str, Appraisal], wait: float) -> str | None:
        """The fallback to take after ``wait``. Among equals, it is the first of the ``judged``."""

        def rank(name: str) -> tuple[bool, ...]:
            fallback, found = self.fallbacks[name], judged[name].worst
            proved = Promise.of(fallback, found, self.policy.settings, fallback.doubts).guaranteed
            # Those that are under suspicion, or only just repaired, are the last resort.
            untried = self.memory.trusted_from.get(name, 0.0) > run.time + wait
            return bool(self._suspected(name)), untried, not found.recovers, not proved

        return min((n for n in judged if judged[n].present.recovers), key=rank, default=None)

    def _last_resort(
        self,
        run: Run,
        names: Sequence[str],
        ranged: Mapping[str, Situation],
        wait: Path | None = None,
    ) -> str | None:
        """A fallback that keeps the limits after the ``wait``, where idle inputs would not."""
        self.memory.resort = None
        if self.policy.shutdown or not names or not (wait is None or wait.safe[-1]):
            return None
        now, span = ranged[""], SETTLING * self.plant.scales.slowest
        if not np.isfinite(now.x).all():
            return None
        if all(self._coast(run, case, span)[1].safe[-1] for case in ranged.values()):
            return None
        then = now if wait is None else replace(now, x=wait.states[-1])
        unsuspected = sorted(names, key=lambda name: bool(self._suspected(name)))
        able = (name for name in unsuspected if self.fallbacks[name].keeps_limits(then))
        self.memory.resort = next(able, None)
        return self.memory.resort

    def _decide(self, run: Run, cause: str, detection: float) -> None:
        memory, policy, ode = self.memory, self.policy, self.plant.ode
        states = (*ode.declared, *ode.algebraic)
        self._release(run)
        memory.turn += 1
        ranged = cases(self.plant, now := self._situation(run))
        paths = {words: self._delay_paths(run, case) for words, case in ranged.items()}
        healthy = [name for name in self.fallbacks if name not in memory.down]
        judged = {name: self._appraise(run, name, ranged, paths) for name in healthy}
        forced = policy.force in healthy
        chosen = policy.force if forced else self._best(run, judged, policy.delay)
        memory.pending = chosen = chosen or self._last_resort(run, healthy, ranged, paths[""][0])
        ends = np.array([[p.states[-1, : len(states)] for p in each] for each in paths.values()])
        state, predicted = (
            dict(zip(states, x, strict=True)) for x in (now.x[: len(states)], ends[0].mean(0))
        )
        worst, delay = {n: each.worst for n, each in judged.items()}, detection + policy.delay
        decision = Decision(
            run.time, cause, detection, delay, state, predicted, chosen, forced, worst
        )
        extremes = zip(states, ends.min(axis=(0, 1)), ends.max(axis=(0, 1)), strict=True)
        decision.predicted_range = {name: span for name, *span in extremes}
        memory.decisions.append(decision)
        if run.detailed:
            self._add_delays(run, decision, ranged, judged)
        self._decided(run, decision)
        if chosen is None:
            self._give_up(run, decision, judged, policy.delay)
        elif not policy.delay:
            self._take_over(run, chosen, decision, judged[chosen].present)
        if policy.delay and not memory.shut_down:
            self._later(run, policy.delay, partial(self._choose_again, decision))
        if chosen is None and memory.isolated and not memory.shut_down:
            first = policy.delay + self.plant.sample_time
            self._later(run, first, partial(self._reconsider, decision))

    def _reconsider(self, decision: Decision, run: Run) -> None:
        """No fallback was safe by the first estimate of a fault, but that may have been rough."""
        memory, age = self.memory, run.time - decision.time
        if memory.active is not None or memory.shut_down:
            return
        ranged = cases(self.plant, now := self._situation(run))
        paths = self._delay_paths(run, now)
        healthy = [name for name in self.fallbacks if name not in memory.down]
        judged = {name: self._appraise(run, name, {"": now}, {"": paths}) for name in healthy}
        if self._best(run, judged, 0.0) or self._last_resort(run, healthy, ranged, paths[0]):
            cause = f"a better estimate, after {decision.cause}"
            self._decide(run, cause, decision.detection_time + age)
        elif age < self.policy.delay + LOOK_AHEAD * self.plant.scales.slowest:
            wait = max(self.plant.sample_time, (age - self.policy.delay) / 2)
            self._later(run, wait, partial(self._reconsider, decision))

    def _give_up(
        self, run: Run, decision: Decision, judged: Mapping[str, Appraisal], wait: float
    ) -> None:
        """Say that no fallback is safe, and shut down after ``wait`` if that can be done."""
        why = "; ".join(f"{name}: {each.present.reason}" for name, each in judged.items())
        decision.outcome = f"no fallback is safe ({why or 'all have failed'})"
        said = f"{decision.unit}: {decision.outcome}" if decision.unit else decision.outcome
        run.event("no-fallback", said, predicted=plain(decision.predicted))
        run.warn(f"At {run.time:.5g} {self.plant.time_unit}".strip() + f", {said}.")
        if (to := self.policy.shutdown) is not None:
            self.memory.shut_down, self.memory.pending = True, None
            stop = partial(self._switch, to=to, reason="no fallback is safe", guaranteed=False)
            self._later(run, wait, stop)

    def _decided(self, run: Run, decision: Decision) -> None:
        """For a supervisor that has others to tell."""

    def _add_delays(
        self,
        run: Run,
        decision: Decision,
        ranged: Mapping[str, Situation],
        judged: Mapping[str, Appraisal],
    ) -> None:
        longest = max(LOOK_AHEAD * self.plant.scales.slowest, 2 * self.policy.delay)
        spent, coasts = decision.detection_time, {}
        for words, case in ranged.items():
            predictor, path = self._coast(run, case, longest)
            if path.safe[0] and not path.safe[-1]:
                predictor, path = self._coast(run, case, float(path.times[path.safe.argmin()]))
            coasts[words] = predictor, path
        decision.delays_examined = [spent, spent + float(coasts[""][1].times[-1])]
        for name, appraisal in judged.items():
            fallback, found = self.fallbacks[name], []
            for words, case in ranged.items():
                quick = fallback.quick and not fallback.off_design(case)
                if quick or words in ("", appraisal.case):
                    found.append(admissible_delays(fallback, case, *coasts[words], quick))
            decision.delays[name] = [[spent + a, spent + b] for a, b in reduce(common, found)]

    def _later(self, run: Run, wait: float, action: Callable[[Run], None]) -> None:
        """Act after ``wait``, unless another decision has been taken by then."""
        turn = self.memory.turn
        if wait:
            run.at(run.time + wait, lambda run: action(run) if turn == self.memory.turn else None)
        else:
            action(run)

    def _choose_again(self, decision: Decision, run: Run) -> None:
        """The delay is over, and the state is no longer a forecast."""
        policy, first = self.policy, decision.chosen
        ranged = cases(self.plant, self._situation(run))
        judged = {} if first is None else {first: self._appraise(run, first, ranged)}
        chosen = first
        if not (decision.forced or policy.settings.ignore_delay):
            holds = first is not None and judged[first].worst.recovers
            for name in decision.fallbacks:
                # A recovery test is costly, and cannot do better than a choice that holds.
                needless = name in judged or (holds and self.fallbacks[name].adapts)
                if not (needless or name in self.memory.down):
                    judged[name] = self._appraise(run, name, ranged)
            chosen = self._best(run, judged, 0.0) or self._last_resort(run, list(judged), ranged)
            if chosen is None and first is not None:
                self._give_up(run, decision, judged, 0.0)
                chosen = None if self.memory.shut_down else first
        if chosen != first:
            decision.first_choice, decision.chosen = first, chosen
        if chosen is not None:
            self._take_over(run, chosen, decision, judged[chosen].present)

    def _take_over(self, run: Run, name: str, decision: Decision, found: Prospect) -> bool:
        """The decision takes effect. Returns whether nothing that is known speaks against it."""
        doubts = self._doubts() + self.fallbacks[name].doubts
        if decision.fallbacks[name].reason.endswith(CROSSED):
            doubts.insert(0, f"in the forecast, {decision.fallbacks[name].reason}")
        if self.policy.settings.ignore_delay and self.policy.delay:
            doubts.append("the delay was ignored")
        if self.memory.resort == name and not found.recovers:
            doubts.append("in a simulation it keeps the limits, as idle inputs would not")
        if decision.forced and (doubts or not found.recovers):
            doubts.append("the fallback was forced")
        self.memory.pending = None
        self._hand_to(run, name, found, doubts, decision)
        for other, trusted in self.memory.trusted_from.items():
            self._plan_return(run, other, max(trusted, run.time + self._retry))
        return found.recovers and not doubts

    def _hand_to(
        self, run: Run, name: str, found: Prospect, doubts: list[str], decision: Decision | None
    ) -> None:
        """Switch, and claim no more than was granted. Without a ``decision`` it is a return."""
        promise = self._promise(run, name, found, doubts)
        reason = found.reason if promise.guaranteed else f"no guarantee: {'; '.join(promise.lacks)}"
        details: dict[str, Any] = {"evidence": promise.evidence, "conditions": promise.conditions}
        if decision is None:
            reason = f"repaired, and {reason}"
        else:
            decision.guaranteed, decision.outcome = promise.guaranteed, reason
            details["delay"] = decision.delay
        count = len(run.events)
        self._switch(
            run, name, reason, guaranteed=promise.guaranteed, margin=plain(found.margin), **details
        )
        if promise.guaranteed:
            self.memory.promised.append((run.events[count], decision))
        else:
            self._caution(run, run.events[count], promise.lacks)

    def _switch(self, run: Run, to: str | None, reason: str, **details: Any) -> None:
        memory = self.memory
        off = [name for name in (*memory.dropped, memory.active) if name and name != to]
        memory.dropped, memory.active = [], None if memory.shut_down else to
        switch(run, to, reason, off, **details)

    def _plan_return(self, run: Run, name: str, time: float) -> None:
        """Hand back to ``name`` once it can take the state. The fallback runs until then."""
        memory, order = self.memory, list(self.fallbacks)
        ticket = (memory.failures[name], memory.turn)

        def attempt(run: Run) -> None:
            if ticket != (memory.failures[name], memory.turn) or memory.active is None:
                return
            if name in memory.down or order.index(name) >= order.index(memory.active):
                return
            ranged = cases(self.plant, self._situation(run))
            found = self._appraise(run, name, ranged)
            ready = found.present.recovers and not self._doubts()
            if ready and not found.worst.recovers:
                # It does not leave one that stands up to the declared ranges for one that does not.
                ready = not self._appraise(run, memory.active, ranged).worst.recovers
            if ready:
                self._hand_to(run, name, found.present, self.fallbacks[name].doubts, None)
            else:
                run.at(run.time + self._retry, attempt)

        run.at(time, attempt)


def _filled(plant: Plant, now: Situation, inputs: Sequence[str]) -> Array:
    """The state, with the dead times behind these inputs full of what they deliver now.

    An observer has filled them with the commands, and named the fault only after it came through.
    """
    if not inputs:
        return now.x
    x, rest = now.x.copy(), delayed_at_rest(plant, now.x, now.u, now.parameters)
    for item in plant.ode.dead_times:
        if ca.depends_on(plant.term(item.value), plant.u[plant.index("inputs", inputs)]):
            own = plant.index("states", item.states)
            x[own] = rest[own]
    return x


def _arriving(plant: Plant, now: Situation) -> Array:
    """What the actuators deliver if ``now.u`` is asked of them."""
    sent = ca.SX(plant.saturate(now.x, now.u, now.parameters))
    gain, bias = ca.SX(now.gain), ca.SX(now.bias)
    return ca.evalf(delivered(plant, now.x, sent, gain, bias, now.parameters)).full().ravel()
