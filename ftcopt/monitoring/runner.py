"""Replays a log."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ftcopt.errors import InputError, listed, located
from ftcopt.exhibits import Table
from ftcopt.interrupts import interruptible
from ftcopt.logs.log import Log
from ftcopt.logs.series import GAP_STEPS
from ftcopt.logs.signals import read_for_plant, replay_settings
from ftcopt.monitoring.analysers import bridged, renewed
from ftcopt.monitoring.judging import judge, model_fit, shown, with_censored
from ftcopt.monitoring.outages import in_parts, outages
from ftcopt.monitoring.preparation import Gap, lowpass, mark_gaps, noise_level
from ftcopt.monitoring.recording import Recording
from ftcopt.monitoring.source import LEAST_NOISE, sampled_inputs, with_observer
from ftcopt.plant import Plant
from ftcopt.report.results import Design, Result, Results
from ftcopt.settings import validated
from ftcopt.simulation import Run, Scenario
from ftcopt.study.outcome import result_of, settled_from
from ftcopt.study.study import Progress, Study

NAME = "replay"
LISTED_GAPS = 100
FEW_READINGS = 20


def is_other_step(usual: float, plant: Plant) -> bool:
    """Whether data come at a step too far from ``sample_time`` for what was designed."""
    return not 0.8 < usual / plant.sample_time < 1.25


@interruptible()
def replay(
    study: Study,
    log: Any,
    columns: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    stored: Iterable[Design] = (),
) -> Results:
    """Run the study's observers and supervisor over a log; the one result is named "replay".

    ``log`` is a CSV, xlsx or Parquet file, a pandas frame or a dictionary of columns. ``columns``
    maps signals to headers. The supervisor's decisions are reported, but the inputs are the log's.
    """
    plant, settings, stored = study.plant, replay_settings(study, columns), list(stored)
    if not plant.outputs:
        raise InputError("measures nothing, so there is nothing to replay", "outputs", study.file)
    design = study.design(progress, stored)
    file = os.fspath(log) if isinstance(log, str | os.PathLike) else ""
    if progress:
        progress("Reading the log", None)
    with located(file=file):
        record = read_for_plant(plant, log, settings)
    rows, usual = len(record.times), float(np.median(np.diff(record.times)))
    gaps = mark_gaps(
        record,
        settings.longest_step or GAP_STEPS * max(usual, record.step),
        usual,
        periods := plant.ode.periods,
    )
    times, notes = record.times, record.notes

    variant = with_observer(study)
    if is_other_step(usual, plant):
        notes.append(f"the observers are designed for the log's usual step of {usual:.3g}")
        steps = {
            f"controllers.{n}.sample_time": usual
            for n, c in study.parts.settings["controllers"].items()
            if c.sample_time
        }
        variant = variant.with_overrides({"sample_time": usual, **steps})
    own_design = variant.design(progress, stored)
    values = dict(record.values) if periods or settings.lowpass else record.values
    readings = {name: values[name][renewed(values[name])] for name in periods}
    record.values |= {name: bridged(times, values[name], periods[name]) for name in periods}
    own = record.logged | readings
    noise = {
        name: max(noise_level(own.get(name, values[name])), LEAST_NOISE * scale)
        for name, scale in zip(plant.outputs, plant.scales.y, strict=True)
    }
    stated = dict(zip(plant.outputs, variant.parts.noise, strict=True))
    used = {name: stated[name] or noise[name] for name in noise}
    if settings.lowpass:
        smooth = [name for name in plant.outputs if name not in periods]
        values |= {name: lowpass(times, values[name], settings.lowpass) for name in smooth}
        notes.append("the low-pass looks ahead, so an alarm may come earlier than it could have")
    description = f"A replay of {os.path.basename(file) or 'recorded data'}"
    scenario = validated(
        Scenario, {"noise": noise, "expect": settings.expect, "description": description}
    )
    commands = [n for n in sampled_inputs(study) if record.headers.get(n) == f"{n}.command"]
    stepped = [*commands, *record.held] if settings.hold is None else settings.hold
    source = Recording(variant, times, values, stepped, record.between)
    source.noise = np.array(list(used.values()))
    source.stored = any(record.headers.get(n) == f"{n}.command" for n in plant.inputs)
    breaks = outages(plant, times, values)
    report = progress and partial(progress, "Replaying")
    with located(file=study.file):
        run = in_parts(source.engine(scenario), source, times, scenario, breaks, report)

    found = shown(plant, record.values)
    watched = judge(run, plant, times, with_censored(plant, record, found))
    if unchecked := [limit.name for limit in plant.limits if limit.name not in watched]:
        notes.append(
            f"the limits of {', '.join(unchecked)} are not checked: the log does not show them"
        )
    if gaps:
        notes.append(f"there are {len(gaps)} gap(s), in which nothing is known of the limits")
    if late := [name for name in plant.outputs if name in (*periods, *plant.ode.readings)]:
        notes.append(f"what {listed(late)} shows is dated by its reading, which comes late")
    for name, taken in readings.items():
        if len(taken) < FEW_READINGS and not stated[name]:
            run.warn(
                f"The log has only {len(taken)} readings of {name}, too few to tell its noise, so "
                "the false-alarm rate may not be kept. State the noise under [diagnosis]."
            )
    run.results["log"] = {
        "rows": rows,
        "step": usual,
        "origin": record.origin,
        "start": float(times[0]),
        "span": float(times[-1] - times[0]),
        "columns": record.headers,
        "noise": used,
        "gaps": len(gaps),
        "unchecked": unchecked,
        "notes": notes,
    }
    _describe(run, plant, record, gaps, stated, used)
    modelled = model_fit(run, source, record, settings.start, breaks)
    result = _result(run, variant, own_design, found, record, watched)
    result.columns.update({name: model[: run.count] for name, model in modelled.items()})
    result.details["units"].update({key: plant.units[key.partition(".")[0]] for key in modelled})
    return Results(design, {NAME: result}, study.fingerprints())


def _result(
    run: Run, study: Study, design: Design, found: Mapping[str, Any], log: Log, watched: Any
) -> Result:
    plant, bands = study.plant, study.parts.bands(None)
    point = plant.operating_point
    steady = dict(zip(plant.outputs, plant.measure(point.x), strict=True)) | point.values
    settled = None
    if visible := set(bands) <= set(found):
        errors = {n: found[n] - log.values.get(f"{n}.setpoint", steady[n]) for n in bands}
        settled = settled_from(log.times, errors, bands)
    result = result_of(
        NAME, run, plant, design, "", settled, study.parts.recovery.deadline, watched
    )
    if not visible:
        result.summary["recovered"] = None
    return result


def _describe(
    run: Run,
    plant: Plant,
    log: Log,
    gaps: list[Gap],
    stated: Mapping[str, float],
    noise: Mapping[str, float],
) -> None:
    for gap in gaps[:LISTED_GAPS]:
        reason = f"no value of {', '.join(gap.signals)} until {gap.until:g}"
        if set(gap.signals) & set(plant.inputs):
            reason += "; inputs are taken to stay as they were, which may cause an alarm"
        run.events.append({"time": gap.time, "kind": "gap", "reason": reason, **gap._asdict()})
    run.events.sort(key=lambda event: event["time"])
    rows = [
        [
            plant.label(name),
            log.headers.get(name, "constant"),
            int(np.isnan(values).sum()),
            noise.get(name),
            "" if name not in noise else "stated" if stated[name] else "from the log",
        ]
        for name, values in log.values.items()
    ]
    caption = " ".join(log.understood())
    for warning in log.warnings:
        run.warn(warning)
    run.show(Table("The log", ["signal", "column", "missing", "noise", "noise is"], rows, caption))
