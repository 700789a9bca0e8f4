"""The passes for a plant with many states: the states are eliminated, and the inputs solved for.

Each step's equations are factorised once, with the plant's sparsity. One small function then
carries the effect of one move through one step, and its adjoint carries the cost back. They are
called for every step and every move before it, so no matrix of states by states is ever formed.
"""

from __future__ import annotations

import contextlib

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.equations import NmpcProblem
from ftcopt.control.nmpc.stages import Stages, Sweeps
from ftcopt.errors import DesignError
from ftcopt.plant.linear import discretise
from ftcopt.solvers.graphs.building import column, function
from ftcopt.solvers.graphs.factors import Packed, factorised, substituted
from ftcopt.solvers.optimise.riccati import solve_lqr

# If a mode grows more than this within a plan, the moves are added to a stabilising law.
GROWTH = 30.0


class Condensing(Sweeps):
    """v changes by ``K dz + c``. A *direction* is the change that mends the equations with c = 0,
    or that of one entry of c. The model holds the factors, and the directions at each step.
    """

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages)
        p, s = self.problem, stages
        slopes = ca.jacobian(s.defects, s.now)
        order, factors = factorised(slopes[:, : p.width])
        right = ca.horzcat(ca.jacobian(s.defects, s.start[: p.n]), slopes[:, p.width :], s.defects)
        self._factors = packed = Packed(factors, -right)
        self._factorise = function("factorise", [s.start, s.now, p.theta], [packed.values])

        self._start, self._c = ca.SX.sym("start", p.n + p.m), ca.SX.sym("c", p.m)
        self._mends, z = ca.SX.sym("mends"), self._start[: p.n]
        v = ca.sparsify(ca.DM(_stabilising_gain(p))) @ z + self._c
        factors, right = packed.matrices
        self._now = column(substituted(order, factors, right @ column(z, v, self._mends)), v)
        given = [self._start, packed.symbols, self._c, self._mends]
        self._ahead = function("ahead", given, [self._now[p.width - p.n :], self._now])

    def _mending(self, count: int) -> ca.DM:
        return ca.DM(np.eye(1, count))

    def linearised(self, plan: ca.MX, data: ca.MX) -> list[ca.MX]:
        p, theta = self.problem, self.problem.data.split(data).theta
        factors = self._factorise.map(p.N)(self.stages.starts(plan, data), plan, theta)
        starts, directions = ca.MX.zeros(p.n + p.m, 1), []
        for own in ca.horzsplit(factors):
            starts = ca.horzcat(starts, ca.DM.zeros(p.n + p.m, p.m))
            count = starts.size2()
            each = self._ahead.map(count, [False, True, False, False], [False] * 2)
            starts, now = each(starts, own, np.eye(count)[-p.m :], self._mending(count))
            directions.append(now)
        return [factors, ca.horzcat(*directions)]

    def _back(self) -> tuple[ca.Function, ca.Function]:
        """A step's cost as numbers, and the function that takes one direction's costate back."""
        p, s = self.problem, self.stages
        prices = [ca.SX.sym("price", s.count) for _ in range(3)]
        packed = Packed(*s.cost(*prices))
        cost = function("step_cost", [s.start, s.now, s.wanted, p.theta, *prices], [packed.values])
        (H, slope), costate = packed.matrices, ca.SX.sym("costate", p.n + p.m)
        pull = s.features.T @ (H @ (s.features @ column(s.start, s.now)) + self._mends * slope)
        pull[-costate.numel() :] += costate
        moved, by = column(self._start, self._now), column(self._start, self._c)
        found = ca.vertsplit(
            ca.jtimes(moved, by, ca.densify(pull), True), [0, p.n + p.m, by.numel()]
        )
        given = [costate, s.start, s.now, self._mends, self._factors.symbols, packed.symbols]
        return cost, function("back", given, found)

    def backward(
        self, plan: ca.MX, data: ca.MX, model: list[ca.MX], prices: list[ca.MX]
    ) -> tuple[ca.MX, ca.MX]:
        p, s, given = self.problem, self.stages, self.problem.data.split(data)
        (cost, back), size = self._back(), p.N * p.m
        paths, ends = zip(*map(s.by_step, prices), strict=True)
        costs = cost.map(p.N)(s.starts(plan, data), plan, given.wanted[:, :-1], given.theta, *paths)
        counts = 1 + p.m * np.arange(1, p.N + 1)
        nows = ca.horzsplit(model[1], [0, *np.cumsum(counts).tolist()])
        starts = [ca.MX.zeros(p.n + p.m, 1), *(now[p.width - p.n :, :] for now in nows)]
        H, slope = s.end_cost(plan, data, *ends)
        costates = H @ starts[-1][: p.n, :]
        costates = ca.horzcat(costates[:, 0] + slope, costates[:, 1:])
        costates, rows = ca.vertcat(costates, ca.DM.zeros(p.m, size + 1)), list[ca.SX]()
        steps = zip(starts, nows, ca.horzsplit(model[0]), ca.horzsplit(costs), strict=False)
        # The Hessian is symmetric, so a direction is taken back only to the step of its own move.
        for start, now, *shared in reversed(list(steps)):
            count, start = now.size2(), ca.horzcat(start, ca.DM.zeros(p.n + p.m, p.m))
            each = back.map(count, [False] * 4 + [True] * 2, [False] * 2)
            costates, found = each(costates[:, :count], start, now, self._mending(count), *shared)
            rows.insert(0, ca.horzcat(found, ca.MX(p.m, size + 1 - count)))
        whole = ca.vertcat(*rows)
        return self._reduced(ca.tril2symm(ca.tril(whole[:, 1:])), whole[:, 0])

    def _reduced(self, H: ca.MX, slope: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The later c as ``policy @ [first; 1]``, and the cost that is left for the first."""
        m = self.problem.m
        if self.problem.tree.size == 1:
            return ca.solve(H, -slope, "ldl"), ca.MX(0, 1)
        first = ca.horzcat(H[:, :m], slope)
        policy = ca.solve(H[m:, m:], -first[m:, :], "ldl") if H.size1() > m else first[m:, :]
        return ca.vec(policy), ca.vec(first[:m, :] + H[:m, m:] @ policy)

    def forward(self, model: list[ca.MX], policy: ca.MX, first: ca.MX | None) -> ca.MX:
        p, c = self.problem, policy
        if first is not None:
            later = ca.reshape(policy, (p.N - 1) * p.m, p.m + 1) @ ca.vertcat(first, 1)
            c = ca.vertcat(first, later)
        many = self._ahead.mapaccum(p.N, {"base": -1})
        return many(ca.DM.zeros(p.n + p.m), model[0], ca.reshape(c, p.m, p.N), 1)[1]


def _stabilising_gain(p: NmpcProblem) -> Array:
    """Zero for a plant that needs none: without it, a growing mode would ruin the Hessian."""
    slopes = [ca.jacobian(p.rate, by) for by in (p.z, p.v)]
    found = ca.Function("rest", [p.z, p.v, p.theta], slopes)(0, 0, 0)
    A, B = (np.nan_to_num(part.full()) for part in found)
    if np.linalg.eigvals(A).real.max() * p.N * p.tuning.step > np.log(GROWTH):
        with contextlib.suppress(DesignError):
            pair = discretise(A, B, p.tuning.step)
            return solve_lqr(*pair, np.eye(p.n), np.eye(p.m), discrete=True)[0]
    return 0 * B.T
