"""The back end that has Pyomo.DAE discretise the problem. The model is built once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.equations import POINTS, NmpcProblem, PlanConstraint, square
from ftcopt.solvers.graphs.building import function
from ftcopt.solvers.optimise.nlp import WARM
from ftcopt.solvers.optimise.pyomo_graph import to_pyomo
from ftcopt.solvers.optimise.pyomo_solver import PyomoSolver
from ftcopt.solvers.record import SolverRecord


class PyomoDae:
    """Time runs in units of one collocation element."""

    def __init__(self, problem: NmpcProblem, purpose: str, iterations: int) -> None:
        import pyomo.environ as pyo
        from pyomo import dae

        self.problem = p = problem
        branches = range(p.tree.size)
        self.model = model = pyo.ConcreteModel()
        model.t = dae.ContinuousSet(initialize=np.arange(p.N * p.tuning.elements + 1).tolist())
        model.z = pyo.Var(model.t, branches, range(p.n), initialize=0.0)
        model.rate = dae.DerivativeVar(model.z, wrt=model.t, initialize=0.0)
        pyo.TransformationFactory("dae.collocation").apply_to(
            model, nfe=p.N * p.tuning.elements, ncp=POINTS, scheme="LAGRANGE-RADAU"
        )
        model.v, model.given, model.slack = (pyo.VarList(initialize=0.0) for _ in range(3))
        model.rows, model.limits = pyo.ConstraintList(), pyo.ConstraintList()
        self._inputs = [[model.v.add() for _ in range(p.m)]]
        self._plan: list[Any] = []
        self._data: list[Any] = []
        self._owners: list[int] = []
        cost = sum(share * self._branch(b) for b, share in enumerate(p.tree.shares.tolist()))
        model.cost = pyo.Objective(expr=cost + sum(s**2 for s in model.slack.values()))
        self._resting = [*model.slack.values(), *model.rate.values()]
        self._solver = PyomoSolver(model, purpose, self._data, {"max_iter": iterations, **WARM})

    def _branch(self, b: int) -> Any:
        """Add a branch's variables, equations and limits, and return its cost."""
        p, model = self.problem, self.model
        n, m, N, count, times = p.n, p.m, p.N, POINTS * p.tuning.elements, list(model.t)
        states = [[model.z[t, b, i] for i in range(n)] for t in times]
        later = [[model.v.add() for _ in range(m)] for _ in range(N - 1)]
        data = states[0] + [model.given.add() for _ in range(p.data.size - n)]
        self._inputs += later
        self._data += data
        before, theta, wanted = (data[p.data.at[k]] for k in ("before", "theta", "wanted"))
        aim, last = ca.SX.sym("aim", n + m), ca.SX.sym("last", m)
        stage = p.stage_cost(p.z, p.v, aim) + square(p.S, p.v - last)
        stage = function("stage", [p.z, p.v, aim, last], [stage])
        final = function("final", [p.z, aim], [square(p.P, p.z - aim[:n])])

        costs, length = [], p.tuning.step / p.tuning.elements
        for k, v in enumerate([self._inputs[0], *later]):
            inside = range(k * count + 1, (k + 1) * count + 1)
            for j in inside:
                for i, rate in enumerate(to_pyomo(p.dynamics, states[j], v, theta)[0]):
                    model.rows.add(model.rate[times[j], b, i] == length * rate)
            now = [entry for j in inside for entry in states[j]] + v
            rows = to_pyomo(p.step_rows, states[k * count], now, theta)[0]
            kept = np.flatnonzero(p.imposed[:, k])
            self._impose([rows[i] for i in kept], [p.owners[i] for i in kept])
            costs += to_pyomo(stage, states[k * count], v, wanted[k * (n + m) :], before)[0]
            self._plan += now
            before = v
        ends, owners = p.terminal_rows
        self._impose(to_pyomo(ends, states[-1], [0.0] * m, theta)[0], owners)
        return sum(costs + to_pyomo(final, states[-1], wanted[N * (n + m) :])[0])

    def _impose(self, rows: Sequence[Any], owners: list[PlanConstraint]) -> None:
        relief = self.problem.slack_columns(owners)
        slacks = [self.model.slack.add() for _ in range(relief.size2())]
        for i, j, size in zip(*relief.sparsity().get_triplet(), relief.nonzeros(), strict=True):
            self.model.limits.add(rows[i] - size * slacks[j] <= 0)
            self._owners.append(self.problem.names.index(owners[i].name))

    @property
    def prices(self) -> Array:
        """The multipliers of the last solve, summed for each constraint."""
        rows = self._solver.multipliers(self.model.limits.values())
        moves = np.array([self._solver.multipliers(inputs) for inputs in self._inputs])
        return self.problem.summed(np.array(self._owners, dtype=int), rows, moves)

    def solve(self, plan: Array, data: Array, warm: bool) -> tuple[Array, SolverRecord]:
        """The plan that IPOPT ends at from the guess ``plan``."""
        at = self.problem.data.at
        if not warm:
            self._solver.forget()
        values = [*plan.tolist(), *data.tolist(), *[0.0] * len(self._resting)]
        for variable, value in zip(self._plan + self._data + self._resting, values, strict=True):
            variable.set_value(value, skip_validation=True)
        bounds = list(zip(data[at["low"]].tolist(), data[at["high"]].tolist(), strict=True))
        for inputs in self._inputs:
            for variable, pair in zip(inputs, bounds, strict=True):
                variable.bounds = pair
        record = self._solver.solve()
        return np.array([variable.value for variable in self._plan], dtype=float), record
