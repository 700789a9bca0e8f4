"""The switching supervisor while it runs. It wakes only on events and on its own timers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.exhibits import plain
from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.simulation import Context, Estimates, Loop, Run, switch
from ftcopt.simulation.protocol.prediction import Path, Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.equations import admissible_delays, switching_rule
from ftcopt.supervisor.switching.exhibits import RegionChart, show_tables
from ftcopt.supervisor.switching.fallbacks import Fallback

# Delays are examined up to this many of the plant's longest time constants, or twice the delay.
LOOK_AHEAD = 5


@dataclass(frozen=True)
class Policy:
    """``first`` is on at the start, ``others`` stay on. Without a ``dwell`` it never goes back."""

    first: str | None
    others: Sequence[str]
    observers: Sequence[str]
    shutdown: str | None
    force: str | None
    delay: float
    ignore_delay: bool
    dwell: float | None


@dataclass
class _Memory:
    """What one run has taught it. ``turn`` rises with each decision, and voids older timers."""

    active: str | None
    pending: str | None = None
    dropped: list[str] = field(default_factory=list)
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
            loop.write(f"{context.name}.{name}", value, plant.units[name])
        self._law_states: set[str] = set()
        for fallback in fallbacks.values():
            region, signal = fallback.region, f"{fallback.region_name}.margin"
            if region is not None:
                foreign = [name for name in region.variables if name not in states]
                self._law_states |= {n for n in foreign if n.partition(".")[0] in policy.others}
                values = (states[n] if n in states else loop.read(n) for n in region.variables)
                if not loop.has(signal):
                    loop.write(signal, region.margin(plant, column(*values)))
        self.memory = _Memory(policy.first)
        self._retry = max(policy.dwell or 0.0, policy.delay, plant.scales.time)
        loop.on_start(self._reset)
        loop.on_event(self._hear)
        loop.on_finish(self._finish)

    @cached_property
    def open_loop(self) -> Predictor:
        """Built at the first decision, which most runs never reach."""
        return Predictor(SituationSymbols(self.plant))

    def _reset(self, run: Run) -> None:
        self.memory = _Memory(self.policy.first)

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
        paths = [self.open_loop.path(now, self.policy.delay)]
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
        return replace(asked, u=u, gain=gain, bias=bias)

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
        return [self.open_loop.path(now, self.policy.delay)]

    def _decide(self, run: Run, cause: str, detection: float) -> None:
        memory, policy = self.memory, self.policy
        self._release(run)
        memory.turn += 1
        now = self._situation(run)
        paths = self._delay_paths(run, now)
        healthy = [name for name in self.fallbacks if name not in memory.down]
        row = 0 if policy.ignore_delay else -1
        tests = {name: partial(self._test, run, self.fallbacks[name]) for name in healthy}
        judged = {name: switching_rule(test, now, paths, row) for name, test in tests.items()}
        ends = np.array([path.states[-1] for path in paths])
        able = [name for name in healthy if judged[name].recovers]
        # Those that are under suspicion, or only just repaired, are the last resort.
        able.sort(key=lambda name: memory.trusted_from.get(name, 0.0) > run.time + policy.delay)
        able.sort(key=lambda name: bool(self._suspected(name)))
        forced = policy.force in healthy
        memory.pending = policy.force if forced else next(iter(able), None)
        state = dict(zip(self.plant.states, now.x, strict=True))
        predicted = dict(zip(self.plant.states, ends.mean(axis=0), strict=True))
        delay = detection + policy.delay
        decision = Decision(
            run.time, cause, detection, delay, state, predicted, memory.pending, forced, judged
        )
        memory.decisions.append(decision)
        if run.detailed:
            self._add_delays(run, decision, now)
        self._decided(run, decision, ends)
        if (chosen := memory.pending) is not None:
            self._later(run, policy.delay, partial(self._take_over, chosen, decision))
            return
        why = "; ".join(f"{name}: {found.reason}" for name, found in judged.items())
        decision.outcome = f"no fallback is safe ({why or 'all have failed'})"
        where = f"{decision.unit}: " if decision.unit else ""
        run.event("no-fallback", where + decision.outcome, predicted=plain(predicted))
        if policy.shutdown is not None:
            memory.shut_down = True
            shut_down = partial(self._switch, to=policy.shutdown, reason="no fallback is safe")
            self._later(run, policy.delay, shut_down)

    def _decided(self, run: Run, decision: Decision, ends: Array) -> None:
        """For a supervisor that has others to tell; ``ends`` holds the predicted states."""

    def _add_delays(self, run: Run, decision: Decision, now: Situation) -> None:
        span = max(LOOK_AHEAD * self.plant.scales.slowest, 2 * self.policy.delay)
        path, spent = self.open_loop.path(now, span), decision.detection_time
        if path.safe[0] and not path.safe[-1]:
            path = self.open_loop.path(now, span := float(path.times[path.safe.argmin()]))
        decision.delays_examined = [spent, spent + span]
        for name in decision.fallbacks:
            fallback = self.fallbacks[name]
            quick = not fallback.adapts and not fallback.off_design(now)
            found = admissible_delays(fallback, now, self.open_loop, path, quick)
            decision.delays[name] = [[spent + low, spent + high] for low, high in found]

    def _later(self, run: Run, wait: float, action: Callable[[Run], None]) -> None:
        """Act after ``wait``, unless another decision has been taken by then."""
        turn = self.memory.turn
        if wait:
            run.at(run.time + wait, lambda run: action(run) if turn == self.memory.turn else None)
        else:
            action(run)

    def _take_over(self, name: str, decision: Decision, run: Run) -> None:
        """The decision takes effect. What it is worth depends on where the state really is."""
        policy = self.policy
        found = self._test(run, self.fallbacks[name], self._situation(run))
        doubts = self._doubts() + self.fallbacks[name].doubts
        if not found.recovers:
            doubts.insert(0, found.reason)
        elif not decision.fallbacks[name].recovers:
            doubts.insert(0, f"predicted: {decision.fallbacks[name].reason}")
        if policy.ignore_delay and policy.delay:
            doubts.append("the delay was ignored")
        if decision.forced and doubts:
            doubts.append("the fallback was forced")
        outcome = "no guarantee: " + "; ".join(doubts) if doubts else found.reason
        decision.guaranteed, decision.outcome, self.memory.pending = not doubts, outcome, None
        details = {"guaranteed": not doubts, "evidence": found.evidence, "delay": decision.delay}
        self._switch(run, name, outcome, margin=plain(found.margin), **details)
        for other, trusted in self.memory.trusted_from.items():
            self._plan_return(run, other, max(trusted, run.time + self._retry))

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
            found = self._test(run, self.fallbacks[name], self._situation(run))
            if not found.recovers or self._doubts():
                run.at(run.time + self._retry, attempt)
                return
            doubts = self.fallbacks[name].doubts
            details = {"guaranteed": not doubts, "evidence": found.evidence, "margin": found.margin}
            reason = "; ".join([f"repaired, and {found.reason}", *doubts])
            self._switch(run, name, reason, **details)

        run.at(time, attempt)


def _arriving(plant: Plant, now: Situation) -> Array:
    """What the actuators deliver if ``now.u`` is asked of them."""
    sent = ca.SX(plant.saturate(now.x, now.u, now.parameters))
    gain, bias = ca.SX(now.gain), ca.SX(now.bias)
    return ca.evalf(delivered(plant, now.x, sent, gain, bias, now.parameters)).full().ravel()
