"""Steady states by Newton's method, which finds unstable ones as readily as stable ones."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel
from ftcopt.plant.undefined import undefined_term
from ftcopt.settings import check_order
from ftcopt.solvers.graphs.walking import exposed

log = logging.getLogger(__name__)

# The largest residual of a steady state, as a share of the terms that cancel in its equation.
TOLERANCE = 1e-11
RESTARTS = 40


def find_operating_point(plant: SymbolicModel) -> OperatingPoint:
    """The steady state that the plant's own tables ask for, within its actuator limits."""
    spec = plant.tables.operating_point
    wanted = {
        name: plant.number(text, f"operating_point.wanted.{name}")
        for name, text in spec.wanted.items()
    }
    if spec.free and not wanted:
        raise InputError("frees inputs, but nothing is wanted of them", "operating_point.free")
    free = plant.inputs if spec.free is None and wanted else spec.free or ()
    plant.index("inputs", free, "operating_point.free")
    point = find_steady_state(plant, wanted=wanted, free=free)
    for name, value, low, high in zip(
        plant.inputs, point.u, *plant.input_limits(point.x), strict=True
    ):
        check_order(low, high, f"inputs.{name}")
        slack = 1e-9 * max(abs(side) for side in (value, low, high) if np.isfinite(side))
        if not low - slack <= value <= high + slack:
            problem = f"is {value:g} at the operating point, outside its limits {low:g} to {high:g}"
            if name in free:
                raise DesignError(f"{problem}; want another point", f"inputs.{name}")
            raise InputError(f"{problem}; give it a nominal value between them", f"inputs.{name}")
    return point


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
    guess = _guess(plant) if x is None else np.array(x, dtype=float)
    for name in set(wanted) & set(plant.states):
        guess[plant.states.index(name)] = wanted[name]
    low, high = plant.input_limits(guess, parameters)
    first = plant.nominal_inputs(guess, parameters) if u is None else np.array(u, dtype=float)
    for i in chosen:
        unset = u is None and plant.tables.inputs[plant.inputs[i]].nominal is None
        if unset and np.isfinite(high[i] - low[i]):
            first[i] = (low[i] + high[i]) / 2

    z = ca.SX.sym("z", n + len(chosen))
    inputs = ca.SX(plant.nominal_inputs(z[:n], parameters) if u is None else first)
    for k, i in enumerate(chosen):
        inputs[i] = z[n + k]
    point = (z[:n], inputs, f, w, parameters)
    targets = plant.function([plant.terms[name] - value for name, value in wanted.items()])
    residual = exposed(ca.vertcat(plant.derivative(*point), plant.call(targets, *point)))
    system = ca.Function("steady", [z], [residual, ca.jacobian(residual, z)])
    start = np.concatenate([guess, first[chosen]])
    lower = np.concatenate([plant.state_min, low[chosen]])
    upper = np.concatenate([plant.state_max, high[chosen]])
    given = [state.scale or 0.0 for state in plant.tables.states.values()] + [0.0] * len(chosen)
    size = np.maximum(np.abs(start), np.where(np.isfinite(upper - lower), upper - lower, given))

    solution = _search(system, start, size, lower, upper)
    if solution is None:
        at_guess = dict(zip((*plant.states, *plant.inputs), [*guess, *first], strict=True))
        raise _failure(plant, system(start)[0].full().ravel()[:n], wanted, at_guess)
    held = ca.Function("held", [z], [inputs])(solution).full().ravel()
    names, values = (*plant.states, *plant.inputs), [*solution[:n].tolist(), *held.tolist()]
    return OperatingPoint(solution[:n], held, dict(zip(names, values, strict=True)))


def _guess(plant: SymbolicModel) -> Array:
    guess = []
    for (name, state), low, high in zip(
        plant.tables.states.items(), plant.state_min, plant.state_max, strict=True
    ):
        if state.guess is not None:
            guess.append(plant.number(state.guess, f"states.{name}.guess"))
        else:
            guess.append((low + high) / 2 if np.isfinite(high - low) else np.clip(0, low, high))
    return np.array(guess, dtype=float)


