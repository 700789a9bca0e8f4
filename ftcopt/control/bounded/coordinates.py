"""The errors e in which V = e'Pe is written, and how the inputs move them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.bounded.settings import BoundedSettings
from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import affine_fields, normal_form
from ftcopt.sets.proof.uncertain import used
from ftcopt.simulation import View
from ftcopt.solvers.graphs.building import column, influencing


@dataclass(frozen=True)
class ErrorCoordinates:
    """The coordinates of V: ``terms`` of the plant less their steady values, over ``divisors``."""

    labels: list[str]
    terms: ca.SX
    divisors: Array


class ErrorDynamics:
    """``e`` and x' = ``drift`` + ``G`` move, in ``view.x``, which must be symbols.

    The ``chosen`` inputs can move ``down`` and ``up`` so far; by their scale if they have no limit.
    """

    def __init__(self, settings: BoundedSettings, plant: Plant, view: View | None = None) -> None:
        view = view or steady_view(plant)
        errors, inputs = error_coordinates(settings, plant), settings.driven(plant)
        known, chosen = (view.u_set, view.f, view.w, view.parameters), plant.index("inputs", inputs)
        terms, G = plant.function([errors.terms]), affine_fields(plant, inputs)[1]
        e = plant.call(terms, view.x, *known) - plant.call(terms, view.x_set, *known)
        self.x, self.e, self.chosen = view.x, e / errors.divisors, chosen
        self.drift = plant.derivative(view.x, *known)
        self.G = ca.reshape(plant.call(plant.function([ca.vec(G)]), view.x, *known), G.shape)
        low, high = (ca.SX(side)[chosen] for side in plant.input_limits(view.x, view.parameters))
        self.down, self.up = (
            ca.if_else(room < ca.inf, ca.fmax(room, 0), plant.scales.u[chosen])
            for room in (view.u_set[chosen] - low, high - view.u_set[chosen])
        )


def error_coordinates(settings: BoundedSettings, plant: Plant) -> ErrorCoordinates:
    """The coordinates of V."""
    inputs, point = settings.driven(plant), plant.operating_point
    affine_fields(plant, inputs)
    if settings.output and settings.states is not None:
        raise InputError("give either 'output' or 'states'", "states")
    labels: list[str] = []
    terms, scale, heads = ca.SX(0, 1), np.zeros(0), []
    states = list(settings.states or plant.states)
    if settings.output:
        form = normal_form(plant, settings.output, inputs)
        names = [y for y, r in zip(form.outputs, form.degrees, strict=True) for _ in range(r)]
        labels = [y + "'" * order for y, order in zip(names, form.orders, strict=True)]
        terms, scale = form.coordinates, form.scale
        heads = [i - order for i, order in enumerate(form.orders)]
        # An optimised V takes in the internal states that matter, and so steadies them too.
        rate = plant.derivative(plant.x, plant.u, plant.f, plant.w)
        matter = influencing(column(terms, plant.limited(plant.x, plant.u)), rate, plant.x)
        internal = form.internal if settings.P is None else ()
        states = [name for name in internal if plant.states.index(name) in matter]
        if not states and len(form.outputs) == len(inputs):
            form.require_minimum_phase(plant)
    own = plant.index("states", states, "states")
    heads += range(len(labels), len(labels) + len(own))
    labels += states
    terms = ca.vertcat(terms, *(plant.x[i] for i in own))
    scale = np.append(scale, plant.scales.x[own])
    if settings.P is None or settings.coordinates != "relative":
        scaled = settings.P is None or settings.coordinates == "scaled"
        return ErrorCoordinates(labels, terms, scale if scaled else np.ones(len(labels)))
    steady = plant.call(plant.function([terms]), point.x)[heads]
    if (zero := np.abs(steady) < 1e-9 * scale[heads]).any():
        raise InputError(
            f"{labels[zero.argmax()]} is zero at the operating point; use 'scaled' or 'plant'",
            "coordinates",
        )
    return ErrorCoordinates(labels, terms, steady)


def needed_states(settings: BoundedSettings, plant: Plant) -> Sequence[str]:
    """The states that the law depends on."""
    terms = error_coordinates(settings, plant).terms
    drift, G = affine_fields(plant, settings.driven(plant))
    moves = ca.jacobian(terms, plant.x) @ ca.horzcat(drift, G)
    chosen = plant.index("inputs", settings.driven(plant))
    limits = (side[chosen] for side in plant.input_limits(plant.x))
    return [plant.states[i] for i in used(ca.vertcat(terms, ca.vec(moves), *limits), plant.x)]


def steady_view(plant: Plant) -> View:
    """The view of a law at the operating point, with a symbol for the state."""
    point = plant.operating_point
    x_set, u_set, none = ca.SX(point.x), ca.SX(point.u), ca.SX(0, 1)
    f, w = ca.SX.zeros(plant.f.shape), ca.SX.zeros(plant.w.shape)
    return View(ca.SX.sym("x", len(plant.states)), none, u_set, x_set, none, u_set, f, w)


def limit_rows(plant: Plant, values: Sequence[ca.SX]) -> dict[str, ca.SX]:
    """By name, scaled rows that are <= 0 where all of each limit's ``values`` keep it."""
    return {
        f"the {side} of {limit.name}": ca.mmax(sign * (value - bound)) / scale
        for value, limit, scale in zip(values, plant.limits, plant.scales.limits, strict=True)
        for sign, side, bound in ((-1, "min", limit.min), (1, "max", limit.max))
        if np.isfinite(bound)
    }
