"""What has failed, as expressions: the announcements, and the verdicts that observers give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.alarms import LISTED, OPEN, REVISED
from ftcopt.simulation import Context, Loop
from ftcopt.simulation.loop.transitions import Transition
from ftcopt.simulation.scenario.faults import announced_faults
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.control import some

Event = Mapping[str, Any]


def any_of(*flags: Any) -> ca.SX:
    """1 if any entry is above zero, else 0."""
    return some(column(*flags) > 0)


class Failures:
    """The counterpart of :class:`Memory` for a rule that is made of transitions.

    ``announced`` counts the faults of each of the ``places``. The transitions in ``heard`` end the
    taking in of a verdict. ``listed`` is set by a list of candidates, for the rule to reset.
    """

    def __init__(self, context: Context, loop: Loop) -> None:
        plant, self._loop = context.plant, loop
        groups = {"actuator": plant.inputs, "sensor": plant.outputs}
        self.places = [(place, name) for place, names in groups.items() for name in names]
        counts = [announced_faults(loop, *place) for place in self.places]
        self.places += [("controller", name) for name in context.controllers]
        self.announced = column(*counts, loop.read(*(f"{n}.failed" for n in context.controllers)))
        self._inputs, self.listed = plant.inputs, loop.setting(0)
        self._blamed = {
            name: loop.setting(np.zeros(len(self.places))) for name in context.observers
        }
        self._isolated = sum(self._blamed.values(), 0 * self.announced)
        self._suspects: list[ca.SX] = []
        self._open: list[ca.SX] = []
        self.heard = [self._listen(name) for name in context.observers]

    def _listen(self, observer: str) -> Transition:
        loop, blamed = self._loop, self._blamed[observer]
        latest, suspects = (loop.setting(np.zeros(len(n))) for n in (self.places, self._inputs))
        self._suspects.append(suspects)
        self._open.append(unsure := loop.setting(0))

        def after(assignments: Sequence[Any], test: Any = None, signal: str = "") -> Transition:
            """After a verdict that passes the test. A signal that says the same is used instead."""
            told = loop.has(signal := f"{observer}.{signal}")

            def hears(event: Event) -> bool:
                own = event["kind"] == "isolated" and event.get("observer") == observer
                return own and bool(told or test is None or test(event))

            return loop.transition(loop.read(signal) if told else 1, assignments, after=hears)

        withdrawn = [(each, each * (1 - latest)) for each in self._blamed.values()]
        after(withdrawn, lambda event: event.get("revised"), REVISED)
        after([(latest, 0), (suspects, 0), (unsure, 0)])
        for i, place in enumerate(self.places):
            this = column(np.eye(len(self.places))[i])
            # The last observer to name something is the one whose estimates count.
            moved = [
                (each, each * (1 - this) + this * (each is blamed))
                for each in self._blamed.values()
            ]
            after([*moved, (latest, latest + this * (1 - self._isolated))], partial(_names, *place))
        for this, name in zip(np.eye(len(self._inputs)), self._inputs, strict=True):
            after(
                [(suspects, suspects + this)],
                partial(_lists, self._inputs, name),
                f"{name}.{LISTED}",
            )
        after([(unsure, 1), (self.listed, 1)], lambda event: event.get("candidates"), OPEN)
        return after([])

    def failed(self, place: str, names: Sequence[str]) -> ca.SX:
        """For each of these, whether it is known to have failed."""
        own = [self.places.index((place, name)) for name in names]
        return column(*(self.announced[i] + self._isolated[i] > 0 for i in own))

    def suspected(self, inputs: Sequence[str]) -> ca.SX:
        """Whether one of these is on a list of candidates that an actuator heads."""
        return any_of(*(each[self._inputs.index(u)] for each in self._suspects for u in inputs))

    @property
    def isolated(self) -> ca.SX:
        """Whether an observer has named anything."""
        return any_of(self._isolated)

    @property
    def unseen(self) -> ca.SX:
        """For each input, whether only an observer has told of its failure."""
        return (self._isolated * (self.announced == 0))[: len(self._inputs), 0]

    def estimated(self, key: str, otherwise: ca.SX) -> ca.SX:
        """The "gain" or "bias" of each input, from the observer that has named it."""
        values = ca.SX(otherwise)
        for observer, blamed in self._blamed.items():
            for i, name in enumerate(self._inputs):
                if self._loop.has(signal := f"{observer}.{name}.{key}"):
                    own = blamed[i] * self.unseen[i]
                    values[i] = ca.if_else(own, self._loop.read(signal), values[i])
        return values

    @property
    def unclear(self) -> ca.SX:
        """Whether a verdict lists candidates, or names an actuator without saying what it does."""
        unsized = (
            blamed[i] * self.unseen[i]
            for observer, blamed in self._blamed.items()
            for i, name in enumerate(self._inputs)
            if not any(self._loop.has(f"{observer}.{name}.{key}") for key in ("gain", "bias"))
        )
        return any_of(*self._open, *unsized)


def _names(place: str, name: str, event: Event) -> bool:
    return bool(event.get(place) == name)


def _lists(inputs: Sequence[str], name: str, event: Event) -> bool:
    candidates = list(event.get("candidates") or ())
    return name in candidates and candidates[0] in inputs
