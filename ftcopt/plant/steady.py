"""Steady states by Newton's method, which finds unstable ones as readily as stable ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import unknown
from ftcopt.plant.start import delayed_at_rest, first_guess, point_at
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel
from ftcopt.plant.unbalanced import check_defined, failure
from ftcopt.solvers.graphs.walking import exposed
from ftcopt.solvers.newton import find_root, nearest_point


def find_steady_state(
    plant: SymbolicModel,
    *,
    wanted: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    x: Array | None = None,
    u: Array | None = None,
    f: Array | None = None,
    w: Array | None = None,
    parameters: Mapping[str, float] | None = None,
) -> OperatingPoint:
    """Solve F(x, u) = 0 and ``wanted`` for the states and the ``free`` inputs, from the guess x.

    The other inputs stay at ``u``, by default nominal. With freedom to spare, the solution is one
    near the guess. Input limits are not imposed.
    """
    wanted = dict(wanted or {})
    for name in wanted:
        if name not in plant.terms or name in plant.parameters:
            raise unknown("state or output", name, [*plant.states, *plant.outputs], "wanted")
    chosen = plant.index("inputs", free, "free")
    n = len(plant.states)
    guess = first_guess(plant) if x is None else np.array(x, dtype=float)
    for name in set(wanted) & set(plant.states):
        guess[plant.states.index(name)] = wanted[name]
    low, high = plant.input_limits(guess, parameters)
    first = plant.nominal_inputs(guess, parameters) if u is None else np.array(u, dtype=float)
    for i in chosen:
        unset = u is None and plant.tables.inputs[plant.inputs[i]].nominal is None
        if unset and np.isfinite(high[i] - low[i]):
            first[i] = (low[i] + high[i]) / 2

    guess = delayed_at_rest(plant, guess, first, parameters)
    z = ca.SX.sym("z", n + len(chosen))
    inputs = ca.SX(plant.nominal_inputs(z[:n], parameters) if u is None else first)
    for k, i in enumerate(chosen):
        inputs[i] = z[n + k]
    point = (z[:n], inputs, f, w, parameters)
    balances = plant.function(plant.balances)
    targets = plant.function([plant.terms[name] - value for name, value in wanted.items()])
    residual = exposed(ca.vertcat(plant.call(balances, *point), plant.call(targets, *point)))
    system = ca.Function("steady", [z], [residual, ca.jacobian(residual, z)])
    start = np.concatenate([guess, first[chosen]])
    lower = np.concatenate([plant.state_min, low[chosen]])
    upper = np.concatenate([plant.state_max, high[chosen]])
    given = [state.scale or 0.0 for state in plant.ode.tables.states.values()] + [0.0] * len(chosen)
    size = np.maximum(np.abs(start), np.where(np.isfinite(upper - lower), upper - lower, given))

    solution = find_root(system, start, size, lower, upper)
    held = ca.Function("held", [z], [inputs])
    if solution is None:
        check_defined(plant, system(start)[0].full().ravel()[:n], point_at(plant, guess, first))
        rest = nearest_point(system, start, size, n)
        nearest = point_at(plant, rest[:n], held(rest).full().ravel())
        raise failure(plant, nearest, system(rest)[0].full().ravel(), size, wanted, free)
    return point_at(plant, solution[:n], held(solution).full().ravel())
