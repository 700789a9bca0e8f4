"""Closes the loop around the plant with the controllers' laws, for the design of sets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import whole_samples
from ftcopt.errors import DesignError
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.evidence import LawUse, declared_ranges, has_usual_block, is_ours, reads_estimates
from ftcopt.sets.proof.uncertain import used
from ftcopt.settings import Range
from ftcopt.simulation.protocol.method import Context, ControlLaw
from ftcopt.simulation.protocol.view import LawState, View
from ftcopt.solvers.graphs.building import column


def close_loop(
    plant: Plant,
    controllers: Mapping[str, tuple[ControlLaw, Context]],
    ranges: Mapping[str, Range],
    errors: Mapping[str, ca.SX] | None = None,
) -> ClosedLoop:
    """As in a run, the first controller listed takes an input that several could drive.

    ``errors`` holds a symbol to add to the reading of some outputs.
    """
    point = plant.operating_point
    bounds = declared_ranges(plant) | {name: (own.min, own.max) for name, own in ranges.items()}
    symbols = {name: ca.SX.sym(name) for name in bounds}
    nominal = np.array([plant.parameters.get(name, 0.0) for name in bounds])
    f, w = (column(*map(symbols.get, names)) for names in (plant.faults, plant.disturbances))
    parameters = {name: symbol for name, symbol in symbols.items() if name in plant.parameters}
    x = column(*map(ca.SX.sym, plant.states))
    before = column(*map(ca.SX.sym, plant.inputs))
    y = plant.measure(x, before, f, w, parameters)
    for output, error in (errors or {}).items():
        y[plant.outputs.index(output)] += error
    # A fault or disturbance that acts on a state's sensor misleads the laws, as it does in a run.
    d, noise = column(*symbols.values()), column(*(errors or {}).values())
    misread = {
        state: (reading - offset) / gain
        for state, (output, gain, offset) in plant.direct.items()
        if ca.depends_on(reading := y[plant.outputs.index(output)], column(d, noise))
    }
    x_set, y_set, u_set = map(column, (point.x, plant.measure(point.x), point.u))

    commands, periods, hints = column(point.u), {}, {}
    own: dict[str, LawState] = {}
    assumptions: list[str] = []
    for name, (controller, context) in controllers.items():
        inputs = controller.driven(plant)
        if all(target in periods for target in inputs):
            continue
        seen = ca.SX(x)
        for state, reading in misread.items():
            sources = (context.observers[source] for source in controller.observer)
            if not any(state in source.estimated_states(plant) for source in sources):
                seen[plant.states.index(state)] = reading
        view = View(seen, y, before, x_set, y_set, u_set, column(0 * f), column(0 * w))
        law = controller.commands(context, view)
        period, analysers = _period_with_analysers(name, controller, context)
        assumptions += analysers
        for target, command in zip(inputs, law.elements(), strict=True):
            if target not in periods:
                commands[plant.inputs.index(target)] = command
                periods[target] = period
        own |= {f"{name}.{key}": state for key, state in view.states.items()}
        if misread and view.hint is not None:
            # A Lyapunov function is one of the true state.
            view = replace(view, x=x, states={})
            controller.commands(context, view)
        hints[name] = view.hint
        if controller.stand_in:
            assumptions.append(f"{name} {controller.stand_in}")
        if reads_estimates(plant, controller):
            assumptions.append(f"{name} sees the true state and no estimate of a fault")
    rates = column(*(state.rate for state in own.values()))
    for target in periods:
        if ca.depends_on(column(commands, rates), before[plant.inputs.index(target)]):
            raise DesignError(
                f"a law reads an output or term that depends on the input {target!r} at once, so "
                "it is not a function of the state and no set can be computed for it; give that "
                "sensor a lag, as a state, or list other controllers"
            )
    begun = column(*(state.start for state in own.values()))
    commands, rates, begun = ca.substitute([commands, rates, begun], [before], [u_set])
    starts = ca.Function("starts", [x, d, noise], [begun])
    lower, upper = np.array(list(bounds.values()), dtype=float).reshape(-1, 2).T
    return ClosedLoop(
        plant=plant,
        controllers=tuple(hints),
        variables=(*plant.states, *own),
        x=column(x, *(state.symbol for state in own.values())),
        centre=np.append(point.x, starts(point.x, nominal, 0).full()),
        scale=np.append(plant.scales.x, [state.scale for state in own.values()]),
        uncertain=tuple(bounds),
        d=d,
        nominal=nominal,
        lower=lower,
        upper=upper,
        commands=commands,
        law_rates=rates,
        periods=periods,
        hints=hints,
        assumptions=(
            "the set point is the operating point and sensors are as modelled",
            *assumptions,
        ),
    )


def with_noise(
    loop: ClosedLoop,
    controllers: Mapping[str, tuple[ControlLaw, Context]],
    ranges: Mapping[str, Range],
    noise: Mapping[str, float],
) -> ClosedLoop:
    """The loop, with what its laws command when readings are off by up to ``noise``."""
    errors = {name: ca.SX.sym(f"{name}.error") for name in noise}
    noisy = close_loop(loop.plant, controllers, ranges, errors)
    law = ca.Function("law", [noisy.x, noisy.d, column(*errors.values())], [noisy.commands])
    return replace(loop, _noise=dict(noise), _noisy_law=law)


def _period_with_analysers(
    name: str, controller: ControlLaw, context: Context
) -> tuple[float, list[str]]:
    """For how long a law's command is held, and what that assumes of the analysers it reads."""
    plant, period = context.plant, controller.period(context.plant)
    if not plant.ode.periods or reads_estimates(plant, controller):
        return period, []
    read = use_of(controller, context).outputs
    if not (slow := {y: every for y, every in plant.ode.periods.items() if y in read}):
        return period, []
    if read - slow.keys():
        return period, [f"{name} reads {', '.join(slow)} without pause"]
    wait = whole_samples(max(slow.values()), plant.sample_time) * plant.sample_time
    return max(period, wait), [f"{name} acts only on each new reading of {', '.join(slow)}"]


