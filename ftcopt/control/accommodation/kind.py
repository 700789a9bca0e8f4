"""Fault accommodation: follow the healthy plant, and cancel the faults that are estimated."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.arrays import checked_array
from ftcopt.control.accommodation.design import SLIGHT, GainProblem, Wishes, steady_shift
from ftcopt.control.lqr import scaled_weight
from ftcopt.diagnosis.qlpv.exhibits import (
    MOST_PANELS,
    box_table,
    margin_table,
    pole_chart,
    premise_table,
    tradeoff_chart,
)
from ftcopt.diagnosis.qlpv.kind import QlpvObserver
from ftcopt.diagnosis.qlpv.sectors import latch, watch_sectors
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Polytope
from ftcopt.plant.forms.qlpv.search import search
from ftcopt.plant.forms.qlpv.sector import operating_box, sector_form, slope_form
from ftcopt.settings import Names, NonNegative, Number, Positive, Range, Weight
from ftcopt.simulation import Context, Controller, Estimates, Loop, Run, View
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.record import SolverRecord

# The default weight on the scaled inputs: slight, so that the pole region limits the gain.
EFFORT = 0.01
# Steps of the chord method that find the steady state under a fault of the process.
SHIFT_STEPS = 4
# The trade-off takes four more designs, so it is drawn up to this product of vertices and states.
MOST_SWEPT = 512


class Accommodation(Controller):
    """u = u_ref + K (x_ref - x) less the estimated faults, where x_ref is the healthy response."""

    stand_in: ClassVar[str] = "is taken with its reference at rest and no fault cancelled"

    observer: Names = []
    """The observers whose estimates it uses, of any kind. Default: the study's `qlpv` observers,
    or a new one named `qlpv`."""
    reference: Literal["setpoint", "inputs"] = "setpoint"
    """What the healthy plant is taken to do: go to the set point under the same gain, or answer
    in open loop to the scenario's input `signals`, which needs a stable plant."""
    hold: Names | None = None
    """The states and outputs to keep on their reference under a fault that no input can cancel
    directly. Default: those wanted at the operating point, else the outputs."""
    box: dict[str, Range] = Field(default_factory=dict)
    """The range of each state and input that the design must cover. Default: as given to its
    observer; else half a scale either side of the operating point, or less if need be."""
    vertices: Literal["slopes", "form"] = "slopes"
    """The polytope to design on. That of the plant's slopes covers the whole tracking error; that
    of the qLPV form leaves the premises' share of it to the disturbance δ."""
    minimise: Literal["cost", "gamma"] = "cost"
    """A bound on the integral of e'Qe + u'Ru, or the L2 gain γ from δ to the error e."""
    Q: Weight | None = None
    """The weight on the states, in the cost and in γ. Default: 1 / scale²."""
    R: Weight | None = None
    """The weight on its inputs. Default: 0.01 / scale², or more if the sample time needs it."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether Q and R weigh variables in the plant's units or divided by their scales."""
    decay_rate: NonNegative | None = None
    """The rate at which the error must decay. Default: half that of the plant's slowest mode, or
    less if that has no solution."""
    pole_radius: Positive | None = None
    """The largest size of a pole. Default: 20 over the plant's typical time constant, at most 1
    over the sample time, but beyond the plant's own poles."""
    K: list[list[Number]] | None = None
    """Your own gain, a row for each input, which is then only certified. Default: that of its
    observer's joint synthesis, if there is one; else designed."""

    def sources(self, context: Context) -> list[str]:
        """The names of the observers that it listens to."""
        if "observer" in self.model_fields_set:
            return self.observer
        own = [name for name, item in context.observers.items() if isinstance(item, QlpvObserver)]
        return own or ["qlpv"]

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        if "observer" in self.model_fields_set or self._partner(context):
            return super().companions(context)
        self.driven(context.plant), self.every(context.plant), self._box(context)
        box = self.model_dump(include={"box"}, exclude_unset=True)
        return {"observers.qlpv": {"kind": "qlpv"} | box}

    def _partner(self, context: Context) -> tuple[str, QlpvObserver] | None:
        found = ((name, context.observers.get(name)) for name in self.sources(context))
        return next(((n, item) for n, item in found if isinstance(item, QlpvObserver)), None)

    def _box(self, context: Context) -> dict[str, Range]:
        operating_box(context.plant, self.box)
        return (partner[1].box if (partner := self._partner(context)) else {}) | self.box

    def _polytope(self, context: Context) -> Polytope:
        if self.vertices == "slopes":
            try:
                return slope_form(context.plant)
            except InputError as error:
                raise InputError(f'{error.message}; "form" may have fewer', "vertices") from None
        return sector_form(
            context.plant, partner[1] if (partner := self._partner(context)) else None
        )

    def _held(self, plant: Plant) -> list[str]:
        choices = (*plant.states, *plant.outputs)
        for name in self.hold or ():
            if name not in choices:
                raise unknown("state or output", name, choices, "hold")
        wanted = [name for name in plant.tables.operating_point.wanted if name in choices]
        return list(self.hold or wanted or plant.outputs)

    def _wishes(self, plant: Plant, K: Any) -> Wishes:
        inputs = self.driven(plant)
        Q = scaled_weight(self.Q, "Q", plant.scales.x, self.coordinates)
        R = scaled_weight(
            self.R, "R", plant.scales.u[plant.index("inputs", inputs)], self.coordinates
        )
        if self.minimise == "gamma" and self.R is not None:
            raise InputError('applies only with minimise = "cost"', "R")
        R = R if self.R is not None else R * EFFORT * np.linalg.norm(Q, 2)
        return Wishes(
            inputs,
            Q,
            R if self.minimise == "cost" else None,
            None if K is None else checked_array(K, "K", (len(inputs), len(plant.states))),
            self.decay_rate,
            self.pole_radius,
            self.period(plant),
            self.R is None,
        )

    def check(self, context: Context) -> list[Exhibit]:
        self._wishes(context.plant, self.K), self._held(context.plant), self._box(context)
        if self.reference == "inputs" and context.plant.linearise().poles[0].real > 0:
            raise InputError('needs a stable plant, or it runs away; use "setpoint"', "reference")
        return [premise_table(self._polytope(context), "Premises of the tracking error")]

    def _given_gain(self, context: Context) -> Any:
        partner = self._partner(context)
        if self.K is not None or partner is None or partner[1].synthesis != "joint":
            return self.K
        joint, inputs = (
            context.of("observers", partner[0]).design["joint"],
            self.driven(context.plant),
        )
        if set(joint["inputs"]) != set(inputs):
            raise InputError(f"must be {joint['inputs']}, those of the joint synthesis", "inputs")
        return [joint["K"][joint["inputs"].index(name)] for name in inputs]

    def design(self, context: Context) -> dict[str, Any]:
        plant, polytope, given = context.plant, self._polytope(context), self._box(context)
        wishes = self._wishes(plant, self._given_gain(context))
        records: list[SolverRecord] = []

        def pose(reach: float) -> GainProblem:
            box = operating_box(plant, given, reach)
            return GainProblem(plant, polytope.over(box, records), box, wishes, records)

        try:
            problem, region, found = search(pose)
            swept = wishes.K is None and len(problem.pairs.A) * len(plant.states) <= MOST_SWEPT
            others = problem.tradeoff(region) if swept else []
        finally:
            context.record(*records)
        rate, K = problem.pairs.rate, found.gain * problem.to_plant
        box = {name: problem.box[name] for name in (*plant.states, *plant.inputs)}
        decay, radius = region.decay * rate, region.radius and region.radius * rate
        poles = np.linalg.eigvals(found.closed) * rate
        figures = [
            ["decay rate", decay, -poles.real.max()],
            ["pole radius", radius, abs(poles).max()],
            ["L2 gain γ", found.bound, found.attained],
        ]
        rows = [[name, *row] for name, row in zip(wishes.inputs, K, strict=True)]
        caption = "u = u_ref + K (x_ref - x) less the faults, in the plant's units."
        context.show(
            box_table(plant, box),
            premise_table(problem.polytope, "Premises of the tracking error"),
            Table("Tracking gain K", ["input", *plant.states], rows, caption),
            *margin_table(found.margins, figures),
            pole_chart(plant, found.closed * rate, decay, radius),
        )
        if others:
            caption = "Notes are pole radii. Where γ is level, a mode that K hardly moves sets it."
            own = {"series": "this design", "note": "", "K": K, "gamma": found.bound}
            context.show(tradeoff_chart(plant, [*others, own], caption))
        assumptions = [
            "the plant and its reference stay in the box, and the premises in their sectors",
            "estimates are exact, no input saturates, and the law acts continuously",
        ]
        if self.vertices == "form":
            assumptions.append("δ, which depends on the tracking error, is an outside disturbance")
        return {
            "evidence": "linear",
            "assumptions": assumptions,
            "inputs": wishes.inputs,
            "box": box,
            "polytope": problem.polytope.to_json(),
            "K": K,
            "P": found.P / np.outer(problem.sizes, problem.sizes),
            "decay_rate": decay,
            "pole_radius": radius,
            "slowest_pole": poles.real.max(),
            "gamma": found.bound,
            "gamma_at_vertices": found.attained,
            "margins": found.margins,
        }

    def law(self, context: Context, view: View) -> ca.SX:
        chosen = context.plant.index("inputs", self.driven(context.plant))
        return view.u_set[chosen] + ca.DM(context.design["K"]) @ (view.x_set - view.x)

    def connect(self, context: Context, loop: Loop) -> None:
        plant, name, design = context.plant, context.name, context.design
        inputs, every = self.driven(plant), self.every(plant)
        chosen, K = plant.index("inputs", inputs), ca.DM(design["K"])
        known, running = (
            Estimates(context, loop, self.sources(context)),
            loop.read(f"{name}.running"),
        )

        def sampled(value: ca.SX) -> ca.SX:
            return value if self.continuous else loop.hold(value, every)

        def signals(names: Any, suffix: str) -> ca.SX:
            return loop.read(*(f"{item}.{suffix}" for item in names))

        # An input that another controller drives is that one's concern, so the reference takes it
        # as it arrives. Only the fault of an idle input is left for this law to make up for.
        taken = ca.SX.zeros(len(plant.inputs))
        for other, controller in context.controllers.items():
            for i in set(plant.index("inputs", controller.driven(plant))).difference(chosen):
                taken[i] = ca.fmax(taken[i], loop.read(f"{other}.running"))
        x_ref = loop.state(known.x, plant.scales.x)
        u_ref = ca.if_else(taken, known.inputs(x_ref), signals(plant.inputs, "command"))
        if self.reference == "inputs":
            own = signals(inputs, "idle")
        else:
            own = sampled(
                signals(inputs, "setpoint") + K @ (signals(plant.states, "setpoint") - x_ref)
            )
        u_ref[chosen] = own
        healthy = plant.derivative(x_ref, plant.saturate(x_ref, u_ref))
        if self.reference == "setpoint":
            # In the wings it follows the plant, so that it takes over from where the plant is.
            healthy = ca.if_else(running, healthy, (known.x - x_ref) / (2 * plant.sample_time))
        loop.rate(x_ref, healthy)

        # Reading the other commands through a memory keeps two such laws from forming a circle.
        u_now = loop.memory(plant.operating_point.u)
        loop.update(u_now, plant.saturate(x_ref, u_ref))
        u_now = ca.SX(u_now)
        u_now[chosen] = own
        u_now = plant.saturate(x_ref, u_now)
        x_shift, u_shift = self._shift(plant, known, x_ref, u_now, taken)
        steady = u_now[chosen] + u_shift
        gain, bias = (value[chosen] for value in known.actuators)

        def commanded(wanted: ca.SX) -> ca.SX:
            return ca.if_else(gain > SLIGHT, (wanted - bias) / gain, wanted)

        commands = sampled(commanded(steady + K @ (x_ref + x_shift - known.x)))
        for target, value in zip(inputs, commands.elements(), strict=True):
            loop.write(f"{name}.{target}", value, record=False)
        for state, value in zip(plant.states, x_ref.elements(), strict=True):
            loop.write(f"{name}.{state}.reference", value, plant.units[state])

        calm = -3 / design["slowest_pole"]
        low, high = (side[chosen] for side in plant.input_limits(known.x))
        slack, needed = 1e-3 * plant.scales.u[chosen], commanded(steady)
        beyond = ca.logic_or(
            ca.logic_or(needed < low - slack, needed > high + slack), gain <= SLIGHT
        )
        for target, lost in zip(inputs, (running * beyond).elements(), strict=True):
            tell = partial(_beyond_reach, name, target)
            latch(loop, (lost, plant.scales.time, tell), (ca.logic_not(lost), calm, None))
        premises = ca.Function("premises", [plant.x, plant.u], [self._polytope(context).values])
        listed = design["polytope"]["premises"]
        # While it is off, its sector is of no concern.
        resting = premises(plant.operating_point.x, plant.operating_point.u)
        values = ca.if_else(running, premises(known.x, known.inputs(known.x)), resting)
        watch_sectors(loop, values, listed, calm, controller=name)
        loop.on_finish(partial(_show_run, name, plant))

    def _shift(
        self, plant: Plant, known: Estimates, x: ca.SX, u: ca.SX, taken: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """The change of state and of its inputs that makes up for faults outside its actuators."""
        inputs, held, n = self.driven(plant), self._held(plant), len(plant.states)
        chosen, shift = plant.index("inputs", inputs), ca.SX.zeros(n + len(inputs))
        gain, bias = (ca.SX(value) for value in known.actuators)
        gain[chosen], bias[chosen] = 1, 0
        if column(gain - 1, bias, known.f, known.w).is_zero() and not known.parameters:
            return shift[:n], shift[n:]
        gain, bias = ca.if_else(taken, 1, gain), ca.if_else(taken, 0, bias)
        function = plant.function([plant.terms[name] for name in held])
        goal = column(plant.derivative(x, u), plant.call(function, x, u))
        matrix = ca.DM(steady_shift(plant, inputs, held))
        scale = np.append(plant.scales.x, plant.scales.u[chosen])

        def step(shift: ca.SX) -> ca.SX:
            arriving = gain * u + bias
            arriving[chosen] += shift[n:]
            point = (x + shift[:n], arriving, known.f, known.w, known.parameters)
            return matrix @ (column(plant.derivative(*point), plant.call(function, *point)) - goal)

        shift = step(shift)
        change = step(shift)
        for _ in range(SHIFT_STEPS - 1):
            following = step(shift + change)
            # A step counts only if the next is shorter, so the iteration cannot run away.
            better = ca.sumsqr(following / scale) < ca.sumsqr(change / scale)
            shift, change = (
                ca.if_else(better, shift + change, shift),
                ca.if_else(better, following, 0),
            )
        return shift[:n], shift[n:]


def _beyond_reach(controller: str, target: str, run: Run) -> None:
    reason = f"{target} cannot make up for the fault: it is lost, or would have to pass its limit"
    run.event("unreachable", reason, controller=controller, actuator=target)


def _show_run(name: str, plant: Plant, run: Run) -> None:
    states = [state for state in plant.states if state in run.columns]
    if not (states and run.count):
        return
    gaps = {s: abs(run.column(s) - run.column(f"{name}.{s}.reference")) for s in states}
    run.results[name] = {
        "iae_to_reference": {s: np.trapezoid(gap, run.column("t")) for s, gap in gaps.items()}
    }
    if run.detailed:
        panels = []
        for state in states[:MOST_PANELS]:
            reference = Series("healthy reference", "t", f"{name}.{state}.reference", "dashed")
            series = [Series("plant", "t", state), reference]
            panels.append(Panel(plant.label("t"), plant.label(state), series))
        how = "with" if run.column(f"{name}.running").any() else "without"
        run.show(Chart(f"Plant and reference, {how} accommodation by {name}", panels))
