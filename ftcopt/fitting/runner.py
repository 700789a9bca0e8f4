"""Fits a study's plant to logs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.errors import DesignError, InputError, located, unknown
from ftcopt.exhibits import plain
from ftcopt.fitting import findings
from ftcopt.fitting.equations import Equations
from ftcopt.fitting.estimation import estimate
from ftcopt.fitting.exhibits import report
from ftcopt.fitting.fitted import fitted_study
from ftcopt.fitting.result import FitResult
from ftcopt.fitting.stretches import Stretch, driving, stretches_of
from ftcopt.fitting.unknowns import fit_settings, free_names, shaping, unknowns_of
from ftcopt.interrupts import interruptible
from ftcopt.logs.log import Log
from ftcopt.logs.settings import Replay
from ftcopt.logs.signals import read_for_plant, replay_settings
from ftcopt.plant import Plant
from ftcopt.report.data.files import FORMAT
from ftcopt.report.data.folder import Location
from ftcopt.study.study import Progress, Study, load_study
from ftcopt.study.tables import plant_part


@interruptible()
def fit(
    study: Study | Location,
    logs: Any,
    free: str | Sequence[str] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """Estimate the parameters named in ``free``, and the starting states, from recorded data.

    ``logs`` is a file, a pandas frame or a dictionary of columns, or a list of those. ``columns``
    maps signals to headers. The study's own values are the guesses, and its ``[fit]`` table has
    the bounds. ``save`` stores the result.
    """
    study = study if isinstance(study, Study) else load_study(study)
    guessed, reading = _with_point(study), replay_settings(study, columns)
    plant, progress = guessed.plant, progress or _silent
    settings = fit_settings(study)
    if isinstance(free, str):
        free = [name.strip() for name in free.split(",") if name.strip()]
    with located("free"):
        names = free_names(plant, free or settings.free)
    with located("replay.start", study.file):
        for name in set(reading.start) - set(plant.ode.declared):
            raise unknown("state", name, plant.ode.declared)

    sources = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not sources:
        raise InputError("name at least one log")
    records, titles = [], []
    for number, source in enumerate(sources, 1):
        file = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        titles.append(os.path.basename(file) or f"log {number}")
        progress(f"Reading {titles[-1]}", None)
        with located(file=file):
            records.append(read_for_plant(plant, source, reading, settings.outputs))
    _check_distinct(records, titles)
    step = min(record.step for record in records)

    with located(file=study.file):
        equations = Equations(_with_dead_times(guessed, names, step), names)
        unknowns = unknowns_of(equations, settings.bounds, step)
    versions = _versions(study, records, reading)
    found = estimate(equations, unknowns, versions, reading.start, settings, progress)

    progress("Writing the report", None)
    parameters, outputs = (
        findings.parameters_of(found, plant.parameters),
        findings.outputs_of(found),
    )
    described = [
        {"name": title, "columns": record.headers, "understood": record.understood()}
        | {"stretches": findings.stretches_in(found, number)}
        for number, (title, record) in enumerate(zip(titles, records, strict=True))
    ]
    text, uncovered = fitted_study(study, equations.plant, parameters, outputs, titles)
    warnings = [
        f"{log['name']}: {words}"
        for log, record in zip(described, records, strict=True)
        for words in (*record.warnings, *_unused(log, record))
    ]
    warnings += [*findings.doubts(found, parameters, outputs), *uncovered, findings.NOT_A_BOUND]
    summary = plain(
        {
            "format": FORMAT,
            "name": study.name,
            "parameters": parameters,
            "outputs": {n: {"unit": plant.units[n], **entry} for n, entry in outputs.items()},
            "logs": described,
            "held_out": settings.held_out,
            "unstable": found.best.solution.linear.unstable,
            "search": {"starts": settings.starts, "agreeing": found.agreeing},
            "warnings": warnings,
        }
    )
    return FitResult(summary, text, report(summary, found))


def _silent(label: str, share: float | None) -> None:
    pass


def _with_point(study: Study) -> Study:
    """The study; as a batch that begins at its guesses, if those give it no operating point."""
    try:
        study.plant.operating_point  # noqa: B018
    except DesignError:
        # Only the plant is wanted, and the other parts may not suit a batch.
        tables: dict[str, Any] = plant_part(study.tables) | {"operating_point": {"start": {}}}
        return Study(tables, folder=study.folder, file=study.file)
    return study


def _check_distinct(records: Sequence[Log], titles: Sequence[str]) -> None:
    """The same data twice would pass for twice the evidence."""
    seen: dict[bytes, str] = {}
    for record, title in zip(records, titles, strict=True):
        content = np.array([record.times, *record.values.values()]).tobytes()
        if content in seen:
            raise InputError(f"{title} holds the same data as {seen[content]}; name only one")
        seen[content] = title


def _with_dead_times(study: Study, names: Sequence[str], step: float) -> Plant:
    """The plant to fit. One has no dead time that is 0, so a free one is made a ``step`` long."""
    absent = [name for name in names if "dead time" in shaping(study.plant, name)]
    plant = study.plant
    if changes := {f"parameters.{name}": step for name in absent if not plant.parameters[name]}:
        plant = study.with_overrides(changes).plant
    for name in names:
        if what := shaping(plant, name):
            raise InputError(f"cannot be estimated, since it sets {what}", f"parameters.{name}")
    return plant


def _versions(study: Study, records: Sequence[Log], settings: Replay) -> list[list[Stretch]]:
    """The stretches with the inputs read in the likelier way; if that is in doubt, in both ways.

    An input that mostly stands still moves in steps. One that changes at every row may be a
    controller's, which is held, or a smooth signal's.
    """
    plant, versions = study.plant, []
    controllers = study.parts.settings["controllers"].values()
    sampled = {name for c in controllers if not c.continuous for name in c.driven(plant)}
    for flipped in (False, True):
        stretches, doubt = [], False
        for number, record in enumerate(records):
            held = settings.hold
            if held is None:
                logged = [name for name in driving(plant) if name in record.values]
                stepped = {n for n in logged if n in record.held or _is_stepped(record.values[n])}
                doubt |= len(stepped) < len(logged)
                held = [n for n in logged if n in stepped or (n in sampled) != flipped]
            stretches += stretches_of(record, number, plant, held, settings.longest_step)
        versions.append(stretches)
        if not doubt:
            break
    return versions


def _is_stepped(values: Any) -> bool:
    """Whether it hardly ever changes in two rows running, as a ramp would."""
    moves = np.diff(values[np.isfinite(values)]) != 0
    return bool(np.count_nonzero(moves[1:] & moves[:-1]) <= 0.3 * np.count_nonzero(moves))


def _unused(log: Mapping[str, Any], record: Log) -> list[str]:
    used = sum(
        np.count_nonzero((item["from"] <= record.times) & (record.times <= item["until"]))
        for item in log["stretches"]
    )
    if used >= 0.8 * len(record.times):
        return []
    return [
        f"Only {used:,} of its {len(record.times):,} rows were used, for want of inputs or "
        "readings. replay.longest_step is the longest gap in an input that is bridged."
    ]
