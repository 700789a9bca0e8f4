"""The switching rule in Python, for fallbacks with a test of their own and for a network's units.

It wakes only on events and on its own timers. `automaton` is the same rule as transitions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ftcopt.simulation import Context, Loop, Run, switch
from ftcopt.simulation.protocol.recovery import Prospect
from ftcopt.supervisor.switching.appraisal import Appraisal, Promise, cases
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.equations import switching_rule
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.judging import LOOK_AHEAD
from ftcopt.supervisor.switching.reporting import Reporter


class Switcher(Reporter):
    """The supervisor's block, which connects itself to ``loop``."""

    def __init__(
        self, context: Context, loop: Loop, fallbacks: Mapping[str, Fallback], policy: Policy
    ) -> None:
        super().__init__(context, loop, fallbacks, policy)
        loop.on_event(self._hear)

    def _hear(self, run: Run, event: dict[str, Any]) -> None:
        if not self.memory.note(event):
            return
        if event["kind"] == "isolated":
            self._review(run)
        else:
            # Faults that strike at one moment are all heard before any is answered.
            run.at(run.time, self._review)

    def _review(self, run: Run) -> None:
        memory = self.memory
        news, (cause, detection) = memory.news, memory.answered(run.time)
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
            self._decide(run, cause, detection)

    def _has_way_out(self, run: Run) -> bool:
        """A mere suspicion is acted on only if a fallback that is not suspected could take over."""
        now = self._without(run, self._situation(run), self.memory.pending or self.memory.active)
        paths = [self._coast(run, now, self.policy.delay)[1]]
        return any(
            switching_rule(partial(self._test, run, fallback), now, paths, -1).recovers
            for name, fallback in self.fallbacks.items()
            if name not in self.memory.down and not self._suspected(name)
        )

    def _release(self, run: Run) -> None:
        memory = self.memory
        if memory.active is not None:
            run.set(f"{memory.active}.active", 0)
            memory.dropped.append(memory.active)
        memory.active = None

    def _best(self, run: Run, judged: Mapping[str, Appraisal], wait: float) -> str | None:
        """The fallback to take after ``wait``. Among equals, it is the first of the ``judged``."""

        def rank(name: str) -> tuple[bool, ...]:
            fallback, found = self.fallbacks[name], judged[name].worst
            proved = Promise.of(fallback, found, self.policy.settings, fallback.doubts).guaranteed
            # Those that are under suspicion, or only just repaired, are the last resort.
            untried = self.memory.trusted_from.get(name, 0.0) > run.time + wait
            return bool(self._suspected(name)), untried, not found.recovers, not proved

        return min((n for n in judged if judged[n].present.recovers), key=rank, default=None)

    def _decide(self, run: Run, cause: str, detection: float) -> None:
        memory, policy = self.memory, self.policy
        self._release(run)
        memory.turn += 1
        ranged, paths, judged = survey = self._survey(run)
        chosen = policy.force if policy.force in judged else self._best(run, judged, policy.delay)
        chosen = chosen or self._last_resort(run, list(judged), ranged, paths[""][0])
        memory.pending = chosen
        decision = self._record(run, survey, chosen, cause, detection)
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
            self._decide(run, *decision.reconsidered(run.time))
        elif age < self.policy.delay + LOOK_AHEAD * self.plant.scales.slowest:
            wait = max(self.plant.sample_time, (age - self.policy.delay) / 2)
            self._later(run, wait, partial(self._reconsider, decision))

    def _give_up(
        self, run: Run, decision: Decision, judged: Mapping[str, Appraisal], wait: float
    ) -> None:
        """Say that no fallback is safe, and shut down after ``wait`` if that can be done."""
        reason, details = self._refusal(run, decision, judged)
        run.event("no-fallback", reason, **details)
        if (to := self.policy.shutdown) is not None:
            self.memory.shut_down, self.memory.pending = True, None
            stop = partial(self._switch, to=to, reason="no fallback is safe", guaranteed=False)
            self._later(run, wait, stop)

    def _decided(self, run: Run, decision: Decision) -> None:
        """For a supervisor that has others to tell."""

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
        doubts = self._objections(name, decision, found)
        self.memory.pending = None
        reason, details = self._claim(run, name, found, doubts, decision)
        self._switch(run, name, reason, **details)
        for other, trusted in self.memory.trusted_from.items():
            self._plan_return(run, other, max(trusted, run.time + self.policy.retry(self.plant)))
        return found.recovers and not doubts

    def _switch(self, run: Run, to: str | None, reason: str, **details: Any) -> None:
        switch(run, to, reason, self._off(to), **details)

    def _plan_return(self, run: Run, name: str, time: float) -> None:
        """Hand back to ``name`` once it can take the state. The fallback runs until then."""
        memory, order = self.memory, list(self.fallbacks)
        ticket = (memory.failures[name], memory.turn)

        def attempt(run: Run) -> None:
            if ticket != (memory.failures[name], memory.turn) or memory.active is None:
                return
            # An attempt that was planned before the last repair must not cut its dwell short.
            early = run.time < memory.trusted_from[name] - 1e-9 * self.plant.sample_time
            if early or name in memory.down or order.index(name) >= order.index(memory.active):
                return
            ranged = cases(self.plant, self._situation(run))
            found = self._appraise(run, name, ranged)
            ready = found.present.recovers and not self._doubts()
            if ready and not found.worst.recovers:
                # It does not leave one that stands up to the declared ranges for one that does not.
                ready = not self._appraise(run, memory.active, ranged).worst.recovers
            if ready:
                doubts = self.fallbacks[name].doubts
                reason, details = self._claim(run, name, found.present, doubts, None)
                self._switch(run, name, reason, **details)
            else:
                run.at(run.time + self.policy.retry(self.plant), attempt)

        run.at(time, attempt)
