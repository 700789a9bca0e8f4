"""Chooses the set, sizes the threshold, finds the critical faults and weighs the evidence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import DesignError
from ftcopt.exhibits import plain
from ftcopt.sets.findings import Findings, Ranges
from ftcopt.sets.safe_set import SafeSet
from ftcopt.settings import Range
from ftcopt.simulation import Context
from ftcopt.supervisor.just_in_time.nominal import CriticalCurve, CriticalFaults, NominalLoop
from ftcopt.supervisor.just_in_time.roles import Roles

_EVIDENCE = ("proved", "conditional", "sampled", "linear")
# The least default threshold, as a share of the operating point's margin. No model is exact.
RESERVE = 0.01


@dataclass(frozen=True)
class BackupDesign:
    """``centre`` is the operating point in the set's variables, and ``loss`` the most margin that
    a sample may cost. ``notes`` say where the set's evidence does not carry over."""

    set: str
    set_evidence: str
    backup: list[str]
    centre: list[float]
    operating_point_margin: float
    notes: list[str]
    loss: float
    threshold: float
    threshold_source: str
    critical: dict[str, list[CriticalCurve]]
    evidence: str
    critical_horizon: float | None = None

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in plain(self).items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> BackupDesign:
        critical = {f: [CriticalCurve(**c) for c in each] for f, each in stored["critical"].items()}
        return cls(**{**stored, "critical": critical})


def design(roles: Roles) -> BackupDesign:
    settings, context, plant = roles.settings, roles.context, roles.context.plant
    name, found = _best_set(context, roles.sets())
    designed = context.closed_loop(found.controllers)
    resting = dict(zip(designed.variables, designed.centre, strict=True))
    # The nominal loop must face both the declared ranges and the set's own.
    ends = {key: [*own, *plant.ranges.get(key, ())] for key, own in found.ranges.items()}
    ranges = {key: Range(min=min(all_), max=max(all_)) for key, all_ in ends.items()}
    laws = list(filter(roles.has_law, roles.nominal))
    nominal = NominalLoop(context.closed_loop(laws, ranges | settings.disturbances), found, resting)
    if nominal.room <= (settings.threshold or 0.0):
        raise DesignError(
            f"the operating point has a margin of {nominal.room:.3g} in the set {name!r}, so "
            "the backup would start at once; narrow that set's ranges or lower the threshold"
        )
    notes = [*_set_doubts(roles, name, found), *_timing_doubts(roles, found)]

    reaction = plant.sample_time + settings.delay
    needed = nominal.covering_margin(reaction, roles.uncertain_inputs())
    threshold, source = settings.threshold, "given"
    if threshold is None:
        threshold, source = _proved_threshold(roles, nominal, found, reaction), found.evidence
        if threshold >= nominal.room:
            threshold, source = needed, "sampled"
        threshold = max(threshold, RESERVE * nominal.room)
    elif threshold < needed:
        enough = f"{needed:.2g}" if np.isfinite(needed) else "no threshold"
        notes.append(
            "from some states at this threshold the loop can leave the set before the backup "
            f"acts; {enough} would cover a sample and the delay"
        )
    if np.isinf(threshold):
        raise DesignError(
            f"the loop can lose the whole margin of {name!r}, {nominal.room:.3g}, in "
            f"one sample and the delay ({reaction:g}); {_worst_and_remedy(nominal)}"
        )
    # A fault outside the model may take the whole margin, though not at once.
    speed = max(min(needed, nominal.room) / reaction, nominal.room / plant.scales.time)

    critical, horizon = {}, None
    if laws == roles.nominal:
        faults = CriticalFaults(nominal, settings.critical_horizon, settings.disturbance_lead)
        critical, horizon = faults.curves(), faults.horizon
        if not faults.healthy:
            notes.append("the disturbances alone can bring the backup on")
    else:
        notes.append("a nominal controller has no explicit law, so no critical faults")
    weaker = "linear" if found.evidence == "linear" else "sampled"
    return BackupDesign(
        set=name,
        set_evidence=found.evidence,
        backup=roles.backup,
        centre=[resting[variable] for variable in found.variables],
        operating_point_margin=nominal.room,
        notes=notes,
        loss=plant.sample_time * speed,
        threshold=threshold,
        threshold_source=source,
        critical=critical,
        evidence="proved" if source == found.evidence == "proved" and not notes else weaker,
        critical_horizon=horizon,
    )


