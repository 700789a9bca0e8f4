"""The verdict on a run, and the figures that go with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.exhibits import plain
from ftcopt.plant import Plant
from ftcopt.report.results import Design, Result
from ftcopt.simulation import Run
from ftcopt.simulation.engine.engine import LIMIT_TOLERANCE, moving_limit
from ftcopt.simulation.scenario.setpoints import SetPoints


def setpoint_errors(run: Run, setpoints: SetPoints, names: Iterable[str]) -> dict[str, Array]:
    """How far these true variables of a run were from their set points."""
    targets = setpoints.at(run.column("t")) if setpoints.changes else setpoints.first[None, :]
    by_name = dict(zip(setpoints.names, targets.T, strict=True))
    return {name: run.column(name) - by_name[name] for name in names}


def outside_band(
    times: Array, errors: Mapping[str, Array], bands: Mapping[str, float], deadline: float | None
) -> list[str]:
    """The variables that are outside their bands at the end, or from the deadline on."""
    first = max(np.searchsorted(times, np.inf if deadline is None else deadline, "right") - 1, 0)
    return [name for name, band in bands.items() if (np.abs(errors[name][first:]) > band).any()]


def settled_from(
    times: Array, errors: Mapping[str, Array], bands: Mapping[str, float]
) -> float | None:
    """The first sample from which every error stays in its band; None if one ends outside."""
    inside = np.ones(len(times), dtype=bool)
    for name, band in bands.items():
        inside &= np.abs(errors[name]) <= band
    if not len(times) or not inside[-1]:
        return None
    return float(times[0 if inside.all() else np.flatnonzero(~inside)[-1] + 1])


def result_of(
    name: str,
    run: Run,
    plant: Plant,
    design: Design,
    fingerprint: str,
    settled: float | None = None,
    deadline: float | None = None,
    watched: Mapping[str, tuple[Any, float, float, float]] | None = None,
    outside: list[str] | None = None,
    astray: Sequence[str] = (),
    times: Mapping[str, Any] | None = None,
) -> Result:
    """Package a finished run. ``watched`` is the loop's, with each variable's scale and limits.

    ``outside`` says where the run goes beyond the design's assumptions, if that was examined.
    ``astray`` are the variables that did not come back to their bands in time. ``times`` are
    further entries of the summary.
    """
    verdict = "violated" if run.violations else "diverged" if run.stopped else "safe"
    in_time = settled is not None and (deadline is None or settled <= deadline)
    recovered = verdict == "safe" and in_time
    margins: dict[str, float] = {}
    limits: dict[str, dict[str, float]] = {}
    scaled = []
    for variable, (_, scale, low, high) in (watched or {}).items():
        least, most = run.extremes[variable]
        if np.isfinite([low, high]).any():
            margin = min(least - low, high - most)
            # Resting on a limit, as an empty tank does, must not read as having crossed it.
            margin = 0.0 if -LIMIT_TOLERANCE * scale <= margin < 0 else margin
            scaled.append(margin / scale)
            if own := moving_limit(variable, watched or ()):
                limits.setdefault(own, {"min": -np.inf, "max": np.inf})
            else:
                limits[variable] = {"min": low, "max": high}
            margins[own or variable] = min(margin, margins.get(own or variable, np.inf))
    outcomes = {verdict, "recovered" if recovered else "not-recovered"}
    expect = run.scenario.expect
    columns = {key: run.column(key) for key in ("t", *run.columns)}
    extremes = {k: v for k, v in run.extremes.items() if not moving_limit(k, run.extremes)}
    summary = {
        "design": design.fingerprint,
        "fingerprint": fingerprint,
        "description": run.scenario.description,
        "verdict": verdict,
        "recovered": recovered,
        "outside_band": [] if run.stopped else list(astray),
        "expect": expect,
        "as_expected": outcomes.issuperset(expect),
        "violations": run.violations,
        **(times or {}),
        "warnings": run.warnings,
        "within_assumptions": None if outside is None else not outside,
        "outside_assumptions": outside,
        "events": run.events,
        "duration": float(run.times[-1]),
        "stopped": run.stopped and {"time": run.stopped.time, "reason": run.stopped.reason},
        "settling_time": None if run.stopped else settled,
        "iae": run.iae,
        "peaks": {key: {"min": pair[0], "max": pair[1]} for key, pair in extremes.items()},
        "margins": margins,
        "least_margin": min(scaled, default=None),
        "final": {key: columns[key][-1] for key in extremes if run.count and key in columns},
    }
    details = {
        "units": {"t": plant.time_unit, **run.columns},
        "limits": limits,
        "records": list(run.records.values()),
        "exhibits": run.exhibits,
    }
    summary["results"] = run.results
    if run.detailed:
        summary, details = plain(summary), plain(details)
    return Result(name, summary, columns, details, design)
