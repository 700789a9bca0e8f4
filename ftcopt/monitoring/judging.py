"""What a log shows by itself: whether it kept the limits, and how well the model fits it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, located
from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.logs.log import Log
from ftcopt.monitoring.analysers import renewed
from ftcopt.monitoring.outages import in_parts
from ftcopt.monitoring.recording import Recording
from ftcopt.monitoring.source import held
from ftcopt.plant import Plant, find_steady_state
from ftcopt.plant.start import consistent
from ftcopt.simulation import Loop, Run, Scenario
from ftcopt.simulation.engine.engine import LIMIT_TOLERANCE, Engine
from ftcopt.simulation.scenario.actuators import sent_commands
from ftcopt.solvers.graphs.building import column

# In scales of an output.
FAR_BEYOND = 10.0


def shown(plant: Plant, values: Mapping[str, Array]) -> dict[str, Array]:
    """The outputs, and every state and limited value that follows from the log alone."""
    found = {name: values[name] for name in plant.outputs}
    for name, (output, gain, offset) in plant.direct.items():
        found[name] = (
            values[output] if (gain, offset) == (1, 0) else (values[output] - offset) / gain
        )
    known = found | {
        name: values[name] for name in (*plant.inputs, *plant.disturbances) if name in values
    }
    for limit in plant.limits:
        term = plant.substituted(plant.terms[limit.name])
        for output in plant.outputs:
            if ca.is_equal(term, plant.substituted(plant.terms[output]), 50):
                found.setdefault(limit.name, values[output])
        used = ca.symvar(term)
        if limit.name not in found and used and all(symbol.name() in known for symbol in used):
            rows = np.array([known[symbol.name()] for symbol in used])
            function = ca.Function("limited", [column(*used)], [term])
            batches = np.array_split(rows, 1 + rows.shape[1] // 10_000, axis=1)
            result = np.concatenate([function(batch).full().ravel() for batch in batches])
            found[limit.name] = np.where(np.isfinite(rows).all(axis=0), result, np.nan)
    return found


def with_censored(plant: Plant, log: Log, found: Mapping[str, Array]) -> Mapping[str, Array]:
    """``found``, with the least violation in each row where a reading such as >60 proves one.

    It does so if a limit is passed both just beyond the reading's bound and far beyond it.
    """
    if not (log.above or log.below):
        return found
    ends = []
    for distance in (10 * LIMIT_TOLERANCE, FAR_BEYOND):
        values = dict(log.values)
        for sign, bounds in ((1, log.above), (-1, log.below)):
            for name in set(bounds) & set(plant.outputs):
                scale = plant.scales.y[plant.outputs.index(name)]
                beyond = bounds[name] + sign * distance * scale
                values[name] = np.where(np.isnan(beyond), values[name], beyond)
        ends.append(shown(plant, values))
    found = dict(found)
    for limit in (limit for limit in plant.limits if limit.name in found):
        near, far = (end[limit.name] for end in ends)
        proved = (np.minimum(near, far) > limit.max) | (np.maximum(near, far) < limit.min)
        found[limit.name] = np.where(proved, near, found[limit.name])
    return found


def judge(run: Run, plant: Plant, times: Array, found: Mapping[str, Array]) -> dict[str, Any]:
    """Put the violations and extremes in ``run``; returns the limits that could be checked."""
    watched = {}
    for limit in plant.limits:
        values, scale = found.get(limit.name), plant.scales.named[limit.name]
        if values is None or not np.isfinite(values).any():
            continue
        watched[limit.name] = (None, scale, limit.min, limit.max)
        run.extremes[limit.name] = extremes = float(np.nanmin(values)), float(np.nanmax(values))
        for side, sign, worst in (("min", -1, extremes[0]), ("max", 1, extremes[1])):
            excess = sign * (values - getattr(limit, side))
            beyond = np.flatnonzero(excess > LIMIT_TOLERANCE * scale)
            if beyond.size:
                i = beyond[0]
                time = times[i]
                if i and np.isfinite(excess[i - 1]):
                    time = np.interp(0, excess[i - 1 : i + 1], times[i - 1 : i + 1])
                entry = {"variable": limit.name, "limit": getattr(limit, side), "side": side}
                run.violations.append(entry | {"time": float(time), "worst": worst})
    run.violations.sort(key=lambda violation: violation["time"])
    return watched


def _first_state(source: Recording, log: Log, given: Mapping[str, float], row: int = 0) -> Array:
    plant = source.study.plant
    first = {name: held(log.values[name])[row : row + 1] for name in plant.outputs}
    x = plant.operating_point.x.copy()
    batch = plant.tables.operating_point.start is not None
    if not batch and not {*plant.direct, *given} >= set(plant.ode.declared):
        wanted = {name: float(value[0]) for name, value in first.items()}
        with contextlib.suppress(DesignError):
            x = find_steady_state(
                plant, wanted=wanted, free=plant.inputs, x=x, u=plant.operating_point.u
            ).x
    direct = {name: (first[output][0] - b) / a for name, (output, a, b) in plant.direct.items()}
    x = plant.vector("states", direct | dict(given), x, "replay.start")
    known = np.array([held(log.values[name])[row] for name in source.signals])
    with located("replay"):
        return consistent(plant, x, source.past(log.times[row], np.tile(known, 3)))


def _connect_model(loop: Loop, plant: Plant, first: ca.SX, w: ca.SX) -> ca.SX:
    """The healthy plant's outputs, with its exact dead times, rate limits and equilibria."""
    ode, scales = plant.ode, plant.scales.x
    ends = np.cumsum([0, len(ode.declared), len(ode.algebraic), len(ode.auxiliary)]).tolist()
    groups = [slice(*pair) for pair in pairwise(ends)]
    adders = (loop.state, loop.algebraic, loop.state)
    parts = [add(first[own, 0], scales[own]) for add, own in zip(adders, groups, strict=True)]
    x = column(*parts)
    u = plant.saturate(x, sent_commands(loop, plant))
    point = x, u, None, w, {item.error: loop.read(item.error) for item in ode.dead_times}
    for item in ode.dead_times:
        i, entering = plant.states.index(item.states[0]), plant.function([plant.term(item.value)])
        late = loop.delay(plant.call(entering, *point), item.length, first[i], scales[i])
        loop.write(item.error, late - x[i])
    rates = plant.call(plant.function(plant.balances), *point)
    for part, own in zip(parts, groups, strict=True):
        loop.rate(part, rates[own, 0])
    return plant.measure(*point)


