"""Everything that a campaign will run: its cases, its designs and its numbered points."""

from __future__ import annotations

import hashlib
import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ftcopt.campaign.cases import FAULT_AXES, Case, cases_of
from ftcopt.campaign.settings import MAX_RUNS, Campaign, is_number, label
from ftcopt.errors import InputError, located
from ftcopt.settings import validated
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.scenario.process import connect_process
from ftcopt.study.kinds import own_source
from ftcopt.study.study import Study
from ftcopt.study.tables import digest, source_digest

AS_WRITTEN = "as written"
SAMPLES = 32
_BLOCK = 1024
# Tables of a study on which no run of a campaign depends, except through its cases.
_ASIDE = ("name", "description", "scenarios", "campaign", "replay")


class RunTask(NamedTuple):
    """One run: its number, the positions of its design and case, its axes' values and its seed."""

    run: int
    design: int
    case: int
    values: dict[str, Any]
    seed: int


class RunPlan:
    """A study's campaign, validated. ``settings`` replace those of its ``[campaign]`` table.

    ``studies[design][case]`` is the variant of the study that a run takes place in.
    """

    def __init__(
        self, study: Study, settings: Mapping[str, Any] | None = None, others: Sequence[Study] = ()
    ) -> None:
        self.study = study
        with located(file=study.file):
            table = (study.spec.campaign or {}) | dict(settings or {})
            self.settings = validated(Campaign, table, "campaign")
            validated(Scenario, {"expect": self.settings.expect}, "campaign")
            self.cases = cases_of(study, self.settings)
            self.counts = _shared_out(self.cases, self.settings.runs)
            designs = self.settings.designs
            if all(designs.values()):
                designs = {study.name if others else AS_WRITTEN: {}} | designs
            self.designs = list(designs)
            self.studies = [self._variants(study, name, designs[name]) for name in designs]
            for other in others:
                name = label(other.name)
                while name in self.designs:
                    name += " (other)"
                self.designs.append(name)
                self.studies.append(self._variants(other, name, {}))
            self.total = sum(self.counts) * len(self.designs)
            if self.total > MAX_RUNS:
                raise InputError(
                    f"makes {self.total:,} runs, more than {MAX_RUNS:,}; give fewer with --runs",
                    "campaign",
                )
        keys = dict.fromkeys(key for case in self.cases for key in case.axes)
        self.axes = [key for key in FAULT_AXES if key in keys]
        self.axes += [key for key in keys if key not in FAULT_AXES]

    @property
    def distinct(self) -> list[Study]:
        """The study and its variants, each once."""
        return list(dict.fromkeys([self.study, *itertools.chain(*self.studies)]))

    def _variants(self, study: Study, name: str, overrides: Mapping[str, Any]) -> list[Study]:
        made: dict[str, Study] = {digest({}): study}
        found = []
        for case in self.cases:
            changes = case.changes | dict(overrides)
            try:
                if (key := digest(changes)) not in made:
                    made[key] = study.with_overrides(changes)
            except InputError as error:
                error.key = f"campaign.designs.{name}: {error.key}"
                raise
            found.append(made[key])
            _check(case, made[key], name if overrides or study is not self.study else "")
        return found

    def tasks(self) -> Iterator[RunTask]:
        """The runs in order. Those of one point follow each other, a design at a time."""
        numbers = itertools.count(1)
        for index, (case, count) in enumerate(zip(self.cases, self.counts, strict=True)):
            for values, seed in _points(case, count, self.settings.seed):
                for design in range(len(self.designs)):
                    yield RunTask(next(numbers), design, index, values, seed)

    def identity(self) -> dict[str, Any]:
        """All that the rows depend on, as data in which a change can be pointed at."""
        designs: dict[str, Any] = {}
        for name, studies in zip(self.designs, self.studies, strict=True):
            first = {key: table for key, table in studies[0].tables.items() if key not in _ASIDE}
            prints = []
            for case, study in zip(self.cases, studies, strict=True):
                plant = study.resolve(case.scenario(_first(case), 0))[2]
                parts = [part for role in study.parts.settings.values() for part in role.values()]
                tables = plant.tables.model_dump(exclude=set(_ASIDE))
                prints.append(digest(tables, [own_source(type(part)) for part in parts]))
            designs[name] = {"tables": first, "fingerprint": digest(prints)}
        cases = {
            case.name: {
                **case.fault,
                "effect": case.effect,
                "scenario": case.base | {"set": case.changes},
                **{key: axis.model_dump(exclude_defaults=True) for key, axis in case.axes.items()},
            }
            for case in self.cases
        }
        campaign = {"seed": self.settings.seed, "runs": sum(self.counts), "cases": cases}
        found = {"designs": designs, "campaign": campaign, "code": source_digest()}
        return json.loads(json.dumps(found, default=str))


