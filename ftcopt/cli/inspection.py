"""What can be said of a study without designing anything."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.campaign.plan import RunPlan
from ftcopt.diagnosis.detection.isolability import isolability
from ftcopt.errors import DesignError, located
from ftcopt.exhibits import Exhibit, Table, plain
from ftcopt.monitoring.runner import replay_settings
from ftcopt.plant import Plant
from ftcopt.plant.expression import doubtful_commas
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import unreachable_poles
from ftcopt.report.data.text import labelled, quantity
from ftcopt.study.study import Study

# A pole this near the imaginary axis, for the plant's time scale, counts as on it.
MARGINAL = 1e-9


def inspect_study(study: Study) -> dict[str, Any]:
    """Validate ``study``. Returns, as JSON data, its figures, tables and warnings."""
    said, plant = study.check(), study.plant
    replay_settings(study)
    if study.spec.campaign is not None:
        RunPlan(study)
    with located(file=study.file):
        point, warnings = _operating_point(plant)
        warnings += [f"{key}: {text}" for key, text in doubtful_commas(study.tables)]
        exhibits: list[Exhibit] = [point]
        try:
            poles = plant.linearise().poles
        except DesignError as error:
            # Such a plant can still be simulated, so this is no reason to refuse it.
            poles = np.zeros(0)
            warnings.append(error.message)
        else:
            reach, cautions = _reach(plant)
            exhibits += [_poles(plant, poles), *reach, *isolability(plant)]
            warnings += cautions
    own = [{"part": key, **plain(item)} for key, items in said.items() for item in items]
    return {
        "format": 1,
        "name": study.name,
        "scenarios": list(study.scenarios),
        "operating_point": plain(plant.operating_point.values),
        "poles": plain([[pole.real, pole.imag] for pole in poles]),
        "warnings": warnings,
        "exhibits": plain(exhibits) + own,
    }


def _operating_point(plant: Plant) -> tuple[Table, list[str]]:
    point = plant.operating_point
    limited = dict(zip((limit.name for limit in plant.limits), plant.limited(point.x), strict=True))
    bounds = {limit.name: (limit.min, limit.max) for limit in plant.limits}
    bounds |= zip(plant.inputs, zip(*plant.input_limits(point.x), strict=True), strict=True)
    rows, warnings = [], []
    for name, value in (point.values | limited).items():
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
    return Table("Operating point", columns, rows, caption), warnings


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
    unit = plant.time_unit
    columns = [labelled("pole", unit and f"1/{unit}"), "stability"]
    columns += [labelled("time constant", unit), labelled("period", unit)]
    return Table("Poles of the open loop", columns, rows)


def _reach(plant: Plant) -> tuple[list[Table], list[str]]:
    """Which poles the inputs can move and the outputs can see: all together, and each alone."""
    model = scaled_model(plant)
    A, B, C = model.A, model.B, model.C
    control, unmoved = _reach_table(plant, A, B, plant.inputs, "inputs", "controllable")
    observe, unseen = _reach_table(plant, A.T, C.T, plant.outputs, "outputs", "observable")
    warnings = [
        f"the pole at {_written(pole)} is not stable and no {what} it"
        for what, poles in (("input can move", unmoved), ("output shows", unseen))
        for pole in poles
    ]
    return [control, observe], warnings


def _reach_table(
    plant: Plant, A: Array, B: Array, names: Sequence[str], group: str, word: str
) -> tuple[Table, list[complex]]:
    every = list(range(len(names)))
    cases = [(f"all {group}" if names else "none", every)]
    if len(names) > 1:
        cases += [(f"{name} alone", [i]) for i, name in enumerate(names)]
    if len(names) > 2:
        cases += [(f"all but {name}", every[:i] + every[i + 1 :]) for i, name in enumerate(names)]
    rows, lost = [], []
    for case, chosen in cases:
        poles = unreachable_poles(A, B[:, chosen])
        lost.append([p for p in poles if p.imag >= 0 and _stability(plant, p) != "stable"])
        rest = "not stable: " + ", ".join(map(_written, lost[-1])) if lost[-1] else "stable"
        rows.append([case, f"{len(A) - len(poles)} of {len(A)}", rest if len(poles) else None])
    title = "What can be " + ("controlled" if group == "inputs" else "observed")
    caption = "This holds for the linear model at the operating point, whatever the limits."
    table = Table(title, [group, f"{word} poles", "the others are"], rows, caption)
    return table, lost[0]
