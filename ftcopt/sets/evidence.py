"""Grants evidence: the only place where a proof becomes a claim about the loop as it runs.

A proof is taken to be one of ideal, continuous state feedback. Whatever the study has beyond that
is a :class:`Feature`, and each feature that the proof does not say it covers becomes a condition of
the claim. Keys and functions are looked up in lists of the harmless ones, so a new one is a feature
until somebody shows that it is not.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
from pydantic import BaseModel

from ftcopt.plant import Plant
from ftcopt.plant.tables import PlantTables
from ftcopt.sets.findings import Ranges
from ftcopt.sets.safe_set import Evidence, SafeSet

STRONGEST_FIRST: tuple[Evidence, ...] = ("proved", "conditional", "sampled", "linear")

# The kinds of feature that have a name. Any other is known by its key, such as "outputs.delay" or
# "supervisor.delay", or by its function, such as "delay()".
HOLD = "hold"  # a controller, or the supervisor, looks at the plant only at samples
ESTIMATE = "estimate"  # an observer stands in for a sensor
NOISE = "noise"  # the stated noise of an output
PROCESS_NOISE = "process noise"  # the stated noise of an input, a disturbance or a state's rate
MISREADING = "misreading"  # something uncertain acts on a sensor that the supervisor watches
RANGE = "range"  # a fault or disturbance goes beyond the range that a set was proved for
ANNOUNCED = "announced"  # a law acts on what it is told of a fault or a parameter
REPLACEMENT = "replacement"  # an observer may have a sensor replaced by an estimate
OWN_CODE = "own code"  # what runs is not the law or rule that was examined

# The keys of a plant, and of the entries in its tables, that the equations of a proof contain.
_LIMITED = {"unit", "min", "max"}
_PLANT_KEYS: dict[str, Collection[str]] = {
    **dict.fromkeys(["format", "name", "description", "time_unit", "sample_time"], ()),
    **dict.fromkeys(["parameters", "definitions", "equations"], ()),
    "states": {*_LIMITED, "guess", "scale"},
    "inputs": {*_LIMITED, "nominal", "scale"},
    "faults": _LIMITED,
    "disturbances": _LIMITED,
    "constraints": {*_LIMITED, "value"},
    "outputs": {"unit", "value"},
    "operating_point": {"wanted", "free"},
}
# Functions of the present values of their arguments.
_MEMORYLESS = {
    *("abs", "sign", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh"),
    *("min", "max", "clip", "where", "sum", "interp"),
    *("asin", "acos", "atan", "atan2", "sinh", "cosh", "ln", "log10"),
}
# The keys that the block around every law acts on. A kind's own keys act through its law.
_CONTROLLER_KEYS = {"kind", "inputs", "observer", "continuous", "sample_time", "active"}


@dataclass(frozen=True)
class LawUse:
    """What reaches a law's commands: ``states``, ``outputs``, and the faults and parameters that it
    may be ``told`` of. ``online`` says that it can act differently in a run than in a design."""

    states: frozenset[str] = frozenset()
    outputs: frozenset[str] = frozenset()
    told: frozenset[str] = frozenset()
    online: bool = False


class Surroundings(Protocol):
    """What :func:`grant` reads of a study. A method's context is one."""

    plant: Plant

    @property
    def controllers(self) -> Mapping[str, Any]: ...
    @property
    def observers(self) -> Mapping[str, Any]: ...
    @property
    def _stated_noise(self) -> Mapping[str, BaseModel]: ...
    @property
    def _replaceable(self) -> Collection[str]: ...
    def _use_of(self, controller: str) -> LawUse: ...


@dataclass(frozen=True)
class Feature:
    """``subject`` has something of this ``kind``. A proof without it assumes ``condition``."""

    kind: str
    subject: str
    condition: str


@dataclass(frozen=True)
class Claim:
    """``conditions`` is empty unless the evidence is "conditional"."""

    evidence: Evidence
    conditions: list[str]


