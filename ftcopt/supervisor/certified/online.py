"""The certified supervisor in the loop. It has the last word at each sample."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from ftcopt.diagnosis.bounds.online import box_signals
from ftcopt.errors import listed
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.loop import call
from ftcopt.simulation.loop.routines import Routine, Store
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.simulation.protocol.estimates import AS_PROVED, ESTIMATE_RANGE
from ftcopt.simulation.protocol.switchboard import GUARDED, switch_when
from ftcopt.solvers.graphs.building import not_finite
from ftcopt.solvers.interval.symbolic import FAR
from ftcopt.supervisor.certified.backup import Backup
from ftcopt.supervisor.certified.design import OBSERVER
from ftcopt.supervisor.certified.equations import Guard
from ftcopt.supervisor.certified.rule import Rule
from ftcopt.supervisor.certified.settings import CertifiedSettings


class Referee:
    """Permits each command or calls a backup. ``supervisor.permitted`` is 1 until it does."""

    def __init__(
        self, settings: CertifiedSettings, context: Context, loop: Loop, guard: Guard
    ) -> None:
        self.settings, self.guard, self.context, self.loop = settings, guard, context, loop
        self._permitted = loop.setting(1, "supervisor.permitted", record=True)
        self._unbounded = np.outer([-FAR, FAR], np.ones(guard.model.coordinates.states))
        self._estimates = loop.setting(self._unbounded)
        for i, state in enumerate(guard.model.system.states):
            for k, side in enumerate(("low", "high")):
                name = ESTIMATE_RANGE.format(state=state, side=side)
                loop.write(name, self._estimates[2 * i + k], record=False)
        valid = loop.read(f"{OBSERVER}.bounds.valid")
        for name in context.design["relies_on"]["controllers"]:
            loop.write(f"{name}.{AS_PROVED}", valid, record=False)
        loop.write(GUARDED, 1, record=False)

        first, needed = len(loop.guards), loop.setting(1)
        self._rule = rule = Rule(guard, settings.hand_back)
        left_to_trips = (1 - valid) * (settings.trips is not None)
        given = rule.given.join(
            box=loop.read(*box_signals(OBSERVER, guard.model)),
            commands=loop.read(*(f"{name}.command" for name in context.plant.inputs)),
            valid=valid * self._can_read(needed),
            excused=left_to_trips,
            count=loop.count,
            time=loop.time,
        )
        self._result = loop.setting(np.zeros(rule.result.size))
        now = rule.result.split(self._result)
        step = call(
            loop, needed, self._result, Routine(rule.function, Store(rule.first_store), given)
        )
        loop.transition(now.refuses, [(self._permitted, 0)], "decision", self._why, after=step)
        for place, each in enumerate(guard.backups, 1):
            self._take_over(each.backup, now.acts == place, step)
            if settings.hand_back:
                self._hand_back(each.backup, now.leaves == place, step)
        loop.transition(left_to_trips * (1 - now.waits), [(needed, 0)], after=step)
        loop.last_guards += loop.guards[first:]
        del loop.guards[first:]
        loop.on_start(self._start)
        loop.on_finish(self._finish)

    def _can_read(self, needed: ca.SX) -> ca.SX:
        """The bounds can do without a reading, but a backup that acts on it cannot."""
        loop, plant = self.loop, self.context.plant
        sources = {name for test in self.guard.backups for name in test.backup.sources}
        # A log has an analyser's reading only when it is new.
        names = [y for y in plant.outputs if y in sources and y not in plant.ode.periods]
        missing, blind = (
            not_finite(loop.read(*(f"{y}.measured" for y in names))) > 0,
            loop.memory(0),
        )
        loop.update(blind, missing)

        def cause(run: Run) -> str:
            lacking = [y for y in names if not np.isfinite(run[f"{y}.measured"])]
            return f"there is no reading of {listed(lacking)}, which a backup needs"

        loop.transition(
            needed * (missing > blind), (), "assumption-broken", cause, observer=OBSERVER
        )
        return 1 - missing

    def _take_over(self, backup: Backup, due: ca.SX, step: Transition) -> None:
        # The one switched on last takes a shared input, and the first listed is to have it.
        for name in backup.names[::-1]:
            switch_when(
                self.loop,
                due,
                name,
                self._tell_switch,
                self.settings.off if name == backup.names[0] else (),
                [(self._estimates, backup.estimates)],
                after=step,
                guaranteed=partial(self._guaranteed, backup),
            )

    def _hand_back(self, backup: Backup, due: ca.SX, step: Transition) -> None:
        resumed = [name for name in self.settings.off if self.context.controllers[name].active]
        changes = [(self._estimates, self._unbounded), (self._permitted, 1)]
        changes += [(f"{name}.active", 1) for name in resumed]
        reason = f"any command has been certified for {self.settings.hand_back:g}"
        switch_when(self.loop, due, None, reason, backup.names, changes, after=step)

    def _found(self, run: Run, key: str) -> float:
        return float(run.get(self._result)[self._rule.result.at[key]][0])

    def _guaranteed(self, backup: Backup, run: Run) -> bool:
        moved = backup.law.follows_set_points and run.scenario.setpoints
        return bool(self._found(run, "guaranteed")) and not moved

    def _start(self, run: Run) -> None:
        self._times: dict[str, float] = {}

    def _why(self, run: Run) -> str:
        self._times.setdefault("decision", run.time)
        self._reason = "an assumption is broken, so nothing is certified any more"
        if obstacle := self._found(run, "obstacle"):
            self._reason = f"under this command the plant might {self.guard.words(obstacle)}"
        return self._reason

    def _tell_switch(self, run: Run) -> str:
        self._times.setdefault("backup", run.time)
        return self._reason

    def _finish(self, run: Run) -> None:
        run.results["supervisor"] = {key: self._times.get(key) for key in ("decision", "backup")}
