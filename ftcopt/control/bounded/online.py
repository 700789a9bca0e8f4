"""The two laws, for a plant and a designed V."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, unscaled_form
from ftcopt.control.bounded.coordinates import ErrorDynamics, error_coordinates
from ftcopt.control.bounded.design import BoundedDesign
from ftcopt.control.bounded.equations import BoundedLaw, bounded_law, norm, robust_law, tamed
from ftcopt.control.bounded.settings import BoundedSettings, RobustSettings
from ftcopt.control.bounded.uncertainty import bound_signals, bound_vector, extremes
from ftcopt.control.noise import QUIET, state_scatter
from ftcopt.plant import Plant
from ftcopt.sets.lyapunov.equations import LyapunovHint
from ftcopt.simulation import Context, View
from ftcopt.solvers.graphs.building import column


def bounded_commands(settings: BoundedSettings, context: Context, view: View) -> ca.SX:
    """The commands of Eqs. 3 and 4. The view gets V as a hint for a ``lyapunov`` set."""
    plant, design = context.plant, BoundedDesign.read(context.design)
    P, x = design.P, ca.SX.sym("x", len(plant.states))
    model = ErrorDynamics(settings, plant, replace(view, x=x))
    e, gradient = model.e, 2 * (ca.DM(P) @ model.e).T @ ca.jacobian(model.e, x)
    margin = design.decay_rate * ca.bilin(P, e, e) + settings.decay_weight * ca.sumsqr(e)
    law = bounded_law(gradient @ model.drift, gradient @ model.G, model.down, model.up, margin)
    move, e, excess, lg_v = ca.substitute([law.move, e, law.excess, law.lg_v], [x], [view.x])
    if settings.output:
        view.hint = LyapunovHint(e, P, excess, lg_v)
    else:
        view.hint = LyapunovHint(e, unscaled_form(P, design.divisors), excess, lg_v, design.errors)
    return view.u_set[model.chosen] + move


def layer_width(settings: RobustSettings, plant: Plant) -> float:
    """The ``layer``, or its default."""
    errors = error_coordinates(settings, plant)
    sizes = plant.scales.x[plant.index("states", errors.labels)] / np.abs(errors.divisors)
    return settings.layer or 1e-3 * float(sizes.min())


def _steepest(settings: RobustSettings, context: Context, P: Array, E: ca.SX, G: ca.SX) -> ca.SX:
    """The most that each input may move per unit of its L_g V, where e = E x and e' = G u + ...

    Held for h, a move u changes V by h L_g V u + h² g'Pg u². Beyond the lowest point of that it
    overshoots, and chatters. Several inputs share the way there. Noise must leave each quiet.
    """
    plant, count = context.plant, G.size2()
    PG, sizes = ca.DM(P) @ G, plant.scales.u[plant.index("inputs", settings.driven(plant))]
    held = 2 * count * settings.period(plant) * ca.sum1(G * PG).T
    sensed = 2 * PG.T @ E @ ca.diag(plant.scales.x)
    variance = ca.sum2((sensed @ ca.sparsify(ca.DM(state_scatter(context)))) * sensed)
    return 1 / ca.fmax(ca.fmax(held, ca.sqrt(variance + 1e-200) / (QUIET * sizes)), 1e-100)


def law_for_bounds(
    settings: RobustSettings, context: Context, view: View, bounds: ca.SX
) -> tuple[BoundedLaw, ca.SX]:
    """Eqs. 7-11 for a :func:`bound_vector`, and the norm of the uncertain terms' effect on e'."""
    plant, design = context.plant, BoundedDesign.read(context.design)
    P, x = design.P, ca.SX.sym("x", len(plant.states))
    model = ErrorDynamics(settings, plant, replace(view, x=x, f=0 * view.f, w=0 * view.w))
    e, slope, gradient = model.e, ca.jacobian(model.e, x), 2 * ca.DM(P) @ model.e
    rate = column(*plant.balances)
    steady = plant.derivative(x, view.u_set)
    effects = [slope @ (case - steady) for case in extremes(plant, rate, x, view.u_set, bounds)]
    size = ca.mmax(column(*map(norm, effects)))
    worst = ca.mmax(column(0, *(ca.dot(gradient, effect) for effect in effects)))
    alpha = gradient.T @ slope @ model.drift + design.decay_rate * ca.bilin(P, e, e)
    certain = alpha, gradient.T @ slope @ model.G, model.down, model.up
    law = robust_law(
        *certain,
        norm(e),
        size * norm(gradient) if settings.effect == "norm" else worst,
        decay=settings.decay_weight,
        caution=settings.caution,
        layer=layer_width(settings, plant),
    )
    if settings.layer is None:
        slopes = _steepest(settings, context, P, slope, slope @ model.G)
        law = tamed(law, bounded_law(*certain, settings.decay_weight * ca.sumsqr(e)), slopes)
    *parts, size = ca.substitute([law.move, law.excess, law.lg_v, size], [x], [view.x])
    return BoundedLaw(*parts), size


def robust_commands(
    settings: RobustSettings, context: Context, view: View, bounds: ca.SX | None = None
) -> ca.SX:
    """The commands. ``bounds`` default to the declared ones, which a running loop can change."""
    plant, declared = context.plant, bound_vector(context.plant, {})
    if bounds is None and view.loop is not None:
        bounds = column(*map(view.loop.setting, declared, bound_signals(plant, context.name)))
    law, _ = law_for_bounds(settings, context, view, column(declared) if bounds is None else bounds)
    return view.u_set[plant.index("inputs", settings.driven(plant))] + law.move