def grant(
    shown: Evidence,
    study: Surroundings,
    *,
    covered: Collection[str | tuple[str, str]] = (),
    controllers: Iterable[str] = (),
    sets: Iterable[SafeSet] = (),
    supervisor: BaseModel | None = None,
    watched: Iterable[str] = (),
    outputs: Collection[str] | None = None,
    ranges: Ranges | None = None,
    conditions: Iterable[str] = (),
) -> Claim:
    """The evidence that a result has for the loop as ``study`` runs it.

    ``shown`` is the evidence of the caller's own argument, for the loop that it examined. That
    rests on the laws of the named ``controllers`` and on ``sets``, whose evidence and conditions it
    inherits. A ``supervisor`` gives its settings and the states that it has ``watched``.
    ``outputs`` are the sensors that matter: by default all under a supervisor, and otherwise those
    that the laws read. ``ranges`` are the argument's own, beside those of the sets. ``conditions``
    are what it took as given, each as a clause that is true of the ideal loop.

    ``covered`` names what the argument allows for: a kind of feature, or (kind, subject) for one
    controller, output or state only. It must hold "supervisor.KEY" for each key of a supervisor
    that the argument allows for, or that cannot affect it.
    """
    sets, plant = list(sets), study.plant
    weakest = max([shown, *(found.evidence for found in sets)], key=STRONGEST_FIRST.index)
    if weakest not in ("proved", "conditional"):
        return Claim(weakest, [])
    every = [plant.ranges if ranges is None else ranges, *(found.ranges for found in sets)]
    moving = {
        name
        for each in every
        for name, ends in each.items()
        if any(end != plant.parameters.get(name, 0.0) for end in ends)
    }
    features, read = list(_plant_features(plant.tables)), set[str]()
    for name in controllers:
        use = study._use_of(name)
        features += _controller_features(plant, name, study.controllers[name], use, moving)
        read |= use.outputs
    if supervisor is not None:
        features += _supervisor_features(study, supervisor, list(watched), moving)
        features += (feature for found in sets for feature in range_features(plant, found.ranges))
        read |= set(plant.outputs)
    features += _noise_features(study, read if outputs is None else outputs)
    if doubted := ", ".join(y for y in study._replaceable if y in read):
        features.append(Feature(REPLACEMENT, doubted, f"no observer lays a fault on {doubted}"))
    left = [f.condition for f in features if not {f.kind, (f.kind, f.subject)} & set(covered)]
    inherited = [text for found in sets for text in found.conditions]
    listed = list(dict.fromkeys([*inherited, *left, *conditions]))
    return Claim("conditional" if listed else weakest, listed)


def _keys_in_use(table: BaseModel, keys: Iterable[str] | None = None) -> Iterator[str]:
    """Those keys that are not both at their default and empty, zero or off."""
    fields = type(table).model_fields
    for key in fields if keys is None else keys:
        value = getattr(table, key)
        if isinstance(value, BaseModel):
            used = any(_keys_in_use(value))
        else:
            used = bool(value) or value != fields[key].get_default(call_default_factory=True)
        if used:
            yield key


def _unknown_key(kind: str, subject: str, key: str) -> Feature:
    return Feature(kind, subject, f"{key} has no effect")


def _plant_features(tables: PlantTables) -> Iterator[Feature]:
    for table in _keys_in_use(tables):
        content = getattr(tables, table)
        if table not in _PLANT_KEYS:
            yield _unknown_key(table, table, f"[{table}]")
            continue
        if isinstance(content, BaseModel):
            content = {"": content}
        for name, entry in content.items() if isinstance(content, dict) else ():
            place, formulas = f"{table}.{name}".rstrip("."), [entry]
            if isinstance(entry, BaseModel):
                keys = [key for key in _keys_in_use(entry) if key != "unit"]
                formulas = [getattr(entry, key) for key in keys]
                for key in keys:
                    if key not in _PLANT_KEYS[table]:
                        yield _unknown_key(f"{table}.{key}", name, f"{place}.{key}")
            text = " , ".join(formula for formula in formulas if isinstance(formula, str))
            for function in re.findall(r"([^\W\d]\w*)\s*\(", text):
                if function not in _MEMORYLESS:
                    yield _unknown_key(f"{function}()", name, f"{function}() in {place}")


