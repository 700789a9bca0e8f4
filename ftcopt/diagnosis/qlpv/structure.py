"""What the settings decide before any LMI: the faults, the polytopes and what H varies with."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array, scaled_map
from ftcopt.diagnosis.detection.suspects import Suspect, channel, suspect
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.settings import ObserverSettings, lists_faults
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Box, MatrixPolytope, Premise, weights
from ftcopt.plant.forms.qlpv.search import STILL
from ftcopt.plant.forms.qlpv.sector import sector_form
from ftcopt.plant.linear import unreachable_poles
from ftcopt.solvers.graphs.building import column

# A designed gain varies with at most this many premises; each doubles the unknowns.
MAX_SCHEDULED = 3


def estimated_faults(
    settings: ObserverSettings, plant: Plant, first: Collection[str]
) -> list[Suspect]:
    """The faults to estimate. If the user lists none, the inputs in ``first`` are preferred."""
    if not lists_faults(settings):
        return _separable(plant, first)
    found = []
    for key, group, place, effect in (
        ("actuators", "inputs", "actuator", "bias"),
        ("effectiveness", "inputs", "actuator", "gain"),
        ("sensors", "outputs", "sensor", "bias"),
    ):
        plant.index(group, names := getattr(settings, key) or [], key)
        found += [channel(plant, place, name, effect) for name in names]
    for name in settings.faults or ():
        if name not in (choices := (*plant.ranges, *plant.parameters)):
            raise unknown("fault, disturbance or parameter", name, choices, "faults")
        # A disturbance that is listed here is reported as a fault.
        place = "parameter" if name in plant.parameters else "fault"
        found.append(replace(suspect(plant, name), place=place))
    if len(found) > len(plant.outputs):
        raise InputError(
            f"{len(found)} faults cannot be told apart by {len(plant.outputs)} sensors; "
            "estimate fewer, or measure more"
        )
    return found


def _separable(plant: Plant, first: Collection[str]) -> list[Suspect]:
    """A bias on each input in turn and then each declared fault, as long as all stay detectable."""
    inputs = sorted(plant.inputs, key=lambda name: name not in first)
    chosen: list[Suspect] = []
    for candidate in (
        *(channel(plant, "actuator", name) for name in inputs),
        *(suspect(plant, name) for name in plant.faults),
    ):
        model = Augmented(plant, [*chosen, candidate])
        A, C = model.split(np.nan_to_num(model.steady(model.slopes), posinf=0, neginf=0))
        A = scaled_map(A, model.scales) * plant.scales.time
        hidden = unreachable_poles(A.T, (C * model.scales).T)
        chosen += [] if (abs(hidden) < STILL).any() else [candidate]
    return chosen


@dataclass(frozen=True)
class ObserverStructure:
    """The qLPV ``form``, the polytope of the estimation ``errors``, and the gains.

    ``H`` holds a gain for each corner of the ``scheduled`` premises. It and the ``box`` that the
    sectors cover are empty until they are known.
    """

    model: Augmented
    form: MatrixPolytope
    errors: MatrixPolytope
    scheduled: list[Premise]
    H: Array
    box: Box = field(default_factory=dict)

    def designed(self, stored: Mapping[str, Any]) -> ObserverStructure:
        """Itself, with the box, sectors and gains of a stored design."""
        form, errors = stored["form"]["sectors"], stored["errors"]["sectors"]
        form, errors = self.form.within(form), self.errors.within(errors)
        return replace(self, form=form, errors=errors, H=np.array(stored["H"]), box=stored["box"])

    def schedule(self, polytope: MatrixPolytope) -> list[int]:
        """The number of the gain that each vertex of ``polytope`` uses."""
        count = len(polytope.premises)
        numbers = np.zeros(2**count, dtype=int)
        for premise in self.scheduled:
            bit = count - 1 - polytope.premises.index(premise)
            numbers = 2 * numbers + (np.arange(2**count) >> bit & 1)
        return numbers.tolist()

    def shares(self, premises: ca.SX) -> ca.SX:
        """The weight of each gain, at these values of the premises of ``errors``."""
        positions = [self.errors.premises.index(premise) for premise in self.scheduled]
        return weights(column(*(premises[j] for j in positions)), self.errors.sectors[positions])


def structure_of(settings: ObserverSettings, model: Augmented) -> ObserverStructure:
    """The structure, with no sectors yet, and with the user's H if there is one."""
    form, given = sector_form(model.plant, settings, model.known), np.empty(0)
    measured = [premise for premise in form.premises if not premise.unmeasured]
    if settings.H is not None:
        if settings.synthesis == "joint":
            raise InputError("is what the joint synthesis finds; remove one of the two", "H")
        scheduled, given = _given_gain(settings.H, model, form)
    elif settings.synthesis == "joint":
        scheduled = measured[:MAX_SCHEDULED]
    else:
        errors, n = model.errors(form), len(model.plant.states)
        # H C is affine in each premise only if no premise is in both.
        pairs = zip(errors.premises, errors.slopes, strict=True)
        usable = [p for p, slope in pairs if not p.unmeasured and not slope[n:].any()]
        return ObserverStructure(model, form, errors, usable[:MAX_SCHEDULED], given)
    errors = model.errors(form, scheduled)
    for premise in scheduled:
        if errors.slopes[errors.premises.index(premise), len(model.plant.states) :].any():
            raise InputError(f"cannot vary with {premise.name}, as an output's slope does", "H")
    return ObserverStructure(model, form, errors, scheduled, given)


def _given_gain(H: Any, model: Augmented, form: MatrixPolytope) -> tuple[list[Premise], Array]:
    shape, count = (len(model.names), len(model.plant.outputs)), len(form.premises)
    if not (H and H[0] and isinstance(H[0][0], list)):
        return [], checked_array(H, "H", shape)[None]
    gains = checked_array(H, "H", (2**count, *shape)).reshape(*[2] * count, *shape)
    varies = [bool(np.ptp(gains, axis=j).any()) for j in range(count)]
    scheduled = [premise for premise, used in zip(form.premises, varies, strict=True) if used]
    for premise in scheduled:
        if premise.unmeasured:
            raise InputError(
                f"varies with the premise {premise.name}, which is not measured; give the same "
                "gain at both ends of its sector",
                "H",
            )
    return scheduled, gains[tuple(slice(None) if v else 0 for v in varies)].reshape(-1, *shape)
