"""A closed loop as a proof sees it: a vector field with bounded unknowns, and its limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.solvers.graphs.building import column

# Ends the name of an unknown that stands for a fault or disturbance when a sensor last showed it.
AS_READ = " as read"
Box = tuple[Array, Array]


def used(value: ca.SX, x: ca.SX) -> list[int]:
    """The positions of the symbols of ``x`` that ``value`` depends on."""
    return np.flatnonzero(ca.which_depends(column(0, value), x, 1, False)).tolist()


@dataclass(frozen=True, eq=False)
class UncertainFlow:
    """x' = ``velocity``(x, p, held), where p may jump about within ``lower``..``upper``.

    Column k of ``held`` stands for the state as sampled controllers last read it, which they do
    once in ``every``[k] samples.
    The loop is safe where every entry of ``limits`` is <= 0; each is scaled to about unit size.
    ``centre`` is an equilibrium, and ``scale`` and ``time`` are typical sizes. A proof does not
    split the ranges of the last ``unsplit`` unknowns.
    """

    x: ca.SX
    velocity: ca.SX
    centre: Array
    scale: Array
    time: float = 1.0
    p: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    lower: Array = field(default_factory=lambda: np.empty(0))
    upper: Array = field(default_factory=lambda: np.empty(0))
    limits: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    limit_names: Sequence[str] = ()
    held: ca.SX | None = None
    sample_time: float = 0.0
    every: Sequence[int] = (1,)
    unsplit: int = 0

    @property
    def size(self) -> int:
        return int(self.x.numel())

    @property
    def nominal(self) -> Array:
        """The unknowns at zero, or in the middle of a range that does not hold zero."""
        holds_zero = (self.lower <= 0) & (self.upper >= 0)
        return np.where(holds_zero, 0.0, (self.lower + self.upper) / 2)

    @cached_property
    def _read(self) -> list[int]:
        """The entries of ``held``, column by column, that make a difference."""
        if self.held is None:
            return []
        return used(ca.vertcat(self.velocity, self.limits), ca.vec(self.held))

    @property
    def sampled(self) -> list[int]:
        """The states that are read only now and then; one is listed for each of its periods."""
        return [entry % self.size for entry in self._read]

    @property
    def periods(self) -> Array:
        """The time between two readings of each of ``sampled``."""
        return self.sample_time * np.array([self.every[k // self.size] for k in self._read], float)

    def states_in(self, expression: ca.SX) -> list[int]:
        """The states that ``expression`` depends on, as they are now or as they were read."""
        symbols = self.x if self.held is None else ca.vertcat(self.x, ca.vec(self.held))
        return sorted({entry % self.size for entry in used(expression, symbols)})

    def acting_on(self, expression: ca.SX) -> list[int]:
        """The states that ``expression`` uses and, if there is a hold, all that move those."""
        found = self.states_in(expression)
        while self.sampled and found:
            wider = sorted({*found, *self.states_in(self.velocity[found])})
            if wider == found:
                break
            found = wider
        return found

    def ranges(self, box: Box) -> Box:
        """The lower and the upper end of (x, p), for x in ``box``."""
        return np.append(box[0], self.lower), np.append(box[1], self.upper)

    def function(self, expression: ca.SX) -> ca.Function:
        """The function (x, p) -> ``expression``, for a flow that holds nothing."""
        return ca.Function("flow", [self.x, self.p], [ca.densify(expression)])

    def reading(self, seen: ca.SX) -> UncertainFlow:
        """The loop whose controllers see the expressions ``seen`` for the ``sampled`` states."""
        if self.held is None or not self._read:
            return replace(self, held=None)
        results = [self.velocity, self.limits]
        velocity, limits = ca.substitute(results, [ca.vec(self.held)[self._read]], [seen])
        return replace(self, velocity=velocity, limits=limits, held=None)

    def continuous(self) -> UncertainFlow:
        """The loop with its sampled controllers run without pause. It is exact at each sample."""
        return self.reading(self.x[self.sampled, 0])


def flow_of(loop: ClosedLoop, any_input: bool = False) -> UncertainFlow:
    """The loop with its holds; or, with ``any_input``, with all that its actuators could do.

    A sampled law's own states take Euler steps, which a held rate joins up by straight lines.
    """
    plant = loop.plant
    commands, law_rates = ca.SX(loop.commands), ca.SX(loop.law_rates)
    unknowns, lower, upper = [loop.d], [loop.lower], [loop.upper]
    if any_input:
        x, *_, parameters = loop.arguments()
        low, high = plant.input_limits(x, parameters)
        unknowns.append(ca.SX.sym("share", len(plant.inputs)))
        commands = low + unknowns[-1] * (high - low)
        lower.append(np.zeros(len(plant.inputs)))
        upper.append(np.ones(len(plant.inputs)))

    periods = sorted({period for period in loop.periods.values() if period > 0})
    held = ca.SX.sym("held", loop.x.numel(), len(periods))
    own_periods = law_periods(loop)[len(plant.states) :]
    for k, period in enumerate(periods):
        # A fault that a sensor shows may have jumped since it was read.
        stale = column(*(ca.SX.sym(name + AS_READ) for name in loop.uncertain))
        now, then = ca.vertcat(loop.x, loop.d), ca.vertcat(held[:, k], stale)
        for name, index in zip(loop.periods, loop.driven, strict=True):
            if loop.periods[name] == period and not any_input:
                commands[index] = ca.substitute(commands[index], now, then)
        for index in np.flatnonzero(own_periods == period).tolist():
            law_rates[index] = ca.substitute(law_rates[index], now, then)
        unknowns.append(stale)
        lower.append(loop.lower)
        upper.append(loop.upper)

    sampled = replace(loop, commands=commands, law_rates=law_rates)
    velocity, (limits, names) = sampled.rate(), sampled.excess()
    p = ca.vertcat(*unknowns)
    acting = used(ca.vertcat(velocity, limits), p)
    return UncertainFlow(
        x=loop.x,
        velocity=velocity,
        centre=loop.centre,
        scale=loop.scale,
        time=plant.scales.time,
        p=p[acting, 0],
        lower=np.concatenate(lower)[acting],
        upper=np.concatenate(upper)[acting],
        limits=limits,
        limit_names=names,
        held=held if periods else None,
        sample_time=plant.sample_time,
        every=[round(period / plant.sample_time) for period in periods],
    )


def law_periods(loop: ClosedLoop) -> Array:
    """The time between updates of each variable of the loop; 0 for one that flows.

    A law's state has the period of the inputs on which its controller's states act.
    """
    periods, states = np.zeros(len(loop.variables)), len(loop.plant.states)
    owners = np.array([name.partition(".")[0] for name in loop.variables[states:]])
    for period, row in zip(loop.periods.values(), loop.driven, strict=True):
        acting = owners[used(loop.commands[row], loop.x[states:, 0])]
        periods[states:][np.isin(owners, acting)] = period
    return periods
