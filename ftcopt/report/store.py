"""Adds designs and results to a folder, keeping what is there."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError
from ftcopt.exhibits import plain
from ftcopt.report.data.files import FORMAT, checksum, csv_chunks, file_stem, json_bytes
from ftcopt.report.data.folder import Folder, Location, details_file
from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.staging import Content, locked, replace_files
from ftcopt.report.html.blocks import MALFORMED
from ftcopt.report.html.page import REPORT, render

# A campaign keeps its rows in campaign.csv.
RESERVED = ("campaign",)


def store(
    location: Location,
    design: DesignRecord,
    results: Mapping[str, RunRecord] | None = None,
    fingerprints: Mapping[str, str] | None = None,
    *,
    variants: Iterable[DesignRecord] = (),
    campaign: Mapping[str, Any] | None = None,
    extra: Mapping[str, Content] | None = None,
) -> Folder:
    """Store all of this and a new report, or else change nothing. Returns the folder as it is now.

    ``fingerprints`` are those of the study's scenarios, and ``variants`` the designs of scenarios
    that were not run. ``campaign`` goes into campaign.json. ``extra`` holds further files by name;
    a second dot in a name keeps it apart from every scenario's file.
    """
    path, name, results = Path(location), design.data["name"], results or {}
    with locked(path):
        old = Folder.for_study(path, name)
        entries = _entries(old, design, results, fingerprints or {})
        needed = {entry["design"] for entry in entries.values()}
        others = [*variants, *(result.design for result in results.values())]
        if old.design is not None and old.design.fingerprint in needed:
            others.insert(0, old.design)
        files: dict[str, Content] = {
            _design_file(other.fingerprint): json_bytes(other.data)
            for other in others
            if other.fingerprint != design.fingerprint
        }
        for scenario, result in results.items():
            files |= _scenario_files(result, entries[scenario]["file"])
        files |= {**(extra or {}), "design.json": json_bytes(design.data)}
        new = dataclasses.replace(old, design=design)
        head = {"format": FORMAT, "name": name, "design": design.fingerprint}
        if campaign is not None:
            new = dataclasses.replace(new, campaign=head | plain(campaign))
            files["campaign.json"] = json_bytes(new.campaign or {})
        if entries:
            summary = head | {"fingerprints": dict(fingerprints or {}), "scenarios": entries}
            new = dataclasses.replace(new, summary=summary)
            files["summary.json"] = json_bytes(summary)
        # The designs of the scenarios that are kept are still where they were.
        shown = dataclasses.replace(new, design=old.design or design).results(results, strict=False)
        trouble = None
        try:
            files[REPORT] = render([(new, shown)])
        except MALFORMED as error:
            # The results may have taken long, and the earlier report no longer describes them.
            trouble, files[REPORT] = error, b"<!DOCTYPE html><p>This report could not be built.</p>"
        replace_files(path, files)
        for key in {design.fingerprint, *(entry["design"] for entry in old.entries.values())}:
            if key == design.fingerprint or not (key in needed or _design_file(key) in files):
                with contextlib.suppress(OSError):
                    (path / _design_file(key)).unlink()
    if trouble is not None:
        raise InputError(
            f"the results are stored, but no report can be built ({trouble!r}); if a stored file "
            "was edited, restore it or run every scenario again",
            file=str(path),
        ) from trouble
    return new


def store_failure(location: Location, design: DesignRecord) -> Path:
    """Store a design that stopped short, where it displaces no whole one. Returns its file."""
    path = Path(location)
    with locked(path):
        old = Folder.for_study(path, design.data["name"])
        files = {"design.json": json_bytes(design.data)}
        if old.entries or old.campaign or (old.design and not old.design.failure):
            whole = [other.fingerprint for other in old.designs() if not other.failure]
            suffix = "-failed" if design.fingerprint in whole else ""
            files = {_design_file(design.fingerprint + suffix): files["design.json"]}
        else:
            files[REPORT] = render([(dataclasses.replace(old, design=design), {})])
        replace_files(path, files)
    return path / next(iter(files))


def _design_file(fingerprint: str) -> str:
    return f"designs/{fingerprint}.json"


def _entries(
    old: Folder,
    design: DesignRecord,
    results: Mapping[str, RunRecord],
    fingerprints: Mapping[str, str],
) -> dict[str, dict[str, Any]]:
    """The scenarios of the new summary, in the study's order, each with its file and staleness."""
    entries = {name: dict(entry) for name, entry in old.entries.items()}
    redesigned = (old.summary or {}).get("design") != design.fingerprint
    for name, entry in entries.items():
        if name == "replay" and name not in fingerprints:
            entry["stale"] = entry["design"] != design.fingerprint
        elif fingerprints:
            entry["stale"] = entry.get("fingerprint") != fingerprints.get(name)
        else:
            entry["stale"] |= redesigned
    for name, result in results.items():
        if name in entries:
            file = entries[name]["file"]
        else:
            taken = [entry["file"].removesuffix(".csv") for entry in entries.values()]
            file = file_stem(name, [*RESERVED, *taken]) + ".csv"
            if os.path.lexists(old.path / file) and not (old.path / details_file(file)).exists():
                raise InputError(
                    "is not from ftcopt and would be overwritten; choose another folder (--out)",
                    file=str(old.path / file),
                )
        entries[name] = {"stale": False, **result.summary, "file": file}
    return {name: entries[name] for name in (*fingerprints, *entries) if name in entries}


def _scenario_files(result: RunRecord, file: str) -> dict[str, Content]:
    details = {
        "fingerprint": result.summary.get("fingerprint"),
        "columns": list(result.columns),
        "checksum": checksum(result.columns),
        **result.details,
    }
    return {details_file(file): json_bytes(details), file: csv_chunks(result.columns)}
