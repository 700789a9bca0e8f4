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

import numpy as np

from ftcopt.arrays import Array, whole_samples
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.diagnosis.bounds.trail import Commands
from ftcopt.sets.reach.flow import ACCURACY, MOST_STEPS, Evaluator, Lost
from ftcopt.supervisor.certified.backup import Backup

# A tube is given up after this many legs. Each is this much longer than the last, as far as the
# plant's rates allow.
MAX_LEGS, GROWTH = 400, 1.25
# The share of its width by which a box is first widened.
ROOM = 1.0


class Recoverable:
    """Whether a backup is certified to save the plant from a box."""

    def __init__(self, backup: Backup, invariant: Sequence[Array]) -> None:
        self.backup, self.invariant = backup, np.array(invariant)
        self._limits = Evaluator(backup.flow.field.limits)
        self.obstacle = ""
        self.forget()

    def forget(self) -> None:
        """Drop what an earlier run has found."""
        self._known, self._room = self.invariant[0], ROOM

    def at_once(self, box: Array) -> bool:
        """Whether the box lies in an invariant one."""
        return bool((box <= self.invariant).all(axis=1).any())

    def __call__(self, box: Array) -> bool:
        if self.at_once(box) or (box <= self._known).all():
            return True
        # A tube is dear. One from a wider box, if there is one, serves the next samples too.
        if self._room > ROOM / 16:
            wider = box + self._room * np.tile(np.add(*np.split(box, 2)), 2)
            wider = np.where(box <= 0, np.minimum(wider, 0), wider)
            if self._tube(wider):
                self._known, self._room = wider, min(1.5 * self._room, 4 * ROOM)
                return True
            self._room /= 3
        return self._tube(box)

    def _tube(self, box: Array) -> bool:
        backup = self.backup
        flow, samples, names = backup.flow, 1.0, backup.flow.field.system.limit_names
        for _ in range(MAX_LEGS):
            # A leg ends at a sample, where the laws read anew, so their drift starts afresh.
            if self.at_once(box):
                return True
            rates = flow.decay(box, backup.unknowns(box))[1] * backup.model.step
            fastest = rates[rates <= ACCURACY * MOST_STEPS].max(initial=1e-9)
            samples = min(samples * GROWTH, max(ACCURACY / fastest, 1))
            try:
                for stride in backup.strides(box, int(samples)):
                    if (
                        not (excess := self._limits(stride.hull, stride.unknowns)).max(initial=0)
                        <= 0
                    ):
                        self.obstacle = f"cross {names[int(excess.argmax())]} under the backup"
                        return False
                    box = stride.end
            except Lost:
                break
        self.obstacle = "not be brought into an invariant set by the backup"
        return False


class Guard:
    """Looks ahead over a sample and the ``delay``, which is a number of samples."""

    def __init__(self, model: Enclosing, delay: int, backups: Sequence[Recoverable]) -> None:
        self.model, self.delay, self.backups = model, delay, list(backups)
        self._limits = Evaluator(model.field.limits)
        self.flight = whole_samples(model.system.flight, model.step)
        """For how many samples a command may be on its way."""
        self.resting = [model.plant.operating_point.u] * self.flight
        """The commands before a run."""
        self.obstacle = ""
        """What the plant might do, as the last refusal found."""
        self.clear = np.full_like(model.first, -np.inf)
        """A box from which any command is certified, with this ``clear_plan`` and backup."""
        self.clear_plan: tuple[Array | None, int | None] = (None, None)

    def forget(self) -> None:
        """Drop what an earlier run has found."""
        for backup in self.backups:
            backup.forget()

    def find_clear(self) -> None:
        """Look for a large ``clear`` box, between the start and an invariant box."""
        model, low, high = self.model, 0.0, 1.0
        goal = np.maximum(model.flow.narrow(self.backups[0].invariant[0]), model.first)
        for _ in range(5):
            share = (low + high) / 2
            plan = self.ahead(box := model.first + share * (goal - model.first), None)
            if (saviour := self.certified(plan, tubes=False)) is None:
                high = share
            else:
                low, self.clear, self.clear_plan = share, box, (plan, saviour)

    def ahead(
        self, box: Array, commands: Array | None, samples: int = 1, sent: Sequence[Array] = ()
    ) -> Array | None:
        """The box at which a backup would act, after ``samples`` of ``commands`` and the delay.

        ``sent`` has the commands of the last samples; earlier ones may have been any. The result is
        None if a limit might be crossed until then.
        """
        model, step = self.model, self.model.step
        known = Commands(model, None)
        for k, each in enumerate([*sent, *[commands] * samples, None], -len(sent)):
            known.add(k * step, each)
        try:
            strides = model.predicted(box, step, known.unknowns(0, step)) if samples else []
            # Once the known commands have all arrived, one leg covers the delay.
            ends = [*range(samples, samples + self.flight + 1), samples + self.flight + self.delay]
            for start, end in itertools.pairwise(dict.fromkeys(ends)):
                box, bounds = (
                    strides[-1].end if strides else box,
                    known.unknowns(start * step, end * step),
                )
                leg = model.flow.strides(box, (end - start) * step, lambda _, bounds=bounds: bounds)  # type: ignore[misc]
                strides = [*strides, *leg]
        except Lost:
            self.obstacle = "reach states at which its equations cannot be bounded"
            return None
        for stride in strides:
            if not (excess := self._limits(stride.hull, stride.unknowns)).max(initial=0) <= 0:
                name = model.system.limit_names[int(excess.argmax())]
                self.obstacle = f"cross {name} before a backup acts"
                return None
        return strides[-1].end if strides else box

    def certified(self, box: Array | None, tubes: bool = True) -> int | None:
        """The place of a backup that can save the plant from ``box``."""
        if box is None:
            return None
        quick = (i for i, backup in enumerate(self.backups) if backup.at_once(box))
        if (found := next(quick, None)) is not None or not tubes:
            return found
        return self.least_drastic(box, len(self.backups))

    def least_drastic(self, box: Array, before: int) -> int | None:
        """The first of the backups ``before`` that place that can save the plant from ``box``."""
        for i, backup in enumerate(self.backups[:before]):
            if backup(box):
                return i
            self.obstacle = backup.obstacle
        return None
