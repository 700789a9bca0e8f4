"""The command that runs a study over recorded data."""

from __future__ import annotations

from typing import Annotated

import typer

from ftcopt.cli import shared, terminal

LISTED_EVENTS = 15


def replay(
    study: shared.StudyName,
    log: Annotated[str, typer.Argument(metavar="LOG", help="A CSV, xlsx or Parquet file.")],
    columns: shared.Columns = None,
    lowpass: Annotated[
        float | None,
        typer.Option("--lowpass", metavar="PERIOD", help="Filter out shorter periods, by FFT."),
    ] = None,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Run the observers and the supervisor over recorded data."""
    headers = shared.headers(columns)
    if lowpass is not None:
        overrides = [*(overrides or ()), f"replay.lowpass={lowpass}"]
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt.exhibits import Table, plain
        from ftcopt.monitoring import runner
        from ftcopt.report.results import load_designs
        from ftcopt.report.store import store

        results = runner.replay(opened, log, headers, progress, load_designs(path))
        progress("Writing the report", None)
        folder = store(path, results.design, results, results.fingerprints)
    result = results[runner.NAME]
    if not as_json:
        for exhibit in result.details["exhibits"]:
            if exhibit["title"] in ("The log", "Model fit"):
                terminal.show_exhibit(exhibit)
        rows = [[event[key] for key in ("time", "kind", "reason")] for event in result.events()]
        more = f"The report lists all {len(rows)}." if len(rows) > LISTED_EVENTS else ""
        if rows:
            titles = [opened.plant.label("t"), "event", "reason"]
            terminal.show_exhibit(plain(Table("Events", titles, rows[:LISTED_EVENTS], more)))
        else:
            terminal.say("No alarm and no decision.")
    shared.conclude(folder, results, as_json)
