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
from ftcopt.sets.reach.flow import Evaluator, Flow, reached
from ftcopt.sets.reach.system import Assumptions, System, system_of
from ftcopt.simulation import Context
from ftcopt.solvers.graphs.control import defined, every, is_number, some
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
    def flow(self) -> Flow:
        """Its steps."""
        return Flow(self.field)

    @cached_property
    def mover(self) -> ca.Function:
        """:meth:`Flow.mover`, whose data are the bounds of the unknowns themselves."""
        shapes = len(self.first), self.unknowns().size
        return self.flow.mover(defined("given", lambda _, bounds: [bounds, bounds], *shapes))

    @cached_property
    def _move(self) -> Evaluator:
        return Evaluator(self.mover)

    def eased(self, **changes: Any) -> Enclosing:
        """The same functions with other numbers: ``ranges``, ``errors``, ``step`` or ``first``."""
        self._move  # noqa: B018  (so that the copy shares it)
        other = copy.copy(self)
        other.system = replace(self.system, ranges=changes.pop("ranges", self.system.ranges))
        vars(other).update(changes)
        return other

    def two_rows(self, commands: Array | None) -> Array:
        """The least and the greatest commands; None stands for any."""
        anything = np.outer([-FAR, FAR], np.ones(len(self.plant.inputs)))
        return anything if commands is None else np.full(anything.shape, commands)

    def unknowns(self, commands: Array | None = None) -> Array:
        """The bounds of the unknowns while these commands have long been sent; by default any."""
        return self.bounds([ca.DM(self.two_rows(commands))] * len(self.system.lags), 0).full()

    def bounds(self, commands: Sequence[Any], healthy: Any) -> Any:
        """The same for the two rows of commands that come out of each dead time, also in a graph.

        A ``healthy`` plant has no fault.
        """
        plant, ranges = self.plant, self.system.ranges
        faultless = np.where(np.arange(ranges.shape[1]) < len(plant.faults), 0, ranges)
        lost, adrift = (
            ca.DM(np.tile(np.isin(range(len(plant.inputs)), own), (2, 1)))
            for own in (self._lost, self._adrift)
        )
        loose, anything = ca.if_else(healthy, adrift, lost), ca.DM(self.two_rows(None))
        first = [ca.if_else(healthy, ca.DM(faultless), ca.DM(ranges))] if ranges.size else []
        known = (ca.if_else((1 - loose) * (ca.fabs(c) < FAR), c, anything) for c in commands)
        return ca.densify(ca.hcat([ca.DM(2, 0), *(part for c in known for part in (*first, c))]))

    def predicted(self, box: Array, length: float, unknowns: Array) -> Array:
        """The box after ``length``."""
        return reached(self._move, box, length, unknowns)

    @cached_property
    def _cut(self) -> ca.Function:
        def cut(box: ca.MX, readings: ca.MX, errors: ca.MX, unknowns: ca.MX) -> list[ca.MX]:
            room = errors + 4 * ULP * (ca.fabs(readings) + errors)
            ends = ca.vec(ca.horzcat(readings - room, readings + room).T)
            found, misses = self.field.corrected(box, unknowns, ends)
            sound = self.flow.holds_a_state(found) * every(ca.fabs(found) < FAR)
            return [
                found,
                ca.if_else(ca.fmax(sound, some(misses > 0)), misses > 0, is_number(readings)),
            ]

        count = len(self.plant.outputs)
        return defined("cut", cut, len(self.first), count, count, self.unknowns().size)

    def corrected(self, box: ca.MX, readings: ca.MX, unknowns: Any) -> tuple[ca.MX, ca.MX]:
        """The part of the box that fits the readings, and a 1 for each that fits no part of it."""
        # At this very moment a dead time may pass on another command.
        own = self.system.block(0).numel()
        unknowns = ca.vertcat(ca.vec(unknowns[:, :own]), self.unknowns()[:, own:].ravel(order="F"))
        return self._cut(box, readings, self.errors, unknowns)