def _search(
    system: ca.Function, start: Array, size: Array, lower: Array, upper: Array
) -> Array | None:
    """The root that the guess leads to; failing that, the nearest one within the limits."""
    size = np.where(size > 0, size, 1.0)
    direct = newton(system, start, size)
    slack = 1e-9 * size

    def outside(root: Array) -> bool:
        return bool(((root < lower - slack) | (root > upper + slack)).any())

    if direct is not None and not outside(direct):
        return direct
    found = (newton(system, other, size) for other in _restarts(start, size, lower, upper))
    roots = [root for root in (direct, *found) if root is not None]
    if direct is not None:
        # A guess that is already close to a root means that root, whatever the limits say.
        close = np.abs((direct - start) / size).max() < 0.05
        roots = [direct] if close or all(map(outside, roots)) else roots
    if not roots:
        return None
    best = min(roots, key=lambda root: (outside(root), np.linalg.norm((root - start) / size)))
    if any(np.abs((root - best) / size).max() > 1e-4 and not outside(root) for root in roots):
        log.warning("the guess led to no steady state; the nearest of several others is used")
    return best


def _restarts(start: Array, size: Array, lower: Array, upper: Array) -> Iterator[Array]:
    random = np.random.default_rng(0)
    for reach in np.geomspace(0.02, 100, RESTARTS if start.size < 200 else 4):
        point = start + reach * size * random.uniform(-1, 1, start.size)
        point = np.where(point < lower, lower + np.abs(point) % size, point)
        yield np.where(point > upper, upper - np.abs(point) % size, point)


def newton(system: ca.Function, start: Array, size: Array, steps: int = 80) -> Array | None:
    """A root of ``system``: z -> (residual, Jacobian), or None. ``size`` scales the unknowns.

    A step is accepted when the next one would be shorter, a test that no scaling of the
    equations affects (Deuflhard, Newton Methods for Nonlinear Problems, 2004).
    """
    z = start
    with np.errstate(all="ignore"):
        for _ in range(steps):
            residual, jacobian = (value.full() for value in system(z))
            residual = residual.ravel()
            if not residual.any():
                return z
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                return None
            reach = np.maximum(size, np.abs(z))
            # A state far below its size, such as a spent reactant, can swamp the others' slopes.
            # So a root must hold with every unknown measured against itself too.
            for unit in (reach, np.where(z != 0, np.abs(z), 1e-150 * size)):
                terms = np.abs(jacobian) @ unit
                rows = np.where(terms > 0, terms, 1.0)
                inverse = np.linalg.pinv(jacobian * unit / rows[:, None], rcond=1e-13) / rows
                inverse *= (unit / reach)[:, None]
                step = inverse @ residual
                if unit is reach:
                    root, small = z - step * reach, (np.abs(residual) <= TOLERANCE * terms).all()
                if not (small and np.abs(step).max() < 1e-7):
                    break
            else:
                tidy = np.where(np.abs(root) < 1e-15 * size, 0.0, root)
                return min((tidy, root, z), key=lambda v: np.abs(system(v)[0].full()).sum())
            for damping in 0.5 ** np.arange(24):
                trial = z - damping * step * reach
                after = inverse @ system(trial)[0].full().ravel()
                if np.linalg.norm(after) < (1 - damping / 4) * np.linalg.norm(step):
                    break
            else:
                return None
            z = trial
    return None


def _failure(
    plant: SymbolicModel, rates: Array, wanted: Mapping[str, float], guess: Mapping[str, float]
) -> DesignError:
    for name, rate in zip(plant.states, rates, strict=True):
        if not np.isfinite(rate):
            key, known = f"equations.{name}", plant.parameters | dict.fromkeys(plant.ranges, 0.0)
            term = undefined_term(plant, {key: plant.tables.equations[name]}, {**known, **guess})
            return DesignError(
                f"is {rate} at the guess, and no steady state was found elsewhere; give each "
                "state a guess at which the equations are defined" + (term and f": {term}"),
                key,
            )
    if wanted:
        values = ", ".join(f"{name} = {value:g}" for name, value in wanted.items())
        return DesignError(
            f"no steady state with {values} was found; want less or free more inputs"
        )
    return DesignError(
        "no steady state was found; check the equations and the nominal inputs, give closer "
        "guesses, or let inputs go free under [operating_point]",
        "states",
    )
