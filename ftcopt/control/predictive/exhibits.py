"""What a predictive controller reports: each step's effort and outcome, and its plans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.predictive.binding import binding_limits, binding_table, flagged
from ftcopt.control.predictive.step import PredictiveStep, flag_names
from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.simulation import Run
from ftcopt.solvers.optimise.qp import OPTIMAL

MAX_PLANS = 8
MAX_PANELS = 8
_SECONDS = {
    1e-3: ("ms",),
    1.0: ("s", "sec", "second", "seconds"),
    60.0: ("min", "minute", "minutes"),
    3600.0: ("h", "hr", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}


@dataclass(frozen=True)
class PlannedPath:
    """Predicted values at ``times``, in the plant's units. An input's last value is repeated."""

    times: Array
    values: Mapping[str, Array]


def report_solves(
    run: Run,
    name: str,
    step: PredictiveStep,
    solves: Mapping[str, Array],
    plans: Sequence[PlannedPath],
    prices: Array,
) -> None:
    """Add the figures to ``run.results[name]`` and, in a detailed run, show the charts.

    ``solves`` is a table with a row for each solve. Its ``seconds`` are NaN where none were taken.
    ``prices`` are those of the step, summed over the solves that are ``priced``.
    """
    plant, iterations, seconds = step.plant, solves["iterations"], solves["seconds"]
    failed, timed = solves["status"] != OPTIMAL, seconds[np.isfinite(seconds)]
    results = run.results.setdefault(name, {})
    results |= {"steps": len(failed), "failures": int(failed.sum())}
    if not len(failed):
        return
    results["iterations"] = {"median": np.median(iterations), "worst": iterations.max()}
    unit = next((size for size, names in _SECONDS.items() if plant.time_unit in names), None)
    allowed = None if unit is None else step.every * plant.sample_time * unit
    if timed.size:
        median, high, worst = np.percentile(timed, [50, 99, 100])
        results["step_seconds"] = {"median": median, "p99": high, "worst": worst}
        results["timed_steps"] = timed.size
        if allowed is not None:
            results["overruns"] = int((timed > allowed).sum())
    limits = binding_limits(plant, step.names, solves, prices)
    results["binding"] = {item.name: item.figures() for item in limits}
    if run.detailed:
        if limits:
            run.show(binding_table(name, plant, limits, len(failed)))
        run.show(_summary(name, results, allowed))
        run.show(_effort(name, step, solves, allowed))
        if plans:
            run.show(_plans(run, name, plant, plans))


def _summary(name: str, results: Mapping[str, Any], allowed: float | None) -> Table:
    columns = ["steps", "failed", "median iterations", "most iterations"]
    row = [results["steps"], results["failures"], *results["iterations"].values()]
    caption = ""
    if "step_seconds" in results:
        columns += ["median (ms)", "99th percentile (ms)", "worst (ms)"]
        row += [1e3 * seconds for seconds in results["step_seconds"].values()]
        caption = (
            f"Wall-clock times of {results['timed_steps']} steps, without building the solver."
        )
        if allowed is not None:
            caption += f" {results['overruns']} took longer than the sample time of {allowed:g} s."
    if not results["binding"]:
        caption = f"No plan touched a limit. {caption}".strip()
    return Table(f"{name}: solves", columns, [row], caption)


def _effort(
    name: str, step: PredictiveStep, solves: Mapping[str, Array], allowed: float | None
) -> Chart:
    t, cost, seconds = solves["t"], solves["cost"], solves["seconds"]
    label, failed = step.plant.label("t"), solves["status"] != OPTIMAL

    def series(title: str, values: Array) -> list[Series]:
        marks = [Series("failed", t[failed], values[failed], "crosses")] if failed.any() else []
        return [Series(title, t, values, "steps"), *marks]

    panels = [Panel(label, "iterations", series("iterations", solves["iterations"]))]
    if np.isfinite(seconds).any():
        limit = [] if allowed is None else [Series("sample time", y=[1e3 * allowed], style="level")]
        shown = [*series("solve time", 1e3 * seconds), *limit]
        panels.append(Panel(label, "solve time (ms)", shown, log_y=True))
    if (cost > 0).any():
        floor = 1e-12 * cost[np.isfinite(cost)].max(initial=1e-12)
        shown = series("cost of the plan", np.maximum(cost, floor))
        panels.append(Panel(label, "cost", shown, log_y=True))
    if "slack" in solves:
        shown = series("into the back-off", solves["slack"])
        shown.insert(1, Series("beyond the limit", t, solves["excess"], "steps"))
        panels.append(Panel(label, "slack (scales)", shown))
    rows = {key: flagged(solves["binding"], i) for i, key in enumerate(flag_names(step.names))}
    rows = {key: on for key, on in rows.items() if on.any()}
    if rows:
        # Two points without a height give it the time axis of the other panels.
        x = np.concatenate([t[[0, -1]], *(t[on] for on in rows.values())])
        y = np.repeat([np.nan, *range(len(rows))], [2, *(on.sum() for on in rows.values())])
        panels.append(Panel(label, "active", [Series("active", x, y, "points")], rows=list(rows)))
    caption = "A constraint is active when the plan touches it anywhere on the horizon."
    if "slack" in solves:
        caption += " Slack is the most by which a plan gives way on a soft limit."
    return Chart(f"{name}: step by step", panels, caption)


def _plans(run: Run, name: str, plant: Plant, plans: Sequence[PlannedPath]) -> Chart:
    chosen = np.unique(np.linspace(0, len(plans) - 1, MAX_PLANS).round().astype(int))
    names = [key for key in plans[0].values if key in run.columns]
    inputs = [key for key in names if key in plant.inputs][: MAX_PANELS // 2]
    others = [key for key in names if key not in plant.inputs][: MAX_PANELS - len(inputs)]
    panels = []
    for key in others + inputs:
        held = key in inputs
        x, y = [], []
        for plan in (plans[i] for i in chosen):
            times, values = plan.times, plan.values[key]
            if held:
                times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
            x += [*times, np.nan]
            y += [*values, np.nan]
        happened = Series("what happened", "t", key, "steps" if held else "line")
        shown = [happened, Series("plans", x, y, "dashed")]
        panels.append(Panel(plant.label("t"), plant.label(key), shown))
    return Chart(f"{name}: plans against what happened", panels)
