"""The set kind ``invariant``: a large set that is searched for, and proved."""

from __future__ import annotations

import itertools
from dataclasses import replace

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.sets.candidate import state_box
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.invariant.directions import jacobian
from ftcopt.sets.invariant.ellipsoid import Ellipsoid, prove_ellipsoid, sampled_ellipsoid
from ftcopt.sets.invariant.search import DEFAULT_TRIALS, search_invariant
from ftcopt.sets.proof.escape import find_held_escape
from ftcopt.sets.proof.invariance import DEFAULT_BUDGET, merged, prove_invariance
from ftcopt.sets.proof.uncertain import UncertainFlow, flow_of
from ftcopt.sets.proof.verdict import assumptions, judged
from ftcopt.sets.safe_set import SafeSet, SetKind
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.settings import Range
from ftcopt.solvers.record import SolverRecord

MOST_VARIABLES = 6
# Where a state has no limit, the search goes this many scales from the operating point.
_REACH = 10


class Invariant(SetKind):
    """A large set within the limits, proved invariant on the nonlinear, saturated closed loop.

    The search needs no hint. It is meant for up to four states, controllers' states included,
    and gives up beyond six. The set is a polytope, or an ellipsoid where that is far larger.
    Its volume is that of its `variables`, which may leave out a state that no sensor reads.
    """

    region: dict[str, Range] = Field(default_factory=dict)
    """Where to search, as a range for each state. Default: its limits, and where it has none, ten
    scales from the operating point or three times as far as the opposite limit."""
    trials: int = Field(default=DEFAULT_TRIALS, gt=0)
    """How many polytopes the search may try as it grows the set."""
    budget: int = Field(default=DEFAULT_BUDGET, gt=0)
    """The most boxes that the proofs of one search may examine."""

    def compute(self, loop: ClosedLoop) -> SafeSet:
        box, flow = self._box(loop), flow_of(loop)
        nothing = SafeSet(self.kind, "undecided", "sampled", loop.variables, loop.scale)
        if flow.size > MOST_VARIABLES:
            reason = (
                f"the search takes at most {MOST_VARIABLES} states, and the loop has {flow.size}"
            )
            return replace(nothing, reason=reason + "; give a polytope, or use kind = 'admissible'")
        records: list[SolverRecord] = []
        for attempt in [flow, flow.continuous()] if flow.sampled else [flow]:
            found = self._polytope(loop, flow, attempt, box, records)
            start = sampled_ellipsoid(attempt, box)
            # A polytope is easier to read and gives supervisors a threshold, so it is preferred.
            size = (found.volume or np.inf) if found.status == "ok" else 0.0
            if start is not None and start.volume > 3 * size:
                proved = prove_ellipsoid(attempt, start, self.budget, records)
                covered = attempt is flow
                if proved is not None and (
                    covered or not find_held_escape(flow, proved.surface(), proved.beyond)
                ):
                    found = _level_set(nothing, loop, flow, proved, covered)
            if found.status == "ok":
                return replace(found, records=merged(records))
        reason = found.reason
        if found.status == "refuted":
            reason = f"the set found for continuous feedback fails: {reason}; sample faster"
        return replace(nothing, reason=reason, records=merged(records))

    def _polytope(
        self,
        loop: ClosedLoop,
        flow: UncertainFlow,
        attempt: UncertainFlow,
        box: tuple[Array, Array],
        records: list[SolverRecord],
    ) -> SafeSet:
        """Search under ``attempt``, which is ``flow`` with or without its hold."""
        # With the actuators at their limits, the plant follows its own modes.
        idle = flow_of(replace(loop, commands=ca.SX(loop.plant.operating_point.u))).continuous()
        found = search_invariant(
            attempt, box, matrices=[jacobian(idle)], trials=self.trials, budget=self.budget
        )
        if found.polytope is None:
            records += found.proof.records
            reason = found.proof.reason
            return SafeSet(self.kind, "undecided", "sampled", (), loop.scale, reason=reason)
        result = judged(self.kind, loop, flow, found.polytope, found.proof)
        records += result.records
        if result.status == "ok":
            for name in loop.plant.states:
                if name not in loop.plant.direct:
                    result = self._without(name, loop, found.polytope, result, records)
        return result

    def _without(
        self,
        name: str,
        loop: ClosedLoop,
        whole: Halfspaces,
        found: SafeSet,
        records: list[SolverRecord],
    ) -> SafeSet:
        """Leave out an unmeasured state that has a range of its own, which no input can break.

        A supervisor then needs no estimate of it.
        """
        index = loop.variables.index(name)
        its = whole.A[:, index] != 0
        if len(found.variables) == 1 or np.count_nonzero(whole.A[its]) != 2:
            return found
        order = np.argsort(~its, kind="stable")
        free = replace(flow_of(loop, any_input=True).continuous(), limits=ca.SX(0, 1))
        first = Halfspaces(whole.A[order], whole.b[order])
        proof = prove_invariance(free, first, self.budget // 30, int((~its).sum()), hasty=True)
        if proof.status != "proved":
            return found
        records += [
            replace(one, purpose=f"range of {name} for any input")
            for one in proof.records
            if one.problem == "interval"
        ]
        low, high = sorted((whole.b[its] / whole.A[its, index] + 0.0).tolist())
        keep, shape = np.array(found.variables) != name, found.halfspaces
        rows = ~shape.A[:, ~keep].any(axis=1)
        shape = Halfspaces(shape.A[rows][:, keep], shape.b[rows])
        start = f"{name}, which no sensor reads, starts between {low:g} and {high:g}"
        return replace(
            found,
            variables=[other for other in found.variables if other != name],
            scale=found.scale[keep],
            A=shape.A,
            b=shape.b,
            volume=shape.volume(),
            assumptions=[*found.assumptions, f"{start}; it is proved to stay there"],
            details={
                **found.details,
                "assumed": found.details.get("assumed", {}) | {name: [low, high]},
            },
        )

    def _box(self, loop: ClosedLoop) -> tuple[Array, Array]:
        lower, upper = state_box(loop, self.region, "region")
        least, most = state_box(loop, {}, "region")
        room = np.minimum(loop.centre - least, most - loop.centre)
        reach = np.maximum(_REACH * loop.scale, np.where(np.isinf(room), 0.0, 3 * room))
        lower = np.where(np.isinf(lower), loop.centre - reach, np.maximum(lower, least))
        upper = np.where(np.isinf(upper), loop.centre + reach, np.minimum(upper, most))
        for name, low, centre, high, scale in zip(
            loop.variables, lower, loop.centre, upper, loop.scale, strict=True
        ):
            if name in self.region and not low - 1e-9 * scale <= centre <= high + 1e-9 * scale:
                raise InputError(f"must hold the operating point, {centre:.6g}", f"region.{name}")
        return lower, upper


def _level_set(
    blank: SafeSet, loop: ClosedLoop, flow: UncertainFlow, shape: Ellipsoid, covered: bool
) -> SafeSet:
    names, pairs = loop.variables, itertools.combinations(range(flow.size), 2)
    return replace(
        blank,
        status="ok",
        evidence="proved",
        volume=shape.volume,
        P=shape.P,
        centre=shape.centre,
        level=1.0,
        reason="the flow points inward all over its surface, and the limits hold throughout",
        assumptions=assumptions(loop, flow, covered),
        outlines=[{"x": names[i], "y": names[j], "points": shape.outline(i, j)} for i, j in pairs],
        details={"hold_covered": covered},
    )
