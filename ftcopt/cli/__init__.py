"""The command line. Heavy libraries are imported only inside the command that needs them."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import ftcopt
from ftcopt.cli import studies, terminal
from ftcopt.errors import FtcoptError
from ftcopt.interrupts import interruptible

# Each command, with its module and its function, in the order of the help.
COMMANDS = [
    ("list", "studies", "list_studies"),
    ("new", "studies", "new"),
    ("check", "studies", "check"),
    ("protect", "protect", "protect"),
    ("design", "running", "design"),
    ("run", "running", "run"),
    ("campaign", "campaign", "campaign"),
    ("replay", "replay", "replay"),
    ("export", "export", "export"),
    ("monitor", "monitor", "monitor"),
    ("serve", "monitor", "serve"),
    ("fit", "fit", "fit"),
    ("report", "reports", "report"),
    ("schema", "studies", "schema"),
]
BAD_INPUT, INTERNAL_ERROR, INTERRUPTED, BROKEN_PIPE = 2, 70, 130, 141


def _version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"ftcopt {ftcopt.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fault-tolerant control of process plants: design safe sets, simulate faults, report.

    Exit status: 0 done and as expected, 1 a verdict differs from what the study expects, 2 bad
    input, 3 the design has no solution.
    """


def _dispatch(arguments: list[str]) -> None:
    if arguments == ["list"]:
        # Typer imports pydantic to read any command's options, which would double the wait.
        studies.list_studies()
        return
    # Help in plain text, since Rich's takes longer to import than all the rest.
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name, module, function in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"ftcopt.cli.{module}"), function))
    command = typer.main.get_command(app)
    # Typer's own main would turn a broken pipe into status 1, which here is a verdict.
    with command.make_context("ftcopt", arguments or ["--help"]) as context:
        command.invoke(context)


def _explained(error: BaseException) -> tuple[int, str]:
    """The exit status and the message for whatever ended a command."""
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted"
    if isinstance(error, FtcoptError):
        return error.exit_status, str(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return BAD_INPUT, f"{place}{error.strerror or error}; mend that and try again"
    if isinstance(error, MemoryError) or "bad_alloc" in str(error):
        return BAD_INPUT, "out of memory; shorten the run or lengthen sample_time"
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "ftcopt")
        return BAD_INPUT, f"{error.format_message()} See '{command} --help'."
    return INTERNAL_ERROR, (
        f"unexpected {type(error).__name__}: {str(error)[:300]}; "
        "set FTCOPT_DEBUG=1 to see where it arose"
    )


def _status(arguments: list[str]) -> int:
    try:
        try:
            with interruptible():
                _dispatch(arguments)
        finally:
            sys.stdout.flush()
    except typer.Exit as end:
        return end.exit_code
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("FTCOPT_DEBUG"):
            raise
        status, message = _explained(error)
        terminal.complain(f"error: {message}")
        return status
    return 0


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, by default that of ``sys.argv``, and exit with its status."""
    terminal.prepare()
    sys.exit(_status(list(sys.argv[1:] if arguments is None else arguments)))
