"""FLMPC in the loop: what it knows, when it solves, and what it tells."""

from __future__ import annotations

import math
from typing import Any, cast

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.flmpc.step import REPORTED, FlmpcStep
from ftcopt.control.nmpc.knowledge import LiveKnowledge, between_samples
from ftcopt.control.nmpc.online import BLOCK, TIMED_STEPS
from ftcopt.control.nmpc.step import BACKUP, OLD_PLAN, PLAN
from ftcopt.control.predictive.exhibits import MAX_PLANS, PlannedPath, Steps, report_steps
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column, only_if
from ftcopt.solvers.optimise.qp import STATUSES

RECORDED = ("status", "iterations", "cost", "residual", "binding", "source", "unmapped")


def _signals(step: FlmpcStep, context: Context, loop: Loop) -> ca.SX:
    settings, plant, linear = step.settings, step.plant, step.linear
    offset_time = settings.offset_time or max(4, linear.horizon / 5) * linear.period
    known = LiveKnowledge(cast(Any, settings), context, loop, offset_time)
    view, (gain, bias) = known.view, known.estimates.actuators
    # An input that another controller drives stays as it was; one just given up is idle at once.
    idle = plant.saturate(view.x, loop.read(*(f"{u}.idle" for u in plant.inputs)), view.parameters)
    taken = ca.SX.zeros(len(plant.inputs))
    for name, other in context.controllers.items():
        if name != context.name:
            on = loop.read(f"{name}.active") * (1 - loop.read(f"{name}.failed"))
            taken[plant.index("inputs", other.driven(plant))] += on
    owned = known.owned()
    return step.gather(
        view,
        loop.count,
        u=ca.if_else((taken > 0) * (gain != 0), view.u, gain * idle + bias),
        gain=owned * known.gain,
        bias=ca.if_else(owned, known.bias, view.u[step.chosen]),
        low=column(*(known.bounds[name, "min"] for name in known.inputs)),
        high=column(*(known.bounds[name, "max"] for name in known.inputs)),
        drift=known.drift,
        offsets=column(*(known.offsets.get(name, 0) for name in linear.form.outputs)),
    )


