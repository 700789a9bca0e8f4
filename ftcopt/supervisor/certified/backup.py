"""A backup as it really runs: on held readings with errors, beside the controllers that stay on."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.sets.reach.equations import BoxField
from ftcopt.sets.reach.flow import Evaluator, Flow
from ftcopt.simulation import Context, View
from ftcopt.solvers.graphs.building import Layout, column
from ftcopt.solvers.graphs.control import defined, every, repeat
from ftcopt.solvers.interval.symbolic import FAR
from ftcopt.supervisor.certified.settings import CertifiedSettings

# The attempts at a box that holds the recent past.
WIDENINGS = 6


@dataclass(frozen=True)
class Duties:
    """The ``nominal`` controllers, and the ``backups`` from the least drastic on."""

    nominal: list[str]
    backups: list[list[str]]


def duties_of(settings: CertifiedSettings, context: Context) -> Duties:
    """Which controller does what."""
    controllers = context.controllers
    stronger = [name for names in settings.stronger for name in names]
    for key, names in (
        ("backup", settings.backup or ()),
        ("stronger", stronger),
        ("off", settings.off),
    ):
        for name in names:
            if name not in controllers:
                raise unknown("controller", name, controllers, key)
    tripped = [name for trip in settings.trips or () for name in trip.backup]
    rest = [name for name in controllers if name not in (*stronger, *tripped)]
    first = (
        settings.backup or [name for name in rest if not controllers[name].active] or rest[1:][-1:]
    )
    if not first or not all(settings.stronger):
        raise InputError(
            "needs a backup, such as an expression that sets an input to a safe value",
            "backup",
        )
    if both := {*first, *stronger} & set(settings.off):
        raise InputError(f"{both.pop()!r} is a backup too; drop one", "off")
    nominal = [name for name in rest if controllers[name].active and name not in first]
    return Duties(nominal, [list(first), *map(list, settings.stronger)])


@dataclass
class Law:
    """The commands after a switch. ``trusted`` names the controllers whose laws they rest on.

    ``reasons`` says why an input is taken to be anything within its limits instead. The ``idle``
    inputs have no controller, and rest at the operating point.
    """

    commands: ca.SX
    trusted: list[str] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)
    idle: list[str] = field(default_factory=list)
    follows_set_points: bool = False


class Backup:
    """The flow of the plant once the controllers ``names`` are on.

    Its laws see each state moved by a drift, which covers the time since the last sample, through
    sensors with errors. A state that no sensor reads is known only to lie within ``estimates``, to
    which the running supervisor holds it.
    """

    def __init__(
        self, context: Context, model: Enclosing, names: Sequence[str], staying: Sequence[str]
    ) -> None:
        self.names, self.model, plant, system = list(names), model, context.plant, model.system
        count, first = len(system.names), system.ranges.shape[1]
        guess, errors = ca.SX.sym("estimate", count), ca.SX.sym("error", len(plant.outputs))
        told, before = ca.SX.sym("told", first), ca.SX.sym("before", len(plant.inputs))
        # Readings that are taken at different times share no drift and no unknowns.
        times = [
            (age, plant.ode.periods.get(y, 0.0))
            for y, age in zip(plant.outputs, system.ages, strict=True)
        ]
        past = {time: ca.SX.sym("past", count + system.unknowns.numel()) for time in times}
        now, y = column(system.x, system.unknowns), ca.SX(errors)
        for i, time in enumerate(times):
            then = past[time] + column(system.x, 0 * system.unknowns)
            y[i] += ca.substitute(system.readings[i], now, then)
        self._symbols = (guess, y, told, before)
        point = plant.operating_point
        steady = [point.x, plant.measure(point.x), point.u]
        self._targets = [ca.SX.sym("target", len(values)) for values in steady]
        self.law = law = self._law(context, [*names, *staying])
        law.follows_set_points = ca.depends_on(law.commands, column(*self._targets))
        [law.commands] = ca.substitute([law.commands], self._targets, list(map(column, steady)))
        read = [time for time in past if ca.depends_on(law.commands, past[time])]
        self.reads, self._times = bool(read), len(read)
        # The oldest reading that acts is this much more than a sample old.
        self._age = max(map(sum, read), default=0.0) + system.flight * self.reads
        own = column(*(past[time] for time in read), guess, errors, told, before)
        # Each dead time passes on what the law made of other readings.
        further = [own, *(ca.SX.sym("late", own.numel()) for _ in system.lags[1:])]
        free = system.commands[: len(plant.inputs), 0]
        commands = [
            ca.substitute(
                law.commands, column(own, free), column(other, system.block(k)[first:, 0])
            )
            for k, other in enumerate(further)
        ]
        closed = system.under(column(*commands), column(*further))
        self.flow = Flow(BoxField(closed, model.coordinates))
        self.guessed = [
            s for i, s in enumerate(system.states) if ca.depends_on(law.commands, guess[i])
        ]
        sources = [*plant.outputs, *model.assumptions.ranges(plant)]
        pairs = zip(sources, column(errors, told).elements(), strict=True)
        self.sources = [name for name, symbol in pairs if ca.depends_on(law.commands, symbol)]
        """The sensors that its laws read, and the announced values that they use."""
        self.estimates: Array | None = None
        self._data = Layout(
            least=(2, count),
            estimates=(2, count),
            held=1,
            anything=model.unknowns().shape,
            rest=(2, len(plant.outputs) + first + len(plant.inputs)),
            span=1,
        )
        self.bounds = defined("backup", self._bounds, len(model.first), self._data.size)
        """(box, :meth:`data`) -> the bounds of the flow's unknowns within it, and later data."""
        self._unknowns = Evaluator(self.bounds)
        self.mover = self.flow.mover(self.bounds)
        """From one sample to a later one. The drift covers all of the way since the first."""
        self._take(model)

    def _take(self, model: Enclosing) -> None:
        self.model, self._any, ranges = model, model.unknowns(), model.system.ranges
        # What is announced is a true value, or the nominal one; both lie in the ranges.
        commands = model.two_rows(None)
        self._rest = np.hstack([[-model.errors, model.errors], ranges, commands])

    def on(self, model: Enclosing) -> Backup:
        """The same functions with the numbers of another model."""
        other = copy.copy(self)
        other._take(model)
        other.estimates = None
        return other

    def _law(self, context: Context, order: Sequence[str]) -> Law:
        """The first controller listed takes an input."""
        plant, free = context.plant, self.model.system.commands
        law, owners = Law(column(plant.operating_point.u)), dict[str, str]()
        for name in order:
            for target in context.controllers[name].driven(plant):
                owners.setdefault(target, name)
        for name in dict.fromkeys(owners.values()):
            driven = context.controllers[name].driven(plant)
            commands, cause = self._commands(context, name)
            if commands is None and name in self.names:
                raise DesignError(f"cannot certify the backup {name!r}, as it {cause}")
            for i, target in enumerate(driven):
                if owners[target] == name and commands is None:
                    law.reasons[target] = f"{name} {cause}"
                elif owners[target] == name and commands is not None:
                    law.commands[plant.inputs.index(target)] = commands[i]
            law.trusted += [name] * (commands is not None)
        law.reasons |= dict.fromkeys(self.model.assumptions.lost, "it may be lost")
        law.idle = [name for name in plant.inputs if name not in (*owners, *law.reasons)]
        for i in plant.index("inputs", list(law.reasons)):
            law.commands[i] = free[i]
        return law

    def _commands(self, context: Context, name: str) -> tuple[ca.SX | None, str]:
        """A controller's commands, or why they cannot be bounded."""
        plant, controller = context.plant, context.controllers[name]
        if context._use_of(name).online:
            return None, "has no explicit law; use an expression or an LQR"
        if controller.every(plant) > 1:
            return None, "has a longer sample time than the study"
        guess, y, told, before = self._symbols
        if controller.observer:
            return None, "acts on an observer's estimates, which have no bounds; drop its observer"
        x, unbounded = ca.SX.sym("x", len(plant.states)), ca.SX.sym("unbounded")
        x[:], own = unbounded, self.model.system.states
        x[plant.index("states", own)] = guess[: len(own)]
        for state, (output, gain, offset) in plant.direct.items():
            x[plant.states.index(state)] = (y[plant.outputs.index(output)] - offset) / gain
        faults = len(plant.faults)
        x_set, y_set, u_set = self._targets
        names = list(self.model.assumptions.ranges(plant))
        parameters = {n: told[names.index(n)] for n in self.model.assumptions.parameters}
        # Limits that move were taken at an earlier estimate, so only fixed ones bound it.
        clipped = column(plant.saturate(x, before, parameters)).elements()
        u = column(*(before[i] if ca.symvar(v)[1:] else v for i, v in enumerate(clipped)))
        view = View(
            x,
            y,
            u,
            x_set,
            y_set,
            u_set,
            told[:faults, 0],
            told[faults : faults + len(plant.disturbances), 0],
            parameters,
        )
        commands = controller.commands(context.of("controllers", name), view)
        if view.states:
            return None, "has a state of its own, such as an integral; use an expression or an LQR"
        if ca.depends_on(commands, unbounded):
            return None, "reads an algebraic variable or a dead time that no sensor gives at once"
        return commands, ""

    def data(self) -> Array:
        """The numbers that :attr:`bounds` needs, so that other models can share that function."""
        none = np.zeros((2, self.model.coordinates.states))
        held = self.estimates is not None
        span = self.model.step + self._age
        parts: list[Any] = [
            none,
            self.estimates if held else none,
            held,
            self._any,
            self._rest,
            span,
        ]
        return np.hstack([np.ravel(part, order="F") for part in parts])

    def unknowns(self, box: Array) -> Array:
        """The bounds of the flow's unknowns within ``box``."""
        return self._unknowns(box, self.data()).reshape(2, -1, order="F")

    def _bounds(self, box: ca.MX, data: ca.MX) -> list[ca.MX]:
        s, frame = self._data.split(data), self.model.coordinates
        if self.reads:
            drift = self._drift(box, s.anything, s.span)
            s.least = ca.if_else(
                ca.DM([-1, 1]) @ ca.DM.ones(1, frame.states) * (s.least - drift) > 0, s.least, drift
            )
        within = ca.horzcat(-box[frame.size : frame.size + frame.states], box[: frame.states]).T
        own = [s.least, s.anything] * self._times + [
            ca.if_else(s.held, s.estimates, within),
            s.rest,
        ]
        bounds = ca.hcat([s.anything, *own * len(self.model.system.lags)])
        return [ca.vec(bounds), self._data.join(**vars(s))]

    def _drift(self, box: ca.MX, anything: ca.MX, span: ca.MX) -> ca.MX:
        """How far each state within ``box`` can be from where a law saw it, as two rows."""
        model, frame = self.model, self.model.coordinates
        outward = ca.DM(np.outer([-1, 1], np.ones(frame.states)))

        def within(box: ca.MX, anything: ca.MX, span: ca.MX) -> ca.MX:
            # The state was on the other side of where it is heading. A NaN must stay one.
            back = -model.field.rates(box, ca.vec(anything))[[1, 0], :]
            return ca.if_else(outward * back < 0, 0, back) * span * (1 + 1e-9)

        # The state may have come from outside the box. If the drift at the rates in a wider box
        # stays within that one, then so does every solution backward in time.
        def widen(s: Any) -> dict[str, Any]:
            room = 1.2 * s.drift + np.outer([-1e-9, 1e-9], model.system.scale)
            wider = s.box + frame.of_states(room[0, :].T, room[1, :].T)
            drift = within(wider, s.anything, s.span)
            return {"drift": drift, "done": every(outward * drift < outward * room)}

        drift = within(box, anything, span)
        if not self._age:
            return drift
        end = repeat(WIDENINGS, widen, {"drift": drift}, box=box, anything=anything, span=span)
        return ca.if_else(end.done, end.drift, FAR * outward)
