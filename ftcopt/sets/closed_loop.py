"""A plant under given laws: all that the design of a set gets to see."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import unknown
from ftcopt.plant import Plant
from ftcopt.plant.symbolic import limit_bounds
from ftcopt.solvers.graphs.building import column


@dataclass(frozen=True)
class ClosedLoop:
    """x' = rate(x, d), at rest at ``centre`` when d is ``nominal``.

    ``x`` holds the symbols of ``variables``: the plant's states, then those of the laws, whose
    rates are ``law_rates``. ``d`` holds the symbols of ``uncertain``: every fault, every
    disturbance, then the parameters that were given a range; they lie in ``lower`` to ``upper``.
    ``commands`` has an entry for every input, constant for those that are not ``driven``.
    ``periods`` gives the time for which each driven input is held, 0 for a continuous law.
    ``hints`` holds what each controller put in its view's ``hint``.
    """

    plant: Plant
    controllers: tuple[str, ...]
    variables: tuple[str, ...]
    x: ca.SX
    centre: Array
    scale: Array
    uncertain: tuple[str, ...]
    d: ca.SX
    nominal: Array
    lower: Array
    upper: Array
    commands: ca.SX
    law_rates: ca.SX
    periods: dict[str, float]
    hints: dict[str, Any]
    assumptions: tuple[str, ...]
    # The largest errors of readings, where the study bounds them, and (x, d, errors) -> commands.
    _noise: dict[str, float] = field(default_factory=dict, kw_only=True)
    _noisy_law: ca.Function | None = field(default=None, kw_only=True)

    @property
    def driven(self) -> list[int]:
        """The positions of the inputs that a law drives."""
        return self.plant.index("inputs", list(self.periods))

    def arguments(self, saturated: bool = True, commands: ca.SX | None = None) -> tuple[Any, ...]:
        """(x, u, f, w, parameters) for the plant's methods."""
        plant, d = self.plant, self.d.elements()
        faults, both = len(plant.faults), len(plant.faults) + len(plant.disturbances)
        parameters = dict(zip(self.uncertain[both:], d[both:], strict=True))
        x, u = self.x[: len(plant.states)], self.commands if commands is None else commands
        f, w = column(*d[:faults]), column(*d[faults:both])
        return x, plant.saturate(x, u, parameters) if saturated else u, f, w, parameters

    def rate(self, saturated: bool = True, commands: ca.SX | None = None) -> ca.SX:
        """x' with the laws acting continuously, or with other ``commands``, such as held ones."""
        flow = self.plant.derivative(*self.arguments(saturated, commands))
        return ca.vertcat(flow, self.law_rates)

    def excess(self, actuators: bool = False) -> tuple[ca.SX, list[str]]:
        """Rows that are <= 0 within the safety limits, in units of their scales, and their names.

        With ``actuators``, the commands must also stay within their limits, unclipped.
        """
        plant = self.plant
        x, u, f, w, parameters = self.arguments(saturated=not actuators)
        values = plant.limited(x, u, f, w, parameters).elements()
        sides = (column(side).elements() for side in limit_bounds(plant, parameters))
        bounded = list(zip((limit.name for limit in plant.limits), values, *sides, strict=True))
        low, high = plant.input_limits(x, parameters)
        if actuators:
            bounded += [(plant.inputs[i], u[i], low[i], high[i]) for i in self.driven]
        rows, names = [ca.SX(0, 1)], []
        for name, value, least, most in bounded:
            for side, sign, bound in (("min", -1, ca.SX(least)), ("max", 1, ca.SX(most))):
                if not (bound.is_constant() and np.isinf(float(bound))):
                    rows.append(sign * (value - bound) / plant.scales.named[name])
                    names.append(f"{name} {side}")
        return ca.vertcat(*rows), names

    def function(self, *values: ca.SX) -> ca.Function:
        """The function (x, d) -> ``values``."""
        return ca.Function("closed_loop", [self.x, self.d], [ca.densify(v) for v in values])


def positions(loop: ClosedLoop, names: Iterable[str], key: str) -> list[int]:
    """Where the states that a study names under ``key`` are among the loop's variables."""
    for name in names:
        if name not in loop.variables:
            raise unknown("state", name, loop.variables, key)
    return [loop.variables.index(name) for name in names]
