"""The just-in-time supervisor: the backup starts as the state is about to leave a safe set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.errors import DesignError, InputError
from ftcopt.exhibits import Exhibit, Table
from ftcopt.sets.findings import Findings
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Names, NonNegative, Number, Positive, Range
from ftcopt.simulation import Context, Loop, Supervisor
from ftcopt.supervisor.just_in_time.exhibits import design_exhibits
from ftcopt.supervisor.just_in_time.online import Watch
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.unaided import CriticalFaults, Unaided

_EVIDENCE = ("proved", "sampled", "linear")
# The least default threshold, as a share of the operating point's margin. No model is exact.
RESERVE = 0.01


class JustInTime(Supervisor):
    """Keeps the backup off until the margin of a safe set falls to a threshold, then latches it on.

    It writes `SET.margin`, `supervisor.armed` and `supervisor.FAULT.predicted`. Its events are
    `onset`, `armed`, `disarmed`, `decision`, `switch`, `outside` and `no-fallback`.
    """

    backup: Names | None = None
    """The controllers that it switches on together. Default: those with active = false, else the
    last of several, else an added LQR on all inputs."""
    off: Names = []
    """The controllers that it switches off at the same time."""
    shutdown: str | None = None
    """A controller to switch on if the backup is needed and has failed."""
    set: str | None = None
    """The set to watch. Default: of those designed for the loop with the backup on, the one that
    covers the declared faults with the strongest evidence; else an added `admissible` set."""
    observer: Names = []
    """The observers whose estimates it uses. Default: sensors for the states that they read, and
    any observer for the rest and for the faults."""
    rule: Literal["always", "printed"] = "always"
    """`always` watches the margin at every sample and allows for noise. `printed` is the rule of
    Ranjan and Kravaris: it watches only once the predicted fault has passed the critical one for
    its age, misses slow ramps, and takes noise at face value."""
    threshold: NonNegative | None = None
    """The margin at which the backup starts. Default: what the nominal loop can lose in one sample
    and the delay (a proved bound for a proved polytope), and at least 1 % of the operating point's
    margin."""
    delay: NonNegative = 0.0
    """The time from the decision until the backup acts."""
    act: bool = True
    """Whether it switches. If not, it only reports when it would have."""
    prediction_horizon: NonNegative | None = None
    """How far ahead the fault is predicted. Default: a quarter of the observer's lag."""
    regression_window: Positive | None = None
    """The time over which the slope of the estimate is fitted. Default: likewise."""
    observer_lag: NonNegative | None = None
    """The time by which the estimate trails the fault. Default: what the observer says, else 0."""
    filter_time: NonNegative | None = None
    """The memory of the line fit on noisy states. Default: where noise and lag cost the same."""
    critical_pairs: dict[str, list[tuple[Number, Positive]]] = Field(default_factory=dict)
    """For the printed rule, [size, critical time] pairs of each fault. Default: computed."""
    disturbances: dict[str, Range] = Field(default_factory=dict)
    """Ranges of disturbances for the critical faults and the threshold. Default: as declared."""
    disturbance_lead: NonNegative | None = None
    """How long the disturbances have acted when a critical fault starts. Default: the worse of not
    at all and very long."""
    critical_horizon: Positive | None = None
    """How long the loop must stay in the set to bear a fault. Default: ten of its longest time
    constants."""

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        return Roles(self, context).missing()

    def initial(self, context: Context) -> Sequence[str]:
        return Roles(self, context).nominal

    def check(self, context: Context) -> list[Exhibit]:
        plant, roles = context.plant, Roles(self, context)
        plant.index("disturbances", list(self.disturbances), "disturbances")
        plant.index("faults", list(self.critical_pairs), "critical_pairs")
        if self.critical_pairs and self.rule != "printed":
            raise InputError('is only for rule = "printed"; leave it out', "critical_pairs")
        lawless = not all(map(roles.has_law, roles.nominal))
        if self.rule == "printed" and lawless and not self.critical_pairs:
            raise InputError(
                "cannot be computed, as a nominal controller has no explicit law; give them",
                "critical_pairs",
            )
        rows = [
            ["on from the start", ", ".join(roles.nominal) or "none"],
            ["backup", ", ".join(roles.backup)],
            ["set", " or ".join(roles.sets())],
        ]
        return [Table("Just-in-time backup", ["role", "name"], rows)]

    def design(self, context: Context) -> dict[str, Any]:
        plant, roles = context.plant, Roles(self, context)
        name, found = _best_set(context, roles.sets())
        designed = context.closed_loop(found.controllers)
        resting = dict(zip(designed.variables, designed.centre, strict=True))
        laws = [controller for controller in roles.nominal if roles.has_law(controller)]
        loop = context.closed_loop(laws, self._ranges(context, found))
        unaided = Unaided(loop, found, resting)
        if unaided.room <= (self.threshold or 0.0):
            raise DesignError(
                f"the operating point has a margin of {unaided.room:.3g} in the set {name!r}, so "
                "the backup would start at once; narrow that set's ranges or lower the threshold"
            )
        design: dict[str, Any] = {
            "set": name,
            "set_evidence": found.evidence,
            "backup": roles.backup,
            "centre": [resting[variable] for variable in found.variables],
            "operating_point_margin": unaided.room,
            "notes": [*_set_doubts(context, roles, name, found), *self._doubts(roles, found)],
        }
        self._size_threshold(context, roles, unaided, found, design)
        self._find_critical_faults(roles, unaided, design)
        proved = design["threshold_source"] == found.evidence == "proved"
        weaker = "linear" if found.evidence == "linear" else "sampled"
        design["evidence"] = "proved" if proved and not design["notes"] else weaker
        context.show(*design_exhibits(plant, design))
        return design

    def _doubts(self, roles: Roles, found: SafeSet) -> list[str]:
        """The ways in which the backup may start later than the threshold is sized for."""
        context, plant, doubts = roles.context, roles.context.plant, []
        if not self.act:
            doubts.append("the backup never starts, as act is false")
        if self.rule == "printed":
            doubts.append("the printed rule watches the margin only once it is armed")
        declared = plant.ranges
        if narrowed := [
            name
            for name, given in self.disturbances.items()
            if given.min > declared[name][0] or given.max < declared[name][1]
        ]:
            doubts.append(f"the threshold is for part of the range of {', '.join(narrowed)}")
        sources = [context.observers[name] for name in self.observer if name in context.observers]
        read = set(plant.direct).difference(*(one.estimated_states(plant) for one in sources))
        if estimated := [n for n in found.variables if n in plant.states and n not in read]:
            doubts.append(
                f"the margin rests on an estimate of {', '.join(estimated)}, whose error the "
                "threshold does not cover"
            )
        uncertain = ca.vertcat(plant.f, plant.w)
        if misread := [
            name
            for name in found.variables
            if name in read and ca.depends_on(plant.terms[plant.direct[name][0]], uncertain)
        ]:
            doubts.append(
                f"a fault or disturbance can falsify the reading of {', '.join(misread)}, and so "
                "the margin"
            )
        if stale := roles.holding_at_switch():
            doubts.append(
                f"the switch can fall between the samples of {', '.join(stale)}, whose first "
                "command is then older than the set allows for"
            )
        return doubts

    def _ranges(self, context: Context, found: SafeSet) -> dict[str, Range]:
        """What the nominal loop must face: the declared ranges and the set's own."""
        ranges = {}
        for name, own in found.ranges.items():
            ends = [*own, *context.plant.ranges.get(name, ())]
            ranges[name] = Range(min=min(ends), max=max(ends))
        return ranges | self.disturbances

    def _size_threshold(
        self,
        context: Context,
        roles: Roles,
        unaided: Unaided,
        found: SafeSet,
        design: dict[str, Any],
    ) -> None:
        step, free = context.plant.sample_time, roles.uncertain_inputs()
        needed = unaided.covering_margin(step + self.delay, free)
        # The most margin lost in a sample; a fault outside the model may take it all in good time.
        modelled = min(needed, unaided.room) / (step + self.delay)
        design["loss"] = step * max(modelled, unaided.room / context.plant.scales.time)
        threshold, source = self.threshold, "given"
        if threshold is None:
            bounds = [] if self.delay or found.threshold is None else [found.threshold]
            if found.evidence == "proved":
                from ftcopt.sets.proof.threshold import switching_threshold

                bound, records = switching_threshold(
                    unaided.loop, found, step + self.delay, bool(free)
                )
                context.record(*records)
                bounds.append(bound)
            threshold, source = min(bounds, default=np.inf), found.evidence
            if threshold >= unaided.room:
                threshold, source = needed, "sampled"
            threshold = max(threshold, RESERVE * unaided.room)
        elif threshold < needed:
            enough = f"{needed:.2g}" if np.isfinite(needed) else "no threshold"
            design["notes"].append(
                "from some states at this threshold the loop can leave the set before the backup "
                f"acts; {enough} would cover a sample and the delay"
            )
        if np.isinf(threshold):
            raise DesignError(
                f"the loop can lose the whole margin of {design['set']!r}, {unaided.room:.3g}, in "
                f"one sample and the delay ({step + self.delay:g}); {_worst_and_remedy(unaided)}"
            )
        design.update(threshold=threshold, threshold_source=source)

    def _find_critical_faults(self, roles: Roles, unaided: Unaided, design: dict[str, Any]) -> None:
        plant, loop = unaided.plant, unaided.loop
        design["critical"] = {}
        if not all(map(roles.has_law, roles.nominal)):
            design["notes"].append(
                "a nominal controller has no explicit law, so no critical faults"
            )
            return
        critical = CriticalFaults(unaided, self.critical_horizon, self.disturbance_lead)
        design["critical_horizon"] = critical.horizon
        if not critical.healthy:
            design["notes"].append("the disturbances alone can bring the backup on")
        for i, fault in enumerate(plant.faults):
            ends = [end for end in (max(loop.upper[i], 0), min(loop.lower[i], 0)) if end]
            ends = ends or [sign * plant.scales.f[i] for sign in (1, -1)]
            design["critical"][fault] = [critical.curve(i, end) for end in ends]

    def connect(self, context: Context, loop: Loop) -> None:
        Watch(self, context, loop)


