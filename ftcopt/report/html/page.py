"""Puts the report together: one HTML file, from stored data alone."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError
from ftcopt.exhibits import Table
from ftcopt.report.data.folder import Folder, Location, stored_folder
from ftcopt.report.data.records import RunRecord
from ftcopt.report.data.staging import locked, replace_files
from ftcopt.report.data.text import IDEALISED, clauses, design_warnings, run_warnings, sets_table
from ftcopt.report.html import run_sections
from ftcopt.report.html.blocks import (
    MALFORMED,
    Block,
    Blocks,
    Detail,
    TooLarge,
    notice,
    section,
    template,
)
from ftcopt.report.html.design_sections import (
    part_sections,
    plant_section,
    set_section,
    sets_overview,
    solves,
)
from ftcopt.report.plots.setplots import mode_colours

Source = tuple[Folder, Mapping[str, RunRecord]]
REPORT = "report.html"
MAX_BYTES = 4_900_000
# From the finest to the coarsest; the first at which the report fits is used.
DETAILS = (
    Detail(1, 120, 400, 200),
    Detail(3, 60, 200, 100),
    Detail(4, 12, 100, 60),
    Detail(8, 0, 50, 30),
    Detail(16, 0, 30, 5),
)


def write_report(folders: Location | Sequence[Location], out: Location | None = None) -> Path:
    """Build the report of a results folder, or compare several; returns its file.

    ``out`` is an HTML file, or a folder for report.html. By default a comparison is written to
    comparison.html in the first folder.
    """
    paths = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not paths:
        raise InputError("name at least one folder of results")
    stored = [stored_folder(path) for path in paths]
    sources = [(folder, folder.results()) for folder in stored]
    try:
        page = render(sources)
    except MALFORMED as error:
        raise InputError(
            f"a stored file is damaged ({type(error).__name__}: {error}); run the study again",
            file=", ".join(map(str, paths)),
        ) from error
    if out is None:
        target = stored[0].path / (REPORT if len(stored) == 1 else "comparison.html")
    else:
        target = Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out, REPORT)
    with locked(target.parent):
        replace_files(target.parent, {target.name: page})
    return target


def render(sources: Sequence[Source]) -> bytes:
    """The page for these folders, each with its runs."""
    for detail in DETAILS:
        make = Blocks(detail, math.inf if detail is DETAILS[-1] else MAX_BYTES)
        try:
            content = _single(make, *sources[0]) if len(sources) == 1 else _compared(make, sources)
        except TooLarge:
            continue
        page = template("report.html").render(content).encode(errors="xmlcharrefreplace")
        if len(page) <= MAX_BYTES:
            break
    return page


def _name(folder: Folder) -> str:
    named = (folder.design and folder.design.data) or folder.summary or folder.campaign or {}
    return str(named.get("name", folder.path.absolute().name))


def _tally(results: Sequence[RunRecord]) -> list[tuple[str, str]]:
    """The counts that head the page."""
    found = [badge for result in results for badge in run_sections.badges(result)]
    counts = [(f"{found.count(badge)} {badge[0]}", badge[1]) for badge in dict.fromkeys(found)]
    counts.sort(key=lambda badge: ("good", "bad", "alert", "warn").index(badge[1]))
    if counts and all(tone in ("good", "bad") for _, tone in counts):
        counts.append(("all as expected", "plain"))
    return counts


def _notice(words: str) -> Block:
    """A warning; the conditions of a proof as a list."""
    head, _, conditions = words.partition(IDEALISED)
    return (
        notice(head + IDEALISED, clauses(conditions.strip(" ."))) if conditions else notice(words)
    )


def _warnings(folder: Folder, results: Mapping[str, RunRecord]) -> list[Block]:
    said = list(design_warnings(folder.design.data)) if folder.design else []
    said += run_warnings({name: result.summary for name, result in results.items()})
    found = list(map(_notice, said))
    if any(result.summary.get("stale") for result in results.values()):
        found.append(notice("The study has changed since the runs marked stale; run them again."))
    if missing := [n for n in (folder.summary or {}).get("fingerprints", ()) if n not in results]:
        found.append(
            notice(f"These scenarios of the study have not been run: {', '.join(missing)}")
        )
    return found


def _anchors(prefix: str, results: Mapping[str, RunRecord]) -> dict[str, str]:
    return {name: f"{prefix}run-{i + 1}" for i, name in enumerate(results)}


def _chapters(
    make: Blocks, folder: Folder, results: Mapping[str, RunRecord], prefix: str = ""
) -> list[Block]:
    """All that follows the verdicts, for one folder."""
    design, runs = folder.design, list(results.values())
    colour, anchors = mode_colours(runs), _anchors(prefix, results)
    # Where not all can be plotted, those that need a second look come first.
    ranked = sorted(runs, key=lambda run: (run.summary["as_expected"], run.verdict == "safe"))
    plotted = ranked[: make.detail.plotted_scenarios]
    chapters: dict[str, list[Block]] = {"Campaign": _campaign(make, folder)}
    chapters["Scenarios"] = [
        run_sections.scenario_section(make, run, design, anchors[run.name], colour, run in plotted)
        for run in runs
    ]
    marked = {f"{r.name} (stale)" if r.summary.get("stale") else r.name: r for r in runs}
    chapters["Overlay"] = run_sections.overlay(make, marked)
    if design is not None:
        chapters["Sets"] = sets_overview(make, design) + [
            set_section(make, design, name, _ran_with(plotted, name, found), colour)
            for name, found in design.data["sets"].items()
        ]
        chapters["Design"] = [*part_sections(make, design), plant_section(make, design)]
    chapters["Optimisations"] = solves(make, design, runs)
    return [
        section(title, blocks, prefix + title.lower())
        for title, blocks in chapters.items()
        if blocks
    ]


def _ran_with(runs: Sequence[RunRecord], name: str, found: Mapping[str, Any]) -> list[RunRecord]:
    """The runs that belong on a set's plot: those whose own design has this very set."""
    return [
        run
        for run in runs
        if not run.summary.get("stale")
        and run.design.data["sets"].get(name, found).get("outlines") == found.get("outlines")
    ]


