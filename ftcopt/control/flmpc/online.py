"""FLMPC in the loop: what it knows, what it sends, and where it comes to rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.flmpc.step import FlmpcReport, FlmpcStep
from ftcopt.control.predictive.exhibits import PlannedPath
from ftcopt.control.predictive.knowledge import LiveKnowledge
from ftcopt.control.predictive.online import PredictiveBlock
from ftcopt.control.predictive.step import BACKUP
from ftcopt.plant.effects import delivered
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Wording
from ftcopt.solvers.optimise.qp import FAILED, STATUSES


def _signals(step: FlmpcStep, context: Context, loop: Loop) -> ca.SX:
    plant, linear = step.plant, step.linear
    known = LiveKnowledge(step.settings, context, loop, linear.horizon * linear.period)
    view, (gain, bias) = known.view, known.estimates.actuators
    # An input that another controller drives stays as it was; one just given up is idle at once.
    idle = plant.saturate(view.x, loop.read(*(f"{u}.idle" for u in plant.inputs)), view.parameters)
    taken = ca.SX.zeros(len(plant.inputs))
    for name, other in context.controllers.items():
        if name != context.name:
            on = loop.read(f"{name}.active") * (1 - loop.read(f"{name}.failed"))
            taken[plant.index("inputs", other.driven(plant))] += on
    idle = delivered(plant, view.x, idle, gain, bias, view.parameters)
    known.view = replace(view, u=ca.if_else((taken > 0) * (gain != 0), view.u, idle))
    coming = None
    if step.settings.preview and (setpoints := context.setpoints).changes:
        coming = loop.feed(step.preview_size, lambda run: step.preview(setpoints, run.times))
    return step.gather(known, loop.count, coming)


class FlmpcBlock(PredictiveBlock):
    """Runs the step, and turns its v into commands as often as the settings ask."""

    step: FlmpcStep
    recorded = ("status", "iterations", "cost", "residual", "binding", "source", "unmapped")

    def __init__(self, step: FlmpcStep, context: Context, loop: Loop) -> None:
        super().__init__(step, context.name, loop, _signals(step, context, loop))
        self._setpoints = context.setpoints
        commands, kept = step.law(self.signals, self.held), step.memory.split(self.held)
        if not step.settings.continuous:
            sent = loop.memory(np.zeros(commands.numel()))
            renewed = ca.logic_or(self.solved, loop.tick(step.every // step.settings.updates))
            commands = ca.if_else(ca.logic_or(renewed, 1 - self.current), commands, sent)
            loop.update(sent, commands)
            commands, fresh = loop.hold(commands), loop.probe(step.law(self.signals, self.memory))
            self.renewed += [(sent, fresh), (commands, fresh)]
        # The states of its law, on which a set that was designed for it depends.
        before = loop.memory(np.zeros(len(step.inputs)))
        loop.update(before, ca.if_else(self.current * (kept.source != BACKUP), kept.v[:, 0], 0))
        for i, value in enumerate(before.elements()):
            loop.write(f"{self.name}.solve.v{i + 1}", value)
        self.publish(commands)
        self._watch_rest(context, kept.e)

    def _watch_rest(self, context: Context, e: ca.SX) -> None:
        """Say when the outputs have come to rest off their set points, with a limit in the way."""
        loop, linear = self.loop, self.step.linear
        scale, bands = linear.y_scale, context.recovery[0]
        band = [bands.get(y, 0.02 * s) for y, s in zip(linear.form.outputs, scale, strict=True)]
        errors = e[linear.heads] * scale
        gap = ca.mmax(ca.fabs(errors) / np.array(band))
        anchor, since = loop.memory(np.zeros(len(band))), loop.memory(0)
        still = ca.mmax(ca.fabs(errors - anchor) / np.array(band)) < 0.05 * gap
        stays = self.current * still * (self.report.binding > 0) * (gap > 1)
        loop.update(anchor, ca.if_else(stays, anchor, errors))
        loop.update(since, ca.if_else(stays, since, loop.time))
        patience = max(linear.horizon * linear.period, 3 * context.plant.scales.slowest)
        self._rest = loop.probe(errors + self.step.signals.split(self.signals).wanted)
        rests = stays * (loop.time - since > patience)
        loop.wake_when(
            self.solved * (1 - self.announced) * rests,
            Wording(self._tell_unreachable, self.announced),
        )
        loop.wake_when(
            self.solved * self.announced * (gap < 0.5), Wording(self.tell_reachable, self.announced)
        )

    def _tell_unreachable(self, run: Run) -> None:
        run.set(self.announced, 1)
        target = dict(zip(self.step.linear.form.outputs, run.get(self._rest).tolist(), strict=True))
        where = ", ".join(f"{name} = {value:.5g}" for name, value in target.items())
        reason = f"{self.name} cannot reach the set point within its limits, and rests near {where}"
        run.event("unreachable", reason, controller=self.name, target=target)

    def planned(self, time: float, signals: Array, memory: Array) -> PlannedPath:
        step, linear = self.step, self.step.linear
        e, v, plan = (memory[step.memory.at[key]] for key in ("e", "v", "plan"))
        ahead = linear.period * np.arange(linear.horizon) * step.settings.preview
        wanted = step.set_points(self._setpoints, time + ahead)
        outputs = linear.outputs(e, v.reshape(linear.moves, -1), wanted - wanted[0])
        commands = np.full_like(outputs, np.nan)
        commands[: linear.moves] = plan.reshape(linear.moves, -1)
        values = np.hstack([outputs + signals[step.signals.at["wanted"]], commands])
        named = zip((*linear.form.outputs, *step.inputs), values.T, strict=True)
        return PlannedPath(time + linear.period * np.arange(len(values)), dict(named))

    def failure(self, report: FlmpcReport) -> tuple[str, dict[str, Any]]:
        if report.status == FAILED:
            return "has no finite solution, as where the inputs do not act on the outputs", {}
        return f"ended as {STATUSES[int(report.status)]!r}", {}

    def results(self, run: Run, solves: Mapping[str, Array]) -> dict[str, Any]:
        unmapped = int(np.count_nonzero(solves["unmapped"]))
        return {"solver": self.step.settings.solver, "unmapped_steps": unmapped}
