"""The backstepping law of a chain of states, derived from the plant's equations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.solvers.graphs.building import column

MAX_CHAIN = 8


def derive(
    plant: Plant,
    chain: Sequence[str],
    driven: str,
    gains: Sequence[float],
    weights: Sequence[float] | None = None,
    guard: float = 0.0,
) -> tuple[ca.Function, Array]:
    """Return the function (x, u, f, w, p, r) -> (command, z), and the weights.

    ``r`` is the reference and its derivatives. With z1 = r - x1, each step writes the rate of its
    error as z' = a - g v, where v is the next state or the input, and asks for the v that makes
    V = Σ weight z² / 2 fall at Σ gain weight z². The next error is what v lacks of that.
    No |g| is taken as less than ``guard`` times its value at the operating point.
    """
    point, size = plant.operating_point, len(chain)
    parameters = {name: plant.terms[name] for name in plant.parameters}
    r = ca.SX.sym("r", size + 1)
    rates = column(plant.derivative(plant.x, plant.u, plant.f, plant.w, parameters), r[1:])
    moving, levers = column(plant.x, r[:-1]), [*chain[1:], driven]
    resting = np.append(point.values[chain[0]], np.zeros(size))
    at_rest = [point.x, point.u, 0, 0, plant.parameter_vector(), resting]
    errors, used, owed = [r[0] - plant.terms[chain[0]]], [weights[0] if weights else 1.0], 0
    for i, (name, lever) in enumerate(zip(chain, levers, strict=True)):
        v, rate = plant.terms[lever], ca.jtimes(errors[i], moving, rates)
        for later in levers[i + 1 :]:
            if ca.depends_on(rate, plant.terms[later]):
                raise InputError(
                    f"is not in strict-feedback form: {later} acts on {name} directly or through "
                    "a state outside the chain; shorten or reorder the chain",
                    "chain",
                )
        g = -ca.jacobian(rate, v)
        if ca.depends_on(g, v):
            raise InputError(
                f"is not in strict-feedback form: the rate of {name} is not linear in {lever}; "
                "use another chain, or the kind lqr or nmpc",
                "chain",
            )
        steady = float(ca.Function("g", [*plant.symbols, r], [g])(*at_rest))
        if not (steady and math.isfinite(steady)):
            raise DesignError(
                f"{lever} has no effect on {name} at the operating point; list each state before "
                "the one that drives it",
                "chain",
            )
        safe = steady * ca.fmax(g / steady, guard) if guard else g
        wanted = (ca.substitute(rate, v, ca.SX(0)) + gains[i] * errors[i] + owed) / safe
        if lever != driven:
            # By default neighbouring errors exchange at the pace of their gains, in any units.
            matched = used[i] * steady**2 / (gains[i] * gains[i + 1])
            used.append(weights[i + 1] if weights else matched)
            owed = g * errors[i] * used[i] / used[i + 1]
            errors.append(wanted - v)
    results = ca.cse([wanted, column(*errors)])
    return ca.Function("backstepping", [*plant.symbols, r], results), np.array(used)


def find_chain(plant: Plant, driven: str) -> list[str]:
    """The shortest path to the input from a state with a wanted value, else the longest chain."""
    linear = plant.linearise()
    reached = np.flatnonzero(linear.B[:, plant.inputs.index(driven)])
    paths = {int(i): [plant.states[i]] for i in reached}
    for i in (queue := list(paths)):
        for j in np.flatnonzero(linear.A[:, i]).tolist():
            if j not in paths and len(paths[i]) < MAX_CHAIN:
                paths[j] = [plant.states[j], *paths[i]]
                queue.append(j)
    wanted = plant.tables.operating_point.wanted
    read_by = {state: output for state, (output, _, _) in plant.direct.items()}
    asked = [path for path in paths.values() if {path[0], read_by.get(path[0])} & set(wanted)]
    failure: Exception = InputError(f"{driven} moves no state at the operating point", "inputs")
    for path in asked or sorted(paths.values(), key=len, reverse=True):
        try:
            derive(plant, path, driven, [1.0] * len(path))
        except (InputError, DesignError) as error:
            error.message = f"was taken to be {', '.join(path)}, which fails: {error.message}"
            failure = error
        else:
            return path
    raise failure
