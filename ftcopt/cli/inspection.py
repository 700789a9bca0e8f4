"""What can be said of a study without designing anything."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcopt.campaign.plan import RunPlan
from ftcopt.diagnosis.detection.isolability import isolability
from ftcopt.errors import DesignError, folded, listed, located
from ftcopt.exhibits import Exhibit, Table, plain
from ftcopt.fitting.unknowns import fit_settings
from ftcopt.logs.signals import replay_settings
from ftcopt.monitoring.live.settings import monitor_settings
from ftcopt.plant import Plant
from ftcopt.plant.expression import doubtful_commas
from ftcopt.plant.modes import Modes
from ftcopt.protection.settings import protect_settings
from ftcopt.report.data.members import LEAST, with_members_folded
from ftcopt.report.data.text import labelled, quantity
from ftcopt.study.study import Study

# A pole this near the imaginary axis, for the plant's time scale, counts as on it.
MARGINAL = 1e-9
# Of many stable poles, so many of the slowest are shown, and the fastest.
SLOWEST = 4


def inspect_study(study: Study) -> dict[str, Any]:
    """Validate ``study``. Returns, as JSON data, its figures, tables and warnings."""
    said, plant = study.check(), study.plant
    replay_settings(study)
    protect_settings(study)
    monitor_settings(study)
    fit_settings(study)
    if study.spec.campaign is not None:
        RunPlan(study)
    with located(file=study.file):
        point, warnings = _operating_point(plant)
        warnings += [f"{key}: {text}" for key, text in doubtful_commas(study.tables)]
        exhibits: list[Exhibit] = [point]
        try:
            modes = Modes.of(plant)
        except DesignError as error:
            # Such a plant can still be simulated, so this is no reason to refuse it.
            poles = np.zeros(0)
            warnings.append(error.message)
        else:
            poles = modes.poles
            reach, cautions = _reach(plant, modes, poles)
            exhibits += [_poles(plant, poles), *reach]
            exhibits += map(with_members_folded, isolability(plant))
            warnings += cautions
    own = [{"part": key, **plain(item)} for key, items in said.items() for item in items]
    return {
        "format": 1,
        "name": study.name,
        "scenarios": list(study.scenarios),
        "operating_point": plain(_own_values(plant)),
        "poles": plain([[pole.real, pole.imag] for pole in poles]),
        "warnings": warnings,
        "exhibits": plain(exhibits) + own,
    }


def _own_values(plant: Plant) -> dict[str, float]:
    hidden = set(plant.ode.auxiliary)
    return {k: v for k, v in plant.operating_point.values.items() if k not in hidden}


def _operating_point(plant: Plant) -> tuple[Table, list[str]]:
    point = plant.operating_point
    limited = dict(zip((limit.name for limit in plant.limits), plant.limited(point.x), strict=True))
    bounds = {limit.name: (limit.min, limit.max) for limit in plant.limits}
    bounds |= zip(plant.inputs, zip(*plant.input_limits(point.x), strict=True), strict=True)
    rows, warnings = [], []
    for name, value in (_own_values(plant) | limited).items():
        low, high = bounds.get(name, (-np.inf, np.inf))
        unit, scale = plant.units[name], plant.scales.named[name]
        rows.append([name, value, unit, low, high, scale])
        here = f"{name} is {quantity(float(value), unit)} at the operating point"
        if name in plant.inputs and min(value - low, high - value) <= 1e-9 * scale:
            warnings.append(f"{here}, on its limit, so it can move one way only")
        elif not low - 1e-9 * scale <= value <= high + 1e-9 * scale:
            side, limit = ("below its min", low) if value < low else ("above its max", high)
            warnings.append(f"{here}, {side} of {quantity(float(limit), unit)}")
    columns = ["name", "value", "unit", "min", "max", "scale"]
    caption = f"The sample time is {quantity(float(plant.sample_time), plant.time_unit)}."
    table = Table("Operating point", columns, rows, caption)
    return with_members_folded(table, ["value", "scale"]), warnings


def _stability(plant: Plant, pole: complex) -> str:
    rate = pole.real * plant.scales.time
    return "stable" if rate < -MARGINAL else "unstable" if rate > MARGINAL else "marginal"


def _written(pole: complex) -> str:
    return f"{pole.real:.5g}" + (f" ± {pole.imag:.5g}j" if pole.imag else "")


def _poles(plant: Plant, poles: np.ndarray) -> Table:
    rows = []
    for pole in poles[poles.imag >= 0]:
        kind = _stability(plant, pole)
        lag = None if kind == "marginal" else 1 / abs(pole.real)
        rows.append([_written(pole), kind, lag, 2 * np.pi / pole.imag if pole.imag else None])
    unit, caption = plant.time_unit, ""
    last = sum(row[1] != "stable" for row in rows) + SLOWEST
    if len(rows) > last + LEAST:
        caption = f"The {len(rows) - last - 1} before the last are stable too; --json gives them."
        del rows[last:-1]
    columns = [labelled("pole", unit and f"1/{unit}"), "stability"]
    columns += [labelled("time constant", unit), labelled("period", unit)]
    return Table("Poles of the open loop", columns, rows, caption)


def _reach(plant: Plant, modes: Modes, poles: np.ndarray) -> tuple[list[Table], list[str]]:
    """Which poles the inputs can move and the outputs can see: all together, and each alone."""
    critical = np.unique([p for p in poles if p.imag >= 0 and _stability(plant, p) != "stable"])
    control, unmoved = _reach_table(modes, critical, plant.inputs, "inputs", "controllable")
    observe, unseen = _reach_table(modes.dual(), critical, plant.outputs, "outputs", "observable")
    warnings = [
        f"the pole at {_written(pole)} is not stable and no {what} it"
        for what, lost in (("input can move", unmoved), ("output shows", unseen))
        for pole in lost
    ]
    return [control, observe], warnings


def _reach_table(
    modes: Modes, critical: np.ndarray, names: Sequence[str], group: str, word: str
) -> tuple[Table, list[complex]]:
    every, edges = list(range(len(names))), np.cumsum([0, *(n for _, n in folded(names, LEAST))])
    # Of a long range of members, the first and the last stand for the rest.
    firsts, lasts = set(edges[:-1].tolist()), set((edges[1:] - 1).tolist())
    cases = [(f"all {group}" if names else "none", every)]
    if len(names) > 1:
        cases += [(f"{names[i]} alone", [i]) for i in sorted(firsts | lasts)]
    if len(names) > 2:
        cases += [
            (f"all but {names[i]}", every[:i] + every[i + 1 :]) for i in sorted(firsts & lasts)
        ]
    found, n = [modes.reach(chosen, critical) for _, chosen in cases], modes.declared
    rows = []
    for (case, _), (count, lost) in zip(cases, found, strict=True):
        rest = f"not stable: {listed(map(_written, lost))}" if lost else "stable"
        rows.append([case, f"{count} of {n}", rest if lost or count < n else None])
    title = "What can be " + ("controlled" if group == "inputs" else "observed")
    caption = "This holds for the linear model at the operating point, whatever the limits."
    if any(count < n for count, _ in found):
        caption += " A pole counts unless it is a million times weaker than the strongest."
    table = Table(title, [group, f"{word} poles", "the others are"], rows, caption)
    return table, found[0][1]
