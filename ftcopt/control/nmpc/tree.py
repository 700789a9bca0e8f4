"""The scenario tree of multi-stage MPC (Lucia, Finkler and Engell, 2013), which branches once.

A branch keeps one value of each uncertain quantity for the whole plan. All branches share the
first move. The first branch is the model that the controller would use without a tree.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.predictive.knowledge import Knowledge
from ftcopt.plant import Plant
from ftcopt.simulation import View
from ftcopt.solvers.graphs.building import column

# Beyond this many quantities, only the corners of their box join the first branch.
MOST_COMBINED = 3
# Where the errors of the model are learned, the other branches together get this share of the cost.
OTHERS = 0.01
ESTIMATE, LOW, HIGH = range(3)


def combinations(choices: list[list[int]]) -> list[tuple[int, ...]]:
    """For each branch, which of its ``choices`` each quantity takes."""
    if len(choices) <= MOST_COMBINED:
        return list(itertools.product(*choices))
    ends = (own[-2:] for own in choices)
    return list(dict.fromkeys([(ESTIMATE,) * len(choices), *itertools.product(*ends)]))


class Tree:
    """``view`` and ``drift`` are those of the knowledge, with symbols where the branches differ.

    ``ends`` has the range of each quantity that the branches span, and ``shares`` their weights in
    the cost. Without uncertain quantities there is one branch.
    """

    def __init__(self, settings: NmpcSettings, known: Knowledge) -> None:
        plant, names = known.plant, list(settings.uncertain)
        symbols = {name: ca.SX.sym(name) for name in names}
        self.view, self.drift = _with(plant, known.view, symbols), known.drift
        best = {name: _value(plant, known.view, name) for name in names}
        self.ends = {
            k: known.narrowed(k, own.min, own.max) for k, own in settings.uncertain.items()
        }
        options = [(best[name], *self.ends[name]) for name in names]
        # An end at which the estimate stays for good would repeat a branch.
        choices = [
            [i for i, value in enumerate(own) if i == ESTIMATE or not _same(value, own[ESTIMATE])]
            for own in options
        ]
        self._symbols = column(*symbols.values())
        self._branches = [
            column(*(own[i] for own, i in zip(options, taken, strict=True)))
            for taken in combinations(choices)
        ]
        self.size = len(self._branches)
        self.shares = np.full(self.size, 1 / self.size)
        if self.size > 1 and not known.drift.is_zero():
            # Any compromise between the branches would leave the offset that learning removes.
            self.shares = np.append(1 - OTHERS, np.full(self.size - 1, OTHERS / (self.size - 1)))
            self.drift = ca.SX.sym("drift", len(plant.states))
            # What was learned may be the very fault that the other branches stand for.
            drifts = [known.drift, *[0 * known.drift] * (self.size - 1)]
            self._symbols = column(self._symbols, self.drift)
            self._branches = list(map(column, self._branches, drifts))

    def each(self, value: ca.SX) -> ca.SX:
        """A column of expressions as it is on each branch, side by side."""
        return ca.horzcat(*(ca.substitute(value, self._symbols, own) for own in self._branches))

    def strictest(self, value: ca.SX, stricter: Callable[[Any, Any], Any]) -> ca.SX:
        """Limits that depend on the uncertain quantities, as they hold on every branch."""
        found, *others = ca.horzsplit(self.each(value))
        for other in others if ca.depends_on(value, self._symbols) else ():
            found = stricter(found, other)
        return found


def _same(first: ca.SX, second: ca.SX) -> bool:
    return first.is_constant() and second.is_constant() and float(first) == float(second)


def _value(plant: Plant, view: View, name: str) -> ca.SX:
    named = zip(
        (*plant.faults, *plant.disturbances), column(view.f, view.w).elements(), strict=True
    )
    return ca.SX({**plant.parameters, **view.parameters, **dict(named)}[name])


def _with(plant: Plant, view: View, values: Mapping[str, ca.SX]) -> View:
    f, w = (
        column(*(values.get(name, old) for name, old in zip(names, own.elements(), strict=True)))
        for names, own in ((plant.faults, view.f), (plant.disturbances, view.w))
    )
    parameters = {name: value for name, value in values.items() if name in plant.parameters}
    return replace(view, f=f, w=w, parameters={**view.parameters, **parameters})
