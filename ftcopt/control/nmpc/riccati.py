"""The passes for a plant with few states: a Riccati recursion, written out as scalar code.

Its work grows with the horizon and with the cube of the number of states.
"""

from __future__ import annotations

import casadi as ca

from ftcopt.control.nmpc.stages import Stages, Sweeps
from ftcopt.solvers.graphs.building import column, eliminated, function


class Riccati(Sweeps):
    """A step's points change by ``points @ [dz; dv; 1]``, and its v by ``gains @ [dstart; 1]``."""

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages)
        p = self.problem
        self._points = ca.SX.sym("points", p.width, p.n + p.m + 1)
        gains, c = ca.SX.sym("gains", p.m, p.n + p.m + 1), ca.SX.sym("c", p.m * (p.tree.size > 1))
        v = gains @ column(stages.start, 1) + (c if c.numel() else 0)
        now = column(self._points @ column(stages.start[: p.n], v, 1), v)
        given = [stages.start, ca.vec(self._points), ca.vec(gains), c]
        step = function("forward", given, [now[p.width - p.n :], now])
        self._forward = step.mapaccum(p.N, {"base": -1})

    def linearised(self, plan: ca.MX, data: ca.MX) -> list[ca.MX]:
        p, s = self.problem, self.stages
        slopes = ca.jacobian(s.defects, s.now)
        right = ca.horzcat(ca.jacobian(s.defects, s.start[: p.n]), slopes[:, p.width :], s.defects)
        points = eliminated(slopes[:, : p.width], -right)
        step = function("linearised", [s.start, s.now, p.theta], [ca.vec(points)])
        return [step.map(p.N)(s.starts(plan, data), plan, p.data.split(data).theta)]

    def _step(self, priced: bool) -> ca.Function:
        p, s = self.problem, self.stages
        n, m, both = p.n, p.m, p.n + p.m
        prices = [ca.SX.sym("price", s.count) for _ in range(3 * priced)]
        H, slope = s.cost(*prices or [ca.SX(s.count, 1)] * 3)
        # The cost from the next step on, as the upper half of its Hessian and its gradient.
        value = ca.SX.sym("value", ca.horzcat(ca.Sparsity.upper(both), ca.Sparsity.dense(both, 1)))
        end = slice(m + p.width, both + p.width + m)
        H[end, end] += ca.triu2symm(value[:, :both])
        slope[end] += value[:, both]

        unit = ca.SX.eye(both + m + 1)
        points = ca.horzcat(self._points[:, :n], ca.SX(p.width, m), self._points[:, n:])
        changes = s.features @ ca.vertcat(unit[:both, :], points, unit[both:-1, :])
        moved = H @ changes
        moved[:, -1] += slope
        whole = changes[:, :-1].T @ moved
        whole[:, :-1] = ca.triu2symm(ca.triu(whole[:, :-1]))
        rest = [*range(both), both + m]
        gains = eliminated(whole[both:, both:-1], -whole[both:, rest])
        before = ca.project(whole[:both, rest] + whole[:both, both:-1] @ gains, value.sparsity())
        own = whole[both:, both:] if p.tree.size > 1 else ca.SX(0, 1)
        given = [value.nz[:], ca.vec(self._points), s.start, s.now, s.wanted, p.theta, *prices]
        return function("riccati", given, [before.nz[:], ca.vec(gains), ca.vec(own)])

    def backward(
        self, plan: ca.MX, data: ca.MX, model: list[ca.MX], prices: list[ca.MX]
    ) -> tuple[ca.MX, ca.MX]:
        p, s, given = self.problem, self.stages, self.problem.data.split(data)
        parts, both = [s.by_step(rows) for rows in prices], p.n + p.m
        H, slope = s.end_cost(plan, data, *(ends for _, ends in parts))
        upper = ca.project(ca.diagcat(H, ca.MX(p.m, p.m)), ca.Sparsity.upper(both))
        last = ca.vertcat(upper.nz[:], slope, ca.DM.zeros(p.m))
        steps = [*model, s.starts(plan, data), plan, given.wanted[:, :-1]]
        _, gains, own = self._step(bool(prices)).mapaccum(p.N, {"base": -1})(
            last,
            *(part[:, ::-1] for part in steps),
            given.theta,
            *(path[:, ::-1] for path, _ in parts),
        )
        return gains[:, ::-1], own[:, -1]

    def forward(self, model: list[ca.MX], policy: ca.MX, first: ca.MX | None) -> ca.MX:
        p, c = self.problem, ca.MX(0, self.problem.N)
        if first is not None:
            c = ca.horzcat(first - policy[-p.m :, 0], ca.DM.zeros(p.m, p.N - 1))
        return self._forward(ca.DM.zeros(p.n + p.m), *model, policy, c)[1]
