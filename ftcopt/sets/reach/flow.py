"""Validated steps of a box: the moves are guessed, and accepted only when bounds confirm them.

Over a step, face k stays within a slab from ``inner`` to ``outer``, so the whole box stays within
``outer``. If s bounds the face's outward rate there, the face may move along a line of slope s, and
stop at ``inner``. That is valid as long as the line does not pass ``outer``. A stiff face instead
jumps at once to a place where s <= 0, and stays: its slab is that one place.

The position of an actuator with a rate limit heads for its target at that rate. So its face moves
at that rate to the farthest target of the step, and stops there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.reach.equations import BoxField
from ftcopt.solvers.graphs.native import Native, NativeKernel
from ftcopt.solvers.interval.symbolic import ULP

# The bounds of the unknowns, as two rows, while the states are within a box.
Unknowns = Callable[[Array], Array]
ATTEMPTS, MAX_HALVINGS = 6, 8
# A guessed move is this much longer than the last estimate.
INFLATION = 1.25
# The longest step, times the fastest rate that is followed. Faster ones are treated as stiff.
ACCURACY, MOST_STEPS = 0.35, 8


class Evaluator:
    """Calls a function, compiled once that repays. Matrices are flat, column by column."""

    def __init__(self, function: ca.Function) -> None:
        self._native = Native([function])
        self._kernel = NativeKernel(function, [None] * function.n_in(), self._native)

    def __call__(self, *values: Array) -> Array:
        return self.all(*values)[0]

    def all(self, *values: Array) -> list[Array]:
        """Every result."""
        for buffer, value in zip(self._kernel.arguments, values, strict=True):
            buffer[:] = value.ravel(order="F")
        self._native.consider()
        return [result.copy() for result in self._kernel()]


def drift_within(rates: Array, length: float) -> Array:
    """Where each state can have been up to ``length`` ago, less where it is now, as two rows.

    ``rates`` holds the least and the greatest rate of each in turn.
    """
    low, high = rates.reshape(2, -1, order="F")
    # The factor allows for rounding.
    return -np.array([np.maximum(high, 0), np.minimum(low, 0)]) * length * (1 + 1e-9)


@dataclass(frozen=True)
class Stride:
    """A validated step: the box at its ``end``, and a ``hull`` of all boxes on the way."""

    length: float
    end: Array
    hull: Array
    unknowns: Array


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
        self._positions = np.r_[own : frame.states, frame.size + own : frame.size + frame.states]
        self._slews = np.tile(field.system.slews, 2)

    def decay(self, box: Array, unknowns: Array) -> tuple[Array, Array]:
        """The faces' outward rates, and roughly how fast each falls as its face moves out."""
        inside = box - 1e-7 * self.scale
        speed = self.faces(box, box, box, unknowns)
        with np.errstate(all="ignore"):
            rate = (self.faces(inside, inside, box, unknowns) - speed) / (box - inside)
        rate[self._positions] = 0
        return speed, np.where(rate > 0, rate, 0.0)

    def steps_in_a_sample(self, decay: Array) -> int:
        """As many as follow the rates that are not stiff."""
        needed = decay * self._sample_time / ACCURACY
        return int(np.ceil(needed[needed <= MOST_STEPS].max(initial=1.0)))

    def strides(
        self, box: Array, length: float, unknowns: Unknowns, count: int | None = None
    ) -> Iterator[Stride]:
        """Steps that cover ``length``: ``count`` of them, or shorter ones where those fail."""
        speed, decay = self.decay(box, unknowns(box))
        if count is None:
            count = self.steps_in_a_sample(decay) * max(round(length / self._sample_time), 1)
        waiting = [0] * count
        while waiting:
            halvings = waiting.pop()
            found = self._step(box, length / count / 2**halvings, unknowns, speed, decay)
            if found is None and halvings == MAX_HALVINGS:
                raise Lost
            if found is None:
                waiting += [halvings + 1] * 2
                speed, decay = self.decay(box, unknowns(box))
                continue
            stride, speed = found
            yield stride
            box = stride.end

    def _step(
        self, box: Array, length: float, unknowns: Unknowns, speed: Array, decay: Array
    ) -> tuple[Stride, Array] | None:
        """The step, and a guess of the rates at its end."""
        stiff, outer = decay * length > 1, box
        with np.errstate(all="ignore"):
            reach = np.where(stiff, 1 / decay, length)
            inner = box + np.minimum(speed, 0) * length / (1 + decay * length)
            # Faces at rest may be set moving by their neighbours, unless their rate is exactly 0.
            slack = (speed != 0) * 0.2 * self.scale * np.median(np.abs(speed * reach) / self.scale)
            outer = box + np.maximum(INFLATION * reach * speed + slack * ~(stiff & (speed < 0)), 0)
            own = self._positions
            if own.size:
                inner[own] = box[own]
                outer[own] = np.maximum(box[own], self._slewed(box, speed, length))
            for _ in range(ATTEMPTS):
                jumps = stiff & (outer > box)
                bounds = unknowns(outer)
                speed = self.faces(np.where(jumps, outer, inner), outer, outer, bounds)
                moved = box + length * speed
                moved += (speed != 0) * 4 * ULP * (np.abs(box) + np.abs(moved))
                if own.size:
                    moved[own] = self._slewed(box, speed, length)
                valid = np.where(jumps, speed <= 0, moved <= outer)
                if valid.all():
                    end = np.where(jumps, outer, np.maximum(moved, inner))
                    guess = speed - np.where(jumps | (speed < 0), 0, decay * (end - box))
                    end[own] = moved[own]
                    guess[own] -= (end - box)[own] / self._sample_time
                    return Stride(length, self.narrow(end), np.maximum(box, end), bounds), guess
                if np.isnan(speed).any():
                    return None
                further = INFLATION * reach * speed + slack + np.where(jumps, outer, box)
                further[own] = moved[own] + (INFLATION - 1) * np.abs(moved - box)[own]
                # A stiff face that was to fall too far falls less. Jumps alone never lower it.
                pull = (moved - inner) / (1 + decay * length)
                less = stiff & ~jumps & ~valid & (inner + INFLATION * pull < box)
                further = np.where(stiff & ~jumps, further + (inner - box), further)
                inner = np.where(less, inner + INFLATION * pull, inner)
                outer = np.maximum(outer, further, where=(speed > 0) & ~less, out=outer.copy())
        return None

    def _slewed(self, box: Array, speed: Array, length: float) -> Array:
        """The faces of the positions after ``length``, from their ``speed`` at the ``box``."""
        start, gap = box[self._positions], speed[self._positions] * self._sample_time
        move = np.clip(gap, -self._slews * length, self._slews * length)
        return start + move + (move != 0) * 4 * ULP * (np.abs(start) + np.abs(move))

    def is_empty(self, box: Array) -> bool:
        """Whether it holds no state, or is not known."""
        return not (np.add(*np.split(box, 2)) >= 0).all()
