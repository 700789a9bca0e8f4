"""The command that fits a study's plant to recorded data."""

from __future__ import annotations

from typing import Annotated

import typer

from ftcopt.cli import shared, terminal


def fit(
    study: shared.StudyName,
    logs: Annotated[
        list[str], typer.Argument(metavar="LOG...", help="Recorded inputs and readings.")
    ],
    free: Annotated[
        list[str] | None,
        typer.Option("--free", metavar="NAME,NAME", help="The parameters to estimate."),
    ] = None,
    columns: shared.Columns = None,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Estimate parameters from recorded data, with intervals."""
    headers = shared.headers(columns)
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt import fitting
        from ftcopt.exhibits import plain
        from ftcopt.fitting.exhibits import headlines, log_sentences
        from ftcopt.fitting.result import REPORT, STUDY

        result = fitting.fit(opened, logs, ",".join(free or ()), columns=headers, progress=progress)
        result.save(path)
    # With --json, a person who watches must still see how the logs were read.
    tell = terminal.complain if as_json else terminal.say
    for log in result.summary["logs"]:
        tell(f"{log['name']}: {' '.join(log_sentences(log))}")
    if as_json:
        terminal.show_json(result.summary)
        return
    terminal.say()
    for table in headlines(result.summary):
        terminal.show_exhibit(plain(table))
    for warning in result.summary["warnings"]:
        terminal.say(f"Warning: {warning}")
    terminal.say(f"Study: {path / STUDY}")
    terminal.say(f"Report: {path / REPORT}")
