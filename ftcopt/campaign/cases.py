"""A case with every default filled in, and the scenario that it makes at one point."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ftcopt.campaign.settings import EFFECTS, Axis, Campaign, CaseTable, is_number
from ftcopt.errors import InputError, located, unknown
from ftcopt.plant import Plant
from ftcopt.plant.effects import STICKY
from ftcopt.plant.expression import parse
from ftcopt.settings import validated
from ftcopt.simulation import Context, Scenario
from ftcopt.simulation.scenario.checks import named_start
from ftcopt.study.overrides import place_in
from ftcopt.study.study import Study

FAULT_AXES = ("size", "onset", "rate", "lasts")
_GROUPS = {"fault": "faults", "actuator": "inputs", "sensor": "outputs", "parameter": "parameters"}
_FIXED = ("seed", "expect", "description")


@dataclass(frozen=True)
class Case:
    """One kind of fault.

    ``base`` is the scenario's table, whose overrides are kept apart in ``changes``. ``fault`` says
    what fails, and ``healthy`` is the size at which it would not show. Borders are sought along the
    axis ``border``, outwards from ``origin``. Where ``settle`` is given, each run lasts that long
    after its fault has grown, and no less than ``base`` says.
    """

    name: str
    key: str
    base: dict[str, Any]
    changes: dict[str, Any]
    axes: dict[str, Axis]
    fault: dict[str, Any]
    effect: str = ""
    healthy: float = 0.0
    unit: str = ""
    settle: float | None = None
    border: str | None = None
    origin: float = 0.0

    @property
    def target(self) -> str:
        """The name of what fails; empty if the case adds no fault."""
        return next(iter(self.fault.values()), "")

    @property
    def cells(self) -> int:
        """The number of points in its grid."""
        return math.prod(axis.count for axis in self.axes.values())

    @property
    def varied(self) -> list[str]:
        """The axes that take more than one value."""
        return [key for key, axis in self.axes.items() if axis.sampled or axis.count > 1]

    @property
    def noisy(self) -> bool:
        """Whether the seed matters."""
        return bool(self.base.get("noise")) or any(key.startswith("noise") for key in self.axes)

    @property
    def random(self) -> bool:
        """Whether more runs than its grid has points would tell more."""
        return self.noisy or any(axis.sampled for axis in self.axes.values())

    def scenario(self, values: Mapping[str, Any], seed: int) -> dict[str, Any]:
        """The scenario's table at one point, without ``changes``."""
        table: dict[str, Any] = self.base | {"seed": seed, "expect": []}
        for key, value in values.items():
            if key in FAULT_AXES:
                continue
            if (setting := study_key(key)) is not None:
                table["set"] = table.get("set", {}) | {setting: value}
            else:
                table = _replaced(table, key.replace("[", ".").replace("]", "").split("."), value)
        if not self.fault:
            return table
        fault, changing = self.fault | {"at": values["onset"]}, 0.0
        if "rate" in values:
            change, rate = values["size"] - self.healthy, values["rate"]
            sign, changing = "-" if change < 0 else "+", abs(change) / rate
            fault[self.effect] = f"{self.healthy!r} {sign} min({rate!r} * age, {abs(change)!r})"
        elif self.effect:
            fault[self.effect] = values["size"]
        if "lasts" in values:
            fault["until"], changing = values["onset"] + values["lasts"], values["lasts"]
        if self.settle is not None and "duration" not in values:
            table["duration"] = max(table["duration"], values["onset"] + changing + self.settle)
        return table | {"faults": [*table.get("faults", ()), fault]}

    def reached(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """``values`` with the size that the fault has when the run ends or the repair comes."""
        if not is_number(values.get("size")) or values.keys().isdisjoint(("rate", "duration")):
            return values
        time = min(
            self.scenario(values, 0)["duration"] - values["onset"], values.get("lasts", math.inf)
        )
        change, most = (
            values["size"] - self.healthy,
            values.get("rate", math.inf) * time if time > 0 else 0.0,
        )
        if most >= abs(change) * (1 - 1e-9):
            return values
        return {**values, "size": float(f"{self.healthy + math.copysign(most, change):.12g}")}


def study_key(key: str) -> str | None:
    """The setting of the study that an axis changes; None if it belongs to the scenario."""
    head, _, rest = key.replace("[", ".[").partition(".")
    if head == "set":
        return rest
    return None if head in Scenario.model_fields or key in FAULT_AXES else key


def _replaced(table: Any, path: list[str], value: Any) -> Any:
    """A copy of ``table`` with one entry set; what is not on the path is shared."""
    if not path:
        return value
    part = place_in(table, path[0])
    if isinstance(table, list):
        return [*table[:part], _replaced(table[part], path[1:], value), *table[part + 1 :]]
    empty: Any = [] if part in ("faults", "setpoints") and len(path) > 1 else {}
    return table | {part: _replaced(table.get(part, empty), path[1:], value)}


def cases_of(study: Study, campaign: Campaign) -> list[Case]:
    """The cases that a campaign lists, or those derived from the study."""
    with located("campaign.scenario"):
        base = _scenario(study, campaign.scenario)
    tables = campaign.cases
    if not tables and base.faults:
        name = campaign.scenario if isinstance(campaign.scenario, str) else "scenario"
        tables = {name: CaseTable()}
    cases = []
    for name, table in (tables or _derived(study, campaign, base)).items():
        key = f"campaign.cases.{name}" if campaign.cases else "campaign"
        with located(key):
            cases.append(_case(study, campaign, name, key, table))
    return cases


def _scenario(study: Study, given: str | dict[str, Any] | None) -> Scenario:
    if isinstance(given, str):
        if given not in study.scenarios:
            raise unknown("scenario", given, study.scenarios)
        return study.scenarios[given]
    if given is None:
        given = study.spec.diagnosis.model_dump(include={"noise"}, exclude_unset=True)
    return validated(Scenario, given)


def _batch_time(study: Study) -> float | None:
    """That of a batch's longest scenario. No time constant says how long a batch lasts."""
    if study.plant.tables.operating_point.start is None:
        return None
    if not (longest := max((s.duration or 0.0 for s in study.scenarios.values()), default=0.0)):
        raise InputError("a batch needs a duration, here or in a scenario", "duration")
    return longest


def _derived(study: Study, campaign: Campaign, base: Scenario) -> dict[str, CaseTable]:
    plant, tables = study.plant, {}
    length = campaign.duration or base.duration or _batch_time(study) or 10 * plant.scales.slowest
    if base.noise or campaign.vary:
        tables["no fault"] = CaseTable()
    for name in plant.faults:
        size = _default_size(plant, "fault", name, "value")
        reach = max(map(abs, size.ends or [size.value(0)]))
        rate = Axis(min=_rounded(2 * reach / length), max=_rounded(200 * reach / length), log=True)
        tables[f"{name} step"] = CaseTable(fault=name)
        tables[f"{name} ramp"] = CaseTable(fault=name, rate=rate)
    for name in plant.inputs:
        tables[f"{name} weakened"] = CaseTable(actuator=name, effect="gain")
        tables[f"{name} stuck"] = CaseTable(actuator=name, effect="stuck")
    tables |= _of_scenarios(study)
    for name, supervisor in study.parts.settings["supervisor"].items():
        for controller in supervisor.initial(Context(study.parts, "supervisor", name)):
            tables[f"{controller} fails"] = CaseTable(controller=controller)
    if not tables:
        raise InputError(
            "the plant has no faults and no inputs to derive one from; add a case such as "
            '[campaign.cases.drift] with parameter = "NAME"',
            "campaign",
        )
    return tables


def _of_scenarios(study: Study) -> dict[str, CaseTable]:
    """The scenarios' faults that nothing declares: of sensors, parameters and sticky valves."""
    plant = study.plant
    sizes: dict[tuple[str, str, str], list[float]] = {}
    for fault in (fault for scenario in study.scenarios.values() for fault in scenario.faults):
        known = getattr(plant, _GROUPS[fault.place]) if fault.place in _GROUPS else ()
        for effect, size in fault.effects.items() if fault.target in known else ():
            if fault.place in ("fault", "actuator") and effect not in STICKY:
                continue
            found = sizes.setdefault((fault.place, fault.target, effect), [])
            if size is not True and set(parse(size).names) <= set(plant.parameters):
                found.append(plant.number(size))
    tables = {}
    for (place, target, effect), found in sizes.items():
        found.append(_healthy(plant, place, target, effect))
        size = {"size": Axis(min=min(found), max=max(found))} if min(found) < max(found) else {}
        tables[f"{target} {place} {effect}"] = validated(
            CaseTable, {place: target, "effect": effect} | size
        )
    return tables


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _healthy(plant: Plant, place: str, target: str, effect: str) -> float:
    if effect in ("gain", "scale"):
        return 1.0
    if place == "parameter":
        return plant.parameters[target]
    if effect != "stuck":
        return 0.0
    if place == "actuator":
        return float(plant.operating_point.values[target])
    return float(plant.measure(plant.operating_point.x)[plant.outputs.index(target)])


def _default_size(plant: Plant, place: str, target: str, effect: str) -> Axis:
    healthy, scale = _healthy(plant, place, target, effect), plant.scales.named[target]
    if (place, effect) == ("sensor", "gain"):
        return Axis(min=0, max=1)
    if effect in STICKY:
        return Axis(min=0, max=_rounded(scale / 5))
    if place == "parameter":
        scale = abs(healthy) / 2 or scale
    low, high = healthy - scale, healthy + scale
    if place == "fault" and any(plant.ranges[target]):
        low, high = plant.ranges[target]
    if place != "actuator" or effect == "bias":
        return Axis(min=low, max=high)
    i, point = plant.inputs.index(target), plant.operating_point
    least, most = (float(side[i]) for side in plant.input_limits(point.x))
    if effect == "gain":
        # An input that cannot be zero, such as a temperature, weakens only as far as its limit.
        weakest = min(max(0.0, least), most) / (point.u[i] or 1.0)
        return Axis(min=weakest if 0 < weakest < 1 else 0, max=1)
    return Axis(
        min=least if math.isfinite(least) else low, max=most if math.isfinite(most) else high
    )


def _case(study: Study, campaign: Campaign, name: str, key: str, table: CaseTable) -> Case:
    given = campaign.scenario if table.scenario is None else table.scenario
    with located("scenario"):
        scenario = _scenario(study, given)
    study, _, simulated = study.resolve(scenario)
    model = study.plant
    base = scenario.model_dump(exclude_unset=True, exclude={*_FIXED, "set"})
    if scenario.start:
        base["start"] = named_start(scenario, simulated)
    # A case's own axes come first, so that they are the ones drawn and bisected.
    axes = table.vary | {k: axis for k, axis in campaign.vary.items() if k not in table.vary}
    for axis in axes:
        if axis in (*FAULT_AXES, *_FIXED, "set"):
            hint = "is a key of a case, not of vary" if axis in FAULT_AXES else "cannot be varied"
            raise InputError(hint, f"vary.{axis}")
    step, slowest = model.sample_time, model.scales.slowest
    length = table.duration or campaign.duration or scenario.duration or _batch_time(study)
    settle = None if length else 10 * slowest
    if length is None:
        stated = (other.duration or 0.0 for other in study.scenarios.values())
        length = max(float(scenario.times(step, slowest)[-1]), *stated)
    base["duration"] = length
    if (place := table.place) is None:
        return _bordered(Case(name, key, base, scenario.set, axes, {}), table, model)

    target = getattr(table, place)
    plant = model if place == "sensor" else simulated
    known = getattr(plant, _GROUPS[place]) if place in _GROUPS else None
    if target not in (known := study.parts.settings["controllers"] if known is None else known):
        raise unknown(place, target, known, place)
    plant = model if target in getattr(model, _GROUPS.get(place, "states")) else plant
    same = [fault for fault in scenario.faults if (fault.place, fault.target) == (place, target)]
    base["faults"] = [entry for entry in base.get("faults", ()) if entry.get(place) != target]
    early = Axis(min=_rounded(0.05 * length), max=_rounded(0.15 * length))
    onset = table.onset or (Axis(values=[same[0].at]) if same else early)
    if settle is None and max(onset.values or [onset.max or 0.0]) >= length:
        raise InputError(f"must come before the end of the run ({length:g})", "onset")
    effect = table.effect or (*EFFECTS[place], "")[0]
    size = table.size or (_default_size(plant, place, target, effect) if effect else None)
    own = {"size": size, "onset": onset, "rate": table.rate, "lasts": table.lasts}
    axes = {k: axis for k, axis in own.items() if axis is not None} | axes
    fault = {place: target} | ({} if table.announced is None else {"announced": table.announced})
    healthy = _healthy(plant, place, target, effect) if effect else 0.0
    unit = "" if effect in ("gain", "scale") else plant.units.get(target, "")
    case = Case(name, key, base, scenario.set, axes, fault, effect, healthy, unit, settle)
    return _bordered(case, table, model)


def _bordered(case: Case, table: CaseTable, plant: Plant) -> Case:
    """``case`` with the axis of its borders, and the value on it that is nearest to health."""
    ranges = [key for key, axis in case.axes.items() if axis.divisible and key not in FAULT_AXES]
    usable = [key for key in ("size", *ranges, "lasts") if key in case.axes and case.axes[key].ends]
    if (key := table.border or next(iter(usable), None)) is None:
        return case
    if key not in case.axes:
        raise unknown("axis", key, case.axes, "border")
    if (ends := case.axes[key].ends) is None:
        raise InputError(f"{key!r} must take at least two numbers", "border")
    group, _, name = key.removeprefix("set.").partition(".")
    steady = dict.fromkeys(plant.disturbances, 0.0) | plant.operating_point.values
    normal = {"start": steady, "signals": steady, "parameters": plant.parameters}
    origin = case.healthy if key == "size" else normal.get(group, {}).get(name, ends[0])
    return dataclasses.replace(case, border=key, origin=float(min(max(origin, ends[0]), ends[1])))


def is_faulty(case: Case, values: Mapping[str, Any]) -> bool:
    """Whether the fault that a case adds has any size at this point."""
    size = values.get("size")
    return bool(case.fault) and not (is_number(size) and size == case.healthy)
