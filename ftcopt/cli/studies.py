"""The commands that look at studies and store nothing."""

from __future__ import annotations

from ftcopt.cli import shared, terminal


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
    study: shared.StudyName, overrides: shared.Overrides = None, as_json: shared.AsJson = False
) -> None:
    """Validate a study; show what can be controlled and diagnosed."""
    with terminal.working():
        from ftcopt.cli.inspection import inspect_study

        found = inspect_study(shared.open_study(study, overrides))
    if as_json:
        terminal.show_json(found)
        return
    for exhibit in found["exhibits"]:
        terminal.show_exhibit(exhibit, f"{exhibit['part']}: " if "part" in exhibit else "")
    for warning in found["warnings"]:
        terminal.say(f"Warning: {warning}")
    terminal.say(f"{found['name']} is a valid study. Scenarios: {', '.join(found['scenarios'])}")