def _noise_features(study: Surroundings, read: Collection[str]) -> Iterator[Feature]:
    for name, noise in study._stated_noise.items():
        kinds = set(_keys_in_use(noise)) - {"deviation"}
        if name in study.plant.outputs and name not in (*study.plant.inputs, *study.plant.ranges):
            if name in read and kinds - {"process"}:
                yield Feature(NOISE, name, f"{name} is read without noise")
            kinds &= {"process"}
        if kinds:
            yield Feature(PROCESS_NOISE, name, f"no noise acts on {name}")


def _definer(part: Any, method: str) -> Any:
    """The class whose ``method`` the part runs."""
    return next(base for base in type(part).__mro__ if method in vars(base))


def is_ours(part: Any, method: str) -> bool:
    """Whether the part's ``method`` is ftcopt's own."""
    return bool(_definer(part, method).__module__.partition(".")[0] == "ftcopt")


def reads_estimates(plant: Plant, law: Any) -> bool:
    """Whether a controller takes anything from an observer."""
    return bool(law.observer) or not set(law.needed_states(plant)) <= set(plant.direct)


def has_usual_block(law: Any) -> bool:
    """Whether the block that runs a controller is the one that only evaluates its law."""
    methods = ("connect", "view", "every", "period")
    return _definer(law, "connect").__name__ == "Controller" and all(
        is_ours(law, method) for method in methods
    )


def _controller_features(
    plant: Plant, name: str, law: Any, use: LawUse, moving: set[str]
) -> Iterator[Feature]:
    if use.online:
        yield Feature(OWN_CODE, name, f"{name} does in a run just what its explicit law says")
    else:
        for key in _keys_in_use(law, _definer(law, "connect").model_fields):
            if key not in _CONTROLLER_KEYS:
                yield _unknown_key(f"controllers.{key}", name, f"controllers.{name}.{key}")
    if law.period(plant):
        yield Feature(HOLD, name, f"{name} acts continuously, not at samples")
    if reads_estimates(plant, law) or not use.states <= set(plant.direct):
        yield Feature(ESTIMATE, name, f"{name} sees the true state, and no estimate of a fault")
    if told := ", ".join(sorted(use.told & moving)):
        yield Feature(ANNOUNCED, name, f"no change of {told} is announced to {name}")


def _supervisor_features(
    study: Surroundings, supervisor: BaseModel, watched: list[str], moving: set[str]
) -> Iterator[Feature]:
    plant = study.plant
    yield Feature(HOLD, "supervisor", "the supervisor watches continuously, not at samples")
    if not is_ours(supervisor, "connect"):
        yield Feature(OWN_CODE, "supervisor", "the supervisor follows the built-in rule")
    for key in _keys_in_use(supervisor):
        if key != "kind":
            yield _unknown_key(f"supervisor.{key}", "supervisor", f"supervisor.{key}")

    sources = [study.observers[name] for name in getattr(supervisor, "observer", ())]
    sensed = set(plant.direct).difference(*(one.estimated_states(plant) for one in sources))
    uncertain = {name: ca.SX.sym(name) for name in moving if name in plant.parameters}
    reading = plant.measure(plant.x, plant.u, plant.f, plant.w, uncertain)
    for state in filter(plant.states.__contains__, watched):
        if state not in sensed:
            yield Feature(ESTIMATE, state, f"the supervisor sees the true {state}, not an estimate")
            continue
        output = plant.direct[state][0]
        causes = {symbol.name() for symbol in ca.symvar(reading[plant.outputs.index(output)])}
        if names := ", ".join(sorted(causes - {state})):
            yield Feature(MISREADING, state, f"the reading of {state} is not falsified by {names}")


def declared_ranges(plant: Plant) -> dict[str, tuple[float, float]]:
    """Each fault and disturbance, from zero, which it is until it acts, to the end of its range."""
    return {name: (min(low, 0.0), max(high, 0.0)) for name, (low, high) in plant.ranges.items()}


def range_features(plant: Plant, ranges: Ranges) -> Iterator[Feature]:
    """Where ``ranges`` leave out part of a declared range, or a parameter's own value."""
    own = {name: (value, value) for name, value in plant.parameters.items() if name in ranges}
    for name, (least, most) in (declared_ranges(plant) | own).items():
        low, high = ranges.get(name, (0.0, 0.0))
        if low > least or high < most:
            stays = f"at {low:g}" if low == high else f"between {low:g} and {high:g}"
            yield Feature(RANGE, name, f"{name} stays {stays}")
