"""Plots against time: one scenario's signals, and the scenarios laid over each other."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from ftcopt.report.data.records import RunRecord
from ftcopt.report.data.text import by_margin, labelled
from ftcopt.report.plots.drawing import (
    GREY,
    INK,
    PALE,
    PALETTE,
    RED,
    Curve,
    Plot,
    colours,
    curve,
    extent,
)

EVENT_COLOURS = {
    "fault": "#d9822b",
    "repair": "#74c365",
    "alarm": "#c9a800",
    "isolated": "#9b4fb8",
    "switch": "#1a9467",
    "no-fallback": RED,
    "diverged": RED,
    "solver-failure": "#d6569b",
}
_OTHER_EVENT_COLOURS = (PALETTE[0], GREY, PALETTE[5], PALETTE[13])
_ESTIMATE_COLOURS = (PALETTE[4], PALETTE[6], PALETTE[7], PALETTE[5], *PALETTE[8:])
# A limit further off than this many times the signal's range would flatten the plot.
REACH = 2.0
_STEADY = ("set point", "level")


def label(result: RunRecord, name: str) -> str:
    """The axis label of a signal, with its unit."""
    plant, units = result.design.data["plant"], result.details.get("units", {})
    if name == "t":
        return labelled("time", units.get("t", plant.get("time_unit", "")))
    base = name.removesuffix(".setpoint").removesuffix(".bias")
    return labelled(name, units.get(name) or plant["units"].get(base, ""))


def _of_detector(columns: Collection[str], source: str, name: str) -> bool:
    """Whether ``source.name`` is a detector's own signal, which only shares a variable's name."""
    return f"{source}.detector.{name}" not in columns and any(
        name in pair and all(f"{source}.{word}" in columns for word in pair)
        for pair in (("level", "alarm"), ("residual", "auxiliary"))
    )


def _estimates(result: RunRecord) -> dict[str, dict[str, str]]:
    """For each quantity that is estimated, the column of each observer."""
    plant, sources = result.design.data["plant"], {*result.design.data["observers"], "announced"}
    known = {*plant["units"], *plant.get("parameters", ())}
    found: dict[str, dict[str, str]] = {}
    for column in result.columns:
        source, _, name = column.partition(".")
        if _of_detector(result.columns, source, name):
            continue
        if source in sources and name.removesuffix(".gain").removesuffix(".bias") in known:
            found.setdefault(name, {})[source] = column
    return found


def limits(result: RunRecord, name: str) -> list[float]:
    """The safety limits that held for a variable in this run."""
    given = result.details.get("limits", {}).get(name)
    given = given or result.design.data["plant"].get("limits", {}).get(name, {})
    return [value for value in given.values() if value is not None]


def _limit_curves(result: RunRecord, name: str) -> list[Curve]:
    t, columns = result.columns["t"], result.columns
    found = [
        curve("limit", (), values, "level", RED) for values in [limits(result, name)] if values
    ]
    moving = [key for key in (f"{name}.lower", f"{name}.upper") if key in columns]
    found += [curve("limit", t, columns[key], "dashed", RED) for key in moving]
    for side, value in result.design.data["plant"].get("input_limits", {}).get(name, {}).items():
        if f"{name}.{side}" in columns:
            found.append(curve("actuator limit", t, columns[f"{name}.{side}"], "dashed", RED))
        elif value is not None and side in ("min", "max"):
            found.append(curve("limit", (), [value], "level", RED))
    return found


def _ranged(plot: Plot, scale: float | None) -> Plot:
    """Show the signals in full, and limits and raw commands as far as they leave room for them."""
    drawn = [c for c in plot.curves if c.style != "moment"]
    optional = ("limit", "actuator limit", "command")
    needed = [c for c in drawn if c.label not in optional and (c.label, c.style) != _STEADY]
    if (ends := extent(c.y for c in needed)) is not None:
        # Rounding errors on a constant signal are not worth a whole axis.
        size = scale or max(map(abs, ends)) or 1.0
        least = size if ends[1] - ends[0] <= 1e-7 * size else 0.0
        spare = max(least - (ends[1] - ends[0]), 0.0) / 2
        low, high = ends[0] - spare, ends[1] + spare
        reach = REACH * (high - low)
        near = [c.y[(c.y >= low - reach) & (c.y <= high + reach)] for c in drawn]
        low, high = extent([np.array([low, high]), *near]) or ends
        plot.y_range = (low - 0.1 * (high - low), high + 0.1 * (high - low))
    return plot


def _with_events(result: RunRecord, name: str, curves: list[Curve]) -> Plot:
    times: dict[str, list[float]] = {}
    for event in result.summary["events"]:
        times.setdefault(event["kind"], []).append(event["time"])
    others = sorted(set(times) - set(EVENT_COLOURS))
    colour = EVENT_COLOURS | dict(zip(others, itertools.cycle(_OTHER_EVENT_COLOURS)))
    moments = [curve(kind, at, (), "moment", colour[kind]) for kind, at in times.items()]
    span = extent([result.columns["t"], *(c.x for c in (*moments, *curves))])
    return Plot(label(result, "t"), name, [*moments, *curves], x_range=span)


def signal_plot(result: RunRecord, name: str) -> Plot:
    """A signal with its measurement, command, set point, estimates, limits and the events."""
    columns, data = result.columns, result.design.data
    t, actual, is_input = columns["t"], columns.get(name, ()), name in data["plant"]["inputs"]
    held = not any(given.get("continuous") for given in data.get("settings", {}).values())
    style = "steps" if is_input and held else "line"
    layers = [
        (f"{name}.measured", "measured", "line", PALE if name in columns else GREY),
        (f"{name}.command", "command", style, PALETTE[12]),
        ("" if is_input else f"{name}.setpoint", "set point", "dashed", GREY),
        (name, "actual", style, INK),
    ]
    sources = [*data["observers"], "announced"]
    for source, column in _estimates(result).get(name, {}).items():
        colour = _ESTIMATE_COLOURS[sources.index(source) % len(_ESTIMATE_COLOURS)]
        words = source if source == "announced" else f"estimate by {source}"
        layers.append((column, words, "line", colour))
    curves = [
        curve(words, t, columns[column], kind, colour)
        for column, words, kind, colour in layers
        if column in columns
        # What the signal itself would cover entirely need not be drawn.
        and not (words in ("measured", "command") and np.array_equal(columns[column], actual))
    ]
    steady = name in data["plant"]["states"] and f"{name}.setpoint" not in columns
    if steady and name in columns and name in data["operating_point"]:
        curves.insert(0, curve("set point", (), data["operating_point"][name], "level", GREY))
    curves += _limit_curves(result, name)
    for crossing in result.violations:
        if crossing["variable"] == name:
            curves.append(curve("violation", crossing["time"], crossing["limit"], "crosses", RED))
            curves += _missed_peak(result, name, crossing)
    if (owner := name.removesuffix(".margin")) != name:
        curves.append(curve("edge of the set", (), [0.0], "level", PALETTE[5]))
        name = f"{name}, scaled" if owner in data["sets"] and label(result, name) == name else name
    plot = _with_events(result, label(result, name), curves)
    return _ranged(plot, data["plant"].get("scales", {}).get(name))


def _missed_peak(result: RunRecord, name: str, crossing: Mapping[str, float]) -> list[Curve]:
    """The worst value, where it fell between samples and so is not on the curve."""
    worst, ends = crossing.get("worst"), extent([result.columns.get(name, np.zeros(0))])
    if worst is None or ends is None:
        return []
    missed = max(ends[0] - worst, worst - ends[1]) > 0.02 * (ends[1] - ends[0])
    return [curve("worst between samples", (), [worst], "level", PALETTE[6])] if missed else []


def running(result: RunRecord) -> dict[str, np.ndarray]:
    """For each controller, the samples at which it had an input."""
    return {
        name: result[f"{name}.running"] > 0.5
        for name in result.design.data["controllers"]
        if f"{name}.running" in result.columns
    }


def _band(t: np.ndarray, on: np.ndarray, height: int) -> Curve:
    """A bar from each sample that is on to the next. Only the changes shape it."""
    rows = np.flatnonzero(np.concatenate([[True], on[1:-1] != on[:-2], [True]])[: len(t)])
    level = np.where(on[rows], height, np.nan)
    return curve("", np.repeat(t[rows], 2)[1:], np.repeat(level, 2)[:-1], "band")


def _running_plot(result: RunRecord) -> list[Plot]:
    on = running(result)
    if all(flags.all() for flags in on.values()):
        return []
    t, names = result.columns["t"], list(on)[::-1]
    curves = [_band(t, on[name], i) for i, name in enumerate(names)]
    plot = _with_events(result, "controllers running", curves)
    plot.rows = names
    return [plot]


def _before_violation(result: RunRecord, name: str) -> np.ndarray:
    """The samples up to a little after the variable first crossed a limit."""
    t = result["t"]
    times = [crossing["time"] for crossing in result.violations if crossing["variable"] == name]
    return t <= t[:1] + 1.02 * (min(times, default=np.inf) - t[:1])


def _dwarfed(part: Iterable[np.ndarray], whole: Iterable[np.ndarray]) -> bool:
    small, large = extent(part) or (0.0, 0.0), extent(whole) or (0.0, 0.0)
    return 0 < (2 + REACH) * (small[1] - small[0]) < large[1] - large[0]


def _approach_plot(result: RunRecord) -> list[Plot]:
    """The way to the first violation, where the runaway after it flattens the whole plot."""
    for name in (crossing["variable"] for crossing in result.violations[:1]):
        values = result.columns.get(name, np.zeros(0))
        if not values.size:
            break
        early = _before_violation(result, name)
        first = result.violations[0]
        if _dwarfed([values[early], np.array([first["limit"]], dtype=float)], [values]):
            events = [event for event in result.events() if event["time"] <= first["time"]]
            summary = result.summary | {"events": events, "violations": [first | {"worst": None}]}
            columns = {key: column[early] for key, column in result.columns.items()}
            plot = signal_plot(dataclasses.replace(result, summary=summary, columns=columns), name)
            plot.y_label += ", up to the violation"
            return [plot]
    return []


def leading(results: Iterable[RunRecord], names: Sequence[str], count: int) -> list[str]:
    """``count`` of ``names``, in their order: the critical and the held, then those that moved."""
    if len(names) <= count:
        return list(names)
    interest = dict.fromkeys(names, 0.0)
    for result in results:
        scales = result.design.data["plant"].get("scales", {})
        for name in names:
            values = result.columns.get(name, result.columns.get(f"{name}.measured", np.zeros(0)))
            low, high = extent([values]) or (0.0, 0.0)
            interest[name] = max(interest[name], (high - low) / (scales.get(name) or 1.0))
        critical = by_margin(result.summary, result.design.data["plant"])[:1]
        critical += [crossing["variable"] for crossing in result.violations[:3]]
        held = {part.get("variable") for part in result.design.data["controllers"].values()}
        interest |= {name: max(interest[name], 1e100) for name in names if name in held}
        interest |= {name: math.inf for name in critical if name in names}
    chosen = []
    for _ in range(count):
        chosen.append(best := max(interest, key=interest.__getitem__))
        del interest[best]
        # Neighbouring members, such as trays, look alike.
        family, at = best.partition("[")[0] + "[", names.index(best)
        for i, name in enumerate(names):
            if name in interest and name.startswith(family):
                interest[name] *= min(abs(i - at) * count / len(names), 1)
    return [name for name in names if name in chosen]


def variables(result: RunRecord) -> tuple[list[str], list[str]]:
    """The states, constraints and outputs that the run has anything on; and such inputs."""
    plant, estimates = result.design.data["plant"], _estimates(result)
    watched = [*plant["states"], *result.summary.get("peaks", ()), *plant["outputs"]]

    def present(name: str) -> bool:
        forms = (name, f"{name}.measured", f"{name}.command")
        return name in estimates or any(form in result.columns for form in forms)

    return list(filter(present, dict.fromkeys(watched))), list(filter(present, plant["inputs"]))


def scenario_signals(result: RunRecord) -> tuple[list[str], list[str]]:
    """The signals to show at once, and the further ones."""
    data, columns, estimates = result.design.data, result.columns, _estimates(result)
    watched, inputs = variables(result)
    causes = [name for name in columns if "." not in name and name != "t"] + list(estimates)
    causes = [name for name in dict.fromkeys(causes) if name not in (*watched, *inputs)]

    def stirs(name: str) -> bool:
        healthy = float(name.endswith(".gain"))
        sources = [name, *estimates.get(name, {}).values()]
        return any((columns[key] != healthy).any() for key in sources if key in columns)

    margins = [name for name in columns if name.endswith(".margin")]
    causes = list(filter(stirs, causes))
    first = [*leading([result], watched, 6), *leading([result], inputs, 4)]
    first += [*leading([result], causes, 4), *margins[:4]]
    parts = {*data["observers"], *data["controllers"], *data["analyses"], *data["sets"]}
    drawn = {column for sources in estimates.values() for column in sources.values()}
    own = [
        column
        for column in columns
        for owner, dot, rest in [column.partition(".")]
        if dot
        and (owner in parts or owner not in data["plant"]["units"])
        and column not in drawn
        and rest not in ("active", "running", "failed", "working", "rank", "setpoint", *inputs)
    ]
    rest = dict.fromkeys([*watched, *inputs, *causes, *own])
    return first, [name for name in rest if name not in first]


def scenario_plots(result: RunRecord, names: Sequence[str], extras: bool = False) -> list[Plot]:
    """The plots of these signals, with as ``extras`` the controllers and a close-up."""
    plots = [signal_plot(result, name) for name in names]
    return plots + (_running_plot(result) + _approach_plot(result) if extras else [])


def overlay_plot(results: Mapping[str, RunRecord], name: str) -> Plot:
    """One signal in each of ``results`` that has it, coloured by their keys."""
    colour = colours(results)
    having = {key: result for key, result in results.items() if name in result.columns}
    first = next(iter(having.values()))
    labels = (label(first, "t"), label(first, name))
    # Runs in other units must not share these axes.
    having = {k: r for k, r in having.items() if (label(r, "t"), label(r, name)) == labels}
    curves = [curve(key, r["t"], r[name], "line", colour[key]) for key, r in having.items()]
    if bounds := {value for result in having.values() for value in limits(result, name)}:
        curves.append(curve("limit", (), sorted(bounds), "level", RED))
    plot = _ranged(Plot(*labels, curves), first.design.data["plant"].get("scales", {}).get(name))
    # One runaway must not flatten every other run. Its own plot shows it whole.
    early = [r[name][_before_violation(r, name)] for r in having.values()]
    early += [
        np.array(
            [v["limit"] for r in having.values() for v in r.violations if v["variable"] == name],
            dtype=float,
        )
    ]
    if _dwarfed(early, (r[name] for r in having.values())):
        low, high = extent(early) or (0.0, 1.0)
        room = (high - low) / 2
        least, most = extent(c.y for c in curves) or (low, high)
        plot.y_range = (max(low - room, least - room / 5), min(high + room, most + room / 5))
    return plot


def overlay_signals(results: Mapping[str, RunRecord]) -> list[str]:
    """The variables and inputs that tell most about these runs."""
    found = [(result, variables(result)) for result in results.values()]
    chosen = []
    for group, count in enumerate((6, 3)):
        names = [name for result, both in found for name in both[group] if name in result.columns]
        chosen += leading(results.values(), list(dict.fromkeys(names)), count)
    return list(dict.fromkeys(chosen))
