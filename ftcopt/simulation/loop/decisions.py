"""The functions by which a loop decides at a sample: whose turn it is, and what each changes."""

from __future__ import annotations

import graphlib
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.errors import InputError, unknown
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.simulation.loop.wiring import Wiring
from ftcopt.solvers.graphs.building import column, function


class Decisions:
    """A sample is settled by: evaluate it, :attr:`choose`, apply the :meth:`effect`, and again.

    ``actions`` are the transitions and callbacks, in the order of the wiring's guards. ``ready``
    has a 1 for each that may act when a sample begins; the others wait for one that they follow.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.actions = [action for _, action in wiring.loop.guards]
        self.transitions = {i: a for i, a in enumerate(self.actions) if isinstance(a, Transition)}
        waiting = {i: t for i, t in self.transitions.items() if t.after}
        self.followers = {
            i: [k for k, later in waiting.items() if later.follows(leader)]
            for i, leader in self.transitions.items()
        }
        self.timers = [(i, wait) for i, later in waiting.items() for wait in later.waits]
        self.routines = {i: t.routine for i, t in self.transitions.items() if t.routine}
        self.ready = np.array([float(i not in waiting) for i in range(len(self.actions))])
        try:
            self._last_first = list(graphlib.TopologicalSorter(self.followers).static_order())
        except graphlib.CycleError as error:
            owners = sorted({self.transitions[i].owner or "the loop" for i in error.args[1]})
            raise InputError(
                f"transitions of {' and '.join(owners)} follow each other in a circle"
            ) from None
        self.targets = {i: self._places(t) for i, t in self.transitions.items()}

    def _places(self, transition: Transition) -> list[tuple[str, slice]]:
        wiring, places = self.wiring, []
        signals, first_hold = wiring.loop.signals, wiring.m.numel() - wiring.holds.numel()
        for target, value in transition.assignments:
            if isinstance(target, str) and target not in signals:
                raise unknown("setting", target, signals)
            group, where = wiring.locate(signals[target] if isinstance(target, str) else target)
            if group not in ("x", "m", "s") or (group == "m" and where.stop > first_hold):
                raise InputError("a transition can assign only to a setting, state or memory")
            if value.numel() not in (1, size := where.stop - where.start):
                raise InputError(f"an assigned value must have {size} entries, not {value.numel()}")
            places.append((group, where))
        return places

    @cached_property
    def most(self) -> dict[int, int]:
        """How often each transition can be made at one sample."""
        made = {i: int(self.ready[i]) + len(t.waits) for i, t in self.transitions.items()}
        for i in reversed(self._last_first):
            for k in self.followers[i]:
                made[k] += made[i]
        return made

    @cached_property
    def choose(self) -> ca.Function:
        """(turns, guards) -> (turns, the position of the action to take, or -1 if there is none).

        ``turns`` starts as ``ready``. The highest turn whose guard holds is taken, the first among
        equals. Its followers get the next higher turn, which they lose if they let it pass.
        """
        count = len(self.actions)
        turns, guards = ca.SX.sym("turns", count), ca.SX.sym("guards", count)
        bids = (guards != 0) * (turns > 0) * (turns * (count + 1) - ca.DM(range(count)))
        best = ca.mmax(column(0, bids))
        taken = (bids == best) * (best > 0)
        passed = (turns > 1) * (turns * (count + 1) - ca.DM(range(count)) > best)
        left, turn = turns * (1 - ca.fmax(taken, passed)), ca.dot(taken, turns)
        for i, followers in self.followers.items():
            for k in followers:
                left[k] = ca.if_else(taken[i], turn + 1, left[k])
        which = ca.dot(taken, ca.DM(range(1, count + 1))) - 1
        return function("choose", [turns, guards], [left, which])

    def effect(self, i: int) -> ca.Function:
        """(x, m, s, d, next m, values) -> what transition ``i`` assigns, stacked.

        If it has a routine, this is what the routine is given.
        """
        if i in self.routines:
            return self._of_the_sample(f"effect_{i}", column(self.routines[i].given))
        pairs = zip(self.transitions[i].assignments, self.targets[i], strict=True)
        sized = (
            ca.repmat(v, (at.stop - at.start) // max(v.numel(), 1)) for (_, v), (_, at) in pairs
        )
        return self._of_the_sample(f"effect_{i}", column(*sized))

    def guard(self, i: int) -> ca.Function:
        """The guard of transition ``i``, with the arguments of :meth:`effect`."""
        return self._of_the_sample(f"guard_{i}", self.transitions[i].guard)

    def _of_the_sample(self, name: str, value: ca.SX) -> ca.Function:
        # The sample has worked out each signal and hold, so nothing needs substituting.
        wiring = self.wiring
        kept = wiring.m.numel() - wiring.holds.numel()
        m = column(wiring.m[:kept, 0], ca.SX.sym("old", wiring.holds.numel()))
        following = column(ca.SX.sym("next", kept), wiring.holds)
        arguments = [wiring.x, m, wiring.s, wiring.d, following, wiring.shown]
        return ca.Function(name, arguments, [value])