def _first(case: Case) -> dict[str, Any]:
    return {key: axis.value(0) for key, axis in case.axes.items()}


def _check(case: Case, study: Study, design: str) -> None:
    """Try the ends of every axis, so that a mistake shows before the first run."""
    first = _first(case)
    trials = [first]
    for key, axis in case.axes.items():
        others = axis.values[1:20] + axis.values[20:][-1:] if axis.values else [axis.max]
        trials += [first | {key: value} for value in others]
    for values in trials:
        try:
            variant, scenario, plant = study.resolve(case.scenario(values, 0))
            scenario.times(variant.plant.sample_time, variant.plant.scales.slowest)
            if values is first or not all(map(is_number, values.values())):
                controllers = variant.parts.settings["controllers"]
                connect_process(Loop(), variant.plant, plant, scenario, controllers)
            variant._checked  # noqa: B018
        except InputError as error:
            inner = error.key.removeprefix("scenario").removeprefix(".set:").lstrip(". ")
            where = case.key + (f" with the design {design!r}" if design else "")
            error.key = where + (f": {inner}" if inner else "")
            raise


def _shared_out(cases: Sequence[Case], runs: int | None) -> list[int]:
    """The runs of each case. Grids are filled before samples are added."""
    if runs is None:
        return [c.cells * (-(-SAMPLES // c.cells) if c.random else 1) for c in cases]
    if runs < len(cases):
        return [int(i < runs) for i in range(len(cases))]
    cells = [case.cells for case in cases]
    counts = _levelled([0] * len(cases), cells, runs)
    return _levelled(counts, [runs if c.random else c.cells for c in cases], runs)


def _levelled(counts: list[int], most: list[int], total: int) -> list[int]:
    """``counts`` raised evenly towards ``most``, until they add up to ``total``."""
    counts = list(counts)
    while (left := total - sum(counts)) and (
        room := [i for i, count in enumerate(counts) if count < most[i]]
    ):
        for i in room[:left]:
            counts[i] = min(counts[i] + max(left // len(room), 1), most[i])
    return counts


def _points(case: Case, count: int, seed: int) -> Iterator[tuple[dict[str, Any], int]]:
    """A case's points with their seeds. They depend on its name, not on its place in the list."""
    entropy = [seed, *hashlib.sha256(case.name.encode()).digest()[:8]]
    samples, noise, choice = map(np.random.default_rng, np.random.SeedSequence(entropy).spawn(3))
    sampled = {key: axis for key, axis in case.axes.items() if axis.sampled}
    shares = _sobol(len(sampled), samples) if sampled else itertools.repeat([])
    cells = case.cells
    thinned = (
        sorted(choice.choice(min(cells, 2**62), count, replace=False)) if count < cells else []
    )
    first_seed, last, grid = int(noise.integers(2**30)), -1, {}
    for i, row in zip(range(count), shares, strict=False):
        cell = int(thinned[i]) if thinned else i * cells // count
        if cell != last:
            last = cell
            for key, axis in reversed(case.axes.items()):
                cell, index = divmod(cell, axis.count)
                grid[key] = axis.value(index)
        drawn = {
            key: axis.at(share) for (key, axis), share in zip(sampled.items(), row, strict=True)
        }
        yield {key: drawn.get(key, grid[key]) for key in case.axes}, first_seed + i


def _sobol(size: int, random: np.random.Generator) -> Iterator[list[float]]:
    from scipy.stats import qmc

    engine = qmc.Sobol(size, rng=random)
    while True:
        with warnings.catch_warnings():
            # It warns whenever the number drawn so far is no power of two.
            warnings.simplefilter("ignore", UserWarning)
            block = engine.random(_BLOCK).tolist()
        yield from block
