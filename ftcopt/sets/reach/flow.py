"""Validated steps of a box: the moves are guessed, and accepted only when bounds confirm them.

Over a step, face k stays within a slab from ``inner`` to ``outer``, so the whole box stays within
``outer``. If s bounds the face's outward rate there, the face may move along a line of slope s, and
stop at ``inner``. That is valid as long as the line does not pass ``outer``. A stiff face instead
jumps at once to a place where s <= 0, and stays: its slab is that one place.

The position of an actuator with a rate limit heads for its target at that rate. So its face moves
at that rate to the farthest target of the step, and stops there.
"""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.reach.equations import BoxField
from ftcopt.solvers.graphs.building import clip
from ftcopt.solvers.graphs.control import defined, every, first_of, is_number, repeat, when
from ftcopt.solvers.graphs.native import Native, NativeKernel
from ftcopt.solvers.interval.symbolic import ULP

# The bounds of the unknowns, as two rows, while the states are within a box.
Unknowns = Callable[[Array], Array]
ATTEMPTS, MAX_HALVINGS, MOST_STRIDES = 6, 8, 1023
IGNORED, NOTED, HEEDED = range(3)
LOST, CROSSES = 1, 2
# A guessed move is this much longer than the last estimate.
INFLATION = 1.25
# The longest step, times the fastest rate that is followed. Faster ones are treated as stiff.
ACCURACY, MOST_STEPS = 0.35, 8


class Evaluator:
    """Calls a function, compiled once that repays. Matrices are flat, column by column."""

    def __init__(self, function: ca.Function) -> None:
        self._native = Native([function])
        self._kernel = NativeKernel(function, [None] * function.n_in(), self._native)

    def __call__(self, *values: Any) -> Array:
        return self.all(*values)[0]

    def all(self, *values: Any) -> list[Array]:
        """Every result."""
        for buffer, value in zip(self._kernel.arguments, values, strict=True):
            buffer[:] = np.ravel(value, order="F")
        self._native.consider()
        return [result.copy() for result in self._kernel()]


def drift_within(rates: Array, length: float) -> Array:
    """Where each state can have been up to ``length`` ago, less where it is now, as two rows.

    ``rates`` holds the least and the greatest rate of each in turn.
    """
    low, high = rates.reshape(2, -1, order="F")
    # The factor allows for rounding.
    return -np.array([np.maximum(high, 0), np.minimum(low, 0)]) * length * (1 + 1e-9)


def reached(mover: Evaluator, box: Array, length: float, data: Array, count: int = 0) -> Array:
    """The box that an evaluator of :meth:`Flow.mover` gives, whatever the limits."""
    end, outcome = mover.all(box, length, count, data, IGNORED)
    if outcome[0]:
        raise Lost
    return end


class Lost(Exception):
    """No step could be validated: the bounds grow without limit, or a term is undefined in them."""


