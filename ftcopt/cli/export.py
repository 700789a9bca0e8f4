"""The command that writes a study's control system or plant as C, or as an FMU."""

from __future__ import annotations

from typing import Annotated

import typer

from ftcopt.cli import shared, terminal


def export(
    study: shared.StudyName,
    to: Annotated[str, typer.Option("--to", metavar="c|fmu", help="C sources, or an FMU.")] = "c",
    scenario: Annotated[
        str | None,
        typer.Option(
            "--scenario",
            metavar="NAME",
            help="Take this scenario's noise, set points and changes to the study.",
        ),
    ] = None,
    plant: Annotated[
        bool, typer.Option("--plant", help="Export the plant, with its faults as inputs.")
    ] = False,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Write the observers, supervisor and controllers as C, or as an FMU."""
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt import deployment

        made = deployment.export(
            opened, path, to, scenario=scenario, plant=plant, progress=progress
        )
    if as_json:
        terminal.show_json(made)
        return
    for note in made["notes"]:
        terminal.say(note)
    for warning in made["warnings"]:
        terminal.say(f"Warning: {warning}")
    terminal.say(f"Written: {', '.join(str(path / name) for name in made['files'])}")
