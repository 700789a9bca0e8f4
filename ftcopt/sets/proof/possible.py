"""The states that a loop can really be in, so that a check by simulation starts from no others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.sampling import EdgeRays
from ftcopt.sets.shapes.level_shells import Batch
from ftcopt.solvers.graphs.building import clip, column

# In units of the scales, the Newton step below which a point fits its equations.
FITS, ITERATIONS = 1e-9, 30


class PossibleStates:
    """Completes points with the variables that the others fix.

    Algebraic variables solve their equations, and each dead time is full of what enters it now,
    but for inputs that had moved only by a share of their present commands. The points take these
    shares from ``pasts`` in turn. ``loop`` has a further variable for each actuator with a rate
    limit, which is at its command.
    """

    def __init__(self, loop: ClosedLoop, pasts: Sequence[float] = (1.0,)) -> None:
        plant, self._size, self._pasts = loop.plant, len(loop.variables), pasts
        self._led = slice(len(plant.ode.declared), len(plant.states))
        self._slow = [i for i in loop.driven if plant.inputs[i] in plant.ode.rates]
        self.loop = _slewing(loop, self._slow)
        self.fixed = np.arange(len(self.loop.variables)) >= self._size
        self.fixed[self._led] = True
        self._newton = None
        if not self.fixed.any():
            return
        point, scale = loop.arguments(), loop.scale[self._led]
        share, rest = ca.SX.sym("past"), plant.operating_point.u
        earlier = loop.arguments(commands=rest + share * (loop.commands - rest))
        rows, count = plant.balances[self._led], len(plant.ode.algebraic)
        g = column(
            plant.call(plant.function(rows[:count]), *point),
            plant.call(plant.function(rows[count:]), *earlier),
        )
        g, sent = ca.substitute([g, point[1]], [loop.d], [column(loop.nominal)])
        self._sent = Batch([loop.x], [sent])
        if g.numel():
            slopes = ca.jacobian(g, loop.x[self._led])
            at_rest = ca.Function("slopes", [loop.x, share], [slopes])(loop.centre, 1).full()
            misfit = ca.norm_2(ca.sparsify(np.linalg.pinv(at_rest * scale, 0)) @ g)
            self._newton = Batch([loop.x, share], [ca.solve(slopes, g), misfit])

    def __call__(self, points: Array) -> Array:
        """The ``points``, one a row, completed; NaN where the equations have no solution."""
        if not self.fixed.any():
            return points
        x = points[:, : self._size].copy()
        if self._newton is not None:
            with np.errstate(all="ignore"):
                self._solve(self._newton, x)
        return np.hstack([x, self._sent(x)[0][:, self._slow, 0]])

    def _solve(self, newton: Batch, x: Array) -> None:
        """Newton's method in place, with each point's step halved until its misfit falls."""
        led, damping = self._led, np.ones(len(x))
        pasts = np.resize(self._pasts, (len(x), 1))
        step, misfit = (part[:, :, 0] for part in newton(x, pasts))
        for _ in range(ITERATIONS):
            left = ~(np.abs(step) <= FITS * (self.loop.scale[led] + np.abs(x[:, led]))).all(axis=1)
            if not (going := np.flatnonzero(left & np.isfinite(step).all(axis=1))).size:
                break
            trial = x[going]
            trial[:, led] -= damping[going, None] * step[going]
            further, after = (part[:, :, 0] for part in newton(trial, pasts[going]))
            good = (after < misfit[going])[:, 0]
            taken = going[good]
            x[taken], step[taken], misfit[taken] = trial[good], further[good], after[good]
            damping[going] = np.where(good, np.minimum(2 * damping[going], 1), damping[going] / 4)
        x[left] = np.nan

    def rays(
        self, margin: Callable[[Array], Array], centre: Array, scale: Array, count: int
    ) -> EdgeRays:
        """Rays to the edge of a set, along which only the free variables are drawn at random."""
        free = np.where(self.fixed, 0.0, scale)
        return EdgeRays(margin, centre, free, count, self if self.fixed.any() else None, self.fixed)


def _slewing(loop: ClosedLoop, slow: list[int]) -> ClosedLoop:
    """The loop with a position for each of these actuators. A lag stands for its law's hold."""
    if not slow:
        return loop
    plant, sent = loop.plant, loop.arguments()[1]
    names, commands = [plant.inputs[i] for i in slow], ca.SX(loop.commands)
    positions = ca.SX.sym("position", len(slow))
    rates = ca.DM([plant.ode.rates[name] for name in names])
    lags = ca.DM([max(loop.periods[name], plant.sample_time) / 2 for name in names])
    commands[slow] = positions
    return replace(
        loop,
        variables=(*loop.variables, *(f"{name}.sent" for name in names)),
        x=column(loop.x, positions),
        centre=np.append(loop.centre, plant.operating_point.u[slow]),
        scale=np.append(loop.scale, plant.scales.u[slow]),
        commands=commands,
        law_rates=column(loop.law_rates, clip((sent[slow] - positions) / lags, -rates, rates)),
        periods=loop.periods | dict.fromkeys(names, 0.0),
    )