class Flow:
    """Moves boxes along a field. ``scale`` is that of each entry of a box."""

    def __init__(self, field: BoxField) -> None:
        self.field, plant = field, field.system.plant
        self.faces, self.narrow = Evaluator(field.faces), Evaluator(field.narrow)
        self.scale = np.tile(np.abs(field.coordinates.rows) @ field.system.scale, 2)
        self._sample_time = plant.sample_time
        frame, own = field.coordinates, len(field.system.states)
        slews = np.zeros(frame.size)
        slews[own : frame.states] = field.system.slews
        self._slews = np.tile(slews, 2)
        self._own = ca.DM(self._slews > 0)

    def is_empty(self, box: Array) -> bool:
        """Whether it holds no state, or is not known."""
        return not (np.add(*np.split(box, 2)) >= 0).all()

    def holds_a_state(self, box: ca.MX) -> ca.MX:
        """The opposite of :meth:`is_empty`, within a graph."""
        return every(sum(ca.vertsplit_n(box, 2)) >= 0)

    def decay(self, box: ca.MX, unknowns: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The faces' outward rates, and roughly how fast each falls as its face moves out."""
        inside, faces = box - 1e-7 * self.scale, self.field.faces
        speed = faces(box, box, box, unknowns)
        rate = (faces(inside, inside, box, unknowns) - speed) / (box - inside)
        return speed, ca.if_else((rate > 0) * (1 - self._own), rate, 0)

    def mover(self, unknowns: ca.Function, most: int = MOST_STRIDES) -> ca.Function:
        """(box, length, count, data, care) -> (the box after ``length``, an outcome).

        It takes ``count`` validated steps, or if that is 0 as many as the rates need; and shorter
        ones where those fail, up to ``most`` in all. ``unknowns`` maps (box, data) to the bounds of
        the unknowns while the states are within that box, and to the data for later steps.

        The outcome is 0, LOST, or CROSSES plus the place of the first limit that might be crossed.
        ``care`` says whether the limits are IGNORED, NOTED or HEEDED, which ends the move there.
        """

        def stride(s: Any) -> dict[str, Any]:
            length = s.length / s.count * s.share
            found = self._step(s.box, length, unknowns, s.data, s.speed, s.decay)
            kept = {key: getattr(s, key) for key in (*state, "done")}
            data = {"care": s.care, "count": s.count}
            after = when(found.valid, accepted, kept, **data, **vars(found))
            return vars(when(1 - found.valid, refused, vars(after)))

        def accepted(s: Any) -> dict[str, Any]:
            given = {"hull": ca.fmax(s.box, s.end), "bounds": s.bounds}
            outcome = when(s.care * (s.outcome == 0), crossing, {"outcome": s.outcome}, **given)
            gone, share = s.gone + s.share, s.share
            for _ in range(MAX_HALVINGS):
                share *= 1 + (share < 1) * (ca.fmod(gone, 2 * share) == 0)
            done = ca.logic_or(gone >= s.count, (s.care == HEEDED) * outcome.outcome)
            moved = {"box": self.field.narrow(s.end), "speed": s.guess, "data": s.later}
            return moved | vars(outcome) | {"gone": gone, "share": share, "done": done}

        def crossing(s: Any) -> dict[str, Any]:
            excess = self.field.limits(s.hull, s.bounds)
            excess = ca.vertcat(ca.if_else(is_number(excess), excess, np.inf), 0)
            worst = ca.mmax(excess)
            return {"outcome": (worst > 0) * (CROSSES + first_of(excess == worst))}

        def refused(s: Any) -> dict[str, Any]:
            speed, decay = self.decay(s.box, unknowns(s.box, s.data)[0])
            lost = s.share <= 2.0**-MAX_HALVINGS
            outcome = ca.if_else(lost, LOST, s.outcome)
            return {
                "speed": speed,
                "decay": decay,
                "share": s.share / 2,
                "done": lost,
                "outcome": outcome,
            }

        def move(box: ca.MX, length: ca.MX, count: ca.MX, data: ca.MX, care: ca.MX) -> list[ca.MX]:
            bounds, data = unknowns(box, data)
            speed, decay = self.decay(box, bounds)
            # As many steps in a sample as follow the rates that are not stiff.
            needed = decay * self._sample_time / ACCURACY
            needed = ca.ceil(ca.fmax(ca.mmax(ca.if_else(needed <= MOST_STEPS, needed, 0)), 1))
            samples = ca.fmax(ca.floor(length / self._sample_time + 0.5), 1)
            count = ca.if_else(count > 0, count, ca.fmin(needed * samples, most // 2))
            first = dict(zip(state, (box, speed, decay, data, 0, 1, 0), strict=True))
            end = repeat(most, stride, first, length=length, count=count, care=care)
            return [end.box, ca.if_else(end.done, end.outcome, LOST)]

        state = ("box", "speed", "decay", "data", "gone", "share", "outcome")
        return defined("mover", move, len(self.scale), 1, 1, unknowns.numel_in(1), 1)

    def _step(
        self,
        box: ca.MX,
        length: ca.MX,
        unknowns: ca.Function,
        data: ca.MX,
        speed: ca.MX,
        decay: ca.MX,
    ) -> SimpleNamespace:
        """If ``valid``: the ``end``, the ``bounds``, ``later`` data, and a ``guess`` of speeds."""
        own, scale = self._own, self.scale
        stiff = decay * length > 1
        reach = ca.if_else(stiff, 1 / decay, length)
        inner = box + ca.fmin(speed, 0) * length / (1 + decay * length)
        # Faces at rest may be set moving by their neighbours, unless their rate is exactly 0.
        slack = (speed != 0) * 0.2 * scale * _median(ca.fabs(speed * reach) / scale)
        outer = box + ca.fmax(INFLATION * reach * speed + slack * (1 - stiff * (speed < 0)), 0)
        inner = ca.if_else(own, box, inner)
        outer = ca.if_else(own, ca.fmax(box, self._moved(box, speed, length)), outer)

        def attempt(s: Any) -> dict[str, Any]:
            jumps = s.stiff * (s.outer > s.box)
            bounds, later = unknowns(s.outer, s.data)
            speed = self.field.faces(ca.if_else(jumps, s.outer, s.inner), s.outer, s.outer, bounds)
            moved = self._moved(s.box, speed, s.length)
            known, holds = every(is_number(speed)), ca.if_else(jumps, speed <= 0, moved <= s.outer)
            end = ca.if_else(own, moved, ca.if_else(jumps, s.outer, ca.fmax(moved, s.inner)))
            guess = speed - ca.if_else(ca.logic_or(jumps, speed < 0), 0, s.decay * (end - s.box))
            guess -= ca.if_else(own, (end - s.box) / self._sample_time, 0)
            further = INFLATION * s.reach * speed + s.slack + ca.if_else(jumps, s.outer, s.box)
            further = ca.if_else(own, moved + (INFLATION - 1) * ca.fabs(moved - s.box), further)
            # A stiff face that was to fall too far falls less. Jumps alone never lower it.
            falls = s.stiff * (1 - jumps)
            pulled = s.inner + INFLATION * ((moved - s.inner) / (1 + s.decay * s.length))
            less = falls * (1 - holds) * (pulled < s.box)
            further = ca.if_else(falls, further + (s.inner - s.box), further)
            valid = known * every(holds)
            return dict(zip(found, (valid, end, guess, bounds, later), strict=True)) | {
                "done": ca.fmax(valid, 1 - known),
                "inner": ca.if_else(less, pulled, s.inner),
                "outer": ca.if_else((speed > 0) * (1 - less), ca.fmax(s.outer, further), s.outer),
            }

        found = {
            "valid": 0,
            "end": box,
            "guess": speed,
            "bounds": np.zeros(unknowns.numel_out(0)),
            "later": data,
        }
        given = {"box": box, "length": length, "data": data, "decay": decay}
        given |= {"stiff": stiff, "reach": reach, "slack": slack}
        after = repeat(ATTEMPTS, attempt, found | {"inner": inner, "outer": outer}, **given)
        return SimpleNamespace(**{key: getattr(after, key) for key in found})

    def _moved(self, box: ca.MX, speed: ca.MX, length: ca.MX) -> ca.MX:
        """Each face after ``length`` at its ``speed``, rounded outward."""
        moved = box + length * speed
        moved += (speed != 0) * 4 * ULP * (ca.fabs(box) + ca.fabs(moved))
        if not self._slews.any():
            return moved
        move = clip(speed * self._sample_time, -self._slews * length, self._slews * length)
        slewed = box + move + (move != 0) * 4 * ULP * (ca.fabs(box) + ca.fabs(move))
        return ca.if_else(self._own, slewed, moved)


def _median(values: ca.MX) -> ca.MX:
    """Of an even number of values, found by their ranks."""
    count = values.numel()
    across = ca.repmat(values, 1, count)
    below = ca.sum2(across > across.T)
    middle = (ca.mmax(ca.if_else(below <= k, values, 0)) for k in (count // 2 - 1, count // 2))
    return sum(middle) / 2
