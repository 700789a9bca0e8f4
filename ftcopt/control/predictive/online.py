"""A predictive controller in the loop: when it solves, and what it records and announces."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.predictive.exhibits import MAX_PLANS, PlannedPath, report_solves
from ftcopt.control.predictive.step import OLD_PLAN, PLAN, PredictiveStep, StepReport
from ftcopt.simulation import Loop, Run
from ftcopt.simulation.loop.transitions import BetweenSamples
from ftcopt.solvers.graphs.building import only_if
from ftcopt.solvers.optimise.qp import STATUSES

# In a detailed run, about this many steps leave the fused loop to be timed, in even blocks.
TIMED_STEPS, BLOCK = 2000, 50
# The words by which a campaign knows the warning.
ON_FALLBACK = " ran mostly on its fallback"


class PredictiveBlock(ABC):
    """Connects one controller to one loop. A subclass ends its set-up by calling ``publish``.

    ``held`` is the :meth:`output` of the latest step and ``report`` its first part. ``solved`` is
    set at the sample of that step, and ``current`` until the next is due.
    """

    # The entries of the report that become columns.
    recorded: ClassVar[tuple[str, ...]]
    backup_law = "its LQR law"

    def __init__(self, step: PredictiveStep, name: str, loop: Loop, signals: ca.SX) -> None:
        self.step, self.name, self.loop, self.signals = step, name, loop, signals
        self.memory = memory = loop.memory(step.blank)
        running, elapsed = loop.read(f"{name}.running"), loop.count - memory[0]
        due = running * ca.if_else(loop.tick(step.every), elapsed > 0, elapsed > step.every)
        self._stride, after, in_python = loop.setting(0), memory, 1
        if step.symbolic:
            block = ca.floor(loop.count / (BLOCK * step.every))
            in_python = ca.if_else(self._stride, ca.fmod(block, self._stride) == 0, 0)
            flag, given = ca.MX.sym("due"), step.whole.mx_in()
            result = only_if(flag, lambda *both: [step.whole(*both)], given, given[1:])
            fused = ca.Function("mpc_if_due", [flag, *given], result, {"never_inline": True})
            after = fused(due * (1 - in_python), signals, memory)
        loop.update(memory, after)
        self.held = loop.hold(self.output(after))
        self.report = step.report.split(self.held[: step.report.size])
        self.solved = self.report.count == loop.count
        self.current = step.is_current(loop.count, self.report.count)
        self._prices = loop.memory(np.zeros(len(step.names)))
        priced = ca.if_else(self.solved * step.is_priced(self.report), step.prices(after), 0)
        loop.update(self._prices, self._prices + priced)
        # A solve between two samples sets each of these slots to the value of its probe.
        fresh = self.output(memory)
        self.renewed = [(self.held, memory if fresh is memory else loop.probe(fresh))]
        self._signals, self._held = loop.probe(signals), loop.probe(self.held)
        self._late = loop.probe(running * (elapsed >= step.every))
        # Positive from an `unreachable` event until the set point can be held again.
        self.announced = loop.setting(0)
        loop.wake_when(due * in_python, self._solve_at_sample)
        changed, planned = self.solved * self.report.changed, self.report.source == PLAN
        self._sources = [
            loop.transition(changed * guard, (), kind, reason, controller=name)
            for guard, kind, reason in (
                (1 - planned, "solver-failure", self._why_no_plan),
                (planned, "solver-recovered", f"{name} has a plan again"),
            )
        ]
        loop.on_start(self._start)
        loop.on_event(BetweenSamples(lambda run, _: run.at(run.time, self._take_over)))
        loop.on_finish(self._conclude)

    def output(self, memory: ca.SX) -> ca.SX:
        """What must be held from a step until the next. It begins with the report."""
        return memory

    @abstractmethod
    def planned(self, time: float, signals: Array, memory: Array) -> PlannedPath:
        """The plan of a step that was made at ``time``."""

    @abstractmethod
    def failure(self, report: Any) -> tuple[str, dict[str, Any]]:
        """Why a solve gave no plan, and further keys for its event."""

    @abstractmethod
    def results(self, run: Run, solves: Mapping[str, Array]) -> dict[str, Any]:
        """The figures of this kind alone. ``solves`` has the ``recorded`` values of each solve."""

    def publish(self, commands: ca.SX) -> None:
        """Write the commands, and the columns that describe each solve."""
        for name, value in zip(self.step.inputs, commands.elements(), strict=True):
            self.loop.write(f"{self.name}.{name}", value, record=False)
        # The word "solve" keeps these apart from the commands, whatever the inputs are called.
        self.loop.write(f"{self.name}.solve.made", self.solved)
        for key in self.recorded:
            value = ca.if_else(self.current, getattr(self.report, key), 0)
            self.loop.write(f"{self.name}.solve.{key}", value)

    def _start(self, run: Run) -> None:
        self._seconds = np.full(len(run.times), np.nan)
        self._between: list[dict[str, float]] = []
        self._plans: list[PlannedPath] = []
        self._plan_due = 0
        if run.detailed:
            run.set(self._stride, math.ceil(len(run.times) / self.step.every / TIMED_STEPS))

    def _solve(self, run: Run) -> tuple[StepReport, float]:
        signals = run.get(self._signals)
        memory, record = self.step(signals, run.get(self.memory))
        run.set(self.memory, memory)
        run.record(record)
        report = self.step.read(memory)
        if run.detailed and report.source == PLAN and run.count >= self._plan_due:
            self._plans.append(self.planned(run.time, signals, memory))
            self._plan_due = run.count + max(len(run.times) // (8 * MAX_PLANS), 1)
        return report, record.seconds

    def _solve_at_sample(self, run: Run) -> None:
        apart = self.step.every * max(run.get(self._stride)[0], 1)
        self.step.ahead = (len(run.times) - run.count) / apart
        self._seconds[run.count] = self._solve(run)[1]

    def _take_over(self, run: Run) -> None:
        """Solve at once if it has been given an input between two samples."""
        if run.get(self._late)[0]:
            report, seconds = self._solve(run)
            for slot, probe in self.renewed:
                run.set(slot, run.get(probe))
            self._between.append(vars(report) | {"t": run.time, "seconds": seconds, "priced": 0})
            if report.changed:
                self._sources[report.source == PLAN].tell(run)

    def latest(self, run: Run) -> Any:
        """The report of the latest step."""
        return self.step.read(run.get(self._held))

    def _why_no_plan(self, run: Run) -> tuple[str, dict[str, Any]]:
        report = self.latest(run)
        status, planned = STATUSES[int(report.status)], report.source == OLD_PLAN
        why, more = self.failure(report)
        return (
            f"the solve of {self.name} "
            f"{'reached its limit of iterations' if status == 'limit' else why}; it follows "
            f"{'its last plan' if planned else self.backup_law} and tries again at each sample"
        ), {"status": status, **more, "fallback": "plan" if planned else "backup"}

    def tell_reachable(self, run: Run) -> None:
        """Withdraw an `unreachable` event."""
        run.set(self.announced, 0)
        run.event("reachable", f"{self.name} can hold the set point again", controller=self.name)

    def _conclude(self, run: Run) -> None:
        step, made = self.step, np.flatnonzero(run.column(f"{self.name}.solve.made"))
        solves = {key: run.column(f"{self.name}.solve.{key}")[made] for key in self.recorded}
        solves |= {"t": run.times[made], "seconds": self._seconds[made]}
        solves["priced"] = step.is_priced(SimpleNamespace(**solves))
        fused, purpose = np.isnan(solves["seconds"]), f"{step.purpose}, not timed"
        for status in np.unique(solves["status"][fused]):
            these = fused & (solves["status"] == status)
            work, worst = solves["iterations"][these].sum(), solves["residual"][these].max()
            run.record(step.record(status, work, worst, 0.0, int(these.sum()), purpose))
        solves = {k: np.append(v, [one[k] for one in self._between]) for k, v in solves.items()}
        order = np.argsort(solves["t"], kind="stable")
        solves = {key: values[order] for key, values in solves.items()}
        report_solves(run, self.name, step, solves, self._plans, run.get(self._prices))
        run.results[self.name] |= self.results(run, solves)
        self._warn_of_fallback(run, solves["source"], solves["status"])

    def _warn_of_fallback(self, run: Run, sources: Array, statuses: Array) -> None:
        failed = statuses[sources != PLAN].astype(int)
        if 2 * len(failed) > len(sources):
            run.warn(
                f"{self.name}{ON_FALLBACK}: {len(failed)} of its {len(sources)} solves gave no "
                f"plan, most often ending as {STATUSES[np.bincount(failed).argmax()]!r}. At those "
                f"samples it followed its last plan or {self.backup_law}."
            )
