"""Takes a loop's decisions on an engine's arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.simulation.loop.decisions import Decisions
from ftcopt.simulation.loop.routines import Routine
from ftcopt.simulation.loop.run import Run, look_back
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.graphs.native import Native, NativeKernel


class Deciding:
    """``present()`` gives the (next m, values) of this moment; ``changed()`` outdates them."""

    def __init__(
        self,
        space: Workspace,
        present: Callable[[], tuple[Array, Array]],
        changed: Callable[[], None],
    ) -> None:
        self._space, self._present, self._changed = space, present, changed
        self.decisions = Decisions(space.wiring)
        self._seen = [np.zeros(len(space.m)), np.zeros(space.wiring.shown.numel())]
        self._choose: Kernel | None = None
        self._kernels: dict[tuple[str, int], Kernel] = {}
        self._routines: dict[Routine, NativeKernel] = {}
        self._waiting: set[int] = set()
        self.log: list[tuple[int, int]] | None = None
        """If it is a list, it gets the sample and the place of each transition that is made."""

    def begin(self, run: Run) -> None:
        """Forget the last run."""
        self._waiting.clear()
        for routine in self.decisions.routines.values():
            routine.store.reset()
            look_back(run, routine.past.length if routine.past else 0)
        self._start_timers(run, None, 0.0)

    def _start_timers(self, run: Run, leader: Transition | None, now: float) -> None:
        for number, (i, wait) in enumerate(self.decisions.timers):
            if wait.leader is leader and number not in self._waiting:
                self._waiting.add(number)
                run.at(now + wait.time, partial(self._expire, number, i))

    def _expire(self, number: int, i: int, run: Run) -> None:
        self._waiting.remove(number)
        self._try(run, i)

    def settle(self, run: Run, guards: Array) -> bool:
        """Act on the ``guards`` of a sample, which ``present`` renews. Returns whether any held."""
        decisions, acted = self.decisions, False
        self._present()
        if not guards.any():
            return False
        if self._choose is None:
            self._choose = Kernel(decisions.choose, [None, guards])
        turns = self._choose.arguments[0]
        turns[:] = decisions.ready
        while True:
            turns[:], which = self._choose()
            if (i := int(which[0])) < 0:
                return acted
            if isinstance(action := decisions.actions[i], Transition):
                self._make(run, i)
            else:
                action(run)
            acted = True
            self._present()

    def hear(self, run: Run, event: Mapping[str, Any]) -> None:
        """Try the transitions that wait for an event which a callback has added."""
        for i, transition in self.decisions.transitions.items():
            if transition.hears(event):
                self._try(run, i)

    def _try(self, run: Run, i: int) -> None:
        if self._value("guard", i)[0]:
            self._make(run, i)
            for k in self.decisions.followers[i]:
                self._try(run, k)

    def _make(self, run: Run, i: int) -> None:
        if self.log is not None:
            self.log.append((run.count, i))
        if targets := self.decisions.targets[i]:
            values, used = self._value("effect", i), 0
            if routine := self.decisions.routines.get(i):
                values = self._called(run, routine, values)
            for group, where in targets:
                size = where.stop - where.start
                old, new = getattr(self._space, group)[where], values[used : used + size]
                if (old != new).any():
                    old[:] = new
                    self._changed()
                used += size
        self._start_timers(run, self.decisions.transitions[i], run.time)
        self.decisions.transitions[i].tell(run)

    def _called(self, run: Run, routine: Routine, given: Array) -> Array:
        function, store = routine.function, routine.store.values
        if (kernel := self._routines.get(routine)) is None:
            arguments = [store, *[None] * (function.n_in() - 1)]
            kernel = self._routines[routine] = NativeKernel(function, arguments, Native([function]))
        kernel.arguments[1][:] = given
        if routine.worth_compiling:
            kernel.native.consider()
        past = routine.past
        for row in past.rows(run, int(given[0]), self._space.d[2]) if past else [None]:
            if row is not None:
                kernel.arguments[2][:] = row
            store[:] = kernel()[0]
        return kernel.results[1]

    def _value(self, what: str, i: int) -> Array:
        if (kernel := self._kernels.get((what, i))) is None:
            space, function = self._space, getattr(self.decisions, what)(i)
            kernel = Kernel(function, [space.x, space.m, space.s, space.d, *self._seen])
            self._kernels[what, i] = kernel
        self._seen[0][:], self._seen[1][:] = self._present()
        return kernel()[0]
