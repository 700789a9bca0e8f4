"""Reads a results folder."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError
from ftcopt.report.data.files import damaged, read_csv, read_json
from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.staging import check_writable

log = logging.getLogger(__name__)

Location = str | os.PathLike[str]
_NUMBER = int | float
_RECORDS = [{"purpose": str, "solver": str, "status": str}]
_EXHIBITS = [{"type": str, "title": str}]
_DESIGN = {
    "name": str,
    "fingerprint": str,
    "operating_point": dict,
    "plant": {"states": [str], "inputs": [str], "outputs": [str], "units": {str: str}},
    "sets": {str: {"kind": str, "status": str, "evidence": str, "variables": [str]}},
    **dict.fromkeys(("controllers", "observers", "supervisor", "analyses"), {str: {"kind": str}}),
    "records": _RECORDS,
    "exhibits": _EXHIBITS,
}
_ENTRY = {
    **dict.fromkeys(("design", "verdict", "file"), str),
    **dict.fromkeys(("as_expected", "stale"), bool),
    "recovered": bool | None,
    "violations": [{"variable": str, "time": _NUMBER}],
    "events": [{"time": _NUMBER, "kind": str, "reason": str}],
}
_SUMMARY = {"name": str, "scenarios": {str: _ENTRY}}
_DETAILS = {"columns": [str], "checksum": int, "units": {str: str}, "exhibits": _EXHIBITS}


@dataclass(frozen=True)
class Folder:
    """What a results folder holds, but for the scenarios' records. Any part may be absent."""

    path: Path
    design: DesignRecord | None
    summary: dict[str, Any] | None
    campaign: dict[str, Any] | None

    @classmethod
    def read(cls, location: Location) -> Folder:
        """Read the folder, which need not exist."""
        path = Path(location)

        def part(name: str, shape: Mapping[str, Any]) -> dict[str, Any] | None:
            return read_json(path / name, shape) if os.path.lexists(path / name) else None

        design, summary = part("design.json", _DESIGN), part("summary.json", _SUMMARY)
        campaign = part("campaign.json", {"exhibits": _EXHIBITS})
        folder = cls(path, None if design is None else DesignRecord(design), summary, campaign)
        if design is not None and not re.fullmatch(r"\w+", design["fingerprint"]):
            raise damaged(path / "design.json", "its fingerprint is not one")
        for name, entry in folder.entries.items():
            if not re.fullmatch(r"\w+/[^/\\:.\0]+\.csv", f"{entry['design']}/{entry['file']}"):
                raise damaged(path / "summary.json", f"{name[:80]!r} names files outside it")
            if entry["verdict"] not in ("safe", "violated", "diverged"):
                raise damaged(path / "summary.json", f"{entry['verdict'][:40]!r} is no verdict")
        return folder

    @classmethod
    def for_study(cls, location: Location, name: str) -> Folder:
        """Read a folder in which the study ``name`` is to store results; refuse another study's."""
        check_writable(Path(location))
        folder = cls.read(location)
        for part in (folder.design and folder.design.data, folder.summary, folder.campaign):
            if part and (other := part.get("name", name)) != name:
                raise InputError(
                    f"holds the results of the study {other!r}, not of {name!r}; "
                    "choose another folder (--out), or empty this one",
                    file=str(location),
                )
        return folder

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        """The summary of each scenario."""
        return self.summary["scenarios"] if self.summary else {}

    def designs(self) -> list[DesignRecord]:
        """Every stored design, for a study to reuse the one that is still valid."""
        paths = sorted((self.path / "designs").glob("[!.]*.json"))
        others = [DesignRecord(read_json(path, _DESIGN)) for path in paths]
        return [self.design, *others] if self.design else others

    def results(
        self, known: Mapping[str, RunRecord] | None = None, *, strict: bool = True
    ) -> dict[str, RunRecord]:
        """The stored scenarios; those that are ``known`` are not read.

        Unless ``strict``, one whose files are damaged comes without columns, and with the cause as
        ``problem`` in its details.
        """
        designs = {self.design.fingerprint: self.design} if self.design else {}
        found = {}
        for name, entry in self.entries.items():
            if known and name in known:
                result = known[name]
                found[name] = RunRecord(name, entry, result.columns, result.details, result.design)
                continue
            try:
                if (key := entry["design"]) not in designs:
                    designs[key] = DesignRecord(
                        read_json(self.path / f"designs/{key}.json", _DESIGN)
                    )
                found[name] = self._result(name, designs[key])
            except InputError as error:
                if strict or self.design is None:
                    raise
                log.warning("%s", error)
                details = {"problem": f"{Path(error.file).name} {error.message}"}
                found[name] = RunRecord(name, entry, {}, details, designs.get(key, self.design))
        return found

    def _result(self, name: str, design: DesignRecord) -> RunRecord:
        entry = self.entries[name]
        path = self.path / details_file(entry["file"])
        details = read_json(path, _DETAILS)
        if details.pop("fingerprint", None) != entry.get("fingerprint"):
            raise damaged(path, "it belongs to another run than summary.json does")
        names, expected = details.pop("columns"), details.pop("checksum")
        del details["format"]
        columns = read_csv(self.path / entry["file"], names, expected)
        return RunRecord(name, entry, columns, details, design)


def details_file(record: str) -> str:
    """Where the units, solver records and exhibits that go with a CSV file are."""
    return f"details/{record.removesuffix('.csv')}.json"


def stored_folder(location: Location) -> Folder:
    """Read a folder that must hold results."""
    if not os.path.isdir(location):
        cause = "is not a folder" if os.path.exists(location) else "does not exist"
        raise InputError(f"{cause}; name a folder that a run has written", file=str(location))
    folder = Folder.read(location)
    if not (folder.design or folder.summary or folder.campaign):
        raise InputError("holds no results; run a study with it as --out", file=str(location))
    return folder
