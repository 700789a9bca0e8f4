"""The study as it runs today, with no supervisor, and the studies that are built on it."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.protection.settings import Protect
from ftcopt.settings import merged
from ftcopt.simulation import Context
from ftcopt.simulation.tables import Noise
from ftcopt.study.study import Study
from ftcopt.study.tables import as_tables
from ftcopt.study.timing import MOST_STATES
from ftcopt.study.writing import standing_alone

Tables = dict[str, Any]
# A sensor without stated noise gets this share of its scale, as in every observer.
USUAL_NOISE = 1e-3
# A run lasts this many of the longest time constants after its last change, within these counts of
# samples, and is lengthened while it heads for a limit.
TIME_CONSTANTS, FEWEST, MOST = 5, 200, 20_000
# What a trial can do without.
UNTRIED = ("supervisor", "sets", "analyses", "scenarios", "campaign", "replay", "monitor")


def unique(name: str, taken: Collection[str]) -> str:
    """``name``, with a number if it is taken."""
    numbered = (f"{name}{i}" for i in range(2, len(taken) + 3))
    return name if name not in taken else next(n for n in numbered if n not in taken)


def rounded(value: float, size: float, digits: int = 3) -> float:
    """``value`` to the place of the last of so many digits of ``size``."""
    return round(float(value), digits - 1 - math.floor(math.log10(abs(size) or 1.0))) + 0.0


@dataclass
class Today:
    """``tables`` stand alone, and have no supervisor; each controller says whether it is on."""

    origin: Study
    tables: Tables
    settings: Protect

    def study(self, *changes: Mapping[str, Any], watching: bool = True) -> Study:
        """A study for trials. Unless it is ``watching``, it lacks observers that no law needs."""
        laws = json.dumps(self.tables.get("controllers", {}), ensure_ascii=False)
        tables = {key: value for key, value in self.tables.items() if key not in UNTRIED}
        if any(f'"{name}"' in laws for name in self.tables.get("sets", ())):
            tables["sets"] = self.tables["sets"]
        named = any(name in laws for name in tables.get("observers", ()))
        if not (watching or named or self._needs_estimates):
            tables.pop("observers", None)
        for change in changes:
            tables = merged(tables, change)
        return self.whole(tables)

    def whole(self, tables: Tables) -> Study:
        """The study of these tables. It shares the plant and the designs with the others."""
        return Study(tables, folder=self.origin.folder, _shared=self.origin._shared)

    @cached_property
    def _needs_estimates(self) -> bool:
        plant, laws = self.origin.plant, self.origin.parts.settings["controllers"].values()
        return any(set(law.needed_states(plant)) - set(plant.direct) for law in laws)

    @cached_property
    def plant(self) -> Plant:
        """The plant."""
        return self.study(watching=False).plant

    @property
    def delay(self) -> float:
        """The time from a decision until a backup acts."""
        return self.settings.delay or 0.0

    @property
    def is_large(self) -> bool:
        """Whether its runs are so costly that fewer sizes are tried, and fewer runs repeated."""
        return len(self.plant.ode.declared) > MOST_STATES

    @cached_property
    def running(self) -> dict[str, list[str]]:
        """The inputs of each controller that is on."""
        laws, tables = self.origin.parts.settings["controllers"], self.tables.get("controllers", {})
        return {n: laws[n].driven(self.plant) for n in tables if tables[n].get("active", True)}

    @cached_property
    def stated_noise(self) -> dict[str, Noise]:
        """By name: under [diagnosis], else the largest in a scenario, else the assumed bound."""
        plant, spec = self.plant, self.origin.spec
        found = {y: Noise(uniform=most) for y, most in spec.assumptions.noise.items() if most}
        for y, value in zip(plant.outputs, plant.measure(plant.operating_point.x), strict=True):
            given = [s.noise[y] for s in spec.scenarios.values() if y in s.noise]
            found |= {y: max(given, key=lambda noise: noise.spread(value))} if given else {}  # noqa: B023
        stated = self.tables.get("diagnosis", {}).get("noise", {})
        return found | {name: Noise.model_validate(table) for name, table in stated.items()}

    @cached_property
    def noise(self) -> dict[str, Noise]:
        """The noise in every trial. Without any, an unstable plant would rest on its point."""
        sizes = zip(self.plant.outputs, USUAL_NOISE * self.plant.scales.y, strict=True)
        usual = {y: Noise(std=rounded(size, size, 2)) for y, size in sizes}
        return usual | self.stated_noise

    @property
    def noise_tables(self) -> Tables:
        """The same as a study file has it."""
        found = {name: as_tables(noise) for name, noise in self.noise.items()}
        return {name: t["std"] if list(t) == ["std"] else dict(t) for name, t in found.items()}

    @cached_property
    def span(self) -> float:
        """How long a run lasts after its last change, at the least."""
        plant, model = self.plant, scaled_model(self.plant)
        slowest, step = plant.scales.slowest, plant.sample_time
        poles = np.linalg.eigvals(np.nan_to_num(model.A, posinf=0, neginf=0))
        moving = np.abs(poles.real) > 1e-9 * np.abs(poles).max()
        # A swing dies away more slowly than it turns, and noise needs long to grow to a scale.
        times = np.where(poles.real > 0, 2.5, 1.0)[moving] / np.abs(poles.real[moving])
        slowest = times.max(initial=slowest)
        if not moving.all() and model.B.any():
            # An integrator has no time constant, but its inputs need time to move it by a scale.
            slowest = max(slowest, 1 / np.abs(model.B).max())
        return step * rounded(
            count := np.clip(TIME_CONSTANTS * slowest / step, FEWEST, MOST), count, 2
        )

    @cached_property
    def onset(self) -> float:
        """When a fault begins. By then, the observers have settled."""
        step = self.plant.sample_time
        count = np.clip(self.plant.scales.time / step, 50, max(self.span / step / 4, 50))
        return rounded(step * rounded(count, count, 1), step, 9)


def today_of(study: Study, settings: Protect) -> tuple[Today, list[str]]:
    """Today's loop, and a sentence on each thing that was changed to make it."""
    _check(study)
    tables, parts, notes = standing_alone(study), study.parts, []
    laws = tables.get("controllers", {})
    if supervisor := parts.settings["supervisor"].get("supervisor"):
        on = supervisor.initial(Context(parts, "supervisor", "supervisor"))
        for name in (name for name in laws if laws[name].get("active", True) != (name in on)):
            laws[name] = laws[name] | {"active": name in on}
        del tables["supervisor"]
    # An observer that is added later must not take the place of the one that the laws have.
    if "estimator" in parts.settings["observers"] and "estimator" not in study.spec.observers:
        tables["observers"] = tables.get("observers", {}) | {"estimator": {"kind": "kalman"}}
    for name, law in laws.items():
        if law["kind"] == "nmpc" and law.get("backend") != "realtime":
            laws[name] = law | {"backend": "realtime"}
            notes.append(
                f"The controller {name} runs on the back end realtime, here and in protected.toml, "
                "as that one is fast enough for the search and can be exported."
            )
    today = Today(study, tables, settings)
    if guessed := [y for y in study.plant.outputs if y not in today.stated_noise]:
        notes.append(
            f"No noise is stated for {', '.join(guessed)}, so {USUAL_NOISE:.1%} of the scale is "
            "taken. If there is more, state it under [diagnosis], or the trips may act needlessly."
        )
    return today, notes


def _check(study: Study) -> None:
    plant, file = study.plant, study.file
    if not plant.limits:
        raise InputError(
            "has no limit to protect; give a state a min or a max, or add [constraints]", file=file
        )
    if "no steady state" in plant.ode.features:
        raise InputError(
            "is a batch, and the failure modes are tried at a steady state; sweep its faults "
            "with a campaign",
            file=file,
        )
    if (study.spec.supervisor or {}).get("kind") == "network":
        raise InputError(
            "its controllers are designed unit by unit and cannot run without it; protect a study "
            "with the controllers of the whole plant",
            "supervisor",
            file,
        )
