"""What a notebook shows of designs and results: the report's tables, without its plots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.text import design_warnings, parts_table, run_warnings, sets_table
from ftcopt.report.html.blocks import Block, Blocks, Detail, compact, notice, section, template
from ftcopt.report.html.design_sections import operating_point_table
from ftcopt.report.html.run_sections import key_figures, story, verdicts

_MAKE = Blocks(Detail(coarseness=1, further_signals=0, rows=200, plotted_scenarios=0), math.inf)


def _html(title: str, blocks: list[Block], designs: Iterable[DesignRecord] = ()) -> str:
    warnings = dict.fromkeys(words for item in designs for words in design_warnings(item.data))
    content = section(title, [*map(notice, warnings), *blocks])
    return template("notebook.html").render(content=content)


def design_html(design: DesignRecord) -> str:
    """The parts, the sets and the operating point."""
    tables = parts_table(design.data), sets_table(design.data), operating_point_table(design)
    blocks = [compact(_MAKE.table(table)) for table in tables if table.rows]
    return _html(f"Design of {design.data['name']}", blocks, [design])


def run_html(run: RunRecord) -> str:
    """The verdict, the timeline and the figures."""
    warnings, told = story(_MAKE, run)
    blocks = [*warnings, verdicts([([], "", run)], []), *told, *key_figures(_MAKE, run)]
    return _html(f"{run.design.data['name']}: {run.name}", blocks, [run.design])


def runs_html(design: DesignRecord, runs: Mapping[str, RunRecord]) -> str:
    """The table of verdicts."""
    rows = [([name], "", run) for name, run in runs.items()]
    blocks = [verdicts(rows, ["scenario"]) if rows else notice("No scenario has been run.")]
    blocks += map(notice, run_warnings({name: run.summary for name, run in runs.items()}))
    return _html(f"Results of {design.data['name']}", blocks, [design])


def exhibits_html(title: str, exhibits: Iterable[Mapping[str, Any]]) -> str:
    """Stored tables and charts."""
    return _html(title, _MAKE.exhibits(exhibits, {}))
