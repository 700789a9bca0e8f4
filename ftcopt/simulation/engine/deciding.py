"""Takes a loop's decisions on an engine's arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.simulation.loop.decisions import Decisions
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.solvers.graphs.kernel import Kernel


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
        if targets := self.decisions.targets[i]:
            values, used = self._value("effect", i), 0
            for group, where in targets:
                size = where.stop - where.start
                getattr(self._space, group)[where] = values[used : used + size]
                used += size
            self._changed()
        self.decisions.transitions[i].tell(run)

    def _value(self, what: str, i: int) -> Array:
        if (kernel := self._kernels.get((what, i))) is None:
            space, function = self._space, getattr(self.decisions, what)(i)
            kernel = Kernel(function, [space.x, space.m, space.s, space.d, *self._seen])
            self._kernels[what, i] = kernel
        self._seen[0][:], self._seen[1][:] = self._present()
        return kernel()[0]