def model_fit(
    run: Run, source: Recording, log: Log, start: Mapping[str, float], breaks: list[tuple[int, int]]
) -> dict[str, Array]:
    """Run the healthy model freely on the logged inputs. Returns its outputs, as ``Y.model``."""
    plant, loop = source.study.plant, Loop()
    source.unread = set(plant.outputs) - set(plant.inputs)
    source.write(loop)
    firsts = {log.times[0]: _first_state(source, log, start)}
    firsts |= {log.times[row]: _first_state(source, log, {}, row) for _, row in breaks}
    first = loop.setting(firsts[log.times[0]])
    loop.on_start(lambda part: part.set(first, firsts[part.times[0]]))
    w = column(*(loop.read(f"announced.{n}") if n in log.values else 0 for n in plant.disturbances))
    outputs = _connect_model(loop, plant, first, w)
    loop.columns.clear()
    for name, value in zip(plant.outputs, outputs.elements(), strict=True):
        loop.write(f"{name}.model", value)
    free = in_parts(Engine(loop), source, log.times, Scenario(), breaks)

    columns, fit, panels = {}, {}, []
    for name in plant.outputs:
        model = np.append(
            free.column(f"{name}.model"), np.full(len(log.times) - free.count, np.nan)
        )
        counts = renewed if name in plant.ode.periods else np.isfinite
        error = (model - log.values[name])[
            counts(log.values[name]) & ~np.asarray(log.between.get(name, False))
        ]
        fit[name] = {
            "rms": np.sqrt(np.mean(error**2)),
            "worst": np.abs(error).max(),
            "mean": error.mean(),
        }
        columns[f"{name}.model"] = model
        series = [
            Series("log", "t", f"{name}.measured"),
            Series("model", "t", f"{name}.model", "dashed"),
        ]
        panels.append(Panel(plant.label("t"), plant.label(name), series))
    caption = "Model minus log, with the healthy model run freely on the logged inputs."
    if free.stopped:
        caption += f" It could not be run beyond {free.stopped.time:g}."
    if plant.tables.operating_point.start is None and plant.linearise().poles.real.max() > 0:
        caption += " The plant is unstable, so any error grows: judge by the observers instead."
    run.results["fit"] = fit
    rows = [[plant.label(name), *figures.values()] for name, figures in fit.items()]
    run.show(
        Table("Model fit", ["output", "RMS error", "worst error", "mean error"], rows, caption)
    )
    run.show(Chart("The model against the log", panels))
    return columns
