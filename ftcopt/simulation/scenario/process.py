"""The simulated plant as a block: it reads the commands and writes the measurements."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import located
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.plant.start import consistent
from ftcopt.plant.symbolic import limit_bounds
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.scenario.actuators import connect_commands
from ftcopt.simulation.scenario.checks import check_changes, named_start
from ftcopt.simulation.scenario.faults import Faults
from ftcopt.simulation.scenario.inputs import received_inputs
from ftcopt.simulation.scenario.noise import noisy, process_noise
from ftcopt.simulation.scenario.remarks import name_the_undefined, point_out_slips
from ftcopt.simulation.scenario.sensors import connect_sensors
from ftcopt.simulation.scenario.signals import connect_signal
from ftcopt.simulation.tables import Scenario
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.walking import exposed


def steady_and_scales(model: Plant, plant: Plant) -> tuple[dict[str, float], dict[str, float]]:
    """Steady values and scales by name: the model's, else those of the simulated ``plant``."""
    steady = dict(model.operating_point.values)
    scales = dict(model.scales.named)
    if not {*plant.states, *plant.inputs, *(limit.name for limit in plant.limits)} <= set(scales):
        steady, scales = plant.operating_point.values | steady, plant.scales.named | scales
    # Each plant numbers its own dead times, so one name may stand for different things.
    shared = zip(model.ode.dead_times, plant.ode.dead_times, strict=False)
    if any(ours.value != theirs.value for ours, theirs in shared):
        scales |= {name: plant.scales.named[name] for name in plant.ode.auxiliary}
    return steady, scales


