"""The settings of nonlinear MPC, and the variables and sets that they name."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ftcopt.control.features import own_states
from ftcopt.control.predictive.settings import Predictive
from ftcopt.errors import InputError, located
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Names, NonNegative, Positive, Range, Weight
from ftcopt.simulation import Context


class NmpcSettings(Predictive):
    """The fields of the kind `nmpc`."""

    _tuning_keys = ("move_weight", "R", "Q")

    backend: Literal["do-mpc", "pyomo", "realtime"] = "do-mpc"
    """What solves the problem: IPOPT through do-mpc or Pyomo, or the real-time iteration."""
    horizon: int | None = Field(default=None, ge=1, le=500, strict=True)
    """The number of steps in a plan. Default: 20."""
    prediction_step: Positive | None = None
    """The length of a step. Default: the sample time if `horizon` is given, else the multiple of it
    with which a plan spans about a time constant of the plant, beyond its dead time and the travel
    of its slowest actuator."""
    elements: int | None = Field(default=None, ge=1, le=20, strict=True)
    """The pieces into which a step is cut for the prediction; more are more exact. Default: the
    fewest, up to 4, that predict the linearised plant to 2 %."""
    Q: Weight | None = None
    """The weight on the states: a matrix, its diagonal or a number. Default: 1 / scale², and a
    thousandth of that for a state that is neither measured nor in `tracked`. In a batch, 0."""
    R: Weight | None = None
    """The weight on its inputs' distance from their steady values. Default: 0.1 / scale², and
    in a batch 0."""
    move_weight: Weight | None = None
    """The weight on the change of its inputs from step to step. Default: 0.1 / scale², or
    0.1 / move² where a rate limit allows only a smaller move in a step. With dead times, that is
    raised until the plans also hold the exact ones with a margin.
    Algebraic variables raise it too, and so does stated noise that would shake the inputs."""
    terminal_weight: Weight | None = None
    """The weight on the last state. Default: the cost of an LQR law from there on."""
    coordinates: Literal["plant", "scaled"] = "plant"
    """Whether the weights apply to variables in the plant's units or divided by their scales."""
    preview: bool = True
    """Whether it acts on changes of set point before they come."""
    tracked: Names | None = None
    """The states, outputs or inputs that it holds at their set points, or as near as it can.
    Default: those that must recover, or the outputs where that means all states."""
    uncertain: dict[str, Range] = Field(default_factory=dict)
    """Parameters, faults or disturbances with their ranges, as `{ NAME = [low, high] }`. Each plan
    then has a branch for the ends of these ranges too, and keeps the limits on every branch."""
    sets: Names = []
    """Designed sets that the whole plan should stay in."""
    terminal_set: str | None = None
    """A designed set in which every plan must end."""
    hard: Names = []
    """The limited states, constraints and `sets` that no plan may cross: the solve fails instead.
    The others are soft, which means that a plan crosses them where it has no other way."""
    back_off: NonNegative | None = None
    """The distance that plans keep from safety limits and from the edges of sets, as a share of the
    scale. Default: 0.01 plus four standard deviations of the sensor's noise, or less if the
    operating point itself is that close to the limit."""
    fallback_steps: int = Field(default=3, ge=0, strict=True)
    """For how many failed solves in a row it follows its last plan, before the backup law."""
    backup: str | None = None
    """The controller whose law takes over once `fallback_steps` have passed. List it with
    `active = false`. Default: its own LQR law."""
    iterations: int | None = Field(default=None, ge=1, le=100_000, strict=True)
    """The most iterations in one solve. Default: 300 for IPOPT, 40 for `realtime`."""
    qp_iterations: int | None = Field(default=None, ge=2, le=1_000_000, strict=True)
    """For `realtime`: the most iterations of the QP solver in one step, over all its `iterations`.
    This bounds the time that a step can take. Default: no more than 73 for each iteration."""

    def bands(self, context: Context) -> dict[str, float]:
        """The tracked variables, and how far from its set point each counts as there."""
        plant, bands = context.plant, context.recovery[0]
        names = self.tracked or list(bands)
        if self.tracked is None and set(bands) == set(own_states(plant)) != set(plant.direct):
            names = list(plant.outputs) or names
        return {name: bands.get(name, 0.02 * plant.scales.named[name]) for name in names}

    def designed_sets(self, context: Context) -> tuple[dict[str, SafeSet], dict[str, SafeSet]]:
        """The sets for the path, and the one for the end."""
        path = {name: _state_set(context, name, "sets") for name in self.sets}
        end = [self.terminal_set] if self.terminal_set else []
        terminal = {name: _state_set(context, name, "terminal_set") for name in end}
        for name, found in terminal.items():
            if others := set(found.details.get("inputs", ())) - set(self.driven(context.plant)):
                raise InputError(
                    f"the set {name!r} counts on {min(others)!r}, which this controller does not "
                    f"drive; give that set inputs = {self.driven(context.plant)}",
                    "terminal_set",
                )
        return path, terminal


def _state_set(context: Context, name: str, key: str) -> SafeSet:
    with located(key):
        found = context.safe_set(name)
    if others := [k for k in found.variables if k not in context.plant.states]:
        raise InputError(
            f"the set {name!r} bounds {others[0]!r}, which is no state of the plant; "
            "design it for laws without states of their own",
            key,
        )
    return found
