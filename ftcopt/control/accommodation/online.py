"""The accommodation law in the loop."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import casadi as ca

from ftcopt.control.accommodation.design import held_variables
from ftcopt.control.accommodation.equations import LOST, cancelling, steady_shift
from ftcopt.control.accommodation.exhibits import show_run
from ftcopt.control.accommodation.settings import AccommodationSettings
from ftcopt.diagnosis.qlpv.sectors import latch, watch_sectors
from ftcopt.plant.forms.qlpv.polytope import MatrixPolytope
from ftcopt.simulation import Estimates


def connect_law(
    settings: AccommodationSettings,
    known: Estimates,
    K: ca.DM,
    polytope: MatrixPolytope,
    calm: float,
) -> None:
    """Add the reference model and the law to the loop. A warning ends after ``calm`` without it."""
    context, loop, plant, name = known.context, known.loop, known.plant, known.context.name
    inputs, every = settings.driven(plant), settings.every(plant)
    chosen, running = plant.index("inputs", inputs), loop.read(f"{name}.running")

    def sampled(value: ca.SX) -> ca.SX:
        return value if settings.continuous else loop.hold(value, every)

    def signals(names: Sequence[str], suffix: str) -> ca.SX:
        return loop.read(*(f"{item}.{suffix}" for item in names))

    # An input that another controller drives is that one's concern, so the reference takes it
    # as it arrives. Only the fault of an idle input is left for this law to make up for.
    taken = ca.SX.zeros(len(plant.inputs))
    for other, controller in context.controllers.items():
        for i in set(plant.index("inputs", controller.driven(plant))).difference(chosen):
            taken[i] = ca.fmax(taken[i], loop.read(f"{other}.running"))
    x_ref = loop.state(known.x, plant.scales.x)
    u_ref = ca.if_else(taken, known.inputs(x_ref), signals(plant.inputs, "command"))
    if settings.reference == "inputs":
        own = signals(inputs, "idle")
    else:
        own = sampled(signals(inputs, "setpoint") + K @ (signals(plant.states, "setpoint") - x_ref))
    u_ref[chosen] = own
    healthy = plant.derivative(x_ref, plant.saturate(x_ref, u_ref))
    if settings.reference == "setpoint":
        # On standby it follows the plant, so that it takes over from where the plant is.
        healthy = ca.if_else(running, healthy, (known.x - x_ref) / (2 * plant.sample_time))
    loop.rate(x_ref, healthy)

    # Reading the other commands through a memory keeps two such laws from forming a circle.
    u_now = loop.memory(plant.operating_point.u)
    loop.update(u_now, plant.saturate(x_ref, u_ref))
    u_now = ca.SX(u_now)
    u_now[chosen] = own
    u_now = plant.saturate(x_ref, u_now)
    held = held_variables(settings, context)
    x_shift, u_shift = steady_shift(known, inputs, held, x_ref, u_now, taken)
    steady = u_now[chosen] + u_shift
    gain, bias = (value[chosen] for value in known.actuators)
    commands = sampled(cancelling(steady + K @ (x_ref + x_shift - known.x), gain, bias))
    for target, value in zip(inputs, commands.elements(), strict=True):
        loop.write(f"{name}.{target}", value, record=False)
    for state, value in zip(plant.states, x_ref.elements(), strict=True):
        loop.write(f"{name}.{state}.reference", value, plant.units[state])

    low, high = (side[chosen] for side in plant.input_limits(known.x))
    slack, needed = 1e-3 * plant.scales.u[chosen], cancelling(steady, gain, bias)
    beyond = ca.logic_or(ca.logic_or(needed < low - slack, needed > high + slack), gain <= LOST)
    for target, lost in zip(inputs, (running * beyond).elements(), strict=True):
        tell = _beyond_reach(name, target)
        latch(loop, (lost, plant.scales.time, tell), (ca.logic_not(lost), calm, {}))
    premises = ca.Function("premises", [plant.x, plant.u], [polytope.values])
    # While it is off, its sector is of no concern.
    resting = premises(plant.operating_point.x, plant.operating_point.u)
    values = ca.if_else(running, premises(known.x, known.inputs(known.x)), resting)
    watch_sectors(loop, values, [polytope], calm, controller=name)
    loop.on_finish(partial(show_run, name, plant))


def _beyond_reach(controller: str, target: str) -> dict[str, str]:
    reason = f"{target} cannot make up for the fault: it is lost, or would have to pass its limit"
    return {"event": "unreachable", "reason": reason, "controller": controller, "actuator": target}
