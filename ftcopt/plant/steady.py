"""Steady states by Newton's method, which finds unstable ones as readily as stable ones."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, FtcoptError, InputError, listed, unknown
from ftcopt.plant.symbolic import Changes, OperatingPoint, SymbolicModel
from ftcopt.plant.undefined import undefined_term
from ftcopt.settings import check_order
from ftcopt.solvers.graphs.walking import exposed

log = logging.getLogger(__name__)

# The largest residual of a steady state, as a share of the terms that cancel in its equation.
TOLERANCE = 1e-11
RESTARTS = 40


class NoSteadyState(DesignError):
    """The equations are defined, but no point was found at which all of them balance."""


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
    if spec.start is None:
        point = find_steady_state(plant, wanted=wanted, free=free)
    elif wanted:
        raise InputError(
            "is for a batch, of which no steady value can be wanted", "operating_point.start"
        )
    else:
        given = {k: plant.number(v, f"operating_point.start.{k}") for k, v in spec.start.items()}
        x = plant.vector("states", given, _guess(plant), "operating_point.start")
        x = consistent(plant, x, plant.nominal_inputs(x))
        point = _point(plant, x, plant.nominal_inputs(x))
    _check_regular(plant, point)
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

    guess = _delayed_at_rest(plant, guess, first, parameters)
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

    solution = _search(system, start, size, lower, upper)
    held = ca.Function("held", [z], [inputs])
    if solution is None:
        _check_defined(plant, system(start)[0].full().ravel()[:n], _point(plant, guess, first))
        rest = _nearest(system, start, size, n)
        nearest = _point(plant, rest[:n], held(rest).full().ravel())
        raise _failure(plant, nearest, system(rest)[0].full().ravel(), size, wanted, free)
    return _point(plant, solution[:n], held(solution).full().ravel())


def _point(plant: SymbolicModel, x: Array, u: Array) -> OperatingPoint:
    names, values = (*plant.states, *plant.inputs), [*x.tolist(), *u.tolist()]
    return OperatingPoint(x, u, dict(zip(names, values, strict=True)))


def _delayed_at_rest(plant: SymbolicModel, x: Array, u: Array, parameters: Changes) -> Array:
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
    x, z = _delayed_at_rest(plant, x, u, parameters), ca.SX.sym("z", len(x) - n)
    rows = plant.function(plant.balances[n:])
    residual = plant.call(rows, ca.vertcat(x[:n], z), u, parameters=parameters)
    system = ca.Function("consistent", [z], [residual, ca.jacobian(residual, z)])
    low, high = plant.state_min[n:], plant.state_max[n:]
    size = np.maximum(np.abs(x[n:]), np.where(np.isfinite(high - low), high - low, 0))
    if (solution := _search(system, x[n:], size, low, high)) is None:
        names = listed(plant.ode.algebraic or [item.value for item in plant.ode.dead_times])
        raise InputError(
            f"no value of {names} was found that fits these states; give a closer guess", "start"
        )
    return np.append(x[:n], solution)


def _check_regular(plant: SymbolicModel, point: OperatingPoint) -> None:
    """Refuse algebraic equations that do not fix their variables at this point."""
    if not (own := plant.index("states", plant.ode.algebraic)):
        return
    slopes = ca.jacobian(ca.vertcat(*plant.balances)[own], plant.x)
    flat = plant.call(plant.function([ca.vec(slopes)]), point.x, point.u)
    sizes = np.maximum(np.abs(point.x), np.abs(_guess(plant)))
    terms = np.nan_to_num(flat.reshape(slopes.shape, order="F")) * np.where(sizes > 0, sizes, 1)
    terms /= np.maximum(np.abs(terms).max(axis=1, keepdims=True), 1e-300)
    left, values, _ = np.linalg.svd(terms[:, own])
    if values[-1] < 1e-10:
        name = plant.ode.algebraic[int(np.abs(left[:, -1]).argmax())]
        raise InputError(
            f"is singular at the operating point, so it does not fix {name} there. It may repeat "
            "another equation, or have no slope there",
            plant.ode.key(name),
        )


def _guess(plant: SymbolicModel) -> Array:
    guess = []
    for (name, state), low, high in zip(
        plant.ode.tables.states.items(), plant.state_min, plant.state_max, strict=True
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


def _check_defined(plant: SymbolicModel, rates: Array, guess: OperatingPoint) -> None:
    for name, rate in zip(plant.states, rates, strict=True):
        if not np.isfinite(rate):
            key, known = plant.ode.key(name), plant.parameters | dict.fromkeys(plant.ranges, 0.0)
            texts = {key: plant.ode.tables.equations[name]}
            term = undefined_term(plant, texts, known | guess.values)
            raise DesignError(
                f"is {rate} at the guess, and no steady state was found elsewhere; give each "
                "state a guess at which the equations are defined" + (term and f": {term}"),
                key,
            )


def _nearest(system: ca.Function, start: Array, size: Array, states: int) -> Array:
    """A point near the guess at which as many equations balance as can, those of states first."""
    size = np.where(size > 0, size, 1.0)
    slopes = np.nan_to_num(system(start)[1].full(), posinf=0, neginf=0)
    rows = np.abs(slopes) @ size
    rows = np.where(rows > 0, rows, np.inf) * np.where(np.arange(len(rows)) < states, 1, 1e3)
    z = start
    for _ in range(40 if len(start) < 200 else 5):
        residual, slopes = (np.nan_to_num(v.full(), posinf=0, neginf=0) for v in system(z))
        step = np.linalg.lstsq(slopes * size / rows[:, None], residual.ravel() / rows, 1e-9)[0]
        trial = z - size * step * min(1, 0.3 / np.abs(step).max(initial=1e-300))
        if not system(trial)[0].is_regular() or np.abs((trial - start) / size).max() > 3:
            break
        z = trial
    return z


def _failure(
    plant: SymbolicModel,
    nearest: OperatingPoint,
    residual: Array,
    size: Array,
    wanted: Mapping[str, float],
    free: Sequence[str],
) -> FtcoptError:
    """Say what does not balance at the ``nearest`` point, and what would close that balance."""
    n = len(plant.states)
    if wanted:
        asked = ", ".join(f"{name} = {value:g}" for name, value in wanted.items())
        reached = zip(wanted.items(), residual[n:], strict=True)
        found = ", ".join(f"{name} = {value + off:.4g}" for (name, value), off in reached)
        count = f"{len(wanted)} values are wanted of {len(free)} free inputs. "
        return DesignError(
            f"no steady state with {asked} was found. {count * (len(wanted) > len(free))}"
            f"The nearest has {found}; want less or free more inputs"
        )
    i = int(np.abs(residual / np.where(size > 0, size, 1.0)).argmax())
    name, unit = plant.states[i], plant.units[plant.states[i]]
    if name in plant.ode.algebraic:
        return InputError(f"no value of {name} makes this zero near its guess", plant.ode.key(name))
    per = f"{unit}/{plant.time_unit}" if unit and plant.time_unit else f"{unit} per unit of time"
    said = f"no steady state was found: {name} drifts by {residual[i]:.3g} {per.strip()}. "
    slopes = ca.jacobian(plant.balances[i], plant.u)
    slopes = plant.call(plant.function([slopes.T]), nearest.x, nearest.u)
    closing = [
        f"{target} = {value - residual[i] / slope:.7g}"
        for target, value, slope in zip(plant.inputs, nearest.u, slopes, strict=True)
        if slope and np.isfinite(slope)
    ]
    if closing:
        said += f"A nominal value of about {' or '.join(closing[:3])} would close that balance. "
    return NoSteadyState(
        f"{said}Otherwise check its equation, give closer guesses, or let inputs go free under "
        "[operating_point]. For a batch, give every scenario a start, or set "
        "operating_point.start",
        plant.ode.key(name),
    )
