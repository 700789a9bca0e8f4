"""The switching rule as transitions, so that it can be exported. Python only puts it into words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.loop import Cause, call
from ftcopt.simulation.loop.routines import Routine, Store
from ftcopt.simulation.loop.transitions import Assignment, Later, Transition, Wording
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.simulation.protocol.switchboard import switched_on
from ftcopt.simulation.scenario.actuators import SAMPLES_ONLY
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.control import first_of, one_hot
from ftcopt.supervisor.switching.appraisal import Appraisal, Promise
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.failures import Failures, any_of
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.forecast import Forecast
from ftcopt.supervisor.switching.judging import LOOK_AHEAD
from ftcopt.supervisor.switching.reporting import Reporter, Words
from ftcopt.supervisor.switching.situation import with_failures, with_idle

NEVER = 1e300
# A timer cannot be started anew, so decisions take turns with this many. If all are running, the
# delay ends at the next sample.
TIMERS = 3


def preferred(ranks: ca.SX, allowed: ca.SX) -> ca.SX:
    """1 at the first of the ``allowed`` entries with the least rank."""
    best = allowed * (ranks == ca.mmin(ca.if_else(allowed, ranks, NEVER)))
    return one_hot(first_of(best), allowed.numel())


class Automaton(Reporter):
    """Its settings have an entry for each configuration, unless they are about the whole.

    ``active`` runs, and ``pending`` takes over at the time ``due``. One that is ``down`` has
    failed; after its repair it is ``trusted`` from a time, and tried at ``return_at``.
    """

    def __init__(
        self, context: Context, loop: Loop, fallbacks: Mapping[str, Fallback], policy: Policy
    ) -> None:
        super().__init__(context, loop, fallbacks, policy)
        self.names, count = list(fallbacks), len(fallbacks)
        self.active = loop.setting([name == policy.first for name in self.names])
        self.pending, self.eligible, self.down, self.failures = (
            loop.setting(np.zeros(count)) for _ in range(4)
        )
        self.trusted, self.return_at = (loop.setting([t] * count) for t in (-NEVER, NEVER))
        self.wanted, self.shut_down, self.turn, self.decided_at = map(loop.setting, (0, 0, 0, 0))
        self.due, self.review_at = loop.setting(NEVER), loop.setting(NEVER)
        self.known = known = Failures(context, loop)
        self.suspected = column(*(known.suspected(each.inputs) for each in fallbacks.values()))
        self._connect_forecast()
        self._verdict: dict[str, Any] | None = None
        loop.on_event(Wording(self._note))
        decided = self._decide([*self._review(), self._reconsider()])
        self._hand_over(self._wait(decided) if policy.delay else decided, self._return())

    def _connect_forecast(self) -> None:
        loop, plant, seen, known = self.loop, self.plant, self.estimates, self.known
        x_set, u_set, commands = (
            loop.read(*(f"{name}.{ending}" for name in names))
            for names, ending in (
                (plant.states, "setpoint"),
                (plant.inputs, "setpoint"),
                (plant.inputs, "command"),
            )
        )
        gain, bias = map(known.estimated, ("gain", "bias"), seen.actuators)
        asked = Situation(
            seen.x, commands, gain, bias, seen.f, seen.w, x_set, u_set, seen.parameters
        )
        self.now = with_failures(plant, asked, known.failed("actuator", plant.inputs), known.unseen)
        self._forecast = Forecast(
            self.context,
            list(self.fallbacks.values()),
            self.policy,
            list(seen.parameters),
            sorted(self._law_states),
        )
        self._build, self._store = cache(self._forecast.build), Store(lambda: 0)
        self._answers = loop.setting(np.zeros(len(self.names) * len(Forecast.ANSWERS)))
        rows = ca.vertsplit(self._answers, len(self.names))
        self.found = SimpleNamespace(**dict(zip(Forecast.ANSWERS, rows, strict=True)))

    def _ask(
        self,
        guard: Any,
        asked: ca.SX,
        span: float | None,
        after: Cause | Sequence[Cause] = (),
        now: Situation | None = None,
    ) -> Transition:
        """Renew ``found`` for the ``asked`` configurations, as they would stand after ``span``."""
        working = 1 - self.known.failed("controller", self.policy.others)
        question = self._forecast.question(self.loop, now or self.now, working, asked, span)
        routine = Routine(self._build, self._store, question)
        return call(self.loop, guard, self._answers, routine, after)

    def _reached(self, time: ca.SX) -> ca.SX:
        return self.loop.time >= time - 1e-9 * self.plant.sample_time

    @property
    def _span(self) -> float:
        return 0.0 if self.policy.settings.ignore_delay else self.policy.delay

    def _named(self, run: Run, flags: ca.SX) -> list[str]:
        return [name for name, on in zip(self.names, run.get(flags), strict=True) if on]

    def _review(self) -> list[Transition]:
        """Answer the news. Returns the transitions that may have set ``wanted``."""
        loop, known, policy = self.loop, self.known, self.policy
        seen, probing = loop.setting(np.zeros(len(known.places))), loop.setting(0)
        news: list[Cause] = [*known.heard, loop.transition(any_of(known.announced != seen))]
        if not loop.has(SAMPLES_ONLY):
            # Faults that strike at one moment are all heard before any is answered.
            news.append(Later(0.0, loop.transition(1, after=_is_announcement)))
        broken = (
            any_of(known.failed("controller", [name]), known.failed("actuator", each.inputs))
            for name, each in self.fallbacks.items()
        )
        down = ca.fmax(column(*broken), self.down * self.suspected)
        repaired, failures = self.down * (1 - down), self.failures + down * (1 - self.down)
        current = ca.if_else(any_of(self.pending), self.pending, self.active)
        wanted = ca.if_else(any_of(current), any_of(current * down), any_of(repaired))
        doubted = known.listed * any_of(current * self.suspected) * (1 - wanted)
        changes: list[Assignment] = [(seen, known.announced), (known.listed, 0), (self.down, down)]
        changes += [(self.failures, failures), (self.wanted, wanted * (1 - self.shut_down))]
        changes += [(probing, doubted * (1 - self.shut_down))]
        if policy.dwell is not None:
            time = loop.time + policy.dwell * 2 ** ca.fmin(failures - 1, 30) + policy.delay
            planned = ca.if_else(repaired, time, ca.if_else(down, NEVER, self.return_at))
            changes += [(self.trusted, ca.if_else(repaired, time, self.trusted))]
            changes += [(self.return_at, planned)]
        reviewed = loop.transition(1, changes, reason=self._word_news, after=news)

        # A mere suspicion is acted on only if a fallback that is not suspected could take over.
        inputs = self.plant.inputs
        drives = [[u in each.inputs for each in self.fallbacks.values()] for u in inputs]
        idle = loop.read(*(f"{name}.idle" for name in inputs))
        without = with_idle(self.plant, self.now, ca.DM(np.array(drives, float)) @ current, idle)
        clear = (1 - self.down) * (1 - self.suspected)
        asked = self._ask(probing, clear, policy.delay, reviewed, without)
        changes = [(self.failures, self.failures + current), (self.down, self.down + current)]
        changes += [(self.wanted, 1)]
        return [reviewed, loop.transition(any_of(self.found.present), changes, after=asked)]

    def _note(self, run: Run, event: dict[str, Any]) -> None:
        if event is not self._verdict and self.memory.note(event) and event["kind"] == "isolated":
            self._verdict = event

    def _word_news(self, run: Run) -> None:
        # Transitions hear the verdict of a callback before the listeners do.
        for event in [each for each in run.events if each["kind"] == "isolated"][-1:]:
            self._note(run, event)
        self._cause = self.memory.answered(run.time)

    def _reconsider(self) -> Transition:
        """No fallback was safe by the first estimate of a fault, but that may have been rough."""
        loop, plant, found = self.loop, self.plant, self.found
        age = loop.time - self.decided_at - self.policy.delay
        later = loop.time + ca.fmax(plant.sample_time, age / 2)
        again = ca.if_else(age < LOOK_AHEAD * plant.scales.slowest, later, NEVER)
        due = self._reached(self.review_at) * (1 - self.shut_down) * (1 - any_of(self.active))
        woken = loop.transition(due, [(self.review_at, again)])
        asked = self._ask(1, 1 - self.down, self._span, woken)

        def word(run: Run) -> None:
            self._cause = self.memory.decisions[-1].reconsidered(run.time)

        better = any_of(found.present, found.keeps)
        return loop.transition(better, [(self.wanted, 1)], reason=word, after=asked)

    def _best(self, wait: float, first: Any = 0) -> ca.SX:
        """The fallback to take after ``wait``. Of equals, ``first`` or the first listed."""
        found, settings = self.found, self.policy.settings
        provable = [
            each.region is not None
            and Promise.of(
                each, Prospect(True, "", each.region.evidence), settings, each.doubts
            ).guaranteed
            for each in self.fallbacks.values()
        ]
        proved = found.worst * found.plain * np.array(provable, float)
        # Those that are under suspicion, or only just repaired, are the last resort.
        untried = self.trusted > self.loop.time + wait
        ranks = 16 * self.suspected + 8 * untried + 4 * (1 - found.worst) + 2 * (1 - proved)
        resort = preferred(2 * self.suspected + 1 - first, found.keeps)
        return ca.if_else(
            any_of(found.present), preferred(ranks + 1 - first, found.present), resort
        )

    @property
    def _forced(self) -> ca.SX:
        return self.eligible * np.array([name == self.policy.force for name in self.names], float)

    def _decide(self, causes: list[Transition]) -> Transition:
        """Switch the running configuration off, and choose the next."""
        loop, policy = self.loop, self.policy
        changes: list[Assignment] = [*self._turned_off(), (self.active, 0), (self.wanted, 0)]
        changes += [(self.eligible, 1 - self.down), (self.turn, self.turn + 1)]
        changes += [(self.return_at, NEVER), (self.decided_at, loop.time)]
        released = loop.transition(self.wanted, changes, after=causes)
        asked = self._ask(1, self.eligible, self._span, released)
        chosen = ca.if_else(any_of(self._forced), self._forced, self._best(policy.delay))
        due = loop.time + policy.delay
        rough = self.known.isolated * (1 - any_of(chosen))
        changes = [(self.pending, chosen), (self.due, due if policy.delay else NEVER)]
        changes += [(self.review_at, ca.if_else(rough, due + self.plant.sample_time, NEVER))]
        decided = loop.transition(1, changes, reason=self._word_decision, after=asked)
        self._refuse(1 - any_of(self.pending), decided)
        return decided

    def _turned_off(self, but: str = "") -> list[Assignment]:
        signals = ((k, f"{name}.active") for k, name in enumerate(self.names) if name != but)
        return [(name, self.loop.read(name) * (1 - self.active[k])) for k, name in signals]

    def _word_decision(self, run: Run) -> None:
        memory = self.memory
        memory.dropped += [memory.active] if memory.active else []
        memory.active, memory.down = None, set(self._named(run, self.down))
        survey = self._survey(run)
        self._judged = survey.judged
        self._record(run, survey, self._word_choice(run), *self._cause)

    def _word_choice(self, run: Run) -> str | None:
        chosen = next(iter(self._named(run, self.pending)), None)
        keeps = run.get(self._answers).reshape(len(Forecast.ANSWERS), -1)[-1]
        self.memory.resort = chosen if chosen and keeps[self.names.index(chosen)] else None
        return chosen

    def _refuse(self, guard: ca.SX, after: Transition) -> None:
        stop = [(self.shut_down, 1), (self.pending, 0)] if self.policy.shutdown else []

        def word(run: Run) -> Words:
            decision = self.memory.decisions[-1]
            if stop and decision.chosen:
                decision.first_choice, decision.chosen = decision.chosen, None
            return self._refusal(run, decision, self._judged)

        self.loop.transition(guard, stop, "no-fallback", word, after=after)

    def _wait(self, decided: Transition) -> Transition:
        """When the delay is over the state is no longer a forecast, and it chooses again."""
        loop, policy, found = self.loop, self.policy, self.found
        starts = (ca.fmod(self.turn, TIMERS) == i for i in range(TIMERS))
        timers = [Later(policy.delay, loop.transition(own, after=decided)) for own in starts]
        due = self._reached(self.due)
        over = loop.transition(
            due, [(self.due, NEVER)], reason=self._word_state, after=[*timers, loop.transition(due)]
        )
        if not policy.settings.ignore_delay:
            free = (1 - self.shut_down) * (1 - any_of(self._forced))
            asked = self._ask(free, self.eligible * (1 - self.down), None, over)
            able, best = any_of(found.present, found.keeps), self._best(0.0, self.pending)
            loop.transition(able, [(self.pending, best)], reason=self._word_change, after=asked)
            self._refuse(any_of(self.pending) * (1 - able), asked)
        return over

    def _word_state(self, run: Run) -> None:
        decision, down = self.memory.decisions[-1], self._named(run, self.down)
        names = sorted(decision.fallbacks, key=lambda name: name != decision.chosen)
        self._judged = self._as_they_stand(run, [name for name in names if name not in down])

    def _as_they_stand(self, run: Run, names: Sequence[str]) -> dict[str, Appraisal]:
        now = {"": self._situation(run)}
        return {name: self._appraise(run, name, now) for name in names}

    def _word_change(self, run: Run) -> None:
        decision, chosen = self.memory.decisions[-1], self._word_choice(run)
        if chosen != decision.chosen:
            decision.first_choice, decision.chosen = decision.chosen, chosen

    def _return(self) -> list[Transition]:
        """Hand back to a preferred configuration once it can take the state."""
        loop, found, known, count = self.loop, self.found, self.known, len(self.names)
        if self.policy.dwell is None:
            return []
        tried, due = loop.setting(np.zeros(count)), self._reached(self.return_at)
        earlier = due * (1 - self.down) * (ca.DM(np.triu(np.ones((count, count)), 1)) @ self.active)
        retry = ca.if_else(earlier, self.return_at + self.policy.retry(self.plant), NEVER)
        changes = [(tried, earlier), (self.return_at, ca.if_else(due, retry, self.return_at))]
        woken = loop.transition(any_of(due), changes)
        lost = (
            known.failed("sensor", self.plant.outputs),
            known.failed("controller", self.policy.others),
        )
        sure = any_of(tried) * (1 - any_of(known.unclear, *lost))
        asked = self._ask(sure, tried + self.active, None, woken)
        # It does not leave one that stands up to the declared ranges for one that does not.
        ready = tried * found.present * ca.fmax(found.worst, 1 - ca.dot(self.active, found.worst))

        def word(run: Run) -> None:
            self._judged = self._as_they_stand(run, self._named(run, self.pending))

        choice = [(self.pending, preferred(0 * ready, ready))]
        return [loop.transition(any_of(ready), choice, reason=word, after=asked)]

    def _hand_over(self, ready: Transition, returns: list[Transition]) -> None:
        loop, policy = self.loop, self.policy
        if policy.dwell is not None:
            time = ca.fmax(self.trusted, loop.time + policy.retry(self.plant))
            planned = ca.if_else(self.trusted > -NEVER, ca.fmin(self.return_at, time), NEVER)
            loop.transition(any_of(self.pending), [(self.return_at, planned)], after=ready)
        for k, name in enumerate(self.names):
            changes = [*self._turned_off(name), *switched_on(loop, name)]
            changes += [(self.active, self.pending), (self.pending, 0), (self.review_at, NEVER)]
            word = partial(self._word_switch, name)
            loop.transition(
                self.pending[k], changes, "switch", word, after=[ready, *returns], to=name
            )
        if (to := policy.shutdown) is not None:

            def stop(run: Run) -> Words:
                return "no fallback is safe", {"off": self._off(None), "guaranteed": False}

            changes = switched_on(loop, to)
            loop.transition(self.shut_down, changes, "switch", stop, after=ready, to=to)

    def _word_switch(self, name: str, run: Run) -> Words:
        # A takeover follows a release, whereas a return finds a configuration running.
        decision = None if self.memory.active else self.memory.decisions[-1]
        found, doubts = self._judged[name].present, self.fallbacks[name].doubts
        doubts = doubts if decision is None else self._objections(name, decision, found)
        reason, details = self._claim(run, name, found, doubts, decision)
        return reason, {"off": self._off(name), **details}


def _is_announcement(event: Mapping[str, Any]) -> bool:
    return event["kind"] in ("fault", "repair") and bool(event.get("announced"))
