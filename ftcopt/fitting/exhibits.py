"""The tables and charts of a fit, and its report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.signal import correlate

from ftcopt.errors import listed
from ftcopt.exhibits import Chart, Panel, Series, Table, plain
from ftcopt.fitting.estimation import Estimate
from ftcopt.fitting.weighing import by_output, errors_of
from ftcopt.report.data.text import labelled
from ftcopt.report.html.blocks import Blocks, Detail, facts, notice, section, template
from ftcopt.report.plots.drawing import PALE, PALETTE, RED

# The report plots at most so many pairs of a log and a signal, and lists so many stretches.
MOST_PANELS, MOST_STRETCHES, MOST_LAGS = 36, 200, 200
MODEL, PREDICTED = PALETTE[:2]


def headlines(summary: Mapping[str, Any]) -> list[Table]:
    """The parameters and the errors, for the terminal and the report alike."""
    parameters = [
        [name, entry["guess"], entry["value"] if entry["identified"] else "not identified"]
        + [entry["low"], entry["high"], entry["note"]]
        for name, entry in summary["parameters"].items()
    ]
    keys = ("readings", "outliers", "censored", "rms", "worst", "held_out_rms")
    errors = [
        [labelled(name, entry["unit"]), *(entry[key] for key in keys)]
        for name, entry in summary["outputs"].items()
    ]
    search, share = summary["search"], summary["held_out"]
    run = "with the path steered by the readings" if summary["unstable"] else "running freely"
    return [
        Table(
            "Parameters",
            ["parameter", "guess", "value", "95 % from", "to", "note"],
            parameters,
            f"Of {search['starts']} starting points, {search['agreeing']} led to a fit this good.",
        ),
        Table(
            "Errors",
            ["output", "readings", "outliers", "censored", "RMS", "worst", "RMS, not fitted"],
            errors,
            f"For the last column, the model was fitted without the last {share:.0%} of each "
            f"stretch, and then tried there, {run}." * bool(share),
        ),
    ]


def log_sentences(log: Mapping[str, Any]) -> list[str]:
    """What was understood of a log, and how it was used."""
    said, stretches = list(log["understood"]), log["stretches"]
    if len(stretches) > 1:
        said.append(f"Gaps in the inputs split it into {len(stretches)} stretches.")
    if stretches and (held := [name for name in stretches[0]["held"] if name in log["columns"]]):
        said.append(f"Held from each row to the next: {listed(held)}.")
    return said


def log_charts(found: Estimate, names: Sequence[str]) -> list[list[Chart]]:
    """For each log, the fit, the residuals and the inputs. Many outputs share ``MOST_PANELS``."""
    grid = found.best.solution.problem.grid
    plant, most = grid.equations.plant, max(MOST_PANELS // len(names), 1)
    curves = grid.outputs(found.best.solution.path, found.best.solution.p)
    charts = []
    for number in range(min(len(names), MOST_PANELS)):
        chosen = [i for i, item in enumerate(grid.stretches) if item.log == number]
        series = [own[np.isin(grid.readings.stretch[own], chosen)] for own in by_output(grid)]
        series = [own for own in series if len(own)]
        pairs = [_panels(found, own, curves) for own in series[:most]]
        inputs = [
            Panel(plant.label("t"), plant.label(name), [_input(found, chosen, i)])
            for i, name in enumerate(plant.inputs[:most] if chosen else ())
        ]
        more = f"The first {most} of {len(series)} outputs are shown. " * (len(series) > most)
        marks = "An outlier's mark stands on the model, and in the residuals at zero."
        made = [
            Chart("Readings and model", [pair[0] for pair in pairs], more + marks),
            Chart("Residuals", [pair[1] for pair in pairs], "Each reading less the model."),
            Chart("Inputs", inputs),
        ]
        charts.append([chart for chart in made if chart.panels])
    return charts


def _broken(values: Any, owners: Any) -> Any:
    """``values`` with a NaN between stretches, which breaks a line."""
    return np.insert(values.astype(float), np.flatnonzero(np.diff(owners)) + 1, np.nan)


def _panels(found: Estimate, own: Any, curves: Any) -> tuple[Panel, Panel]:
    solution = found.best.solution
    grid, errors = solution.problem.grid, errors_of(solution)
    plant, readings = grid.equations.plant, grid.readings
    output, times = readings.output[own[0]], readings.time
    kept, wild = own[solution.problem.weights[own] > 0], own[solution.problem.weights[own] == 0]
    plain, censored = kept[readings.side[kept] == 0], kept[readings.side[kept] != 0]
    points = np.isin(grid.owner, readings.stretch[own])
    x, y = (_broken(v[points], grid.owner[points]) for v in (grid.times, curves[:, output]))
    fit = [
        Series("readings", times[plain], readings.value[plain], "points", colour=PALE),
        Series("censored", times[censored], readings.value[censored], "points", colour=PALETTE[3]),
        Series("model", x, y, colour=MODEL),
    ]
    left = [Series("residuals", times[plain], errors[plain], "points", colour=MODEL)]
    if found.predicted:
        tested = plain[found.left_out[plain]]
        x, y = (
            _broken(v[tested], readings.stretch[tested]) for v in (times, found.predicted.model)
        )
        fit.append(Series("predicted, not fitted", x, y, "dashed", colour=PREDICTED))
        missed = errors_of(found.predicted)[tested]
        left.append(Series("not fitted", times[tested], missed, "points", colour=PREDICTED))
    fit.append(Series("outliers", times[wild], solution.model[wild], "crosses", colour=RED))
    left.append(Series("outliers", times[wild], np.zeros(len(wild)), "crosses", colour=RED))
    labels = plant.label("t"), plant.label(plant.outputs[output])
    first, second = (Panel(*labels, [s for s in both if len(s.x)]) for both in (fit, left))
    return first, second


def _input(found: Estimate, chosen: Sequence[int], column: int) -> Series:
    stretches = [found.best.solution.problem.grid.stretches[i] for i in chosen]
    times = np.concatenate([np.append(item.times, np.nan) for item in stretches])
    values = np.concatenate([np.append(item.given[:, column], np.nan) for item in stretches])
    return Series("", times, values, "steps" if stretches[0].held[column] else "line", colour=MODEL)


def correlation_chart(found: Estimate) -> Chart:
    """The autocorrelation of each output's residuals."""
    solution, panels = found.best.solution, []
    grid, errors = solution.problem.grid, errors_of(solution)
    for own in by_output(grid)[:MOST_PANELS]:
        values = errors[own[solution.problem.weights[own] > 0]]
        sums = correlate(values, values)[len(values) - 1 :][: min(len(values) // 4 + 2, MOST_LAGS)]
        band = np.array([-2, 2]) / np.sqrt(len(values))
        series = [
            Series("correlation", np.arange(len(sums)), sums / (sums[0] or 1), colour=MODEL),
            Series("band of white noise", y=band, style="level", colour=PALE),
        ]
        name = grid.equations.plant.outputs[grid.readings.output[own[0]]]
        panels.append(Panel("readings apart", name, series))
    caption = "White noise stays mostly within the band. The intervals allow for what lies beyond."
    return Chart("Correlation of the residuals", panels, caption)


def _starts(log: Mapping[str, Any]) -> Table:
    stretches = log["stretches"][:MOST_STRETCHES]
    rows = [[item["from"], item["until"], *item["start"].values()] for item in stretches]
    columns = ["from", "until", *(stretches[0]["start"] if stretches else ())]
    caption = "A state that the readings say little of stays near its guess."
    return Table("Starting states", columns, rows, caption)


def report(summary: Mapping[str, Any], found: Estimate) -> bytes:
    """The page."""
    make = Blocks(Detail(coarseness=1, further_signals=0, rows=400, plotted_scenarios=0), math.inf)

    def shown(*exhibits: Table | Chart) -> list[Any]:
        # Charts keep their arrays, which for a long log are slow to turn into lists.
        return make.exhibits(
            (plain(e) if isinstance(e, Table) else _fields(e) for e in exhibits), {}
        )

    first = [*map(make.table, headlines(summary)), *map(notice, summary["warnings"])]
    logs, charts = summary["logs"], log_charts(found, [log["name"] for log in summary["logs"]])
    sections = [
        section(
            log["name"], [facts({"Understood": log_sentences(log)}), *shown(*own, _starts(log))]
        )
        for log, own in zip(logs, charts + [[]] * (len(logs) - len(charts)), strict=True)
    ]
    loose = sum(not entry["identified"] for entry in summary["parameters"].values())
    counts = [(len(summary["parameters"]) - loose, "identified", "good")]
    counts.append((loose, "not identified", "warn"))
    page = template("report.html").render(
        title=f"Fit of {summary['name']}",
        tally=[(f"{count} {words}", tone) for count, words, tone in counts if count],
        chapters=[
            section("Result", first, "result"),
            section("Logs", sections, "logs"),
            section("Noise", shown(correlation_chart(found)), "noise"),
        ],
        footer="Made by ftcopt. Curves are thinned to the size of the plots and keep their peaks.",
    )
    return page.encode(errors="xmlcharrefreplace")


def _fields(chart: Chart) -> dict[str, Any]:
    panels = [vars(panel) | {"series": list(map(vars, panel.series))} for panel in chart.panels]
    return vars(chart) | {"type": chart.type, "panels": panels}
