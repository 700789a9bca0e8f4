"""The parts of a report that show runs: the verdicts, each scenario, and their overlay."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

from ftcopt.exhibits import Table
from ftcopt.report.data.findings import findings
from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.text import (
    filled,
    labelled,
    outside_band,
    quantity,
    text,
    verdict_cells,
)
from ftcopt.report.html.blocks import (
    Block,
    Blocks,
    beside,
    facts,
    finding,
    folded,
    notice,
    paragraph,
    section,
)
from ftcopt.report.html.design_sections import (
    folded_exhibits,
    part_sections,
    set_section,
    shadow_caption,
)
from ftcopt.report.plots import timeplots
from ftcopt.report.plots.setplots import planes, set_plot, traced

STALE = "The study has changed since this run, so its result may no longer hold. Run it again."
MAX_FINDINGS = 4
TIMES = (
    "Times count from the first fault, else from the start. The time to act is how long the best "
    "use of the inputs can wait; no real controller can count on all of it."
)


def badges(result: RunRecord) -> list[tuple[str, str]]:
    """The verdict, and what a reader must know beside it."""
    found = [(result.verdict, "good" if result.verdict == "safe" else "bad")]
    found += [] if result.summary["as_expected"] else [("not as expected", "alert")]
    return found + ([("stale", "warn")] if result.summary.get("stale") else [])


def verdicts(rows: list[tuple[list[str], str, RunRecord]], headings: list[str]) -> Block:
    """The table of verdicts, from each run's names under ``headings`` and its section's anchor."""
    cells = [verdict_cells(result.summary, result.design.data["plant"]) for *_, result in rows]
    columns = filled(cells)
    body = [
        {
            "names": names,
            "anchor": anchor,
            "tone": badges(result)[0][1],
            "stale": result.summary.get("stale"),
            "expected": result.summary["as_expected"],
            "cells": {key: row[key] for key in columns},
        }
        for (names, anchor, result), row in zip(rows, cells, strict=True)
    ]
    note = TIMES if {"time to limit", "time to act"} & set(columns) else ""
    return {"type": "verdicts", "headings": [*headings, *columns], "rows": body, "note": note}


def _finding(result: RunRecord, name: str = "", anchor: str = "") -> list[Block]:
    said = findings(result.summary, result.design.data["plant"])
    return [finding(name, " ".join(said), badges(result)[0][1], anchor)] if said else []


def worst_findings(results: Mapping[str, RunRecord], anchors: Mapping[str, str]) -> list[Block]:
    """The runs that were not safe, in words: the unexpected first, then the quickest to a limit."""

    def urgency(name: str) -> tuple[bool, float]:
        summary = results[name].summary
        return summary["as_expected"], summary.get("time_to_limit") or 0.0

    lost = sorted((name for name, run in results.items() if run.verdict != "safe"), key=urgency)
    blocks = [
        b for name in lost[:MAX_FINDINGS] for b in _finding(results[name], name, anchors[name])
    ]
    if more := len(lost[MAX_FINDINGS:]):
        blocks.append(paragraph(f"The table has {more} more that did not stay safe."))
    return blocks


def overlay(make: Blocks, results: Mapping[str, RunRecord], title: str = "") -> list[Block]:
    """The runs on common axes, if there are several."""
    results = dict(list(results.items())[: make.detail.plotted_scenarios])
    names = timeplots.overlay_signals(results)
    if sum(any(name in r.columns for name in names) for r in results.values()) < 2:
        return []
    plots = [timeplots.overlay_plot(results, name) for name in names]
    return [make.figure(plots, title, across=2 if len(plots) in (1, 2, 4) else 3)]


def _timeline(make: Blocks, result: RunRecord) -> list[Block]:
    plant = result.design.data["plant"]
    rows, counts = [], collections.Counter[str]()
    most = max(make.detail.rows // 10, 3)
    for event in result.summary["events"]:
        counts[kind := event["kind"]] += 1
        if counts[kind] <= most:
            what = f"switch to {event.get('to')}" if kind == "switch" else kind
            rows.append([event["time"], what, event["reason"]])
    for crossing in result.violations[:most]:
        name, unit = crossing["variable"], plant["units"].get(crossing["variable"], "")
        limit, worst = (quantity(crossing.get(key), unit) for key in ("limit", "worst"))
        rows.append([crossing["time"], "violation", f"{name} crosses {limit} and reaches {worst}"])
    counts["violation"] += len(result.violations)
    more = ", ".join(f"{count - most} × {kind}" for kind, count in counts.items() if count > most)
    columns = [labelled("time", plant.get("time_unit", "")), "event", "reason"]
    rows.sort(key=lambda row: row[0])
    caption = f"summary.json lists these later events too: {more}." if more else ""
    return [make.table(Table("Timeline", columns, rows, caption))] if rows else []


def key_figures(make: Blocks, result: RunRecord) -> list[Block]:
    """The peaks, the margins and the methods' own figures, folded away."""
    summary, units = result.summary, result.design.data["plant"]["units"]
    peaks, margins, iae, final = (
        summary.get(k) or {} for k in ("peaks", "margins", "iae", "final")
    )
    rows = [
        [labelled(name, units.get(name, "")), *map(peaks.get(name, {}).get, ("min", "max"))]
        + [table.get(name) for table in (final, margins, iae)]
        for name in peaks | iae
    ]
    columns = ["variable", "least", "greatest", "final", "margin to limit", "IAE"]
    caption = "IAE integrates the absolute error from the set point over time."
    blocks = [make.table(Table("", columns, rows, caption))] if rows else []
    own: Any = summary.get("results") or {}
    blocks += [facts({name: text(value) for name, value in own.items()})] if own else []
    return [folded("Peaks, margins and other figures", blocks)] if blocks else []


