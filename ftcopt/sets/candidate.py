"""The set kind ``polytope``: the user's own candidate, proved or refuted on the nonlinear plant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import casadi as ca
import numpy as np
from pydantic import Field, model_validator

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import DesignError, InputError, located
from ftcopt.sets.closed_loop import ClosedLoop, positions
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.invariance import DEFAULT_BUDGET, extended, prove_invariance
from ftcopt.sets.proof.uncertain import UncertainFlow, flow_of
from ftcopt.sets.proof.verdict import judged
from ftcopt.sets.safe_set import SafeSet, SetKind
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.settings import Names, Number, Range

# Where a state has no limit, the search goes this many scales from the operating point.
_REACH = 10
_SHAPES = {
    "empty": "its inequalities contradict each other",
    "flat": "it has no interior",
    "unbounded": "a proof needs a bounded set; add faces, or name fewer variables",
}


def state_box(loop: ClosedLoop, ranges: dict[str, Range], key: str) -> tuple[Array, Array]:
    """The limits of each of the loop's variables, unless ``ranges`` gives others."""
    free = np.full(len(loop.variables) - len(loop.plant.states), np.inf)
    lower, upper = np.append(loop.plant.state_min, -free), np.append(loop.plant.state_max, free)
    for name, given in ranges.items():
        index = positions(loop, [name], f"{key}.{name}")
        if given.min == given.max:
            raise InputError("must be a range, [min, max], not one value", f"{key}.{name}")
        lower[index], upper[index] = given.min, given.max
    return lower, upper


def search_box(loop: ClosedLoop, region: dict[str, Range]) -> tuple[Array, Array]:
    """The limits within ``region``, with an end on each side that has none."""
    lower, upper = state_box(loop, region, "region")
    least, most = state_box(loop, {}, "region")
    room = np.minimum(loop.centre - least, most - loop.centre)
    reach = np.maximum(_REACH * loop.scale, np.where(np.isinf(room), 0.0, 3 * room))
    lower = np.where(np.isinf(lower), loop.centre - reach, np.maximum(lower, least))
    upper = np.where(np.isinf(upper), loop.centre + reach, np.minimum(upper, most))
    for name, low, centre, high, scale in zip(
        loop.variables, lower, loop.centre, upper, loop.scale, strict=True
    ):
        if name in region and not low - 1e-9 * scale <= centre <= high + 1e-9 * scale:
            raise InputError(f"must hold the operating point, {centre:.6g}", f"region.{name}")
    return lower, upper


