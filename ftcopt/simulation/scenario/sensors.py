"""What is read of the simulated plant: noisy, faulty, and from an analyser only now and then."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.scenario.faults import Faults
from ftcopt.simulation.scenario.noise import noisy
from ftcopt.simulation.tables import Scenario
from ftcopt.solvers.graphs.building import column

# In periods: when an unchanged value counts as a new reading, after an empty row and in a held
# column; and when the last reading has become too old to stand for the output.
AFTER_EMPTY, OVERDUE, STALE = 0.75, 1.5, 2.0
# `OUTPUT.ARRIVED` is 1 where a logged reading is surely new. In exported code, `OUTPUT.MISSING` is
# 1 where there is no good one.
ARRIVED, MISSING = "arrived", "missing"


def connect_sensors(
    loop: Loop,
    model: Plant,
    plant: Plant,
    scenario: Scenario,
    faults: Faults,
    sensed: Mapping[str, ca.SX],
) -> None:
    """Write ``OUTPUT.measured``, given what a perfect sensor would read."""
    for name, value in zip(model.outputs, model.measure(model.operating_point.x), strict=True):
        reading = noisy(loop, scenario.noise, name, sensed[name], value)
        reading = faults.applied("sensor", name, reading)
        if period := plant.ode.periods.get(name):
            reading = analysed(loop, name, reading, period)
        if period or name in plant.ode.readings or ca.depends_on(plant.terms[name], plant.u):
            _note_error(loop, name, ca.fabs(reading - sensed[name]))
        loop.write(f"{name}.measured", reading, model.units[name])


def _note_error(loop: Loop, name: str, error: ca.SX) -> None:
    """No recorded signal has the value that a late or held reading is of, so its error is kept."""
    worst = loop.memory(0)
    fresh = loop.read(f"{name}.fresh") if loop.has(f"{name}.fresh") else 1
    # A NaN counts as the worst, and stays.
    now = ca.if_else(fresh * (1 - (error <= worst)) * (worst >= 0), error, worst)
    loop.update(worst, now)
    loop.write(f"{name}.misread", loop.hold(now), record=False)


def analysed(loop: Loop, name: str, reading: ca.SX, period: float) -> ca.SX:
    """A reading renewed every ``period``. ``NAME.fresh`` is 1 at a sample that renews it."""
    number, last = ca.floor(loop.time / period + 1e-9), loop.memory([-1, 0])
    fresh = number != last[0]
    value = ca.if_else(fresh, reading, last[1])
    loop.update(last, column(number, value))
    loop.write(f"{name}.fresh", loop.hold(fresh), record=False)
    return loop.hold(value)


def connect_logged_analyser(loop: Loop, plant: Plant, name: str, value: ca.SX) -> None:
    """Write an analyser's signals from a ``value`` that is NaN between readings, or repeats them.

    A reading is new if it differs from the last, or if it is due. So a frozen analyser still shows.
    """
    period, there = plant.ode.periods[name], ca.fabs(value) < 1e300
    last = loop.memory([np.nan, -1e300, 0])
    reading, when, empty = last.elements()
    age, changed = (loop.time - when) / period, ca.logic_not(value == reading)
    arrived = ca.logic_or(changed, empty * (age >= AFTER_EMPTY))
    fresh = there * ca.logic_or(arrived, age >= OVERDUE)
    reading = ca.if_else(fresh, value, reading)
    when = ca.if_else(fresh, loop.time - (1 - arrived) * (OVERDUE - 1) * period, when)
    loop.update(last, column(reading, when, 1 - there))
    shown = ca.if_else(loop.time - when <= STALE * period, reading, np.nan)
    loop.write(f"{name}.measured", loop.hold(shown), plant.units[name])
    loop.write(f"{name}.fresh", loop.hold(fresh), record=False)
    loop.write(f"{name}.{ARRIVED}", loop.hold(there * arrived), record=False)
