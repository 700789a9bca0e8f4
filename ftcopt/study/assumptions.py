"""Where a run goes beyond what a design assumes. Each finding is a clause for the report."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.plant.effects import faulty
from ftcopt.plant.expression import parse
from ftcopt.sets.evidence import declared_ranges
from ftcopt.sets.findings import Ranges
from ftcopt.settings import Range
from ftcopt.simulation import Run
from ftcopt.simulation.tables import Noise, Scenario, Signal
from ftcopt.solvers.interval.branch import prove_nonpositive

# A value may pass the end of its range by this share of the range's size, which is rounding.
ROUNDING = 1e-9
# The boxes spent in looking for a pulse between two samples.
BUDGET = 500
# The keys of a scenario that are examined here or by the caller, or that cannot affect the loop.
_KNOWN = {"plant", "parameters", "start", "signals", "setpoints", "faults", "noise", "supervised"}
_KNOWN |= {"description", "duration", "seed", "stop_at_limit", "expect", "set"}


def unmodelled(
    scenario: Scenario, model: Plant, simulated: Plant, stated: Mapping[str, Noise]
) -> Iterator[str]:
    """What the scenario has that no claim allows for, whatever its ranges."""
    for key in scenario.model_dump(exclude_defaults=True, exclude=_KNOWN):
        yield f"the scenario sets {key}"
    if simulated is not model:
        yield "another plant is simulated than the one designed on"
    for fault in scenario.faults:
        if fault.place not in ("fault", "parameter", "controller"):
            yield f"the {fault.place} {fault.target} fails, which is not a declared fault"
    if scenario.setpoints:
        yield "a set point changes"
    for name in filter(model.inputs.__contains__, scenario.signals):
        yield f"a signal moves the input {name}"
    for name, noise in scenario.noise.items():
        # The noise of a disturbance is part of its value, which has a range.
        if name not in model.disturbances and not _noise_within(noise, stated.get(name, Noise())):
            yield f"{name} has more noise than [diagnosis] states"


def _noise_within(noise: Noise, stated: Noise) -> bool:
    def within(size: float | Range, most: float | Range) -> bool:
        if isinstance(size, Range) and isinstance(most, Range):
            return most.min <= size.min and size.max <= most.max
        if isinstance(size, Range) or isinstance(most, Range):
            return size == 0
        return size <= most

    sizes = (key for key in Noise.model_fields if key != "deviation")
    alike = not noise.relative or noise.deviation == stated.deviation
    return alike and all(within(getattr(noise, key), getattr(stated, key)) for key in sizes)


def out_of_range(run: Run, plant: Plant, ranges: Ranges) -> Iterator[str]:
    """The faults, disturbances and parameters that leave ``ranges``, or else the declared ones."""
    scenario = run.scenario
    changed = [*scenario.parameters, *(f.target for f in scenario.faults if f.place == "parameter")]
    fixed = {name: (plant.parameters[name],) * 2 for name in changed if name in plant.parameters}
    ranged = {name: ranges[name] for name in plant.parameters if name in ranges}
    for name, declared in (declared_ranges(plant) | fixed | ranged).items():
        low, high = ranges.get(name, declared)
        slack = ROUNDING * max(abs(low), abs(high))
        ends = low - slack, high + slack
        values = np.array([*_values(run, plant, name, ends)])
        if (beyond := np.maximum(ends[0] - values, values - ends[1])).max(initial=0) > 0:
            assumed = f"{low:g}" if low == high else f"{low:g} to {high:g}"
            yield f"{name} reaches {values[beyond.argmax()]:.6g}, where {assumed} is assumed"


def _values(run: Run, plant: Plant, name: str, ends: tuple[float, float]) -> Iterator[float]:
    """Values that ``name`` takes: its extremes at the samples, and any beyond ``ends`` between."""
    scenario, last = run.scenario, float(run.time)
    if name in run.columns and np.isfinite(recorded := run.column(name)).any():
        yield from (np.nanmin(recorded), np.nanmax(recorded))
    signal = scenario.signals.get(name, "0")
    if isinstance(signal, Signal):
        pieces = signal.pieces(plant.sample_time)
        yield from pieces[pieces[:, 0] <= last, 1]
        return
    t = ca.SX.sym("t")
    given = {key: value for key, value in scenario.parameters.items() if key in plant.parameters}
    scope = dict(zip(plant.parameters, plant.parameter_vector(given), strict=True)) | {"t": t}
    faults = [f for f in scenario.faults if f.target == name and f.place in ("fault", "parameter")]
    texts = [signal, *(size for fault in faults for size in fault.effects.values())]
    if any(set(parse(text).names) - {*scope, "age"} for text in texts):
        # What follows the states is known at the samples only.
        return
    changes = {time for fault in faults for time in (fault.at, fault.until) if time and time < last}
    for begin, end in itertools.pairwise([0.0, *sorted(changes), last]):
        value = scope[name] if name in scope else parse(signal).evaluate(scope)
        for fault in faults:
            if fault.at <= begin < (fault.until or np.inf):
                ((effect, text),) = fault.effects.items()
                size = parse(text).evaluate(scope | {"age": t - fault.at})
                value = faulty(fault.place, effect, size, value)
        if (value := ca.SX(value)).is_constant():
            yield float(value)
            continue
        excess = ca.Function("excess", [t], [ca.vertcat(ends[0] - value, value - ends[1])])
        proof = prove_nonpositive(excess, [begin], [end], budget=BUDGET)
        if proof.status == "refuted":
            yield float(ca.Function("value", [t], [value])(proof.point))
