"""What commands print. Users' text is never read as markup or as control codes."""

from __future__ import annotations

import contextlib
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from ftcopt.interrupts import raise_if_interrupted

Progress = Callable[[str, float | None], None]
MAX_ROWS = 60


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def say(line: str = "") -> None:
    """One line on standard output, never wrapped, so that a path can be copied."""
    sys.stdout.write(_printable(line) + "\n")


def complain(line: str) -> None:
    """One line on standard error, without the password of any URL in it."""
    line = re.sub(r"(opc\.\w+:/+).*@", r"\1...@", line)
    with contextlib.suppress(OSError):
        sys.stderr.write(_printable(line) + "\n")


def show_json(data: Any) -> None:
    """Strict JSON on standard output."""
    sys.stdout.write(json.dumps(data, indent=1, allow_nan=False) + "\n")


def show_table(
    columns: Sequence[str], rows: Sequence[Sequence[str]], styles: Sequence[str] = ()
) -> None:
    """A table of text, with a Rich style for each row. Only a terminal wraps its cells."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for column in columns:
        table.add_column(Text(_printable(column)), overflow="fold")
    for i, row in enumerate(rows):
        table.add_row(*(Text(_printable(c)) for c in row), style=styles[i] if styles else None)
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as capture:
        console.print(table)
    sys.stdout.writelines(line.rstrip() + "\n" for line in capture.get().splitlines())


def show_exhibit(exhibit: Mapping[str, Any], prefix: str = "") -> None:
    """A table of ftcopt.exhibits, as ``plain`` gives it. Charts are for the report."""
    from ftcopt.report.data.text import text

    if exhibit["type"] != "table" or not (exhibit["rows"] or exhibit["caption"]):
        return
    say(prefix + exhibit["title"])
    if rows := exhibit["rows"]:
        show_table(
            list(map(text, exhibit["columns"])), [list(map(text, r)) for r in rows[:MAX_ROWS]]
        )
    if len(rows) > MAX_ROWS:
        say(f"and {len(rows) - MAX_ROWS} more rows, which --json gives")
    if exhibit["caption"]:
        say(exhibit["caption"])
    say()


def prepare() -> None:
    """Let any text be printed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def working() -> Iterator[Progress]:
    """Give a progress callback, which shows on a terminal only.

    Meanwhile, whatever a library prints goes to standard error, so that ``--json`` stays clean.
    """
    with contextlib.ExitStack() as stack:
        sys.stdout.flush()
        with contextlib.suppress(OSError):
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            os.dup2(2, 1)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        show = stack.enter_context(_bar()) if sys.stderr.isatty() else None

        def progress(label: str, share: float | None) -> None:
            raise_if_interrupted()
            if show is not None:
                show(label, share)

        yield progress
        progress("", None)


@contextlib.contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    columns = bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False)
    with bars.Progress(
        *columns,
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        shown: dict[tuple[str, bool], bars.TaskID] = {}

        def show(label: str, share: float | None) -> None:
            if (key := (label, share is None)) not in shown:
                if shown:
                    bar.remove_task(shown.popitem()[1])
                shown[key] = bar.add_task(_printable(label), total=None if share is None else 1)
            bar.update(shown[key], completed=share)

        show("Loading", None)
        yield show
