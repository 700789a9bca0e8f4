"""A log with outages is run in parts, since no prediction bridges a long gap."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ftcopt.arrays import Array
from ftcopt.exhibits import Table
from ftcopt.monitoring.preparation import intervals
from ftcopt.monitoring.recording import Recording
from ftcopt.monitoring.source import held
from ftcopt.plant import Plant
from ftcopt.simulation import Run, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.scenario.sensors import STALE

# An outage lasts this many of the slowest time constants, or of the fastest that is unstable.
FORGOTTEN, RUN_AWAY = 10.0, 3.0


def longest_gap(plant: Plant) -> float:
    """The longest time without any reading that a prediction can bridge."""
    if plant.tables.operating_point.start is not None:
        # A batch never forgets its start, so a prediction is the best that bridges its gaps.
        return np.inf
    growth = plant.linearise().poles.real.max()
    longest = min(FORGOTTEN * plant.scales.slowest, RUN_AWAY / growth if growth > 0 else np.inf)
    return max([longest, *(STALE * period for period in plant.ode.periods.values())])


def outages(plant: Plant, times: Array, values: Mapping[str, Array]) -> list[tuple[int, int]]:
    """(first row, row after the last) of each outage: a long time with no reading at all."""
    longest = longest_gap(plant)
    blind = np.isnan([values[name] for name in plant.outputs]).all(axis=0)
    return [
        (first, end)
        for first, end in intervals(blind)
        if first > 0 and end < len(times) and times[end] - times[first] > longest
    ]


def in_parts(
    engine: Engine,
    source: Recording,
    times: Array,
    scenario: Scenario,
    breaks: list[tuple[int, int]],
    progress: Callable[[float], None] | None = None,
) -> Run:
    """One run over all the ``times`` that starts afresh after each outage in ``breaks``.

    Within an outage, what the loop computes keeps its last value. With several parts, the
    methods' figures are listed under ``results["parts"]``.
    """
    if not breaks:
        whole = engine.simulate(times, scenario, progress)
        source.detach(whole)
        return whole
    whole, parts = Run(engine, times, scenario, True), []
    for (_, start), (blind, end) in pairwise([(0, 0), *breaks, (len(times), len(times))]):
        part = engine.simulate(times[start : blind + 1], scenario)
        whole.count = start + part.count
        whole.rows[start : whole.count] = part.rows[: part.count]
        since = float(times[start])
        if start:
            reason = "no prediction bridges so long a gap; observers and supervisor start afresh"
            whole.events.append({"time": since, "kind": "restart", "reason": reason})
        whole.events += part.events
        whole.exhibits += [
            replace(exhibit, title=f"{exhibit.title}, from {since:g}")
            if isinstance(exhibit, Table)
            else exhibit
            for exhibit in part.exhibits
            if not start or isinstance(exhibit, Table)
        ]
        for record in part.records.values():
            whole.record(record)
        parts.append({"from": since, "results": part.results})
        if part.stopped:
            whole.stopped = part.stopped
            break
        whole.rows[whole.count : end], whole.count = part.rows[-1], end
        if progress:
            progress(end / len(times))
    whole.results["parts"] = parts
    for name, values in source.values.items():
        if f"{name}.command" in whole.columns:
            whole.column(f"{name}.command")[:] = held(values)[: whole.count]
    return whole
