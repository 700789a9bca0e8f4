"""How commands reach the plant as far as the control system can know: slowly, and late."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.solvers.graphs.building import column


def slewed(loop: Loop, target: ca.SX, start: float, rate: float, scale: float) -> ca.SX:
    """The position of an actuator that heads at ``rate`` for the ``target`` of the last sample."""
    position, arrived = loop.state(start, scale), loop.memory(0)
    goal = loop.hold(target)
    gap = loop.hold(target - position)
    loop.update(arrived, 0)
    loop.rate(position, rate * ca.sign(gap) * (1 - arrived))
    probe = loop.probe(column(goal, gap))

    def arrive(run: Run) -> None:
        run.set(position, run.get(probe)[0])
        run.set(arrived, 1)

    def plan(run: Run) -> None:
        needed = abs(run.get(probe)[1]) / rate
        if run.count < len(run.times) and 0 < needed < run.times[run.count] - run.time:
            run.at(run.time + needed, arrive)

    # Others may still change the command at this sample, so the plan waits until that is over.
    # It is made however far the target is, as a monitor does not know when its next sample comes.
    loop.wake_when(gap != 0, lambda run: run.at(run.time, plan))
    return position


def connect_commands(loop: Loop, plant: Plant, x: Any) -> None:
    """Write ``INPUT.sent`` for each input with a rate limit: where its commands have taken it.

    Input limits are taken at ``x``.
    """
    for name, rate in plant.ode.rates.items():
        asked, i = loop.read(*(f"{n}.command" for n in plant.inputs)), plant.inputs.index(name)
        start, scale = plant.operating_point.u[i], plant.scales.u[i]
        sent = slewed(loop, plant.saturate(x, asked)[i], start, rate, scale)
        loop.write(f"{name}.sent", sent, record=False)


def sent_commands(loop: Loop, plant: Plant) -> ca.SX:
    """The commands, each as far as its actuator's rate limit has let it come."""
    rates = plant.ode.rates
    return loop.read(*(f"{n}.{'sent' if n in rates else 'command'}" for n in plant.inputs))


def known_delay_errors(loop: Loop, plant: Plant, u: ca.SX) -> dict[str, ca.SX]:
    """The error of each approximated dead time that only inputs enter, for the inputs ``u``.

    An observer that gives these parameters to its model sees such dead times exactly.
    """
    point, errors = plant.operating_point, {}
    for item in plant.ode.dead_times:
        entering = plant.term(item.value)
        if ca.depends_on(entering, plant.x) or not ca.depends_on(entering, plant.u):
            continue
        own = plant.index("states", item.states)
        past, scale = point.x[own], plant.scales.x[own]
        lags, x = loop.state(past, scale), column(np.array(point.x))
        x[own] = lags
        loop.rate(lags, plant.call(plant.function([plant.balances[i] for i in own]), x, u))
        value = plant.call(plant.function([entering]), x, u)
        errors[item.error] = loop.delay(value, item.length, past[0], scale[0]) - lags[0]
    return errors
