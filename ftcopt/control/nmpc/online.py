"""Nonlinear MPC in the loop: its commands, and what it announces of limits and targets."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.design import NmpcDesign
from ftcopt.control.nmpc.equations import NmpcProblem
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.nmpc.step import NmpcReport, NmpcStep
from ftcopt.control.nmpc.target import NO_STEADY_STATE
from ftcopt.control.predictive.exhibits import PlannedPath
from ftcopt.control.predictive.knowledge import LiveKnowledge
from ftcopt.control.predictive.online import PredictiveBlock
from ftcopt.control.predictive.step import BACKUP, PLAN, unpacked
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Schedule, Wording
from ftcopt.simulation.tables import MAX_SAMPLES
from ftcopt.solvers.graphs.building import clip, column
from ftcopt.solvers.optimise.ipopt_program import ipopt_faults
from ftcopt.solvers.optimise.qp import INFEASIBLE


class NmpcBlock(PredictiveBlock):
    """Builds the problem from the loop's signals, and runs it."""

    step: NmpcStep
    recorded = (
        "status",
        "iterations",
        "work",
        "cost",
        "residual",
        "excess",
        "slack",
        "binding",
        "crossed",
        "missed",
        "source",
    )

    def __init__(self, settings: NmpcSettings, context: Context, loop: Loop, tuning: NmpcDesign):
        sets, self.bands = settings.designed_sets(context), settings.bands(context)
        known = LiveKnowledge(settings, context, loop, tuning.horizon * tuning.step, [*self.bands])
        self.problem = NmpcProblem(settings, known, tuning, *sets, context.noise, [*self.bands])
        self._controllers = context.controllers
        look = self._preview(context, loop) if settings.preview else None
        purpose = f"MPC step of {context.name}"
        step = NmpcStep(self.problem, self.bands, purpose, settings.backend, look)
        super().__init__(step, context.name, loop, step.gather(loop.count))
        if step.symbolic:
            loop._kernels.append(step.kernel)
        if settings.backup:
            self.backup_law = f"the law of {settings.backup}"
        self.publish(self.report.command)
        for name, ends in self.problem.tree.ends.items():
            for side, value in zip(("low", "high"), ends, strict=True):
                loop.write(f"{self.name}.{name}.{side}", value, context.plant.units.get(name, ""))
        self._crossed, self._foreseen = loop.setting(0), loop.setting(0)
        crossing = Wording(self._tell_crossing, self._crossed, self._foreseen)
        crosses = (self.report.crossed > 0) * (self.report.crossed != self._crossed)
        loop.wake_when(self.solved * (self.report.source == PLAN) * crosses, crossing)
        patience = 2 * known.offset_time / settings.period(context.plant)
        self._watch_target(math.ceil(min(patience, MAX_SAMPLES)))

    def _preview(self, context: Context, loop: Loop) -> ca.SX | None:
        setpoints, p = context.setpoints, self.problem
        if not setpoints.changes:
            return None
        names = [*p.plant.states, *p.known.inputs, *self.bands]
        chosen = [setpoints.names.index(name) for name in names]

        def changes(_: Array, times: Array) -> Array:
            ahead = [setpoints.at(times + k * p.tuning.step)[:, chosen] for k in range(p.N + 1)]
            return np.hstack([rows - ahead[0] for rows in ahead])

        schedule = Schedule(changes, setpoints.settled)
        return ca.reshape(loop.feed(len(names) * (p.N + 1), schedule), len(names), p.N + 1)

    def output(self, memory: ca.SX) -> ca.SX:
        """The report, with the commands in the plant's units, and then the target."""
        p, step = self.problem, self.step
        now, kept = step.signals.split(self.signals), step.memory.split(memory)
        report, point = step.report.split(kept.report), now.points[:, 0]
        origin, scale = p.origin[p.nx :], p.scale[p.nx :]
        low, high = (origin + scale * side for side in p.command_limits())
        # While it is off it offers the local law, so whatever switches it on finds nothing stale.
        current = step.is_current(self.loop.count, report.count)
        idle = p.commands(now.start, point[p.n :] + p.K @ (now.start - point[: p.n]))
        commands = origin + scale * ca.if_else(current, report.command, idle)
        if (backup := p.settings.backup) is not None:
            theirs = self._controllers[backup].driven(p.plant)
            for i, name in enumerate(step.inputs):
                if name in theirs:
                    law = self.loop.read(f"{backup}.{name}")
                    commands[i] = ca.if_else(current * (report.source == BACKUP), law, commands[i])
        commands = ca.if_else(ca.fabs(commands) <= np.inf, clip(commands, low, high), commands)
        return column(kept.report[: -p.m], commands, kept.targets[:, 0])

    def _watch_target(self, patience: int) -> None:
        """Record the target, and announce one that is off the set point for ``patience`` steps."""
        loop, solved, gap = self.loop, self.solved, self.announced
        target = self.step.target.result.split(self.held[self.step.report.size :])
        for (name, band), error in zip(self.bands.items(), target.errors.elements(), strict=True):
            value = loop.read(f"{name}.setpoint") + self.current * band * error
            loop.write(f"{self.name}.{name}.target", value, self.step.plant.units[name])
        # A further event needs the gap that was last announced to double.
        moved = ca.logic_or(target.gap > 2 * gap, (gap == NO_STEADY_STATE) * (target.gap < gap))
        # A claim that the limits cannot be kept is corrected too, once that has lasted.
        self._unsafe = unsafe = loop.setting(0)
        other = loop.memory(0)
        loop.update(other, ca.if_else(solved, (target.unsafe != unsafe) * (other + 1), other))
        moved = ca.logic_or(moved, (other >= patience) * (target.unsafe != unsafe))
        loop.wake_when(
            solved * (self.report.missed >= patience) * moved,
            Wording(self._tell_unreachable, gap, unsafe),
        )
        loop.wake_when(solved * (gap > 0) * (target.gap < 0.5), Wording(self.tell_reachable, gap))

    def planned(self, time: float, signals: Array, memory: Array) -> PlannedPath:
        p, (states, commands) = self.problem, self.step.plan_of(memory)
        start = p.origin[: p.nx] + p.scale[: p.nx] * signals[self.step.signals.at["start"]][: p.nx]
        values = np.hstack([np.vstack([start, states]), np.vstack([commands, commands[-1]])])
        named = zip((*p.plant.states, *self.step.inputs), values.T, strict=True)
        return PlannedPath(time + p.tuning.step * np.arange(p.N + 1), dict(named))

    def failure(self, report: NmpcReport) -> tuple[str, dict[str, Any]]:
        if report.status != INFEASIBLE:
            return "failed", {"conflict": []}
        p, conflict = self.problem, unpacked(report.conflict, self.step.names)
        soft = {name for name, hard in zip(p.names, p.hard, strict=True) if not hard}
        others = [k for k in unpacked(report.binding, p.names) if k not in {*conflict, *soft}]
        why = f"cannot meet {', '.join(conflict)}" + bool(others) * f" within {', '.join(others)}"
        return why, {"conflict": conflict + others}

    def _tell_crossing(self, run: Run) -> None:
        """Say once for each soft constraint that a plan could not keep it."""
        crossed, foreseen = int(self.latest(run).crossed), int(run.get(self._foreseen)[0])
        run.set(self._crossed, crossed)
        run.set(self._foreseen, foreseen | crossed)
        if new := unpacked(crossed & ~foreseen, self.step.names):
            reason = f"the best plan of {self.name} crosses {', '.join(new)}"
            run.event("limit-predicted", reason, controller=self.name, constraints=new)

    def _tell_unreachable(self, run: Run) -> None:
        done, gap, unsafe = run.get(self._held)[self.step.report.size :][:3]
        run.set(self.announced, gap)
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

    def results(self, run: Run, solves: Mapping[str, Array]) -> dict[str, Any]:
        made = np.flatnonzero(run.column(f"{self.name}.solve.made"))
        if not made.size:
            return {}
        for sentence in ipopt_faults() if self.step.backend == "pyomo" else ():
            run.warn(sentence)
        last = {name: run.column(f"{self.name}.{name}.target")[made[-1]] for name in self.bands}
        found: dict[str, Any] = {"backend": self.step.backend, "target": last}
        if self.step.symbolic:
            work = solves["work"]
            found["qp_iterations"] = {"median": np.median(work), "worst": work.max()}
        return found | ({"branches": self.problem.tree.size} if self.problem.tree.ends else {})
