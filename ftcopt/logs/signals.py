"""A log read for a study: its ``[replay]`` table, and the signals and units of its plant."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import located, require_known, unknown
from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.log import Log, read_log
from ftcopt.logs.settings import Replay
from ftcopt.plant import Plant
from ftcopt.settings import validated
from ftcopt.simulation import Scenario
from ftcopt.study.study import Study

# An input this share of its scale beyond a limit is no longer a matter of calibration.
FAR_BEYOND = 0.04


def replay_settings(study: Study, columns: Mapping[str, str] | None = None) -> Replay:
    """The study's ``[replay]`` table, checked against its plant, with further ``columns``."""
    plant = study.plant
    with located("replay", study.file):
        settings = validated(Replay, study.spec.replay or {})
        given = {
            name.removesuffix(".measured").removesuffix(".command"): title
            for name, title in {**settings.columns, **(columns or {})}.items()
        }
        known = ["t", *plant.outputs, *plant.inputs, *plant.disturbances, *_setpoints(plant)]
        for name in given:
            if name not in known:
                raise unknown("output, input or disturbance", name, known, "columns")
        for key in ("clocks", "units", "quality"):
            require_known("output, input or disturbance", getattr(settings, key), known[1:], key)
        plant.index("inputs", list(settings.constants), "constants")
        plant.index("inputs", settings.hold or (), "hold")
        plant.index("states", list(settings.start), "start")
        validated(Scenario, {"expect": settings.expect})
    return settings.model_copy(update={"columns": given})


def _setpoints(plant: Plant) -> list[str]:
    return [f"{name}.setpoint" for name in dict.fromkeys((*plant.states, *plant.outputs))]


def read_for_plant(
    plant: Plant, source: Any, settings: Replay, outputs: Collection[str] | None = None
) -> Log:
    """The plant's outputs and inputs from a log, checked against what the plant can do."""
    point = plant.operating_point
    wanted = [
        SoughtSignal(
            name,
            [f"{name}.measured", name],
            role="analyser" if name in plant.ode.periods else "output",
            typical=float(value),
        )
        for name, value in zip(plant.outputs, plant.measure(point.x), strict=True)
        if outputs is None or name in outputs or name in plant.inputs
    ]
    wanted += [
        SoughtSignal(name, [f"{name}.command", name], role="input", typical=float(value))
        for name, value in zip(plant.inputs, point.u, strict=True)
        if name not in (*settings.constants, *plant.outputs)
    ]
    wanted += [
        SoughtSignal(name, [name], role="input", typical=0.0)
        for name in plant.disturbances
        if name in settings.columns
    ]
    wanted += [SoughtSignal(name, [name], False, "input") for name in _setpoints(plant)]
    units = {**plant.units, "t": plant.time_unit}
    log = read_log(source, wanted, units, settings, plant.sample_time)
    log.values |= {name: np.full(len(log.times), v) for name, v in settings.constants.items()}
    _check_inputs(plant, log)
    return log


def _check_inputs(plant: Plant, log: Log) -> None:
    """Tell of inputs beyond their fixed limits, which the model never gets as they were logged."""
    low, high = (ca.SX(limit).elements() for limit in plant.input_limits(plant.x))
    for name, scale, *limits in zip(plant.inputs, plant.scales.u, low, high, strict=True):
        # A stored run has the commands as they were before the limits.
        if log.headers.get(name) == f"{name}.command":
            continue
        for side, sign, limit in zip(("min", "max"), (-1, 1), limits, strict=True):
            excess = (
                sign * (log.values[name] - float(limit)) if limit.is_constant() else np.zeros(1)
            )
            if not (count := (excess > 1e-6 * scale).sum()):
                continue
            worst = np.nanargmax(excess)
            fact = (
                f"{count} row(s) the input {name} is outside its limits: it reaches "
                f"{log.values[name][worst]:g}, and its {side} of {float(limit):g} is used instead"
            )
            if excess[worst] > FAR_BEYOND * scale:
                log.warnings.append(
                    f"In {fact}. Check its column, its unit (replay.units.{name}) and "
                    f"inputs.{name}.{side}."
                )
            else:
                log.notes.append(f"in {fact}")
