"""The problem of the latest takeover, discretised by Radau collocation in Pyomo.DAE."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.analysis.physical_limit.equations import RescuePlan, Takeover
from ftcopt.analysis.physical_limit.path import UnsupervisedPath
from ftcopt.arrays import Array
from ftcopt.plant.forms.collocation import lagrange, radau
from ftcopt.solvers.optimise.nlp import Nlp, ipopt_options
from ftcopt.solvers.optimise.pyomo_graph import to_pyomo
from ftcopt.solvers.optimise.pyomo_solver import PyomoSolver
from ftcopt.solvers.record import SolverRecord

# The start of an element and its Radau points.
POINTS = radau(3).nodes
# A peak falls between those, so limits on states are imposed at these points as well.
BETWEEN = np.array([0.32, 0.48, 0.76, 0.88])
# In scales: how near a plan ends to its steady state, and how far that may drift over the tail.
NEAR, DRIFT = 1e-3, 1e-5
# Of the many inputs that are equally late, this weight picks a smooth one.
SMOOTHING = 1e-3
# In scales, how far from a limit such a plan prefers to stay.
CLEARANCE = 0.05


class TakeoverProblem:
    """Time runs in units of one element, whose lengths follow the moment of the takeover."""

    def __init__(
        self, task: Takeover, elements: int, purpose: str, record: Callable[[SolverRecord], None]
    ) -> None:
        import pyomo.environ as pyo
        from pyomo import dae

        self.task, self.elements, self._record = task, elements, record
        self.infeasible = False
        """Whether any solve has ended so, as opposed to not converging."""
        n, m, N = len(task.states), len(task.inputs), elements
        model = pyo.ConcreteModel()
        model.t = dae.ContinuousSet(initialize=list(range(N + 1)))
        model.z = pyo.Var(model.t, range(n), initialize=0.0)
        model.rate = dae.DerivativeVar(model.z, wrt=model.t, initialize=0.0)
        pyo.TransformationFactory("dae.collocation").apply_to(
            model, nfe=N, ncp=3, scheme="LAGRANGE-RADAU"
        )
        model.more, model.rows = pyo.VarList(initialize=0.0), pyo.ConstraintList()

        def new(*shape: int) -> Any:
            made = [model.more.add() for _ in range(int(np.prod(shape)))]
            return np.array(made, dtype=object).reshape(shape)

        def grid(variable: Any) -> Any:
            rows = [[variable[t, i] for i in range(n)] for t in model.t]
            return np.array(rows, dtype=object).reshape(3 * N + 1, n)

        # The last row of each belongs to the steady state.
        self._z = z = np.vstack([grid(model.z), new(1, n)])
        self._rates = rates = np.vstack([grid(model.rate)[1:], new(1, n)])
        self._v, self._others = v, others = new(N + 1, m), new(3 * N + 1, len(task.others))
        self._share = share = model.more.add()
        self._cubic, self._lengths, self._clocks = new(4, n), new(N, 2), new(N + 1, 2)
        self._on = new(N + 1, len(task.scenario.faults))
        clocks = [first + share * shift for first, shift in self._clocks]

        def equate(variables: Iterable[Any], values: Iterable[Any]) -> None:
            for variable, value in zip(variables, values, strict=True):
                model.rows.add(variable == value)

        def impose(j: int, k: int, clock: Any, length: Any) -> None:
            given = [clock, *self._on[k]]
            flow, values, rows = to_pyomo(task.dynamics, z[j + 1], v[k], given)
            equate([*rates[j], *others[j]], [*(length * value for value in flow), *values])
            for row in rows:
                model.rows.add(row <= 0)

        for k, (length, change) in enumerate(self._lengths):
            for j, point in enumerate(POINTS[1:].tolist()):
                clock = (1 - point) * clocks[k] + point * clocks[k + 1]
                impose(3 * k + j, k, clock, length + share * change)
        impose(3 * N, N, task.end, task.tail)
        for rate in rates[-1]:
            rate.bounds = (-DRIFT, DRIFT)
        for i in range(n):
            model.rows.add(z[0, i] == sum(c * share**p for p, c in enumerate(self._cubic[:, i])))
            model.rows.add((-NEAR, z[-2, i] - z[-1, i], NEAR))
        limited = [i for i, name in enumerate(task.states) if _sides(task, name)]
        self._between = {i: new(N, len(BETWEEN)) for i in limited}
        for i, variables in self._between.items():
            for k, row in enumerate(variables):
                equate(row, weights(BETWEEN) @ z[3 * k : 3 * k + 4, i])
        effort = sum(((v - task.usual) ** 2).flat) + 10 * sum(((v[1:] - v[:-1]) ** 2).flat)
        for name, values in zip([*task.states, *task.others], [*z[1:].T, *others.T], strict=True):
            for sign, bound in _sides(task, name):
                effort += sum(pyo.exp(sign * (value - bound) / CLEARANCE) for value in values)
        effort += 0.1 * sum((z[3::3] ** 2).flat)
        model.cost = pyo.Objective(expr=SMOOTHING / N * effort - share)
        data = (self._cubic, self._lengths, self._clocks, self._on)
        options = {"max_iter": 200, "mu_init": 1e-3, "bound_relax_factor": 0.0}
        self._solver = PyomoSolver(model, purpose, [x for d in data for x in d.flat], options)

    def _mesh(self, first: float, last: float) -> tuple[Array, Array]:
        """The ends of the elements for a takeover at ``first``, and at ``last``.

        They are short after the takeover and after each change, and grow from there.
        """
        task, N = self.task, self.elements
        breaks = [t for t in task.breaks if t > first]
        final, fine = task.end + task.tail, task.model.scales.time / 4
        anchors = np.array([first, *breaks, final])
        if breaks:
            fine = min(fine, max((breaks[0] - first) / 4, 1e-3 * fine))
        widths = np.diff(anchors)
        shares = np.log1p(widths / fine)
        counts = 1 + np.diff(np.round(np.cumsum([0, *shares]) / shares.sum() * (N - len(widths))))
        nodes = [first]
        for i, count in enumerate(counts.astype(int)):
            inner = fine * np.expm1(np.arange(1, count) / count * shares[i])
            nodes += [*(anchors[i] + inner), anchors[i + 1]]
        early = np.array(nodes)
        return early, early + (last - first) * np.interp(early, anchors[:2], [1, 0])

    def solve(
        self, path: UnsupervisedPath, first: float, last: float, margin: float, guess: RescuePlan
    ) -> RescuePlan | None:
        """The latest plan found between two moments, with no change of the scenario in between.

        Limits, bands and the inputs' ranges are drawn in by ``margin``, a share of the scale.
        """
        task = self.task
        early, late = self._mesh(first, last)
        cubic = path.cubic(first, last)[:, task.kept] / task.scale
        cubic[0] -= task.centre / task.scale
        lengths, clocks = np.diff([early, late]), np.minimum([early, late], task.end)
        middles = np.append(early[:-1] + lengths[0] / 2, early[-1])
        given = np.array([task.conditions(t) for t in middles])
        _assign(self._cubic, cubic)
        _assign(self._on, given[:, 1:])
        for variables, (one, other) in ((self._lengths, lengths), (self._clocks, clocks)):
            _assign(variables, np.column_stack([one, other - one]))

        when = np.append(_points(early)[1:], early[-1])
        columns = [*self._z[1:].T, *self._others.T]
        for name, variables in zip([*task.states, *task.others], columns, strict=True):
            low, high = task.bounds(name, when, margin)
            if (low > high).any():
                self.infeasible = True
                return None
            _bound(variables, low, high)
        inner = (early[:-1, None] + lengths[0][:, None] * BETWEEN).ravel()
        for i, variables in self._between.items():
            _bound(variables.ravel(), *task.bounds(task.states[i], inner, margin))
        for variables in self._v:
            _bound(variables, task.low + margin / 2, task.high - margin / 2)
        self._share.bounds = (0.0, 1.0)

        share = float(np.clip((guess.start - first) / (last - first or 1.0), 0, 1))
        self._begin(guess, early + share * (late - early), share, given)
        self._solver.forget()
        self._record(record := self._solver.solve())
        self.infeasible |= record.status == "infeasible"
        if record.status not in ("optimal", "inaccurate"):
            return None
        share = self._share.value
        times = late if share > 1 - 1e-5 else early + share * (late - early)
        z, v = _values(self._z), _values(self._v)
        return RescuePlan(times, _points(times), z[:-1], v[:-1], z[-1], v[-1])

    def _begin(self, guess: RescuePlan, times: Array, share: float, given: Array) -> None:
        """Start from ``guess``, with its times moved to the new takeover."""
        task, points = self.task, _points(times)
        fixed = next(t for t in (*task.breaks, times[-1]) if t > max(times[0], guess.start))
        old = points + (guess.start - times[0]) * np.interp(points, [times[0], fixed], [1, 0])
        z = np.array([np.interp(old, guess.points, values) for values in guess.z.T]).T
        at = np.clip(guess.times.searchsorted(old[2::3]) - 1, 0, len(guess.v) - 1)
        z, v = np.vstack([z, guess.rest]), np.vstack([guess.v[at], guess.hold])
        each = np.append(np.repeat(np.arange(self.elements), 3), self.elements)
        flow, others, _ = task.dynamics(z[1:].T, v[each].T, given[each].T)
        self._share.set_value(share)
        _assign(self._z, z)
        _assign(self._v, v)
        for i, variables in self._between.items():
            nodes = 3 * np.arange(self.elements)[:, None] + np.arange(4)
            _assign(variables, z[nodes, i] @ weights(BETWEEN).T)
        _assign(self._rates, flow.full().T * np.append(np.diff(times), 0)[each, None])
        _assign(self._others, others.full().T)


def can_rest(task: Takeover, near: Sequence[Array], record: Callable[[SolverRecord], None]) -> bool:
    """Whether a steady state within the limits and bands is found from one of these z."""
    z, v = (ca.SX.sym("x", len(names)) for names in (task.states, task.inputs))
    flow, others, rows = task.dynamics(z, v, task.conditions(task.end))
    g = ca.vertcat(flow * task.tail, others, rows)
    problem = {"x": ca.vertcat(z, v), "f": ca.sumsqr(v - task.usual), "g": g}
    solver = ca.nlpsol("rest", "ipopt", problem, ipopt_options(max_iter=200))
    nlp = Nlp(solver, "faulty steady state")
    final, n = np.array([task.end + task.tail]), z.numel()
    low, high = np.hstack([task.bounds(name, final, 0) for name in (*task.states, *task.others)])
    if (low > high).any():
        return False
    for start in near:
        found = nlp.solve(
            x0=[*start, *task.usual],
            lbx=[*low[:n], *task.low],
            ubx=[*high[:n], *task.high],
            lbg=[*[-DRIFT] * n, *low[n:], *[-np.inf] * rows.numel()],
            ubg=[*[DRIFT] * n, *high[n:], *[0.0] * rows.numel()],
        )
        record(found.record)
        if found.record.status in ("optimal", "inaccurate"):
            return True
    return False


def weights(shares: Array) -> Array:
    """What takes an element's values at ``POINTS`` to those at these shares of its length."""
    return lagrange(POINTS, shares)


def _sides(task: Takeover, name: str) -> list[tuple[int, float]]:
    """(side, scaled limit) for those that it could cross. Before time 0 no band applies."""
    sides = zip((-1, 1), np.ravel(task.bounds(name, np.array([-1.0]), 0)).tolist(), strict=True)
    return [
        (sign, b) for sign, b in sides if np.isfinite(b) and (name, sign) not in task.uncrossable
    ]


def _points(times: Array) -> Array:
    inner = times[:-1, None] + np.diff(times)[:, None] * POINTS[1:]
    inner[:, -1] = times[1:]
    return np.append(times[0], inner)


def _assign(variables: Any, values: Array) -> None:
    for variable, value in zip(variables.flat, np.nan_to_num(values).ravel().tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def _bound(variables: Sequence[Any], low: Iterable[float], high: Iterable[float]) -> None:
    for variable, *pair in zip(variables, low, high, strict=True):
        variable.bounds = tuple(float(side) if np.isfinite(side) else None for side in pair)


def _values(variables: Any) -> Array:
    return np.array([item.value for item in variables.flat], dtype=float).reshape(variables.shape)
