"""What a filter puts into the summary and the report."""

from typing import Any

import numpy as np

from ftcopt.arrays import unscaled_map
from ftcopt.diagnosis.kalman.design import FilterDesign
from ftcopt.diagnosis.kalman.innovations import InnovationTest, window_limits
from ftcopt.exhibits import Chart, Panel, Series, Table
from ftcopt.simulation import Context, Run


def show_gain(context: Context, tuning: FilterDesign) -> dict[str, Any]:
    """In ``design``: the gain at the operating point, as data and as a table."""
    plant = context.plant
    own = [i for i, name in enumerate(tuning.names) if name not in plant.ode.auxiliary]
    names = [tuning.names[i] for i in own]
    gain = unscaled_map(tuning.K if tuning.L is None else tuning.L, tuning.scale, tuning.noise)
    gain = gain[own]
    if tuning.record:
        context.record(tuning.record)
    when = "at each sample" if tuning.L is None else "per unit of time"
    caption = (
        f"The estimate moves by this times (measured - predicted) {when}, at the operating "
        f"point. The slowest error fades with a time constant of {-1 / tuning.poles[0]:.3g}."
    )
    if plant.ode.periods:
        caption += " An analyser's gain is shown spread over the samples of its period."
    if plant.ode.dead_times:
        caption += (
            " The gain is designed on Padé approximations of the dead times;"
            " the prediction uses the exact ones."
        )
    if tuning.unseen:
        context.warn(
            "At the start of the batch, no sensor sees a part of the state that does not settle "
            "by itself. While that lasts, its estimate rests on the model and the start alone."
        )
    if warm_up := tuning.warm_up():
        caption += f" Readings are not tested before t = {warm_up:.3g} (warm_up)."
    rows = [[name, *row] for name, row in zip(names, gain, strict=True)]
    context.show(Table("Observer gain", ["estimate", *plant.outputs], rows, caption))
    return {
        "evidence": "linear",
        "estimates": names,
        "gain": gain,
        "poles": tuning.poles,
        "noise": tuning.noise,
        "warm_up": warm_up,
    }


def show_thresholds(context: Context, tuning: FilterDesign) -> dict[str, Any]:
    """In ``design``: the thresholds of the running means, as data and as a table."""
    plant = context.plant
    windows, limits = window_limits(context, tuning)
    limits = (limits * tuning.noise).T
    rows = [
        [plant.label(name), noise, *row]
        for name, noise, row in zip(plant.outputs, tuning.noise, limits, strict=True)
    ]
    columns = ["sensor", "noise", "one sample", *(f"mean of {size}" for size in windows[1:])]
    caption = "On measured - predicted, at the operating point."
    if not np.all(context.noise):
        caption += (
            " Where [diagnosis] states no noise, a run takes its scenario's, else the value here."
        )
    context.show(Table("Alarm thresholds", columns, rows, caption))
    return {"windows": windows, "thresholds": limits}


def show_run(name: str, tuning: FilterDesign, test: InnovationTest | None, run: Run) -> None:
    """After a run: the alarms, the last estimates and the residuals."""
    results = test.alarm.figures(run) if test else {}
    if tuning.unknowns and run.count:
        results["estimates"] = {s.name: run.column(f"{name}.{s.name}")[-1] for s in tuning.unknowns}
    if results:
        run.results[name] = results
    if test and run.detailed:
        run.show(residual_chart(test, run))


def residual_chart(test: InnovationTest, run: Run) -> Chart:
    """The level, then each sensor's residual."""
    plant, name = test.context.plant, test.context.name
    panels = [test.alarm.panel(test.context, run)]
    for output in plant.outputs[:8]:
        series = [Series("reading - prediction", "t", f"{name}.{output}.residual")]
        panels.append(Panel(plant.label("t"), plant.label(output), series))
    caption = (
        f"The level is the largest running mean of a residual, over 1 to {test.windows[-1]} "
        "samples, divided by its threshold."
    )
    return Chart(f"Residuals of {name}", panels, caption)
