"""The table of methods. A module is imported only when a study uses it."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import json
import os
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.sets.safe_set import SetKind
from ftcopt.settings import Settings, Whole, validated
from ftcopt.simulation import Controller, Method, Observer, Scenario, Supervisor

KINDS: dict[str, dict[str, Any]] = {
    "controllers": {
        "lqr": "ftcopt.control.lqr:Lqr",
        "pid": "ftcopt.control.pid:Pid",
        "expression": "ftcopt.control.expression:Expression",
        "bounded-lyapunov": "ftcopt.control.bounded:BoundedLyapunov",
        "robust-lyapunov": "ftcopt.control.bounded:RobustLyapunov",
        "backstepping": "ftcopt.control.backstepping:Backstepping",
        "accommodation": "ftcopt.control.accommodation:Accommodation",
        "nmpc": "ftcopt.control.nmpc:Nmpc",
        "flmpc": "ftcopt.control.flmpc:Flmpc",
    },
    "observers": {
        "kalman": "ftcopt.diagnosis.kalman:Kalman",
        "mhe": "ftcopt.diagnosis.mhe:Mhe",
        "functional": "ftcopt.diagnosis.functional:Functional",
        "bank": "ftcopt.diagnosis.bank:Bank",
        "residuals": "ftcopt.diagnosis.residuals:Residuals",
        "bounds": "ftcopt.diagnosis.bounds:Bounds",
        "qlpv": "ftcopt.diagnosis.qlpv:Qlpv",
    },
    "sets": {
        "admissible": "ftcopt.sets.admissible:Admissible",
        "control-invariant": "ftcopt.sets.control_invariant:ControlInvariant",
        "lyapunov": "ftcopt.sets.lyapunov:Lyapunov",
        "polytope": "ftcopt.sets.candidate:Polytope",
        "invariant": "ftcopt.sets.invariant:Invariant",
    },
    "supervisor": {
        "just-in-time": "ftcopt.supervisor.just_in_time:JustInTime",
        "switching": "ftcopt.supervisor.switching:Switching",
        "certified": "ftcopt.supervisor.certified:Certified",
        "trips": "ftcopt.supervisor.trips:Trips",
        "network": "ftcopt.supervisor.network:Network",
    },
    "analyses": {
        "physical-limit": "ftcopt.analysis.physical_limit:PhysicalLimit",
    },
}
# The built-in kinds that take each feature of a plant. The others refuse it.
_SIMPLE = ("expression", "pid", "nmpc", "kalman", "mhe", "residuals", "trips")
_GENERAL = (
    *_SIMPLE,
    "bounds",
    "certified",
    "lqr",
    "admissible",
    "just-in-time",
    "switching",
    "physical-limit",
)
TAKEN_BY = {
    "dead time": _GENERAL,
    "analysers": (*_GENERAL, "control-invariant"),
    "rate limits": (*_GENERAL, "flmpc"),
    "algebraic variables": _GENERAL,
    "no steady state": _SIMPLE,
}
_BASES = {
    Controller: "controllers",
    Observer: "observers",
    SetKind: "sets",
    Supervisor: "supervisor",
    Method: "analyses",
}


def register_kind(kind: str, method: type[Settings]) -> None:
    """Let studies name your subclass of Controller, Observer, Supervisor, SetKind or Method."""
    for base, role in _BASES.items():
        if isinstance(method, type) and issubclass(method, base):
            if isinstance(KINDS[role].get(kind), str):
                raise InputError(f"the kind {kind!r} is built in; choose another name")
            KINDS[role][kind] = method
            return
    raise InputError(f"{method!r} is no Controller, Observer, Supervisor, SetKind or Method")


def kind_class(role: str, kind: Any) -> type[Any]:
    """The class of a kind. Installed packages add theirs in the entry-point group ftcopt.kinds."""
    if not isinstance(kind, str):
        raise InputError("must be one of " + ", ".join(KINDS[role]), "kind")
    if kind not in KINDS[role]:
        installed = entry_points(group="ftcopt.kinds")
        for entry in installed.select(name=kind):
            try:
                register_kind(kind, entry.load())
            except (ImportError, AttributeError) as error:
                raise InputError(
                    f"its entry point {entry.value} cannot be loaded ({error}); "
                    "correct or reinstall that package",
                    "kind",
                ) from error
        if kind not in KINDS[role]:
            raise unknown("kind", kind, [*KINDS[role], *sorted(installed.names - {kind})], "kind")
    found = KINDS[role][kind]
    if isinstance(found, str):
        module, _, name = found.partition(":")
        return getattr(importlib.import_module(module), name)
    return found


def check_suited(role: str, kind: str, plant: Plant) -> None:
    """Refuse a built-in kind that cannot take this plant, and name those that can."""
    features = plant.ode.features if isinstance(KINDS[role].get(kind), str) else []
    for feature in (feature for feature in features if kind not in TAKEN_BY[feature]):
        able = [other for other in KINDS[role] if all(other in TAKEN_BY[f] for f in features)]
        remedy = f"use {' or '.join(able)}" if able else "a campaign can still test its controllers"
        raise InputError(f"{kind} cannot take a plant with {feature}; {remedy}", "kind")


def settings_of(role: str, table: Any) -> Any:
    """Validate the table of one part."""
    if not isinstance(table, Mapping):
        raise InputError("must be a table with a kind")
    return validated(kind_class(role, table.get("kind")), table)


def table_of(settings: Settings) -> Whole:
    """The table that stands for settings made in Python."""
    table = Whole(settings.model_dump(exclude_unset=True, by_alias=True))
    if isinstance(settings, Scenario) and settings.set:
        # A dump would forget the class of a method among its overrides.
        table["set"] = settings.set
    if isinstance(settings, Method | SetKind):
        path = f"{type(settings).__module__}:{type(settings).__qualname__}"
        known = [
            k for kinds in KINDS.values() for k, v in kinds.items() if v in (path, type(settings))
        ]
        table["kind"] = known[0] if known else path
        if not known:
            register_kind(path, type(settings))
    return table


def own_kinds(tables: Any) -> dict[str, type[Any]]:
    """The user's own classes that ``tables`` name anywhere, also in a scenario's overrides."""
    text = json.dumps(tables, default=str)
    registered = (item for kinds in KINDS.values() for item in kinds.items())
    return {k: v for k, v in registered if not isinstance(v, str) and json.dumps(k) in text}


def own_source(method: type) -> str:
    """The source of a user's own class, which the package's digest does not cover."""
    if not method.__module__.startswith("ftcopt."):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(inspect.getmodule(method) or method)
        return f"{os.getpid()} {id(method)}"
    return ""