def _proved_threshold(roles: Roles, nominal: NominalLoop, found: SafeSet, reaction: float) -> float:
    """The least known bound on the margin lost in the time ``reaction``; infinite if none."""
    own = np.inf if roles.settings.delay or found.threshold is None else found.threshold
    if found.evidence not in ("proved", "conditional"):
        return own
    from ftcopt.sets.proof.threshold import switching_threshold

    any_input = bool(roles.uncertain_inputs())
    bound, records = switching_threshold(nominal.loop, found, reaction, any_input)
    roles.context.record(*records)
    return min(own, bound)


def _timing_doubts(roles: Roles, found: SafeSet) -> list[str]:
    """The ways in which the backup may start later than the threshold is sized for."""
    settings, context, plant, doubts = roles.settings, roles.context, roles.context.plant, []
    if not settings.act:
        doubts.append("the backup never starts, as act is false")
    if settings.rule == "printed":
        doubts.append("the printed rule watches the margin only once it is armed")
    given = {name: (ends.min, ends.max) for name, ends in settings.disturbances.items()}
    if narrowed := _uncovered(context, given, given):
        doubts.append(f"the threshold is for part of the range of {', '.join(narrowed)}")
    sources = [context.observers[name] for name in settings.observer if name in context.observers]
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


def _worst_and_remedy(nominal: NominalLoop) -> str:
    """Where the margin goes fastest. A set can reach absurd values of a state without limits."""
    plant, names = nominal.plant, nominal.loop.variables
    watched = {names[i]: nominal.worst[i] for i in nominal.watched}
    state = ", ".join(f"{name} = {value:.4g}" for name, value in watched.items())
    limited = {limit.name for limit in plant.limits}
    remedy = "shorten the sample or the delay, use a larger set, or give a threshold"
    if free := [name for name in watched if name in plant.states and name not in limited]:
        remedy = f"give a min and a max to {', '.join(free)}, where there is none, or {remedy}"
    return f"the worst sampled state is {state}; {remedy}"


def _uncovered(context: Context, ranges: Ranges, names: Iterable[str]) -> list[str]:
    """Those of ``names`` whose declared range goes beyond ``ranges``."""
    declared, own = context.plant.ranges, {name: ranges.get(name, (0.0, 0.0)) for name in names}
    return [n for n, (low, high) in own.items() if low > declared[n][0] or high < declared[n][1]]


def _best_set(context: Context, names: Sequence[str]) -> tuple[str, SafeSet]:
    """A usable set, if possible for all faults, with the strongest evidence."""

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        found = context.safe_set(name, usable=False)
        if found.status != "ok":
            return True, True, 0, True
        partial = bool(_uncovered(context, found.ranges, context.plant.faults))
        unheld = Findings.read(found.details).hold_covered is False
        return False, partial, _EVIDENCE.index(found.evidence), unheld

    name = min(names, key=rank)
    return name, context.safe_set(name)


def _set_doubts(roles: Roles, name: str, found: SafeSet) -> list[str]:
    """The ways in which the set's evidence falls short of the loop that will run."""
    context, doubts = roles.context, []
    if not roles.fits(name):
        doubts.append(
            f"the set was designed for {', '.join(found.controllers) or 'the open loop'}, but "
            f"after the switch {', '.join(roles.afterwards)} will run"
        )
    if modelled := [n for n in (*roles.backup, *roles.nominal) if not roles.runs_its_law(n)]:
        doubts.append(f"in the design an explicit law approximates {', '.join(modelled)}")
    if blind := [n for n in dict.fromkeys([*roles.backup, *roles.nominal]) if roles.estimates(n)]:
        doubts.append(f"the design leaves out the errors of the estimates in {', '.join(blind)}")
    shown = Findings.read(found.details)
    if shown.hold_covered is False:
        doubts.append("the set is proved for continuous feedback, not for the hold")
    if shown.contradiction:
        doubts.append(f"in a spot check of the set, {shown.contradiction}")
    if left_out := shown.left_out:
        doubts.append(f"the set takes it on trust that {', '.join(left_out)} will stay in range")
    if uncovered := _uncovered(context, found.ranges, context.plant.ranges):
        doubts.append(
            f"the set does not hold for the whole declared range of {', '.join(uncovered)}"
        )
    return doubts
