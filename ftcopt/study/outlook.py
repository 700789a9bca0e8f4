"""Whether a run that kept its limits was only too short to cross one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.report.data.text import quantity
from ftcopt.simulation import Run
from ftcopt.simulation.engine.engine import LIMIT_TOLERANCE, Engine, moving_limit

# The trend is read from this last share of a run.
WINDOW = 0.3
# In lengths of the run: how far it is simulated on, and how far a trend is extrapolated.
SIMULATED, EXTRAPOLATED = 3, 100


def warn_of_heading(run: Run, engine: Engine, plant: Plant) -> float | None:
    """Warn if the run ends while heading for a limit.

    A crossing that is near is simulated, and its time is returned.
    """
    if run.violations or run.stopped:
        return None
    end, unit = float(run.times[-1]), plant.time_unit
    soonest = min(crossings(run, engine), default=None)
    if soonest is not None and soonest[0] < SIMULATED * end:
        length = min(end + 2 * (soonest[0] - end) + WINDOW * end, SIMULATED * end)
        longer = run.scenario.model_copy(update={"duration": length, "stop_at_limit": True})
        with contextlib.suppress(InputError):
            times = longer.times(plant.sample_time, plant.scales.slowest)
            more = engine.simulate(times, longer, detailed=False)
            for first in more.violations[:1]:
                when = quantity(first["time"], unit, 4)
                left = quantity(first["time"] - end, unit, 3)
                run.warn(
                    f"The run ends while {first['variable']} is heading for its limit. In a longer "
                    f"run it crosses {first['limit']:.5g} at t = {when}, which leaves {left}."
                )
                return float(first["time"])
            soonest = min(crossings(more, engine), default=None)
    if soonest is not None and soonest[0] < EXTRAPOLATED * end:
        run.warn(
            f"The run ends while {soonest[1]} is heading for its limit. If the trend goes on, it "
            f"crosses at about t = {quantity(soonest[0], unit, 3)}. Lengthen the run to see."
        )
    return None


def crossings(run: Run, engine: Engine) -> Iterator[tuple[float, str]]:
    """(time, variable) for each limit that the end of the run is heading for."""
    times, watched = run.column("t"), engine.wiring.loop.watched
    changes = [
        e["time"] for e in run.events if e["kind"] in ("fault", "repair", "switch", "setpoint")
    ]
    first = int(np.searchsorted(times, max([(1 - WINDOW) * times[-1], *changes])))
    # The last interval may be shorter than the others.
    last = len(times) - (len(times) > 4 and not np.isclose(*np.diff(times[-3:])))
    block = max((last - first) // 3, 1)
    if last < 3:
        return
    window = slice(last - 3 * block, last)
    for name, (_, scale, low, high) in watched.items():
        variable = moving_limit(name, watched) or name
        if variable in run.columns:
            values = run.column(variable) - (run.column(name) if variable != name else 0)
            for margins in (values - low, high - values):
                if LIMIT_TOLERANCE * scale < margins[last - 1] < np.inf:
                    blocks = _blocks_left(margins[window])
                    middle = times[last - block : last].mean()
                    if blocks < np.inf:
                        spacing = times[last - 1] - times[last - 1 - block]
                        yield max(float(middle + blocks * spacing), float(times[-1])), variable


def _blocks_left(margins: Array) -> float:
    """In how many thirds of this series its margin is gone, if each falls in the same ratio."""
    first, second, third = margins.reshape(3, -1).mean(axis=1)
    before, fall = first - second, second - third
    steps = np.arange(len(margins))
    scatter = np.std(margins - np.polynomial.Polynomial.fit(steps, margins, 2)(steps))
    if not fall > 3 * scatter + 1e-12 * third:
        return np.inf
    ratio = fall / before if before > 0 else 1.0
    if abs(ratio - 1) < 1e-6:
        return third / fall
    # A margin that only decays towards zero, as a spent reactant does, is no crossing.
    if ratio < 1 and fall * ratio / (1 - ratio) < 1.02 * third:
        return np.inf
    return math.log1p(third * (ratio - 1) / (fall * ratio)) / math.log(ratio)
