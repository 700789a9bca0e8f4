"""Controllers. A law is written once and serves both the simulation and the safe sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.protocol.estimates import Estimates, blind, state_observer
from ftcopt.simulation.protocol.method import Context, ControlLaw
from ftcopt.simulation.protocol.view import View
from ftcopt.solvers.graphs.building import column


def view_of(context: Context, loop: Loop, observers: Sequence[str], needed: Sequence[str]) -> View:
    """The running loop as a part sees it that lists ``observers`` and has ``needed`` states."""
    plant, known = context.plant, Estimates(context, loop, observers)
    x = column(*(known.state(name, required=name in needed) for name in plant.states))
    before = loop.memory(plant.operating_point.u)
    loop.update(before, known.inputs(x))
    groups = (plant.states, plant.outputs, plant.inputs)
    x_set, y_set, u_set = (loop.read(*(f"{n}.setpoint" for n in names)) for names in groups)
    return View(x, known.y, before, x_set, y_set, u_set, known.f, known.w, known.parameters, loop)


class Controller(ControlLaw):
    """A method that drives inputs. Override ``law``; or ``connect``, to write ``NAME.INPUT``."""

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        self.driven(context.plant), self.every(context.plant)
        return state_observer(context, self.observer, self.needed_states(context.plant))

    def view(self, context: Context, loop: Loop) -> View:
        """The view of the running loop."""
        return view_of(context, loop, self.observer, self.needed_states(context.plant))

    def connect(self, context: Context, loop: Loop) -> None:
        plant, view = context.plant, self.view(context, loop)
        names, every = self.driven(plant), self.every(plant)
        commands = self.commands(context, view)
        # A law's state follows it only while it is in charge, so it cannot wind up in the wings.
        running = loop.read(f"{context.name}.running")
        own = view.states.values()
        start = column(*(state.start for state in own))
        scale = [state.scale for state in own]
        z = loop.state(start, scale) if self.continuous else loop.memory(start)
        symbols, rates = column(*(s.symbol for s in own)), column(*(s.rate for s in own))
        commands, rates = ca.substitute([commands, rates], [symbols], [z])
        # An integral must not wind up on a reading that has stopped coming.
        rates = column(*(ca.if_else(blind(loop, plant.outputs, r), 0, r) for r in rates.elements()))
        if self.continuous:
            loop.rate(z, ca.if_else(running, rates, 0))
        else:
            moved = z + loop.tick(every) * self.period(plant) * rates
            loop.update(z, ca.if_else(running, moved, start))
            commands = loop.hold(commands, every)
        for name, value in zip(view.states, z.elements(), strict=True):
            loop.write(f"{context.name}.{name}", value)
        for name, value in zip(names, commands.elements(), strict=True):
            loop.write(f"{context.name}.{name}", value, record=False)
