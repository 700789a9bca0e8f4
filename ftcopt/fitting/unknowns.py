"""The free parameters, and the coordinates in which they are sought."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, located, unknown
from ftcopt.fitting.equations import Equations
from ftcopt.fitting.settings import Fit
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.settings import Permitted, validated
from ftcopt.study.study import Study

# Below this share of its size, a parameter that may change its sign is sought on a linear scale.
KNEE = 1 / 30
# A parameter that may not is sought down to this share of its guess.
LEAST = 1e-12


def fit_settings(study: Study) -> Fit:
    """The study's ``[fit]`` table, checked against its plant."""
    with located("fit", study.file):
        settings = validated(Fit, study.spec.fit or {})
        for key, names in (("free", settings.free), ("bounds", list(settings.bounds))):
            with located(key):
                if names:
                    free_names(study.plant, names)
        study.plant.index("outputs", settings.outputs or (), "outputs")
        for name in set(settings.bounds) & set(study.plant.states):
            raise InputError("is a state, and only parameters take bounds", f"bounds.{name}")
    return settings


def free_names(plant: Plant, wanted: Sequence[str]) -> list[str]:
    """The parameters that ``wanted`` names, singly or as whole lists. States are always free."""
    known, names = plant.tables.parameters, []
    for name in wanted:
        members = [other for other in known if other.startswith(f"{name}[")]
        if not (members or name in known or name in plant.ode.declared):
            raise unknown("parameter", name, known)
        names += [name] if name in known else members
    if not names:
        raise InputError(
            "names no parameter; list those to estimate, as in --free UA,k0. The starting states "
            "are estimated without being named"
        )
    return list(dict.fromkeys(names))


def shaping(plant: Plant, name: str) -> str:
    """What in the model was built on the parameter's value, and cannot follow it; or nothing."""
    moved = plant.parameter_vector({name: ca.SX.sym("p")}).elements()
    varying = {
        n for n, value in zip(plant.parameters, moved, strict=True) if not value.is_constant()
    }
    found = (what for text, what in plant.ode.fixed.items() if varying & set(parse(text).names))
    return next(found, "")


@dataclass(frozen=True)
class Unknowns:
    """p = ``knee`` sinh z, so that a unit of z is a factor of e, in any unit of p.

    Only near zero is it linear, which lets p change its sign. ``guess``, ``low`` and ``high`` are
    values of z. ``steps`` is how far from the guess a search may start.
    """

    names: tuple[str, ...]
    knee: Array
    guess: Array
    low: Array
    high: Array
    steps: Array

    def values(self, z: Array) -> Array:
        """The parameters."""
        return self.knee * np.sinh(z)

    def slopes(self, z: Array) -> Array:
        """dp/dz."""
        return self.knee * np.cosh(z)


def unknowns_of(equations: Equations, bounds: Mapping[str, Permitted], step: float) -> Unknowns:
    """``step`` is the time between the rows of the logs, which is the size of a short dead time."""
    plant, rows = equations.plant, []
    for i, name in enumerate(equations.free):
        guess = plant.parameters[name]
        given = bounds.get(name) or bounds.get(name.partition("[")[0]) or Permitted()
        low = -np.inf if given.min is None else given.min
        high = np.inf if given.max is None else given.max
        if equations.is_lag[i]:
            low, knee = max(low, 0.0), step if equations.is_whole_lag[i] else KNEE * (guess or 1)
        elif guess and not equations.is_defined_at_zero(i):
            knee = LEAST * abs(guess)
            low, high = (max(low, knee), high) if guess > 0 else (low, min(high, -knee))
        else:
            width = high - low if np.isfinite(high - low) else equations.natural_size(i)
            knee = KNEE * (abs(guess) or width)
        if low >= high:
            raise InputError(
                f"leave no value of the same sign as the guess, {guess:g}", f"fit.bounds.{name}"
            )
        knee = abs(knee)
        z = np.arcsinh(np.array([np.clip(guess, low, high), low, high]) / knee)
        rows.append([knee, *z, np.log(5.0) if guess else np.arcsinh(1 / KNEE)])
    return Unknowns(tuple(equations.free), *np.array(rows).T)
