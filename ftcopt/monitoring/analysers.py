"""An analyser's column in a log: empty between its readings, or repeating the last."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.simulation import Loop
from ftcopt.simulation.scenario.sensors import STALE, connect_logged_analyser


def connect_analyser(loop: Loop, plant: Plant, name: str, value: ca.SX, known: ca.SX) -> None:
    """Write an analyser's signals from its logged ``value`` and the last one that is ``known``."""
    connect_logged_analyser(loop, plant, name, value)
    steady = plant.measure(plant.operating_point.x)[plant.outputs.index(name)]
    loop.write(f"{name}.known", ca.if_else(ca.fabs(known) < 1e300, known, steady), record=False)


def renewed(values: Array) -> np.ndarray:
    """Whether each row plainly holds a new reading: a value that the row before did not have."""
    return np.isfinite(values) & (values != np.append(np.nan, values[:-1]))


def bridged(times: Array, values: Array, period: float) -> Array:
    """``values`` with each reading held through the empty rows after it, until it is stale."""
    last = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), 0))
    return np.where(times - times[last] <= STALE * period, values[last], np.nan)
