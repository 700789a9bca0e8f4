"""Trips: each starts its backup, for good, once a variable has passed its trip point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import casadi as ca
from pydantic import Field, model_validator

from ftcopt.arrays import whole_samples
from ftcopt.control.expression import Formulas
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.settings import Formula, Names, NonNegative, Number, Settings
from ftcopt.simulation import Context, Loop, Run, Supervisor
from ftcopt.simulation.protocol.controller import view_of
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.simulation.protocol.switchboard import switch_when
from ftcopt.solvers.graphs.building import not_finite

# The slope is that of the variable after a lag of this share of `ahead`, which limits its noise.
SMOOTHING = 1 / 3


class Trip(Settings):
    """One trip. It acts once, and stays tripped."""

    variable: Formula
    """What it watches: an output, or any expression that an `expression` controller could use."""
    above: Number | None = None
    """It trips when the variable is above this."""
    below: Number | None = None
    """It trips when the variable is below this."""
    ahead: NonNegative = 0.0
    """It judges the value that the variable will have this much later if its slope holds."""
    provided: Formula | None = None
    """It can trip only while this expression is positive, such as an observer's alarm."""
    backup: Names = []
    """The controllers that it switches on. Without any, it only adds a `decision` event."""
    fail_safe: bool = True
    """Whether it also trips when a reading that it needs is missing. If not, it keeps the last
    value, and the run gets a warning."""

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise InputError("needs exactly one of above and below")
        return self

    def words(self, unit: str = "", time_unit: str = "") -> str:
        """When it trips."""
        side, level = ("below", self.below) if self.above is None else ("above", self.above)
        verb = f"will in {self.ahead:g} {time_unit}".strip() + " be" if self.ahead else "is"
        gate = f", while {self.provided} is positive" if self.provided else ""
        return f"{self.variable} {verb} {side} {level:g} {unit}".strip() + gate


@dataclass
class TripList:
    """The ``trips`` of a supervisor, each of which acts ``delay`` after it trips."""

    context: Context
    trips: Sequence[Trip]
    delay: float

    def _formulas(self) -> Formulas:
        texts = {f"trips[{i}].variable": trip.variable for i, trip in enumerate(self.trips)}
        gates = {f"trips[{i}].provided": t.provided or "1" for i, t in enumerate(self.trips)}
        return Formulas(self.context.plant, texts | gates, ())

    def companions(self) -> dict[str, dict[str, Any]]:
        """An observer, if they watch a state that nothing gives."""
        return state_observer(self.context, (), self._formulas().needed_states())

    def check(self) -> None:
        """Refuse names that the study does not have."""
        context = self.context
        self._formulas().check([*context.observers, *context.plant.outputs])
        for i, trip in enumerate(self.trips):
            for name in trip.backup:
                if name not in context.controllers:
                    raise unknown("controller", name, context.controllers, f"trips[{i}].backup")

    def table(self) -> Table:
        """What trips when."""
        rows = [[i + 1, self._words(t), ", ".join(t.backup)] for i, t in enumerate(self.trips)]
        return Table("Trips", ["trip", "when", "it starts"], rows)

    def _words(self, trip: Trip) -> str:
        plant = self.context.plant
        return trip.words(plant.units.get(trip.variable, ""), plant.time_unit)

    def connect(self, loop: Loop, armed: Any = 1) -> None:
        """Write ``supervisor.trip-N``, the value that trip N judges. They wait to be ``armed``."""
        context, formulas, count = self.context, self._formulas(), len(self.trips)
        plant, view = context.plant, view_of(context, loop, (), formulas.needed_states())
        # Between an analyser's readings a log has none, and that is no failure.
        for i in plant.index("outputs", list(plant.ode.periods)):
            view.y[i] = _last_known(loop, view.y[i], plant.measure(plant.operating_point.x)[i])
        values = formulas.values(context.name, view).elements()
        for i, trip in enumerate(self.trips):
            value = _last_known(loop, values[i], 0)
            # A state that a sensor reads keeps its last value through a gap, which would hide it.
            states = Formulas(plant, {"": trip.variable}, ()).needed_states()
            read = plant.index("outputs", [plant.direct[x][0] for x in states if x in plant.direct])
            missing = not_finite(values[i] + sum(view.y[k] for k in read))
            seen = loop.memory(0)
            loop.update(seen, ca.fmax(seen, 1 - missing))
            if trip.ahead:
                lagged = loop.memory(0)
                gap = ca.if_else(seen, value - lagged, 0)
                moved = gap * (1 - ca.exp(-loop.step / (SMOOTHING * trip.ahead)))
                loop.update(lagged, value - gap + moved)
                value += trip.ahead * moved / loop.step
            name = f"supervisor.trip-{i + 1}"
            loop.write(name, value, plant.units.get(trip.variable, ""))
            beyond = value < trip.below if trip.above is None else value > trip.above
            cause = ca.if_else(missing, trip.fail_safe, beyond) * (values[count + i] > 0) * armed
            self._latch(loop, trip, cause, loop.probe(missing))

    def _latch(self, loop: Loop, trip: Trip, cause: ca.SX, missing: ca.SX) -> None:
        wait = whole_samples(self.delay, self.context.plant.sample_time)
        # 0 while it waits, 1 once it has tripped, and 2 once its backup is on.
        stage, due, blind = loop.setting(0), loop.setting(0), loop.setting(0)

        def reason(run: Run) -> str:
            return f"{trip.variable} has no value" if run.get(blind)[0] else self._words(trip)

        changes = [(stage, 1), (due, loop.count + wait), (blind, missing)]
        event = "decision" if wait or not trip.backup else ""
        loop.transition(cause * (stage == 0), changes, event, reason)
        # The one switched on last takes a shared input, and the first listed is to have it.
        for name in trip.backup[::-1]:
            done = [(stage, 2)] if name == trip.backup[0] else []
            switch_when(loop, (stage == 1) * (loop.count >= due), name, reason, also=done)
        if not trip.fail_safe:
            told = loop.setting(0)
            loop.transition(missing * (1 - told), [(told, 1)], reason=partial(_warn, trip))


def _last_known(loop: Loop, value: ca.SX, first: float) -> ca.SX:
    last = loop.memory(first)
    loop.update(last, known := ca.if_else(not_finite(value), last, value))
    return known


def _warn(trip: Trip, run: Run) -> None:
    run.warn(f"At t = {run.time:.5g}, {trip.variable} has no value, and its trip is blind.")


class Trips(Supervisor):
    """Starts a backup when a variable passes its trip point, as a plant's interlocks do.

    It claims nothing, so try it in scenarios or a campaign. `ftcopt protect` finds trip points.
    """

    trips: list[Trip] = Field(min_length=1)
    """The trips. Of several backups that share an input, the one started last has it."""
    delay: NonNegative = 0.0
    """The time from a trip until its backup acts. It is rounded up to whole samples."""

    def _list(self, context: Context) -> TripList:
        return TripList(context, self.trips, self.delay)

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        return self._list(context).companions()

    def initial(self, context: Context) -> Sequence[str]:
        backups = {name for trip in self.trips for name in trip.backup}
        return [name for name in super().initial(context) if name not in backups]

    def check(self, context: Context) -> list[Exhibit]:
        self._list(context).check()
        return []

    def design(self, context: Context) -> dict[str, Any]:
        context.show(self._list(context).table())
        return {}

    def connect(self, context: Context, loop: Loop) -> None:
        self._list(context).connect(loop)
