"""The description of a predictive controller, and its offline part."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import casadi as ca
from pydantic import Field, model_validator

from ftcopt.control.nmpc.tuning import STEP_ERROR, grid, scaled_pair, step_error, tune, weights
from ftcopt.errors import InputError, located, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Names, NonNegative, Number, Positive, Settings, Weight, check_order
from ftcopt.simulation import Context, Controller, Loop, View

if TYPE_CHECKING:
    from ftcopt.simulation.protocol.recovery import RecoveryTest


class NewLimit(Settings):
    """A limit that the controller keeps from some time on. It cannot loosen the plant's own."""

    at: NonNegative = 0.0
    """The time from which it holds."""
    name: str
    """One of the controller's inputs, or a state, an output or a constraint."""
    min: Number | None = None
    """The least value."""
    max: Number | None = None
    """The greatest value."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.sides:
            raise InputError("limits nothing; give min or max")
        check_order(self.min, self.max)
        return self

    @property
    def sides(self) -> dict[str, float]:
        """The sides that are given."""
        return {k: v for k, v in (("min", self.min), ("max", self.max)) if v is not None}


class Nmpc(Controller):
    """Nonlinear model predictive control, which follows the estimates of faults as it runs."""

    stand_in: ClassVar[str] = (
        "follows its LQR law; its plans differ from that, so this says nothing exact of them"
    )

    backend: Literal["do-mpc", "pyomo", "realtime"] = "do-mpc"
    """What solves the problem: IPOPT through do-mpc or Pyomo, or the real-time iteration."""
    horizon: int | None = Field(default=None, ge=1, le=500, strict=True)
    """The number of steps in a plan. Default: 20."""
    prediction_step: Positive | None = None
    """The length of a step. Default: the sample time if `horizon` is given, else the multiple of it
    with which a plan spans about a time constant of the plant."""
    elements: int | None = Field(default=None, ge=1, le=20, strict=True)
    """Collocation elements in a step. Default: as many as the linear model needs, up to 4."""
    Q: Weight | None = None
    """The weight on the states: a matrix, its diagonal or a number. Default: 1 / scale², and a
    thousandth of that for a state that is neither measured nor in `tracked`."""
    R: Weight | None = None
    """The weight on its inputs' distance from their steady values. Default: 0.1 / scale²."""
    move_weight: Weight | None = None
    """The weight on the change of its inputs from step to step. Default: 0.1 / scale²."""
    terminal_weight: Weight | None = None
    """The weight on the last state. Default: the cost of the LQR law from there on."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether the weights apply to variables in the plant's units or divided by their scales."""
    preview: bool = True
    """Whether it acts on changes of set point before they come."""
    tracked: Names | None = None
    """The states, outputs or inputs that it holds at their set points, or nearest to them.
    Default: those that must recover, or the outputs where that means all states."""
    offset_free: bool = True
    """Whether it estimates what the model does not explain, and plans with that."""
    offset_time: Positive | None = None
    """The time over which that is averaged. Default: a fifth of the plan, at least 4 samples."""
    sets: Names = []
    """Designed sets that the whole plan should stay in."""
    terminal_set: str | None = None
    """A designed set in which every plan must end."""
    hard: Names = []
    """The limited states, constraints and `sets` whose crossing makes a solve fail. The others are
    soft: a plan crosses them only where it must."""
    back_off: NonNegative | None = None
    """The share of the scale by which it keeps away from safety limits and the faces of sets.
    Default: 0.01 plus four standard deviations of the sensor's noise, and less where the operating
    point is that near."""
    limits: list[NewLimit] = Field(default_factory=list)
    """Stricter limits, each from its own time on."""
    fallback_steps: int = Field(default=3, ge=0, strict=True)
    """For how many failed solves in a row it follows its last plan, before the backup law."""
    backup: str | None = None
    """The controller whose law serves after that; list it with `active = false`. Default: LQR."""
    iterations: int | None = Field(default=None, ge=1, le=100_000, strict=True)
    """The most iterations in one solve. Default: 300 for IPOPT, 40 for `realtime`."""

    def check(self, context: Context) -> list[Exhibit]:
        plant = context.plant
        if self.continuous:
            raise InputError("a predictive controller acts at samples; remove it", "continuous")
        weights(self, plant)
        self._check_names(context)
        self._check_limits(plant)
        horizon, step, elements = grid(self, plant)
        error = step_error(*scaled_pair(self, plant), step, elements)
        caption = f"The longest time constant is {plant.scales.slowest:.3g} {plant.time_unit}."
        if error > STEP_ERROR:
            caption += f" One step misses the linear model by {error:.0%}; raise 'elements'."
        columns = ["back end", "steps", "step", "span", "elements", "tracked"]
        row = [
            self.backend,
            horizon,
            step,
            horizon * step,
            elements,
            ", ".join(self.bands(context)),
        ]
        return [Table("Horizon", columns, [row], caption)]

    def _check_names(self, context: Context) -> None:
        plant = context.plant
        limited = [limit.name for limit in plant.limits]
        shown = list(dict.fromkeys((*plant.states, *plant.outputs, *self.driven(plant))))
        settable = [*shown, *limited]
        changed = [change.name for change in self.limits]
        laws = [
            name
            for name, other in context.controllers.items()
            if not isinstance(other, Nmpc) and type(other).law is not Controller.law
        ]
        named: list[tuple[str, str, Any, Any]] = [
            ("sets", "set", self.sets, context.sets),
            ("terminal_set", "set", [self.terminal_set], context.sets),
            ("tracked", "state, output or input", self.tracked or (), shown),
            ("hard", "limit or listed set", self.hard, [*limited, *changed, *self.sets]),
            ("backup", "controller with an explicit law", [self.backup], laws),
            *((f"limits[{i}].name", "variable", [k], settable) for i, k in enumerate(changed)),
        ]
        for key, what, names, choices in named:
            for name in names:
                if name is not None and name not in choices:
                    raise unknown(what, name, choices, key)
        if self.tracked == []:
            raise InputError("is empty; name a state or an output", "tracked")
        if self.backup is not None:
            theirs = context.controllers[self.backup].driven(plant)
            if not set(theirs) & set(self.driven(plant)):
                raise InputError(f"{self.backup!r} drives none of its inputs", "backup")

    def _check_limits(self, plant: Plant) -> None:
        own = {limit.name: (limit.min, limit.max) for limit in plant.limits}
        ranges = zip(*plant.input_limits(plant.operating_point.x), strict=True)
        own |= dict(zip(plant.inputs, ranges, strict=True))
        for i, change in enumerate(self.limits):
            low, high = own.get(change.name, (-math.inf, math.inf))
            for side, value in change.sides.items():
                if value < low if side == "max" else value > high:
                    raise InputError(
                        f"leaves no room within the plant's own limits, {low:g} to {high:g}",
                        f"limits[{i}].{side}",
                    )

    def bands(self, context: Context) -> dict[str, float]:
        """The tracked variables, and how far from its set point each counts as there."""
        plant, bands = context.plant, context.recovery[0]
        names = self.tracked or list(bands)
        if self.tracked is None and set(bands) == set(plant.states) != set(plant.direct):
            names = list(plant.outputs) or names
        return {name: bands.get(name, 0.02 * plant.scales.named[name]) for name in names}

    def designed_sets(self, context: Context) -> tuple[dict[str, SafeSet], dict[str, SafeSet]]:
        """The sets for the path, and the one for the end."""
        found: dict[str, dict[str, SafeSet]] = {"sets": {}, "terminal_set": {}}
        for key, names in (
            ("sets", self.sets),
            ("terminal_set", filter(None, [self.terminal_set])),
        ):
            for name in names:
                with located(key):
                    found[key][name] = shape = context.safe_set(name)
                if others := [k for k in shape.variables if k not in context.plant.states]:
                    raise InputError(
                        f"the set {name!r} bounds {others[0]!r}, which is no state of the plant; "
                        "design it for laws without states of their own",
                        key,
                    )
        return found["sets"], found["terminal_set"]

    def design(self, context: Context) -> dict[str, Any]:
        plant, inputs = context.plant, self.driven(context.plant)
        self.designed_sets(context)
        tuning = tune(self, plant)
        context.record(*tuning.records)
        sx, su = plant.scales.x, plant.scales.u[plant.index("inputs", inputs)]
        scaled = {"Q": (tuning.Q, sx), "terminal_weight": (tuning.P, sx)}
        scaled |= {"R": (tuning.R, su), "move_weight": (tuning.S, su)}
        found = {
            key: weight / weight_scale[:, None] / weight_scale
            for key, (weight, weight_scale) in scaled.items()
        }
        rows = [
            [k, found["Q"][i, i], found["terminal_weight"][i, i], "", ""]
            for i, k in enumerate(plant.states)
        ]
        rows += [
            [k, "", "", found["R"][i, i], found["move_weight"][i, i]] for i, k in enumerate(inputs)
        ]
        caption = (
            f"Diagonals, in the plant's units, for {tuning.horizon} steps of {tuning.step:.4g} "
            f"{plant.time_unit}. A set that is designed for this controller holds for its LQR law."
        )
        if tuning.V is None:
            caption += " No LQR law exists here, so that law holds the inputs steady."
        context.show(Table("Weights", ["variable", *found], rows, caption))
        return {
            "evidence": "linear",
            "inputs": inputs,
            "horizon": tuning.horizon,
            "prediction_step": tuning.step,
            "elements": tuning.elements,
            "K": tuning.K * su[:, None] / sx,
            **found,
        }

    def law(self, context: Context, view: View) -> ca.SX:
        """The LQR law that stands in for the controller where a set is designed."""
        plant = context.plant
        chosen = plant.index("inputs", self.driven(plant))
        K = tune(self, plant).K * plant.scales.u[chosen][:, None] / plant.scales.x
        return view.u_set[chosen] + ca.DM(K) @ (view.x - view.x_set)

    def connect(self, context: Context, loop: Loop) -> None:
        from ftcopt.control.nmpc.online import Online

        Online(self, context, loop, tune(self, context.plant))

    def recovery_test(self, context: Context) -> RecoveryTest:
        """Whether it could take over from a state; a switching supervisor asks."""
        from ftcopt.control.nmpc.recovery import RecoveryTest

        return RecoveryTest(self, context, tune(self, context.plant))
