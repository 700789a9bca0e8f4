"""Makes an admissible set stand up to the nonlinear plant: keeps, replaces or shrinks it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.errors import ConvergenceError
from ftcopt.sets.admissible.design import design
from ftcopt.sets.admissible.settings import AdmissibleSettings
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings, SpotCheck
from ftcopt.sets.invariant.design import by_branching
from ftcopt.sets.invariant.settings import InvariantSettings
from ftcopt.sets.proof.falsify import spot_check
from ftcopt.sets.proof.sampling import curved, range_samples
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.halfspaces import Halfspaces

# The search for a proved set is quick for up to this many variables, with this much work.
MOST_VARIABLES, TRIALS, BUDGET = 3, 1000, 60_000
# The sizes that are tried, as shares of the linear set, and the one kept, of the first that passes.
SHARES, RESERVE = 0.85 ** np.arange(1, 25), 0.95
# The most values of the unknowns that get a check of their own, with every start.
MOST_CASES = 6


def enforced(settings: AdmissibleSettings, loop: ClosedLoop) -> SafeSet:
    """The admissible set if the nonlinear loop stays in it; else a proved set, or a shrunk one."""
    linear = design(settings, loop)
    if linear.status != "ok":
        return _proved(loop) or linear
    trial = _Trial(loop, linear)
    if trial.room.min() <= 0:
        return _proved(loop) or linear
    if not trial.failure(1.0, fenced=True):
        return linear
    broken = trial.failure(1.0)
    # A set that keeps the limits is not given up for one that leaves far less room.
    least = 0.0 if broken else _room(loop, linear) / 2
    for find in (_proved, partial(_kept_for_varying_faults, settings)):
        if (found := find(loop)) and _room(loop, found) > least:
            return found
    return trial.shrunk(broken) if broken else linear


def _proved(loop: ClosedLoop) -> SafeSet | None:
    """A proved set around the operating point, if one is quickly found."""
    # Dead times and the like are only approximated in a design, so no proof is made with them.
    if len(loop.variables) > MOST_VARIABLES or loop.plant.ode.features:
        return None
    found = by_branching(InvariantSettings(kind="invariant", trials=TRIALS, budget=BUDGET), loop)
    return found if found.status == "ok" and _room(loop, found) > 0 else None


def _kept_for_varying_faults(settings: AdmissibleSettings, loop: ClosedLoop) -> SafeSet | None:
    """The set that the linear model cannot leave, if the nonlinear loop is not seen to either."""
    if not loop.plant.faults or settings.over_faults == "varying":
        return None
    try:
        found = design(settings.model_copy(update={"over_faults": "varying"}), loop)
    except ConvergenceError:
        return None
    usable = found.status == "ok" and _room(loop, found) > 0
    return found if usable and not _Trial(loop, found).failure(1.0, fenced=True) else None


def _room(loop: ClosedLoop, found: SafeSet) -> float:
    """The margin of the operating point."""
    return found.margin(loop.plant, loop.centre[[*map(loop.variables.index, found.variables)]])


@dataclass(frozen=True)
class _FencedLoop(ClosedLoop):
    """A loop that has the rows of ``fence`` as further limits."""

    fence: ca.SX

    def excess(self, actuators: bool = False) -> tuple[ca.SX, list[str]]:
        rows, names = super().excess(actuators)
        return ca.vertcat(rows, ca.mmax(self.fence)), [*names, "the set's edge"]


class _Trial:
    """Runs the nonlinear loop from copies of a linear set, scaled about the operating point."""

    def __init__(self, loop: ClosedLoop, linear: SafeSet) -> None:
        self.loop, self.linear, self.A = loop, linear, linear.halfspaces.A
        self.kept = [loop.variables.index(name) for name in linear.variables]
        self.room = linear.halfspaces.b - self.A @ loop.centre[self.kept]
        check = Findings.read(linear.details).spot_check
        # Near a point of no return a run lingers before it leaves.
        self.horizon = 3 * max(check.duration if check else 0.0, loop.plant.scales.time)
        cases = range_samples(loop.lower, loop.upper, curved(loop.rate(), loop.d))
        chosen = np.unique(np.linspace(0, len(cases) - 1, MOST_CASES).round().astype(int))
        self.ranges = [(loop.lower, loop.upper), *((case, case) for case in cases[chosen])]

    def check(self, loop: ClosedLoop, share: float, case: int = 0) -> SpotCheck:
        shape = Halfspaces(self.A * self.linear.scale, share * self.room)
        return spot_check(loop, shape, self.kept, *self.ranges[case], self.horizon)

    def failure(self, share: float, fenced: bool = False) -> SpotCheck | None:
        """The first check in which a run breaks a limit or, if ``fenced``, leaves the set."""
        loop = self.loop
        if fenced:
            loop = _FencedLoop(
                **vars(loop), fence=self.linear.excess(loop.plant, loop.x[self.kept])
            )
        checks = (self.check(loop, share, case) for case in range(len(self.ranges)))
        return next((check for check in checks if check.broke), None)

    def shrunk(self, broken: SpotCheck) -> SafeSet:
        """The largest copy from which no run breaks a limit; refuted if there is none."""
        linear, cause = self.linear, f"from the linear model's set, {broken.finding}"
        for tried in SHARES:
            if not (self.failure(tried) or self.failure(share := float(RESERVE * tried))):
                break
        else:
            reason = (
                f"{cause}, and no smaller set passed or was proved; narrow the ranges, or give "
                "the controllers more authority"
            )
            return replace(linear, status="refuted", reason=reason, counterexample=broken.example)
        passed = self.check(self.loop, share)
        details = {"share_of_linear_set": share, "faces": len(self.room)}
        return replace(
            linear,
            b=linear.halfspaces.b - (1 - share) * self.room,
            volume=linear.volume and linear.volume * share ** len(self.kept),
            reason=f"{cause}; shrunk to {share:.0%} about the operating point, {passed.finding}",
            details=Findings(spot_check=passed).details(details),
            exhibits=(),
        )
