"""A scheme of protection, and the tables by which a study gets it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ftcopt.plant import Plant
from ftcopt.protection.backups import Backup
from ftcopt.protection.bench import NEVER
from ftcopt.protection.today import Tables
from ftcopt.settings import merged
from ftcopt.supervisor.certified.design import OBSERVER
from ftcopt.supervisor.trips import Trip


@dataclass(frozen=True)
class Watched:
    """An expression that a trip can watch, its name in words, and how far-fetched it is."""

    text: str
    words: str
    cost: float = 0.0
    flag: bool = False


@dataclass(frozen=True)
class Rule:
    """A trip: ``sign`` is 1 for one above its ``level``, and -1 for one below."""

    watched: Watched
    sign: int
    level: float
    backup: Backup
    ahead: float = 0.0
    gate: Watched | None = None
    fail_safe: bool = False

    @property
    def table(self) -> Tables:
        """The trip, as a study has it."""
        table: Tables = {"variable": self.watched.text}
        table["above" if self.sign > 0 else "below"] = self.level
        table |= {"ahead": self.ahead} if self.ahead else {}
        table |= {"provided": self.gate.text} if self.gate else {}
        return (
            table | {"backup": self.backup.name} | ({} if self.fail_safe else {"fail_safe": False})
        )

    def words(self, plant: Plant) -> str:
        """When it trips."""
        trip = Trip.model_validate(self.table | {"variable": self.watched.words, "provided": None})
        words = trip.words(plant.units.get(self.watched.text, ""), plant.time_unit)
        words = self.watched.words if self.watched.flag else words
        return words + (f", while {self.gate.words}" if self.gate else "")


@dataclass(frozen=True)
class Certification:
    """A certified supervisor's backup, the controllers that go ``off``, and what it assumes."""

    backup: Backup
    off: Sequence[str]
    assumptions: Tables


@dataclass(frozen=True)
class Scheme:
    """``diagnosis`` holds the tables of its observers. ``kept`` is a supervisor of the user's."""

    delay: float
    diagnosis: Tables = field(default_factory=dict)
    rules: Sequence[Rule] = ()
    certified: Certification | None = None
    kept: Tables | None = None

    @property
    def backups(self) -> list[Backup]:
        """Those that it can start."""
        first = [self.certified.backup] if self.certified else []
        return list(dict.fromkeys([*first, *(rule.backup for rule in self.rules)]))

    def tables(self, recorded: Sequence[Watched] = ()) -> Tables:
        """What it adds to today's study. The ``recorded`` come first, as trips that never trip."""
        tables = self.diagnosis
        for backup in self.backups:
            tables = merged(tables, backup.tables)
        trips: list[Any] = [
            {"variable": w.text, "above": NEVER, "fail_safe": False} for w in recorded
        ]
        trips += [rule.table for rule in self.rules]
        supervisor: Tables = {"delay": self.delay} if self.delay else {}
        if certified := self.certified:
            own = {"backup": certified.backup.name} | (
                {"off": certified.off} if certified.off else {}
            )
            supervisor = {"kind": "certified"} | own | supervisor | {"trips": trips}
            # The diagnosis has the alarm and the estimates, so the bounds serve the proof alone.
            tables = merged(
                tables,
                {"observers": {OBSERVER: {"kind": "bounds", "alarm": False, "restart": False}}},
            )
            return tables | {"assumptions": certified.assumptions, "supervisor": supervisor}
        if self.kept:
            return tables | self.kept
        return tables | (
            {"supervisor": {"kind": "trips"} | supervisor | {"trips": trips}} if trips else {}
        )
