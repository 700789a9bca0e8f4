"""How commands reach the plant as far as the control system can know: slowly, and late."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca

from ftcopt.plant import Plant
from ftcopt.plant.explicit import DeadTime
from ftcopt.plant.expression import parse
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.loop.transitions import Wording
from ftcopt.solvers.graphs.building import clip, column

# With this signal the loop is for export: it has no timers, and commands change at samples only.
SAMPLES_ONLY = "samples only"


def slewed(loop: Loop, target: ca.SX, start: Any, rate: float, scale: float) -> ca.SX:
    """The position of an actuator that heads at ``rate`` for the ``target`` of the last sample."""
    if loop.has(SAMPLES_ONLY):
        return _slewed_by_formula(loop, target, start, rate)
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


def _slewed_by_formula(loop: Loop, target: ca.SX, start: Any, rate: float) -> ca.SX:
    """The same without a timer that sets anything. The arrival is only a kink to stop at."""
    last = loop.memory(column(start, start, loop.time))
    reach = rate * (loop.time - last[2])
    position = last[0] + clip(last[1] - last[0], -reach, reach)
    loop.update(last, column(position, target, loop.time))
    loop._kinks.append(arrival := loop.hold(loop.time + ca.fabs(target - position) / rate))

    def plan(run: Run) -> None:
        run.at(max(run.get(arrival)[0], run.time), Wording(lambda _: None))

    soon = (arrival > loop.time) * (arrival < loop.time + loop.step)
    loop.wake_when(soon, Wording(lambda run: run.at(run.time, Wording(plan))))
    return position


def connect_commands(loop: Loop, plant: Plant, x: Any) -> None:
    """Write ``INPUT.sent`` for each input with a rate limit: where its commands have taken it.

    Input limits are taken at ``x``.
    """
    for name, rate in plant.ode.rates.items():
        asked, i = loop.read(*(f"{n}.command" for n in plant.inputs)), plant.inputs.index(name)
        start, scale = past_inputs(loop, plant)[i], plant.scales.u[i]
        sent = slewed(loop, plant.saturate(x, asked)[i], start, rate, scale)
        loop.write(f"{name}.sent", sent, record=False)


def sent_commands(loop: Loop, plant: Plant) -> ca.SX:
    """The commands, each as far as its actuator's rate limit has let it come."""
    rates = plant.ode.rates
    return loop.read(*(f"{n}.{'sent' if n in rates else 'command'}" for n in plant.inputs))


def pade_error(
    loop: Loop, item: DeadTime, value: ca.SX, past: Any, scale: float, coarse: float = 1.0
) -> ca.SX:
    """``value`` after the true dead time, less ``value`` after its approximation.

    The past is kept ``coarse`` times less accurately than the plant's, which saves time.
    """
    lags = loop.state(ca.repmat(past, len(item.states)), scale)
    scope = dict(zip(item.states, lags.elements(), strict=True), value=value, time=item.length)
    rates = replace(item, value="value", time="time").equations().values()
    loop.rate(lags, column(*(parse(rate).evaluate(scope) for rate in rates)))
    return loop.delay(value, item.length, past, coarse * scale) - lags[0]


def past_inputs(loop: Loop, plant: Plant) -> ca.SX:
    """The inputs before the run: ``INPUT.past`` where a log gives it, else the operating point."""
    return column(
        *(
            loop.read(f"{name}.past") if loop.has(f"{name}.past") else steady
            for name, steady in zip(plant.inputs, plant.operating_point.u, strict=True)
        )
    )


def known_delay_errors(loop: Loop, plant: Plant, u: ca.SX) -> dict[str, ca.SX]:
    """The error of each approximated dead time that only inputs enter, for the inputs ``u``.

    An observer that gives these parameters to its model sees such dead times exactly.
    """
    point, errors = plant.operating_point, {}
    for item in plant.ode.dead_times:
        entering = plant.term(item.value)
        if ca.depends_on(entering, plant.x) or not ca.depends_on(entering, plant.u):
            continue
        i = plant.states.index(item.states[0])
        value = plant.call(plant.function([entering]), point.x, u)
        errors[item.error] = pade_error(loop, item, value, point.x[i], plant.scales.x[i])
    return errors
