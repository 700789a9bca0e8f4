"""The options and steps that several commands share."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ftcopt.cli import terminal
from ftcopt.errors import DesignError, InputError
from ftcopt.interrupts import raise_if_interrupted

if TYPE_CHECKING:
    from ftcopt.report.data.folder import Folder
    from ftcopt.study.study import Study

StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or the name of a built-in study.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder for results. Default: results/NAME."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the study. Repeatable."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="SIGNAL=HEADER",
        help="The header, number or tag of a signal or of t. Repeatable.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]


def headers(columns: list[str] | None) -> dict[str, str]:
    """The header of each signal that ``--column`` names."""
    pairs = [text.partition("=") for text in columns or ()]
    if not all(all(pair) for pair in pairs):
        raise InputError("needs SIGNAL=HEADER, such as level=LT101", "--column")
    return {signal.strip(): title for signal, _, title in pairs}


def open_study(name: str, overrides: list[str] | None) -> Study:
    """The study, with the changes of ``--set``."""
    from ftcopt.study.overrides import parse_override
    from ftcopt.study.study import load_study

    return load_study(name, dict(map(parse_override, overrides or [])))


@contextlib.contextmanager
def working_on(
    name: str, overrides: list[str] | None, out: Path | None
) -> Iterator[tuple[Study, Path, terminal.Progress]]:
    """Give the study, the folder for its results, and a progress callback.

    A folder that cannot take the results is refused before the work. If a design fails, what it had
    computed is stored, and the error says where.
    """
    with terminal.working() as progress:
        from ftcopt.report.data.folder import Folder

        study = open_study(name, overrides)
        path = Folder.for_study(out or _default_folder(study.name), study.name).path
        try:
            yield study, path, progress
        except DesignError as error:
            raise_if_interrupted()
            if error.partial is not None:
                try:
                    error.message += f" (the design so far is in {error.partial.save(path)})"
                except (OSError, InputError) as second:
                    error.message += f" (the design so far could not be stored: {second})"
            raise


def _default_folder(name: str) -> Path:
    from ftcopt.report.data.files import file_stem

    # A study's name, unlike a scenario's, may hold dots.
    ordinary = all(file_stem(part) == part for part in name.split(".")) and len(name) <= 60
    return Path("results", name if ordinary else file_stem(name))


def show_verdicts(folder: Folder, names: Collection[str]) -> None:
    """The table of these scenarios' verdicts, the warnings, and a word on stale results."""
    from ftcopt.report.data.text import (
        design_warnings,
        filled,
        outside_band,
        run_warnings,
        verdict_cells,
    )

    plant = folder.design.data["plant"] if folder.design else {}
    entries = {name: folder.entries[name] for name in names}
    rows = [{"scenario": name} | verdict_cells(entry, plant) for name, entry in entries.items()]
    if rows:
        columns = filled(rows)
        styles = ["" if entry["as_expected"] else "bold red" for entry in entries.values()]
        terminal.show_table(columns, [[row[key] for key in columns] for row in rows], styles)
    for name, entry in entries.items():
        if "not-recovered" not in entry.get("expect", ()) and (cause := outside_band(entry)):
            terminal.say(f"Not recovered: {name}: {cause}")
    designed = design_warnings(folder.design.data) if folder.design else ()
    for warning in (*designed, *run_warnings(entries)):
        terminal.say(f"Warning: {warning}")
    if stale := [name for name, entry in folder.entries.items() if entry["stale"]]:
        terminal.say(f"Stale, as the study has changed since they ran: {', '.join(stale)}")


def conclude(folder: Folder, names: Collection[str], as_json: bool) -> None:
    """Print the outcome of the scenarios just stored; exit with 1 if one is not as expected."""
    from ftcopt.report.store import REPORT

    if as_json:
        terminal.show_json(folder.summary)
    else:
        show_verdicts(folder, names)
        terminal.say(f"Report: {folder.path / REPORT}")
    if not all(folder.entries[name]["as_expected"] for name in names):
        raise typer.Exit(1)
