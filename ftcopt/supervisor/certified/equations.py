"""The rule of the certified supervisor, and why it keeps the limits.

A box is *recoverable* for a backup if, with that backup on from then, a validated tube of boxes
keeps the limits until it lies in one of the backup's invariant boxes. The tube may be of no length.

At sample k the state lies in the observer's box. The command u_k is permitted if that box, moved on
under u_k for one sample and under any command for the delay, keeps the limits and is recoverable.
Otherwise the backup is called, and acts after the delay. That is safe by induction: u_(k-1) was
permitted, and what then follows it is one of the cases that its check allowed for. The design makes
the check for the first sample.

Where commands pass through dead times, the box is moved on for the longest of them too: under the
commands that are on their way, and then under any. From there on only the backup's commands arrive.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, whole_samples
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.diagnosis.bounds.trail import NEVER, Commands
from ftcopt.sets.reach.flow import ACCURACY, CROSSES, HEEDED, LOST, MOST_STEPS, NOTED, Evaluator
from ftcopt.solvers.graphs.control import defined, every, first_of, repeat, some, when
from ftcopt.supervisor.certified.backup import Backup

# A tube is given up after this many legs. Each is this much longer than the last, as far as the
# plant's rates allow.
MAX_LEGS, GROWTH = 400, 1.25
# The share of its width by which a box is first widened.
ROOM = 1.0


class Recoverable:
    """Whether a backup is certified to save the plant from a box.

    Its memory is the last box from which a tube was found, and the room to try for the next.
    """

    def __init__(self, backup: Backup, invariant: Sequence[Array]) -> None:
        self.backup, self.invariant = backup, np.array(invariant)
        self.first = np.append(self.invariant[0], ROOM)

    def at_once(self, box: ca.MX) -> ca.MX:
        """Whether the box lies in an invariant one."""
        return some(ca.vcat([every(box <= each) for each in self.invariant]))

    def __call__(self, s: Any) -> dict[str, Any]:
        """The next ``memory``, and an ``outcome`` as of a move, which is 0 if ``box`` is saved."""

        def from_wider(s: Any) -> dict[str, Any]:
            wider = s.box + s.room * ca.repmat(sum(ca.vertsplit_n(s.box, 2)), 2)
            wider = ca.if_else(s.box <= 0, ca.fmin(wider, 0), wider)
            # `fmin` hides a NaN, so it is checked that the wider box holds the other.
            outcome = ca.if_else(every(s.box <= wider), self._tube(wider), LOST)
            room = ca.if_else(outcome, s.room / 3, ca.fmin(1.5 * s.room, 4 * ROOM))
            return {"known": ca.if_else(outcome, s.known, wider), "room": room, "outcome": outcome}

        known, room = s.memory[:-1], s.memory[-1]
        unsure = 1 - ca.fmax(self.at_once(s.box), every(s.box <= known))
        # A tube is dear. One from a wider box, if there is one, serves the next samples too.
        state = {"known": known, "room": room, "outcome": unsure}
        after = when(unsure * (room > ROOM / 16), from_wider, state, box=s.box)
        own = when(after.outcome, lambda s: {"end": self._tube(s.box)}, {"end": 0}, box=s.box)
        return {"memory": ca.vertcat(after.known, after.room), "outcome": own.end}

    @cached_property
    def _tube(self) -> ca.Function:
        backup, data, step = self.backup, self.backup.data(), self.backup.model.step

        def leg(s: Any) -> dict[str, Any]:
            # A leg ends at a sample, where the laws read anew, so their drift starts afresh.
            rates = backup.flow.decay(s.box, backup.bounds(s.box, data)[0])[1] * step
            fastest = ca.fmax(ca.mmax(ca.if_else(rates <= ACCURACY * MOST_STEPS, rates, 0)), 1e-9)
            samples = ca.fmin(s.samples * GROWTH, ca.fmax(ACCURACY / fastest, 1))
            whole = ca.floor(samples)
            box, outcome = backup.mover(s.box, whole * step, whole > 1, data, HEEDED)
            done = ca.logic_or(outcome, self.at_once(box))
            return {"box": box, "samples": samples, "outcome": outcome, "done": done}

        def tube(box: ca.MX) -> list[ca.MX]:
            state = {"done": self.at_once(box), "box": box, "samples": 1, "outcome": 0}
            end = repeat(MAX_LEGS, leg, state)
            return [ca.if_else(end.done, end.outcome, LOST)]

        return defined("tube", tube, self.invariant.shape[1])


class Guard:
    """Looks ahead over a sample and the ``delay``, which is a number of samples.

    An obstacle is the outcome of a move; it is negative if it arose under a backup. A saviour is
    the place of a backup, and their number if there is none. ``memory`` has a column for each.
    """

    def __init__(self, model: Enclosing, delay: int, backups: Sequence[Recoverable]) -> None:
        self.model, self.delay, self.backups = model, delay, list(backups)
        self.flight = whole_samples(model.system.flight, model.step)
        """For how many samples a command may be on its way."""
        self.anything = np.tile(model.two_rows(None).reshape(-1, 1), self.flight + 1)
        """Commands have a column (lows, highs) for each of those samples, and then for this."""
        self.resting = np.tile(model.plant.operating_point.u[:, None], (2, self.flight + 1))
        """The commands before a run."""
        self.memory = np.column_stack([backup.first for backup in self.backups])
        self._judges: dict[int, ca.Function] = {}
        self._evaluators: dict[int, Evaluator] = {}

    def words(self, obstacle: float) -> str:
        """What the plant might do."""
        if abs(obstacle) == LOST:
            lost = "reach states at which its equations cannot be bounded"
            return lost if obstacle > 0 else "not be brought into an invariant set by the backup"
        name = self.model.system.limit_names[int(abs(obstacle)) - CROSSES]
        return f"cross {name} {'before a backup acts' if obstacle > 0 else 'under the backup'}"

    def tried(
        self, box: Array, commands: Array, samples: int = 1, tubes: bool = True
    ) -> tuple[Array, int, str]:
        """:meth:`judge` on numbers, with its own memory: the plan, the saviour, and any refusal."""
        if samples not in self._evaluators:
            self._evaluators[samples] = Evaluator(self.judge(samples))
        memory, plan, saviour, obstacle = self._evaluators[samples].all(
            self.memory, box, commands, tubes
        )
        self.memory = memory.reshape(self.memory.shape, order="F")
        return plan, int(saviour[0]), self.words(obstacle[0]) if obstacle[0] else ""

    @cached_property
    def start(self) -> tuple[Array, int, str]:
        """What is :meth:`tried` for the case that the first command is refused."""
        return self.tried(self.model.first, self.resting, 0)

    def clear(self) -> tuple[Array, Array, int]:
        """A large box from which any command is certified, with its plan and its saviour."""
        model, low, high = self.model, 0.0, 1.0
        found = np.full_like(model.first, -np.inf), model.first, 0
        goal = np.maximum(model.flow.narrow(self.backups[0].invariant[0]), model.first)
        for _ in range(5):
            share = (low + high) / 2
            box = model.first + share * (goal - model.first)
            plan, saviour, refusal = self.tried(box, self.anything, tubes=False)
            if refusal:
                high = share
            else:
                low, found = share, (box, plan, saviour)
        return found

    def judge(self, samples: int) -> ca.Function:
        """(memory, box, commands, whether to try tubes) -> (memory, plan, saviour, obstacle).

        The plan is the box at which a backup would act, after 0 or 1 ``samples`` and the delay.
        """

        def judge(memory: ca.MX, box: ca.MX, commands: ca.MX, tubes: ca.MX) -> list[Any]:
            plan, obstacle = self.ahead(box, commands, samples)
            none = len(self.backups)
            quick = first_of(ca.vcat([backup.at_once(plan) for backup in self.backups]))
            unsure = (obstacle == 0) * (quick == none)
            memory, slow, failure = self.least_drastic(memory, plan, unsure * tubes * none)
            saviour = ca.if_else(obstacle, none, ca.fmin(quick, slow))
            return [
                memory,
                plan,
                saviour,
                (saviour == none) * ca.if_else(obstacle, obstacle, -failure),
            ]

        if samples not in self._judges:
            shapes = self.memory.shape, len(self.model.first), self.anything.shape, 1
            self._judges[samples] = defined("judge", judge, *shapes)
        return self._judges[samples]

    def ahead(self, box: ca.MX, commands: ca.MX, samples: int) -> tuple[ca.MX, ca.MX]:
        """The plan, and the obstacle on the way to it."""
        model, step, flight = self.model, self.model.step, self.flight
        anything, known = self.anything[:, :1], commands[:, : flight + samples]
        since = np.append(NEVER, step * np.arange(-flight, samples + 1))
        record = ca.vertcat(since[None], ca.horzcat(anything, known, anything))
        # Once the known commands have all arrived, one leg covers the delay.
        ends = dict.fromkeys([*range(samples + flight + 1), samples + flight + self.delay])
        obstacle = ca.MX(0)
        for start, end in itertools.pairwise(ends):
            bounds = Commands(model, len(since)).unknowns(record, start * step, end * step)
            box, outcome = model.mover(box, (end - start) * step, 0, ca.vec(bounds), NOTED)
            obstacle = ca.if_else(ca.logic_or(obstacle == 0, outcome == LOST), outcome, obstacle)
        return box, obstacle

    @cached_property
    def least_drastic(self) -> ca.Function:
        """(memory, box, before) -> (memory, the first saviour before that place, a failure)."""

        def search(memory: ca.MX, box: ca.MX, before: ca.MX) -> list[Any]:
            none, columns, failure = len(self.backups), [], ca.MX(LOST)
            saviour = ca.MX(none)
            for i, backup in enumerate(self.backups):
                due = (i < before) * (saviour == none)
                after = when(due, backup, {"memory": memory[:, i], "outcome": failure}, box=box)
                saviour, failure = ca.if_else(due * (after.outcome == 0), i, saviour), after.outcome
                columns.append(after.memory)
            return [ca.hcat(columns), saviour, failure]

        return defined("least_drastic", search, self.memory.shape, len(self.model.first), 1)
