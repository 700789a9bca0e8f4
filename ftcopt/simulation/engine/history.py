"""Dead times by the method of steps: what enters is kept as polynomial pieces, and replayed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.simulation.loop.loop import DEGREE
from ftcopt.solvers.graphs.kernel import Kernel

# The largest highest-order term of a piece, as a share of the scale. Its error is far smaller.
TOLERANCE = 1e-7
# A piece is at least this share of the interval, and an interval has at most so many.
FINEST, MAX_PIECES = 1e-9, 4000

_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
SHARES = (_NODES + 1) / 2
FIT = np.linalg.inv(np.vander(_NODES))
_CHECKS = np.linspace(-1, 1, 2 * DEGREE + 1)


@dataclass
class Piece:
    """What left a dead time from ``start`` to ``end``, less its past, as a polynomial on -1..1."""

    start: float
    end: float
    coefficients: Array

    def at(self, times: Array) -> np.ndarray:
        return np.polyval(self.coefficients, 2 * (times - self.start) / (self.end - self.start) - 1)

    def raised(self, by: float) -> Piece:
        return Piece(self.start, self.end, self.coefficients + np.append(np.zeros(DEGREE), by))

    def joined(self, later: Piece, tolerance: float) -> Piece | None:
        """One piece for both, if it fits them. So the kinks that a loop passes round die out."""
        times = self.start + (later.end - self.start) * SHARES
        values = np.where(times < self.end, self.at(times), later.at(times))
        both = Piece(self.start, later.end, FIT @ values)
        for part in (self, later):
            times = part.start + (part.end - part.start) * (_CHECKS + 1) / 2
            if np.abs(both.at(times) - part.at(times)).max() > tolerance:
                return None
        return both


class History:
    """Advances a workspace so that every dead time shows exactly what entered it."""

    def __init__(self, space: Workspace) -> None:
        self._space, wiring = space, space.wiring
        delays = wiring.loop.delays
        self._entering = Kernel(wiring.delayed, [space.x, space.m, space.s, space.d])
        self._fixed = [space.m[wiring.locate(item.fixed)[1]] for item in delays]
        self._shown = [space.s[wiring.locate(item.piece)[1]] for item in delays]
        self._allowed = TOLERANCE * np.array([item.scale for item in delays])
        self._moving = wiring.moving
        self._queues: list[deque[Piece]] = []
        self.inherited: list[list[Piece]] = []

    def contents(self, count: int) -> list[list[Piece]]:
        """The pieces within the first ``count`` dead times, each with its past added back."""
        pairs = zip(self._queues[:count], self._past, strict=False)
        return [[piece.raised(past) for piece in queue] for queue, past in pairs]

    def begin(self, now: float, slack: float) -> None:
        """Start a run, with each dead time full of its past or of what it has ``inherited``."""
        self._times, self._past = np.array(self._fixed).T
        # Only a dead time that limits the step must be long enough for the work to end.
        if not (self._times > np.where(self._moving, 1e6, 10) * slack).all():
            raise InputError("a dead time must be at least a thousandth of the sample time, or 0")
        self._queues = [deque([Piece(now, now + t, np.zeros(DEGREE + 1))]) for t in self._times]
        # A step cannot be longer than a dead time whose entering value it computes.
        self._slack, self._longest = slack, self._times[self._moving].min(initial=np.inf)
        self._stride = np.inf
        for i, pieces in enumerate(self.inherited):
            self._queues[i] = deque(piece.raised(-self._past[i]) for piece in pieces)
        if self.inherited:
            self._turn(now)

    def advance(self, start: float, end: float, flow: Callable[[float, float], bool]) -> bool:
        """``flow(start, length)`` integrates, and says whether it met a narrow feature.

        Returns whether all that entered could be kept to the tolerance.
        """
        now, pieces, space, exact = start, 0, self._space, True
        if end - start > self._slack:
            # A value that holds until ``end`` is known now, and may leave before then.
            self._keep(~self._moving, start, end, np.tile(self._values(now), (DEGREE + 1, 1)))
        finest = FINEST * (end - start) + 2 * self._slack
        while end - now > self._slack:
            until = min(end, self._turn(now), now + self._longest)
            if now + 1.01 * self._stride < until:
                until = now + self._stride
            if not self._moving.any():
                flow(now, until - now)
                now = until
                continue
            saved, times = space.saved(), now + (until - now) * SHARES
            rows, hidden = [self._values(now)], False
            for before, after in zip(times, times[1:], strict=False):
                hidden |= flow(before, after - before)
                rows.append(self._values(after))
            pieces += 1
            rough = np.abs(FIT[0] @ rows) / 2 ** (DEGREE - 1) / self._allowed
            if (hidden or rough.max() > 1) and until - now > finest:
                if pieces < MAX_PIECES:
                    space.restore(saved)
                    self._stride = (until - now) / 2
                    continue
                exact, self._stride = False, np.inf
            self._keep(self._moving, now, until, np.array(rows), join=now > start)
            if rough.max() < 2.0**-DEGREE:
                self._stride *= 2
            now = until
        self._turn(end)
        return exact

    def _values(self, now: float) -> Array:
        self._space.d[0] = now
        return self._entering()[0] - self._past

    def _keep(
        self, which: Array, start: float, end: float, rows: Array, join: bool = False
    ) -> None:
        for i in np.flatnonzero(which):
            queue, values = self._queues[i], rows[:, i]
            last, steady = queue[-1], values.min() == values.max()
            fitted = np.append(np.zeros(DEGREE), values[0]) if steady else FIT @ values
            piece = Piece(start + self._times[i], end + self._times[i], fitted)
            if steady and np.array_equal(fitted, last.coefficients):
                last.end = piece.end
            elif join and (both := last.joined(piece, 0.1 * self._allowed[i])):
                queue[-1] = both
            else:
                queue.append(piece)

    def _turn(self, now: float) -> float:
        """Show the piece that leaves each dead time at ``now``. Returns when the first one ends."""
        for queue, shown in zip(self._queues, self._shown, strict=True):
            while len(queue) > 1 and queue[0].end <= now + self._slack:
                queue.popleft()
            piece = queue[0]
            shown[0], shown[1] = (piece.start + piece.end) / 2, 2 / (piece.end - piece.start)
            shown[2:] = piece.coefficients
        return min((q[0].end for q in self._queues if q[0].end > now + self._slack), default=np.inf)
