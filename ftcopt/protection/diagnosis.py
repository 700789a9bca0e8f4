"""Chooses the observers of a scheme, and lists what its trips may watch."""

from __future__ import annotations

from collections.abc import Iterator

from ftcopt.errors import FtcoptError
from ftcopt.protection.scheme import Scheme, Watched
from ftcopt.protection.survey import Survey
from ftcopt.protection.today import Tables, unique
from ftcopt.settings import merged

# The values of `model_error` that are tried until the healthy plant raises no alarm.
MODEL_ERRORS = (8, 32, 128)


def readings(survey: Survey) -> list[Watched]:
    """The outputs. A trip on the limited variable itself is the likeliest to hold for any fault."""
    plant, limited = survey.today.plant, survey.hazards
    own = {*limited, *(plant.direct[name][0] for name in limited if name in plant.direct)}
    return [Watched(name, name, 0.0 if name in own else 0.35) for name in plant.outputs]


class Diagnosis:
    """``tables`` add a detector that names faults, and a filter for limits that no sensor reads."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.today, plant = survey, survey.today, survey.today.plant
        self.notes: list[str] = []
        self.tables: Tables = {"diagnosis": {"noise": self.today.noise_tables}}
        own = self.today.tables.get("observers", {})
        self._taken = {*own, *self.today.tables.get("controllers", ()), *plant.terms}
        self.hidden = [x for x in survey.hazards if x not in (*plant.direct, *plant.outputs)]
        self.filter = self._filter() if self.hidden else ""
        self.detector = next((name for name in own if own[name]["kind"] == "residuals"), "")
        self.detector = self.detector or self._detector()

    def _with(self, name: str, table: Tables) -> Tables:
        return merged(self.tables, {"observers": {name: table}})

    def _filter(self) -> str:
        """A fault that is not estimated would falsify the estimates of the hidden states."""
        name, plant = unique("filter", self._taken), self.today.plant
        faults = [fault for fault in plant.faults if any(plant.ranges[fault])]
        for count in range(min(len(faults), len(plant.outputs)), -1, -1):
            tables = self._with(
                name, {"kind": "kalman", "estimate": faults[:count], "alarm": False}
            )
            try:
                self.today.study(tables).design()
            except FtcoptError:
                continue
            self.tables = tables
            return name
        return ""

    def _detector(self) -> str:
        name = unique("diagnosis", self._taken)
        for more in ({}, *({"model_error": size} for size in MODEL_ERRORS)):
            tables = self._with(name, {"kind": "residuals"} | more)
            try:
                bench = self.survey.bench(self.today.study(tables))
            except FtcoptError as error:
                self.notes.append(f"No fault is diagnosed, as no observer fits: {error.message}.")
                return ""
            healthy = self.survey.each(bench, (t for t in self.survey.healthy if not t.own))
            if not any(e["observer"] == name for _, o in healthy for e in o.of_kind("alarm")):
                self.tables = tables
                return name
        self.notes.append(
            "No fault is diagnosed, as every observer raised alarms on a healthy plant."
        )
        return ""

    def scheme(self, replacing: bool = True) -> Scheme:
        """The scheme with no trip yet. A named sensor is replaced unless it is told not to."""
        kept = {} if replacing else {"diagnosis": {"replace_sensors": False}}
        return Scheme(self.today.delay, merged(self.tables, kept))

    def watched(self) -> list[Watched]:
        """The readings, estimates, commands and verdicts."""
        plant = self.today.plant
        found = readings(self.survey)
        if self.filter:
            found += [Watched(x, f"the estimate of {x}", 0.15) for x in self.hidden]
            for name in self.tables["observers"][self.filter]["estimate"]:
                found.append(Watched(f"{self.filter}.{name}", f"the estimate of {name}", 0.6))
        driven = {name for names in self.today.running.values() for name in names}
        found += [Watched(u, f"the command of {u}", 0.7) for u in plant.inputs if u in driven]
        return found + list(self.gates())

    def gates(self) -> Iterator[Watched]:
        """What the detector says."""
        plant, name = self.today.plant, self.detector
        if not name:
            return
        yield Watched(f"{name}.alarm", "the diagnosis has an alarm", 1.0, flag=True)
        table = (self.today.tables.get("observers", {}) | self.tables.get("observers", {}))[name]
        for part in table.get("suspects") or (*plant.faults, *plant.inputs, *plant.outputs):
            if part in plant.faults:
                text = f"{name}.{part} != 0"
            elif part in (*plant.inputs, *plant.outputs):
                text = f"max({name}.{part}.gain != 1, {name}.{part}.bias != 0)"
            else:
                continue
            yield Watched(text, f"the diagnosis names {part}", 0.8, flag=True)