def _worst_and_remedy(unaided: Unaided) -> str:
    """Where the margin goes fastest. A set can reach absurd values of a state without limits."""
    plant, names = unaided.plant, unaided.loop.variables
    watched = {names[i]: unaided.worst[i] for i in unaided.watched}
    state = ", ".join(f"{name} = {value:.4g}" for name, value in watched.items())
    limited = {limit.name for limit in plant.limits}
    remedy = "shorten the sample or the delay, use a larger set, or give a threshold"
    if free := [name for name in watched if name in plant.states and name not in limited]:
        remedy = f"give a min and a max to {', '.join(free)}, where there is none, or {remedy}"
    return f"the worst sampled state is {state}; {remedy}"


def _uncovered(context: Context, found: SafeSet, names: Sequence[str]) -> list[str]:
    """Those of ``names`` whose declared range goes beyond the set's."""
    declared = context.plant.ranges
    own = {name: found.ranges.get(name, (0.0, 0.0)) for name in names}
    return [n for n, (low, high) in own.items() if low > declared[n][0] or high < declared[n][1]]


def _best_set(context: Context, names: Sequence[str]) -> tuple[str, SafeSet]:
    """A usable set, if possible for all faults, with the strongest evidence."""

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        found = context.safe_set(name, usable=False)
        if found.status != "ok":
            return True, True, 0, True
        partial = bool(_uncovered(context, found, context.plant.faults))
        unheld = Findings.read(found.details).hold_covered is False
        return False, partial, _EVIDENCE.index(found.evidence), unheld

    name = min(names, key=rank)
    return name, context.safe_set(name)


