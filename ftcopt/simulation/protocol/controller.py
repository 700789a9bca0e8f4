"""Controllers. A law is written once and serves both the simulation and the safe sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import casadi as ca

from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.settings import Names, Positive
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.protocol.estimates import Estimates, state_observer
from ftcopt.simulation.protocol.method import Context, Method
from ftcopt.solvers.graphs.building import column


@dataclass
class LawState:
    """A state of a law, such as an integral."""

    symbol: ca.SX
    start: Any
    scale: float
    rate: Any = 0.0


@dataclass
class View:
    """What a law sees, as CasADi columns over all the plant's states, outputs and so on.

    ``x``, ``f``, ``w`` and ``parameters`` are estimates. ``x_set``, ``y_set`` and ``u_set`` are the
    steady state of the present set point. ``u`` holds the inputs as they were just before this
    sample. When a set is designed, ``loop`` is None, x is the true state, and the rest is nominal.
    """

    x: ca.SX
    y: ca.SX
    u: ca.SX
    x_set: ca.SX
    y_set: ca.SX
    u_set: ca.SX
    f: ca.SX
    w: ca.SX
    parameters: dict[str, ca.SX] = field(default_factory=dict)
    loop: Loop | None = None
    states: dict[str, LawState] = field(default_factory=dict)
    hint: Any = None

    def state(self, name: str, start: Any = 0.0, scale: float = 1.0) -> LawState:
        """Add a scalar state; use its ``symbol`` and assign its ``rate``.

        ``start`` is also its value at the operating point and while the controller is off.
        """
        self.states[name] = LawState(ca.SX.sym(name), start, scale)
        return self.states[name]


class Controller(Method):
    """A method that drives inputs. Override ``law``; or ``connect``, to write ``NAME.INPUT``."""

    # Where ``law`` only approximates the online block, this says so in every set designed on it.
    stand_in: ClassVar[str] = ""

    inputs: Names | None = None
    """The inputs that it drives. Default: all."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors, and an observer for the rest."""
    continuous: bool = False
    """Whether it acts continuously instead of at samples."""
    sample_time: Positive | None = None
    """Its own time between samples, a multiple of the study's."""
    active: bool = True
    """Whether it is on at the start, where the supervisor does not decide that."""

    def driven(self, plant: Plant) -> list[str]:
        """The names of its inputs."""
        names = list(plant.inputs if self.inputs is None else self.inputs)
        if not plant.index("inputs", names, "inputs"):
            raise InputError("a controller needs at least one input", "inputs")
        return names

    def every(self, plant: Plant) -> int:
        """The number of the study's samples in one of its own."""
        ratio = (self.sample_time or plant.sample_time) / plant.sample_time
        if abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(
                f"must be a multiple of the study's sample_time, {plant.sample_time:g}",
                "sample_time",
            )
        return round(ratio)

    def period(self, plant: Plant) -> float:
        """The time for which it holds a command; 0 if it is continuous."""
        return 0.0 if self.continuous else self.every(plant) * plant.sample_time

    def needed_states(self, plant: Plant) -> Sequence[str]:
        """The states that its law cannot do without."""
        return plant.states

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        self.driven(context.plant), self.every(context.plant)
        return state_observer(context, self.observer, self.needed_states(context.plant))

    def law(self, context: Context, view: View) -> ca.SX:
        """The commands for its own inputs, in the plant's units and before saturation."""
        raise DesignError(
            f"the controller {context.name!r} has no explicit law, so no set can be computed for "
            "it; list other controllers"
        )

    def view(self, context: Context, loop: Loop) -> View:
        """The view of the running loop."""
        plant = context.plant
        known = Estimates(context, loop, self.observer)
        needed = self.needed_states(plant)
        x = column(*(known.state(name, required=name in needed) for name in plant.states))
        before = loop.memory(plant.operating_point.u)
        loop.update(before, known.inputs(x))
        groups = (plant.states, plant.outputs, plant.inputs)
        x_set, y_set, u_set = (loop.read(*(f"{n}.setpoint" for n in names)) for names in groups)
        return View(
            x, known.y, before, x_set, y_set, u_set, known.f, known.w, known.parameters, loop
        )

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

    def commands(self, context: Context, view: View) -> ca.SX:
        """``law``, checked to give one command for each input."""
        commands, count = column(self.law(context, view)), len(self.driven(context.plant))
        if commands.numel() != count:
            raise InputError(f"its law gives {commands.numel()} commands for {count} inputs")
        return commands
