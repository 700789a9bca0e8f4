"""Runs the recursion for a closed loop, and explains the set that it gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import ConvergenceError, InputError, listed
from ftcopt.exhibits import Table
from ftcopt.sets.admissible.equations import Corner, SteppedLoop, few_corners, relevant_variables
from ftcopt.sets.admissible.longrun import MARGINAL, resting_mode, spectral_radius
from ftcopt.sets.admissible.mode import Mode
from ftcopt.sets.admissible.recursion import AdmissibleSet, admissible_set
from ftcopt.sets.admissible.settings import AdmissibleSettings
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.falsify import spot_check
from ftcopt.sets.safe_set import SafeSet, Status
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.optimise.lp import merge_records

BISECTIONS = 11
# A step that ends less than this far outside, in units of the scales, is rounding.
ROUNDING = 1e-7
# In units of the scales, where a set ends along the states of a dead time.
FAR = 100.0


def design(settings: AdmissibleSettings, loop: ClosedLoop) -> SafeSet:
    problem = _AdmissibleDesign(settings, loop)
    shape, parts = problem.solve(loop.lower, loop.upper, certify=True)
    kept, scale = problem.kept, loop.scale[problem.kept]
    details: dict[str, Any] = {
        "time_step": problem.step,
        "over_faults": settings.over_faults,
        "steps": max(part.steps for part in parts),
    }
    geometry: dict[str, Any] = {"volume": 0.0}
    if shape.status == "empty":
        reason = problem.why_empty(details)
    else:
        volume = None if problem.auxiliary.any() else shape.volume()
        A = shape.A / scale
        geometry = {
            "A": A,
            "b": shape.b + A @ loop.centre[kept],
            "volume": None if volume is None else volume * float(np.prod(scale)),
        }
        details["faces"] = len(shape.b)
        reason = problem.describe(shape, details)
        if settings.spot_check and shape.status == "ok":
            reason += "; " + problem.try_nonlinear(shape, details)
    lower, upper = problem.covered(loop.lower, loop.upper)
    proofs = [part.certificate.record for part in parts if part.certificate]
    records = [record for part in parts for record in part.records if record not in proofs]
    return SafeSet(
        kind="admissible",
        status=cast(Status, shape.status),
        evidence="linear",
        variables=[loop.variables[i] for i in kept],
        scale=scale,
        reason=reason,
        assumptions=problem.assumptions(),
        ranges={name: (lower[i], upper[i]) for i, name in enumerate(loop.uncertain)},
        details=details,
        records=[*merge_records(records), *proofs],
        exhibits=[_table(details, loop)],
        **geometry,
    )


class _AdmissibleDesign:
    """The recursion for one loop, which can be run again with narrower ranges."""

    def __init__(self, settings: AdmissibleSettings, loop: ClosedLoop) -> None:
        self.settings, self.loop = settings, loop
        # Passing a rate limit for a while need do no harm, and an enforced set's runs show that.
        self.rates = settings.input_limits and settings.spot_check != "enforce"
        self.stepped = stepped = SteppedLoop(loop, settings.input_limits, self.rates)
        self.faults, self.signals = len(loop.plant.faults), stepped.signals
        self.step = settings.time_step or stepped.default_step()
        holds = self.step / stepped.cycle if stepped.cycle else 1.0
        if abs(holds - round(holds)) > 1e-6 * holds:
            raise InputError(
                f"must be a multiple of {stepped.cycle:g}, the time for which the laws hold their "
                "commands; or give the controllers continuous = true",
                "time_step",
            )
        self.kept = everything = list(range(len(loop.variables)))
        self.kept = relevant_variables(self._models(loop.lower, loop.upper)) or everything
        self.auxiliary = np.isin(loop.variables, loop.plant.ode.auxiliary)[self.kept]

    def _shown(self, positions: Iterable[int]) -> str:
        """The names of these variables of the loop, without those that stand for dead times."""
        names = (self.loop.variables[i] for i in positions)
        return listed(name for name in names if name not in self.loop.plant.ode.auxiliary)

    def _models(self, lower: Array, upper: Array) -> list[Corner]:
        ends = few_corners(lower[self.signals :], upper[self.signals :], "parameters", "fix some")
        return [self.stepped.corner(end, self.step).on(self.kept) for end in ends]

    def covered(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ranges for which the set holds."""
        if self.settings.over_faults != "largest":
            return lower, upper
        far = np.where(upper >= -lower, upper, lower)[: self.faults]
        return np.append(far, lower[self.faults :]), np.append(far, upper[self.faults :])

    def system(self, lower: Array, upper: Array) -> tuple[list[Mode], Halfspaces]:
        """The modes and limits when everything may vary within these ranges."""
        middle, radius = (((upper + sign * lower) / 2)[: self.signals] for sign in (1, -1))
        modes, rows, bounds = [], [], []
        for model in self._models(lower, upper):
            generators = (model.B * radius)[:, radius > 0]
            modes.append(Mode(model.A, model.offset + model.B @ middle, generators))
            rows.append(model.C)
            bounds.append(-model.e - model.D @ middle - np.abs(model.D) @ radius)
        # No limit sees the difference of two equal dead times whose sum drives a state.
        axes = np.eye(len(self.kept))[self.auxiliary]
        box = np.full(2 * len(axes), FAR)
        return modes, Halfspaces(np.vstack([*rows, axes, -axes]), np.concatenate([*bounds, box]))

    def solve(
        self, lower: Array, upper: Array, certify: bool = False
    ) -> tuple[Halfspaces, list[AdmissibleSet]]:
        """The set, and the sets of which it is the intersection (Eq. 25 in ``equations``).

        The pairs (state, constant fault) that are admissible form a convex set, so the corners of
        the faults' ranges stand for all the values between them.
        """
        settings, count = self.settings, self.faults
        lower, upper = self.covered(lower, upper)
        boxes = [(lower, upper)]
        if settings.over_faults == "intersection":
            ends = few_corners(
                lower[:count], upper[:count], "faults", 'use over_faults = "varying"'
            )
            boxes = [(np.append(f, lower[count:]), np.append(f, upper[count:])) for f in ends[::-1]]
        parts: list[AdmissibleSet] = []
        for box in boxes:
            part = admissible_set(
                *self.system(*box),
                backend=settings.backend,
                max_steps=settings.max_steps,
                max_faces=settings.max_faces,
                certify=certify,
            )
            parts.append(part)
            if part.is_empty or len(boxes) == 1:
                return part.halfspaces, parts
        A = np.vstack([part.halfspaces.A for part in parts])
        shape = Halfspaces(A, np.concatenate([part.halfspaces.b for part in parts]))
        return shape.reduced() if certify else shape, parts

    def _radius(self) -> float:
        """The spectral radius of a step of the nominal loop."""
        return spectral_radius(self.system(self.loop.nominal, self.loop.nominal)[0][0])

    def _instability(self) -> str:
        """What is wrong with the nominal loop's stability, if anything."""
        if (radius := self._radius()) <= 1 + MARGINAL:
            return ""
        return (
            f"the loop is unstable (a pole with real part {np.log(radius) / self.step:.3g}); "
            "retune the controllers, or list ones that stabilise it"
        )

    def _broken(self, lower: Array, upper: Array) -> str:
        """The limits that the steady state reaches somewhere in these ranges."""
        names: list[str] = []
        middle, radius = (((upper + sign * lower) / 2)[: self.signals] for sign in (1, -1))
        for model in self._models(lower, upper):
            if (rest := resting_mode(Mode(model.A, model.offset, model.B))) is not None:
                gain = model.C @ rest.generators + model.D
                excess = model.C @ rest.offset + model.e + gain @ middle + np.abs(gain) @ radius
                names += [self.stepped.limits[i] for i in np.flatnonzero(excess > -1e-9)]
        return ", ".join(dict.fromkeys(names))

    def why_empty(self, details: dict[str, Any]) -> str:
        """The cause, and the widest ranges that do give a set."""
        loop, nominal = self.loop, self.loop.nominal
        if unstable := self._instability():
            return unstable
        if broken := self._broken(nominal, nominal):
            return f"the operating point has no room to the limit {broken}; move one or the other"
        broken = self._broken(*self.covered(loop.lower, loop.upper))
        cause = (
            f"the loop would settle beyond the limit {broken}"
            if broken
            else "no state keeps the limits over the whole of the ranges"
        )
        is_fault = np.arange(len(nominal)) < self.faults

        def narrowed(which: Array, share: float) -> tuple[Array, Array]:
            factor = np.where(which, share, 1.0)
            low, high = (nominal + factor * (end - nominal) for end in (loop.lower, loop.upper))
            return low, high

        for which in (is_fault, ~is_fault, np.ones_like(is_fault)):
            which = which & ((loop.lower != nominal) | (loop.upper != nominal))
            share = which.any() and _largest(lambda s, w=which: self._exists(*narrowed(w, s)))
            if share:
                lower, upper = narrowed(which, share)
                widest = {loop.uncertain[i]: (lower[i], upper[i]) for i in np.flatnonzero(which)}
                details["widest_ranges"] = widest
                ranges = ", ".join(_span(name, *ends) for name, ends in widest.items())
                return (
                    f"{cause}; the most for which there is a set is {ranges}, so give the set a "
                    "narrower range or the loop more authority"
                )
        return f"{cause}, however narrow; add feedback that brings the loop to rest"

    def _exists(self, lower: Array, upper: Array) -> bool:
        try:
            return self.solve(lower, upper)[0].status != "empty"
        except ConvergenceError:
            # The recursion slows down without bound at the very edge of emptiness.
            return False

    def describe(self, shape: Halfspaces, details: dict[str, Any]) -> str:
        """The reason for the status of a set that is not empty, and what to beware of."""
        loop = self.loop
        if shape.status == "flat":
            resting = self._broken(*self.covered(loop.lower, loop.upper)) or "that binds"
            return "the set has no interior: " + (
                self._instability()
                or f"the loop rests on the limit {resting}; leave room there or narrow the ranges"
            )
        if shape.status == "unbounded":
            free = ~np.isfinite(shape.bounds()).all(axis=0)
            names = self._shown(self.kept[i] for i in np.flatnonzero(free))
            return f"the limits leave {names} free to one side or both; give states a min and a max"
        notes = [f"{len(shape.b)} faces after {details['steps']} steps"]
        details["operating_point_margin"] = margin = shape.margin(np.zeros(len(self.kept)))
        if margin <= 0:
            notes.append(f"the operating point is outside it (margin {margin:.3g})")
        if (loop.lower < loop.upper)[: self.faults].any():
            after = self._margin_after_a_step(shape)
            details["invariant"] = invariant = after > -ROUNDING
            details["margin_after_a_step"] = 0.0 if invariant else after
            if not invariant:
                still = (
                    "and the limits are kept for the largest fault only"
                    if self.settings.over_faults == "largest"
                    else "though the limits are kept while the fault stays constant"
                )
                notes.append(
                    f"it is not invariant for every fault in the range: one step can reach a "
                    f'margin of {after:.3g}, {still} (over_faults = "varying" gives an invariant '
                    "set)"
                )
        return "; ".join(notes)

    def try_nonlinear(self, shape: Halfspaces, details: dict[str, Any]) -> str:
        """What runs of the nonlinear loop say of the set."""
        loop, radius = self.loop, self._radius()
        # Five time constants, and well past the last step at which a limit shapes the set.
        settling = -5 / np.log(radius) if 0 < radius < 1 - MARGINAL else 0.0
        horizon = self.step * max(settling, 2 * details["steps"], 10)
        found = spot_check(loop, shape, self.kept, *self.covered(loop.lower, loop.upper), horizon)
        details |= Findings(spot_check=found).details()
        return found.finding

    def _margin_after_a_step(self, shape: Halfspaces) -> float:
        if self.settings.over_faults == "varying":
            return 0.0
        lengths = np.linalg.norm(shape.A, axis=1)
        return min(
            float(((shape.b - shape.support(shape.A @ m.A) - m.reach(shape.A)) / lengths).min())
            for m in self.system(self.loop.lower, self.loop.upper)[0]
        )

    def assumptions(self) -> list[str]:
        """What the set is exact for."""
        loop, step = self.loop, f"{self.step:.4g} {self.loop.plant.time_unit}".strip()
        ranged = loop.lower < loop.upper
        said = [
            "the loop and its limits are linear, with the slopes of the fault-free operating point",
            f"the limits are imposed every {step}, not between these moments",
        ]
        if self.stepped.cycle:
            said.append("sampled laws hold their commands as in a run, and each step starts a hold")
        if ranged[: self.faults].any():
            said.append(
                {
                    "intersection": "each fault is constant, anywhere in its range",
                    "largest": "each fault is constant at its largest size",
                    "varying": f"each fault may change every {step}",
                }[self.settings.over_faults]
            )
        if ranged[self.faults : self.signals].any():
            said.append(f"disturbances may change every {step}")
        if ranged[self.signals :].any():
            said.append("each step is a mixture of those at the corners of the parameters' ranges")
        felt = np.any(
            [np.vstack([m.B, m.D]).any(axis=0) for m in self._models(loop.lower, loop.upper)],
            axis=0,
        )
        if unseen := [loop.uncertain[i] for i in np.flatnonzero(ranged[: self.signals] & ~felt)]:
            said.append(f"the linear model shows no effect of {', '.join(unseen)}, so none counts")
        if not self.settings.input_limits:
            said.append("the actuators have no limits")
        elif slow := [name for name in loop.periods if name in loop.plant.ode.rates]:
            kept = "the command keeps to" if self.rates else "only the spot check has"
            said.append(f"{listed(slow)} starts at its command, and {kept} the rate limit")
        if loop.plant.ode.dead_times:
            said.append("each dead time is a Padé approximation, in the spot check too")
        if left := self._shown(i for i in range(len(loop.variables)) if i not in self.kept):
            said.append(f"no limit depends on {left} in the linear model")
        return said


def _largest(holds: Callable[..., bool]) -> float:
    """The largest share below 1 for which ``holds``, to three digits; 0 if there is none."""
    if not holds(0.0):
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(3 * BISECTIONS):
        if high - low <= high * 0.5**BISECTIONS:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _span(name: str, low: float, high: float) -> str:
    return f"{name} = {low:.4g}" if low == high else f"{name} from {low + 0:.4g} to {high:.4g}"


def _table(details: dict[str, Any], loop: ClosedLoop) -> Table:
    labels = {
        "time_step": loop.plant.label("t").replace("time", "time step", 1),
        "over_faults": "over the faults' ranges",
        "steps": "steps of the recursion",
        "faces": "faces",
        "operating_point_margin": "margin of the operating point",
        "margin_after_a_step": "least margin after one step, for any fault in the range",
    }
    rows = [[label, details[key]] for key, label in labels.items() if key in details]
    if tried := Findings.read(details).spot_check:
        rows.append(["spot check", tried.finding])
    caption = "A margin is the distance to the nearest face, in units of the states' scales."
    return Table("Admissible set", ["quantity", "value"], rows, caption)
