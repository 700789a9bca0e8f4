"""Finds each backup's invariant boxes, and checks that the first sample is covered."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array, whole_samples
from ftcopt.diagnosis.bounds.design import Enclosing, enclosing
from ftcopt.diagnosis.bounds.settings import BoundsSettings
from ftcopt.diagnosis.bounds.trail import NEVER, Trail
from ftcopt.errors import DesignError, InputError
from ftcopt.sets.reach.flow import Evaluator, Lost, reached
from ftcopt.sets.reach.invariant import Invariance
from ftcopt.simulation import Context
from ftcopt.supervisor.certified.backup import Backup, duties_of
from ftcopt.supervisor.certified.equations import Guard, Recoverable
from ftcopt.supervisor.certified.remedies import remedies
from ftcopt.supervisor.certified.settings import CertifiedSettings

OBSERVER = "bounds"
# The most samples for which the observer is run in the design, and searches in growing a box.
SETTLING, GROWING = 100, 300


@dataclass(frozen=True)
class Certificate:
    """For one backup: its invariant boxes, and the range within which it sees hidden states."""

    controllers: list[str]
    boxes: list[Array]
    estimates: Array


def observer_model(context: Context, rows: Array | None = None) -> Enclosing:
    """The model of the observer that the supervisor rests on."""
    settings = context.observers[OBSERVER]
    if not isinstance(settings, BoundsSettings):
        raise InputError(f"needs the name {OBSERVER!r} for its own observer; rename the other one")
    return enclosing(context, settings, rows)


def backups_of(
    settings: CertifiedSettings, context: Context, rows: Array | None = None
) -> list[Backup]:
    """Each backup, with the nominal controllers that stay on beside it."""
    duties, model = duties_of(settings, context), observer_model(context, rows)
    staying = [name for name in duties.nominal if name not in settings.off]
    return [Backup(context, model, names, staying) for names in duties.backups]


def guard_of(delay: float, backups: list[Backup], certificates: list[Certificate]) -> Guard:
    """The rule. Here the certificates are checked, without the search that found them."""
    model = backups[0].model
    for backup, found in zip(backups, certificates, strict=True):
        backup.estimates = found.estimates
        search = Invariance(backup.flow, backup.unknowns)
        ordered = (found.estimates[0] <= found.estimates[1]).all()
        if not (ordered and found.boxes and all(map(search.holds, found.boxes))):
            raise DesignError(f"the certificate of {', '.join(backup.names)} does not hold")
    tests = [Recoverable(b, found.boxes) for b, found in zip(backups, certificates, strict=True)]
    guard = Guard(model, whole_samples(delay, model.step), tests)
    if obstacle := guard.start[2]:
        raise DesignError(f"from where it may start, the plant might {obstacle}")
    return guard


def stored_guard(
    settings: CertifiedSettings,
    context: Context,
    stored: Mapping[str, Any],
    rows: Array | None = None,
) -> Guard:
    """The rule on a ``stored`` design, which is checked anew. ``rows`` are its coordinates."""
    backups = backups_of(settings, context, rows)
    found = stored["certificates"]
    if [backup.names for backup in backups] != [entry["controllers"] for entry in found]:
        raise DesignError("the certificate is for other backups")
    frame = backups[0].model.coordinates
    certificates = [
        Certificate(
            entry["controllers"],
            list(checked_array(entry["boxes"], "boxes", (None, 2 * frame.size))),
            checked_array(entry["estimates"], "estimates", (2, frame.states)),
        )
        for entry in found
    ]
    return guard_of(settings.delay, backups, certificates)


def healthy_boxes(model: Enclosing) -> Iterator[Array]:
    """The observer's boxes on a plant at rest. Readings without error give the widest."""
    plant, point = model.plant, model.plant.operating_point
    trail, readings = Trail(model), plant.measure(point.x)
    advance, record = Evaluator(trail.advance), trail.commands.first(point.u)
    state = trail.restarted(NEVER, ca.DM(model.first)).full()
    periods = np.array([plant.ode.periods.get(name, model.step) for name in plant.outputs])
    for time in model.step * np.arange(SETTLING):
        now, before = (np.floor(t / periods + 1e-9) for t in (time, time - model.step))
        seen = np.where(now > before, readings, np.nan)
        state, failure = advance.all(state, record, 0, time, seen)
        if failure[-1]:
            raise Lost
        yield (box := state[trail.layout.at["box"]])
        # The assumed start may lie away from the operating point.
        if failure.any():
            state = trail.restarted(time, ca.DM(box)).full()


