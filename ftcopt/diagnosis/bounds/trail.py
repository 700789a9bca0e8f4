"""The past as the observer needs it: commands that are still on their way, and earlier boxes.

All of it is graphs, with room for a fixed number of samples. What falls out of that room makes the
bounds wider, never wrong.
"""

from __future__ import annotations

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.sets.reach.flow import IGNORED
from ftcopt.solvers.graphs.building import Layout
from ftcopt.solvers.graphs.control import defined, is_number, one_hot, repeat, some, when
from ftcopt.solvers.interval.symbolic import FAR

NEVER = -1e300


def ordered(model: Enclosing, low: Any, high: Any) -> ca.MX:
    """The bounds of the commands as two rows; NaN stands for any."""
    ends = ca.horzcat(low, high).T
    return ca.if_else(ca.fabs(ends) < FAR, ends, ca.DM(model.two_rows(None)))


class Commands:
    """The bounds of the commands over time. A record has a column (since, lows, highs) for each."""

    def __init__(self, model: Enclosing, room: int) -> None:
        self.model, self.room, self._count = model, room, len(model.plant.inputs)

    def first(self, before: Array | None) -> Array:
        """A record in which ``before`` has always held."""
        return np.tile(np.append(NEVER, self.model.two_rows(before))[:, None], self.room)

    def added(self, record: ca.MX, time: Any, commands: Any) -> ca.MX:
        """From ``time`` on, the commands are within these two rows. The two oldest are merged."""
        lows = ca.DM(np.arange(1 + 2 * self._count) <= self._count)
        a, b = record[:, 0], record[:, 1]
        merged = ca.if_else(lows, ca.fmin(a, b), ca.fmax(a, b))
        return ca.horzcat(merged, record[:, 2:], ca.vertcat(time, ca.vec(commands.T)))

    def unknowns(self, record: ca.MX, start: Any, end: Any, healthy: Any = 0) -> ca.MX:
        """The bounds of the unknowns between two times."""
        # Sample times are rounded, and a dead time of whole samples must not reach into the next.
        slack, hulls, count = 1e-9 * self.model.step, [], self._count
        since, until = record[0, :], ca.horzcat(record[0, 1:], np.inf)
        for lag in self.model.system.lags:
            begin = start - lag + slack
            within = (until > begin) * (since <= ca.fmax(begin, end - lag - slack))
            ends = [
                extreme(ca.if_else(within, record[1 + side * count + i, :], far))
                for i in range(count)
                for side, (extreme, far) in enumerate(((ca.mmin, FAR), (ca.mmax, -FAR)))
            ]
            hulls.append(ca.reshape(ca.vertcat(ca.MX(0, 1), *ends), 2, count))
        return self.model.bounds(hulls, healthy)


