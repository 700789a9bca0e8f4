"""Holds a run against ``[assumptions]``, and rechecks a stored certificate."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import checked_array
from ftcopt.errors import InputError, located
from ftcopt.plant import Plant
from ftcopt.sets.reach.algebraic import elimination
from ftcopt.sets.reach.system import Assumptions, system_of
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.study.assumptions import ROUNDING, out_of_range, unmodelled

# A simulated state may lie outside its bounds by this share of its scale, the integrator's error.
SIMULATED = 1e-6


def beyond_assumptions(
    run: Run, plant: Plant, simulated: Plant, assumed: Assumptions, relies_on: Mapping[str, Any]
) -> Iterator[str]:
    """Why the guarantees do not cover the run. Readings are judged by the errors that they had."""
    scenario = run.scenario
    # The nominal side may do anything, so set points and signals matter only to the backup.
    rest = {
        "faults": [f for f in scenario.faults if f.place not in ("sensor", "actuator")],
        "noise": {k: v for k, v in scenario.noise.items() if v.process or k in plant.inputs},
        "setpoints": scenario.setpoints if relies_on.get("set_points") else [],
        "signals": {k: v for k, v in scenario.signals.items() if k in relies_on.get("idle", ())},
    }
    yield from unmodelled(scenario.model_copy(update=rest), plant, simulated, {})
    yield from out_of_range(run, plant, assumed.ranges(plant))
    for fault in scenario.faults:
        if fault.place == "actuator" and fault.target not in assumed.lost:
            yield f"the actuator {fault.target} fails, which assumptions.lost does not list"
        if fault.controller in relies_on.get("controllers", ()):
            yield f"the controller {fault.target} fails, which the backup relies on"
    for name in relies_on.get("sources", ()):
        # What is announced is known to be in range only if it is the whole truth.
        known = {fault.known for fault in scenario.faults if fault.target == name}
        others = (*scenario.noise, *scenario.signals, *scenario.parameters)
        if True in known and (False in known or name in others):
            yield f"only a part of what acts on {name} is announced, and the backup goes by that"
    if simulated is not plant or not run.count:
        return
    # A simulated sensor sees an input within the last sample's limits, and the bounds within these.
    moving = any(f"{u}.{side}" in run.columns for u in plant.inputs for side in ("min", "max"))
    of_inputs = [y for y in plant.outputs if not moving and ca.depends_on(plant.terms[y], plant.u)]
    recorded = [*of_inputs, *plant.ode.readings, *plant.ode.periods]
    yield from misread(run, plant, dict.fromkeys(plant.outputs, 0.0) | assumed.noise, recorded)
    boxes = dict(zip(plant.states, assumed.first_box(plant).T, strict=True))
    for name in (*plant.ode.declared, *elimination(plant).followed):
        low, high = boxes[name]
        if not low <= (first := run.column(name)[0]) <= high:
            yield f"{name} starts at {first:.6g}, where {low:.6g} to {high:.6g} is assumed"
    for name in assumed.lost:
        fixed = (
            side[plant.inputs.index(name)] for side in plant.input_limits(plant.operating_point.x)
        )
        keys = (f"{name}.min", f"{name}.max")
        low, high = (
            run.column(k) if k in run.columns else v for k, v in zip(keys, fixed, strict=True)
        )
        if ((run.column(name) < low) | (run.column(name) > high)).any():
            yield f"the lost actuator {name} goes beyond its limits"


def misread(
    run: Run, plant: Plant, noise: Mapping[str, float], recorded: Collection[str] = ()
) -> Iterator[str]:
    """The readings that had a larger error than ``noise`` gives them.

    The errors of the ``recorded`` ones cannot be told from the columns, so the run has kept them.
    """
    for name, most in noise.items() if run.count else ():
        error = np.abs(run.column(f"{name}.measured") - run.column(name)).max()
        if name in recorded:
            error = run[f"{name}.misread"]
        if not error <= most + ROUNDING * plant.scales.y[plant.outputs.index(name)]:
            yield f"the reading of {name} is off by {error:.4g}, where {most:g} is assumed"


def escape_from_bounds(run: Run, plant: Plant, observer: str) -> str:
    """How a simulated state left an observer's bounds; empty if none did."""
    for name in (*plant.ode.declared, *plant.ode.algebraic):
        low, high = (run.column(f"{observer}.{name}.{side}") for side in ("low", "high"))
        beyond = np.maximum(low - run.column(name), run.column(name) - high)
        if (outside := beyond > SIMULATED * plant.scales.named[name]).any():
            return f"{name} is outside its bounds at t = {run.column('t')[outside][0]:.6g}"
    return ""


def recheck(parts: Parts, stored: Mapping[str, Any]) -> None:
    """Check the certificate in a ``stored`` design against this study. Nothing is searched for."""
    from ftcopt.supervisor.certified import Certified
    from ftcopt.supervisor.certified.design import OBSERVER, stored_guard

    if not isinstance(settings := parts.settings["supervisor"].get("supervisor"), Certified):
        raise InputError("the study has no certified supervisor, so there is nothing to recheck")
    try:
        design, rows = (
            stored["supervisor"]["supervisor"],
            stored["observers"][OBSERVER]["coordinates"],
        )
        size = len(system_of(parts.plant, parts.assumptions).names)
        rows = checked_array(rows, "coordinates", (None, size)) if rows else np.zeros((0, size))
        if not rows.any(axis=1).all():
            raise InputError("has a row of zeros", "coordinates")
        with located("supervisor"):
            stored_guard(settings, Context(parts, "supervisor", "supervisor"), design, rows)
    except (KeyError, TypeError):
        raise InputError("holds no certificate of a certified supervisor") from None
