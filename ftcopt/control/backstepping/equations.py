"""The backstepping law of a chain of states, derived from the plant's equations.

Han, Rammal, Li, Cabassud and Dahhou, 9th Int. Conf. on Systems and Control (2021), Eqs. 2-8, which
are the case of three states and unit weights. Their Eq. 8 prints the second derivative of the
reference where the third is needed, and has no guard on its divisor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.solvers.graphs.building import column, shared


def derive(
    plant: Plant,
    chain: Sequence[str],
    driven: str,
    gains: Sequence[float],
    weights: Sequence[float] | None = None,
    guard: float = 0.0,
) -> tuple[ca.Function, list[float]]:
    """Return the function (x, u, f, w, p, r) -> (command, z), and the weights.

    ``r`` is the reference and its derivatives. With z1 = r - x1, each step writes the rate of its
    error as z' = a - g v (Eq. 2), where v is the next state or the input. It asks for the v
    (Eqs. 4, 6, 8) that makes V = Σ weight z² / 2 fall at Σ gain weight z² (Eqs. 3, 5, 7). The next
    error is the v that is asked for, less the actual one.
    No |g| is taken as less than ``guard`` times its value at the operating point.
    """
    point, size = plant.operating_point, len(chain)
    parameters = {name: plant.terms[name] for name in plant.parameters}
    r = ca.SX.sym("r", size + 1)
    rates = column(plant.derivative(plant.x, plant.u, plant.f, plant.w, parameters), r[1:])
    moving, controls = column(plant.x, r[:-1]), [*chain[1:], driven]
    resting = np.append(point.values[chain[0]], np.zeros(size))
    at_rest = [point.x, point.u, 0, 0, plant.parameter_vector(), resting]
    errors, used, coupling = [r[0] - plant.terms[chain[0]]], [weights[0] if weights else 1.0], 0
    for i, (name, control) in enumerate(zip(chain, controls, strict=True)):
        v, rate = plant.terms[control], ca.jtimes(errors[i], moving, rates)
        for later in controls[i + 1 :]:
            if ca.depends_on(rate, plant.terms[later]):
                raise InputError(
                    f"is not in strict-feedback form: {later} acts on {name} directly or through "
                    "a state outside the chain; shorten or reorder the chain",
                    "chain",
                )
        g = -ca.jacobian(rate, v)
        if ca.depends_on(g, v):
            raise InputError(
                f"is not in strict-feedback form: the rate of {name} is not linear in {control}; "
                "use another chain, or the kind lqr or nmpc",
                "chain",
            )
        steady = float(ca.Function("g", [*plant.symbols, r], [g])(*at_rest))
        if not (steady and math.isfinite(steady)):
            raise DesignError(
                f"{control} has no effect on {name} at the operating point; list each state before "
                "the one that drives it",
                "chain",
            )
        safe = steady * ca.fmax(g / steady, guard) if guard else g
        wanted = (ca.substitute(rate, v, ca.SX(0)) + gains[i] * errors[i] + coupling) / safe
        if control != driven:
            # By default neighbouring errors exchange at the pace of their gains, in any units.
            matched = used[i] * steady**2 / (gains[i] * gains[i + 1])
            used.append(weights[i + 1] if weights else matched)
            coupling = g * errors[i] * used[i] / used[i + 1]
            errors.append(wanted - v)
    results = shared([wanted, column(*errors)])
    return ca.Function("backstepping", [*plant.symbols, r], results), used