class Block:
    """Connects one controller to one loop."""

    def __init__(self, step: FlmpcStep, context: Context, loop: Loop) -> None:
        self.step, self.name, settings = step, context.name, step.settings
        signals, running = _signals(step, context, loop), loop.read(f"{self.name}.running")
        self._memory = memory = loop.memory(step.blank)
        waited = loop.count - memory[0]
        due = running * ca.if_else(loop.tick(step.every), waited > 0, waited > step.every)
        # With DAQP, only the blocks of steps that a detailed run times leave the fused loop.
        self._stride = stride = loop.setting(0)
        after, in_python = memory, 1
        if settings.solver == "daqp":
            block = ca.floor(loop.count / (BLOCK * step.every))
            in_python = ca.if_else(stride, ca.fmod(block, stride) == 0, 0)
            flag, given = ca.MX.sym("due"), step.whole.mx_in()
            result = only_if(flag, lambda *both: [step.whole(*both)], given, given[1:])
            fused = ca.Function("flmpc_if_due", [flag, *given], result, {"never_inline": True})
            after = fused(due * (1 - in_python), signals, memory)
        loop.update(memory, after)
        self._signals, self._late = (
            loop.probe(signals),
            loop.probe(running * (waited >= step.every)),
        )
        self._held = loop.hold(after)
        self._report, kept = loop.probe(self._held), step.memory.split(self._held)
        solved, current = kept.count == loop.count, loop.count - kept.count < step.every

        commands = step.law(signals, self._held)
        if not settings.continuous:
            sent = loop.memory(np.zeros(commands.numel()))
            renewed = ca.logic_or(solved, loop.tick(step.every // settings.updates))
            commands = ca.if_else(ca.logic_or(renewed, 1 - current), commands, sent)
            loop.update(sent, commands)
            commands = loop.hold(commands)
            self._outputs = [sent, commands]
        self._fresh = loop.probe(step.law(signals, memory))
        for name, value in zip(step.linear.form.inputs, commands.elements(), strict=True):
            loop.write(f"{self.name}.{name}", value, record=False)
        # The states of its law, on which a set that was designed for it depends.
        before = loop.memory(np.zeros(len(step.chosen)))
        loop.update(before, ca.if_else(current * (kept.source != BACKUP), kept.v[:, 0], 0))
        for i, value in enumerate(before.elements()):
            loop.write(f"{self.name}.solve.v{i + 1}", value)
        loop.write(f"{self.name}.solve.made", solved)
        for key in RECORDED:
            loop.write(f"{self.name}.solve.{key}", ca.if_else(current, getattr(kept, key), 0))
        loop.wake_when(due * in_python, self._solve)
        loop.wake_when(solved * kept.changed, self._tell_source)
        self._watch_rest(context, loop, signals, solved)
        loop.on_start(self._start)
        loop.on_event(self._listen)
        loop.on_finish(self._conclude)

    def _watch_rest(self, context: Context, loop: Loop, signals: ca.SX, solved: ca.SX) -> None:
        """Say when the outputs have come to rest off their set points, with a limit in the way."""
        linear, kept = self.step.linear, self.step.memory.split(self._held)
        scale, bands = linear.form.scale[linear.heads], context.recovery[0]
        band = [bands.get(y, 0.02 * s) for y, s in zip(linear.form.outputs, scale, strict=True)]
        errors = kept.e[linear.heads] * scale
        gap = ca.mmax(ca.fabs(errors) / np.array(band))
        anchor, since = loop.memory(np.zeros(len(band))), loop.memory(0)
        still = ca.mmax(ca.fabs(errors - anchor) / np.array(band)) < 0.05 * gap
        stays = (loop.count - kept.count < self.step.every) * still * (kept.binding > 0) * (gap > 1)
        loop.update(anchor, ca.if_else(stays, anchor, errors))
        loop.update(since, ca.if_else(stays, since, loop.time))
        patience = max(linear.horizon * linear.period, 3 * context.plant.scales.slowest)
        self._parked = parked = loop.setting(0)
        self._rest = loop.probe(errors + self.step.signals.split(signals).wanted)
        loop.wake_when(solved * (1 - parked) * stays * (loop.time - since > patience), self._park)
        loop.wake_when(solved * parked * (gap < 0.5), self._unpark)

    def _park(self, run: Run) -> None:
        run.set(self._parked, 1)
        target = dict(zip(self.step.linear.form.outputs, run.get(self._rest).tolist(), strict=True))
        where = ", ".join(f"{name} = {value:.5g}" for name, value in target.items())
        reason = f"{self.name} cannot reach the set point within its limits, and rests near {where}"
        run.event("unreachable", reason, controller=self.name, target=target)

    def _unpark(self, run: Run) -> None:
        run.set(self._parked, 0)
        run.event("reachable", f"{self.name} holds the set point again", controller=self.name)

    def _start(self, run: Run) -> None:
        self._seconds: dict[int, float] = {}
        self._extra: list[dict[str, float]] = []
        self._plans: list[PlannedPath] = []
        self._plan_due = 0
        steps = len(run.times) / self.step.every
        run.set(self._stride, math.ceil(steps / TIMED_STEPS) if run.detailed else 0)

    def _listen(self, run: Run, event: dict[str, Any]) -> None:
        if between_samples(run):
            run.at(run.time, self._take_over)

    def _take_over(self, run: Run) -> None:
        """Solve at once if it has been given an input between two samples."""
        if not run.get(self._late)[0]:
            return
        after, seconds = self._advance(run)
        run.set(self._held, after)
        if not self.step.settings.continuous:
            commands = run.get(self._fresh)
            for slot in self._outputs:
                run.set(slot, commands)
        told = dict(zip(REPORTED, after.tolist(), strict=False))
        self._extra.append(told | {"t": run.time, "seconds": seconds})
        if told["changed"]:
            self._tell_source(run)

    def _solve(self, run: Run) -> None:
        self._seconds[run.count] = self._advance(run)[1]

    def _advance(self, run: Run) -> tuple[Array, float]:
        step, linear, signals = self.step, self.step.linear, run.get(self._signals)
        after, record = step(signals, run.get(self._memory))
        run.set(self._memory, after)
        run.record(record)
        if run.detailed and record.status == "optimal" and run.count >= self._plan_due:
            self._plan_due = run.count + len(run.times) // (4 * MAX_PLANS)
            e, v, plan = (after[step.memory.at[key]] for key in ("e", "v", "plan"))
            outputs = linear.outputs(e, v.reshape(linear.moves, -1))
            commands = np.full_like(outputs, np.nan)
            commands[: linear.moves] = plan.reshape(linear.moves, -1)
            values = np.hstack([outputs + signals[step.signals.at["wanted"]], commands])
            named = zip((*linear.form.outputs, *linear.form.inputs), values.T, strict=True)
            self._plans.append(
                PlannedPath(run.time + linear.period * np.arange(len(values)), dict(named))
            )
        return after, record.seconds

    def _tell_source(self, run: Run) -> None:
        told = dict(zip(REPORTED, run.get(self._report), strict=False))
        if told["source"] == PLAN:
            run.event("solver-recovered", f"{self.name} has a plan again", controller=self.name)
            return
        status, planned = STATUSES[int(told["status"])], told["source"] == OLD_PLAN
        why = {
            "failed": "has no finite solution, as where the inputs do not act on the outputs",
            "limit": "reached its limit of iterations",
        }.get(status, f"ended as {status!r}")
        run.event(
            "solver-failure",
            f"the QP of {self.name} {why}; it follows its {'last plan' if planned else 'LQR law'} "
            "and tries again at each sample",
            controller=self.name,
            status=status,
            fallback="plan" if planned else "backup",
        )

    def _conclude(self, run: Run) -> None:
        step, made = self.step, np.flatnonzero(run.column(f"{self.name}.solve.made"))
        found = {key: run.column(f"{self.name}.solve.{key}")[made] for key in RECORDED}
        seconds = np.full(len(run.times), np.nan)
        seconds[list(self._seconds)] = list(self._seconds.values())
        found |= {"t": run.times[made], "seconds": seconds[made]}
        untimed = np.where(np.isnan(found["seconds"]), found["status"], -1)
        for status in np.unique(untimed[untimed >= 0]):
            residuals = found["residual"][untimed == status]
            count, purpose = len(residuals), f"{step.purpose}, not timed"
            run.record(step.record(status, count, residuals.max(), 0.0, count, purpose))
        for told in self._extra:
            place = np.searchsorted(found["t"], told["t"])
            found = {key: np.insert(values, place, told[key]) for key, values in found.items()}
        shown = {key: found[key] for key in ("status", "iterations", "cost", "seconds", "binding")}
        steps = Steps(found["t"], constraints=step.names, plans=self._plans, **shown)
        report_steps(run, self.name, step.plant, step.linear.period, steps)
        run.results[self.name] |= {
            "solver": step.settings.solver,
            "unmapped_steps": int(np.count_nonzero(found["unmapped"])),
        }
