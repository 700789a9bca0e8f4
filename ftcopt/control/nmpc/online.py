"""The controller in the loop: when it solves, what it sends, and what it tells."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.knowledge import LiveKnowledge, between_samples
from ftcopt.control.nmpc.problem import NmpcProblem
from ftcopt.control.nmpc.step import BACKUP, OLD_PLAN, PLAN, NmpcStep
from ftcopt.control.nmpc.target import NO_STEADY_STATE
from ftcopt.control.nmpc.tuning import NmpcDesign
from ftcopt.control.predictive.exhibits import MAX_PLANS, PlannedPath, Steps, report_steps, unpacked
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column, only_if
from ftcopt.solvers.optimise.qp import INFEASIBLE, STATUSES

if TYPE_CHECKING:
    from ftcopt.control.nmpc.kind import Nmpc

# In a detailed run, about this many steps leave the fused loop to be timed, in even blocks.
TIMED_STEPS, BLOCK = 2000, 50
RECORDED = ("status", "iterations", "cost", "residual", "excess", "binding", "source")


class Online:
    """Connects one controller to one loop."""

    def __init__(self, settings: Nmpc, context: Context, loop: Loop, tuning: NmpcDesign) -> None:
        self.settings, self.name, self.plant = settings, context.name, context.plant
        period = settings.period(self.plant)
        offset_time = settings.offset_time or max(4 * period, tuning.horizon * tuning.step / 5)
        known = LiveKnowledge(settings, context, loop, offset_time)
        self.problem = p = NmpcProblem(
            known, tuning, *settings.designed_sets(context), known.owned()
        )
        self.bands = settings.bands(context)
        look = self._preview(context, loop) if settings.preview else None
        self.step = step = NmpcStep(
            p, self.bands, f"MPC step of {self.name}", settings.backend, look
        )

        self.memory = memory = loop.memory(step.blank)
        signals, running = step.gather(loop.count), loop.read(f"{self.name}.running")
        elapsed = loop.count - memory[0]
        due = running * (elapsed > 0) * ca.logic_or(loop.tick(step.every), elapsed > step.every)
        self._stride, after, outside = loop.setting(0), memory, 1
        if step.symbolic:
            block = ca.floor(loop.count / (BLOCK * step.every))
            outside = (self._stride > 0) * (ca.fmod(block, ca.fmax(self._stride, 1)) == 0)
            after = self._fused()(due * (1 - outside), signals, memory)
        loop.update(memory, after)
        self._signals = loop.probe(signals)
        self._late = loop.probe(running * (elapsed >= step.every))
        self._shown = loop.hold(self._output(loop, signals, after))
        self._shown_now = loop.probe(self._output(loop, signals, memory))
        self._reading = loop.probe(self._shown)
        self._publish(loop, math.ceil(2 * offset_time / period), due * outside)
        loop.on_start(self._start)
        loop.on_event(self._listen)
        loop.on_finish(self._conclude)

    def _preview(self, context: Context, loop: Loop) -> ca.SX | None:
        setpoints, p = context.setpoints, self.problem
        if not setpoints.changes:
            return None
        names = [*self.plant.states, *p.known.inputs, *self.bands]
        chosen = [setpoints.names.index(name) for name in names]

        def changes(run: Run) -> Array:
            ahead = [setpoints.at(run.times + k * p.tuning.step)[:, chosen] for k in range(p.N + 1)]
            return np.hstack([rows - ahead[0] for rows in ahead])

        return ca.reshape(loop.feed(len(names) * (p.N + 1), changes), len(names), p.N + 1)

    def _fused(self) -> ca.Function:
        due, given = ca.MX.sym("due"), self.step.whole.mx_in()
        after = only_if(due, lambda *values: [self.step.whole(*values)], given, given[1:])
        return ca.Function("mpc_if_due", [due, *given], after, {"never_inline": True})

    def _output(self, loop: Loop, signals: ca.SX, memory: ca.SX) -> ca.SX:
        """The report, with the commands in the plant's units; the target; whether it is current."""
        p, step = self.problem, self.step
        now, kept = step.signals.split(signals), step.memory.split(memory)
        report, point = step.report.split(kept.report), now.points[:, 0]
        low, high = (p.origin[p.n :] + p.scale[p.n :] * side for side in (now.low, now.high))
        # While it is off it offers the local law, so whatever switches it on finds nothing stale.
        current = loop.count - report.count < step.every
        idle = point[p.n :] + p.tuning.K @ (now.start - point[: p.n])
        commands = p.origin[p.n :] + p.scale[p.n :] * ca.if_else(current, report.command, idle)
        if (backup := self.settings.backup) is not None:
            theirs = p.known.context.controllers[backup].driven(self.plant)
            for i, name in enumerate(p.known.inputs):
                if name in theirs:
                    law = loop.read(f"{backup}.{name}")
                    commands[i] = ca.if_else(current * (report.source == BACKUP), law, commands[i])
        clipped = ca.fmax(ca.fmin(commands, high), low)
        commands = ca.if_else(ca.fabs(commands) <= np.inf, clipped, commands)
        return column(kept.report[: -p.m], commands, kept.targets[:, 0], current)

    def _split(self, shown: Any) -> tuple[Any, Any, Any]:
        size = self.step.report.size
        return shown[:size], shown[size:-1], shown[-1]

    def _publish(self, loop: Loop, patience: int, wanted: ca.SX) -> None:
        step, plant = self.step, self.plant
        report, target, current = self._split(self._shown)
        report, target = step.report.split(report), step.target.result.split(target)
        solved = report.count == loop.count
        for name, value in zip(self.problem.known.inputs, report.command.elements(), strict=True):
            loop.write(f"{self.name}.{name}", value, record=False)
        # The word "solve" keeps these apart from the commands, whatever the inputs are called.
        loop.write(f"{self.name}.solve.made", solved)
        for key in RECORDED:
            loop.write(f"{self.name}.solve.{key}", ca.if_else(current, getattr(report, key), 0))
        for (name, band), error in zip(self.bands.items(), target.errors.elements(), strict=True):
            value = loop.read(f"{name}.setpoint") + current * band * error
            loop.write(f"{self.name}.{name}.target", value, plant.units[name])

        # The gap that was last announced; a new event needs it to double.
        self._gap = told = loop.setting(0)
        moved = ca.logic_or(target.gap > 2 * told, (told == NO_STEADY_STATE) * (target.gap < told))
        # A claim that the limits cannot be kept is corrected too, once that has lasted.
        self._unsafe = unsafe = loop.setting(0)
        other = loop.memory(0)
        loop.update(other, ca.if_else(solved, (target.unsafe != unsafe) * (other + 1), other))
        moved = ca.logic_or(moved, (other >= patience) * (target.unsafe != unsafe))
        loop.wake_when(wanted, self._solve)
        loop.wake_when(solved * report.changed, self._tell_source)
        self._crossed = seen = loop.setting(0)
        loop.wake_when(
            solved * (report.source == PLAN) * (report.crossed > 0) * (report.crossed != seen),
            self._tell_crossing,
        )
        loop.wake_when(solved * (report.missed >= patience) * moved, self._tell_parked)
        loop.wake_when(solved * (told > 0) * (target.gap < 0.5), self._tell_reachable)

    def _start(self, run: Run) -> None:
        self._timed: dict[int, float] = {}
        self._between: list[dict[str, float]] = []
        self._plans: list[PlannedPath] = []
        self._spacing = max(len(run.times) // (8 * MAX_PLANS), 1)
        self._next_plan = 0
        self._foreseen: set[str] = set()
        if run.detailed:
            run.set(self._stride, math.ceil(len(run.times) / self.step.every / TIMED_STEPS))

    def _listen(self, run: Run, event: dict[str, Any]) -> None:
        if between_samples(run):
            run.at(run.time, self._catch_up)

    def _catch_up(self, run: Run) -> None:
        """Solve at once if it has been given an input between two samples."""
        if run.get(self._late)[0]:
            told = self._step(run)
            run.set(self._shown, run.get(self._shown_now))
            self._between.append(told | {"t": run.time})
            if told["changed"]:
                self._tell_source(run)

    def _solve(self, run: Run) -> None:
        self._timed[run.count] = self._step(run)["seconds"]

    def _step(self, run: Run) -> dict[str, float]:
        step, signals, memory = self.step, run.get(self._signals), run.get(self.memory)
        memory, record = step(signals, memory)
        told = step.told(memory)
        run.set(self.memory, memory)
        run.record(record)
        if run.detailed and told["source"] == PLAN and run.count >= self._next_plan:
            self._keep_plan(run, signals, memory)
        return told | {"seconds": record.seconds}

    def _keep_plan(self, run: Run, signals: Array, memory: Array) -> None:
        p, (states, commands) = self.problem, self.step.plan_of(memory)
        start = p.origin[: p.n] + p.scale[: p.n] * signals[self.step.signals.at["start"]]
        values = np.hstack([np.vstack([start, states]), np.vstack([commands, commands[-1]])])
        names = (*self.plant.states, *p.known.inputs)
        times = run.time + p.tuning.step * np.arange(p.N + 1)
        self._plans.append(PlannedPath(times, dict(zip(names, values.T, strict=True))))
        self._next_plan = run.count + self._spacing

    def _tell_source(self, run: Run) -> None:
        told = self.step.told(run.get(self._reading))
        if told["source"] == PLAN:
            run.event("solver-recovered", f"{self.name} has a plan again", controller=self.name)
            return
        status, conflict = STATUSES[int(told["status"])], []
        why = "reached its limit of iterations" if status == "limit" else "failed"
        if told["status"] == INFEASIBLE:
            p = self.problem
            conflict = unpacked(told["conflict"], p.names)
            soft = {name for name, hard in zip(p.names, p.hard, strict=True) if not hard}
            others = [k for k in unpacked(told["binding"], p.names) if k not in {*conflict, *soft}]
            why = (
                f"cannot meet {', '.join(conflict)}" + bool(others) * f" within {', '.join(others)}"
            )
            conflict += others
        law = f"the law of {self.settings.backup}" if self.settings.backup else "its LQR law"
        fallback = "its last plan" if told["source"] == OLD_PLAN else law
        run.event(
            "solver-failure",
            f"the solve of {self.name} {why}; it follows {fallback} and tries again at each sample",
            controller=self.name,
            status=status,
            conflict=conflict,
            fallback="plan" if told["source"] == OLD_PLAN else "backup",
        )

    def _tell_crossing(self, run: Run) -> None:
        """Say once for each soft constraint that a plan could not keep it."""
        told = self.step.told(run.get(self._reading))
        run.set(self._crossed, told["crossed"])
        crossed = unpacked(told["crossed"], self.problem.names)
        if new := [name for name in crossed if name not in self._foreseen]:
            self._foreseen.update(new)
            reason = f"the best plan of {self.name} crosses {', '.join(new)}"
            run.event("limit-predicted", reason, controller=self.name, constraints=new)

    def _tell_parked(self, run: Run) -> None:
        done, gap, unsafe = self._split(run.get(self._reading))[1][:3]
        run.set(self._gap, gap)
        run.set(self._unsafe, unsafe)
        target = {name: run[f"{self.name}.{name}.target"] for name in self.bands}
        where = ", ".join(f"{name} = {value:.5g}" for name, value in target.items())
        then = f"it heads for the nearest steady state that it can hold, now {where}"
        if unsafe:
            then = f"by its estimates no steady state keeps its limits; the nearest is {where}"
        if done < 0:
            then, target = "it finds no steady state within its inputs' limits", {}
        reason = f"{self.name} cannot hold the set point; {then}"
        run.event("unreachable", reason, controller=self.name, target=target)

    def _tell_reachable(self, run: Run) -> None:
        run.set(self._gap, 0)
        run.event("reachable", f"{self.name} can hold the set point again", controller=self.name)

    def _conclude(self, run: Run) -> None:
        made = np.flatnonzero(run.column(f"{self.name}.solve.made"))
        found = {key: run.column(f"{self.name}.solve.{key}")[made] for key in RECORDED}
        seconds = np.full(run.count + 1, np.nan)
        seconds[list(self._timed)] = list(self._timed.values())
        found |= {"t": run.times[made], "seconds": seconds[made]}
        fused = np.isnan(found["seconds"])
        for status in np.unique(found["status"][fused]):
            these = fused & (found["status"] == status)
            work, worst = found["iterations"][these].sum(), float(found["residual"][these].max())
            record = self.step.record(status, work, worst, 0.0, int(these.sum()))
            run.record(dataclasses.replace(record, purpose=f"{record.purpose}, not timed"))
        found = {k: np.append(v, [told[k] for told in self._between]) for k, v in found.items()}
        order = np.argsort(found["t"], kind="stable")
        keys = ("status", "iterations", "cost", "seconds", "binding")
        steps = Steps(
            times=found["t"][order],
            constraints=self.problem.names,
            plans=self._plans,
            **{key: found[key][order] for key in keys},
        )
        report_steps(run, self.name, self.plant, self.settings.period(self.plant), steps)
        if made.size:
            last = {k: run.column(f"{self.name}.{k}.target")[made[-1]] for k in self.bands}
            run.results[self.name] |= {"backend": self.settings.backend, "target": last}