class Trail:
    """The boxes of the last samples. A late reading cuts the box of the time that it is of.

    A trail is a vector with the ``layout``. Its ``box`` is the latest, which after a failure is the
    last that was sound. With ``uneven`` samples it has room for twice as many.
    """

    def __init__(self, model: Enclosing, uneven: bool = False) -> None:
        self.model, system = model, model.system
        oldest, size = system.ages.max(initial=0), len(model.first)

        def room(time: float) -> int:
            return (math.ceil(time / model.step) + 2) * (1 + uneven) if time else 1

        self.commands, self._room = (
            Commands(model, room(max(system.lags) + oldest) + 1),
            room(oldest),
        )
        self.layout = Layout(box=size, times=(1, self._room), boxes=(size, self._room))

    def restarted(self, time: Any, box: Any) -> Any:
        """A trail that goes on from ``box``, without a past. At the time NEVER it has not begun."""
        times = ca.horzcat(ca.DM.ones(1, self._room - 1) * NEVER, time)
        return self.layout.join(box=box, times=times, boxes=ca.repmat(box, 1, self._room))

    @cached_property
    def advance(self) -> ca.Function:
        """(trail, commands, healthy, time, readings) -> (the trail at that time, its failure).

        NaN is no reading. A failure has a 1 for each reading that fits no state, and then a 1 if
        the equations could not be bounded.
        """
        model, ages = self.model, self.model.system.ages

        def advance(
            trail: ca.MX, record: ca.MX, healthy: ca.MX, time: ca.MX, y: ca.MX
        ) -> list[Any]:
            s, given = self.layout.split(trail), {"record": record, "healthy": healthy}
            before = ca.if_else(s.times[-1] > NEVER, s.times[-1], time)
            moved, lost = self._moved(s.box, before, time, record, healthy)
            unknowns = self.commands.unknowns(record, before, time, healthy)
            found, misfits = model.corrected(
                moved, ca.if_else(ca.DM(ages > 0), np.nan, y), unknowns
            )
            s.times, s.boxes = ca.horzcat(s.times[:, 1:], time), ca.horzcat(s.boxes[:, 1:], found)
            state = {"boxes": s.boxes, "misfits": (1 - lost) * misfits, "lost": lost}
            for age in np.unique(ages[ages > 0]):
                late = ca.if_else(ca.DM(ages == age), y, np.nan)
                due = some(is_number(late)) * (
                    1 - some(ca.vertcat(state["misfits"], state["lost"]))
                )
                due *= some((s.times > NEVER) * (s.times <= time - age + 1e-9 * model.step))
                known = {"times": s.times, "time": time - age, "readings": late, **given}
                state = vars(when(due, self._revised, state, **known))
            failure = ca.vertcat(state["misfits"], state["lost"])
            box = ca.if_else(lost, s.box, ca.if_else(some(failure), moved, state["boxes"][:, -1]))
            return [self.layout.join(box=box, times=s.times, boxes=state["boxes"]), failure]

        record = self.commands.first(None).shape
        return defined("trail", advance, self.layout.size, record, 1, 1, len(model.plant.outputs))

    def _moved(
        self, box: ca.MX, start: Any, end: Any, record: ca.MX, healthy: Any
    ) -> tuple[Any, Any]:
        def move(s: Any) -> dict[str, Any]:
            box, outcome = self.model.mover(s.box, s.length, 0, ca.vec(s.unknowns), IGNORED)
            return {"box": box, "lost": outcome}

        # Samples are a whole sample time apart, though their times are rounded.
        step, length = self.model.step, end - start
        length = ca.if_else(ca.fabs(length - step) < 1e-9 * step, step, length)
        unknowns = self.commands.unknowns(record, start, end, healthy)
        state = {"box": box, "lost": 0}
        found = when(length >= 1e-9 * step, move, state, length=length, unknowns=unknowns)
        return found.box, found.lost

    def _revised(self, s: SimpleNamespace) -> dict[str, Any]:
        """Cuts the box of ``time`` by the ``readings``, and carries that on to the later boxes."""
        model, slack, size = self.model, 1e-9 * self.model.step, s.boxes.size1()

        def at(matrix: ca.MX, place: ca.MX) -> ca.MX:
            return ca.sum2(ca.if_else(marks(place, matrix.size1()), matrix, 0))

        def marks(place: ca.MX, rows: int) -> ca.MX:
            return ca.repmat(one_hot(place, self._room).T, rows, 1)

        def put(boxes: ca.MX, place: ca.MX, box: ca.MX) -> ca.MX:
            return ca.if_else(marks(place, size), ca.repmat(box, 1, self._room), boxes)

        def carry(s: Any) -> dict[str, Any]:
            time = at(s.times, s.place)
            box, lost = self._moved(s.box, s.time, time, s.record, s.healthy)
            box = ca.fmin(box, at(s.boxes, s.place))
            empty = (1 - lost) * (1 - model.flow.holds_a_state(box))
            return {
                "done": some(ca.vertcat(lost, empty, s.place + 1 >= self._room)),
                "box": box,
                "time": time,
                "place": s.place + 1,
                "lost": lost,
                "boxes": put(s.boxes, s.place, box),
                "misfits": empty * is_number(s.readings),
            }

        last = ca.sum2(s.times <= s.time + slack) - 1
        then = at(s.times, last)
        box, lost = self._moved(at(s.boxes, last), then, s.time, s.record, s.healthy)
        anything = [ca.DM(model.two_rows(None))] * len(model.system.lags)
        box, misfits = model.corrected(box, s.readings, model.bounds(anything, s.healthy))
        state = {
            "done": some(ca.vertcat(lost, misfits, last + 1 >= self._room)),
            "box": box,
            "time": s.time,
            "place": last + 1,
            "lost": lost,
            "boxes": put(s.boxes, ca.if_else(s.time < then + slack, last, -1), box),
            "misfits": (1 - lost) * misfits,
        }
        data = {key: getattr(s, key) for key in ("times", "readings", "record", "healthy")}
        end = repeat(self._room, carry, state, **data)
        return {"boxes": end.boxes, "misfits": end.misfits, "lost": end.lost}
