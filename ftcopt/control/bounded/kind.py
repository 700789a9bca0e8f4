"""The controller kind ``bounded-lyapunov``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_weight
from ftcopt.control.bounded.equations import bounded_law
from ftcopt.control.bounded.shape import find_shape
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import affine_fields, normal_form
from ftcopt.sets.lyapunov.equations import LyapunovHint, used
from ftcopt.settings import Names, NonNegative, Weight
from ftcopt.simulation import Context, Controller, View


@dataclass(frozen=True)
class Errors:
    """The coordinates of V: ``terms`` of the plant less their steady values, over ``divisors``."""

    labels: list[str]
    terms: ca.SX
    divisors: Array


def input_room(plant: Plant, chosen: list[int], view: View) -> tuple[ca.SX, ca.SX]:
    """How far each input can move (down, up) from its set point; its scale if it has no limit."""
    low, high = (ca.SX(side) for side in plant.input_limits(view.x, view.parameters))
    steady, scale = view.u_set[chosen], plant.scales.u[chosen]
    down, up = steady - low[chosen], high[chosen] - steady
    down, up = (ca.if_else(room < ca.inf, ca.fmax(room, 0), scale) for room in (down, up))
    return down, up


class BoundedLyapunov(Controller):
    """The bounded law of El-Farra, Gani and Christofides (2005), for a plant affine in its inputs.

    It makes V = e'Pe fall wherever the inputs' limits allow, and so comes with a stability region,
    which a set of kind `lyapunov` computes.
    """

    continuous: bool = True
    """Whether it acts continuously, as its region assumes, instead of at samples."""
    output: Names | None = None
    """Outputs, states or expressions whose normal form (y, y', ...) is e. Default: use states."""
    states: Names | None = None
    """The states whose deviations are e, where no output is given. Default: all."""
    P: Weight | None = None
    """The matrix of V. Its size sets the gain too. Default: optimised for a large region."""
    coordinates: Literal["plant", "scaled", "relative"] = "plant"
    """Whether e is in the plant's units, divided by scales (time too), or by steady values."""
    decay_rate: NonNegative | None = None
    """In its region V falls at least at this rate times V. Default: one over the plant's longest
    time constant if P is optimised, else a thousandth of that, or 0 with `decay_weight`."""
    decay_weight: NonNegative = 0.0
    """With a given P: V also falls by at least this times |e|² (the paper's rho)."""

    def errors(self, plant: Plant) -> Errors:
        """The coordinates of V."""
        inputs, point = self.driven(plant), plant.operating_point
        affine_fields(plant, inputs)
        if self.output and self.states is not None:
            raise InputError("give either 'output' or 'states'", "states")
        labels: list[str] = []
        terms, scale, heads = ca.SX(0, 1), np.zeros(0), []
        states = list(self.states or plant.states)
        if self.output:
            form = normal_form(plant, self.output, inputs)
            names = [y for y, r in zip(form.outputs, form.degrees, strict=True) for _ in range(r)]
            labels = [y + "'" * order for y, order in zip(names, form.orders, strict=True)]
            terms, scale = form.coordinates, form.scale
            heads = [i - order for i, order in enumerate(form.orders)]
            # An optimised V takes in the internal states that matter, and so steadies them too.
            states = [] if self.P is not None else _that_matter(plant, terms, form.internal)
            if not states and len(form.outputs) == len(inputs):
                form.require_minimum_phase(plant)
        own = plant.index("states", states, "states")
        heads += range(len(labels), len(labels) + len(own))
        labels += states
        terms = ca.vertcat(terms, *(plant.x[i] for i in own))
        scale = np.append(scale, plant.scales.x[own])
        if self.P is None or self.coordinates != "relative":
            scaled = self.P is None or self.coordinates == "scaled"
            return Errors(labels, terms, scale if scaled else np.ones(len(labels)))
        steady = plant.call(plant.function([terms]), point.x)[heads]
        if (zero := np.abs(steady) < 1e-9 * scale[heads]).any():
            raise InputError(
                f"{labels[zero.argmax()]} is zero at the operating point; use 'scaled' or 'plant'",
                "coordinates",
            )
        return Errors(labels, terms, steady)

    def needed_states(self, plant: Plant) -> Sequence[str]:
        terms = self.errors(plant).terms
        drift, G = affine_fields(plant, self.driven(plant))
        moves = ca.jacobian(terms, plant.x) @ ca.horzcat(drift, G)
        chosen = plant.index("inputs", self.driven(plant))
        limits = (side[chosen] for side in plant.input_limits(plant.x))
        return [plant.states[i] for i in used(ca.vertcat(terms, ca.vec(moves), *limits), plant.x)]

    def check(self, context: Context) -> list[Exhibit]:
        errors = self.errors(context.plant)
        if self.P is not None:
            checked_weight(self.P, "P", len(errors.labels))
        elif self.decay_weight:
            raise InputError("goes with a given P; give P, or use decay_rate", "decay_weight")
        return []

    def design(self, context: Context) -> dict[str, Any]:
        plant, inputs = context.plant, self.driven(context.plant)
        errors, rate = self.errors(plant), self.decay_rate
        if self.P is not None:
            P = checked_weight(self.P, "P", len(errors.labels))
            if rate is None:
                rate = 0.0 if self.decay_weight else 1e-3 / plant.scales.slowest
        else:
            view = steady_view(plant)
            e, drift, G = self._motion(plant, view, errors)
            room = input_room(plant, plant.index("inputs", inputs), view)
            P, rate, records = find_shape(
                plant, inputs, view.x, e, drift, G, room, rate, self.period(plant)
            )
            context.record(*records)
        rows = [
            [label, divisor, *row]
            for label, divisor, row in zip(errors.labels, errors.divisors, P, strict=True)
        ]
        caption = "V = e'Pe, where e holds these deviations from the set point, each divided."
        context.show(Table("Lyapunov function", ["e", "divided by", *errors.labels], rows, caption))
        found: dict[str, Any] = {
            "inputs": inputs,
            "errors": errors.labels,
            "divisors": errors.divisors,
        }
        found |= {"P": P, "decay_rate": rate}
        # Nothing has been checked about a given P until its region is computed.
        return found if self.P is not None else found | {"evidence": "sampled"}

    def _motion(self, plant: Plant, view: View, errors: Errors) -> tuple[ca.SX, ca.SX, ca.SX]:
        """(e, x' at the steady inputs, G) as functions of ``view.x``, which must be symbols."""
        known = (view.u_set, view.f, view.w, view.parameters)
        terms = plant.function([errors.terms])
        e = plant.call(terms, view.x, *known) - plant.call(terms, view.x_set, *known)
        G = affine_fields(plant, self.driven(plant))[1]
        G = ca.reshape(plant.call(plant.function([ca.vec(G)]), view.x, *known), G.shape)
        return e / errors.divisors, plant.derivative(view.x, *known), G

    def law(self, context: Context, view: View) -> ca.SX:
        plant, design = context.plant, context.design
        chosen, errors = plant.index("inputs", self.driven(plant)), self.errors(plant)
        P, x = np.array(design["P"]), ca.SX.sym("x", len(plant.states))
        free = replace(view, x=x)
        e, drift, G = self._motion(plant, free, errors)
        pull = 2 * (ca.DM(P) @ e).T @ ca.jacobian(e, x)
        margin = design["decay_rate"] * ca.bilin(P, e, e) + self.decay_weight * ca.sumsqr(e)
        law = bounded_law(pull @ drift, pull @ G, *input_room(plant, chosen, free), margin)
        move, e, excess, ridges = ca.substitute(
            [law.move, e, law.excess, law.ridges], [x], [view.x]
        )
        if self.output:
            view.hint = LyapunovHint(e, P, excess, ridges)
        else:
            unscaled = P / np.outer(errors.divisors, errors.divisors)
            view.hint = LyapunovHint(e, unscaled, excess, ridges, errors.labels)
        return view.u_set[chosen] + move


def steady_view(plant: Plant) -> View:
    """The view of a law at the operating point, with a symbol for the state."""
    point = plant.operating_point
    x_set, u_set, none = ca.SX(point.x), ca.SX(point.u), ca.SX(0, 1)
    f, w = ca.SX.zeros(plant.f.shape), ca.SX.zeros(plant.w.shape)
    return View(ca.SX.sym("x", len(plant.states)), none, u_set, x_set, none, u_set, f, w)


def _that_matter(plant: Plant, chain: ca.SX, internal: Sequence[str]) -> list[str]:
    """The internal states that the chain or a limit depends on, directly or through others."""
    rate = plant.derivative(plant.x, plant.u, plant.f, plant.w)
    found = used(ca.vertcat(chain, plant.limited(plant.x, plant.u)), plant.x)
    while len(more := used(ca.vertcat(plant.x[found], rate[found]), plant.x)) > len(found):
        found = more
    return [name for name in internal if plant.states.index(name) in found]
