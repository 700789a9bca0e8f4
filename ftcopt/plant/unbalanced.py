"""Says why no steady state was found, and what would give one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, FtcoptError, InputError
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel
from ftcopt.plant.undefined import undefined_term


class NoSteadyState(DesignError):
    """The equations are defined, but no point was found at which all of them balance."""


def check_defined(plant: SymbolicModel, rates: Array, guess: OperatingPoint) -> None:
    """Refuse a ``guess`` at which one of the ``rates`` is not a finite number."""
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


def failure(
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
