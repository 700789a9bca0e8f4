"""One unit's supervisor: the switching logic, and the bounds that it receives and sends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.bounded.uncertainty import bound_signals, bound_vector
from ftcopt.plant.unit import UnitPlant
from ftcopt.simulation import Loop, Run
from ftcopt.simulation.protocol.prediction import Path
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.supervisor.network.design import UnitDesign, UnitRoles
from ftcopt.supervisor.network.prediction import UnitPredictor, outlet_scales, outlet_terms
from ftcopt.supervisor.network.regions import RobustFallback
from ftcopt.supervisor.network.wire import HUB, Notice, Wire
from ftcopt.supervisor.switching.appraisal import Appraisal, corners
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.online import Switcher

# An outlet has left its bound when it is this share of the width, and this much noise, beyond it.
SLACK, SIGMAS = 0.02, 6
# A held robust law is tried for this many samples, and delays are examined for at most this many.
TRIAL, MAX_STEPS = 50, 500


@dataclass
class _Known:
    """What one run has brought: the inlets' ``bounds``, and those of the outlets as ``sent``."""

    bounds: dict[str, Sequence[float]] = field(default_factory=dict)
    doubts: dict[str, None] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    since: float = np.inf
    sent: Array | None = None
    waited: bool = False
    failed: list[str] = field(default_factory=list)


