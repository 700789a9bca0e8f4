"""A log as stretches in which the inputs are known throughout, each with a start of its own."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.logs.log import Log
from ftcopt.plant import Plant

FEWEST_ROWS = 3
# A pause of more than this many usual steps is a gap.
GAP = 5.0


@dataclass(frozen=True)
class Stretch:
    """Rows of the log with the number ``log``. ``first`` says that they are its first.

    ``given`` has a column for each input and disturbance, which is ``held`` until the next row or
    else moves there in a straight line. ``readings`` has one for each output, with NaN where there
    is none. Its entry in ``sides`` is 1 if the true reading lay above it, and -1 if below.
    """

    log: int
    first: bool
    times: Array
    given: Array
    held: Any
    readings: Array
    sides: Array

    def rows(self, chosen: Any) -> Stretch:
        """Only these rows."""
        arrays = ("times", "given", "readings", "sides")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})


def driving(plant: Plant) -> tuple[str, ...]:
    """The columns of ``Stretch.given``."""
    return (*plant.inputs, *plant.disturbances)


def stretches_of(
    log: Log, number: int, plant: Plant, held: Collection[str], longest: float | None
) -> list[Stretch]:
    """Short gaps in an input are bridged. At one longer than ``longest``, a stretch ends."""
    times, size = log.times, len(log.times)
    given = np.zeros((size, len(driving(plant))))
    unknown = np.zeros(size - 1, dtype=bool)
    for i, name in enumerate(driving(plant)):
        if name not in log.values:
            continue
        there = np.isfinite(log.values[name])
        at, values = times[there], log.values[name][there]
        pauses = np.diff(at) if len(at) > 1 else np.array([times[-1] - times[0]])
        usual = max(np.median(pauses), log.step)
        last = at.searchsorted(times, "right") - 1
        # What lies before the first value is unknown; the last one stands for its usual time.
        reach = np.r_[np.inf, np.diff(at), 0.0][last[:-1] + 1]
        # An input that never moves in the log is taken not to have moved in its gaps.
        if np.ptp(values):
            unknown |= reach > (longest or GAP * usual)
            unknown |= times[1:] > at[-1] + (longest or 1.5 * usual)
        given[:, i] = values[np.maximum(last, 0)] if name in held else np.interp(times, at, values)
    readings, sides = zip(*(_readings(log, plant, name) for name in plant.outputs), strict=True)
    stepped = np.array([name in held for name in driving(plant)], dtype=bool)
    whole = Stretch(number, True, times, given, stepped, *map(np.column_stack, (readings, sides)))
    parts = [
        replace(whole.rows(rows), first=rows[0] == 0)
        for rows in np.split(np.arange(size), np.flatnonzero(unknown) + 1)
        if len(rows) >= FEWEST_ROWS
    ]
    return [part for part in parts if np.isfinite(part.readings[1:]).any()]


def _readings(log: Log, plant: Plant, name: str) -> tuple[Array, Array]:
    values = log.values.get(name, np.full(len(log.times), np.nan)).copy()
    sides = np.zeros(len(values))
    for side, bounds in ((1, log.above.get(name)), (-1, log.below.get(name))):
        if bounds is not None:
            censored = np.isfinite(bounds)
            values[censored], sides[censored] = bounds[censored], side
    if name in log.between:
        values[log.between[name]] = np.nan
    if plant.ode.periods.get(name, 0) > 1.01 * log.step:
        before, after = np.append(np.nan, values[:-1]), np.append(values[1:], np.nan)
        # An analyser's column may repeat its reading, whose age is then unknown after a gap.
        values[(values == before) | (np.isnan(before) & (values == after))] = np.nan
    return values, sides


def abridged(stretches: Sequence[Stretch], most: int, step: float) -> list[Stretch]:
    """About ``most`` rows that stand for all: thinned to at most ``step``, then the liveliest."""
    total = sum(len(item.times) for item in stretches)
    if total <= 1.5 * most:
        return list(stretches)
    thin = [_thinned(item, min(total / most, step / _usual(item))) for item in stretches]
    if sum(len(item.times) for item in thin) <= 1.5 * most:
        return thin
    length = most // min(len(thin), 3)
    windows = [
        replace(item.rows(rows), first=item.first and rows[0] == 0)
        for item in thin
        for rows in np.array_split(np.arange(len(item.times)), -(-len(item.times) // length))
    ]
    spreads = np.array([[spread(column) for column in item.readings.T] for item in windows])
    liveliness = (spreads / np.maximum(spreads.max(axis=0), 1e-300)).sum(axis=1)
    order = np.argsort(-liveliness, kind="stable")
    count = np.cumsum([len(windows[i].times) for i in order]).searchsorted(0.8 * most) + 1
    return [windows[i] for i in sorted(order[:count])]


def spread(values: Array) -> float:
    """The range of the finite values, less their outermost, which may be outliers."""
    values = values[np.isfinite(values)]
    return float(np.ptp(np.percentile(values, [5, 95]))) if len(values) else 0.0


def _usual(stretch: Stretch) -> float:
    return float(np.median(np.diff(stretch.times)))


def _thinned(stretch: Stretch, every: float) -> Stretch:
    """One row in ``every``, and those of rare readings, with the inputs' means in between."""
    size = len(stretch.times)
    if (every := min(int(every), size // 10)) < 2:
        return stretch
    there = np.isfinite(stretch.readings)
    rare = there[:, there.sum(axis=0) * every < 2 * size].any(axis=1)
    rows = np.flatnonzero(rare | (np.arange(size) % every == 0))
    given, widths = stretch.given, np.diff(stretch.times)[:, None]
    areas = np.where(stretch.held, given[:-1], (given[:-1] + given[1:]) / 2) * widths
    totals = np.vstack([0 * given[:1], np.cumsum(areas, axis=0)])[rows]
    means = np.diff(totals, axis=0) / np.diff(stretch.times[rows])[:, None]
    held = np.ones_like(stretch.held)
    return replace(stretch.rows(rows), given=np.vstack([means, means[-1:]]), held=held)
