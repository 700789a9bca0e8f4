"""The just-in-time supervisor as it runs: it arms, decides, and switches."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import InputError
from ftcopt.simulation import Context, Loop, Run, switch
from ftcopt.simulation.protocol.estimates import has_estimate
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.just_in_time.design import BackupDesign
from ftcopt.supervisor.just_in_time.exhibits import run_chart
from ftcopt.supervisor.just_in_time.filters import SignalNoise
from ftcopt.supervisor.just_in_time.limits import limit_margin
from ftcopt.supervisor.just_in_time.margin import Margin
from ftcopt.supervisor.just_in_time.prediction import FaultPredictor
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.settings import JustInTimeSettings


class MarginMonitor:
    """All that it remembers of a run is in the loop's settings, which each run starts afresh."""

    def __init__(self, settings: JustInTimeSettings, context: Context, loop: Loop) -> None:
        self.settings, self.context = settings, context
        self.design = BackupDesign.from_json(context.design)
        self.roles, self.set = Roles(settings, context), self.design.set
        self.found, self.threshold = context.safe_set(self.set), self.design.threshold
        self.predictors = self._predictors(loop)
        self.armed = loop.setting(0, "supervisor.armed", record=True)
        self.margin = margin = Margin(context, loop, self.found, self._variables(loop), self.armed)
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
        loop.wake_when(watching * (margin.tested <= self.threshold), self._at_threshold)
        if self.design.watched_limits:
            self._watch_limits(loop, watching)
        self._watch_failures(loop)
        self.inside = loop.setting(1)
        loop.wake_when(self.inside * (margin.at_most < 0), self._outside)
        loop.on_finish(self._finish)

    def _variables(self, loop: Loop) -> ca.SX:
        return self.roles.read(loop, self.found.variables)

    def _watch_limits(self, loop: Loop, watching: ca.SX) -> None:
        """The set keeps a limit that depends on an input only under the backup's command."""
        context, plant, names = self.context, self.context.plant, self.design.watched_limits
        margin = limit_margin(context.closed_loop([], self.roles.ranges(self.found)), names)
        commands = loop.read(*(f"{name}.command" for name in plant.inputs))
        value = margin(self.roles.read(loop, plant.states), commands)
        probe = loop.probe(value)

        def reached(run: Run) -> None:
            if not run.get(self.decided)[0]:
                reason = f"the margin to the limit {' or '.join(names)} is {run.get(probe)[0]:.3g}"
                self._decide(run, f"{reason}; the threshold is {self.threshold:.3g}")

        loop.wake_when(watching * (value <= self.threshold), reached)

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
        self.lasting = loop.setting(0)
        idle = (1 - armed) * (1 - self.decided)
        for predictor in self.predictors:
            loop.wake_when(idle * predictor.critical, partial(self._predicted, predictor))
        calm = column(1, *(f.harmless * (1 - f.critical) for f in self.predictors))
        loop.wake_when(armed * (1 - self.lasting) * (1 - self.decided) * ca.mmin(calm), self._calm)
        if self.margin.steady:
            return
        loop.on_event(self._announced)
        foreseen = (
            0 < sum(bool(f.curves) for f in self.predictors) == len(self.context.plant.faults)
        )
        if self.margin.exposed or not foreseen:
            half = (self.margin.room + self.threshold) / 2
            reason = f"the margin is surely below {half:.3g}, half way to its threshold"
            loop.wake_when(idle * (self.margin.high <= half), lambda run: self._raise(run, reason))

    def _raise(self, run: Run, cause: str, lasting: bool = True, **details: Any) -> None:
        run.set(self.lasting, lasting)
        if not run.get(self.armed)[0]:
            run.set(self.armed, 1)
            if self.settings.rule == "printed":
                cause += "; the margin is watched from now on"
            elif not self.margin.steady:
                cause += "; noise in the margin is now read on the safe side"
            run.event("armed", cause, **details)

    def _predicted(self, predictor: FaultPredictor, run: Run) -> None:
        self._raise(run, predictor.reason(run), False, fault=predictor.fault)

    def _announced(self, run: Run, event: dict[str, Any]) -> None:
        told = event["kind"] == "fault" and event.get("announced")
        if told or (event["kind"] == "isolated" and "fault" not in event):
            self._raise(run, f"a fault is known ({event['reason']})")

    def _calm(self, run: Run) -> None:
        run.set(self.armed, 0)
        run.event(
            "disarmed", "every estimate is below half of the least fault that needs the backup"
        )

    def _at_threshold(self, run: Run) -> None:
        margin, tested = run[f"{self.set}.margin"], run["supervisor.bound"]
        if not np.isfinite(margin):
            self._decide(run, f"the margin of {self.set} is unknown, as a reading is missing")
            return
        bound = "" if tested == margin else f", or {tested:.3g} with {self.margin.allowed}"
        threshold = f"the threshold is {self.threshold:.3g}"
        if run.time == run.times[0] and self.settings.delay and self.settings.act:
            run.warn(
                f"The run starts with the margin of {self.set} already below the threshold, so "
                "the state may leave that set during the supervisor's delay."
            )
        self._decide(run, f"the margin of {self.set} is {margin:.3g}{bound}; {threshold}")

    def _decide(self, run: Run, reason: str) -> None:
        settings = self.settings
        run.set(self.decided, 1)
        if not settings.act:
            run.event("decision", f"{reason}; the backup stays off, as act is false")
        elif settings.delay:
            wait = f"{settings.delay:g} {self.context.plant.time_unit}".strip()
            run.event("decision", f"{reason}; the backup takes over in {wait}")
            run.at(run.time + settings.delay, partial(self._switch, f"{wait} ago, {reason}"))
        else:
            self._switch(reason, run)

    def _switch(self, reason: str, run: Run) -> None:
        run.set(self.switched, 1)
        working = [name for name in self.roles.backup if not run[f"{name}.failed"]]
        # The last one on wins a shared input, and in a set the first listed does.
        for name in working[::-1]:
            switch(run, name, reason, self.settings.off if name == working[0] else ())
        if failed := [name for name in self.roles.backup if name not in working]:
            self._no_fallback(run, f"{reason}, but the backup {failed[0]} has failed")

    def _no_fallback(self, run: Run, reason: str) -> None:
        run.set(self.abandoned, 1)
        run.event("no-fallback", reason)
        shutdown = self.settings.shutdown
        if shutdown is not None and not run[f"{shutdown}.failed"]:
            switch(run, shutdown, "no backup is left")

    def _watch_failures(self, loop: Loop) -> None:
        """The threshold was sized for the nominal loop, so it says nothing once that fails."""
        self.abandoned = loop.setting(0)
        for name in self.roles.nominal:
            lost = partial(self._decide, reason=f"the controller {name} has failed")
            loop.wake_when((1 - self.decided) * loop.read(f"{name}.failed"), lost)
        for name in self.roles.backup:
            lost = partial(self._no_fallback, reason=f"the backup {name} has failed while in use")
            loop.wake_when(self.switched * (1 - self.abandoned) * loop.read(f"{name}.failed"), lost)

    def _outside(self, run: Run) -> None:
        run.set(self.inside, 0)
        on = "with the backup on" if run.get(self.switched)[0] else "with the backup off"
        reason = f"the state is outside {self.set} {on}, so that set no longer vouches for it"
        run.event("outside", reason, set=self.set)
        if self.settings.act:
            time = f"{run.time:.4g} {self.context.plant.time_unit}".strip()
            run.warn(f"At {time} {reason}.")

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
