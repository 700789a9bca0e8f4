"""What arrives at the plant, given what is known of its actuators. All of it is expressions."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import casadi as ca

from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.simulation.protocol.recovery import Situation
from ftcopt.solvers.graphs.building import column

VECTORS = [item.name for item in fields(Situation) if item.name != "parameters"]
# One dead time may feed another, and so on this many times.
CHAINED = 8


def in_numbers(now: Situation) -> Situation:
    """A situation of constant expressions, as arrays."""
    vectors = {name: ca.evalf(column(getattr(now, name))).full().ravel() for name in VECTORS}
    return replace(now, **vectors)


def _arriving(plant: Plant, now: Situation, commands: Any) -> ca.SX:
    sent = column(plant.saturate(now.x, commands, now.parameters))
    return delivered(plant, now.x, sent, column(now.gain), column(now.bias), now.parameters)


def with_failures(plant: Plant, asked: Situation, failed: Any, unseen: Any) -> Situation:
    """``asked`` has the commands as its inputs. A ``failed`` actuator stays where it is now.

    An observer has filled the dead times with the commands, and named the ``unseen`` failures only
    after they came through. So those dead times are filled with what is delivered now.
    """
    failed, unseen, u = column(failed), column(unseen), _arriving(plant, asked, asked.u)
    x, rest, dead_times = column(asked.x), column(asked.x), plant.ode.dead_times
    for _ in range(min(len(dead_times), CHAINED)):
        entering = plant.function([plant.term(item.value) for item in dead_times])
        values = column(plant.call(entering, rest, u, parameters=asked.parameters))
        for item, value in zip(dead_times, values.elements(), strict=True):
            rest[plant.index("states", item.states)] = ca.if_else(ca.fabs(value) < 1e300, value, 0)
    for item in dead_times:
        behind = [ca.depends_on(plant.term(item.value), each) for each in plant.u.elements()]
        own = plant.index("states", item.states)
        x[own] = ca.if_else(ca.dot(unseen, column(*map(float, behind))), rest[own], x[own])
    gain = ca.if_else(failed, 0, column(asked.gain))
    return replace(asked, x=x, u=u, gain=gain, bias=ca.if_else(failed, u, column(asked.bias)))


def with_idle(plant: Plant, now: Situation, released: Any, idle: Any) -> Situation:
    """The situation once the ``released`` inputs get their ``idle`` commands."""
    return replace(now, u=ca.if_else(column(released), _arriving(plant, now, idle), column(now.u)))
