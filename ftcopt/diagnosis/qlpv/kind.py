"""The qLPV proportional-integral observer of states and faults."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ftcopt.diagnosis.qlpv.alarm import lag_and_bias
from ftcopt.diagnosis.qlpv.design import checked_structure, design_observer
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.exhibits import design_exhibits, structure_exhibits
from ftcopt.diagnosis.qlpv.online import connect_observer
from ftcopt.diagnosis.qlpv.settings import ObserverSettings, lists_faults
from ftcopt.diagnosis.qlpv.structure import ObserverStructure, estimated_faults, structure_of
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.simulation import Context, Loop, Observer


class Qlpv(Observer, ObserverSettings):
    """Estimates states and faults, with gains that LMIs certify over a box of the plant."""

    _follows_errors = True

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return plant.states

    def _suspected_sensors(self, plant: Plant) -> list[str]:
        return list(self.sensors or ()) if lists_faults(self) else list(plant.outputs)

    def _model(self, context: Context) -> Augmented:
        plant = context.plant
        controllers = () if lists_faults(self) else context.controllers.values()
        driven = {name for controller in controllers for name in controller.driven(plant)}
        return Augmented(plant, estimated_faults(self, plant, driven))

    def _designed(self, context: Context) -> ObserverStructure:
        return structure_of(self, self._model(context)).designed(context.design)

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that the faults and
        disturbances which are not estimated can move it. Both are for the operating point."""
        return lag_and_bias(self._designed(context), fault)

    def check(self, context: Context) -> list[Exhibit]:
        return structure_exhibits(checked_structure(self, self._model(context)))

    def design(self, context: Context) -> dict[str, Any]:
        design = design_observer(self, self._model(context), context.record)
        context.show(*design_exhibits(design))
        return design.to_json()

    def connect(self, context: Context, loop: Loop) -> None:
        connect_observer(self, self._designed(context), context, loop)