def _phase(make: Blocks, result: RunRecord, colour: Mapping[str, str]) -> list[Block]:
    """The run on its sets, in the plane that most of them share."""
    design, names = result.design, list(result.design.data["sets"])
    found = [plane for name in names for plane in planes(design, name)]
    if not (found := [plane for plane in found if traced(result, plane)]):
        return []
    plot = set_plot(design, names, max(found, key=found.count), [result], colour)
    return [make.figure([plot], caption=shadow_caption(design, names), across=2)]


def _plots(make: Blocks, result: RunRecord) -> list[Block]:
    first, further = timeplots.scenario_signals(result)
    plots = timeplots.scenario_plots(result, first, extras=True)
    return [make.figure(plots), *_further(make, result, further)]


def _further(make: Blocks, result: RunRecord, names: list[str]) -> list[Block]:
    shown = timeplots.leading([result], names, make.detail.further_signals)
    blocks = [make.figure(timeplots.scenario_plots(result, shown))] if shown else []
    if left := len(names) - len(shown):
        blocks.append(paragraph(f"To keep this file small, {left} are in the CSV file only."))
    return [folded(f"Further signals ({len(names)})", blocks)] if names else []


def _own_design(
    make: Blocks, result: RunRecord, main: DesignRecord | None, colour: Mapping[str, str]
) -> list[Block]:
    """What differs in the design that this scenario ran on."""
    design = result.design
    if main is not None and design.fingerprint == main.fingerprint:
        return []
    blocks = [
        set_section(make, design, name, [result], colour)
        for name, found in design.data["sets"].items()
        if main is None or main.data["sets"].get(name) != found
    ]
    blocks += part_sections(make, design, main)
    return [folded("Where its design differs from the study's", blocks)] if blocks else []


def story(make: Blocks, result: RunRecord) -> tuple[list[Block], list[Block]]:
    """The warnings on a run; and how it went, in words and as a timeline."""
    summary, unit = result.summary, result.design.data["plant"].get("time_unit", "")
    blocks = [notice(STALE)] if summary.get("stale") else []
    blocks += map(notice, summary.get("warnings") or ())
    settled = summary.get("settling_time")
    words = [summary.get("description") or ""]
    if stopped := summary.get("stopped"):
        when = quantity(stopped["time"], unit)
        blocks.append(notice(f"The run could not go on after {when}: {stopped['reason']}"))
    elif summary["recovered"] is None:
        words.append("Recovery is unknown: the log does not show all that must recover.")
    elif result.recovered and settled is not None:
        words.append(f"Recovered: within its band from {quantity(settled, unit)} on.")
    elif settled is not None:
        words.append(f"Not recovered, though within its band from {quantity(settled, unit)} on.")
    else:
        words.append("Not recovered.")
    words[-1] = f"{words[-1]} {outside_band(summary)}".strip()
    if outside := summary.get("outside_assumptions"):
        words.append(f"Outside the design's assumptions: {'; '.join(outside)}.")
    return blocks, [paragraph(line) for line in words if line] + _timeline(make, result)


def scenario_section(
    make: Blocks,
    result: RunRecord,
    main: DesignRecord | None,
    anchor: str,
    colour: Mapping[str, str],
    plotted: bool,
) -> Block:
    """All about one run."""
    blocks, told = story(make, result)
    blocks[:0] = _finding(result)
    blocks += beside(told, _phase(make, result, colour) if plotted else [])
    if "problem" in result.details:
        blocks.append(notice(f"There are no plots: {result.details['problem']}"))
    elif not plotted:
        blocks.append(paragraph("To keep this file small, this run is not plotted."))
    else:
        blocks += _plots(make, result)
        blocks += folded_exhibits(make, result.details.get("exhibits", ()), result.columns, 3)
        blocks += key_figures(make, result) + _own_design(make, result, main, colour)
    return section(result.name, blocks, anchor, badges(result))
