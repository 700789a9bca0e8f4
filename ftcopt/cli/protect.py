"""The command that finds the failure modes and designs the protection."""

from __future__ import annotations

import typer

from ftcopt.cli import shared, terminal

_STYLES = {"bad": "bold red", "warn": "yellow", "plain": "dim"}


def protect(
    study: shared.StudyName,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """List the failure modes, time each, and design the protection."""
    with shared.working_on(study, overrides, out) as (opened, path, progress):
        from ftcopt.exhibits import plain
        from ftcopt.protection import exhibits, runner
        from ftcopt.protection.result import REPORT, SHEET, STUDY, check_target

        check_target(path, opened.file)
        found = runner.protect(opened, progress=progress)
        found.save(path)
    summary = found.summary
    if as_json:
        terminal.show_json(summary)
    else:
        table = exhibits.modes_table(summary)
        tones = (exhibits.result_of(entry)[1] for entry in found.modes.values())
        terminal.show_table(table.columns, table.rows, [_STYLES.get(tone, "") for tone in tones])
        terminal.say(table.caption)
        terminal.say()
        for more in (exhibits.scheme_table, exhibits.comparison_table, exhibits.advice_table):
            terminal.show_exhibit(plain(more(summary)))
        terminal.say(exhibits.headline(summary))
        for heading, key in (("Note", "notes"), ("Warning", "warnings")):
            for sentence in summary[key]:
                terminal.say(f"{heading}: {sentence}")
        for heading, name in (("Study", STUDY), ("Spreadsheet", SHEET), ("Report", REPORT)):
            terminal.say(f"{heading}: {path / name}")
    if not summary["as_expected"]:
        raise typer.Exit(1)
