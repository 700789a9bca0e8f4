"""Points to start from: the guesses, and states that fit the algebraic equations and the past."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed
from ftcopt.plant.symbolic import Changes, OperatingPoint, SymbolicModel
from ftcopt.solvers.newton import find_root


def first_guess(plant: SymbolicModel) -> Array:
    """Each state's guess; without one, the middle of its limits."""
    guess = []
    for (name, state), low, high in zip(
        plant.ode.tables.states.items(), plant.state_min, plant.state_max, strict=True
    ):
        if state.guess is not None:
            guess.append(plant.number(state.guess, f"states.{name}.guess"))
        else:
            guess.append((low + high) / 2 if np.isfinite(high - low) else np.clip(0, low, high))
    return np.array(guess, dtype=float)


def point_at(plant: SymbolicModel, x: Array, u: Array) -> OperatingPoint:
    """States and inputs as a point with names."""
    names, values = (*plant.states, *plant.inputs), [*x.tolist(), *u.tolist()]
    return OperatingPoint(x, u, dict(zip(names, values, strict=True)))


def delayed_at_rest(plant: SymbolicModel, x: Array, u: Array, parameters: Changes) -> Array:
    """``x`` with the states of each dead time at the value that enters it."""
    if not (dead_times := plant.ode.dead_times):
        return x
    x, entering = x.copy(), plant.function([plant.term(item.value) for item in dead_times])
    counts = [len(item.states) for item in dead_times]
    # One dead time may feed another.
    for _ in range(min(len(dead_times), 8)):
        values = np.repeat(plant.call(entering, x, u, parameters=parameters), counts)
        x[len(x) - len(values) :] = np.nan_to_num(values, posinf=0, neginf=0)
    return x


def consistent(plant: SymbolicModel, x: Array, u: Array, parameters: Changes = None) -> Array:
    """``x`` with its algebraic variables solved, and its dead times filled with a steady past."""
    n = len(plant.ode.declared)
    if n == len(plant.states):
        return x
    x, z = delayed_at_rest(plant, x, u, parameters), ca.SX.sym("z", len(x) - n)
    rows = plant.function(plant.balances[n:])
    residual = plant.call(rows, ca.vertcat(x[:n], z), u, parameters=parameters)
    system = ca.Function("consistent", [z], [residual, ca.jacobian(residual, z)])
    low, high = plant.state_min[n:], plant.state_max[n:]
    size = np.maximum(np.abs(x[n:]), np.where(np.isfinite(high - low), high - low, 0))
    if (solution := find_root(system, x[n:], size, low, high)) is None:
        names = listed(plant.ode.algebraic or [item.value for item in plant.ode.dead_times])
        raise InputError(
            f"no value of {names} was found that fits these states; give a closer guess", "start"
        )
    return np.append(x[:n], solution)
