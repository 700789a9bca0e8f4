"""A log read for a study: its ``[replay]`` table, and the signals and units of its plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ftcopt.errors import located, unknown
from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.log import Log, read_log
from ftcopt.logs.settings import Replay
from ftcopt.plant import Plant
from ftcopt.settings import validated
from ftcopt.simulation import Scenario
from ftcopt.study.study import Study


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
        plant.index("inputs", list(settings.constants), "constants")
        plant.index("inputs", settings.hold or (), "hold")
        plant.index("states", list(settings.start), "start")
        validated(Scenario, {"expect": settings.expect})
    return settings.model_copy(update={"columns": given})


def _setpoints(plant: Plant) -> list[str]:
    return [f"{name}.setpoint" for name in dict.fromkeys((*plant.states, *plant.outputs))]


def read_for_plant(plant: Plant, source: Any, settings: Replay) -> Log:
    """The plant's outputs and inputs from a log, checked against what the plant can do."""
    wanted = [SoughtSignal(name, [f"{name}.measured", name]) for name in plant.outputs]
    wanted += [
        SoughtSignal(name, [f"{name}.command", name])
        for name in plant.inputs
        if name not in (*settings.constants, *plant.outputs)
    ]
    wanted += [SoughtSignal(name, [name], required=False) for name in _setpoints(plant)]
    log = read_log(source, wanted, {"t": plant.time_unit, **plant.units}, settings)
    log.values |= {name: np.full(len(log.times), v) for name, v in settings.constants.items()}
    return log
