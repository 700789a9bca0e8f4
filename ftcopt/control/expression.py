"""A control law that the user writes as expressions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca

from ftcopt.control.features import late_outputs
from ftcopt.errors import DesignError, InputError, located
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.settings import Formula
from ftcopt.simulation import Context, Controller, View
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.walking import exposed


class Expression(Controller):
    """Each input is an expression of the states, outputs, parameters and definitions.

    `X.setpoint` is the steady target of a state, output or input X. The name of a fault or
    disturbance is its estimate, and the name of an input its last value. `t` and an observer's
    signals may be used too, though no set can then be designed for the law.
    """

    command: dict[str, Formula] | Formula
    """The expression for each input; with one input, the expression alone."""

    def _laws(self, plant: Plant) -> dict[str, str]:
        if isinstance(self.command, str):
            names = super().driven(plant)
            if len(names) > 1:
                raise InputError('needs one for each input: { NAME = "...", ... }', "command")
            return {names[0]: self.command}
        plant.index("inputs", list(self.command), "command")
        if not self.command or set(self.inputs or self.command) != set(self.command):
            raise InputError("must have an expression for each of its inputs", "command")
        return self.command

    def driven(self, plant: Plant) -> list[str]:
        return list(self._laws(plant))

    def _formulas(self, plant: Plant) -> Formulas:
        texts = {f"command.{target}": text for target, text in self._laws(plant).items()}
        return Formulas(plant, texts, self.observer)

    def needed_states(self, plant: Plant) -> Sequence[str]:
        return self._formulas(plant).needed_states()

    def check(self, context: Context) -> list[Exhibit]:
        self._formulas(context.plant).check(context.observers)
        return []

    def law(self, context: Context, view: View) -> ca.SX:
        return self._formulas(context.plant).values(context.name, view)


@dataclass
class Formulas:
    """Expressions of what the control system knows, each under its key in the study."""

    plant: Plant
    texts: Mapping[str, str]
    observers: Sequence[str]

    def _readings(self) -> set[str]:
        """The names that mean a reading. A late one hides its state, unless it has an observer."""
        plant, late = self.plant, () if self.observers else late_outputs(self.plant)
        return {name for name in plant.outputs if name not in plant.states or name in late}

    def needed_states(self) -> list[str]:
        """The states that they depend on."""
        plant, names = self.plant, set[str]()
        for key, text in self.texts.items():
            with located(key):
                names.update(parse(text).names)
        names -= self._readings()
        terms = column(*(plant.terms[name] for name in names if name in plant.terms))
        return [name for name in plant.states if ca.depends_on(terms, plant.terms[name])]

    def check(self, sources: Collection[str]) -> None:
        """Refuse any name but the plant's, and those of signals that start with a source."""
        plant = self.plant
        groups = (plant.states, plant.inputs, plant.outputs)
        scope = plant.terms | {f"{name}.setpoint": 0 for group in groups for name in group}
        for key, text in self.texts.items():
            with located(key):
                signals = [n for n in parse(text).names if "." in n and n.split(".")[0] in sources]
                parse(text).evaluate({**dict.fromkeys(["t", *signals], 0), **scope})

    def values(self, owner: str, view: View) -> ca.SX:
        """Their values in the ``view`` of the part ``owner``."""
        plant = self.plant
        terms = plant.function(list(plant.terms.values()))
        values = column(plant.call(terms, view.x, view.u, view.f, view.w, view.parameters))
        scope = dict(zip(plant.terms, values.elements(), strict=True))
        scope |= {name: view.y[plant.outputs.index(name)] for name in self._readings()}
        targets = column(view.y_set, view.x_set, view.u_set).elements()
        names = (*plant.outputs, *plant.states, *plant.inputs)
        scope |= {f"{name}.setpoint": value for name, value in zip(names, targets, strict=True)}
        found = []
        for key, text in self.texts.items():
            for name in parse(text).names:
                online = name == "t" or name not in scope or name in plant.inputs
                if online and view.loop is None:
                    raise DesignError(
                        f"the law of {owner!r} uses {name!r}, which is not a function of "
                        "the state, so no set can be computed for it; list other controllers"
                    )
                if name not in scope and view.loop is not None:
                    scope[name] = view.loop.time if name == "t" else view.loop.read(name)
            with located(key):
                found.append(parse(text).evaluate(scope))
        return column(*found) if view.loop is None else exposed(column(*found))
