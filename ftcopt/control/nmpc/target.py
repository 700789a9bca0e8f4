"""The steady state to aim for: the set point if it can be held, else the nearest that can."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.nmpc.equations import NmpcProblem
from ftcopt.solvers.graphs.building import (
    Layout,
    column,
    function,
    like,
    only_if,
    peak,
    shared,
    until_done,
)
from ftcopt.solvers.graphs.generated import RARE
from ftcopt.solvers.optimise.qp import OPTIMAL, qp_function

ITERATIONS = 40
# A step this short leaves an error of about its square.
CONVERGED = 1e-3
# The weight that keeps what is not tracked near its set point.
TIE = 1e-6
MOST_BEND = 300.0
# The gap that is reported where there is no steady state.
NO_STEADY_STATE = 1e9


class Target:
    """Minimises the tracked variables' scaled errors subject to z' = 0 and all the constraints.

    ``find`` maps (the last result, the aim, whether to try afresh) to a ``result``. In that,
    ``done`` is 1 if it converged and -1 if there is no steady state; ``shift`` is (z, v) less the
    set point; ``errors`` are in units of ``bands``, and ``gap`` is the greatest of them.
    ``unsafe`` is set where no steady state keeps the constraints, so that they had to give.
    ``bend`` is the further damping that the search has found it needs.
    A batch has no steady state, and aims for the set point itself. A search that is cut short
    after the ``most`` iterations goes on at the next step.
    """

    def __init__(self, problem: NmpcProblem, bands: Mapping[str, float], most: int | None) -> None:
        self.problem, self.bands = problem, dict(bands)
        p, count = problem, len(bands)
        self.aim = Layout(point=p.n + p.m, values=count, low=p.m, high=p.m, theta=p.theta.numel())
        self.result = Layout(
            done=1, gap=1, unsafe=1, errors=count, shift=p.n + p.m, anchor=p.n + p.m, bend=1
        )
        last, aim = ca.MX.sym("last", self.result.size), ca.MX.sym("aim", self.aim.size)
        afresh = ca.MX.sym("afresh")
        if p.batch:
            itself = ca.MX(ca.DM(np.eye(self.result.size)[0]))
            self.find = function("target", [last, aim, afresh], [itself])
            return
        once = self._make_iteration()
        found = until_done(once, min(most or ITERATIONS, ITERATIONS) - 1, once(last, aim), aim)
        search = function("search", [last, aim], [found])

        def again(found: ca.MX, aim: ca.MX) -> list[ca.MX]:
            other = search(0, aim)
            better = (other[0] > 0) * ca.logic_or(found[0] <= 0, other[1] < found[1] - 0.1)
            return [ca.if_else(better, other, found)]

        # A search that goes on from where it was could stay on a far branch of steady states.
        found = search(last, aim)
        [found] = only_if(afresh * (found[1] > 1), again, [found, aim], [found])
        self.find = function("target", [last, aim, afresh], [found])

    def _make_iteration(self) -> ca.Function:
        """The matrices stay whole, so the graph of a large plant is as sparse as its equations."""
        p, scales = self.problem, self.problem.plant.scales.named
        last, given = ca.SX.sym("last", self.result.size), ca.SX.sym("aim", self.aim.size)
        old, aim, y = self.result.split(last), self.aim.split(given), column(p.z, p.v)
        tracked = column(*(p.reading(name) / scales[name] for name in self.bands))
        rows = column(*(f(p.z, p.v, p.theta) for f, _ in (p.path_rows, p.terminal_rows)))
        parts = [part for v in (tracked, p.rate, rows) for part in (v, ca.jacobian(v, y))]
        here = aim.point + old.shift
        reached, C, rate, F, row, G = ca.Function("steady", [y, p.theta], parts)(here, aim.theta)
        error, free = reached - aim.values, np.full(p.n, np.inf)
        # Damping in proportion to the error makes up for the curvature that Gauss-Newton omits.
        damping = TIE + 0.1 * (1 + old.bend) * ca.fmin(ca.norm_inf(error), 1) * (old.gap > 0)
        # Slacks beside so light a weight would be lost in rounding, so they get a heavier one.
        damping = ca.fmax(damping, 0.01 * old.unsafe)
        H, slope = C.T @ C + damping * ca.SX.eye(y.numel()), C.T @ error + TIE * old.shift
        bounds = column(-free, aim.low - here[p.n :]), column(free, aim.high - here[p.n :])
        found = [H, column(slope), F, column(rate), G, column(row), *bounds]
        problem = ca.Function("target_qp" + RARE, [last, given], shared(found))

        step, status, slack = ca.SX.sym("step", y.numel()), ca.SX.sym("status"), ca.SX.sym("slack")
        bands = np.array([band / scales[name] for name, band in self.bands.items()])
        new = self._moved(old, step, status == OPTIMAL, slack > 1e-6, (error + C @ step) / bands)
        moved = function("target_moved" + RARE, [last, given, step, status, slack], [new])

        both = like(last, given)
        qp = problem(*both)
        own = [ca.MX.sym("part", part.sparsity()) for part in qp]
        strict, relaxed = (
            function("target_solve", own, self._solved(eased, *own)) for eased in (False, True)
        )
        solve = ca.Function.if_else("target_choice", relaxed, strict)
        unsafe = both[0][self.result.at["unsafe"]]
        return function("target_step", both, [moved(*both, *solve(unsafe, *qp))])

    def _solved(self, eased: bool, *qp: ca.MX) -> list[ca.MX]:
        """The step, the QP's status and the greatest slack. Rows have slack if it is ``eased``."""
        p, (H, slope, F, rate, G, row, low, high) = self.problem, qp
        relief = p.slack_columns(p.path_rows.owners + p.terminal_rows.owners)
        relief = relief if eased else ca.DM(relief.size1(), 0)
        size, slacks = slope.numel(), relief.size2()
        rate, far = self._mixing @ rate, np.full(slacks, np.inf)
        A = ca.blockcat(self._mixing @ F, ca.MX(p.n, slacks), G, -relief)
        step, _, _, status, _ = qp_function(size + slacks, A.size1())(
            ca.diagcat(H, ca.DM.eye(slacks)),
            ca.vertcat(slope, ca.DM.zeros(slacks)),
            A,
            ca.vertcat(-rate - 1e-10, ca.DM(np.full(row.numel(), -np.inf))),
            ca.vertcat(-rate + 1e-10, -row),
            ca.vertcat(low, ca.DM(-far)),
            ca.vertcat(high, ca.DM(far)),
        )
        return [step[:size], status, ca.mmax(ca.vertcat(0, relief @ step[size:, :]))]

    @cached_property
    def _mixing(self) -> ca.DM:
        """Makes the equations orthonormal, so no slow balance hides behind two fast ones."""
        p = self.problem
        y = column(p.z, p.v)
        slope = ca.Function("slope", [y, p.theta], [ca.jacobian(p.rate, y)])(0, 0).full()
        lengths = np.linalg.norm(slope, axis=1)
        lengths[lengths == 0] = 1 / p.plant.scales.time
        turn, values, _ = np.linalg.svd(slope / lengths[:, None], full_matrices=False)
        values = np.where(values > 1e-10, values, 1.0)
        mixing = turn.T / values[:, None] / lengths if values.min() < 0.05 else np.diag(1 / lengths)
        return ca.sparsify(ca.DM(mixing))

    def _moved(self, old: Any, step: ca.SX, good: ca.SX, unsafe: ca.SX, errors: ca.SX) -> ca.SX:
        """The result after a QP that gave this ``step``, or that was not ``good``."""
        shift, length = old.shift, peak(ca.fabs(step))
        # Where the steady gain changes sign, steps swing across that point unless damped more.
        last_step = shift - old.anchor
        swings = (old.done == 0) * (ca.dot(step, last_step) < -0.5 * ca.sumsqr(last_step))
        bend = ca.if_else(length < CONVERGED, old.bend, 0.7 * old.bend)
        moved = self.result.join(
            bend=ca.if_else(swings, ca.fmin(3 * old.bend + 2, MOST_BEND), bend),
            done=length < CONVERGED,
            gap=peak(ca.fabs(errors)),
            unsafe=unsafe,
            errors=errors,
            anchor=shift,
            shift=shift + step * ca.fmin(1, ca.fmax(0.5, ca.norm_inf(shift)) / length),
        )
        # A step may land where the equations are flat or undefined; then go back half of it.
        back = self.result.join(**vars(old) | {"done": 0, "shift": (shift + old.anchor) / 2})
        none = column(-1, NO_STEADY_STATE, np.zeros(self.result.size - 2))
        none = ca.if_else(ca.norm_inf(shift - old.anchor) > CONVERGED, back, none)
        relaxed = self.result.join(**vars(old) | {"done": 0, "unsafe": 1})
        return ca.if_else(good, moved, ca.if_else(old.unsafe, none, relaxed))
