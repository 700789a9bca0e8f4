"""One sample of the certified supervisor as a function: permit, call a backup, or hand back."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ftcopt.diagnosis.bounds.trail import NEVER, ordered
from ftcopt.solvers.graphs.building import Layout
from ftcopt.solvers.graphs.control import defined, every, when
from ftcopt.supervisor.certified.equations import Guard


class Rule:
    """The function maps (store, given) to (store, result), each with the layout of that name.

    ``plan`` and ``saviour`` are those of the last command that was permitted. ``due`` is the sample
    at which a backup acts, or -1 while none is called for. While ``excused``, it calls for none.
    In the result, ``acts`` and ``leaves`` are 1 more than the place of a backup that does so now.
    """

    def __init__(self, guard: Guard, hand_back: float | None) -> None:
        self.guard, self._wait, size = guard, hand_back, len(guard.model.first)
        shapes = {"memory": guard.memory.shape, "sent": guard.anything.shape}
        self.store = Layout(**shapes, plan=size, saviour=1, due=1, calm_since=1, guaranteed=1)
        inputs = len(guard.model.plant.inputs)
        self.given = Layout(box=size, commands=inputs, valid=1, excused=1, count=1, time=1)
        self.result = Layout(refuses=1, obstacle=1, acts=1, leaves=1, guaranteed=1, waits=1)

    def first_store(self) -> Any:
        """The design has certified the start, for the case that the first command is refused."""
        guard, (plan, saviour, _) = self.guard, self.guard.start
        rest = {"due": -1, "calm_since": NEVER, "guaranteed": 1}
        return self.store.join(
            memory=guard.memory, sent=guard.resting, plan=plan, saviour=saviour, **rest
        )

    def function(self) -> ca.Function:
        """The sample."""
        return defined("certified", self._sample, self.store.size, self.given.size)

    def _sample(self, store: ca.MX, given: ca.MX) -> list[ca.MX]:
        s, now = self.store.split(store), self.given.split(given)
        s.guaranteed *= now.valid
        state = vars(s) | {"refuses": 0, "obstacle": 0, "leaves": 0}
        s = when((s.due < 0) * (1 - now.excused), self._examine, state, **vars(now))
        s.acts, s.waits = (s.due == now.count) * (s.saviour + 1), s.due > now.count
        if self._wait:
            s = when(
                (s.due >= 0) * (s.due < now.count) * now.valid,
                self._offer_back,
                vars(s),
                **vars(now),
            )
        return [self.store.join(**vars(s)), self.result.join(**vars(s))]

    def _examine(self, s: Any) -> dict[str, Any]:
        guard, none = self.guard, len(self.guard.backups)
        sent = ca.horzcat(s.sent[:, 1:], ca.vec(ordered(guard.model, s.commands, s.commands).T))
        clear, plan, saviour = guard.clear()
        easy = s.valid * every(s.box <= clear)
        state = {
            "memory": s.memory,
            "plan": plan,
            "saviour": ca.if_else(easy, saviour, none),
            "obstacle": 0,
        }

        def judge(s: Any) -> dict[str, Any]:
            return dict(zip(state, guard.judge(1)(s.memory, s.box, s.sent, 1), strict=True))

        new = when(s.valid * (1 - easy), judge, state, box=s.box, sent=sent)
        refuses = new.saviour == none
        # The last plan may do with a milder backup. Without the assumptions, take the strongest.
        memory, milder, _ = guard.least_drastic(new.memory, s.plan, refuses * s.valid * s.saviour)
        called = ca.if_else(s.valid, ca.fmin(milder, s.saviour), none - 1)
        return {
            "memory": memory,
            "sent": sent,
            "refuses": refuses,
            "obstacle": new.obstacle,
            "plan": ca.if_else(refuses, s.plan, new.plan),
            "saviour": ca.if_else(refuses, called, new.saviour),
            "due": ca.if_else(refuses, s.count + guard.delay, -1),
            "guaranteed": ca.if_else(refuses, s.valid, s.guaranteed),
        }

    def _offer_back(self, s: Any) -> dict[str, Any]:
        """The nominal controllers are off, so their next command may be any."""
        guard = self.guard
        _, plan, saviour, obstacle = guard.judge(1)(s.memory, s.box, guard.anything, 0)
        since = ca.if_else(obstacle, NEVER, ca.if_else(s.calm_since > NEVER, s.calm_since, s.time))
        back = (obstacle == 0) * (s.time - since >= (self._wait or 0) * (1 - 1e-9))
        afresh = {"sent": ca.DM(guard.anything), "plan": plan, "saviour": saviour, "due": -1}
        return {key: ca.if_else(back, value, getattr(s, key)) for key, value in afresh.items()} | {
            "calm_since": ca.if_else(back, NEVER, since),
            "leaves": back * (s.saviour + 1),
        }
