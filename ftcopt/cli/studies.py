"""The commands that help to find, write and check a study."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ftcopt.cli import shared, terminal
from ftcopt.errors import located


def list_studies(as_json: shared.AsJson = False) -> None:
    """List the built-in studies."""
    from ftcopt.study import files

    studies = files.list_studies()
    if as_json:
        terminal.show_json({"format": 1, "studies": studies})
        return
    width = max(map(len, studies), default=0)
    for name, description in studies.items():
        terminal.say(f"{name:{width}}  {description}".rstrip())


def check(
    study: shared.StudyName,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
    certificate: Annotated[
        Path | None,
        typer.Option("--certificate", metavar="FILE", help="Recheck the one in this design.json."),
    ] = None,
) -> None:
    """Validate a study; show what can be controlled and diagnosed."""
    with terminal.working():
        from ftcopt.cli.inspection import inspect_study

        found = inspect_study(opened := shared.open_study(study, overrides))
        if certificate is not None:
            from ftcopt.report.data.files import read_json
            from ftcopt.study.certified import recheck

            with located(file=str(certificate)):
                recheck(opened.parts, read_json(certificate, {}))
            found["certificate"] = "holds"
    if as_json:
        terminal.show_json(found)
        return
    for exhibit in found["exhibits"]:
        terminal.show_exhibit(exhibit, f"{exhibit['part']}: " if "part" in exhibit else "")
    for warning in found["warnings"]:
        terminal.say(f"Warning: {warning}")
    if certificate is not None:
        terminal.say(f"The certificate in {certificate} holds for this study.")
    terminal.say(f"{found['name']} is a valid study. Scenarios: {', '.join(found['scenarios'])}")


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
