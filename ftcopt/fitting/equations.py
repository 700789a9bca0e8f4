"""The plant at one moment, as a function of its variables q and its free parameters p.

q holds the states x, the algebraic variables z, and the value d that leaves each dead time:

    x' = f(q, u, p),    0 = g(q, u, p),    d(t) = v(q, u, p)(t - lag(p)),    y = h(q, u, p)

So a dead time is exact here, and not the Padé approximation that methods design on.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.solvers.graphs.building import column, function


class Equations:
    """``values`` maps (q, inputs and disturbances, p) to f, g, v and h, stacked.

    ``slopes`` gives the entries of their Jacobian by q, at ``pattern``, and then that by p.
    ``rest`` is q at the operating point, ``scale`` its scale, and ``limits`` are the inputs' there.
    """

    def __init__(self, plant: Plant, free: Sequence[str]) -> None:
        self.plant, self.free, ode = plant, list(free), plant.ode
        self.names = [*ode.declared, *ode.algebraic, *(item.states[0] for item in ode.dead_times)]
        self.size, self.states = len(self.names), len(ode.declared)
        self.first_delayed = self.states + len(ode.algebraic)
        self.started = np.r_[: self.states, self.first_delayed : self.size]
        """The entries of q that no equation fixes at the start: x, and the past of each d."""
        self.guess = np.array([plant.parameters[name] for name in free])
        self._own = plant.index("states", self.names)

        q, p = ca.SX.sym("q", self.size), ca.SX.sym("p", len(free))
        u, w = ca.SX.sym("u", len(plant.inputs)), ca.SX.sym("w", len(plant.disturbances))
        x, changes = ca.SX.zeros(len(plant.states)), dict(zip(free, p.elements(), strict=True))
        x[self._own] = q
        point = (x, column(plant.saturate(x, u, changes)), None, w, changes)
        terms = plant.balances[: self.first_delayed] + [plant.term(d.value) for d in ode.dead_times]
        outputs = column(plant.measure(*point))
        values = column(plant.call(plant.function(terms), *point), outputs)
        slopes, arguments = ca.jacobian(values, q), [q, column(u, w), p]
        self.pattern = tuple(np.array(side, dtype=int) for side in slopes.sparsity().get_triplet())
        self.values = function("values", arguments, [values])
        self.slopes = function(
            "slopes", arguments, [column(*slopes.nonzeros()), ca.jacobian(values, p).T]
        )
        times = plant.function([plant.term(item.time) for item in ode.dead_times])
        lags = column(plant.call(times, *point))
        self.lags = function("lags", [p], [lags, ca.jacobian(lags, p)])
        self.is_lag = [ca.depends_on(lags, each) for each in p.elements()]
        self.is_whole_lag = [any(d.time.strip() == name for d in ode.dead_times) for name in free]
        self.modelled = np.array([ca.depends_on(y, column(q, p)) for y in outputs.elements()])
        """Whether each output says anything of the model, as a logged input does not."""
        moving = column(u, w, q[self.states : self.first_delayed, 0])
        jumps = ca.depends_on(values[self.states : self.first_delayed, 0], column(u, w))
        self.jumping = np.array(
            [ca.depends_on(y, moving if jumps else column(u, w)) for y in outputs.elements()]
        )
        """Whether each output may jump with an input."""
        rest = plant.operating_point
        self.rest, self.scale = rest.x[self._own], plant.scales.x[self._own]
        self.nominal = np.append(rest.u, np.zeros(len(plant.disturbances)))
        self.limits = plant.input_limits(rest.x)

    def _near_rest(self) -> tuple[Array, Array]:
        """Arguments off the operating point, where no term vanishes by chance."""
        shares = np.linspace(0.01, 0.02, self.size)
        nudges = 0.01 * np.append(self.plant.scales.u, self.plant.scales.w)
        return self.rest + shares * self.scale, self.nominal + nudges

    def is_defined_at_zero(self, i: int) -> bool:
        """Whether the equations hold with that parameter at 0, as they do not for a volume."""
        p = np.where(np.arange(len(self.free)) == i, 0.0, self.guess)
        found = [self.values(*self._near_rest(), p), *self.slopes(*self._near_rest(), p)]
        return all(matrix.is_regular() for matrix in found)

    def natural_size(self, i: int) -> float:
        """The change of a parameter that moves a state or an output by about its scale."""
        entries, by_p = self.slopes(*self._near_rest(), self.guess)
        rows, columns = self.pattern
        terms = np.abs(entries.full().ravel()) * self.scale[columns]
        sizes, effects = np.bincount(rows, terms, by_p.size2()), np.abs(by_p.full()[i])
        felt = (sizes > 0) & (effects > 0) & np.isfinite(sizes + effects)
        return float((sizes[felt] / effects[felt]).min()) if felt.any() else 1.0
