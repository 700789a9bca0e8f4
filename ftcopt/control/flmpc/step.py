"""One step of FLMPC: map the input limits along the prediction, solve the QP, choose a command."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from ftcopt.arrays import Array
from ftcopt.control.flmpc.design import tune
from ftcopt.control.flmpc.equations import LinearisingLaw
from ftcopt.control.flmpc.settings import FlmpcSettings
from ftcopt.control.predictive.knowledge import SIDES, Knowledge
from ftcopt.control.predictive.step import BACKUP, PLAN, PredictiveStep, StepReport, packed
from ftcopt.plant import Plant
from ftcopt.simulation import Context, View
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.solvers.graphs.building import Layout, clip, column, function, not_finite
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.optimise.feasible_directions import NAME, feasible_directions
from ftcopt.solvers.optimise.qp import FAILED, OPTIMAL, STATUSES, TOLERANCE, qp_function
from ftcopt.solvers.record import SolverRecord


@dataclass(frozen=True)
class FlmpcReport(StepReport):
    """``age`` counts the steps since the last good solve, and ``unmapped`` the later moves for
    which no predicted state was found.
    """

    age: float
    unmapped: float


class FlmpcStep(PredictiveStep[FlmpcReport]):
    """The signals are those of :class:`LinearisingLaw`."""

    def __init__(self, settings: FlmpcSettings, plant: Plant, purpose: str):
        super().__init__(settings, plant, purpose, FlmpcReport)
        design = tune(settings, plant)
        self.settings, self.linear = settings, design.linear
        self.chosen, self.symbolic = plant.index("inputs", self.inputs), settings.solver == "daqp"
        self.names = [f"{name} {side}" for name in self.inputs for side in ("min", "max")]
        linear, k, m = self.linear, len(self.inputs), self.linear.moves
        self._law = law = LinearisingLaw(plant, linear)
        self.names += [f"{self.inputs[i]} rate" for i in law.strides]
        self.solver = ("QP", "DAQP" if self.symbolic else NAME)
        self.sizes = (k * m, 2 * (k + len(law.strides)) * m)
        self.signals, self._now = law.layout, law.now
        self.preview_size = law.now.rises.numel() + law.now.foreseen.numel()
        self.memory = Layout(
            **self.report.shapes, e=len(linear.A), v=(k, m), plan=(k, m), prices=len(self.names)
        )
        self._given = [law.signals, ca.SX.sym("memory", self.memory.size)]
        self._old = old = self.memory.split(self._given[1])

        self._running = self.follows(law.now.count, old.count)
        self._warm = self._running * (old.source != BACKUP)
        before, *later = ca.horzsplit(ca.if_else(self._warm, old.v, 0))
        self._laws, self._unmapped = law.predicted(later if design.predict_limits else [])
        self._laws += self._laws[-1:] * (m - len(self._laws))
        rises = ca.horzsplit(law.now.rises)[1:]
        later = [at._replace(c=at.c - rise) for at, rise in zip(self._laws[1:], rises, strict=True)]
        self._laws[1:] = later
        self._state = column(law.chains(law.now.x), before)
        *rows, self._lengths = law.limit_rows(self._laws, before)
        self._qp = [ca.DM(linear.G) @ self._state + law.now.foreseen[linear.G.shape[1] : -1], *rows]
        now, at = law.now, self._laws[0]
        lqr = now.u_set + ca.DM(design.backup) @ (now.x - now.x_set)
        lqr = ca.if_else(now.gain == 0, lqr, (lqr - now.bias) / now.gain)
        self._backup = clip(ca.if_else(not_finite(lqr), now.u_set, lqr), at.low, at.high)

    def gather(self, known: Knowledge, count: Any = 0, coming: ca.SX | None = None) -> ca.SX:
        """The signals, as expressions of what the knowledge is made of.

        ``coming`` is a row of :meth:`preview`; without it the set point is taken to stay.
        """
        plant, form, view = self.plant, self.linear.form, known.view
        outputs = plant.function([form.coordinates[self.linear.heads]])
        offsets = column(*(known.offsets.get(name, 0) for name in form.outputs))
        wanted = plant.call(outputs, view.x_set, view.u_set) - offsets
        low, high = (column(*(known.bounds[u, side] for u in self.inputs)) for side in SIDES)
        parts = {"p": plant.parameter_vector(view.parameters), "u_set": view.u_set[self.chosen]}
        parts |= {"gain": known.gain, "bias": known.bias, "drift": known.drift, "wanted": wanted}
        parts["position"], split = known.previous, len(self.linear.T)
        coming = ca.SX.zeros(self.preview_size) if coming is None else coming
        parts |= {"rises": coming[:split], "foreseen": coming[split:]}
        return self.signals.join(**vars(view) | parts, count=count, low=low, high=high)

    def set_points(self, setpoints: SetPoints, times: Array) -> Array:
        """The scaled set points of the outputs, a row for each time."""
        plant, linear, rows = self.plant, self.linear, setpoints.at(times).T
        x, u = (rows[[setpoints.names.index(k) for k in ks]] for ks in (plant.states, plant.inputs))
        outputs = plant.function([linear.form.coordinates[linear.heads]])
        return outputs(x, u, 0, 0, plant.parameter_vector()).full().T / linear.y_scale

    def preview(self, setpoints: SetPoints, times: Array) -> Array:
        """The signals ``rises`` and ``foreseen``, in a row for each of these sample times."""
        linear, h = self.linear, self.plant.sample_time
        now = np.round((times - times.min()) / h).astype(int)
        grid = times.min() + h * np.arange(now.max() + linear.horizon * self.every + 1)
        wanted = self.set_points(setpoints, grid)

        def rise(j: int) -> Array:
            return wanted[now + j * self.every] - wanted[now]

        foreseen = linear.foreseen(map(rise, range(1, linear.horizon + 1)))
        return np.hstack([*map(rise, range(linear.moves)), foreseen])

    def prices(self, memory: ca.SX) -> ca.SX:
        return memory[self.memory.at["prices"]]

    def _priced(self, multipliers: ca.SX) -> ca.SX:
        """The :meth:`prices`, from the multipliers of the QP, whose objective is half the cost."""
        (k, m), strides, gain = self._old.v.shape, self._law.strides, ca.fabs(self._now.gain)
        own = 2 * self.linear.size * multipliers / self._lengths
        sizes = gain * self.plant.scales.u[self.chosen]
        found = [
            sizes[i] * ca.sum1(ca.fmax(sign * own[i : k * m : k], 0))
            for i in range(k)
            for sign in SIDES.values()
        ]
        for j, (i, stride) in enumerate(strides.items()):
            found.append(stride * gain[i] * ca.sum1(ca.fabs(own[k * m + j :: len(strides)])))
        return column(*found)

    @cached_property
    def qp(self) -> ca.Function:
        """(signals, memory) -> (g, A, lower, upper): minimise w'w / 2 + g'w with A w in between."""
        return function("flmpc_qp", self._given, self._qp)

    def _next(
        self, w: ca.SX, multipliers: ca.SX, status: ca.SX, iterations: Any, residual: ca.SX
    ) -> ca.SX:
        linear, s, now, old = self.linear, self._state, self._now, self._old
        (_, A, lower, upper), (k, m), n = self._qp, old.v.shape, len(linear.A)
        v = ca.repmat(s[n:], 1, m) + ca.reshape(ca.DM(linear.T) @ w, k, m)
        plan = ca.horzcat(*(self._law.command(at, v[:, j]) for j, at in enumerate(self._laws)))
        status = ca.if_else((status == OPTIMAL) * not_finite(column(v, plan)), FAILED, status)
        good, age = status == OPTIMAL, self._running * old.age + 1
        source = self.source(good, self._warm * (age < m))
        later = [*range(1, m), m - 1]
        plan, at = ca.if_else(good, plan, old.plan[:, later]), self._laws[0]
        command = ca.if_else(source == BACKUP, self._backup, clip(plan[:, 0], at.low, at.high))
        rooms, count = (A @ w - lower, upper - A @ w), len(self._law.strides)
        flags = [ca.mmin(room[i : k * m : k]) < TOLERANCE for i in range(k) for room in rooms]
        flags += [ca.mmin(ca.fmin(*rooms)[k * m + i :: count]) < TOLERANCE for i in range(count)]
        free, ahead = ca.DM(linear.G) @ s, 2 * ca.dot(now.foreseen[:-1], column(s, w))
        cost = ca.sumsqr(w + free) + ca.bilin(linear.rest, s, s) + ahead + now.foreseen[-1]
        cost *= linear.size
        return self.memory.join(
            count=now.count,
            status=status,
            iterations=iterations,
            cost=ca.if_else(good, cost, 0),
            residual=ca.fmin(residual, 1e300),
            binding=ca.if_else(good, packed(flags), 0),
            source=source,
            changed=source != self._running * old.source,
            age=ca.if_else(good, 0, age),
            unmapped=self._unmapped,
            command=command,
            e=ca.if_else(good, s[:n], old.e),
            v=ca.if_else(good, v, old.v[:, later]),
            plan=plan,
            prices=ca.if_else(good, self._priced(multipliers), 0),
        )

    @cached_property
    def whole(self) -> ca.Function:
        """(signals, memory) -> memory, by DAQP."""
        g, A, lower, upper = self._qp
        size = g.numel()
        solve = qp_function(size, A.size1(), diagonal=True)
        w, lam, _, status, residual = solve(ca.SX.eye(size), g, A, lower, upper, -np.inf, np.inf)
        return function("flmpc", self._given, [self._next(w, lam, status, 1, residual)])

    @cached_property
    def law(self) -> ca.Function:
        """(signals, memory) -> the commands now, for the v of that memory's step."""
        now, old, at = self._now, self._old, self._laws[0]
        command = clip(old.command, at.low, at.high)
        if self.settings.continuous or self.settings.updates > 1:
            fresh = self._law.command(at, old.v[:, 0])
            command = ca.if_else((old.source == PLAN) * (not_finite(fresh) == 0), fresh, command)
        # While it is off it offers the backup law, so whatever switches it on finds nothing stale.
        command = ca.if_else(self.is_current(now.count, old.count), command, self._backup)
        return function("flmpc_law", self._given, [command])

    def unconstrained_law(self, view: View) -> ca.SX:
        """The commands of a controller that is blind to later limits. Its states are the last v."""
        states = [view.state(f"solve.v{i + 1}") for i in range(len(self.inputs))]
        v, at = column(*(state.symbol for state in states)), self._laws[0]
        move = ca.DM(self.linear.K) @ column(self._law.chains(self._now.x), v)
        command = ca.solve(at.D, v - move - at.c)
        rates = (at.c + at.D @ clip(command, at.low, at.high) - v) / self.linear.period
        law = function("unconstrained", [self._given[0], v], [command, rates])
        ones = ca.SX.ones(len(self.plant.inputs))
        healthy = Knowledge(self.settings, self.plant, view, ones, 0 * ones)
        command, rates = law(self.gather(healthy), v)
        for state, rate in zip(states, rates.elements(), strict=True):
            state.rate = rate
        return command

    @cached_property
    def _kernels(self) -> list[Kernel]:
        if self.symbolic:
            return [Kernel(self.whole, [None, None])]
        w, outcome = ca.SX.sym("w", len(self.linear.T)), ca.SX.sym("outcome", 3)
        multipliers = ca.SX.sym("multipliers", self._lengths.numel())
        given = [*self._given, column(w, outcome, multipliers)]
        prepare = Kernel(self.qp, [None, None])
        finish = function("finish", given, [self._next(w, multipliers, *outcome.elements())])
        return [prepare, Kernel(finish, [*prepare.arguments, None])]

    def __call__(self, signals: Array, memory: Array) -> tuple[Array, SolverRecord]:
        first, *others = self._kernels
        began = time.perf_counter()
        first.arguments[0][:], first.arguments[1][:] = signals, memory
        results = first()
        for finish in others:
            finish.arguments[2][:] = self._descend(*results)
            results = finish()
        seconds, [after] = time.perf_counter() - began, results
        return after, self.record(after[1], after[2], after[4], seconds)

    def _descend(self, g: Array, flat: Array, lower: Array, upper: Array) -> list[float]:
        A, start = flat.reshape(len(g), -1).T, np.full(len(g), np.nan)
        # These rows fix the plan: for an input with a rate limit its changes, else its values.
        fixing, slewed = np.arange(len(g)).reshape(self.linear.moves, -1), list(self._law.strides)
        fixing[:, slewed] = np.arange(len(g), len(A)).reshape(len(fixing), len(slewed))
        square = fixing.ravel()
        with np.errstate(invalid="ignore"):
            # The middle of each interval is feasible; of an open one, the point nearest no move.
            middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, 0)
            if np.isfinite(flat).all() and np.linalg.det(A[square]):
                start = np.linalg.solve(A[square], np.clip(middle, lower, upper)[square])
        rows, bounds = np.vstack([A, -A]), np.append(upper, -lower)
        most = self.settings.iterations
        found = feasible_directions(np.eye(len(g)), g, rows, bounds, start, iterations=most)
        record = found.record
        outcome, forces = (record.iterations, record.residual or 0.0), np.zeros(len(rows))
        if record.status == "optimal" and (active := rows @ found.x > bounds - TOLERANCE).any():
            forces[active] = nnls(rows[active].T, -found.x - g)[0]
        return [
            *found.x,
            STATUSES.index(record.status),
            *outcome,
            *np.subtract(*np.split(forces, 2)),
        ]


def shared_step(settings: FlmpcSettings, context: Context) -> FlmpcStep:
    """A step keeps nothing from call to call, so all the scenarios of a study can share it."""
    design = context.design
    chosen = {"output": design["outputs"], "coefficients": design["coefficients"]}
    settings = settings.model_copy(update=chosen | {"time_constant": None})
    table = settings.model_dump_json(exclude={"active"})
    return _cached_step(type(settings), table, context.plant, f"FLMPC step of {context.name}")


@lru_cache(maxsize=16)
def _cached_step(kind: type[FlmpcSettings], table: str, plant: Plant, purpose: str) -> FlmpcStep:
    return FlmpcStep(kind.model_validate_json(table), plant, purpose)