def connect_process(
    loop: Loop,
    model: Plant,
    plant: Plant,
    scenario: Scenario,
    controllers: Collection[str],
    faults: Faults | None = None,
    signals: Mapping[str, ca.SX] | None = None,
    exact: bool = True,
) -> None:
    """Add the simulated ``plant``, which may differ from the ``model`` that is designed on.

    Unless it is ``exact``, dead times are their Padé approximations, which run far faster.

    ``faults`` and ``signals`` take the place of the scenario's.
    """
    steady, scales = steady_and_scales(model, plant)
    first = loop.setting([steady[name] for name in plant.states])
    other = loop.setting(list(scenario.parameters.values()))
    changed = dict(zip(scenario.parameters, other.elements(), strict=True))
    sizes, ode = np.array([scales[name] for name in plant.states]), plant.ode
    ends = np.cumsum([0, len(ode.declared), len(ode.algebraic), len(ode.auxiliary)]).tolist()
    groups = [slice(*pair) for pair in itertools.pairwise(ends)]
    adders = (loop.state, loop.algebraic, loop.state)
    parts = [add(first[own, 0], sizes[own]) for add, own in zip(adders, groups, strict=True)]
    x, resting = column(*parts), np.array([steady[name] for name in plant.inputs])

    def start(run: Run) -> None:
        check_changes(plant, run.scenario)
        given = steady | named_start(run.scenario, plant)
        x0 = np.array([given[name] for name in plant.states])
        run.set(first, consistent(plant, x0, resting, run.scenario.parameters))
        run.set(other, [run.scenario.parameters[name] for name in changed])

    loop.on_start(start)
    scope = dict(
        zip(plant.parameters, column(plant.parameter_vector(changed)).elements(), strict=True)
    )
    scope |= {**dict(zip(plant.states, x.elements(), strict=True)), "t": loop.time}
    faults = faults or Faults(loop, scenario, scope)

    def parameter(name: str, value: ca.SX) -> ca.SX:
        return faults.applied("parameter", name, changed.get(name, value))

    drifting = [fault.target for fault in scenario.faults if fault.place == "parameter"]
    parameters: dict[str, Any] = {name: partial(parameter, name) for name in (*changed, *drifting)}
    # With these errors, the approximation of each dead time becomes exact.
    parameters |= {item.error: loop.read(item.error) for item in ode.dead_times}
    connect_commands(loop, model, column(*(scope.get(name, steady[name]) for name in model.states)))

    def signal(name: str, default: float) -> ca.SX:
        if name not in scenario.signals:
            return ca.SX((signals or {}).get(name, default))
        with located(f"signals.{name}"):
            return connect_signal(loop, scenario, name, scope, model.sample_time)

    limits = plant.input_limits(x, parameters)
    u = received_inputs(loop, model, plant, scenario, faults, signal, limits, steady, scales)
    f = column(*(faults.applied("fault", name, 0) for name in plant.faults))
    w = column(
        *(noisy(loop, scenario.noise, name, signal(name, 0), 0) for name in plant.disturbances)
    )
    jitter = column(*(process_noise(loop, scenario.noise, name) for name in plant.states))
    balances = plant.function([exposed(column(*plant.balances))])
    rates = plant.call(balances, x, u, f, w, parameters) + jitter
    for part, own in zip(parts, groups, strict=True):
        loop.rate(part, rates[own, 0])
    names = (*plant.states, *plant.inputs, *plant.faults, *plant.disturbances)
    for name, value in zip(names, column(x, u, f, w).elements(), strict=True):
        loop.write(name, value, plant.units[name], record=name not in ode.auxiliary)
    p = column(plant.parameter_vector(parameters))
    for name in dict.fromkeys(drifting):
        loop.write(name, p[plant.index("parameters", [name])[0]])

    def terms(values: Mapping[str, ca.SX], inputs: ca.SX) -> dict[str, ca.SX]:
        function = plant.function([exposed(column(*values.values()))])
        found = column(plant.call(function, x, inputs, f, w, parameters))
        return dict(zip(values, found.elements(), strict=True))

    entering = terms({item.name: plant.term(item.value) for item in ode.dead_times}, u)
    for item in ode.dead_times:
        time, i = parse(item.time).evaluate(scope), plant.states.index(item.states[0])
        late = loop.delay(entering[item.name], time, first[i], sizes[i]) if exact else x[i]
        loop.write(item.error, late - x[i], record=False)

    # A sensor that reads an input sees the one from before this sample, as a real one would.
    before = u
    if ca.depends_on(column(*(plant.terms[name] for name in model.outputs)), plant.u):
        before = loop.memory(resting)
        loop.update(before, u)
    sensed = terms({n: plant.terms[ode.readings.get(n, n)] for n in model.outputs}, before)
    connect_sensors(loop, model, plant, scenario, faults, sensed)

    sides = (column(side).elements() for side in limit_bounds(plant, parameters))
    bounds = {limit.name: pair for limit, *pair in zip(plant.limits, *sides, strict=True)}
    shown = [*plant.states[: ends[2]], *model.outputs, *bounds]
    watched, tracked = {*plant.states, *bounds}, {*model.states, *model.outputs}
    for name, value in terms({name: plant.terms[name] for name in shown}, u).items():
        if not loop.has(name):
            loop.write(name, value, plant.units[name])
        if name in watched:
            _watch(loop, name, plant.units[name], scales[name], bounds.get(name, (-np.inf, np.inf)))
        if name in tracked:
            loop.integrate_error(name, loop.read(name) - loop.read(f"{name}.setpoint"))
    faults.announce(loop, model, controllers)
    loop.on_finish(partial(name_the_undefined, plant, sizes, model.sample_time))
    loop.on_finish(partial(point_out_slips, model))


def _watch(loop: Loop, name: str, unit: str, scale: float, bounds: Sequence[Any]) -> None:
    """Watch a variable. A limit that moves with the parameters is watched as the gap to it."""
    value, fixed = loop.read(name), []
    for side, bound, far in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True):
        if not (constant := ca.SX(bound).is_constant()):
            loop.write(f"{name}.{side}", bound, unit)
            loop.watch(f"{name}.{side}", value - bound, scale, *sorted((0.0, -far)))
        fixed.append(float(bound) if constant else far)
    loop.watch(name, value, scale, *fixed)
