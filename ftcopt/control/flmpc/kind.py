"""The controller kind ``flmpc``."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.control.flmpc.design import (
    MAX_HORIZON,
    Linear,
    chosen_form,
    given_coefficients,
    predicts_limits,
    tune,
    weights,
)
from ftcopt.control.lqr import regulator
from ftcopt.control.nmpc.kind import NewLimit
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import NormalForm
from ftcopt.settings import Names, Number, Positive, Weight
from ftcopt.simulation import Context, Controller, Loop, View
from ftcopt.simulation.protocol.recovery import RecoveryTest
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.optimise.feasible_directions import ITERATIONS

if TYPE_CHECKING:
    from ftcopt.control.flmpc.step import FlmpcStep


class Flmpc(Controller):
    """Feedback-linearising MPC (Gholami Ahangarani, Salahshoor and Moshiri, 2012).

    A law makes each output y obey β0 y + β1 y' + ... + βr y^(r) = v, and a linear MPC chooses v
    within the inputs' limits. The plant must be affine in the inputs. It does not plan round limits
    of the states; `nmpc` does.
    """

    stand_in: ClassVar[str] = (
        "follows its law for free moves; near an input's limit its plans differ from that"
    )

    output: Names | None = None
    """The outputs, states or expressions that it holds, one for each input. Default: the first with
    stable zero dynamics among those with a wanted value, the outputs and the states."""
    time_constant: Positive | None = None
    """The law gives each output this lag, r times over. Default: the plant's typical time constant,
    at least three samples."""
    coefficients: list[Number] | list[list[Number]] | None = None
    """β0 to βr instead of `time_constant`: one list, or a list for each output."""
    prediction_horizon: int | None = Field(default=None, ge=1, le=MAX_HORIZON, strict=True)
    """The samples over which the outputs are weighed. Default: those in 3 β1 / β0."""
    control_horizon: int = Field(default=3, ge=1, le=30, strict=True)
    """The moves that it plans; v is held after the last."""
    output_weight: Weight | None = None
    """The weight on the outputs' errors. Default: 1 / scale²."""
    move_weight: Weight | None = None
    """The weight on the changes of v. Default: 1 / (β0 scale)², with the outputs' scales."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether the weights are in the plant's units or multiples of their defaults."""
    predict_limits: bool | None = None
    """Whether later moves have the limits of the predicted states, or those of the present one.
    Default: predicted, unless the dynamics that the law cancels are much faster than a sample."""
    solver: Literal["daqp", "feasible-directions"] = "daqp"
    """What solves the QP. DAQP joins the fused loop; the paper's method runs in Python."""
    iterations: int = Field(default=ITERATIONS, ge=1, strict=True)
    """The most iterations of the feasible-directions method in a step."""
    updates: int = Field(default=1, ge=1, strict=True)
    """How often in one of its samples the law turns v into inputs, at samples of the study."""
    continuous: bool = False
    """Whether the law acts continuously. The MPC still chooses v at samples."""
    offset_free: bool = True
    """Whether it estimates the rate that the model does not explain, and so leaves no offset."""
    offset_time: Positive | None = None
    """The time over which that estimate is averaged. Default: a fifth of the horizon, at least four
    samples."""
    limits: list[NewLimit] = Field(default_factory=list)
    """Stricter limits on its inputs, each from a given time."""

    def check(self, context: Context) -> list[Exhibit]:
        plant, form = context.plant, chosen_form(self, context.plant)
        given_coefficients(self, form)
        weights(self, *[np.ones(len(form.outputs))] * 2)
        if self.control_horizon > (self.prediction_horizon or MAX_HORIZON):
            raise InputError(
                f"is shorter than control_horizon ({self.control_horizon}); change one of them",
                "prediction_horizon",
            )
        if self.every(plant) % self.updates:
            raise InputError(
                f"must divide the {self.every(plant)} samples of the study in one of its own; "
                "give the controller a longer sample_time than the study",
                "updates",
            )
        ranges = np.transpose(plant.input_limits(plant.operating_point.x))
        for i, change in enumerate(self.limits):
            if change.name not in form.inputs:
                raise unknown("input of this controller", change.name, form.inputs, f"limits[{i}]")
            low, high = ranges[plant.inputs.index(change.name)]
            if change.sides.get("min", low) > high or change.sides.get("max", high) < low:
                raise InputError(
                    f"lies outside the input's range, {low:g} to {high:g}", f"limits[{i}]"
                )
        return [_form_table(form)]

    def design(self, context: Context) -> dict[str, Any]:
        plant = context.plant
        linear, poles = tune(self, plant)
        form, k = linear.form, len(linear.v_scale)
        identities = np.eye(len(plant.states)), np.eye(k)
        backup, _, record = regulator(plant, list(form.inputs), *identities, linear.period)
        context.record(record)
        e, v, y = form.scale, linear.v_scale, form.scale[linear.heads]
        found = {
            "evidence": "linear",
            "inputs": form.inputs,
            "outputs": form.outputs,
            "relative_degrees": form.degrees,
            "zeros": [[pole.real, pole.imag] for pole in form.zeros],
            "coefficients": linear.coefficients,
            "prediction_horizon": linear.horizon,
            "control_horizon": linear.moves,
            "predict_limits": predicts_limits(self, plant, linear),
            "output_weight": linear.output_weight / np.outer(y, y),
            "move_weight": linear.move_weight / np.outer(v, v),
            "A": linear.A * e[:, None] / e,
            "B": linear.B * e[:, None] / v,
            "K": linear.K * v[:, None] / np.append(e, v),
            "poles": [[pole.real, pole.imag] for pole in poles],
            "radius": abs(poles[0]),
            "backup_gain": backup,
        }
        context.show(_form_table(form), _tuning_table(plant, linear, found))
        return found

    def step(self, context: Context) -> FlmpcStep:
        """Its step as CasADi functions."""
        table = self.model_dump_json(exclude={"active"})
        backup = tuple(map(tuple, context.design["backup_gain"]))
        return _step(type(self), table, context.plant, backup, context.name)

    def law(self, context: Context, view: View) -> ca.SX:
        step = self.step(context)
        states = [view.state(f"solve.v{i + 1}") for i in range(len(step.chosen))]
        commands, v = step.explicit(step.gather(view), column(*(s.symbol for s in states)))
        for state, value in zip(states, v.elements(), strict=True):
            state.rate = (value - state.symbol) / step.linear.period
        return commands

    def connect(self, context: Context, loop: Loop) -> None:
        from ftcopt.control.flmpc.online import Block

        Block(self.step(context), context, loop)

    def recovery_test(self, context: Context) -> RecoveryTest:
        """Whether it could take over from a state; a switching supervisor asks."""
        from ftcopt.control.flmpc.recovery import ClosedLoopTest

        step = self.model_copy(update={"solver": "daqp"}).step(context)
        return ClosedLoopTest(step, context, context.design["radius"])


