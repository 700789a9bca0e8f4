"""The commands that design and simulate."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ftcopt.cli import shared, terminal

if TYPE_CHECKING:
    from ftcopt.report.results import Design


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
    with terminal.working() as progress:
        from ftcopt.exhibits import plain
        from ftcopt.report.data.text import parts_table, sets_table
        from ftcopt.report.results import load_designs
        from ftcopt.report.store import REPORT, store

        opened = shared.open_study(study, overrides)
        folder = shared.open_folder(opened, out)
        stored = load_designs(folder.path)
        with shared.keeping_failure(folder):
            opened.check()
            main = opened.design(progress, stored)
            own = [opened.resolve(name)[0].design(progress, stored) for name in opened.scenarios]
        progress("Writing the report", None)
        folder = store(folder.path, main, fingerprints=opened.fingerprints(), variants=own)
        if mat is not None:
            main.save_mat(mat)
    if as_json:
        terminal.show_json(main.data)
        return
    for table in (parts_table(main.data), sets_table(main.data)):
        terminal.show_exhibit(plain(table))
    _show_warnings(main)
    shared.show_verdicts(folder, [])
    terminal.say(f"Design: {folder.path / 'design.json'}")
    terminal.say(f"Report: {folder.path / REPORT}")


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
    with terminal.working() as progress:
        from ftcopt.report.results import load_designs
        from ftcopt.report.store import store

        opened = shared.open_study(study, overrides)
        folder = shared.open_folder(opened, out)
        with shared.keeping_failure(folder):
            results = opened.run(
                dict.fromkeys(scenarios or ()), progress, load_designs(folder.path)
            )
        progress("Writing the report", None)
        folder = store(folder.path, results.design, results, results.fingerprints)
    if not as_json:
        _show_warnings(results.design)
    shared.conclude(folder, results, as_json)


def _show_warnings(design: Design) -> None:
    from ftcopt.report.data.text import design_warnings

    for warning in design_warnings(design.data):
        terminal.say(warning)
