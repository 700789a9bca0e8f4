"""One step of the controller, round any back end: aim, guess, solve, recheck, choose a command."""

from __future__ import annotations

import dataclasses
import time
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.equations import STOP, TOLERANCE, NmpcProblem
from ftcopt.control.nmpc.realtime import Realtime
from ftcopt.control.nmpc.target import Target
from ftcopt.control.predictive.knowledge import SIDES
from ftcopt.control.predictive.step import OLD_PLAN, PredictiveStep, StepReport, packed
from ftcopt.solvers.graphs.building import Layout, clip, column, function, not_finite, only_if, peak
from ftcopt.solvers.graphs.generated import RARE
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.graphs.native import Native, NativeKernel
from ftcopt.solvers.optimise.qp import FAILED, INFEASIBLE, LIMIT, OPTIMAL, STATUSES
from ftcopt.solvers.record import SolverRecord

IPOPT_ITERATIONS = 300
# In scales: with more slack than this, a plan is giving way on a limit and not resting on it.
PRICED_SLACK = 1e-3
SETTLING = 10


@dataclasses.dataclass(frozen=True)
class NmpcReport(StepReport):
    """``crossed`` flags the constraints that the plan crosses, and ``conflict`` the hard ones among
    them. ``missed`` counts the steps in a row whose target is not the set point. ``work`` counts
    the iterations of the QP solver of `realtime`. ``slack`` is the most by which the plan gives way
    on a soft constraint, and ``excess`` the same beyond its back-off.
    """

    work: float
    excess: float
    slack: float
    crossed: float
    conflict: float
    missed: float


