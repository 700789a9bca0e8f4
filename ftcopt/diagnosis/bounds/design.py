"""The model that the ``bounds`` observer runs: its coordinates, and how they are bounded."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.settings import BoundsSettings
from ftcopt.errors import DesignError, InputError, listed
from ftcopt.plant import Plant
from ftcopt.sets.reach.coordinates import helpful_rows
from ftcopt.sets.reach.equations import BoxCoordinates, BoxField
from ftcopt.sets.reach.flow import Evaluator, Flow, Stride
from ftcopt.sets.reach.system import Assumptions, System, system_of
from ftcopt.simulation import Context
from ftcopt.solvers.interval.symbolic import FAR, ULP

# Every reading is allowed this share of its scale too, which covers the error of a simulation.
LEAST_ERROR = 1e-6
_BUILT: weakref.WeakKeyDictionary[Plant, tuple[str, Enclosing]] = weakref.WeakKeyDictionary()


def given_rows(plant: Plant, texts: list[str]) -> Array:
    """The weights of the coordinates that a user wrote."""
    rows = []
    for text in texts:
        slopes = ca.jacobian(plant.substituted(plant.term(text, "coordinates")), plant.x)
        if not slopes.is_constant() or slopes.nnz() < 2 or slopes[len(plant.ode.declared) :].nnz():
            raise InputError(
                f"{text[:60]!r} is no sum of multiples of two or more states", "coordinates"
            )
        rows.append(ca.evalf(slopes).full().ravel())
    return np.array(rows).reshape(-1, len(plant.states))


def reading_errors(context: Context) -> Array:
    """The largest error of each output. Stated noise must be bounded, or be given a bound."""
    assumed, stated, errors = context._assumptions.noise, context._parts.stated_noise, []
    for name in context.plant.outputs:
        if name not in assumed and name in stated and stated[name].spread(1.0):
            raise InputError(
                f"needs the largest error of {name}, whose noise is stated; "
                f"add noise = {{ {name} = ... }} under [assumptions]"
            )
        errors.append(assumed.get(name, 0.0))
    return np.array(errors) + LEAST_ERROR * context.plant.scales.y


def enclosing(context: Context, settings: BoundsSettings, rows: Array | None = None) -> Enclosing:
    """The observer's model, on the further coordinates ``rows`` if they are given.

    It takes a while to build, so the last one of each plant is kept.
    """
    plant, assumptions, errors = context.plant, context._assumptions, reading_errors(context)
    key = repr((assumptions, settings.coordinates, errors.tolist(), rows is None or rows.tolist()))
    if plant not in _BUILT or _BUILT[plant][0] != key:
        system = system_of(weakref.proxy(plant), assumptions)
        if rows is None:
            given = system.extended(given_rows(plant, settings.coordinates), 0)
            rows = np.vstack([helpful_rows(system), given])
        _BUILT[plant] = key, Enclosing(system, assumptions, rows, errors)
    return _BUILT[plant][1]


class Enclosing:
    """Predicts a box over a sample, and cuts it down to what the readings allow."""

    def __init__(
        self, system: System, assumptions: Assumptions, rows: Array, errors: Array
    ) -> None:
        self.system, self.assumptions, self.errors = system, assumptions, errors
        self.plant = plant = system.plant
        self.step = plant.sample_time
        self.coordinates = BoxCoordinates(len(system.names), rows.reshape(-1, len(system.names)))
        self.field = BoxField(self.system, self.coordinates)
        self.first = self.box_of(assumptions.first_box(plant))
        self._last: tuple[object, list[Stride]] = (None, [])
        self._lost = plant.index("inputs", assumptions.lost)
        # No position is kept for these, so not even a healthy plant's is known.
        self._adrift = [i for i in self._lost if plant.inputs[i] in plant.ode.rates]
        if followed := system.states[len(plant.ode.declared) :]:
            regular = (
                float(self.field.limits(self.first, self.unknowns().ravel(order="F"))[-1]) <= 0
            )
            if not regular or self.flow.is_empty(self.flow.narrow(self.first)):
                raise DesignError(
                    f"cannot verify that the algebraic equations fix {listed(followed)} wherever "
                    "the plant may start: their slope may vanish there, or they have no solution. "
                    "Narrow the start under [assumptions]"
                )

    def box_of(self, states: Array, positions: Array | None = None) -> Array:
        """The box of these bounds on the plant's states, with actuators at rest by default."""
        return self.coordinates.of_states(*self.system.extended(states, positions)).full().ravel()

    @cached_property
    def solved(self) -> Evaluator:
        """(box, unknowns) -> a low and a high for each algebraic variable that is solved for."""
        return Evaluator(self.field.solved)

    @cached_property
    def flow(self) -> Flow:
        """Its steps."""
        return Flow(self.field)

    @cached_property
    def _corrected(self) -> Evaluator:
        return Evaluator(self.field.corrected)

    def eased(self, **changes: Any) -> Enclosing:
        """The same functions with other numbers: ``ranges``, ``errors``, ``step`` or ``first``."""
        self.flow, self._corrected  # noqa: B018  (so that the copy shares them)
        other = copy.copy(self)
        other.system = replace(self.system, ranges=changes.pop("ranges", self.system.ranges))
        vars(other).update(changes)
        return other

    def two_rows(self, commands: Array | None) -> Array:
        """The least and the greatest commands; NaN stands for any."""
        return np.full((2, len(self.plant.inputs)), np.nan if commands is None else commands)

    def unknowns(
        self,
        commands: Array | None = None,
        healthy: bool = False,
        late: Sequence[Array | None] = (),
    ) -> Array:
        """The bounds of the unknowns for these commands, which may be two rows, or NaN for any.

        ``late`` has the commands that come out of each dead time, and is any by default.
        """
        blocks = []
        for each in (commands, *(late or [None] * (len(self.system.lags) - 1))):
            given = self.two_rows(each)
            given[:, self._adrift if healthy else self._lost] = np.nan
            blocks.append(self.system.bounds(given))
            blocks[-1][:, : len(self.plant.faults) * healthy] = 0
        return np.hstack(blocks)

    def predicted(self, box: Array, length: float, unknowns: Array) -> list[Stride]:
        """The steps from ``box`` over ``length``. A supervisor often asks for them first."""
        # Samples are a whole sample time apart, though their times are rounded.
        length = self.step if abs(length - self.step) < 1e-9 * self.step else length
        if (key := (box.tobytes(), length, unknowns.tobytes())) != self._last[0]:
            self._last = key, list(self.flow.strides(box, length, lambda _: unknowns))
        return self._last[1]

    def corrected(self, box: Array, readings: Array, unknowns: Array) -> tuple[Array, list[str]]:
        """The part of the box that fits the readings, and the outputs that fit no part of it."""
        if len(self.system.lags) > 1:
            # At this very moment a dead time may pass on another command.
            own = self.system.block(0).numel()
            unknowns = np.hstack([unknowns[:, :own], self.unknowns()[:, own:]])
        room = self.errors + 4 * ULP * (np.abs(readings) + self.errors)
        found, misses = self._corrected.all(
            box, unknowns, np.array([readings - room, readings + room])
        )
        unexplained = [
            name for name, miss in zip(self.plant.outputs, misses, strict=True) if miss > 0
        ]
        if not unexplained and (self.flow.is_empty(found) or not np.abs(found).max() < FAR):
            unexplained = [n for n, y in zip(self.plant.outputs, readings, strict=True) if y == y]
        return found, unexplained
