"""The commands that watch a plant over OPC UA, and that stand in for one."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import signal
import sys
import threading
from typing import Annotated, Any

import typer

from ftcopt.cli import shared, terminal
from ftcopt.errors import InputError, listed


def monitor(
    study: shared.StudyName,
    url: Annotated[str, typer.Argument(metavar="URL", help="Such as opc.tcp://HOST:4840.")],
    duration: Annotated[
        float | None,
        typer.Option("--duration", metavar="SECONDS", help="Stop after this. Default: never."),
    ] = None,
    out: shared.Out = None,
    overrides: shared.Overrides = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each event as a line of JSON, and nothing else.")
    ] = False,
) -> None:
    """Run the observers and the supervisor on a live plant, over OPC UA. It only reads."""
    from ftcopt.monitoring.live.access import checked_address

    checked_address(url)
    output, stop = sys.stdout, threading.Event()
    with contextlib.ExitStack() as watching, contextlib.ExitStack() as preparing:
        opened, path, progress = preparing.enter_context(shared.working_on(study, overrides, out))
        from ftcopt.monitoring.live import page, runner
        from ftcopt.report.data.folder import Folder

        @functools.cache
        def begin() -> None:
            """The events take the place of the progress bar."""
            preparing.close()
            if not as_json:
                terminal.say(f"Status: {path / page.PAGE}")
            watching.enter_context(contextlib.redirect_stdout(sys.stderr))
            if threading.current_thread() is threading.main_thread():
                # A service manager ends a program in this way, which is an orderly end here.
                before = signal.signal(signal.SIGTERM, lambda *_: stop.set())
                watching.callback(signal.signal, signal.SIGTERM, before)

        def report(label: str, share: float | None) -> None:
            begin() if label == runner.MONITORING else progress(label, share)

        def show(event: dict[str, Any]) -> None:
            words = f"{event['stamp']}  t = {event['time']:.6g}  {event['kind']}: {event['reason']}"
            with contextlib.redirect_stdout(output):
                terminal.say(json.dumps({"format": 1} | event) if as_json else words)
            output.flush()

        results = runner.monitor(
            opened, url, path, duration, on_event=show, stop=stop, progress=report
        )
    if not as_json:
        shared.conclude(Folder.read(path), results, False)
    elif not all(result.summary["as_expected"] for result in results.values()):
        raise typer.Exit(1)


def serve(
    study: shared.StudyName,
    scenario: Annotated[
        str | None,
        typer.Option("--scenario", metavar="NAME", help="Needed if the study has several."),
    ] = None,
    port: Annotated[
        int, typer.Option("--port", min=0, max=65535, metavar="PORT", help="Default: a free one.")
    ] = 0,
    speed: Annotated[
        float, typer.Option("--speed", metavar="FACTOR", help="Times faster than the plant.")
    ] = 1.0,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Give the next sample whenever the monitor asks.")
    ] = False,
    start: Annotated[
        float, typer.Option("--start", metavar="TIME", help="Begin at this time of the scenario.")
    ] = 0.0,
    overrides: shared.Overrides = None,
    as_json: shared.AsJson = False,
) -> None:
    """Serve a simulated scenario over OPC UA on this machine, to try the monitor on."""
    if not 0 < speed < math.inf:
        raise InputError("must be a positive number", "--speed")
    with terminal.working() as progress:
        from ftcopt.monitoring.live.settings import require_asyncua, unit_seconds

        require_asyncua()
        from ftcopt.monitoring.live import server

        opened = shared.open_study(study, overrides)
        if scenario is None and len(opened.scenarios) > 1:
            raise InputError(f"is needed; choose from {listed(opened.scenarios, 20)}", "--scenario")
        pace, name = speed / unit_seconds(opened), scenario or next(iter(opened.scenarios))
        result = opened.simulate(name, progress)
        stage = server.Stage(server.served_columns(opened, result), start)

    def ready(url: str) -> None:
        if as_json:
            terminal.say(json.dumps({"format": 1, "url": url, "scenario": name}))
        else:
            seconds = (result["t"][-1] - start) / pace
            how = "a sample for each read" if lockstep else f"which takes {seconds:.4g} s"
            terminal.say(f"Serving {name} at {url}, {how}. It begins when a client connects.")
        sys.stdout.flush()

    server.serve(stage, port, None if lockstep else pace, ready)