class LocalSupervisor(Switcher):
    """Its context is confined to the unit. It may wait for bounds, for the time ``patience``."""

    plant: UnitPlant

    def __init__(self, unit: UnitRoles, design: UnitDesign, loop: Loop, wire: Wire) -> None:
        context, network, delays = unit.context, unit.network, wire.delays
        self.robust = {key: RobustFallback(context, key, law) for key, law in unit.robust.items()}
        listed = {k: Fallback(context, k, name, unit.others) for k, name in design.regions.items()}
        roles = (unit.first, unit.others, unit.observers, unit.shutdown, unit.force)
        dwell = design.dwell if network.switch_back else None
        policy = Policy(network, *roles, delays.decision + delays.dead_time, dwell)
        super().__init__(context, loop, {**listed, **self.robust}, policy)
        plant, self.unit, self.wire, self.known = self.plant, unit.name, wire, _Known()
        travel = delays.bound + delays.report + delays.forward
        self.patience = travel if network.wait_for_bounds else None
        self._predictors = cache(lambda *names: UnitPredictor(context, plant, names))
        own = (list(context.controllers), plant.inputs, plant.outputs)
        self._own = dict(zip(("controller", "actuator", "sensor"), own, strict=True))
        wire.receivers[self.unit] = self._receive
        if plant.outlets:
            seen, function = self.estimates, plant.function([outlet_terms(plant)])
            outlets = plant.call(function, seen.x, seen.inputs(seen.x), seen.f, seen.w)
            self._outlets = loop.probe(outlets)
            self._room = [loop.setting([end] * len(plant.outlets)) for end in (-1e300, 1e300)]
            beyond = ca.sum1((outlets < self._room[0]) + (outlets > self._room[1]))
            loop.wake_when(beyond, self._exceeded)
            noise = dict(zip(plant.outputs, context.noise, strict=True))
            sizes = {x: noise[y] / abs(gain) for x, (y, gain, _) in plant.direct.items()}
            self._noise = outlet_scales(plant, np.array([sizes.get(x, 0) for x in plant.states]))

    def _reset(self, run: Run) -> None:
        super()._reset(run)
        self.known = _Known()
        for fallback in self.robust.values():
            fallback.found = fallback.region = None

    def _finish(self, run: Run) -> None:
        """The plant supervisor reports for all the units."""

    def concerns(self, event: Mapping[str, Any]) -> bool:
        """Whether an event is about one of this unit's controllers, actuators or sensors."""
        return any(event.get(place) in names for place, names in self._own.items())

    def _hear(self, run: Run, event: dict[str, Any]) -> None:
        hear = super()._hear
        if event["kind"] == "isolated":
            if event.get("observer") in self.context.observers:
                hear(run, event)
        elif event["kind"] in ("fault", "repair") and self.concerns(event):
            due = run.time + self.wire.delays.detection
            run.at(due, lambda run: hear(run, event | {"onset": event["time"]}))

    def _review(self, run: Run) -> None:
        onsets = [e["time"] for e in self.memory.news if e["kind"] != "repair"]
        super()._review(run)
        # A loop that has no fallback upsets the units downstream all the same.
        failed = [name for name in self.policy.others if self._is_down(name)]
        if set(failed) - set(self.known.failed):
            self.known.since = min([self.known.since, run.time, *onsets])
            self._warn(run)
        self.known.failed = failed

    def _receive(self, run: Run, notice: Notice) -> None:
        known = self.known
        for name, (low, high) in notice.bounds.items():
            # Messages may overtake each other, so a bound only ever widens.
            old = known.bounds.get(name, (low, high))
            known.bounds[name] = min(low, old[0]), max(high, old[1])
        known.doubts |= dict.fromkeys(notice.doubts)
        known.since = min(known.since, notice.since)
        known.sources.append(notice.source)
        # Bounds that arrive at one moment are all heard before any is answered.
        run.at(run.time + 1e-9 * self.plant.sample_time, self._answer)

    def _answer(self, run: Run) -> None:
        sources, self.known.sources = self.known.sources, []
        if sources and self.memory.shut_down:
            self._warn(run)
        elif sources:
            cause = f"a bound from {' and '.join(dict.fromkeys(sources))}"
            self._decide(run, cause, run.time - self.known.since)

    def _decide(self, run: Run, cause: str, detection: float) -> None:
        memory, known = self.memory, self.known
        healthy = set(self.fallbacks) - memory.down
        only_robust = healthy and healthy <= set(self.robust) and self.plant.inlets
        if self.patience is not None and only_robust and not (known.bounds or known.waited):
            self._release(run)
            known.waited, memory.pending, memory.turn = True, None, memory.turn + 1
            wait = self.patience + 1e-6 * self.plant.sample_time
            self._later(run, wait, lambda run: self._decide(run, cause, detection + wait))
            return
        known.waited, known.since = False, min(known.since, run.time - detection)
        for name in healthy.intersection(self.robust):
            self.robust[name].set_bounds(run, known.bounds)
        super()._decide(run, cause, detection)

    def _release(self, run: Run) -> None:
        """A healthy configuration runs on until another takes over."""
        if self.memory.active in self.memory.down or not self.known.bounds:
            super()._release(run)

    def _test(self, run: Run, fallback: Fallback, situation: Situation) -> Prospect:
        if isinstance(fallback, RobustFallback):
            if fallback.found is None:
                fallback.set_bounds(run, self.known.bounds)
        elif self.known.bounds:
            return Prospect(False, "its region assumes steady inlets", "none")
        return super()._test(run, fallback, situation)

    def _last_resort(self, *_: Any) -> None:
        """A unit that only keeps its own limits could upset the units downstream."""

    def _doubts(self) -> list[str]:
        said = [*super()._doubts(), *self.known.doubts]
        if self.known.bounds and (hidden := set(self.plant.states) - set(self.plant.direct)):
            said.append(f"the estimate of {', '.join(sorted(hidden))} assumes steady inlets")
        return said

    def _assumed(self, run: Run, name: str) -> list[str]:
        inlets = ["the inlets keep to their steady values or bounds"] if self.plant.inlets else []
        return super()._assumed(run, name) + inlets

    def _predictor(self, name: str | None) -> UnitPredictor:
        """The unit under this configuration, and the controllers that act along with it."""
        others = [other for other in self.policy.others if not self._failed("controller", other)]
        return self._predictors(*([name] if name else []), *([] if name in self.robust else others))

    def _running(self, run: Run, predictor: UnitPredictor) -> dict[str, float]:
        signals = (*predictor.law_states, *predictor.bounds)
        return {name: run[name] for name in signals if self.loop.has(name)}

    def _new_bounds(self, name: str) -> dict[str, float]:
        """The values that a robust law's signals get when it takes over."""
        finite = {key: pair for key, pair in self.known.bounds.items() if np.isfinite(pair).all()}
        values = zip(bound_signals(self.plant, name), bound_vector(self.plant, finite), strict=True)
        return dict(values) if name in self.robust else {}

    def _predict(
        self, run: Run, now: Situation, span: float, name: str | None
    ) -> list[tuple[Path, Array]]:
        """The path and the outlets under a configuration, for each extreme of the inlets."""
        running = self._running(run, predictor := self._predictor(name))
        return [predictor.sampled_path(now, c, span, running) for c in corners(self.known.bounds)]

    def _delay_paths(self, run: Run, now: Situation) -> list[Path]:
        if not self.known.bounds:
            return super()._delay_paths(run, now)
        return [path for path, _ in self._predict(run, now, self.policy.delay, self.memory.active)]

    def _add_delays(
        self,
        run: Run,
        decision: Decision,
        ranged: Mapping[str, Situation],
        judged: Mapping[str, Appraisal],
    ) -> None:
        if not self.known.bounds:
            return super()._add_delays(run, decision, ranged, judged)
        now, active = ranged[""], self.memory.active
        period = self._predictor(self.memory.active).period
        span = min(self.plant.scales.slowest, MAX_STEPS * period or np.inf)
        span, spent = max(span, 2 * self.policy.delay), decision.detection_time
        paths = [p for case in ranged.values() for p, _ in self._predict(run, case, span, active)]
        decision.delays_examined = [spent, spent + paths[0].times[-1]]
        for name in decision.fallbacks:
            passed = np.zeros(len(paths[0].times), bool)
            if (law := self.robust.get(name)) is not None and not law.off_design(now):
                passed = np.all([p.safe & (law.margins(p.states) > 0) for p in paths], axis=0)
            edges = np.flatnonzero(np.diff(passed, prepend=False, append=False)).reshape(-1, 2)
            decision.delays[name] = (spent + paths[0].times[edges - np.arange(2)]).tolist()
        return None

    def _decided(self, run: Run, decision: Decision) -> None:
        decision.unit, decision.bounds = self.unit, dict(self.known.bounds)
        for name in decision.fallbacks:
            if name in self.robust and (found := self.robust[name].found) is not None:
                decision.regions[name] = {"level": found.level or 0.0, **found.details}
        chosen = decision.fallbacks.get(decision.chosen or "")
        if self.known.bounds or not (chosen and chosen.recovers):
            self._warn(run, self.memory.pending or self.policy.shutdown)

    def _choose_again(self, decision: Decision, run: Run) -> None:
        before = decision.chosen
        super()._choose_again(decision, run)
        if decision.chosen != before and (self.known.sent is not None or self.memory.shut_down):
            self._warn(run)

    def _take_over(self, run: Run, name: str, decision: Decision, found: Prospect) -> bool:
        known = self.known
        unfit = "a simulation of the sampled law leaves the region; shorten sample_time"
        for signal, value in self._new_bounds(name).items():
            run.set(signal, value)
        if name in self.robust and not self._holds(run, self.robust[name]):
            known.doubts[unfit] = None
        trusted = super()._take_over(run, name, decision, found)
        known.doubts.pop(unfit, None)
        if not trusted and known.sent is None:
            self._warn(run)
        elif known.sent is None and not known.bounds:
            known.since = np.inf
        return trusted

    def _switch(self, run: Run, to: str | None, reason: str, **details: Any) -> None:
        super()._switch(run, to, reason, unit=self.unit, **details)

    def _holds(self, run: Run, fallback: RobustFallback) -> bool:
        """The region is that of the continuous law, so the sampled one is tried from inside it."""
        now, period = self._situation(run), fallback.law.period(self.plant)
        if not (period and fallback(now).recovers):
            return True
        return all(
            path.safe[-1] and (fallback.margins(path.states) > 0).all()
            for path, _ in self._predict(run, now, TRIAL * period, fallback.name)
        )

    def _exceeded(self, run: Run) -> None:
        run.event("bound-exceeded", f"an outlet of {self.unit} has left the bound that was sent")
        self._warn(run, self.memory.pending, widen=True)

    def _warn(self, run: Run, then: str | None = None, widen: bool = False) -> None:
        """Bound the outlets, given that ``then`` takes over after the delay, and send the bound."""
        plant, known = self.plant, self.known
        if not plant.outlets:
            return
        bounds, doubts = self._own_bounds(run, then)
        value = run.get(self._outlets)
        bounds = _hull(bounds, value[:, None])
        if known.sent is not None:
            low, high = (run.get(side) for side in self._room)
            if not widen and ((bounds[:, 0] >= low) & (bounds[:, 1] <= high)).all():
                return
            bounds = _hull(bounds, known.sent)
            if widen:
                # The model was wrong once, and growing in proportion keeps the messages few.
                passed = np.column_stack([value < low, value > high])
                bounds += np.where(passed, np.diff(bounds) * [-0.5, 0.5], 0)
        known.sent = bounds
        slack = SLACK * (np.diff(bounds)[:, 0] + 0.01 * outlet_scales(plant)) + SIGMAS * self._noise
        for side, edge in zip(self._room, bounds.T + [-slack, slack], strict=True):
            run.set(side, np.clip(edge, -1e300, 1e300))
        pairs = dict(zip(plant.outlets, bounds.tolist(), strict=True))
        notice = Notice(self.unit, pairs, min(known.since, run.time), (*known.doubts, *doubts))

        def send(run: Run) -> None:
            run.event("bound", f"{self.unit} sends {written(pairs)}", unit=self.unit)
            self.wire.send(run, self.unit, HUB, notice)

        run.at(run.time + self.wire.delays.bound, send)

    def _own_bounds(self, run: Run, then: str | None) -> tuple[Array, list[str]]:
        plant, now, active = self.plant, self._situation(run), self.memory.active
        if not np.isfinite(np.concatenate([now.x, *self.known.bounds.values()])).all():
            return np.tile([-np.inf, np.inf], (len(plant.outlets), 1)), []
        before = self._predict(run, now, self.policy.delay if then else 0.0, active)
        after = self._without(run, now, active) if then and then != active else now
        name = then or (self.policy.shutdown if self.memory.shut_down else active)
        running = self._running(run, predictor := self._predictor(name))
        running |= self._new_bounds(then) if then else {}
        starts = [replace(after, x=path.states[-1]) for path, _ in before]
        later = predictor.envelope(starts, self.known.bounds, running)
        seen = np.vstack([later.T, *(outlets for _, outlets in before)])
        bounds = np.column_stack([seen.min(axis=0), seen.max(axis=0)])
        rough = predictor.approximate
        doubts = [f"the bound from {self.unit} only approximates {law}" for law in rough]
        return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds), doubts


def _hull(one: Array, other: Array) -> Array:
    """For each row, the least interval that holds both."""
    return np.column_stack([np.fmin(one[:, 0], other[:, 0]), np.fmax(one[:, -1], other[:, -1])])


def written(bounds: Mapping[str, Sequence[float]]) -> str:
    """Bounds as text."""
    return ", ".join(
        f"{low:.5g} ≤ {name} ≤ {high:.5g}" if np.isfinite(high - low) else f"no bound on {name}"
        for name, (low, high) in bounds.items()
    )
