"""The qLPV proportional-integral observer of states and faults."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.qlpv.alarm import lag_and_bias
from ftcopt.diagnosis.qlpv.design import ObserverDesign, checked_structure, design_observer
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.exhibits import design_exhibits, structure_exhibits
from ftcopt.diagnosis.qlpv.online import connect_observer
from ftcopt.diagnosis.qlpv.settings import ObserverSettings, lists_faults
from ftcopt.diagnosis.qlpv.structure import ObserverStructure, estimated_faults, structure_of
from ftcopt.errors import DesignError, InputError, listed
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.simulation import Context, Loop, Observer

Found = TypeVar("Found")


class Qlpv(Observer, ObserverSettings):
    """Estimates states and faults, with gains that LMIs certify over a box of the plant."""

    _follows_errors = True

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return plant.states

    def _suspected_sensors(self, plant: Plant) -> list[str]:
        return list(self.sensors or ()) if lists_faults(self) else list(plant.outputs)

    def _choices(self, context: Context) -> list[list[Suspect]]:
        """The faults to estimate; by default also the biases alone, in case all have no design."""
        plant = context.plant
        controllers = () if lists_faults(self) else context.controllers.values()
        driven = {name for controller in controllers for name in controller.driven(plant)}
        faults = estimated_faults(self, plant, driven)
        biases = [item for item in faults if item.place == "actuator"]
        if lists_faults(self) or biases in ([], faults):
            return [faults]
        return [biases] if self.H is not None or self.synthesis == "joint" else [faults, biases]

    def _first_that_works(self, context: Context, work: Callable[[Augmented], Found]) -> Found:
        *wider, last = self._choices(context)
        for faults in wider:
            with contextlib.suppress(InputError, DesignError):
                return work(Augmented(context.plant, faults))
        return work(Augmented(context.plant, last))

    def _designed(self, context: Context) -> ObserverStructure:
        names = context.design["estimates"]
        faults = [item for item in self._choices(context)[0] if item.name in names]
        return structure_of(self, Augmented(context.plant, faults)).designed(context.design)

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that the faults and
        disturbances which are not estimated can move it. Both are for the operating point."""
        return lag_and_bias(self._designed(context), fault)

    def check(self, context: Context) -> list[Exhibit]:
        return structure_exhibits(self._first_that_works(context, partial(checked_structure, self)))

    def design(self, context: Context) -> dict[str, Any]:
        def checked_design(model: Augmented) -> ObserverDesign:
            checked_structure(self, model)
            return design_observer(self, model, context.record, context.noise)

        design = self._first_that_works(context, checked_design)
        names = design.structure.model.names
        if left := [item.name for item in self._choices(context)[0] if item.name not in names]:
            context.warn(
                f"no gain was found that also estimates {listed(left)}, so it would be taken for a "
                "bias of an input; list what to estimate under faults, or narrow the box"
            )
        context.show(*design_exhibits(design))
        return design.to_json()

    def connect(self, context: Context, loop: Loop) -> None:
        connect_observer(self, self._designed(context), context, loop)