@functools.lru_cache(maxsize=16)
def _step(kind: type[Flmpc], table: str, plant: Plant, backup: Any, name: str) -> FlmpcStep:
    """A step keeps nothing from call to call, so all the scenarios of a study can share it."""
    from ftcopt.control.flmpc.step import FlmpcStep

    settings = kind.model_validate_json(table)
    return FlmpcStep(settings, plant, tune(settings, plant)[0], backup, f"FLMPC step of {name}")


def _form_table(form: NormalForm) -> Table:
    poles = ", ".join(f"{np.real_if_close(pole):.4g}" for pole in form.zeros)
    caption = "The outputs and their derivatives fix the whole state: there are no zero dynamics."
    if form.internal:
        verdict = "stable" if form.zeros[0].real < 0 else "not stable"
        caption = (
            f"The zero dynamics, in {', '.join(form.internal)}, are {verdict} at the operating "
            f"point, with poles at {poles}."
        )
    rows = list(zip(form.outputs, form.degrees, strict=True))
    return Table(
        f"Outputs held by {', '.join(form.inputs)}", ["output", "relative degree"], rows, caption
    )


def _tuning_table(plant: Plant, linear: Linear, found: dict[str, Any]) -> Table:
    both = zip(linear.form.outputs, linear.coefficients, strict=True)
    rows = [
        [
            y,
            ", ".join(f"{b:.4g}" for b in beta),
            found["output_weight"][i, i],
            found["move_weight"][i, i],
        ]
        for i, (y, beta) in enumerate(both)
    ]
    caption = (
        f"{linear.moves} moves over {linear.horizon} samples of {linear.period:.4g} "
        f"{plant.time_unit}. While no limit binds, the linearised loop shrinks an error by a "
        f"factor of {found['radius']:.4g} a sample."
    )
    if not found["predict_limits"]:
        caption += " All its moves have the input limits of the present state."
    return Table("Tuning", ["output", "β0 to βr", "output weight", "move weight"], rows, caption)
