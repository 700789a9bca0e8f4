"""The qLPV proportional-integral observer of states and faults."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import checked_weight
from ftcopt.diagnosis.detection.thresholds import Response
from ftcopt.diagnosis.qlpv.alarm import Detector
from ftcopt.diagnosis.qlpv.design import ObserverProblem, joint_inputs, schedule_of, structure
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.exhibits import design_exhibits, premise_table, show_run
from ftcopt.diagnosis.qlpv.sectors import watch_sectors
from ftcopt.diagnosis.qlpv.settings import ObserverSettings
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Polytope, weights
from ftcopt.plant.forms.qlpv.search import search
from ftcopt.plant.forms.qlpv.sector import exactness, operating_box, rates_of
from ftcopt.plant.forms.qlpv.terms import may_jump
from ftcopt.simulation import Context, Estimates, Loop, Observer
from ftcopt.solvers.graphs.building import column, not_finite
from ftcopt.solvers.record import SolverRecord

# Weights are recorded for a form with up to this many vertices.
MOST_WEIGHTS = 16


class QlpvObserver(Observer, ObserverSettings):
    """Estimates states and faults, with gains that LMIs certify over a box of the plant."""

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return plant.states

    def model(self, context: Context) -> Augmented:
        """The plant with the faults that are estimated."""
        plant = context.plant
        controllers = () if self.listed else context.controllers.values()
        driven = {name for controller in controllers for name in controller.driven(plant)}
        return Augmented(plant, self.channels(plant, driven))

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that the faults and
        disturbances which are not estimated can move it. Both are for the operating point."""
        plant, design, model = context.plant, context.design, self.model(context)
        _, errors, scheduled, _ = structure(self, model)
        errors = errors.within(design["errors"]["sectors"])
        positions = [errors.premises.index(premise) for premise in scheduled]
        shares = weights(errors.values[positions, 0], errors.sectors[positions])
        H = np.tensordot(model.steady(shares).ravel(), design["H"], 1)
        A, C = model.split(model.steady(errors.at(errors.values)))
        closed, i, linear = A - H @ C, model.names.index(fault), plant.linearise()
        entry = np.pad(np.hstack([linear.Bf, linear.Bw]), ((0, len(model.channels)), (0, 0)))
        entry -= H @ np.hstack([linear.Df, linear.Dw])
        sizes = [
            0.0 if name in model.names else max(map(abs, plant.ranges[name]))
            for name in (*plant.faults, *plant.disturbances)
        ]
        pick = np.eye(len(closed))[[i]]
        moved = Response.sampled(closed, entry, pick, 0 * entry[:1], plant.sample_time)
        return float(-np.linalg.inv(closed)[i, i]), float(moved.worst(np.array(sizes))[0])

    def check(self, context: Context) -> list[Exhibit]:
        plant, model = context.plant, self.model(context)
        if not plant.outputs:
            raise InputError("needs a measurement; add one under [outputs]")
        signals = model.names[len(plant.states) :]
        levels = self.threshold if isinstance(self.threshold, dict) else {}
        for key, given, names in (
            ("start", self.start, model.names),
            ("threshold", levels, signals),
        ):
            for name in set(given).difference(names):
                raise unknown("estimate", name, names, key)
        if self.synthesis == "joint":
            joint_inputs(model)
            checked_weight(1 if self.Q is None else self.Q, "Q", len(plant.states))
        for key in ("multiplier", "Q") if self.synthesis == "separate" else ():
            if getattr(self, key) is not None:
                raise InputError('applies only with synthesis = "joint"', key)
        form = structure(self, model)[0]
        exactness(plant, form, operating_box(plant, self.box))
        caption = "A fault that is not listed is mistaken for those that are."
        rows = [[channel.name, channel.place] for channel in model.channels]
        return [premise_table(form), Table("Estimated faults", ["signal", "in"], rows, caption)]

    def design(self, context: Context) -> dict[str, Any]:
        plant, model = context.plant, self.model(context)
        records: list[SolverRecord] = []
        try:
            problem, region, found = search(lambda r: ObserverProblem(self, model, r, records))
        finally:
            context.record(*records)
        rate, scales = problem.rate, problem.scales
        assumptions = [
            "the plant and its estimate stay in the box, and the premises in their sectors",
            "the faults are constant, and only those that are estimated occur",
        ]
        if may_jump(ca.vertsplit(rates_of(plant))):
            assumptions.append("the equations are continuous in the box")
        design = {
            "evidence": "linear",
            "assumptions": assumptions,
            "estimates": model.names,
            "box": {s.name(): problem.box[s.name()] for s in model.symbols.elements()},
            "form": problem.form.to_json(),
            "exactness": exactness(plant, problem.form, problem.box),
            "errors": problem.errors.to_json(),
            "scheduled": [premise.name for premise in problem.scheduled],
            "H": found.gain * problem.to_plant,
            "P": found.P / np.outer(scales, scales),
            "bandwidth": rate,
            "decay_rate": region.decay * rate,
            "pole_radius": region.radius and region.radius * rate,
            "slowest_pole": np.linalg.eigvals(found.closed).real.max() * rate,
            "noise_gain": found.bound * problem.per_sample,
            "noise_gain_at_vertices": found.attained * problem.per_sample,
            "margins": found.margins,
            "joint": problem.joint,
        }
        context.show(
            *design_exhibits(model, problem.form, problem.errors, design, found.closed * rate)
        )
        return design

    def connect(self, context: Context, loop: Loop) -> None:
        plant, name, design = context.plant, context.name, context.design
        model, n = self.model(context), len(plant.states)
        form, errors, scheduled, _ = structure(self, model)
        form, errors = (
            form.within(design["form"]["sectors"]),
            errors.within(design["errors"]["sectors"]),
        )
        told = Estimates(context, loop)
        read = {
            state: (told.y[plant.outputs.index(o)] - b) / a
            for state, (o, a, b) in model.read.items()
        }
        steady = plant.operating_point.values
        first = [self.start.get(s, _or(read.get(s), steady[s])) for s in plant.states]
        for channel in model.channels:
            healthy = channel.nominal
            first.append(self.start.get(channel.name, healthy) - healthy)
        z = loop.state(column(*first), model.scales)
        x = column(*(_or(read.get(state), z[i]) for i, state in enumerate(plant.states)))
        # Each estimate is added to what is announced, so a known fault is not found again.
        totals = {
            channel.name: told.signal(channel.name, channel.nominal) + z[n + k]
            for k, channel in enumerate(model.channels)
        }
        rates, outputs, values = _predicted(model, told, x, z[:n], totals, design["box"])

        def running(polytope: Polytope) -> ca.SX:
            return ca.Function("premises", [model.symbols], [polytope.values])(values)

        premises, positions = running(errors), [errors.premises.index(p) for p in scheduled]
        clipped = ca.fmin(ca.fmax(premises, errors.sectors[:, 0]), errors.sectors[:, 1])
        shares = weights(column(*(premises[j] for j in positions)), errors.sectors[positions])
        H = sum(
            share * ca.DM(gain) for share, gain in zip(shares.elements(), design["H"], strict=True)
        )
        rates += errors.at(clipped)[:n, :n] @ (z[:n] - x)
        innovation = column(*(_or(value, 0) for value in (told.y - outputs).elements()))
        loop.rate(z, column(rates, np.zeros(len(totals))) + H @ innovation)

        for i, state in enumerate(plant.states):
            loop.write(f"{name}.{state}", z[i], plant.units[state])
        for channel in model.channels:
            loop.write(f"{name}.{channel.name}", totals[channel.name], channel.unit(plant))
        shares = weights(running(form), form.sectors)
        count = shares.numel() if 1 < shares.numel() <= MOST_WEIGHTS else 0
        for i in range(count):
            loop.write(f"{name}.weight.{i + 1}", shares[i])
        calm = -3 / design["slowest_pole"]
        listed = design["form"]["premises"] + design["errors"]["premises"]
        outside = watch_sectors(loop, column(running(form), premises), listed, calm, observer=name)
        loop.write(f"{name}.sector.left", outside)
        detector = None
        if model.channels:
            gains = np.array(design["H"])[schedule_of(errors, scheduled)]
            detector = Detector(context, self, model, errors, gains)
            detector.connect(loop, z[n:], calm)
        loop.on_finish(partial(show_run, name, model, detector, count))


