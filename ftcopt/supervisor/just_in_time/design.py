"""Chooses the set, sizes the threshold, finds the critical faults and weighs the evidence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ftcopt.errors import DesignError
from ftcopt.exhibits import plain
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.evidence import STRONGEST_FIRST, range_features
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.threshold import switching_threshold, unproved_limits
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Context
from ftcopt.supervisor.just_in_time.allowance import error_allowance
from ftcopt.supervisor.just_in_time.claim import Argument
from ftcopt.supervisor.just_in_time.limits import limit_margin, limits_on_inputs
from ftcopt.supervisor.just_in_time.nominal import (
    RESERVE,
    CriticalCurve,
    CriticalFaults,
    NominalLoop,
)
from ftcopt.supervisor.just_in_time.roles import Roles
from ftcopt.supervisor.just_in_time.trials import Trials

# The most of the operating point's margin that is spent on making a proof cover any command.
ANY_COMMAND = 0.5
# Where no threshold covers every state: its share of that margin, and of the least while healthy.
COMPROMISE, OF_HEALTHY = 0.5, 0.8


class NoHelp(DesignError):
    """The backup that ftcopt added is not shown to be better than none."""


@dataclass(frozen=True)
class BackupDesign:
    """``centre`` is the operating point in the set's variables, and ``loss`` the most margin that
    a sample may cost. ``notes`` say where the set's evidence does not carry over.

    ``allowance`` is taken off the distance to each face, for the error of the readings.
    ``watched_limits`` start the backup as the set's faces do.
    """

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
    conditions: list[str] = field(default_factory=list)
    allowance: list[float] = field(default_factory=list)
    watched_limits: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in plain(self).items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> BackupDesign:
        critical = {f: [CriticalCurve(**c) for c in each] for f, each in stored["critical"].items()}
        return cls(**{**stored, "critical": critical})


def design(roles: Roles) -> BackupDesign:
    settings, context, plant = roles.settings, roles.context, roles.context.plant
    name, found = _best_set(context, roles.sets())
    if found.status != "ok" and roles.all_added:
        raise NoHelp(f"it is not shown to keep the limits, as its set {name} is {found.status}")
    found = context.safe_set(name)
    designed = context.closed_loop(found.controllers)
    resting = dict(zip(designed.variables, designed.centre, strict=True))
    laws = list(filter(roles.has_law, roles.nominal))
    loop = context.closed_loop(laws, roles.ranges(found))
    nominal, argument = NominalLoop(loop, found, resting), Argument(roles, name, found)
    if nominal.room <= 0 and roles.all_added:
        raise NoHelp(f"the operating point lies outside its set {name}")
    if nominal.room <= (settings.threshold or 0.0):
        raise DesignError(
            f"the operating point has a margin of {nominal.room:.3g} in the set {name!r}, so "
            "the backup would start at once; narrow that set's ranges or lower the threshold"
        )
    waits = _waits(roles, nominal, designed)
    reaction = plant.sample_time + settings.delay + sum(waits.values())
    for cause, wait in waits.items():
        time = f"{wait:.3g} {plant.time_unit}".strip()
        argument.note(f"the delay is taken to be {time} longer, for {cause}", warn=False)
    bound = _proved_threshold(argument, nominal, reaction) if settings.threshold is None else np.inf
    if limits := _limits_to_watch(argument, nominal):
        nominal = NominalLoop(loop, found, resting, limits)
    needed = nominal.covering_margin(reaction, roles.uncertain_inputs())
    if settings.threshold is not None:
        threshold, source = settings.threshold, "given"
        if threshold < needed:
            enough = f"{needed:.2g}" if np.isfinite(needed) else "no threshold"
            argument.doubt(
                "from some states at this threshold the loop can leave the set before the backup "
                f"acts; {enough} would cover a sample and the delay"
            )
    elif bound >= nominal.room:
        threshold, source = max(needed, RESERVE * nominal.room), "sampled"
    elif limits:
        threshold, source = max(bound, needed, RESERVE * nominal.room), "sampled"
    else:
        threshold = max(bound, RESERVE * nominal.room)
        source = "proved" if argument.on_a_proof else found.evidence
    laws_known = laws == roles.nominal
    backup = context.closed_loop(found.controllers, roles.ranges(found))
    trials = Trials(nominal, backup, reaction - plant.sample_time) if laws_known else None
    if np.isinf(threshold):
        threshold, source = _compromise(argument, nominal, trials, reaction), "sampled"
    if trials and roles.backup_added:
        for trial in trials.outcomes(threshold):
            if trial.still and not trial.broken:
                raise NoHelp(
                    f"after {trial.upset} it breaks a limit that is kept without it, on the "
                    "nonlinear plant"
                )
    # A fault outside the model may take the whole margin, though not at once.
    speed = max(min(needed, nominal.room) / reaction, nominal.room / plant.scales.time)

    allowance = error_allowance(argument, nominal, threshold, reaction)
    claim = argument.claim(source == "proved")

    notes, critical, horizon = argument.notes, {}, None
    if laws_known:
        faults = CriticalFaults(nominal, settings.critical_horizon, settings.disturbance_lead)
        critical, horizon = faults.curves(), faults.horizon
        if not faults.healthy:
            notes.append("the disturbances alone can bring the backup on")
    else:
        notes.append("a nominal controller has no explicit law, so no critical faults")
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
        evidence=claim.evidence,
        critical_horizon=horizon,
        conditions=claim.conditions,
        allowance=allowance.tolist() if allowance.any() else [],
        watched_limits=limits,
    )


def _compromise(
    argument: Argument, nominal: NominalLoop, trials: Trials | None, reaction: float
) -> float:
    """A threshold where none covers every state: early, but not reached by a healthy plant."""
    threshold, finding = COMPROMISE * nominal.room, "it could not be tried"
    if trials:
        threshold = min(threshold, OF_HEALTHY * trials.healthy_margin())
        threshold = max(threshold, RESERVE * nominal.room)
        failed = next((trial for trial in trials.outcomes(threshold) if trial.still), None)
        finding = "trials from the operating point keep the limits with it"
        finding = f"a limit is still broken after {failed.upset}" if failed else finding
    argument.doubt(
        f"the loop can lose the whole margin of {argument.name!r}, {nominal.room:.3g}, in one "
        f"sample and the delay ({reaction:g}), so no threshold covers every state; {threshold:.3g} "
        f"is taken, and {finding}; {_worst_and_remedy(nominal)}"
    )
    return threshold


def _waits(roles: Roles, nominal: NominalLoop, backup: ClosedLoop) -> dict[str, float]:
    """What else passes before the backup has its full effect, by its cause."""
    plant, watched = nominal.plant, nominal.found.variables
    sensed = set(watched).intersection(plant.direct).difference(roles.estimated(watched))
    ages = (plant.ode.periods.get(plant.direct[name][0], 0.0) for name in sensed)
    # While an actuator travels, the loss of margin falls about evenly to nothing.
    travel = nominal.travel_time(backup, roles.uncertain_inputs()) / 2
    waits = {"the wait for an analyser": max(ages, default=0.0), "the actuators' travel": travel}
    return {cause: wait for cause, wait in waits.items() if wait}


def _proved_threshold(argument: Argument, nominal: NominalLoop, reaction: float) -> float:
    """The least known bound on the margin lost in the time ``reaction``; infinite if none.

    Where it costs little, the bound also covers commands that the laws do not predict.
    """
    roles, found, loop = argument.roles, argument.found, nominal.loop
    own = np.inf if roles.settings.delay or found.threshold is None else found.threshold
    if not argument.on_a_proof:
        return own

    def bound(horizon: float, any_input: bool) -> float:
        threshold, records = switching_threshold(loop, found, horizon, any_input)
        roles.context.record(*records)
        return threshold

    periods = {roles.context.controllers[name].period(loop.plant) for name in roles.afterwards}
    # With one period and no states in the backup, all is as the set has it from the next reading.
    if roles.holding_at_switch() and len(periods) == 1 and {*found.variables} <= {*loop.variables}:
        waiting = bound(reaction + max(periods), True)
        if waiting <= ANY_COMMAND * nominal.room:
            argument.any_command = argument.first_hold = True
            return waiting
    if roles.uncertain_inputs() or any(map(roles.estimates, roles.nominal)):
        blind = min(own, bound(reaction, True))
        if roles.uncertain_inputs() or blind <= ANY_COMMAND * nominal.room:
            argument.any_command = True
            return blind
    return min(own, bound(reaction, False))


def _limits_to_watch(argument: Argument, nominal: NominalLoop) -> list[str]:
    """The limits that the set keeps under the backup's commands, but perhaps not before."""
    roles, loop = argument.roles, nominal.loop
    names = limits_on_inputs(loop)
    if names and argument.on_a_proof:
        any_input = argument.any_command or bool(roles.uncertain_inputs())
        names, records = unproved_limits(loop, argument.found, names, any_input)
        roles.context.record(*records)
    point, least = loop.plant.operating_point, roles.settings.threshold or 0.0
    watched = [
        name for name in names if float(limit_margin(loop, [name])(point.x, point.u)) > least
    ]
    if watched:
        argument.doubt(
            f"the limit {', '.join(watched)} is not proved under the nominal commands, so it is "
            "watched too, with a threshold that is not proved",
            warn=bool(roles.uncertain_inputs()),
        )
    if tight := [name for name in names if name not in watched]:
        argument.doubt(
            f"the limit {', '.join(tight)} can break before the backup starts, and leaves too "
            "little room at the operating point to be watched"
        )
    return watched


