"""Default scales. Each is made of the plant's own numbers, so it changes with their units."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant.symbolic import SymbolicModel, balance_slopes, slopes_at


@dataclass(frozen=True)
class Scales:
    """Positive scales of the states, inputs, faults, disturbances, outputs and limited values.

    ``named`` holds them by name, the parameters' too. ``time`` is a typical time constant,
    ``slowest`` the longest, and ``step`` the default sample time.
    """

    x: Array
    u: Array
    f: Array
    w: Array
    y: Array
    limits: Array
    named: dict[str, float]
    time: float
    slowest: float
    step: float


def _from_limits(given: float | None, value: float, low: float, high: float) -> float:
    """The first usable of: the user's scale, half the range, the room to a limit, the value."""
    room = min(abs(value - low), abs(high - value))
    for candidate in (given or 0.0, (high - low) / 2, room, abs(value)):
        if 1e-12 * abs(value) < candidate < np.inf:
            return float(candidate)
    return 0.0


def find_scales(plant: SymbolicModel) -> Scales:
    """Scales from limits and steady values; those still missing follow from the couplings."""
    point, spec, n = plant.operating_point, plant.ode.tables, len(plant.ode.declared)
    linear = balance_slopes(plant)
    whole = np.nan_to_num(np.hstack([linear.A, linear.B, linear.Bf, linear.Bw]), posinf=0, neginf=0)
    # Algebraic variables and dead times follow the rest, and have no time constants of their own.
    led = slice(n, len(plant.states))
    follows = -np.linalg.pinv(whole[led, led], 0) @ np.delete(whole[led], led, axis=1)
    coupling = np.delete(whole[:n], led, axis=1) + whole[:n, led] @ follows
    A = coupling[:, :n]
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > 1e-9 * rates.max()]
    if not rates.size:
        rates = np.array([0.1 / (spec.sample_time or 0.1)])
    step = max(0.1 / rates.max(), 1e-3 / rates.min())
    if periods := plant.ode.periods.values():
        # An analyser's readings then come at samples.
        step = min(periods) / np.ceil(min(periods) / step)
    time = max(float(1 / np.exp(np.log(rates).mean())), spec.sample_time or step)

    x = []
    for state, *where in zip(
        spec.states.values(), point.x, plant.state_min, plant.state_max, strict=True
    ):
        guess = abs(plant.number(state.guess or "0"))
        value = 0.0 if abs(where[0]) < 1e-9 * guess else where[0]
        x.append(_from_limits(state.scale, value, *where[1:]) or guess)
    entries = zip(spec.inputs.values(), point.u, *plant.input_limits(point.x), strict=True)
    others = [_from_limits(entry.scale, *where) for entry, *where in entries]
    others += [max(map(abs, pair)) for pair in plant.ranges.values()]
    every = _spread(np.array(x[:n] + others), np.abs(coupling) * time)
    followers = np.linalg.norm(follows * every, axis=1)
    own = x[n : n + len(plant.ode.algebraic)]
    followers[: len(own)] = np.where(own, own, followers[: len(own)])
    every = np.insert(every, n, np.where(followers > 0, followers, 1.0))

    def through(value: ca.SX) -> Array:
        rows = slopes_at(plant, value, ca.vertcat(*plant.symbols[:4]), point)
        return np.linalg.norm(rows * every, axis=1)

    def stacked(names: list[str]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(plant.terms[name] for name in names))

    y = through(stacked(list(plant.outputs)))
    y[y == 0] = 1.0
    limited = [limit.name for limit in plant.limits]
    limits = [
        slope or _from_limits(None, value, limit.min, limit.max) or 1.0
        for slope, value, limit in zip(
            through(stacked(limited)), plant.limited(point.x), plant.limits, strict=True
        )
    ]
    names = (*plant.states, *plant.inputs, *plant.faults, *plant.disturbances)
    named = {name: abs(value) or 1.0 for name, value in plant.parameters.items()}
    for group, values in ((limited, limits), (plant.outputs, y), (names, every)):
        named.update(zip(group, map(float, values), strict=True))
    xs, us, fs, ws = np.split(every, np.cumsum([len(x), len(plant.inputs), len(plant.faults)]))
    waiting = max((item.length for item in plant.ode.dead_times), default=0.0)
    slowest = max(float(1 / rates.min()), time) + waiting
    return Scales(xs, us, fs, ws, y, np.array(limits), named, time, slowest, float(step))


def _spread(scale: Array, effect: Array) -> Array:
    """Fill zero scales; ``effect[i, j]`` is how far a unit of variable j moves state i."""
    states = len(effect)
    while (missing := np.flatnonzero(scale == 0)).size:
        for j in missing:
            moved = (effect[:, j] > 0) & (scale[:states] > 0)
            if j < states and effect[j] @ scale > 0:
                scale[j] = effect[j] @ scale
            elif moved.any():
                scale[j] = (scale[:states][moved] / effect[moved, j]).min()
        if not scale[missing].any():
            scale[missing[0]] = 1.0
    return scale
