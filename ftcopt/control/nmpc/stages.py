"""The quadratic model of one branch's problem about a plan, step by step, in the plan's changes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.equations import BERNSTEIN, FAR, POINTS, NmpcProblem, square
from ftcopt.solvers.graphs.building import column, function


class Stages:
    """A step leads from ``start``, which is z and the v before, through the plan's column ``now``.

    Its rows are the problem's, then the lower and the upper bounds on v. A branch's rows are those
    of each step and then the terminal ones; ``owners`` has the place of each in the problem's
    ``names``. The cost and the rows are written in ``features @ [start; now]``, which adds the
    states' Bernstein coefficients, because in those a linear limit is as sparse as in the plant.
    """

    def __init__(self, problem: NmpcProblem) -> None:
        self.problem = p = problem
        self.start, self.now = ca.SX.sym("start", p.n + p.m), ca.SX.sym("now", p.width + p.m)
        self.wanted = ca.SX.sym("wanted", p.n + p.m)
        self.defects = p.step_defects(self.start[: p.n], self.now, p.theta)
        self.count = len(p.owners) + 2 * p.m
        own = [p.names.index(name) for name in (*(item.name for item in p.owners), *p.box_names)]
        ends = [p.names.index(item.name) for item in p.terminal_rows.owners]
        self.owners = np.array(own * p.N + ends)
        self._path = p.path_rows.values(p.z, p.v, p.theta)
        self._ends = p.terminal_rows.values(p.z, 0, p.theta)
        self._bends = [_bends(rows, p) for rows in (self._path, self._ends)]
        kinds = [i in self._bends[0] for i in sum(p.places, [])] + [False] * 2 * p.m
        self.curved = np.array(kinds * p.N + [i in self._bends[1] for i in range(len(ends))])
        self.linear = ca.is_linear(column(self._path, self._ends), column(p.z, p.v))
        self.features, self.slopes = self._features()
        self.values, self.changes = self._values(), self._changes()

    def _rows(self, low: Any, high: Any) -> ca.SX:
        p, v = self.problem, self.now[self.problem.width :]
        return column(p.step_rows(self.start[: p.n], self.now, p.theta), low - v, v - high)

    def _features(self) -> tuple[ca.DM, ca.SX]:
        """``features``, and the slopes of a step's rows by them."""
        p, about = self.problem, column(self.start, self.now)
        slopes, first = ca.jacobian(self._rows(0, 0), about), len(p.places[0])
        straight = [i for i, row in enumerate(self._path.elements()) if _is_straight(row, p)]
        own = ca.jacobian(self._path, p.z)[straight, :]
        unit = np.eye(about.numel())
        states = [unit[: p.n], *np.split(unit[p.n + p.m : -p.m], POINTS * p.tuning.elements)]
        features, more, plain = [unit], [], np.ones(self.count)
        for i in range(0, len(states) - 1, POINTS):
            terms = [a * z for a, z in zip(BERNSTEIN, states[i : i + 3], strict=True)]
            features.append(np.sum(terms, axis=0))
            rows = [first + i * self._path.numel() + j for j in straight]
            plain[rows] = 0
            more.append(ca.sparsify(ca.DM(np.eye(self.count)[:, rows])) @ own)
        kept = ca.sparsify(ca.DM(np.diag(plain))) @ slopes[:, : -p.m]
        return ca.sparsify(ca.DM(np.vstack(features))), ca.horzcat(kept, slopes[:, -p.m :], *more)

    def _values(self) -> ca.Function:
        """(plan, data) -> a branch's rows. Those that are not imposed hold with room to spare."""
        p = self.problem
        low, high = ca.SX.sym("low", p.m), ca.SX.sym("high", p.m)
        rows = self._rows(ca.fmax(low, -(FAR**2)), ca.fmin(high, FAR**2))
        step = function("values_step", [self.start, self.now, p.theta, low, high], [rows])
        plan, data = p.symbols()
        given = p.data.split(data)
        rows = step.map(p.N)(self.starts(plan, data), plan, given.theta, given.low, given.high)
        if not p.imposed.all():
            rows -= np.pad(FAR**2 * (1 - p.imposed), ((0, 2 * p.m), (0, 0)))
        ends = p.terminal_rows.values(p.end_of(plan)[:, -1], 0, given.theta)
        return function("values", [plan, data], [ca.vertcat(ca.vec(rows), ends)])

    def _changes(self) -> ca.Function:
        """(plan, data, a change of the plan) -> the change of the linearised rows."""
        p = self.problem
        moved = [ca.SX.sym("moved", part.numel()) for part in (self.start, self.now)]
        rows = self.slopes @ (self.features @ column(*moved))
        (plan, data), change = p.symbols(), p.symbols()[0]
        given, about = [self.start, self.now, p.theta], [self.starts(plan, data), plan]
        about.append(p.data.split(data).theta)
        if not ca.depends_on(rows, column(*given)):
            given = about = []
        step = function("changes_step", [*moved, *given], [rows]).map(p.N)
        path = step(self.starts(change, ca.DM.zeros(p.n + p.m)), change, *about)
        ends = self.end_slopes(plan, data) @ p.end_of(change)[:, -1]
        return function("changes", [plan, data, change], [ca.vertcat(ca.vec(path), ends)])

    def starts(self, plan: ca.MX, data: ca.MX) -> ca.MX:
        """``start`` for each step."""
        p = self.problem
        return ca.horzcat(data[: p.n + p.m], plan[p.width - p.n :, : p.N - 1])

    def by_step(self, rows: ca.MX) -> tuple[ca.MX, ca.MX]:
        """A value for each of a branch's rows: a column for each step, and the terminal ones."""
        path, ends = ca.vertsplit(rows, [0, self.count * self.problem.N, rows.numel()])
        return ca.reshape(path, self.count, self.problem.N), ends

    def cost(self, weights: ca.SX, forces: ca.SX, multipliers: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The Hessian and the gradient of a step's cost by the features, with its rows' prices.

        The curvature of a row is taken at the operating point, and charged to the step's end.
        """
        p, (before, v) = self.problem, (self.start[self.problem.n :], self.now[-self.problem.m :])
        cost = p.stage_cost(self.start[: p.n], v, self.wanted) + square(p.S, v - before)
        own, slope = ca.hessian(cost / 2, column(self.start, self.now))
        more = self.features.size1() - slope.numel()
        H = ca.diagcat(own, ca.SX(more, more)) + self.slopes.T @ ca.diag(weights) @ self.slopes
        end, rows = slice(p.m + p.width, p.n + p.m + p.width), np.array(sum(p.places, []))
        for i, bend in self._bends[0].items():
            H[end, end] += ca.sum1(multipliers[np.flatnonzero(rows == i).tolist()]) * bend
        return H, ca.vertcat(slope, ca.SX(more, 1)) + self.slopes.T @ forces

    def end_cost(self, plan: ca.MX, data: ca.MX, *prices: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The same for the last z. ``prices`` are the terminal weights, forces and multipliers."""
        p, given = self.problem, self.problem.data.split(data)
        z = p.end_of(plan)[:, -1]
        H, slope = ca.MX(ca.densify(p.P)), p.P @ (z - given.wanted[: p.n, -1])
        if prices and p.terminal:
            (weights, forces, multipliers), tilt = prices, self.end_slopes(plan, data)
            H += tilt.T @ (ca.repmat(weights, 1, p.n) * tilt)
            H += sum(multipliers[i] * bend for i, bend in self._bends[1].items())
            slope += tilt.T @ forces
        return H, slope

    def end_slopes(self, plan: ca.MX, data: ca.MX) -> ca.MX:
        """The slopes of the terminal rows by the last z."""
        p, slopes = self.problem, ca.jacobian(self._ends, self.problem.z)
        if slopes.is_constant():
            return ca.MX(ca.densify(ca.evalf(slopes)))
        tilt = function("tilt", [p.z, p.theta], [slopes])
        return tilt(p.end_of(plan)[:, -1], p.data.split(data).theta)


class Sweeps(ABC):
    """Minimises a branch's quadratic model under the linearised equations. The first v is left
    open between the two passes, because the branches of a tree must agree on it.
    """

    def __init__(self, stages: Stages) -> None:
        self.stages, self.problem = stages, stages.problem

    @abstractmethod
    def linearised(self, plan: ca.MX, data: ca.MX) -> list[ca.MX]:
        """The model: all that the passes need of the equations."""

    @abstractmethod
    def backward(
        self, plan: ca.MX, data: ca.MX, model: list[ca.MX], prices: list[ca.MX]
    ) -> tuple[ca.MX, ca.MX]:
        """The policy, and [Hessian, gradient] of the cost by the first v. ``prices`` are the rows'
        weights, forces and multipliers, or empty."""

    @abstractmethod
    def forward(self, model: list[ca.MX], policy: ca.MX, first: ca.MX | None) -> ca.MX:
        """The change of the plan. Without the change of the ``first`` v, the best is taken."""


def _is_straight(row: ca.SX, p: NmpcProblem) -> bool:
    return not ca.depends_on(ca.jacobian(row, column(p.z, p.v)), column(p.z, p.v))


def _bends(rows: ca.SX, p: NmpcProblem) -> dict[int, Array]:
    """The convex part of the Hessian by z at the operating point, for the rows that have one."""
    found = {}
    for i, row in enumerate(rows.elements()):
        if not _is_straight(row, p):
            bend = ca.Function("bend", [p.z, p.v, p.theta], [ca.hessian(row, p.z)[0]])(0, 0, 0)
            values, vectors = np.linalg.eigh(np.nan_to_num(bend.full(), posinf=0, neginf=0))
            if values.max() > 1e-9:
                found[i] = ca.sparsify(ca.DM(vectors * np.maximum(values, 0) @ vectors.T), 1e-12)
    return found
