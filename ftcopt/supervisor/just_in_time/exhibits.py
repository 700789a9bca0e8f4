"""What the just-in-time supervisor shows in the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.simulation import Run
from ftcopt.supervisor.just_in_time.design import BackupDesign
from ftcopt.supervisor.just_in_time.margin import Margin
from ftcopt.supervisor.just_in_time.prediction import FaultPredictor

MAX_PANELS = 6


def design_exhibits(plant: Plant, design: BackupDesign) -> list[Exhibit]:
    """The threshold and the faults that need no backup, then the critical fault curves."""
    rows: list[list[Any]] = [
        ["set watched", f"{design.set} ({design.set_evidence})"],
        ["backup", ", ".join(design.backup)],
        ["margin of the operating point", design.operating_point_margin],
        [f"threshold ({design.threshold_source})", design.threshold],
    ]
    if any(design.allowance):
        rows.append(["largest allowance for the error of the margin", max(design.allowance)])
    if design.watched_limits:
        rows.append(["limits watched", ", ".join(design.watched_limits)])
    panels = []
    for fault, curves in design.critical.items():
        series = []
        for curve in curves:
            whole = ", the end of its range" if curve.bears == curve.end else ""
            rows.append(
                [f"largest step in {plant.label(fault)} that needs no backup{whole}", curve.bears]
            )
            if curve.pairs:
                sizes, times = np.transpose(curve.pairs)
                series.append(Series("critical fault", times, sizes))
                series.append(Series("critical fault", times, sizes, "points"))
                series.append(Series("needs no backup", y=[curve.bears], style="level"))
        if series:
            x_label = plant.label("t").replace("time", "time to leave the set", 1)
            times = np.concatenate([item.x for item in series])
            wide = bool(times.max() > 30 * times.min() > 0)
            panels.append(Panel(x_label, plant.label(fault), series, log_x=wide))
    caption = " ".join(note[0].upper() + note[1:] + "." for note in design.notes)
    exhibits: list[Exhibit] = [Table("Just-in-time backup", ["quantity", "value"], rows, caption)]
    if panels:
        span = f"{design.critical_horizon:.3g} {plant.time_unit}".strip()
        caption = (
            "The time in which a step fault takes the nonlinear plant out of the set with the "
            f"backup off, under the worst constant disturbance. Each run lasted up to {span}."
        )
        exhibits.append(Chart("Critical fault function", panels[:MAX_PANELS], caption))
    return exhibits


def run_chart(run: Run, predictors: Sequence[FaultPredictor], margin: Margin) -> Chart:
    """Each estimate and its prediction against the critical fault, then the margin."""
    plant, design = margin.context.plant, margin.design
    moments = [
        Series(label, x=times, style="moment")
        for kind, label in (("armed", "armed"), ("switch", "backup on"))
        if (times := [event["time"] for event in run.events if event["kind"] == kind])
    ]
    panels = [
        Panel(plant.label("t"), plant.label(item.fault), [*_fault_series(item, run), *moments])
        for item in predictors[:MAX_PANELS]
    ]
    series = [Series("margin", "t", f"{design.set}.margin")]
    caption = "The backup starts when the margin reaches the threshold."
    if margin.allows:
        series.append(Series(f"with {margin.allowed}", "t", "supervisor.bound"))
    if margin.noisy:
        span = f"{margin.filter_time:.3g} {plant.time_unit}".strip()
        caption += f" The readings are smoothed by a line fit that fades in {span}."
    if not margin.steady:
        caption += (
            " The noise is large for this set. Until the supervisor is armed it acts only on a "
            "margin that is surely too low, so the backup can start a little outside the set."
        )
    series.append(Series("threshold", y=[design.threshold], style="level"))
    margins = run.column(f"{design.set}.margin")
    room = design.operating_point_margin
    # A runaway would flatten the part that matters.
    y_range = (-room, 1.5 * room) if margins.min(initial=0.0) < -2 * room else None
    y_label = f"margin of {design.set}"
    panels.append(Panel(plant.label("t"), y_label, [*series, *moments], y_range=y_range))
    return Chart("Just-in-time supervisor", panels, caption)


def _fault_series(predictor: FaultPredictor, run: Run) -> list[Series]:
    series = [Series("predicted", "t", predictor.predicted)]
    if predictor.signal in run.columns:
        series.append(Series("estimate", "t", predictor.signal))
    onsets = [
        e["onset"] for e in run.events if e["kind"] == "onset" and e["fault"] == predictor.fault
    ]
    for sign in (1, -1) if onsets else ():
        pairs = sorted((time, size) for size, time in predictor.pairs if sign * size > 0)
        if pairs:
            ages, sizes = np.transpose(pairs)
            if predictor.printed:
                ages, sizes = np.repeat(np.append(0, ages), 2)[1:-1], np.repeat(sizes, 2)
            times = onsets[0] + ages
            shown = np.minimum(times, run.times[-1])
            if times[0] < run.times[-1]:
                sizes = np.where(times > shown, np.interp(shown, times, sizes), sizes)
                series.append(Series("critical fault", shown, sizes, "dashed"))
    floors = [curve.bears for curve in predictor.curves if curve.bears != curve.end]
    if floors and not predictor.printed:
        series.append(Series("needs no backup", y=floors, style="level"))
    return series