def _worst_and_remedy(nominal: NominalLoop) -> str:
    """Where the margin goes fastest. A set can reach absurd values of a state without limits."""
    plant, names = nominal.plant, nominal.loop.variables
    shown = (i for i in nominal.watched if names[i] not in plant.ode.auxiliary)
    watched = {names[i]: nominal.worst[i] for i in shown}
    state = ", ".join(f"{name} = {value:.4g}" for name, value in watched.items())
    limited = {limit.name for limit in plant.limits}
    remedy = "shorten the sample or the delay, or use a larger set"
    if free := [name for name in watched if name in plant.states and name not in limited]:
        remedy = f"give a min and a max to {', '.join(free)}, where there is none, or {remedy}"
    return f"the worst sampled state is {state}; {remedy}"


def _best_set(context: Context, names: Sequence[str]) -> tuple[str, SafeSet]:
    """A usable set, if possible for all faults, with the strongest evidence."""

    plant = context.plant

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        found = context.safe_set(name, usable=False)
        if found.status != "ok":
            return True, True, 0, True
        partial = any(one.subject in plant.faults for one in range_features(plant, found.ranges))
        unheld = Findings.read(found.details).hold_covered is False
        return False, partial, STRONGEST_FIRST.index(found.evidence), unheld

    name = min(names, key=rank)
    return name, context.safe_set(name, usable=False)