def _set_doubts(context: Context, roles: Roles, name: str, found: SafeSet) -> list[str]:
    """The ways in which the set's evidence falls short of the loop that will run."""
    doubts = []
    if not roles.fits(name):
        doubts.append(
            f"the set was designed for {', '.join(found.controllers) or 'the open loop'}, but "
            f"after the switch {', '.join(roles.afterwards)} will run"
        )
    if modelled := [n for n in (*roles.backup, *roles.nominal) if not roles.runs_its_law(n)]:
        doubts.append(f"in the design an explicit law stands in for {', '.join(modelled)}")
    if blind := [n for n in dict.fromkeys([*roles.backup, *roles.nominal]) if roles.estimates(n)]:
        doubts.append(f"the design leaves out the errors of the estimates in {', '.join(blind)}")
    shown = Findings.read(found.details)
    if shown.hold_covered is False:
        doubts.append("the set is proved for continuous feedback, not for the hold")
    if shown.contradiction:
        doubts.append(f"in a spot check of the set, {shown.contradiction}")
    if left_out := shown.left_out:
        doubts.append(f"the set takes it on trust that {', '.join(left_out)} will stay in range")
    if uncovered := _uncovered(context, found, list(context.plant.ranges)):
        doubts.append(
            f"the set does not hold for the whole declared range of {', '.join(uncovered)}"
        )
    return doubts
