"""The certified supervisor as it runs. It has the last word at each sample."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.online import box_signals
from ftcopt.errors import listed
from ftcopt.simulation import Context, Loop, Run, switch
from ftcopt.simulation.protocol.estimates import AS_PROVED, ESTIMATE_RANGE
from ftcopt.simulation.protocol.switchboard import GUARDED
from ftcopt.solvers.interval.symbolic import FAR
from ftcopt.supervisor.certified.design import OBSERVER
from ftcopt.supervisor.certified.equations import Guard
from ftcopt.supervisor.certified.settings import CertifiedSettings


class Referee:
    """Permits each command or calls a backup. ``supervisor.permitted`` is 1 until it does."""

    def __init__(
        self, settings: CertifiedSettings, context: Context, loop: Loop, guard: Guard
    ) -> None:
        self.settings, self.guard, plant = settings, guard, context.plant
        guard.find_clear()
        self._box = loop.probe(loop.read(*box_signals(OBSERVER, guard.model)))
        self._commands = loop.probe(loop.read(*(f"{name}.command" for name in plant.inputs)))
        self._valid = loop.probe(loop.read(f"{OBSERVER}.bounds.valid"))
        sources = {name for test in guard.backups for name in test.backup.sources}
        # A log has an analyser's reading only when it is new.
        self._needed = [y for y in plant.outputs if y in sources and y not in plant.ode.periods]
        self._readings = loop.probe(loop.read(*(f"{name}.measured" for name in self._needed)))
        self._resumed = [name for name in settings.off if context.controllers[name].active]
        self._permitted = loop.setting(1, "supervisor.permitted", record=True)
        self._unbounded = np.outer([-FAR, FAR], np.ones(guard.model.coordinates.states))
        self._estimates = loop.setting(self._unbounded)
        for i, state in enumerate(guard.model.system.states):
            for k, side in enumerate(("low", "high")):
                name = ESTIMATE_RANGE.format(state=state, side=side)
                loop.write(name, self._estimates[2 * i + k], record=False)
        for name in context.design["relies_on"]["controllers"]:
            loop.write(f"{name}.{AS_PROVED}", loop.read(f"{OBSERVER}.bounds.valid"), record=False)
        loop.write(GUARDED, 1, record=False)
        loop.on_start(self._start)
        self._needed_still = loop.setting(1)
        loop.last_guards.append((self._needed_still, self._sample))
        loop.on_finish(self._finish)

    def _start(self, run: Run) -> None:
        self.guard.forget()
        # The design has certified the start, for the case that the first command is refused.
        self._sent = deque(self.guard.resting, self.guard.flight)
        self._plan = self.guard.ahead(self.guard.model.first, None, 0, self.guard.resting)
        self._saviour = self.guard.certified(self._plan)
        self._due: int | None = None
        self._calm_since: float | None = None
        self._guaranteed, self._blind = True, False
        self._times: dict[str, float | None] = {"decision": None, "backup": None}

    def _sample(self, run: Run) -> None:
        box, valid = run.get(self._box), bool(run.get(self._valid)[0])
        left_to_trips = not valid and self.settings.trips is not None
        valid = self._can_read(run) and valid
        self._guaranteed &= valid
        if self._due is None and not left_to_trips:
            self._examine(run, box, valid)
            self._sent.append(run.get(self._commands))
        if self._due == run.count:
            self._take_over(run)
        elif self._due is not None and self._due < run.count and self.settings.hand_back and valid:
            self._offer_back(run, box, self.settings.hand_back)
        if left_to_trips and (self._due is None or self._due <= run.count):
            run.set(self._needed_still, 0)

    def _can_read(self, run: Run) -> bool:
        """The bounds can do without a reading, but a backup that acts on it cannot."""
        readings = run.get(self._readings).tolist() if self._needed else []
        missing = [n for n, y in zip(self._needed, readings, strict=True) if not math.isfinite(y)]
        if missing and not self._blind:
            cause = f"there is no reading of {listed(missing)}, which a backup needs"
            run.event("assumption-broken", cause, observer=OBSERVER)
        self._blind = bool(missing)
        return not missing

    def _examine(self, run: Run, box: Array, valid: bool) -> None:
        guard = self.guard
        if valid and (box <= guard.clear).all():
            self._plan, self._saviour = guard.clear_plan
            return
        plan = guard.ahead(box, run.get(self._commands), 1, self._sent) if valid else None
        if (saviour := guard.certified(plan)) is not None:
            self._plan, self._saviour = plan, saviour
            return
        reason = f"under this command the plant might {guard.obstacle}"
        reason = reason if valid else "an assumption is broken, so nothing is certified any more"
        assert self._plan is not None and self._saviour is not None
        milder = guard.least_drastic(self._plan, self._saviour) if valid else len(guard.backups) - 1
        self._saviour = self._saviour if milder is None else milder
        self._due, self._reason, self._guaranteed = run.count + guard.delay, reason, valid
        self._times["decision"] = self._times["decision"] or run.time
        run.set(self._permitted, 0)
        run.event("decision", reason)

    def _take_over(self, run: Run) -> None:
        assert self._saviour is not None
        backup = self.guard.backups[self._saviour].backup
        run.set(self._estimates, backup.estimates)
        self._times["backup"] = self._times["backup"] or run.time
        if backup.law.follows_set_points and run.scenario.setpoints:
            self._guaranteed = False
        # The one switched on last takes a shared input, and the first listed is to have it.
        for name in backup.names[::-1]:
            off = self.settings.off if name == backup.names[0] else ()
            switch(run, name, self._reason, off, guaranteed=self._guaranteed)

    def _offer_back(self, run: Run, box: Array, wait: float) -> None:
        """The nominal controllers are off, so their next command may be any."""
        assert self._saviour is not None
        plan = self.guard.ahead(box, None)
        if (saviour := self.guard.certified(plan, tubes=False)) is None:
            self._calm_since = None
        elif self._calm_since is None:
            self._calm_since = run.time
        elif run.time - self._calm_since >= wait * (1 - 1e-9):
            for name in self._resumed:
                run.set(f"{name}.active", 1)
            names = self.guard.backups[self._saviour].backup.names
            switch(run, None, f"any command has been certified for {wait:g}", names)
            run.set(self._estimates, self._unbounded)
            run.set(self._permitted, 1)
            self._sent.clear()
            self._plan, self._saviour, self._due, self._calm_since = plan, saviour, None, None

    def _finish(self, run: Run) -> None:
        run.results["supervisor"] = dict(self._times)
