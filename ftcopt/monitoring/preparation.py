"""What is done to a log before it is replayed: gaps are marked, noise is sized or filtered."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ftcopt.arrays import Array
from ftcopt.logs.log import Log
from ftcopt.monitoring.analysers import bridged


def intervals(flags: Any) -> list[tuple[int, int]]:
    """(first, one past the last) of each run of true flags."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]])))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


class Gap(NamedTuple):
    """A time without values of some signals."""

    time: float
    until: float
    signals: list[str]


def mark_gaps(log: Log, longest: float, usual: float, periods: Mapping[str, float]) -> list[Gap]:
    """List what is missing. A jump in time gets an empty row, so that no line bridges it.

    Between the readings of an analyser, which has one of the ``periods``, nothing is missing.
    """
    times, missing = log.times, defaultdict[tuple[int, int], list[str]](list)
    for name, values in log.values.items():
        known = bridged(times, values, periods[name]) if name in periods else values
        for first, end in intervals(np.isnan(known)):
            if first or times[min(end, len(times) - 1)] - times[0] > periods.get(name, -1):
                missing[first, min(end, len(times) - 1)].append(name)
    jumps = np.flatnonzero(np.diff(times) > longest)
    for i in jumps.tolist():
        missing[i, i + 1] += [name for name in log.values if name not in missing[i, i + 1]]
    if jumps.size:
        _insert_empty(log, jumps + 1, times[jumps] + min(usual, longest))
    return [Gap(float(times[a]), float(times[b]), missing[a, b]) for a, b in sorted(missing)]


def _insert_empty(log: Log, rows: np.ndarray, times: Array) -> None:
    log.times = np.insert(log.times, rows, times)
    for columns in (log.values, log.above, log.below):
        columns.update({name: np.insert(own, rows, np.nan) for name, own in columns.items()})
    log.between = {name: np.insert(own, rows, False) for name, own in log.between.items()}


def noise_level(values: Array) -> float:
    """The standard deviation of white noise on a smooth signal, from its second differences.

    The largest hundredth is left out, since steps and outliers are not noise; 0.962 restores what
    that takes from a Gaussian. A sensor that reads in steps has at least their rounding error.
    """
    bends = np.abs(np.diff(values, 2))
    bends = np.sort(bends[np.isfinite(bends)])
    if len(bends) < 10:
        return 0.0
    scatter = np.sqrt(np.mean(bends[: int(0.99 * len(bends))] ** 2) / 6) / 0.962
    moves = np.abs(np.diff(values))
    stepped = (moves > 0).sum() >= 20 and (moves == 0).mean() > 0.1
    return float(
        max(scatter, np.median(moves[moves > 0]) / 12**0.5 if stepped and scatter else 0.0)
    )


def lowpass(times: Array, values: Array, period: float) -> Array:
    """``values`` without the periods shorter than ``period``; no gap is filtered across."""
    result = values.copy()
    for first, end in intervals(np.isfinite(values)):
        if end - first < 4:
            continue
        even = np.linspace(times[first], times[end - 1], end - first)
        level = np.interp(even, times[first:end], values[first:end])
        # Mirrored, the record has no jump between its ends for the FFT to ring at.
        spectrum = np.fft.rfft(np.concatenate([level, level[-2:0:-1]]))
        spectrum[np.fft.rfftfreq(2 * len(even) - 2, even[1] - even[0]) > 1 / period] = 0
        result[first:end] = np.interp(times[first:end], even, np.fft.irfft(spectrum)[: len(even)])
    return result