class NmpcStep(PredictiveStep[NmpcReport]):
    """The step of one problem with one back end.

    ``look`` holds the change of the set point (states, inputs, then the tracked variables) from
    now to each step of the horizon; without it the set point is taken to stay. In the memory,
    ``prices`` has the multipliers of the last plan, summed for each of the ``names``: the scaled
    cost that a unit more room in its rows would save.
    """

    def __init__(
        self,
        problem: NmpcProblem,
        bands: Mapping[str, float],
        purpose: str,
        backend: str,
        look: ca.SX | None = None,
    ) -> None:
        self.problem, p, settings = problem, problem, problem.settings
        super().__init__(settings, p.plant, purpose, NmpcReport)
        self.backend, self.symbolic = backend, backend == "realtime"
        self._iterations = settings.iterations if backend == settings.backend else None
        self._work, self._calls = settings.qp_iterations, 0
        self.names, self.spare = p.names, min(settings.fallback_steps, p.N - 1)
        self.solver = ("NLP", "real-time iteration")
        rows, branches = p.N * (p.m + len(p.owners)) + len(p.terminal_rows.owners), p.tree.size
        self.sizes = (p.m + branches * (p.N - 1) * p.m, branches * rows)
        self.target, self._look = Target(p, bands, self._work), look
        ends, both = 1 if look is None else 2, p.n + p.m
        self.signals = Layout(
            count=1,
            start=p.n,
            before=p.m,
            low=p.m,
            high=p.m,
            theta=(p.theta.numel(), branches),
            points=(both, 1 if look is None else p.N + 1),
            values=(len(bands), ends),
        )
        self.memory = Layout(
            report=self.report.size,
            targets=(self.target.result.size, ends),
            left=1,
            since=1,
            reserve=(p.m, self.spare + 1),
            prices=len(p.names),
            plan=(p.width + p.m, p.N * branches),
        )

    def gather(self, count: Any) -> ca.SX:
        """The signals, as expressions of what the problem's knowledge is made of."""
        p, known = self.problem, self.problem.known
        view, plant, both = known.view, p.plant, p.nx + p.m
        wanted = dict(zip(plant.outputs, view.y_set.elements(), strict=True))
        wanted |= dict(zip(plant.states, view.x_set.elements(), strict=True))
        wanted |= dict(zip(plant.inputs, view.u_set.elements(), strict=True))
        names = list(self.target.bands)
        points = column(view.x_set, view.u_set[known.chosen])
        values = column(*(wanted[name] - known.offsets.get(name, 0) for name in names))
        if p.batch and p.settings.R is None:
            # Nothing weighs these, so they only tell the backup law to hold the inputs.
            points[p.nx :] = known.previous
        if (look := self._look) is not None:
            points = ca.repmat(points, 1, p.N + 1) + look[:both, :]
            values = ca.repmat(values, 1, p.N + 1) + look[both:, :]
        (low, high), (start, before) = p.box(), p.present()
        values = ca.diag(1 / np.array([plant.scales.named[name] for name in names])) @ values
        points = p.lift @ ca.horzcat(*map(p.scaled, ca.horzsplit(points)))
        if p.followed:
            points[p.n - len(names) : p.n, :] = values
        return self.signals.join(
            count=count,
            start=start,
            before=before,
            low=low,
            high=high,
            theta=p.given,
            points=points,
            values=values if look is None else values[:, [0, p.N]],
        )

    def prices(self, memory: ca.SX) -> ca.SX:
        p, factors = self.problem, dict.fromkeys(self.names, self.problem.size)
        for i in p.known.slewed:
            name = self.inputs[i]
            factors[f"{name} rate"] *= float(p.box()[1][i])
            for side in SIDES:
                factors[f"{name} {side}"] *= STOP
        return memory[self.memory.at["prices"]] * np.array(list(factors.values()))

    def is_priced(self, report: Any) -> Any:
        # A slack's penalty is no part of the cost, and a target that moves with a limit moves that.
        return super().is_priced(report) * (report.slack < PRICED_SLACK) * (report.missed == 0)

    def _symbols(self) -> list[ca.MX]:
        return [ca.MX.sym("v", layout.size) for layout in (self.signals, self.memory)]

    @cached_property
    def _prepare(self) -> ca.Function:
        """(signals, memory) -> (guess, prices, data, targets, warm)."""
        p, target, (signals, memory) = self.problem, self.target, self._symbols()
        now, old = self.signals.split(signals), self.memory.split(memory)
        running = self.follows(now.count, old.report[0])
        afresh = ca.fmod(now.count, 16 * self.every) == 0
        targets = []
        for i in range(old.targets.size2()):
            shared = {"low": now.low, "high": now.high, "theta": now.theta[:, 0]}
            aim = target.aim.join(point=now.points[:, -i], values=now.values[:, i], **shared)
            targets.append(target.find(running * old.targets[:, i], aim, afresh))
        found = ca.horzcat(*targets)
        # A plan would hurry towards a steady state beyond a limit, so then the set point stands.
        safe = ca.repmat(1 - found[target.result.at["unsafe"], :], p.n + p.m, 1)
        shifts = safe * found[target.result.at["shift"], :]
        wanted = ca.repmat(now.points[:, 0] + shifts[:, 0], 1, p.N + 1)
        if self._look is not None:
            # The shift passes from the present one to the last as the set point does.
            changes = now.points - ca.repmat(now.points[:, 0], 1, p.N + 1)
            shares = changes[:, -1].T @ changes / ca.fmax(ca.sumsqr(changes[:, -1]), 1e-20)
            wanted += changes + (shifts[:, 1] - shifts[:, 0]) @ ca.fmin(ca.fmax(shares, 0), 1)
        warm = running * (old.report[self.report.at["residual"]] < 0.1)
        share = ca.fmin((now.count - old.report[0]) * p.plant.sample_time / p.tuning.step, 1)
        # The other branches keep their distance from the first, as they fan out afresh each time.
        first = old.plan[:, : p.N]
        shift = share * (ca.horzcat(first[:, 1:], first[:, -1]) - first)
        moved = [old.plan + ca.repmat(shift, 1, p.tree.size), old.prices]
        guess, prices = only_if(warm == 0, self._cold, [now.start, wanted[:, 0]], moved)
        inputs = clip(guess[p.width :, :], now.low, now.high)
        guess, given = ca.vertcat(guess[: p.width, :], inputs), vars(now) | {"wanted": wanted}
        thetas = (now.theta[:, i] for i in range(p.tree.size))
        data = ca.horzcat(*(p.data.join(**given | {"theta": theta}) for theta in thetas))
        return function("prepare", [signals, memory], [guess, prices, data, found, warm])

    def _cold(self, start: ca.MX, wanted: ca.MX) -> list[Any]:
        """With no plan to go on from, head straight for the target over half the horizon."""
        p = self.problem
        left = np.maximum(1 - 2 * np.arange(1, p.N + 1) / p.N, 0)[None, :]
        states = ca.repmat(wanted[: p.n], 1, p.N) + (start - wanted[: p.n]) @ left
        plan = ca.vertcat(*[states] * (p.width // p.n), ca.repmat(wanted[p.n :], 1, p.N))
        return [ca.repmat(plan, 1, p.tree.size), ca.DM.zeros(len(p.names))]

    def _finish(self, signals: Any, memory: Any, data: Any, targets: Any, *solved: Any) -> ca.MX:
        """The next memory. ``solved`` is what :class:`Realtime` returns."""
        p, old = self.problem, self.memory.split(memory)
        plan, prices, *outcome = solved
        given = [signals[0], old.report, old.left, old.since, old.reserve, data[:, 0], targets[:2]]
        given += [plan[p.width :, : self.spare + 1], *outcome]
        symbols = [ca.SX.sym("v", *value.shape) for value in given]
        report, left, since, reserve = function("choose" + RARE, symbols, self._choose(*symbols))(
            *given
        )
        kept = {"left": left, "since": since, "reserve": reserve}
        return self.memory.join(report=report, targets=targets, prices=prices, plan=plan, **kept)

    def _choose(self, count: ca.SX, *given: ca.SX) -> list[ca.SX]:
        p = self.problem
        report, left, since, reserve, data, target, inputs, summary, status, *effort = given
        last, now, found = self.report.split(report), p.data.split(data), p.summary.split(summary)
        crossed = [value > 1e-7 for value in found.beyond.elements()]
        broken = [hard * flag for hard, flag in zip(p.hard, crossed, strict=True)]
        obeys = (found.defect <= TOLERANCE) * (not_finite(column(found.cost, now.start)) == 0)
        rechecked = ca.if_else(obeys, INFEASIBLE * ca.mmax(column(*broken)), FAILED)
        status = ca.if_else(status == OPTIMAL, rechecked, status)
        good, running = status == OPTIMAL, self.follows(count, last.count)
        source = self.source(good, running * left > 0)
        place = ca.floor((count - since) * p.plant.sample_time / p.tuning.step + 1e-6)
        kept = sum((ca.if_else(place == k, v, 0) for k, v in enumerate(ca.horzsplit(reserve))), 0)
        aim = now.wanted[:, 0]
        law = aim[p.n :] + p.K @ (now.start - aim[: p.n])
        law = ca.if_else(not_finite(law), now.before, law)
        command = ca.if_else(good, inputs[:, 0], ca.if_else(source == OLD_PLAN, kept, law))
        soft = [v for hard, v in zip(p.hard, found.beyond.elements(), strict=True) if not hard]
        report = self.report.join(
            count=count,
            status=status,
            iterations=effort[0],
            work=effort[1],
            cost=found.cost * p.size,
            residual=found.defect,
            excess=peak(0, *soft),
            slack=peak(
                0, *(v for hard, v in zip(p.hard, found.worst.elements(), strict=True) if not hard)
            ),
            binding=packed([value > -TOLERANCE for value in found.worst.elements()]),
            crossed=packed(crossed),
            conflict=packed(broken),
            source=source,
            changed=source != running * last.source,
            missed=(running * last.missed + 1) * (target[0] != 0) * (target[1] > 1),
            command=p.commands(now.start, clip(command, now.low, now.high)),
        )
        left = ca.if_else(good, self.spare, running * ca.fmax(left - 1, 0))
        return [report, left, ca.if_else(good, count, since), ca.if_else(good, inputs, reserve)]

    @cached_property
    def whole(self) -> ca.Function:
        """(signals, memory) -> memory by the real-time iteration."""
        signals, memory = self._symbols()
        guess, prices, data, targets, warm = self._prepare(signals, memory)
        tree = self.problem.tree.size > 1
        last = ca.if_else(warm, self.memory.split(memory).plan, guess) if tree else guess
        solved = Realtime(self.problem, self._iterations, self._work).solve(
            guess, last, prices, data
        )
        after = self._finish(signals, memory, data, targets, *solved)
        # The name must differ from that of another controller's step in the same library.
        return function(f"mpc_{zlib.crc32(self.purpose.encode()):x}", [signals, memory], [after])

    @cached_property
    def _parts(self) -> tuple[Kernel, Any, Kernel]:
        p = self.problem
        if self.backend == "pyomo":
            from ftcopt.control.nmpc.pyomo_dae import PyomoDae as Backend
        else:
            from ftcopt.control.nmpc.dompc import DoMpc as Backend  # type: ignore[assignment]

        prepare = Kernel(self._prepare, [None, None])
        (signals, memory), (plan, data) = self._symbols(), p.symbols(p.tree.size)
        targets = ca.MX.sym("targets", *self.memory.shapes["targets"])
        outcome = ca.MX.sym("outcome", 2 + len(p.names))
        solved = (plan, outcome[2:], p.assess(plan, data), outcome[0], outcome[1], ca.MX(0))
        after = self._finish(signals, memory, data, targets, *solved)
        finish = function("finish", [signals, memory, data, targets, plan, outcome], [after])
        backend = Backend(p, self.purpose, self._iterations or IPOPT_ITERATIONS)
        shared = [*prepare.arguments, *prepare.results[2:4]]
        return prepare, backend, Kernel(finish, [*shared, None, None])

    @cached_property
    def kernel(self) -> NativeKernel:
        """:attr:`whole`, for calls from Python."""
        return NativeKernel(self.whole, [None, None], Native([self.whole]))

    def __call__(self, signals: Array, memory: Array) -> tuple[Array, SolverRecord]:
        first = self.kernel if self.symbolic else self._parts[0]
        if self.symbolic and not self.kernel.host.library:
            native, self._calls = self.kernel.native, self._calls + 1
            # The first steps are the hardest, so they say little about those to come.
            pace = native.spent / self._calls * (self._calls > SETTLING)
            native.consider(pace * self.ahead, repeated=False)
        began = time.perf_counter()
        first.arguments[0][:], first.arguments[1][:] = signals, memory
        if self.symbolic:
            [after] = first()
            seconds, done = time.perf_counter() - began, self.read(after)
            return after, self.record(done.status, done.iterations, done.residual, seconds)
        _, backend, finish = self._parts
        guess, _, data, _, warm = first()
        finish.arguments[4][:], record = backend.solve(guess, data, bool(warm[0]))
        # With its slacks the problem always has a solution; the recheck alone finds it infeasible.
        said = {"optimal": OPTIMAL, "inaccurate": OPTIMAL, "limit": LIMIT}
        finish.arguments[5][:] = said.get(record.status, FAILED), record.iterations, *backend.prices
        [after] = finish()
        seconds, status = time.perf_counter() - began, int(self.read(after).status)
        word = record.status if status == OPTIMAL else STATUSES[status]
        return after, dataclasses.replace(record, status=word, seconds=seconds)

    def plan_of(self, memory: Array) -> tuple[Array, Array]:
        """The states at the end of each step, and the commands, in rows and the plant's units.

        An input with a rate limit reaches its command at the end of the step. Of a tree, this is
        the first branch.
        """
        p = self.problem
        plan = memory[self.memory.at["plan"]].reshape(-1, p.width + p.m)[: p.N, p.width - p.n :]
        both = p.origin + p.scale * (plan @ p.lift.full())
        return both[:, : p.nx], both[:, p.nx :]
