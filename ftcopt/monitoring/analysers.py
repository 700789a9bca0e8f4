"""An analyser's column in a log: empty between its readings, or repeating the last."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.simulation import Loop
from ftcopt.solvers.graphs.building import column

# In periods: when an unchanged value counts as a new reading, after an empty row and in a held
# column; and when the last reading has become too old to stand for the output.
AFTER_EMPTY, OVERDUE, STALE = 0.75, 1.5, 2.0


def connect_analyser(loop: Loop, plant: Plant, name: str, value: ca.SX, known: ca.SX) -> None:
    """Write an analyser's signals from its logged ``value`` and the last one that is ``known``.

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
    steady = plant.measure(plant.operating_point.x)[plant.outputs.index(name)]
    loop.write(f"{name}.measured", loop.hold(shown), plant.units[name])
    loop.write(f"{name}.fresh", loop.hold(fresh), record=False)
    loop.write(f"{name}.known", ca.if_else(ca.fabs(known) < 1e300, known, steady), record=False)


def renewed(values: Array) -> np.ndarray:
    """Whether each row plainly holds a new reading: a value that the row before did not have."""
    return np.isfinite(values) & (values != np.append(np.nan, values[:-1]))


def bridged(times: Array, values: Array, period: float) -> Array:
    """``values`` with each reading held through the empty rows after it, until it is stale."""
    last = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), 0))
    return np.where(times - times[last] <= STALE * period, values[last], np.nan)