class Polytope(SetKind):
    """Your own polytope A x <= b, proved or refuted on the nonlinear, saturated closed loop.

    It is proved if it keeps the limits and no run leaves it, whatever the faults and disturbances
    do within their ranges. A run that leaves it is confirmed by simulation and stored.
    """

    A: list[list[Number]] | None = None
    """A row for each face and a column for each variable, in the plant's units."""
    b: list[Number] | None = None
    """The right-hand side of each face, for the variables themselves and not their deviations."""
    source: str | None = None
    """Another set to take A, b and, by default, the controllers from; not its ranges."""
    variables: Names | None = None
    """The states that the columns stand for. Default: all, in order."""
    assume: dict[str, Range] = Field(default_factory=dict)
    """Ranges that the states left out are assumed to keep. Default: their limits."""
    budget: int = Field(default=DEFAULT_BUDGET, gt=0)
    """How many boxes of states the proof may examine before it gives up."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.source is not None:
            if (self.A, self.b, self.variables) != (None, None, None):
                raise InputError("gives A, b and variables, so leave those out", "source")
        elif self.A is None or self.b is None:
            raise InputError("is missing; give A and b, or a source", "b" if self.A else "A")
        else:
            checked_array(self.b, "b", (len(checked_array(self.A, "A", (None, None))),))
        return self

    def resolved(self, find: Callable[[str], SafeSet]) -> Self:
        if self.source is None:
            return self
        with located("source"):
            other = find(self.source)
            A, b = other.A, other.b
            if other.status == "empty":
                A, b = np.zeros((1, len(other.variables))), -np.ones(1)
            if A is None or b is None:
                raise DesignError(f"the {other.status} set {self.source!r} is not a polytope")
        taken = {"A": A.tolist(), "b": b.tolist(), "variables": list(other.variables)}
        if self.controllers is None:
            taken["controllers"] = list(other.controllers)
        return self.model_copy(update=taken)

    def compute(self, loop: ClosedLoop) -> SafeSet:
        own = self._columns(loop)
        shape = Halfspaces(checked_array(self.A, "A", (None, len(own))), np.array(self.b))
        if shape.status != "ok":
            names, reason = [loop.variables[k] for k in own], _SHAPES[shape.status]
            volume, status = shape.volume(), shape.status
            found = SafeSet(self.kind, status, "sampled", names, loop.scale[own], volume)  # type: ignore[arg-type]
            return replace(found, A=shape.A, b=shape.b, reason=reason)
        full = flow_of(loop)
        flow = _own_limits(full, own)
        ranges = self._others(loop, flow, own)
        whole = extended(shape, own, ranges, flow)
        proof = prove_invariance(flow, whole, self.budget, 2 * len(ranges))
        assumed = {loop.variables[k]: ends for k, ends in ranges.items() if ends}
        found = judged(self.kind, loop, flow, whole, proof, own, assumed)
        if unchecked := [name for name in full.limit_names if name not in flow.limit_names]:
            said = f"something else keeps the limits on states left out: {', '.join(unchecked)}"
            reason = found.reason.replace("the limits hold", "the limits on its variables hold")
            found = replace(found, assumptions=[*found.assumptions, said], reason=reason)
        if assumed or unchecked:
            left_out = [loop.variables[k] for k in ranges]
            found = replace(found, details=Findings(left_out=left_out).details(found.details))
        return found

    def _columns(self, loop: ClosedLoop) -> list[int]:
        names = self.variables
        if names is None:
            with_laws = self.A and len(self.A[0]) == len(loop.variables)
            names = list(loop.variables if with_laws else loop.plant.states)
        own = positions(loop, names, "variables")
        if self.A and len(self.A[0]) != len(names):
            raise InputError(
                f"has {len(self.A[0])} columns for {len(names)} variables ({', '.join(names)}); "
                "name its columns with 'variables'",
                "A",
            )
        return own

    def _others(
        self, loop: ClosedLoop, flow: UncertainFlow, own: list[int]
    ) -> dict[int, list[float] | None]:
        """The range of each state that is left out; None where it makes no difference."""
        lower, upper = state_box(loop, self.assume, "assume")
        acting = flow.acting_on(ca.vertcat(flow.velocity[own], flow.limits))
        ranges: dict[int, list[float] | None] = {}
        for index, name in enumerate(loop.variables):
            if index in own:
                if name in self.assume:
                    raise InputError(
                        "is a variable of the set; bound it in A and b", f"assume.{name}"
                    )
            elif index not in acting:
                ranges[index] = None
            elif np.isfinite([lower[index], upper[index]]).all():
                ranges[index] = [float(lower[index]), float(upper[index])]
            else:
                raise InputError(
                    f"needs a range for {name!r}, which acts on the set's variables; give one, "
                    "or add it to the variables",
                    "assume",
                )
        return ranges


def _own_limits(flow: UncertainFlow, own: list[int]) -> UncertainFlow:
    """Drop the limits on states that are left out, about which the set says nothing."""
    rows = [
        row
        for row, limit in enumerate(flow.limits.elements())
        if set(flow.states_in(limit)) & set(own) or not flow.states_in(limit)
    ]
    names = [flow.limit_names[row] for row in rows]
    return replace(flow, limits=flow.limits[rows, 0], limit_names=names)
