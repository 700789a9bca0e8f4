"""The real-time iteration: one Gauss-Newton step a sample, and more only while the plan is off.

Each step of the plan is linearised with its collocation points as unknowns, which suits stiff
plants. The QP is solved by passes over the horizon, one pair for each guess of its active
constraints. The first guess is those that the last plan touches, so one pair is usually enough.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.nmpc.condensing import Condensing
from ftcopt.control.nmpc.design import is_condensed
from ftcopt.control.nmpc.equations import HARD, POINTS, SOFT, TOLERANCE, NmpcProblem
from ftcopt.control.nmpc.riccati import Riccati
from ftcopt.control.nmpc.stages import Stages
from ftcopt.solvers.graphs.building import (
    Layout,
    clip,
    eliminated,
    function,
    like,
    only_if,
    until_done,
)
from ftcopt.solvers.optimise import penalty_qp
from ftcopt.solvers.optimise.qp import FAILED, LIMIT, OPTIMAL

ITERATIONS = 40
# The defect that a trial plan may have; it shrinks with each iteration, which ends any cycle.
FUNNEL, NARROWING = 0.3, 0.7
SHARES = 0.5 ** np.arange(8)
# From this iteration on, a plan that obeys the model will do, even if the last step was cut short.
PATIENCE = 12
# A limit holds exactly until its multiplier reaches this; beyond, it gives way at its price.
CEILING = 100.0
# The price of passing a bound on v, which no other limit can outbid. The trace by which a plan
# does pass it is clipped off the command, which then lies exactly on the bound.
BOUND = 1e12
# A row that is this near to its limit at the start is taken as active.
TOUCHING = 1e-6
# A multiplier that marks its row as active, and has no other effect.
TRACE = 1e-12
# The multiplier of a curved row must agree to this share with the one that gave the curvature.
SETTLED = 0.1
# Steps are damped once the cost changes by less than this share, and the defect is not halved.
STALLED, DAMPING = 0.02, 10.0
# How the iterations end.
GOING, CONVERGED, BROKEN, SPENT = 0, 1, -1, -2


class Realtime:
    """``solve``: (guess, last plan, prices, data) -> (plan, prices, summary, status, iterations,
    QP iterations).

    The plan and the data have the branches side by side. ``prices`` holds the sum of the
    multipliers of each constraint. The QP minimises half of each branch's cost, over its share.
    """

    def __init__(self, problem: NmpcProblem, iterations: int | None, work: int | None) -> None:
        self.problem = p = problem
        self._stages = s = Stages(p)
        self._condensed = is_condensed(p.n, p.m, p.N)
        self._sweeps = Condensing(s) if self._condensed else Riccati(s)
        iterations = iterations or ITERATIONS
        self._work = work or iterations * (penalty_qp.ITERATIONS + 1)
        self._plan, self._data = p.symbols(p.tree.size)
        own = p.symbols()
        self._linearise = function("linearise", own, self._sweeps.linearised(*own))
        self._model = like(*self._each(self._linearise, self._plan, self._data))
        self._qp = penalty_qp.PenaltyQp(self._make_newton(), self._penalties(), self._work).solve
        owners, self._curved = (np.tile(rows, p.tree.size) for rows in (s.owners, s.curved))
        self._shares = np.repeat(p.tree.shares, len(s.owners))
        rows = np.arange(len(owners))
        self._totals = ca.DM.triplet(owners, rows, 2 * self._shares, len(p.names), len(rows))
        self._state = Layout(
            done=1,
            count=1,
            work=1,
            damping=1,
            prices=len(p.names),
            summary=p.summary.size,
            plan=self._plan.shape,
            multipliers=len(rows),
        )
        self.solve = self._make_solve(iterations)

    def _each(self, one: ca.Function, *given: Any) -> list[ca.MX]:
        """A function of one branch, for all of them."""
        return one.map(self.problem.tree.size).call(list(given))

    def _make_solve(self, iterations: int) -> ca.Function:
        p, s, prices = self.problem, self._stages, ca.MX.sym("prices", len(self.problem.names))
        multipliers = ca.MX.zeros(len(self._shares))
        if (ends := s.curved * (np.arange(len(s.curved)) >= s.count * p.N)).any():
            # A curved terminal set has one row, so its price gives back its multiplier.
            kept = ca.sparsify(ca.DM(np.eye(len(p.names))[s.owners] * ends[:, None] / 2))
            multipliers = ca.repmat(kept @ prices, p.tree.size, 1)
        last = p.symbols(p.tree.size)[0]
        if p.tree.size > 1:
            # The branches fan out afresh at each sample, so they touch the limits where they did.
            multipliers += TRACE * (self._values(last, self._data) > -TOUCHING)
        first = self._state.join(
            **dict.fromkeys(("done", "count", "work", "damping"), 0),
            prices=prices,
            summary=ca.MX.zeros(p.summary.size),
            plan=self._plan,
            multipliers=multipliers,
        )
        once = self._make_iteration()
        end = self._state.split(
            until_done(once, iterations - 1, once(first, self._data), self._data)
        )
        status = ca.if_else(
            end.done == CONVERGED, OPTIMAL, ca.if_else(end.done == BROKEN, FAILED, LIMIT)
        )
        results = [end.plan, end.prices, end.summary, status, end.count, end.work]
        return function("realtime", [self._plan, last, prices, self._data], results)

    def _penalties(self) -> penalty_qp.Penalties:
        """Each point of a step bears its part of the price, which IPOPT puts on the worst."""
        p, points = self.problem, POINTS * self.problem.tuning.elements

        def table(owners: list[Any], share: float) -> list[tuple[float, float, float]]:
            prices = (share * (HARD if item.hard else SOFT) for item in owners)
            spare = (np.min(item.back_off) / 10 + 5e-8 for item in owners)
            return [(price, CEILING, room) for price, room in zip(prices, spare, strict=True)]

        step = table(p.owners, 1 / points) + [(BOUND, 0.0, 0.0)] * 2 * p.m
        stiffness, ceiling, leeway = np.transpose(step * p.N + table(p.terminal_rows.owners, 1))
        stiffness, ceiling = (
            np.outer(1 / p.tree.shares, own).ravel() for own in (stiffness, ceiling)
        )
        return penalty_qp.Penalties(stiffness, ceiling, np.tile(leeway, p.tree.size))

    def _change(self, plan: ca.MX, data: ca.MX, model: list[ca.MX], prices: list[ca.MX]) -> ca.MX:
        """The change of the plan that minimises the quadratic model with these prices on rows."""
        p, sweeps = self.problem, self._sweeps
        if p.tree.size == 1:
            return sweeps.forward(model, sweeps.backward(plan, data, model, prices)[0], None)
        own, parts = p.symbols(), like(*self._linearise.mx_out())
        rows = [ca.MX.sym("rows", len(self._stages.owners)) for _ in prices]
        backward = function("backward", [*own, *parts, *rows], sweeps.backward(*own, parts, rows))
        columns = (ca.reshape(values, -1, p.tree.size) for values in prices)
        policies, costs = self._each(backward, plan, data, *model, *columns)
        cost = ca.SX.sym("cost", p.m, p.m + 1)
        agreed = function("agreed", [ca.vec(cost)], [eliminated(cost[:, :-1], -cost[:, -1])])
        policy, first = like(backward.mx_out(0))[0], ca.MX.sym("first", p.m)
        forward = function("ahead", [*parts, policy, first], [sweeps.forward(parts, policy, first)])
        return self._each(forward, *model, policies, agreed(costs @ p.tree.shares))[0]

    def _make_newton(self) -> ca.Function:
        p, s = self.problem, self._stages
        prices = [ca.MX.sym("rows", len(s.owners) * p.tree.size) for _ in range(3)]
        # A weight on the lower bounds of v, without a force, holds v near where it was.
        lower = np.isin(s.owners, [p.names.index(name) for name in p.box_names[: p.m]])
        damping = ca.MX.sym("damping")
        weights = prices[0] + damping * np.tile(1.0 * lower, p.tree.size)
        change = self._change(self._plan, self._data, self._model, [weights, *prices[1:]])
        [rows] = self._each(s.changes, self._plan, self._data, change)
        given = [*prices, damping, self._plan, self._data, *self._model]
        return function("newton", given, [ca.vec(change), ca.vec(rows)])

    def _values(self, plan: ca.MX, data: ca.MX) -> ca.MX:
        return ca.vec(self._each(self._stages.values, plan, data)[0])

    def _free(self, plan: ca.MX, data: ca.MX, *model: ca.MX) -> list[ca.MX]:
        """The best plan without constraints, its summary, and whether it keeps them."""
        p = self.problem
        free = plan + self._change(plan, data, list(model), [])
        summary = p.assess(free, data)
        return [free, summary, ca.mmax(p.summary.split(summary).worst) <= 0]

    def _constrained(
        self, state: ca.MX, hint: ca.MX, work: ca.MX, data: ca.MX, *model: ca.MX
    ) -> list[ca.MX]:
        """(plan, summary, error, multipliers, prices, work, sound) from the QP.

        The rows that the plan ``hint`` touches are tried first. The plan is not ``sound`` if the
        QP was cut short, or a multiplier was far from the one that gave its row's curvature.
        """
        p, old = self.problem, self._state.split(state)
        values = self._values(old.plan, data)
        active = old.multipliers > 0
        if p.tree.size == 1:
            touched = values if self._condensed else self._values(hint, data)
            active = ca.logic_or(active, touched > -TOUCHING)
        given = [old.multipliers, old.damping, old.plan, data, *model]
        change, rows, multipliers, spent, solved = self._qp(
            values, active, old.multipliers, self._work - work, *given
        )
        plan = old.plan + ca.reshape(change, old.plan.shape)
        summary = p.assess(plan, data)
        found = p.summary.split(summary)
        error, work = found.defect, work + spent
        if not self._stages.linear:
            gaps = ca.fmax(self._values(plan, data), 0) - ca.fmax(rows, 0)
            error = ca.fmax(error, ca.norm_inf(gaps))
        sound = solved
        if self._curved.any():
            used, due = (
                ca.dot(ca.DM(self._curved * self._shares), own)
                for own in (old.multipliers, multipliers)
            )
            hurried = ca.logic_or(old.count >= PATIENCE, work >= self._work)
            sound *= ca.logic_or(ca.fabs(due - used) <= SETTLED * due, hurried)
        # The multipliers of a trial that was cut short may have any size.
        multipliers = ca.if_else(solved, multipliers, 0)
        return [plan, summary, error, multipliers, self._totals @ multipliers, work, sound]

    def _make_iteration(self) -> ca.Function:
        p, data = self.problem, self._data
        state = ca.MX.sym("state", self._state.size)
        old = self._state.split(state)
        model = self._each(self._linearise, old.plan, data)
        if self._condensed or p.tree.size > 1:
            found = self._constrained(state, old.plan, old.work, data, *model)
        else:
            # A small plant spends most of its time away from all limits, where no row is needed.
            tried = (ca.mmax(old.prices) + old.damping <= 0) * (self._work - old.work > 1)
            given = [old.plan, data, *model]
            free, summary, fits = only_if(
                tried, self._free, given, [old.plan, old.summary, ca.MX(0)]
            )
            defect, work = p.summary.split(summary).defect, old.work + tried
            found = only_if(
                fits == 0,
                self._constrained,
                [state, free, work, data, *model],
                [free, summary, defect, old.multipliers, old.prices, work, fits],
            )
        plan, summary, error, multipliers, prices, work, sound = found
        allowed = FUNNEL * NARROWING**old.count
        plan, summary, done = only_if(
            error > ca.fmax(allowed, TOLERANCE),
            self._shortened,
            [old.plan, plan, allowed, old.count, data],
            [plan, summary, (error <= TOLERANCE) * sound],
        )
        # Without the curvature of the equations, steps can swing for ever about a kink in them.
        last, now = (p.summary.split(own) for own in (old.summary, summary))
        stalled = (ca.fabs(now.cost - last.cost) < STALLED * last.cost) * (
            now.defect > ca.fmax(last.defect / 2, TOLERANCE)
        )
        new = self._state.join(
            damping=old.damping + stalled * (DAMPING + 9 * old.damping),
            done=ca.if_else((done == GOING) * (work >= self._work), SPENT, done),
            count=old.count + 1,
            work=work,
            prices=prices,
            summary=summary,
            plan=plan,
            multipliers=multipliers,
        )
        return function("iteration", [state, data], [new])

    def _shortened(self, old: Any, new: Any, allowed: Any, count: Any, data: Any) -> list[ca.MX]:
        """The longest step from ``old`` towards ``new`` that keeps the defect in the funnel."""
        p = self.problem
        given = p.data.split(data[:, 0])
        low, high = (ca.repmat(side, 1, old.size2()) for side in (given.low, given.high))
        step = ca.vertcat(new[: p.width, :], clip(new[p.width :, :], low, high)) - old
        reach = ca.fmin(1, 4 / ca.mmax(ca.fabs(p.end_of(step))))
        trials = ca.horzcat(old, *(old + share * reach * step for share in SHARES))
        defects = p.assess.map(len(SHARES) + 1)(trials, data)[p.summary.at["defect"], :]
        shares = reach * SHARES[None, :]
        fits = defects[:, 1:] <= ca.fmax((1 - shares / 2) * defects[0], allowed)
        plan = old + ca.fmax(ca.mmax(fits * shares), shares[-1]) * step
        summary = p.assess(plan, data)
        defect = p.summary.split(summary).defect
        done = ca.if_else(defect < 1e300, (defect <= TOLERANCE) * (count >= PATIENCE), BROKEN)
        return [plan, summary, done]