def _campaign(make: Blocks, folder: Folder) -> list[Block]:
    if folder.campaign is None:
        return []
    blocks = make.exhibits(folder.campaign["exhibits"], {})
    current = folder.design and folder.design.fingerprint
    if current and folder.campaign.get("design", current) != current:
        blocks.insert(0, notice("Stale: the design has changed since this campaign; run it again."))
    return blocks


def _single(make: Blocks, folder: Folder, results: Mapping[str, RunRecord]) -> dict[str, Any]:
    anchors = _anchors("", results)
    rows = [([name], anchors[name], result) for name, result in results.items()]
    verdicts = [run_sections.verdicts(rows, ["scenario"])] if rows else []
    first = [*run_sections.worst_findings(results, anchors), *verdicts, *_warnings(folder, results)]
    design = folder.design.data if folder.design else {}
    return {
        "title": _name(folder),
        "description": design.get("description", ""),
        "tally": _tally(list(results.values())),
        "chapters": [section("Verdicts", first, "verdicts")] * bool(first)
        + _chapters(make, folder, results),
        "designs": [design["fingerprint"]] if design else [],
    }


def _labels(folders: Sequence[Folder]) -> list[str]:
    """The shortest ends of the folders' paths that tell them apart."""
    paths = [folder.path.resolve().parts for folder in folders]
    for length in range(1, max(map(len, paths)) + 1):
        labels = [str(Path(*parts[-length:])) for parts in paths]
        if len(set(labels)) == len(labels):
            return labels
    return [f"{parts[-1]} ({i + 1})" for i, parts in enumerate(paths)]


def _compared(make: Blocks, sources: Sequence[Source]) -> dict[str, Any]:
    labels = _labels([folder for folder, _ in sources])
    groups: dict[str, dict[str, RunRecord]] = {}
    anchors, sets, own, warnings = {}, [], [], []
    for i, (label, (folder, results)) in enumerate(zip(labels, sources, strict=True)):
        prefix = f"folder-{i + 1}-"
        anchors[label] = _anchors(prefix, results)
        for name, result in results.items():
            groups.setdefault(name, {})[label] = result
        if folder.design is not None:
            sets += [[label, *row] for row in sets_table(folder.design.data).rows]
        warnings += [
            block | {"text": f"{label}: {block['text']}"} for block in _warnings(folder, results)
        ]
        own.append(section(label, _chapters(make, folder, results, prefix), prefix + "all"))
    rows = [
        ([name, label], anchors[label][name], result)
        for name, group in groups.items()
        for label, result in group.items()
    ]
    first = [run_sections.verdicts(rows, ["scenario", "folder"])] if rows else []
    columns = ["folder", *sets_table({"sets": {}}).columns]
    beside = _differences(make, labels, [folder for folder, _ in sources])
    beside += [make.table(Table("Sets", columns, sorted(sets, key=lambda r: r[1])))] if sets else []
    shared = [item for item in groups.items() if len(item[1]) > 1]
    for name, group in shared[: make.detail.plotted_scenarios]:
        beside += run_sections.overlay(make, group, name)
    if not shared:
        beside += run_sections.overlay(make, {": ".join(names[::-1]): r for names, _, r in rows})
    chapters = [
        section("Verdicts", first + warnings, "verdicts"),
        section("Side by side", beside, "comparison"),
    ]
    return {
        "title": "Comparison of " + ", ".join(labels),
        "description": "",
        "tally": _tally([result for _, _, result in rows]),
        "chapters": [chapter for chapter in chapters if chapter["blocks"]] + own,
        "designs": [folder.design.fingerprint for folder, _ in sources if folder.design],
    }


def _differences(make: Blocks, labels: Sequence[str], folders: Sequence[Folder]) -> list[Block]:
    """The settings, limits and parameters in which the folders' designs differ."""
    found: list[dict[str, Any]] = []
    for folder in folders:
        data = folder.design.data if folder.design else {}
        plant = data.get("plant", {})
        kept = ("parameters", "limits", "input_limits", "equations", "definitions")
        tables = {key: plant.get(key, {}) for key in kept} | data.get("settings", {})
        found.append({"name": _name(folder), "sample_time": plant.get("sample_time")})
        found[-1] |= {f"{t}.{key}": value for t in tables for key, value in tables[t].items()}
    keys = dict.fromkeys(key for values in found for key in values)
    rows = [[key, *(values.get(key) for values in found)] for key in keys]
    rows = [row for row in rows if any(value != row[1] for value in row[2:])]
    return [make.table(Table("Where the designs differ", ["key", *labels], rows))] if rows else []
