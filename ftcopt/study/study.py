"""A study: its tables validated, its parts designed, its scenarios run."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ftcopt.diagnosis.replacement import connect_replacements
from ftcopt.errors import DesignError, InputError, listed, located, unknown
from ftcopt.exhibits import Exhibit
from ftcopt.interrupts import interruptible
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.plant.unbalanced import NoSteadyState
from ftcopt.report.parts import find_part
from ftcopt.report.results import Design, Result, Results
from ftcopt.settings import merged, validated
from ftcopt.simulation import Context, Fault, Loop, Method, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.run import check_size
from ftcopt.simulation.protocol.assembly import assemble
from ftcopt.simulation.protocol.catalogue import ROLES, key_of
from ftcopt.simulation.protocol.method import Truth
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.simulation.scenario.checks import check_scenario, named_start
from ftcopt.simulation.scenario.process import connect_process
from ftcopt.simulation.scenario.setpoints import SetPoints
from ftcopt.study.claims import check_claims
from ftcopt.study.designs import adopt, design_of
from ftcopt.study.files import locate, read_tables
from ftcopt.study.kinds import check_suited, own_kinds, own_source, register_kind, settings_of
from ftcopt.study.outcome import outside_band, result_of, setpoint_errors, settled_from
from ftcopt.study.outlook import warn_of_heading
from ftcopt.study.overrides import overridden
from ftcopt.study.simulated import simulated_plant
from ftcopt.study.tables import (
    StudyTables,
    as_tables,
    digest,
    named_plant,
    plant_part,
    source_digest,
    with_plant,
)
from ftcopt.study.timing import last_chance, timing
from ftcopt.study.tryout import Tryout

Progress = Callable[[str, float | None], None]
Folder = str | os.PathLike[str]
KEPT = 32
# Overrides of these keys choose the plant, so they apply before its tables are written out.
_PLANT_KEYS = ("plant", "units", "connections")


@dataclass
class _Shared:
    """What the variants of one study have in common, so that none is built twice."""

    built: dict[str, Any] = field(default_factory=dict)
    designs: dict[str, list[tuple[str, dict[str, Any]]]] = field(default_factory=dict)

    def get(self, key: str, build: Callable[[], Any]) -> Any:
        value = self.built.pop(key) if key in self.built else build()
        self.built[key] = value
        if len(self.built) > KEPT:
            del self.built[next(iter(self.built))]
        return value


def load_study(name_or_path: Folder, overrides: Mapping[str, Any] | None = None) -> Study:
    """Open a study file or a built-in study. ``overrides`` maps dotted keys to values."""
    path = locate(name_or_path)
    tables = {"name": path.stem} | read_tables(path)
    return Study(tables, overrides, folder=path.parent, file=str(path))


class Study:
    """A plant with the methods that act on it and the scenarios that test them.

    ``tables`` is a :class:`Plant`, or the tables of a study file as dictionaries. Each table may
    also be given as a keyword, such as ``controllers={"main": Pid()}``. A method or a scenario may
    be an instance of its class. Files are found relative to ``folder``, and errors name ``file``.
    A ``progress`` callback gets a label and the share done, if it is known.
    """

    @interruptible()
    def __init__(
        self,
        tables: Mapping[str, Any] | Plant,
        overrides: Mapping[str, Any] | None = None,
        *,
        folder: Folder | None = None,
        file: str = "",
        _shared: _Shared | None = None,
        **more: Any,
    ) -> None:
        if not isinstance(tables, Mapping | Plant):
            raise InputError(
                f"a study is made of a Plant or of tables, not a {type(tables).__name__}; "
                "load_study opens a file or a built-in study"
            )
        self.folder, self.file = Path(folder or "").absolute(), file
        self._shared = _shared or _Shared()
        changes = as_tables(overrides or {})
        source = merged({"name": "study"} | as_tables(tables), as_tables(more))
        early = [key for key in changes if key.split(".")[0] in _PLANT_KEYS]
        with located(file=file):
            self._source = overridden(source, {key: changes.pop(key) for key in early})
            self._changes = changes
            self.tables = overridden(with_plant(self._source, self.folder), changes)
            self.spec = validated(StudyTables, self.tables)
            self.name, self.scenarios = (
                self.spec.name,
                self.spec.scenarios or {"nominal": Scenario()},
            )
            own = plant_part(self.tables)
            self._plant_key = digest(own)
            self.plant: Plant = self._shared.get(self._plant_key, lambda: Plant(own))
            self.plant = self._with_point(own)
            self.parts = Parts(self.plant, self.spec.diagnosis, self.spec.recovery)
            self.parts.replacements = connect_replacements
            self.parts.assume(self.spec.assumptions)
            for role in ROLES:
                given = getattr(self.spec, role)
                for name, table in ({role: given} if role == "supervisor" else given).items():
                    if table is not None:
                        self._add(role, name, table)
            self._add_companions()
        self._design: Design | None = None
        self._stored: list[Design] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # CasADi's graphs cannot be pickled, so a copy builds its own. It keeps the design, and
        # the plant as written out, since a plant's file may be absent or changed by then.
        own, origin = own_kinds(self.tables), (self._source, self._changes)
        stored = [self._design] if self._design else self._stored
        return _restored, (own, self.tables, origin, self.folder, self.file, stored)

    def __repr__(self) -> str:
        parts = listed(key_of(role, name) for role, name, _ in self._listed()) or "open loop"
        return f"<Study {self.name!r}: {parts}; scenarios {listed(self.scenarios)}>"

    def _with_point(self, own: dict[str, Any]) -> Plant:
        """The plant; as a batch, if it has no steady state and every scenario has a start."""
        starts = [scenario.start for scenario in self.scenarios.values()]
        if all(starts):
            try:
                self.plant.operating_point  # noqa: B018
            except NoSteadyState:
                first = named_start(next(iter(self.scenarios.values())), self.plant)
                own = merged(own, {"operating_point": {"start": first}})
                self._plant_key = digest(own)
                return self._shared.get(self._plant_key, lambda: Plant(own))
        return self.plant

    def _add(self, role: str, name: str, table: Mapping[str, Any]) -> None:
        with located(key_of(role, name)):
            self.parts.settings[role][name] = settings_of(role, table)

    def _listed(self) -> list[tuple[str, str, Any]]:
        return [(role, *item) for role in ROLES for item in self.parts.settings[role].items()]

    def _add_companions(self) -> None:
        if self._listed():
            self.plant.operating_point  # noqa: B018  (so that its errors are not laid at a part's key)
        asked: set[tuple[str, str]] = set()
        while waiting := [part for part in self._listed() if part[:2] not in asked]:
            role, name, settings = waiting[0]
            asked.add((role, name))
            with located(key_of(role, name)):
                context = Context(self.parts, role, name)
                check_suited(role, settings.kind, self.plant)
                wanted = settings.companions(context) if isinstance(settings, Method) else {}
            for key, table in wanted.items():
                group, _, other = key.partition(".")
                if other not in self.parts.settings[group]:
                    self._add(group, other, table)
                    self.parts.added.add((group, other))

    def with_overrides(self, overrides: Mapping[str, Any]) -> Study:
        """A variant of this study. Parts that the changes do not touch are not designed again."""
        base = self.tables
        if any(key.split(".")[0] in _PLANT_KEYS for key in overrides):
            base, overrides = self._source, self._changes | dict(overrides)
        variant = Study(base, overrides, folder=self.folder, file=self.file, _shared=self._shared)
        if base is self.tables:
            variant._source, variant._changes = self._source, self._changes | variant._changes
        return variant

    def _state(self, roles: Iterable[str]) -> str:
        """A digest of the plant and of the settings in ``roles``."""
        found = {role: self.tables.get(role) for role in roles}
        for role, name, settings in self._listed():
            if role in found:
                found[key_of(role, name)] = [settings.model_dump(), own_source(type(settings))]
        return digest(self._plant_key, found)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the design depends on, this package's code included."""
        return digest(
            source_digest(), self._state((*ROLES, "diagnosis", "recovery", "assumptions"))
        )

    @interruptible()
    def check(self) -> dict[str, list[Exhibit]]:
        """Validate every part and scenario without designing; returns what each part can say."""
        said = self._checked
        for name in self.scenarios:
            study, scenario, plant = self.resolve(name)
            with located(f"scenarios.{name}", self.file):
                times = scenario.times(study.plant.sample_time, study.plant.scales.slowest)
                check_size(len(times), len(plant.states) + len(plant.inputs))
                controllers = study.parts.settings["controllers"]
                connect_process(Loop(), study.plant, plant, scenario, controllers)
            study._checked  # noqa: B018
        return said

    @cached_property
    def _checked(self) -> dict[str, list[Exhibit]]:
        said = {}
        with located(file=self.file):
            self.plant.scales  # noqa: B018
        for role, name, settings in self._listed():
            with located(key_of(role, name), self.file):
                if isinstance(settings, Method):
                    said[key_of(role, name)] = settings.check(Context(self.parts, role, name))
                else:
                    settings.ranges(self.plant)
                    with located("controllers"):
                        for controller in settings.controllers or ():
                            self.parts.find("controllers", controller)
        return said

    def design(self, progress: Progress | None = None, stored: Iterable[Design] = ()) -> Design:
        """Design every part, unless one of the ``stored`` designs is still valid.

        A DesignError carries what was designed until then as its ``partial``.
        """
        if self._design is None:
            self._design = self._designed([part[:2] for part in self._listed()], progress, stored)
        return self._design

    def design_part(self, name: str, progress: Progress | None = None) -> Any:
        """Design one part and what it rests on, and return it as :meth:`Design.part` does."""
        role, own = find_part({role: list(self.parts.settings[role]) for role in ROLES}, name)
        return (self._design or self._designed([(role, own)], progress)).part(key_of(role, own))

    @interruptible()
    def _designed(
        self,
        wanted: list[tuple[str, str]],
        progress: Progress | None,
        stored: Iterable[Design] = (),
    ) -> Design:
        self._checked  # noqa: B018
        parts, known = self.parts, self._shared.designs
        any(adopt(parts, design.data, self.fingerprint) for design in (*stored, *self._stored))
        parts.announce = lambda key: progress(f"Designing {key}", None) if progress else None
        keys = {
            (role, name): digest(
                *(self._plant_key, parts.seen_by(role, name).plant.states),
                *(role, name, item.model_dump(), own_source(type(item))),
            )
            for role, name, item in self._listed()
        }
        for part, key in keys.items():
            for state, entry in known.get(key, []):
                if state == self._state(entry["uses"]):
                    parts.designs.setdefault(part, entry)
        try:
            with located(file=self.file):
                for part in wanted:
                    key, entry = keys[part], parts.designed(*part)
                    others = [pair for pair in known.pop(key, []) if pair[1] is not entry]
                    known[key] = [*others[-3:], (self._state(entry["uses"]), entry)]
        except DesignError as error:
            error.partial = design_of(parts, self.fingerprint, str(error))
            raise
        for key in list(known)[: -max(KEPT, 4 * len(keys))]:
            del known[key]
        return design_of(parts, self.fingerprint)

    def resolve(self, given: str | Scenario | Mapping[str, Any]) -> tuple[Study, Scenario, Plant]:
        """The study with a scenario's overrides, the scenario in full, and the plant simulated."""
        if isinstance(given, str) and given not in self.scenarios:
            with located(file=self.file):
                raise unknown("scenario", given, self.scenarios)
        key = f"scenarios.{given}" if isinstance(given, str) else "scenario"
        with located(key, self.file):
            scenario = (
                self.scenarios[given] if isinstance(given, str) else validated(Scenario, given)
            )
        study = self
        if scenario.set:
            try:
                identity = digest(self.fingerprint, self.tables.get("simulation"), scenario.set)
                study = self._shared.get(identity, lambda: self.with_overrides(scenario.set))
            except (InputError, DesignError) as error:
                error.key = f"{key}.set" + (f": {error.key}" if error.key else "")
                raise
        common, plant = study.spec.simulation, study.plant
        other = scenario.plant or common.plant
        if common.parameters:
            parameters = common.parameters | scenario.parameters
            scenario = scenario.model_copy(update={"parameters": parameters})
        if other is not None:
            with located(f"{key}.plant" if scenario.plant else "simulation.plant", self.file):
                plant = self._shared.get(
                    digest(study._plant_key, other),
                    lambda: simulated_plant(study.plant, named_plant(other, self.folder)),
                )
        with located(key, self.file):
            if any(name.split(".")[0] == "scenarios" for name in scenario.set):
                raise InputError(
                    "cannot change scenarios; write that in the scenario itself", "set"
                )
            check_scenario(plant, scenario, study.parts.settings["controllers"])
        return study, scenario, plant

    def _identity(self, scenario: Scenario, plant: Plant) -> str:
        return digest(self.fingerprint, scenario.model_dump(), plant.tables.model_dump())

    def _assembled(
        self, scenario: Scenario, plant: Plant, exact: bool = True
    ) -> tuple[Engine, SetPoints]:
        """The loop around the simulated ``plant``, for every scenario of this structure."""

        def source(loop: Loop) -> None:
            controllers = self.parts.settings["controllers"]
            connect_process(loop, self.plant, plant, scenario, controllers, exact=exact)

        return self._shared.get(
            digest(self.fingerprint, id(plant), _structure(scenario), exact),
            lambda: (*assemble(self.parts, scenario, source, (), self.file, plant), plant),
        )[:2]

    @interruptible()
    def simulate(
        self,
        scenario: str | Scenario | Mapping[str, Any],
        progress: Progress | None = None,
        *,
        detailed: bool = True,
    ) -> Result:
        """Run one scenario, given by name or as a table.

        Without ``detailed`` it is quicker, but has no exhibits and is not fit to be stored.
        """
        return self._simulate(scenario, progress, detailed)

    def _simulate(
        self,
        scenario: str | Scenario | Mapping[str, Any],
        progress: Progress | None,
        detailed: bool,
        *,
        seek_chance: bool = False,
    ) -> Result:
        name = scenario if isinstance(scenario, str) else "scenario"
        study, scenario, plant = self.resolve(scenario)
        design, model, parts = study.design(progress), study.plant, study.parts
        with located(f"scenarios.{name}" if name in self.scenarios else name, self.file):
            times = scenario.times(model.sample_time, model.scales.slowest)
            engine, setpoints = study._assembled(scenario, plant)
            report = partial(progress, f"Simulating {name}") if progress else None
            run = engine.simulate(times, scenario, report, detailed)
            later = warn_of_heading(run, engine, model) if detailed else None
        outside = check_claims(run, parts, design.data, plant) if detailed else None
        bands = parts.bands(setpoints)
        errors = (run.column("t"), setpoint_errors(run, setpoints, bands), bands)
        settled, astray = settled_from(*errors), outside_band(*errors, parts.recovery.deadline)
        if detailed:
            known = self._shared.get(digest(study.fingerprint, "tryouts"), dict)
            tryout = Tryout(parts, plant, lambda *given: study._assembled(*given)[0], known)
            tryout.warn(run, bands, recovered=not (run.violations or run.stopped or astray))
        spans = timing(run, parts.settings["analyses"], later)
        if seek_chance and run.violations and not spans["last_chance"]:
            if progress:
                progress(f"Finding the time to act in {name}", None)
            context = Context(parts, "analyses", "", scenario.noise, setpoints)
            spans |= last_chance(context, Truth(plant, lambda: engine), run, spans["counted_from"])
        identity = study._identity(scenario, plant) if detailed else ""
        deadline, watched = parts.recovery.deadline, engine.wiring.loop.watched
        return result_of(
            name, run, model, design, identity, settled, deadline, watched, outside, astray, spans
        )

    @interruptible()
    def run(
        self,
        scenarios: str | Iterable[str] | None = None,
        progress: Progress | None = None,
        stored: Iterable[Design] = (),
    ) -> Results:
        """Design, then simulate the named scenarios, by default all. ``save`` stores the result.

        Unlike :meth:`simulate`, it also seeks the time to act in each run that crosses a limit.
        """
        names = [scenarios] if isinstance(scenarios, str) else list(scenarios or self.scenarios)
        stored = list(stored)
        self.check()
        variants = [self.resolve(name)[0] for name in names]
        design = self.design(progress, stored)
        for study in variants:
            study.design(progress, stored)
        results = {name: self._simulate(name, progress, True, seek_chance=True) for name in names}
        return Results(design, results, self.fingerprints())

    def fingerprints(self) -> dict[str, str]:
        """A digest of all that each scenario's result depends on."""
        resolved = {name: self.resolve(name) for name in self.scenarios}
        return {name: found[0]._identity(*found[1:]) for name, found in resolved.items()}


def _restored(
    kinds: Mapping[str, type[Any]],
    tables: dict[str, Any],
    origin: tuple[dict[str, Any], dict[str, Any]],
    folder: Path,
    file: str,
    stored: list[Design],
) -> Study:
    for kind, method in kinds.items():
        register_kind(kind, method)
    study = Study(tables, folder=folder, file=file)
    study._source, study._changes = origin
    study._stored = stored
    return study


def fault_form(fault: Fault) -> tuple[Any, ...]:
    """What a loop is built from, of this fault."""
    sizes = [(key, size is True or parse(size).shape) for key, size in fault.effects.items()]
    return (fault.place, fault.target, fault.known, *sizes)


def _structure(scenario: Scenario) -> Any:
    """What a loop is built from. Scenarios that differ only in their numbers share one."""
    faults = [fault_form(fault) for fault in scenario.faults]
    signals = {
        name: isinstance(given, str) and parse(given).shape
        for name, given in scenario.signals.items()
    }
    rest = (list(scenario.parameters), scenario.noise, scenario.setpoints, scenario.supervised)
    return faults, signals, rest
