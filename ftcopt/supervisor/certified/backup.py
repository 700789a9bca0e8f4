"""A backup as it really runs: on held readings with errors, beside the controllers that stay on."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.sets.reach.equations import BoxField
from ftcopt.sets.reach.flow import Evaluator, Flow, Stride
from ftcopt.simulation import Context, View
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.certified.settings import CertifiedSettings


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
    rest = [name for name in controllers if name not in stronger]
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
        count, first = len(plant.states), system.ranges.shape[1]
        drift, guess = ca.SX.sym("drift", count), ca.SX.sym("estimate", count)
        errors, earlier = ca.SX.sym("error", len(plant.outputs)), ca.SX.sym("earlier", first)
        told, before = ca.SX.sym("told", first), ca.SX.sym("before", len(plant.inputs))
        now = column(system.x, system.unknowns)
        y = ca.substitute(system.readings, now, column(system.x + drift, earlier, before)) + errors
        self._symbols = (guess, y, told, before)
        point = plant.operating_point
        steady = [point.x, plant.measure(point.x), point.u]
        self._targets = [ca.SX.sym("target", len(values)) for values in steady]
        self.law = law = self._law(context, [*names, *staying])
        law.follows_set_points = ca.depends_on(law.commands, column(*self._targets))
        [law.commands] = ca.substitute([law.commands], self._targets, list(map(column, steady)))
        further = column(drift, guess, errors, earlier, told, before)
        self.flow = Flow(BoxField(system.under(self.law.commands, further), model.coordinates))
        self.reads = ca.depends_on(self.law.commands, drift)
        self.guessed = [
            s for i, s in enumerate(plant.states) if ca.depends_on(self.law.commands, guess[i])
        ]
        self.estimates: Array | None = None
        self._rates = Evaluator(model.field.rates) if self.reads else None
        self._take(model)

    def _take(self, model: Enclosing) -> None:
        self.model, self._any, ranges = model, model.unknowns(), model.system.ranges
        # What is announced is a true value, or the nominal one; both lie in the ranges.
        commands = self._any[:, ranges.shape[1] :]
        self._rest = np.hstack([[-model.errors, model.errors], ranges, ranges, commands])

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
        x = ca.SX(guess)
        for state, (output, gain, offset) in plant.direct.items():
            x[plant.states.index(state)] = (y[plant.outputs.index(output)] - offset) / gain
        faults = len(plant.faults)
        x_set, y_set, u_set = self._targets
        names = list(self.model.assumptions.ranges(plant))
        parameters = {n: told[names.index(n)] for n in self.model.assumptions.parameters}
        u = plant.saturate(x, before, parameters)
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
        return commands, ""

    def drift(self, box: Array) -> Array:
        """How far each state within ``box`` can be from where it was a sample ago, as two rows."""
        if self._rates is None:
            return np.zeros((2, self.model.coordinates.states))
        low, high = self._rates(box, self._any).reshape(2, -1, order="F")
        # The factor allows for rounding.
        return -np.array([np.maximum(high, 0), np.minimum(low, 0)]) * self.model.step * (1 + 1e-9)

    def strides(self, box: Array, samples: int) -> Iterator[Stride]:
        """Steps from one sample to a later one. The drift covers all of the way since the first."""
        drift, first = self.drift(box), self._any.shape[1]

        def unknowns(outer: Array) -> Array:
            return self.unknowns(outer, drift)

        length, count = samples * self.model.step, 1 if samples > 1 else None
        for stride in self.flow.strides(box, length, unknowns, count):
            drift = stride.unknowns[:, first : first + drift.shape[1]]
            yield stride

    def unknowns(self, box: Array, least: Array | None = None) -> Array:
        """The bounds of the flow's unknowns within ``box``, with a drift of at ``least`` that."""
        drift = self.drift(box)
        if least is not None:
            drift = np.array([np.minimum(drift[0], least[0]), np.maximum(drift[1], least[1])])
        guesses = (
            self.model.coordinates.state_bounds(box) if self.estimates is None else self.estimates
        )
        return np.hstack([self._any, drift, guesses, self._rest])
