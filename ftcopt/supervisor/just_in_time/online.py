"""The just-in-time supervisor as it runs: it arms, decides, and switches."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import InputError
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Later, Transition
from ftcopt.simulation.protocol.estimates import blind, has_estimate
from ftcopt.simulation.protocol.switchboard import switch_when
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.design import BackupDesign
from ftcopt.supervisor.just_in_time.exhibits import run_chart
from ftcopt.supervisor.just_in_time.filters import SignalNoise
from ftcopt.supervisor.just_in_time.limits import limit_margin
from ftcopt.supervisor.just_in_time.margin import Margin
from ftcopt.supervisor.just_in_time.prediction import FaultPredictor
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings

Reason = Callable[[Run], str]


def _is_known_fault(event: Mapping[str, Any]) -> bool:
    told = event["kind"] == "fault" and event.get("announced")
    return bool(told) or (event["kind"] == "isolated" and "fault" not in event)


def _known_fault(run: Run) -> str:
    return f"a fault is known ({next(filter(_is_known_fault, reversed(run.events)))['reason']})"


def _failed(controller: str, run: Run) -> str:
    return f"the controller {controller} has failed"


class MarginMonitor:
    """All that it remembers of a run is in the loop's settings, which each run starts afresh."""

    def __init__(self, settings: JustInTimeSettings, context: Context, loop: Loop) -> None:
        self.settings, self.context = settings, context
        self.design = BackupDesign.from_json(context.design)
        self.roles, self.set = Roles(settings, context), self.design.set
        self.found, self.threshold = context.safe_set(self.set), self.design.threshold
        self.predictors, self._reason = self._predictors(loop), ""
        self.armed = loop.setting(0, "supervisor.armed", record=True)
        values = self._variables(loop)
        self.margin = margin = Margin(context, loop, self.found, values, self.armed)
        noise = self._noise() if context.noise.any() else None
        if noise is not None and settings.rule != "printed":
            margin.allow_for(noise, settings.filter_time)
        for i, predictor in enumerate(self.predictors):
            predictor.connect(loop, noise, len(self.found.variables) + i)
        self.decided, self.switched = loop.setting(0), loop.setting(0)
        self._arm(loop)

        loop.write(f"{self.set}.margin", loop.hold(margin.value))
        loop.write("supervisor.bound", loop.hold(margin.tested), record=margin.allows)
        watching = (1 - self.decided) * (self.armed if settings.rule == "printed" else 1)
        causes: list[tuple[ca.SX, Reason]]
        causes = [(watching * (margin.tested <= self.threshold), self._at_threshold)]
        # Exported code goes on with the last good reading, which would hide a fall of the margin.
        read = set(self.found.variables) <= set(context.plant.direct) and not settings.observer
        lost = blind(loop, context.plant.outputs, values if read else None)
        causes += [] if lost.is_zero() else [((1 - self.decided) * lost, self._unknown)]
        causes += [self._near_limits(loop, watching)] if self.design.watched_limits else []
        # The threshold was sized for the nominal loop, so it says nothing once that fails.
        for name in self.roles.nominal:
            failed = (1 - self.decided) * loop.read(f"{name}.failed")
            causes.append((failed, partial(_failed, name)))
        self._switch(loop, [self._decide(loop, *cause) for cause in causes])
        inside = loop.setting(1)
        left = inside * (margin.at_most < 0)
        loop.transition(left, [(inside, 0)], "outside", self._outside, set=self.set)
        loop.on_finish(self._finish)

    def _variables(self, loop: Loop) -> ca.SX:
        return self.roles.read(loop, self.found.variables)

    def _near_limits(self, loop: Loop, watching: ca.SX) -> tuple[ca.SX, Reason]:
        """The set keeps a limit that depends on an input only under the backup's command."""
        context, plant, names = self.context, self.context.plant, self.design.watched_limits
        margin = limit_margin(context.closed_loop([], self.roles.ranges(self.found)), names)
        commands = loop.read(*(f"{name}.command" for name in plant.inputs))
        value = margin(self.roles.read(loop, plant.states), commands)
        probe = loop.probe(value)

        def reached(run: Run) -> str:
            reason = f"the margin to the limit {' or '.join(names)} is {run.get(probe)[0]:.3g}"
            return f"{reason}; the threshold is {self.threshold:.3g}"

        return watching * (value <= self.threshold), reached

    def _predictors(self, loop: Loop) -> list[FaultPredictor]:
        settings, context, found = self.settings, self.context, []
        for fault in context.plant.faults:
            sources = [
                s for s in settings.observer or context.observers if has_estimate(loop, s, fault)
            ]
            if sources:
                found.append(FaultPredictor(settings, context, fault, sources[0]))
        if settings.rule == "printed" and not found:
            raise InputError(
                "the printed rule needs an observer that estimates a fault, such as kind = "
                '"functional"',
                "observer",
            )
        return found

    def _noise(self) -> SignalNoise:
        def read(loop: Loop) -> ca.SX:
            return column(self._variables(loop), loop.read(*(f.signal for f in self.predictors)))

        memory = max([self.context.plant.scales.time, *(f.lag for f in self.predictors)])
        return SignalNoise(self.context, read, memory)

    def _arm(self, loop: Loop) -> None:
        """Arming starts the watch under the printed rule; under the other it changes the bound."""
        armed = self.armed
        # Set when the cause is one that no estimate will show the end of.
        lasting, then = loop.setting(0), ""
        if self.settings.rule == "printed":
            then = "; the margin is watched from now on"
        elif not self.margin.steady:
            then = "; noise in the margin is now read on the safe side"

        def arm(guard: ca.SX, cause: Reason, lasts: bool = True, **details: Any) -> None:
            changes = [(armed, 1), (lasting, lasts)]
            loop.transition(guard, changes, "armed", lambda run: cause(run) + then, **details)

        idle = (1 - armed) * (1 - self.decided)
        for predictor in self.predictors:
            arm(idle * predictor.critical, predictor.reason, False, fault=predictor.fault)
        calm = column(1, *(f.harmless * (1 - f.critical) for f in self.predictors))
        loop.transition(
            armed * (1 - lasting) * (1 - self.decided) * ca.mmin(calm),
            [(armed, 0)],
            "disarmed",
            "every estimate is below half of the least fault that needs the backup",
        )
        if self.margin.steady:
            return
        loop.transition(armed, [(lasting, 1)], after=_is_known_fault)
        arm(1 - armed, _known_fault, after=_is_known_fault)
        foreseen = (
            0 < sum(bool(f.curves) for f in self.predictors) == len(self.context.plant.faults)
        )
        if self.margin.exposed or not foreseen:
            half = (self.margin.room + self.threshold) / 2
            reason = f"the margin is surely below {half:.3g}, half way to its threshold"
            arm(idle * (self.margin.high <= half), lambda _: reason)

    def _unknown(self, run: Run) -> str:
        return f"the margin of {self.set} is unknown, as a reading is missing"

    def _at_threshold(self, run: Run) -> str:
        margin, tested = run[f"{self.set}.margin"], run["supervisor.bound"]
        if not np.isfinite(margin):
            return self._unknown(run)
        bound = "" if tested == margin else f", or {tested:.3g} with {self.margin.allowed}"
        threshold = f"the threshold is {self.threshold:.3g}"
        if run.time == run.times[0] and self.settings.delay and self.settings.act:
            run.warn(
                f"The run starts with the margin of {self.set} already below the threshold, so "
                "the state may leave that set during the supervisor's delay."
            )
        return f"the margin of {self.set} is {margin:.3g}{bound}; {threshold}"

    def _decide(self, loop: Loop, guard: ca.SX, cause: Reason) -> Transition:
        act, delay = self.settings.act, self.settings.delay
        wait = f"{delay:g} {self.context.plant.time_unit}".strip()

        def reason(run: Run) -> str:
            said = cause(run)
            self._reason = f"{wait} ago, {said}" if delay else said
            then = f"takes over in {wait}" if act else "stays off, as act is false"
            return f"{said}; the backup {then}"

        event = "decision" if delay or not act else ""
        return loop.transition(guard, [(self.decided, 1)], event, reason)

    def _switch(self, loop: Loop, decisions: list[Transition]) -> None:
        settings, backup = self.settings, self.roles.backup
        if not settings.act:
            return
        due = [Later(settings.delay, one) if settings.delay else one for one in decisions]
        begun = loop.transition(1, [(self.switched, 1)], after=due)
        failed = loop.read(*(f"{name}.failed" for name in backup)) != 0
        # The last one on wins a shared input, and in a set the first listed does.
        for i, name in reversed(list(enumerate(backup))):
            first = ca.mmin(column(1, failed[:i, 0]))
            for guard, off in ((first, settings.off), (1 - first, ()))[: 1 + bool(i)]:
                guard *= 1 - failed[i]
                switch_when(loop, guard, name, lambda _: self._reason, off, after=begun)

        def lacking(run: Run) -> str:
            name = next(name for name in backup if run[f"{name}.failed"])
            return f"{self._reason}, but the backup {name} has failed"

        abandoned = loop.setting(0)
        changes, in_use = [(abandoned, 1)], self.switched * (1 - abandoned)
        ends = [loop.transition(ca.mmax(failed), changes, "no-fallback", lacking, after=begun)]
        for name, lost in zip(backup, failed.elements(), strict=True):
            reason = f"the backup {name} has failed while in use"
            ends.append(loop.transition(in_use * lost, changes, "no-fallback", reason))
        if (last := settings.shutdown) is not None:
            switch_when(
                loop, loop.read(f"{last}.failed") == 0, last, "no backup is left", after=ends
            )

    def _outside(self, run: Run) -> str:
        on = "with the backup on" if run.get(self.switched)[0] else "with the backup off"
        reason = f"the state is outside {self.set} {on}, so that set no longer vouches for it"
        if self.settings.act:
            time = f"{run.time:.4g} {self.context.plant.time_unit}".strip()
            run.warn(f"At {time} {reason}.")
        return reason

    def _finish(self, run: Run) -> None:
        def first(kind: str, key: str = "time") -> float | None:
            return next((event[key] for event in run.events if event["kind"] == kind), None)

        run.results[self.context.name] = {
            "set": self.set,
            "threshold": self.threshold,
            "onset": first("onset", "onset"),
            "armed": first("armed"),
            "backup": first("switch"),
            "noise_limited": not self.margin.steady,
            "least_margin": float(run.column(f"{self.set}.margin").min(initial=np.inf)),
        }
        if run.detailed:
            run.show(run_chart(run, self.predictors, self.margin))
