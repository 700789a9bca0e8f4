"""Fault accommodation: follow the healthy plant, and cancel the faults that are estimated."""

from __future__ import annotations

from typing import Any, ClassVar

import casadi as ca

from ftcopt.control.accommodation.design import design_tracking, gain_weights, held_variables
from ftcopt.control.accommodation.exhibits import PREMISES, design_exhibits
from ftcopt.control.accommodation.online import connect_law
from ftcopt.control.accommodation.settings import AccommodationSettings
from ftcopt.diagnosis.qlpv import Qlpv
from ftcopt.diagnosis.qlpv.exhibits import premise_table
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant.forms.qlpv.polytope import MatrixPolytope
from ftcopt.plant.forms.qlpv.sector import operating_box, sector_form, slope_form
from ftcopt.settings import Range
from ftcopt.simulation import Context, Estimates, Loop, View


class Accommodation(AccommodationSettings):
    """u = u_ref + K (x_ref - x) less the estimated faults, where x_ref is the healthy response."""

    stand_in: ClassVar[str] = "is taken with its reference at rest and no fault cancelled"

    def _sources(self, context: Context) -> list[str]:
        """The names of the observers that it listens to."""
        if "observer" in self.model_fields_set:
            return self.observer
        own = [name for name, item in context.observers.items() if isinstance(item, Qlpv)]
        return own or ["qlpv"]

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        if "observer" in self.model_fields_set or self._partner(context):
            return super().companions(context)
        self.driven(context.plant), self.every(context.plant), self._box(context)
        box = self.model_dump(include={"box"}, exclude_unset=True)
        return {"observers.qlpv": {"kind": "qlpv"} | box}

    def _partner(self, context: Context) -> tuple[str, Qlpv] | None:
        found = ((name, context.observers.get(name)) for name in self._sources(context))
        return next(((n, item) for n, item in found if isinstance(item, Qlpv)), None)

    def _box(self, context: Context) -> dict[str, Range]:
        operating_box(context.plant, self.box)
        return (partner[1].box if (partner := self._partner(context)) else {}) | self.box

    def _polytope(self, context: Context) -> MatrixPolytope:
        if self.vertices == "slopes":
            try:
                return slope_form(context.plant)
            except InputError as error:
                raise InputError(f'{error.message}; "form" may have fewer', "vertices") from None
        partner = self._partner(context)
        return sector_form(context.plant, partner[1] if partner else None)

    def check(self, context: Context) -> list[Exhibit]:
        gain_weights(self, context.plant), held_variables(self, context), self._box(context)
        if self.reference == "inputs" and context.plant.linearise().poles[0].real > 0:
            raise InputError('needs a stable plant, or it runs away; use "setpoint"', "reference")
        return [premise_table(self._polytope(context), PREMISES)]

    def _given_gain(self, context: Context) -> Any:
        partner = self._partner(context)
        if self.K is not None or partner is None or partner[1].synthesis != "joint":
            return self.K
        joint = context.of("observers", partner[0]).design["joint"]
        inputs = self.driven(context.plant)
        if set(joint["inputs"]) != set(inputs):
            raise InputError(f"must be {joint['inputs']}, those of the joint synthesis", "inputs")
        return [joint["K"][joint["inputs"].index(name)] for name in inputs]

    def design(self, context: Context) -> dict[str, Any]:
        inherited = {"box": self._box(context), "K": self._given_gain(context)}
        settings = self.model_copy(update=inherited)
        design = design_tracking(settings, context.plant, self._polytope(context), context.record)
        context.show(*design_exhibits(context.plant, design))
        return design.to_json()

    def law(self, context: Context, view: View) -> ca.SX:
        chosen = context.plant.index("inputs", self.driven(context.plant))
        return view.u_set[chosen] + ca.DM(context.design["K"]) @ (view.x_set - view.x)

    def connect(self, context: Context, loop: Loop) -> None:
        stored, known = context.design, Estimates(context, loop, self._sources(context))
        polytope = self._polytope(context).within(stored["polytope"]["sectors"])
        connect_law(self, known, ca.DM(stored["K"]), polytope, -3 / stored["slowest_pole"])
