"""What is said of a run once it is over: why it could not go on, and what looks like a slip."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.plant.expression import doubtful_commas
from ftcopt.plant.undefined import plant_expressions, undefined_term
from ftcopt.simulation.loop.run import Run, Undefined
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.walking import exposed

# A run stops just short of an undefined term. These shares of a scale or a sample lie beyond it.
NUDGES = (0.0, 1e-9, 1e-7, 1e-5)


def point_out_slips(plant: Plant, run: Run) -> None:
    """Warn of what a scenario asked for and probably did not mean."""
    if not (run.detailed and run.count):
        return
    for key, text in doubtful_commas(run.scenario.model_dump(include={"signals", "faults"})):
        run.warn(f"In {key}, {text}")
    for name in filter(plant.inputs.__contains__, run.scenario.signals):
        if (
            f"{name}.command" in run.columns
            and not (run.column(f"{name}.command") == run.column(f"{name}.idle")).any()
        ):
            run.warn(f"signals.{name} had no effect, as a controller drove that input.")
    low, high = plant.input_limits(plant.operating_point.x)
    for name in (fault.target for fault in run.scenario.faults if fault.actuator in plant.inputs):
        i, values = plant.inputs.index(name), run.column(name)
        least, most = (
            run.column(key) if key in run.columns else bound
            for key, bound in ((f"{name}.min", low[i]), (f"{name}.max", high[i]))
        )
        # A dead actuator gives zero, whatever its range.
        if ((values > np.maximum(most, 0)) | (values < np.minimum(least, 0))).any():
            run.warn(
                f"A fault took {name} beyond its limits. A gain is a factor, not a percentage."
            )


def name_the_undefined(plant: Plant, scale: Array, step: float, run: Run) -> None:
    """Where a run has stopped at an undefined term, make the reason name it."""
    if not isinstance(stopped := run.stopped, Undefined):
        return
    scenario, others = run.scenario, (*plant.inputs, *plant.faults, *plant.disturbances)
    drifting = {f.target: run[f.target] for f in scenario.faults if f.place == "parameter"}
    drifting |= {item.error: run[item.error] for item in plant.ode.dead_times}
    p = plant.parameter_vector(scenario.parameters | drifting)
    now = {name: run[name] for name in (*plant.states, *others)}
    now |= zip(plant.parameters, p, strict=True)
    for expressions, values in _suspects(plant, scale, step, run, now):
        if term := undefined_term(plant, expressions, values):
            stopped.reason = run.events[-1]["reason"] = term
            run.warn(f"The run stopped at t = {stopped.time:.6g}: {term}")
            return


def _suspects(
    plant: Plant, scale: Array, step: float, run: Run, now: dict[str, float]
) -> Iterator[tuple[Mapping[str, str], Mapping[str, float]]]:
    """Expressions with the nearby points at which to try them, nearest first."""
    own = plant_expressions(plant)
    terms = plant.function([exposed(column(*map(plant.term, own.values())))])
    groups = (plant.states, plant.inputs, plant.faults, plant.disturbances, plant.parameters)
    x, *rest = ([now[name] for name in names] for names in groups)
    for nudge in NUDGES:
        t = run.time + nudge * step
        signals = {f"signals.{k}": v for k, v in run.scenario.signals.items() if isinstance(v, str)}
        yield signals, now | {"t": t}
        for i, fault in enumerate(run.scenario.faults):
            sizes = {f"faults[{i}].{k}": v for k, v in fault.effects.items() if v is not True}
            if fault.at <= t < (fault.until or np.inf):
                yield sizes, now | {"t": t, "age": t - fault.at}
        points = np.array(x)[:, None] + nudge * np.hstack([-np.diag(scale), np.diag(scale)])
        lost = ~np.isfinite(ca.DM(terms(points, *rest)).full()).all(axis=0)
        for point in points.T[lost][:1]:
            yield own, now | dict(zip(plant.states, point, strict=True))
