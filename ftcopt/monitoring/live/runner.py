"""Runs a monitor until its time is up, and keeps its folder up to date."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftcopt.errors import FtcoptError, InputError
from ftcopt.interrupts import interruptible, raise_if_interrupted
from ftcopt.monitoring.live.access import Access, checked_address
from ftcopt.monitoring.live.page import PAGE, render
from ftcopt.monitoring.live.record import claim
from ftcopt.monitoring.live.session import Session
from ftcopt.monitoring.live.settings import monitor_settings, require_asyncua, unit_seconds
from ftcopt.monitoring.live.status import REFRESH, status_of
from ftcopt.monitoring.runner import NAME
from ftcopt.monitoring.source import with_observer
from ftcopt.report.data.files import json_bytes
from ftcopt.report.data.folder import Folder, Location
from ftcopt.report.data.staging import replace_files
from ftcopt.report.results import Results, load_designs
from ftcopt.report.store import store
from ftcopt.study.study import Progress, Study

if TYPE_CHECKING:
    from ftcopt.monitoring.live.polling import Poller

# Seconds between two reports, unless an event calls for one.
REPORT_EVERY = 10.0
MONITORING = "Monitoring"


@interruptible()
def monitor(
    study: Study,
    url: str,
    out: Location,
    duration: float | None = None,
    *,
    on_event: Callable[[dict[str, Any]], None] | None = None,
    stop: threading.Event | None = None,
    progress: Progress | None = None,
) -> Results:
    """Run the study's observers and supervisor on the plant at an OPC UA ``url``, only reading.

    It keeps the folder ``out`` up to date, and calls ``on_event`` with each event. It ends after
    ``duration`` seconds, or once ``stop`` is set, with the latest samples as the result "replay".
    """
    address = checked_address(url)
    if duration is not None and not duration > 0:
        raise InputError("must be a positive number of seconds", "duration")
    if not study.plant.outputs:
        raise InputError("measures nothing, so there is nothing to monitor", "outputs", study.file)
    settings, _ = monitor_settings(study), unit_seconds(study)
    require_asyncua()
    from ftcopt.monitoring.live.polling import Poller

    access = Access.from_environment(address, settings)
    folder = Folder.for_study(out, study.name).path
    with contextlib.ExitStack() as stack:
        claim(folder, stack)
        stored, watched = load_designs(folder), with_observer(study)
        study.design(progress, stored), watched.design(progress, stored)
        session = Session(watched, settings, folder, on_event or (lambda _: None))
        publisher = Publisher(study, session, folder)
        poller = Poller(access, session.nodes, bool(settings.nodes), session.period)
        try:
            with poller:
                why = _watch(session, publisher, poller, duration, stop, progress)
        except BaseException as error:
            # Whatever has ended it, the folder should say so. Its cause matters more than that.
            with contextlib.suppress(Exception):
                publisher.close(_ending(error))
            raise
        results = publisher.close(why)
    if results is None:
        raise InputError(f"no sample was read: {session.link.reason}")
    return results


def _watch(
    session: Session,
    publisher: Publisher,
    poller: Poller,
    duration: float | None,
    stop: threading.Event | None,
    progress: Progress | None,
) -> str:
    begun = time.monotonic()
    while (elapsed := time.monotonic() - begun) < (duration or math.inf):
        raise_if_interrupted()
        if progress:
            progress(MONITORING, elapsed / duration if duration else None)
        if stop is not None and stop.is_set():
            return "it was told to"
        if (item := poller.take(0.1)) is not None:
            session.take(item, poller.now())
        if poller.idle:
            session.check_limits()
        publisher.keep_up(poller.now())
    return "its time is up"


def _ending(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "it was interrupted"
    if isinstance(error, FtcoptError):
        return str(error)
    return getattr(error, "strerror", None) or f"it met an unexpected {type(error).__name__}"


class Publisher:
    """Writes the page and a replay's files, each in a small share of the time."""

    def __init__(self, study: Study, session: Session, folder: Path) -> None:
        self._design, self._fingerprints = study.design(), study.fingerprints()
        self._session, self._folder, self._troubles = session, folder, dict[str, str]()
        # For each: when it was written, what that took, and how many events there were by then.
        self._written = dict.fromkeys(("page", "report"), (-math.inf, 0.0, 0))

    def keep_up(self, now: float) -> None:
        """Write what is due."""
        self._if_due("page", lambda: self._page(now), REFRESH, 3)
        if self._session.samples:
            self._if_due("report", self._report, REPORT_EVERY, 10)

    def _if_due(self, what: str, write: Callable[[], Any], every: float, pause: float) -> None:
        session, (then, cost, told) = self._session, self._written[what]
        begun, rest = time.monotonic(), max(pause * cost, 0.25)
        if begun - then < (rest if session.told > told else max(every, rest * (what != "page"))):
            return
        session.check_limits()
        told, work = session.told, time.thread_time()
        try:
            write()
            self._troubles.pop(what, None)
        except Exception as error:
            # Not even a spreadsheet that holds a file open may end the watch over the plant.
            raise_if_interrupted()
            if what not in self._troubles:
                session.tell("not-stored", f"the {what} cannot be written: {error}")
            self._troubles[what] = f"The {what} cannot be written: {error}"
        self._written[what] = time.monotonic(), time.thread_time() - work, told

    def _page(self, now: float, stopped: str = "") -> None:
        status = status_of(self._session, now, stopped)
        status["warnings"] += self._troubles.values()
        status["written"] = time.time()
        page = render(self._session, status)
        replace_files(self._folder, {"status.json": json_bytes(status), PAGE: page})

    def _report(self) -> Results:
        session = self._session
        result = session.record.result(session.study.design(), session.warnings)
        store(self._folder, self._design, {NAME: result}, self._fingerprints)
        return Results(self._design, {NAME: result}, self._fingerprints)

    def close(self, why: str) -> Results | None:
        """Say that the monitor has stopped. Returns the results, if any sample was read."""
        session = self._session
        try:
            session.check_limits()
            session.tell("stopped", f"the monitor has stopped: {why}")
        finally:
            self._page(time.time(), why)
            results = self._report() if session.samples else None
        return results
