"""The steps from today's loop to a scheme that has been checked on every trial."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ftcopt.errors import FtcoptError
from ftcopt.protection.backups import Backups
from ftcopt.protection.bench import Outcome
from ftcopt.protection.certificate import Certifier
from ftcopt.protection.diagnosis import Diagnosis, readings
from ftcopt.protection.modes import Trial
from ftcopt.protection.scheme import Scheme
from ftcopt.protection.search import Search, Tried
from ftcopt.protection.survey import Survey
from ftcopt.protection.today import Tables

# The last check takes other noise than the search did, wherever no figure of the table rests on it.
OTHER_SEEDS = 100_000
CERTIFICATES = 2


@dataclass
class Designed:
    """The scheme that is ``chosen``, and the best ``fixed`` trips to compare it with."""

    chosen: Tried
    fixed: Tried
    backups: Backups
    uncertified: str
    notes: list[str]


def designed(survey: Survey, stage: Callable[[str], None]) -> Designed:
    """Design the protection. ``stage`` is told of each step."""
    today, backups = survey.today, Backups(survey)
    stage("Finding the best fixed trips")
    fixed = Search(backups, Scheme(today.delay), readings(survey)).run(thorough=False)
    stage("Diagnosing each failure")
    diagnosis = Diagnosis(survey)
    search = _searching(backups, diagnosis)
    stage("Designing the backups")
    found = search.run()
    if fixed.shortfall(survey.alone) < found.shortfall(survey.alone):
        simpler = search.changed_to(replace(found.scheme, rules=fixed.scheme.rules))
        found = min(found, simpler or found, key=lambda tried: tried.shortfall(survey.alone))
    stage("Looking for a certificate")
    chosen, uncertified = _certified(backups, found, stage)
    if chosen is None:
        stage("Checking the whole scheme")
        chosen = Tried(found.scheme, found.outcomes | dict(_checked(survey, found.scheme)))
    notes = diagnosis.notes
    if today.is_large and chosen.scheme.certified:
        notes.append(
            "As the plant is large, only the worst run of each mode was made with the certified "
            "supervisor. The others were made with the trips alone."
        )
    if chosen.scheme.rules and not any(t.own and t.scenario.setpoints for t in survey.healthy):
        notes.append(
            "No change of a set point was tried on the healthy plant, and one may start a backup. "
            "Add those of normal operation as scenarios, and the trips will keep clear of them."
        )
    if today.origin.spec.supervisor:
        stage("Trying the study's own supervisor")
        chosen = _or_own(survey, chosen, notes)
    return Designed(chosen, fixed, backups, uncertified, notes)


def _searching(backups: Backups, diagnosis: Diagnosis) -> Search:
    """A search from the diagnosis, which replaces named sensors unless that does harm."""
    survey = backups.survey
    for replacing in (True, False):
        scheme, gates = diagnosis.scheme(replacing), list(diagnosis.gates())
        search = Search(backups, scheme, diagnosis.watched(), gates, looks_ahead=True)
        harmed = [t for t, o in search.best.outcomes.items() if o.is_worse(survey.tried(t), t)]
        if not any(search.best.outcomes[trial].of_kind("replaced") for trial in harmed):
            break
        name = next((mode.name for mode in survey.modes if harmed[0] in mode.trials), "healthy")
        diagnosis.notes.append(
            f"A sensor that is named as faulty is not replaced by an estimate, as that would make "
            f"the mode {name} worse."
        )
    return search


def _checked(
    survey: Survey, scheme: Scheme, whole: bool = False
) -> Iterator[tuple[Trial, Outcome]]:
    """The trials on the scheme as it will be written, the most urgent first.

    On a large plant, those are the healthy ones and the worst of each mode, unless ``whole``.
    """
    bench = survey.bench(survey.today.study(scheme.tables()))
    leads = [mode.trials[0] for mode in survey.modes]
    trials = [*survey.healthy, *leads] if survey.today.is_large and not whole else survey.trials
    for trial in trials:
        if not (trial.own or trial in leads or trial.scenario.seed >= OTHER_SEEDS):
            # It keeps that noise, so that it is compared with its own twin.
            seed = trial.scenario.seed + OTHER_SEEDS
            trial.scenario = trial.scenario.model_copy(update={"seed": seed})
            del survey.alone[trial]
    urgent = sorted(trials, key=survey.severity)
    return survey.each(bench, dict.fromkeys([*survey.healthy, *urgent]))


def _certified(
    backups: Backups, found: Tried, stage: Callable[[str], None]
) -> tuple[Tried | None, str]:
    """The scheme under a certified supervisor; or why there is none."""
    survey, certifier, why = backups.survey, Certifier(backups, found.scheme), ""
    if all(survey.tried(trial).safe for trial in survey.trials):
        return None, "no failure crosses a limit"
    for _, scheme in zip(range(CERTIFICATES), certifier.schemes(), strict=False):
        stage("Checking the whole scheme")
        outcomes = dict(found.outcomes)
        with contextlib.suppress(FtcoptError):
            for trial, outcome in _checked(survey, scheme):
                before = (
                    found.outcomes[trial] if found.outcomes[trial].safe else survey.tried(trial)
                )
                if outcome.is_worse(before, trial):
                    names = [mode.name for mode in survey.modes if trial in mode.trials]
                    harm = f"make the mode {names[0]} worse" if names else "trip a healthy plant"
                    why = why or f"there is one, but its supervisor would {harm}"
                    break
                outcomes[trial] = outcome
            else:
                return Tried(scheme, outcomes), ""
    return None, why or certifier.obstacle


def _or_own(survey: Survey, chosen: Tried, notes: list[str]) -> Tried:
    """The study's own supervisor stays if it protects more."""
    today = survey.today
    own: Tables = {
        key: today.origin.tables[key]
        for key in ("supervisor", "sets")
        if key in today.origin.tables
    }
    scheme, kind = Scheme(today.delay, kept=own), own["supervisor"]["kind"]
    lost = [trial for trial, outcome in chosen.outcomes.items() if not outcome.safe]
    saved = []
    with contextlib.suppress(FtcoptError):
        if lost:
            bench = survey.bench(today.study(own))
            saved = [trial for trial, outcome in survey.each(bench, lost) if outcome.safe]
        if saved:
            theirs = Tried(scheme, dict(_checked(survey, scheme, whole=True)))
            if theirs.shortfall(survey.alone) < chosen.shortfall(survey.alone):
                notes.append(f"The study's own {kind} supervisor protects more, and is kept.")
                return theirs
    names = [mode.name for mode in survey.modes if set(saved) & set(mode.trials)]
    but = f" It protects less in all, but does better in {', '.join(names)}." if names else ""
    notes.append(f"The study's own {kind} supervisor is left out of protected.toml.{but}")
    return chosen
