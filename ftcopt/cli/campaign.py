"""The command that sweeps faults."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Annotated

import typer

from ftcopt.cli import shared, terminal
from ftcopt.errors import InputError


def campaign(
    study: shared.StudyName,
    runs: Annotated[
        int | None, typer.Option("--runs", metavar="N", min=1, help="The runs of each design.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option("--seed", metavar="N", min=0, help="Seeds samples and noise.")
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            "--workers",
            metavar="N",
            help="Worker processes; 0 for none, to debug. Default: one for each core.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    ] = None,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            "--compare", metavar="STUDY", help="Put this study to the same faults. Repeatable."
        ),
    ] = None,
    refine: Annotated[
        bool | None,
        typer.Option("--refine/--no-refine", help="Search for worst cases and bisect the borders."),
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the campaign in the folder; do not resume.")
    ] = False,
    row: Annotated[
        int | None,
        typer.Option("--row", metavar="RUN", help="Only rerun this row, as an ordinary scenario."),
    ] = None,
    unaided: Annotated[
        bool, typer.Option("--unaided", help="With --row: leave out the supervisor.")
    ] = False,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Sweep faults and map which ones the design survives."""
    if unaided and row is None:
        raise InputError("needs --row; a campaign runs without the supervisor anyway", "--unaided")
    if restart and row is not None:
        raise InputError("would discard the row that --row asks for; give one of them", "--restart")
    working = shared.working_on(study, overrides, out)
    with _resumable(row is None), working as (opened, path, progress):
        from ftcopt.campaign import run_campaign
        from ftcopt.campaign.exhibits import HEADLINES
        from ftcopt.campaign.runner import SWEEP, rerun
        from ftcopt.report.store import REPORT, store

        others = [shared.open_study(name, None) for name in compare or ()]
        if row is not None:
            result, changed = rerun(opened, path, row, not unaided, others, progress)
            folder = store(path / result.name, result.design, {result.name: result})
        else:
            found = run_campaign(
                opened,
                path,
                runs=runs,
                seed=seed,
                workers=workers,
                scheduler=scheduler,
                compare=others,
                refine=refine,
                restart=restart,
                progress=progress,
            )
    if row is not None:
        if changed:
            terminal.complain(f"Note: the study has changed since the campaign: {changed}")
        if not as_json:
            terminal.say(result.summary["description"])
        shared.conclude(folder, [result.name], as_json)
        return
    if as_json:
        terminal.show_json({"format": 1, "name": opened.name, **found.summary})
    else:
        for exhibit in found.exhibits:
            if exhibit["title"] in HEADLINES:
                terminal.show_exhibit(exhibit)
        terminal.say(f"Rows: {path / SWEEP}")
        terminal.say(f"Report: {path / REPORT}")
    if not found.summary["as_expected"]:
        raise typer.Exit(1)


@contextlib.contextmanager
def _resumable(sweeping: bool) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if sweeping:
            terminal.complain("The rows are kept. To resume, run this again without --restart.")
        raise
