"""The commands that help to write a study."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ftcopt.cli import terminal


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study file to write.")],
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="STUDY", help="Copy this study instead of the template."),
    ] = None,
) -> None:
    """Write a commented study that runs as it is. Never overwrites."""
    from ftcopt.cli.template import new_study

    terminal.say("Wrote " + ", ".join(map(str, new_study(file, source))))
    terminal.say(f"Next: ftcopt run {file}")


def schema() -> None:
    """Print the JSON Schema of study files, for an editor's completion."""
    from ftcopt.cli.schema import study_schema

    terminal.show_json(study_schema())