def certificate_of(backup: Backup, needed: Array, growing: int) -> Certificate:
    """An invariant box, as large as can be found. It holds ``needed`` if that is possible."""
    model, search = backup.model, Invariance(backup.flow, backup.unknowns)
    seeds = itertools.chain([needed, model.first], _settled(backup))
    if (box := next((b for b in map(search.closure, seeds) if b is not None), None)) is None:
        limit = f" that keeps {search.obstacle}" if search.obstacle else ""
        loose = "".join(f"; {u} may be anything, as {why}" for u, why in backup.law.reasons.items())
        raise DesignError(
            f"no invariant set{limit} was found for the backup {', '.join(backup.names)}{loose}"
        )
    box = search.towards(box, needed)
    box = search.grown(box, growing) if growing else box
    return Certificate(backup.names, [box], model.coordinates.state_bounds(box))


def _settled(backup: Backup) -> Iterator[Array]:
    """Boxes along the flow of the backup from the start, at times that double."""
    box, length = backup.model.first, backup.model.plant.scales.time
    mover = Evaluator(backup.mover)
    try:
        for _ in range(8):
            yield (box := reached(mover, box, length, backup.data(), 20))
            length *= 2
    except Lost:
        return


def _attempt(backups: list[Backup], delay: float, growing: int) -> tuple[list[Certificate], str]:
    """The certificates, and why a healthy plant would get the backup, if it would."""
    model = backups[0].model
    u = model.plant.operating_point.u
    try:
        healthy = list(healthy_boxes(model))
        rest, span = model.unknowns(u), model.step + model.system.flight
        widest = model.predicted(np.max(healthy, axis=0), span, rest)
        widest = model.predicted(widest, delay, model.unknowns()) if delay else widest
    except Lost:
        raise DesignError(
            "the bounds on the states grow without limit, even while the plant is at rest; a "
            "further sensor or a limit on an input may be missing"
        ) from None
    needed = np.maximum(widest, model.first)
    certificates = [certificate_of(backup, needed, growing) for backup in backups]
    guard = guard_of(delay, backups, certificates)
    refusals = (guard.tried(box, guard.resting)[2] for box in (healthy[0], healthy[-1]))
    return certificates, next(filter(None, refusals), "")


def obstacle(settings: CertifiedSettings, context: Context) -> str:
    """Why no certificate leaves a healthy plant alone; empty if one does. No remedy is sought."""
    try:
        trip = _attempt(backups_of(settings, context), settings.delay, 0)[1]
    except DesignError as error:
        return error.message
    return trip and f"it would start the backup on a healthy plant, which might {trip}"


def design(
    settings: CertifiedSettings, context: Context, backups: list[Backup]
) -> list[Certificate]:
    """A certificate for each backup. Where there is none, the error says what would give one."""

    def works(model: Enclosing, delay: float) -> bool:
        try:
            return not _attempt([backup.on(model) for backup in backups], delay, 0)[1]
        except DesignError:
            return False

    try:
        certificates, trip = _attempt(backups, settings.delay, GROWING)
    except DesignError as error:
        advice = remedies(backups[0].model, settings.delay, works)
        raise DesignError(f"there is no certificate: {error.message}. {advice}") from None
    if trip:
        advice = remedies(backups[0].model, settings.delay, works)
        context.warn(f"It will start the backup on a healthy plant, which might {trip}. {advice}")
    return certificates