class _WatchedView(View):
    """Notes whether a law asks for the running loop, which no design has."""

    asked = False

    def __getattribute__(self, name: str) -> Any:
        if name == "loop":
            self.asked = True
        return super().__getattribute__(name)


def use_of(controller: ControlLaw, context: Context) -> LawUse:
    """What a controller's commands depend on in a run."""
    plant, point = context.plant, context.plant.operating_point
    opaque = LawUse(outputs=frozenset(plant.outputs), online=True)
    if controller.stand_in or not has_usual_block(controller):
        return opaque
    groups = (plant.states, plant.outputs, plant.faults, plant.parameters)
    x, y, f, p = symbols = [ca.SX.sym("v", len(names)) for names in groups]
    x_set, y_set, u_set = map(column, (point.x, plant.measure(point.x), point.u))
    parameters = dict(zip(plant.parameters, p.elements(), strict=True))
    view = _WatchedView(x, y, u_set, x_set, y_set, u_set, f, column(0 * plant.w), parameters)
    try:
        commands = controller.commands(context, view)
    except DesignError:
        return opaque
    own = view.states.values()
    law = column(commands, *(state.rate for state in own), *(state.start for state in own))
    states, outputs, faults, constants = (
        frozenset(list(names)[i] for i in used(law, vector)) if names else frozenset[str]()
        for names, vector in zip(groups, symbols, strict=True)
    )
    if reads_estimates(plant, controller) or not states <= set(plant.direct):
        outputs = opaque.outputs
    outputs |= {plant.direct[name][0] for name in states if name in plant.direct}
    ours = is_ours(controller, "law") and is_ours(controller, "commands")
    return LawUse(states, outputs, faults | constants, online=view.asked and not ours)