def _or(reading: ca.SX | None, otherwise: Any) -> ca.SX:
    """A reading, unless there is none or it is missing, as in a gap of a log."""
    return otherwise if reading is None else ca.if_else(not_finite(reading), otherwise, reading)


def _predicted(
    model: Augmented, told: Estimates, x: ca.SX, z: ca.SX, totals: dict[str, ca.SX], box: Any
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """(x' at ``x``, the readings to expect, the values of the model's symbols)."""
    plant = model.plant
    commands = told.loop.read(*(f"{name}.command" for name in plant.inputs))
    sent, u = plant.saturate(x, commands, told.parameters), told.inputs(x)
    biases = ca.SX.zeros(len(plant.outputs))
    for channel in model.channels:
        found = totals[channel.name] - told.signal(channel.name, channel.nominal)
        if channel.place == "sensor":
            biases[plant.outputs.index(channel.target)] = found
        elif channel.place == "actuator":
            i = plant.inputs.index(channel.target)
            u[i] += found * sent[i] if channel.effect == "gain" else found
    f, w = (
        column(*(totals.get(name, told.signal(name, 0)) for name in names))
        for names in (plant.faults, plant.disturbances)
    )
    parameters = told.parameters | {k: v for k, v in totals.items() if k in plant.parameters}

    def equations(states: ca.SX) -> ca.SX:
        point = (states, u, f, w, parameters)
        return column(plant.derivative(*point), plant.measure(*point))

    # An estimate may stray to where the equations have no value, such as below an empty tank.
    low, high = np.array([box[name] for name in plant.states]).T
    both = equations(x)
    both = ca.if_else(not_finite(both), equations(ca.fmin(ca.fmax(x, low), high)), both)
    n, affine = len(plant.states), ca.DM(model.affine)
    outputs = ca.if_else(affine, plant.measure(z, u, f, w, parameters), both[n:]) + biases
    gained = [sent[plant.inputs.index(name)] for name in model.commands]
    return both[:n], outputs, column(x, u, *gained, *(totals[name] for name in model.free))
