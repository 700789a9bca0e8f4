"""The real-time iteration: one Gauss-Newton step a sample, and more only while the plan is off.

Each step of the plan is linearised with its collocation points as unknowns, which suits stiff
plants. A Riccati sweep gives the best plan without constraints as v = gains [z; v before; 1; c],
in which the cost is |c|² plus a constant. Condensing on c keeps the QP well conditioned on unstable
plants. The cheapest answer that satisfies every constraint is taken: c = 0, a QP with the
nearest constraints at each place, or the QP with all constraints and their slacks.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.nmpc.equations import FAR, SOFT, TOLERANCE, NmpcProblem
from ftcopt.solvers.graphs.building import (
    Layout,
    clip,
    column,
    eliminated,
    function,
    only_if,
    peak,
    until_done,
)
from ftcopt.solvers.optimise.qp import FAILED, INACCURATE, LIMIT, OPTIMAL, qp_function

ITERATIONS = 40
# The defect that a trial plan may have; it shrinks with each iteration, which ends any cycle.
FUNNEL, NARROWING = 0.3, 0.7
SHARES = 0.5 ** np.arange(8)
# From this iteration on, a plan that obeys the model will do, even if the last step was cut short.
PATIENCE = 12


class Realtime:
    """``solve``: (plan, price, data) -> (plan, price, summary, status, iterations).

    ``price`` is the multiplier of a curved terminal set, which gives the next step its curvature.
    """

    def __init__(self, problem: NmpcProblem, iterations: int | None) -> None:
        self.problem = p = problem
        self._now = ca.SX.sym("now", p.width + p.m)
        self._points = ca.SX.sym("points", p.width, p.n + p.m + 1)
        self._gains = ca.SX.sym("gains", p.m, p.n + 2 * p.m + 1)
        self._imposed = ca.SX.sym("imposed", len(p.owners))
        self._sweep, self._rollout = self._make_sweep(), self._make_rollout()
        shape = (p.width + p.m, p.N)
        self._state = Layout(done=1, count=1, price=1, summary=p.summary.size, plan=shape)
        once = self._make_iteration()
        plan, data = p.symbols()
        price = ca.MX.sym("price")
        summary = ca.MX.zeros(p.summary.size)
        first = self._state.join(done=0, count=0, price=price, summary=summary, plan=plan)
        state = once(first, data)
        end = self._state.split(until_done(once, (iterations or ITERATIONS) - 1, state, data))
        status = ca.if_else(end.done > 0, OPTIMAL, ca.if_else(end.done < 0, FAILED, LIMIT))
        results = [end.plan, end.price, end.summary, status, end.count]
        self.solve = function("realtime", [plan, price, data], results)

    def _make_sweep(self) -> ca.Function:
        """(plan, price, data) -> (points, gains); a step's points are points [z; v; 1]."""
        p, now = self.problem, self._now
        n, m, both = p.n, p.m, p.n + p.m
        defects = p.step_defects(p.z, now, p.theta)
        slopes = ca.jacobian(defects, now)
        right = ca.horzcat(
            ca.jacobian(defects, p.z), slopes[:, p.width :], ca.substitute(defects, p.z, 0)
        )
        points = -eliminated(slopes[:, : p.width], right)
        points[:, -1] += now[: p.width] - points[:, n:both] @ now[p.width :]

        value, wanted = ca.SX.sym("value", both, both + 1), ca.SX.sym("wanted", both)
        P, slope = ca.triu2symm(ca.triu(value[:, :both])), value[:, both]
        ahead = ca.vertcat(p.end_of(points), ca.horzcat(ca.SX(m, n), ca.SX.eye(m), ca.SX(m, 1)))
        moved = P @ ahead
        moved[:, -1] += slope
        H = ahead[:, :both].T @ moved
        H[:, :both] = ca.triu2symm(ca.triu(H[:, :both] + ca.diagcat(p.Q, p.R + p.S)))
        H[:, -1] -= ca.diagcat(p.Q, p.R) @ wanted
        root = eliminated(ca.chol(ca.densify(H[n:, n:both])), ca.SX.eye(m))
        W = root.T @ ca.horzcat(H[n:, :n], -p.S, H[n:, -1])
        own = ca.horzcat(ca.diagcat(H[:n, :n], p.S), ca.vertcat(H[:n, -1], ca.SX(m, 1)))
        before = own - W[:, :both].T @ W
        upper = ca.horzcat(ca.triu(before[:, :both]), before[:, both])
        gains = root @ ca.horzcat(-W, ca.SX.eye(m))
        results = [ca.vec(part) for part in (upper, points, gains)]
        step = function("riccati", [ca.vec(value), now, wanted, p.theta], results)

        plan, data = p.symbols()
        price, given = ca.MX.sym("price"), p.data.split(data)
        curved = price * self._curvature()
        last = ca.MX.zeros(both, both + 1)
        last[:n, :n] = p.P + curved
        last[:n, both] = -p.P @ given.wanted[:n, -1] - curved @ p.end_of(plan)[:, -1]
        many = step.mapaccum(p.N, {"base": -1})
        _, *found = many(ca.vec(last), plan[:, ::-1], given.wanted[:, :-1][:, ::-1], given.theta)
        return function("sweep", [plan, price, data], [part[:, ::-1] for part in found])

    def _curvature(self) -> ca.DM:
        p = self.problem
        total = ca.sum1(column(0, p.terminal_rows.values(p.z, 0, 0)))
        bend = np.nan_to_num(ca.Function("bend", [p.z], [ca.hessian(total, p.z)[0]])(0).full())
        values, vectors = np.linalg.eigh(bend)
        return ca.DM(vectors * np.maximum(values, 0) @ vectors.T)

    def _advance(self, state: ca.SX, c: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The column of the plan, and the next (z, v before), by the linearised model."""
        p = self.problem
        v = self._gains @ column(state, 1, c)
        points = self._points @ column(state[: p.n], v, 1)
        return column(points, v), column(p.end_of(points), v)

    def _make_rollout(self) -> ca.Function:
        """(points, gains, c, data) -> plan."""
        p = self.problem
        state, c = ca.SX.sym("state", p.n + p.m), ca.SX.sym("c", p.m)
        arguments = [ca.vec(self._points), ca.vec(self._gains), c]
        step = function("forward", [state, *arguments], self._advance(state, c)[::-1])
        given, data = [ca.MX.sym("v", a.numel(), p.N) for a in arguments], p.symbols()[1]
        plan = step.mapaccum(p.N, {"base": -1})(data[: p.n + p.m], *given)[1]
        return function("rollout", [*given, data], [plan])

    def _starts(self, plan: ca.MX, data: ca.MX) -> ca.MX:
        """(z, v before) at the start of each step."""
        p = self.problem
        return ca.horzcat(data[: p.n + p.m], plan[p.width - p.n :, : p.N - 1])

    def _rows(self, start: ca.SX, now: ca.SX) -> ca.SX:
        """A step's rows. Those that are not imposed hold with room to spare."""
        p = self.problem
        rows = p.step_rows(start[: p.n], now, p.theta)
        return rows if p.imposed.all() else rows * self._imposed - FAR * (1 - self._imposed)

    def _linear_rows(self, start: ca.SX, new: ca.SX, old: ca.SX) -> tuple[ca.SX, ca.SX]:
        """A step's rows at (start, new), linearised at (``old``, now); and as they were there."""
        p = self.problem
        rows, about = self._rows(old, self._now), column(old[: p.n], self._now)
        return rows + ca.jacobian(rows, about) @ (column(start[: p.n], new) - about), rows

    @cached_property
    def _compare(self) -> ca.Function:
        """For each step: the worst of its linearised rows, and their gap to the true ones."""
        p = self.problem
        state, before = (ca.SX.sym(name, p.n + p.m) for name in ("state", "before"))
        after = ca.SX.sym("after", p.width + p.m)
        linear = self._linear_rows(state, after, before)[0]
        gap = ca.fabs(ca.fmax(self._rows(state, after), 0) - ca.fmax(linear, 0))
        given = [state, after, before, self._now, p.theta, self._imposed]
        return function("compare", given, [peak(0, linear), peak(0, gap)]).map(p.N)

    def _constrained(self, keep: int, *given: ca.MX) -> list[ca.MX]:
        """(plan, price, summary, error, accepted) from a QP on the ``keep`` nearest rows at each
        place; with 0, on all rows and their slacks.
        """
        p, (old, free, points, gains, data) = self.problem, given
        n, m, both, known = p.n, p.m, p.n + p.m, p.data.split(data)
        state, c, before = ca.SX.sym("state", both), ca.SX.sym("c", m), ca.SX.sym("before", both)
        new, following = self._advance(state, c)
        rows, were = self._linear_rows(state, new, before)
        by = column(state, c)
        table = ca.substitute(ca.horzcat(ca.jacobian(rows, by), rows), c, 0)
        if keep:
            table = _nearest(table, 0.99 * were + 0.01 * table[:, -1], p.places, keep)
        slopes = ca.vertcat(ca.jacobian(following, by), table[:, :-1])
        arguments = [state, before, self._now, ca.vec(self._points), ca.vec(self._gains), p.theta]
        arguments, shared = [*arguments, self._imposed], (known.theta, p.imposed)
        each = function("slopes", arguments, [slopes[:, :both], slopes[:, both:], table[:, -1]])
        starts = self._starts(old, data)
        by_state, by_c, values = each.map(p.N)(
            self._starts(free, data), starts, old, points, gains, *shared
        )

        blocks, effect = [], ca.MX(both, 0)
        for left, right in zip(ca.horzsplit(by_state, both), ca.horzsplit(by_c, m), strict=True):
            block = ca.horzcat(left @ effect, right)
            effect = block[:both, :]
            padding = ca.DM.zeros(block.size1() - n, p.N * m - block.size2())
            blocks.append(ca.horzcat(block[n:, :], padding))
        ends = p.terminal_rows.values(p.z, 0, p.theta)
        line = function("line", [p.z, p.theta], [ends, ca.jacobian(ends, p.z)])
        level, tilt = line(p.end_of(old)[:, -1], known.theta)
        A = ca.vertcat(*blocks, tilt @ effect[:n, :])
        v, count = free[p.width :, :], values.size1()
        level += tilt @ (p.end_of(free) - p.end_of(old))[:, -1]
        high = ca.vertcat(ca.vec(ca.vertcat(ca.repmat(known.high, 1, p.N) - v, -values)), -level)
        low = ca.vertcat(ca.repmat(known.low, 1, p.N) - v, ca.DM.ones(count, p.N) * -np.inf)
        low = ca.vertcat(ca.vec(low), ca.DM.ones(level.numel()) * -np.inf)
        if not keep:
            own = p.slack_columns(p.owners)
            own = ca.vertcat(ca.DM(m, own.size2()), own)
            slack = ca.diagcat(*[own] * p.N, p.slack_columns(p.terminal_rows.owners))
            # Filling in the zeros at run time keeps them out of generated code.
            sparse = ca.MX.sym("sparse", slack.sparsity())
            A = ca.horzcat(A, function("filled", [sparse], [sparse])(ca.MX(-slack)))
        size = A.size2()
        qp = qp_function(size, A.size1(), diagonal=True)
        x, prices, _, status, _ = qp(ca.DM.eye(size), 0, A, low, high, -np.inf, np.inf)
        plan = self._rollout(points, gains, ca.reshape(x[: p.N * m], m, p.N), data)

        missed, gaps = self._compare(self._starts(plan, data), plan, starts, old, *shared)
        end = p.end_of(plan)[:, -1]
        linear = level + tilt @ (end - p.end_of(free)[:, -1])
        gap = ca.fabs(ca.fmax(line(end, known.theta)[0], 0) - ca.fmax(linear, 0))
        summary = p.assess(plan, data)
        error = ca.mmax(ca.vertcat(p.summary.split(summary).defect, gaps.T, gap))
        price = ca.sum1(ca.vertcat(0, prices[(m + count) * p.N :, :]))
        # Where slack would have been cheaper than these multipliers, the full QP must decide.
        along = ca.reshape(prices[: (m + count) * p.N], -1, p.N)[m:, :]
        cheap = ca.mmax(ca.vertcat(price, ca.vec(along)))
        accepted = (status == OPTIMAL) * (ca.mmax(missed) < 1e-6) * (cheap < 1e-3 * SOFT)
        solved = status <= INACCURATE
        price, error = ca.if_else(solved, price, 0), ca.if_else(solved, error, np.inf)
        return [plan, price, summary, error, accepted]

    def _in_turn(self, keeps: list[int], *given: ca.MX) -> list[ca.MX]:
        """The first of these QPs whose plan is accepted."""
        *found, accepted = self._constrained(keeps[0], *given)
        if len(keeps) == 1:
            return found
        return only_if(accepted == 0, partial(self._in_turn, keeps[1:]), given, found)

    def _make_iteration(self) -> ca.Function:
        p = self.problem
        state, data = ca.MX.sym("state", self._state.size), p.symbols()[1]
        old = self._state.split(state)
        points, gains = self._sweep(old.plan, old.price, data)
        free = self._rollout(points, gains, ca.DM.zeros(p.m, p.N), data)
        summary = p.assess(free, data)
        found = p.summary.split(summary)
        # The inputs can hold about as many rows at once as there are inputs.
        several = [p.m + 1] if len(p.places[-1]) > 4 * (p.m + 1) else []
        plan, price, summary, error = only_if(
            ca.mmax(found.worst) > 0,
            partial(self._in_turn, [1, *several, 0] if p.path or p.terminal else [0]),
            [old.plan, free, points, gains, data],
            [free, ca.MX.zeros(1), summary, found.defect],
        )
        allowed = FUNNEL * NARROWING**old.count
        plan, summary, done = only_if(
            error > ca.fmax(allowed, TOLERANCE),
            self._shortened,
            [old.plan, plan, allowed, old.count, data],
            [plan, summary, error <= TOLERANCE],
        )
        new = self._state.join(
            done=done, count=old.count + 1, price=price, summary=summary, plan=plan
        )
        return function("iteration", [state, data], [new])

    def _shortened(self, old: Any, new: Any, allowed: Any, count: Any, data: Any) -> list[ca.MX]:
        """The longest step from ``old`` towards ``new`` that keeps the defect in the funnel."""
        p = self.problem
        given = p.data.split(data)
        low, high = (ca.repmat(side, 1, p.N) for side in (given.low, given.high))
        step = ca.vertcat(new[: p.width, :], clip(new[p.width :, :], low, high)) - old
        reach = ca.fmin(1, 4 / ca.mmax(ca.fabs(p.end_of(step))))
        trials = ca.horzcat(old, *(old + share * reach * step for share in SHARES))
        defects = p.assess.map(len(SHARES) + 1)(trials, data)[p.summary.at["defect"], :]
        shares = reach * SHARES[None, :]
        fits = defects[:, 1:] <= ca.fmax((1 - shares / 2) * defects[0], allowed)
        plan = old + ca.fmax(ca.mmax(fits * shares), shares[-1]) * step
        summary = p.assess(plan, data)
        defect = p.summary.split(summary).defect
        done = ca.if_else(defect < 1e300, (defect <= TOLERANCE) * (count >= PATIENCE), -1)
        return [plan, summary, done]


def _nearest(table: ca.SX, scores: ca.SX, places: list[list[int]], keep: int) -> ca.SX:
    """Of the rows of ``table`` at each place, the ``keep`` with the highest scores."""
    kept, first = [ca.SX(0, table.size2())], 0
    for count in filter(None, map(len, places)):
        rows, own = ca.vertsplit(table[first : first + count, :]), scores[first : first + count]
        for _ in range(min(keep, count)):
            best, place, top = rows[0], 0, own[0]
            for i in range(1, count):
                higher = own[i] > top
                best, place = ca.if_else(higher, rows[i], best), ca.if_else(higher, i, place)
                top = ca.fmax(top, own[i])
            kept.append(best)
            own = ca.if_else(place == ca.DM(range(count)), -np.inf, own)
        first += count
    return ca.vertcat(*kept)
