"""Finds a plant's failure modes, designs the protection, and puts the findings together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ftcopt.exhibits import Panel, plain
from ftcopt.interrupts import interruptible
from ftcopt.protection import findings, sensors
from ftcopt.protection.advice import Adviser
from ftcopt.protection.design import Designed, designed
from ftcopt.protection.forks import is_fork
from ftcopt.protection.modes import SHARES
from ftcopt.protection.page import page, run_panel
from ftcopt.protection.protected import protected_text
from ftcopt.protection.result import Protection
from ftcopt.protection.settings import protect_settings
from ftcopt.protection.survey import Survey, survey_of
from ftcopt.protection.today import today_of
from ftcopt.report.data.files import FORMAT
from ftcopt.report.data.folder import Location
from ftcopt.report.data.text import quantity
from ftcopt.study.study import Progress, Study, load_study

MOST_PLOTS = 24


class _Stages:
    """Tells ``progress`` of each stage, and of the count of runs within it."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._label, self.runs = progress, "", 0

    def __call__(self, label: str) -> None:
        self._label = label
        self.tick(0)

    def tick(self, runs: int = 1) -> None:
        self.runs += runs
        if self._progress is not None and not is_fork():
            self._progress(f"{self._label} ({self.runs // 20 * 20} trials so far)", None)


@interruptible()
def protect(study: Study | Location, *, progress: Progress | None = None) -> Protection:
    """List the study's failure modes, time each, and design the protection against them.

    It needs the plant with its limits and sensors, and the controllers that it has today. The
    study's ``[protect]`` table may say more. ``save`` stores the result.
    """
    study = study if isinstance(study, Study) else load_study(study)
    settings, stage = protect_settings(study), _Stages(progress)
    study.check()
    today, notes = today_of(study, settings)
    stage("Trying each failure")
    survey = survey_of(today, stage.tick)
    design = designed(survey, stage)
    stage("Finding what would help")
    offered, scheme = sensors.candidates(today), design.chosen.scheme
    advice = Adviser(design.backups, design.chosen.outcomes).advise(offered)
    placed = sensors.placement(today, offered)
    stage("Finding the time to act")
    modes = findings.modes_of(survey, design, advice)
    stage("Writing the report")
    own = [(name, study.scenarios[name]) for name in modes if name in study.spec.scenarios]
    summary = {
        "format": FORMAT,
        "name": study.name,
        "time_unit": today.plant.time_unit,
        "modes": modes,
        "as_expected": all(
            modes[n]["verdict"] == "safe" or "safe" not in s.expect or not s.supervised
            for n, s in own
        ),
        "protection": findings.score_of(survey, design.chosen),
        "fixed_trips": findings.score_of(survey, design.fixed),
        "delay": today.delay,
        "certificate": _certificate(survey, design),
        "uncertified": None if scheme.certified else design.uncertified,
        "replaces_sensors": any(o.of_kind("replaced") for o in design.chosen.outcomes.values()),
        "sensors": {
            "add": {name: offered[name].value for name in placed.chosen},
            "gaps": [{"suspects": gap, "closed_by": names} for gap, names in placed.gaps.items()],
        },
        "scope": _scope(survey),
        "notes": [*notes, *design.notes],
        "warnings": findings.warnings_of(survey, design.chosen, modes),
    }
    summary, text = plain(summary), protected_text(survey, design.chosen, modes)
    return Protection(
        summary, text, page(summary, list(_panels(survey, design, modes))), study.file
    )


def _certificate(survey: Survey, design: Designed) -> dict[str, Any] | None:
    if not (certified := design.chosen.scheme.certified):
        return None
    study = survey.today.study(design.chosen.scheme.tables())
    plant, assumed = study.plant, study.spec.assumptions

    def within(name: str, low: float, high: float) -> str:
        return f"{name} within {low:.5g} to {quantity(float(high), plant.units.get(name, ''))}"

    ranges = [within(name, *ends) for name, ends in assumed.ranges(plant).items()]
    noise = [f"{y} by {quantity(most, plant.units[y])}" for y, most in assumed.noise.items()]
    starts = [within(name, given.min, given.max) for name, given in assumed.start.items()]
    working = [name for name in plant.inputs if name not in assumed.lost]
    near = f"each {'other ' * bool(starts)}state within 1 % of its scale of the operating point"
    said = [
        "The model is right" + (f", with {', '.join(ranges)}." if ranges else "."),
        f"No reading is further off than this: {', '.join(noise)}." if noise else "",
        f"These actuators work: {', '.join(working)}."
        + (f" {', '.join(assumed.lost)} may deliver anything." if assumed.lost else ""),
        f"The plant starts with {' and '.join([*starts, near])}.",
    ]
    off = f", and {', '.join(certified.off)} is switched off" if certified.off else ""
    return {
        "backup": certified.backup.name,
        "action": certified.backup.words + off,
        "evidence": study.design().data["supervisor"]["supervisor"]["evidence"],
        "assumptions": [words for words in said if words],
    }


def _scope(survey: Survey) -> dict[str, str]:
    today, plant = survey.today, survey.today.plant
    shares = ", ".join(f"{share:.0%}" for share in ((0.5,) if today.is_large else SHARES))
    steady = zip(plant.outputs, plant.measure(plant.operating_point.x), strict=True)
    noise = (f"{y}: {quantity(today.noise[y].spread(v), plant.units[y], 3)}" for y, v in steady)
    span = quantity(today.span, plant.time_unit, 3)
    later = "" if today.is_large else ", and at a later moment with other noise"
    return {
        "Failures": "One at a time, from the operating point, and your own scenarios as they are "
        f"written. A failure that crosses a limit is also tried at {shares} of its size, and "
        f"growing slowly{later}. It is protected only if all those runs keep the limits.",
        "Loads": "Declared disturbances go to the ends of their ranges together with the failure, "
        "and ranged parameters lie at theirs. The table shows the worst case that was found.",
        "Noise": f"Standard deviations: {', '.join(noise) or 'there is no sensor'}.",
        "Length": f"Each run lasts {span} after its last change, and is lengthened while "
        "a variable heads for its limit. It ends earlier if the plant has come to rest.",
        "Not tried": "Two failures at once, other operating points, and failures of the protection "
        "itself. To try more, give protected.toml to ftcopt campaign.",
    }


def _panels(survey: Survey, design: Designed, modes: Mapping[str, Any]) -> Iterator[Panel]:
    plant, leads = survey.today.plant, {mode.name: mode.trials[0] for mode in survey.modes}
    for name in [name for name in modes if modes[name]["limit"]][:MOST_PLOTS]:
        trial = leads[name]
        alone, runs = survey.tried(trial), {}
        variable, shown = alone.hazard[0], 3 * (alone.ended - trial.onset) + survey.today.span / 5
        for label, outcome in (("today", alone), ("protected", design.chosen.outcomes[trial])):
            values = outcome.limited.get(variable, np.zeros(0))
            times = outcome.signals["t"][: len(values)]
            if outcome.hazard == alone.hazard and outcome.crossing:
                before = times < outcome.ended
                times = np.append(times[before], outcome.ended)
                values = np.append(values[before], outcome.crossing["limit"])
            kept = np.abs(times - trial.onset - 0.475 * shown) <= 0.525 * shown
            runs[label] = times[kept] - trial.onset, values[kept]
        assert alone.crossing is not None
        yield run_panel(
            name, plant.label(variable), plant.label("t"), alone.crossing["limit"], runs
        )
