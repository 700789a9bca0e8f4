"""The command that rebuilds a report."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ftcopt.cli import shared, terminal


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Folders of stored results.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="PATH",
            help="An .html file, or a folder for report.html. Default: report.html in the folder, "
            "or comparison.html in the first of several.",
        ),
    ] = None,
    as_json: shared.AsJson = False,
) -> None:
    """Rebuild the report from stored results; compare several."""
    with terminal.working() as progress:
        from ftcopt.report.data.folder import stored_folder
        from ftcopt.report.html.page import write_report

        progress("Writing the report", None)
        path = write_report(folders, out)
        stored = {str(folder): stored_folder(folder) for folder in folders}
    if as_json:
        nothing = {"format": 1, "scenarios": {}}
        summaries = {name: folder.summary or nothing for name, folder in stored.items()}
        several = {"format": 1, "folders": summaries}
        terminal.show_json(several if len(folders) > 1 else summaries[str(folders[0])])
        return
    for name, folder in stored.items():
        if len(stored) > 1:
            terminal.say(name)
        shared.show_verdicts(folder, folder.entries)
    terminal.say(f"Report: {path}")
