"""The plots of the report, drawn on Matplotlib axes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.errors import InputError, unknown
from ftcopt.report.data.records import RunRecord
from ftcopt.report.plots import timeplots
from ftcopt.report.plots.drawing import Plot, beyond

Signals = str | Sequence[str] | None
_STYLES: dict[str, dict[str, Any]] = {
    "dashed": {"linestyle": "--"},
    "steps": {"drawstyle": "steps-post"},
    "crosses": {"linestyle": "", "marker": "x"},
}


def plot_result(result: RunRecord, ax: Any, signals: Signals) -> Any:
    """See :meth:`Result.plot`."""
    watched, inputs = timeplots.variables(result)
    first, further = timeplots.scenario_signals(result)
    usual = [name for name in first if name in watched or name in inputs]
    known = [*result.columns, *first, *further]
    return _plot(lambda name: timeplots.signal_plot(result, name), ax, signals, usual, known)


def plot_results(results: Mapping[str, RunRecord], ax: Any, signals: Signals) -> Any:
    """See :meth:`Results.plot`."""
    usual = timeplots.overlay_signals(results)
    known = [name for result in results.values() for name in result.columns]
    return _plot(lambda name: timeplots.overlay_plot(results, name), ax, signals, usual, known)


def _plot(
    make: Callable[[str], Plot], ax: Any, signals: Signals, usual: list[str], known: list[str]
) -> Any:
    given = None if ax is None else np.ravel(np.array(ax, dtype=object))
    if signals is None:
        names = usual if given is None else usual[: len(given)]
    else:
        names = [signals] if isinstance(signals, str) else list(signals)
    for name in names:
        if name not in known:
            raise unknown("signal", name, dict.fromkeys(known), "signals")
    if not names:
        raise InputError("there is nothing to plot")
    if given is None:
        import matplotlib.pyplot as plt

        size = (8, 0.8 + 1.9 * len(names))
        _, ax = plt.subplots(len(names), sharex=True, figsize=size, layout="constrained")
    elif len(given) < len(names):
        raise InputError(f"has {len(given)} axes for {len(names)} signals; give one for each", "ax")
    for axes, name in zip(np.ravel(np.array(ax, dtype=object)), names, strict=False):
        _draw(axes, make(name))
        if given is None:
            axes.label_outer()
    return ax


def _draw(ax: Any, plot: Plot) -> None:
    from matplotlib.collections import LineCollection

    shared = ax.has_data()
    before = ax.get_ylim()
    handles = {}
    for curve in plot.curves:
        if curve.style in ("level", "moment"):
            flat = curve.style == "level"
            lines = [[(0, y), (1, y)] for y in curve.y] if flat else []
            drawn = LineCollection(
                lines or [[(x, 0), (x, 1)] for x in curve.x],
                colors=curve.colour,
                linestyles="--" if flat else ":",
                linewidths=1,
                transform=ax.get_yaxis_transform() if flat else ax.get_xaxis_transform(),
            )
            ax.add_collection(drawn, autolim=False)
        else:
            (drawn,) = ax.plot(curve.x, curve.y, color=curve.colour, **_STYLES.get(curve.style, {}))
        drawn.set_label(curve.label)
        handles[curve.label] = drawn
    # Matplotlib would read a pair of $ as mathematics, and hide a label that starts with _.
    ax.set_xlabel(plot.x_label, parse_math=False)
    ax.set_ylabel(plot.y_label, parse_math=False)
    legend = ax.legend(
        handles.values(),
        ["-"] * len(handles),
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    for words, label in zip(legend.get_texts(), handles, strict=True):
        words.set(text=label, parse_math=False)
    if plot.y_range is not None:
        ends = np.array([*plot.y_range, *(before if shared else ())])
        ax.set_ylim(ends.min(), ends.max())
        for above, rank, note, colour in beyond(dataclasses.replace(plot, y_range=ax.get_ylim())):
            ax.annotate(
                note,
                (1, int(above)),
                (-3, -10 * (rank + 1) if above else 3 + 10 * rank),
                xycoords="axes fraction",
                textcoords="offset points",
                ha="right",
                color=colour,
                fontsize="small",
                parse_math=False,
            )
