"""The commands that design and simulate."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ftcopt.cli import shared, terminal


def design(
    study: shared.StudyName,
    mat: Annotated[
        Path | None, typer.Option("--mat", metavar="FILE", help="Also write the design for MATLAB.")
    ] = None,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Design sets, gains and observers; simulate nothing."""
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt.exhibits import plain
        from ftcopt.report.data.text import parts_table, sets_table
        from ftcopt.report.results import load_designs
        from ftcopt.report.store import REPORT, store

        stored = load_designs(path)
        opened.check()
        main = opened.design(progress, stored)
        own = [opened.resolve(name)[0].design(progress, stored) for name in opened.scenarios]
        progress("Writing the report", None)
        folder = store(path, main, fingerprints=opened.fingerprints(), variants=own)
        if mat is not None:
            main.save_mat(mat)
    if as_json:
        terminal.show_json(main.data)
        return
    for table in (parts_table(main.data), sets_table(main.data)):
        terminal.show_exhibit(plain(table))
    shared.show_verdicts(folder, [])
    terminal.say(f"Design: {path / 'design.json'}")
    terminal.say(f"Report: {path / REPORT}")


def run(
    study: shared.StudyName,
    scenarios: Annotated[
        list[str] | None,
        typer.Option("--scenario", metavar="NAME", help="Run only this scenario. Repeatable."),
    ] = None,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Design if need be, simulate the scenarios, write the report."""
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt.report.results import load_designs
        from ftcopt.report.store import store

        results = opened.run(dict.fromkeys(scenarios or ()), progress, load_designs(path))
        progress("Writing the report", None)
        folder = store(path, results.design, results, results.fingerprints)
    shared.conclude(folder, results, as_json)
