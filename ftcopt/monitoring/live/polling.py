"""Reads the plant at every sample, in a thread of its own so that no report delays a reading."""

from __future__ import annotations

import asyncio
import contextlib
import math
import queue
import threading
import time
from collections.abc import Mapping
from typing import Self

from ftcopt.errors import InputError, listed
from ftcopt.monitoring.live.access import Access
from ftcopt.monitoring.live.client import THREAD, Connection, Refused, cause, node_id
from ftcopt.monitoring.live.samples import DATE, Link, Sample, Value
from ftcopt.monitoring.live.settings import CLOCK, SIMULATION

SERVER_TIME = "i=2258"
# Seconds between attempts: at first, at most, and after a refusal, for fear of a lockout.
FIRST_RETRY, LAST_RETRY, AFTER_REFUSAL = 0.25, 5.0, 60.0
# However long a sample is, the connection is tried after so many seconds.
PROBE = 2.0
# The samples that may wait: of a plant, and of a simulation, which is then not read.
BACKLOG, SIMULATED_BACKLOG = 10_000, 500
NO_NODES = 'is missing; give the node of each output and input, as in level = "ns=2;s=LT101"'


class Poller:
    """Gives a :class:`Sample` every ``period`` seconds, and a :class:`Link` when that changes.

    Unless the nodes are ``named`` by the study, the server must be ``ftcopt serve``.
    """

    def __init__(self, access: Access, nodes: Mapping[str, str], named: bool, period: float):
        self._access, self._nodes, self._named, self._period = access, nodes, named, period
        self._items: queue.SimpleQueue[Sample | Link | BaseException] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=THREAD, daemon=True)
        self._ending, self._has_read = threading.Event(), False
        self._link: Link | None = None
        self._anchor, self._shown, self._ahead = time.time() - time.monotonic(), math.nan, 0.0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join(5)

    def now(self) -> float:
        """The POSIX time. It follows a clock that is put forward, but never runs backwards."""
        steady = time.monotonic()
        if (anchor := time.time() - steady) > self._anchor + 5:
            self._anchor = anchor
        return self._anchor + steady

    @property
    def idle(self) -> bool:
        """Whether nothing waits to be taken."""
        return self._items.empty()

    def take(self, timeout: float) -> Sample | Link | None:
        """The next item, if one comes in time. Raises what makes the first connection hopeless."""
        try:
            item = self._items.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(item, BaseException):
            raise item
        return item

    def _work(self) -> None:
        try:
            asyncio.run(self._until_ended())
        except Exception as error:
            self._items.put(error)

    async def _until_ended(self) -> None:
        # asyncua's own tasks fail with a connection, which is reported here.
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        task = asyncio.create_task(self._keep_connected())
        while not (self._ending.is_set() or task.done()):
            await asyncio.wait([task], timeout=0.1)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    async def _keep_connected(self) -> None:
        wait = FIRST_RETRY
        while not self._ending.is_set():
            connection = Connection(self._access)
            try:
                await connection.open()
                await self._poll(connection)
            except Exception as error:
                if not self._has_read and isinstance(error, Refused):
                    raise InputError(error.message, error.key) from None
                if not (self._has_read or self._named):
                    absent = f"no `ftcopt serve`, which needs none, answers ({cause(error)})"
                    raise InputError(f"{NO_NODES}; {absent}", "monitor.nodes") from None
                wait = FIRST_RETRY if self._link and self._link.connected else 2 * wait
                wait = AFTER_REFUSAL if isinstance(error, Refused) else min(wait, LAST_RETRY)
                if self._link is None or self._link.connected or isinstance(error, Refused):
                    self._tell(Link(False, f"no connection to {self._access.url}: {cause(error)}"))
            finally:
                await connection.close()
            await asyncio.sleep(wait)

    def _tell(self, link: Link) -> None:
        if link != self._link:
            self._items.put(link)
        self._link = link

    async def _poll(self, connection: Connection) -> None:
        simulated = SIMULATION in connection.namespaces
        if not (simulated or self._named):
            raise Refused(NO_NODES, "monitor.nodes")
        names = [*self._nodes.values(), SERVER_TIME, *[CLOCK] * simulated]
        nodes = [node_id(name, connection.namespaces) for name in names]
        due = renewed = time.monotonic()
        last: float | None = None
        while not self._ending.is_set():
            wanted, before = time.monotonic() >= due, self.now()
            found = await connection.read(nodes)
            after, now = self.now(), time.monotonic()
            values = dict(zip(self._nodes, found, strict=False))
            self._greet(values, simulated)
            server = self._server_time(found[len(values)], after)
            clock = found[-1].number if simulated else None
            sample = Sample(values, (before + after) / 2, server, after - before, clock)
            if clock is not None:
                if clock != last and math.isfinite(clock):
                    self._items.put(sample)
                    last, renewed = clock, now
                # A simulation runs at any speed, so it is read more often the sooner it moves.
                due = now + min((now - renewed) / 4 + 0.001, 0.25)
                while self._items.qsize() > SIMULATED_BACKLOG:
                    await asyncio.sleep(0.01)
            elif wanted:
                if self._items.qsize() < BACKLOG:
                    self._items.put(sample)
                due += self._period * max(math.ceil((now - due) / self._period + 0.25), 1)
            await asyncio.sleep(min(max(due - time.monotonic(), 0) + 1e-4, PROBE))

    def _greet(self, values: Mapping[str, Value], simulated: bool) -> None:
        absent = [name for name, value in values.items() if value.status.startswith("BadNodeId")]
        if absent and not self._has_read:
            nodes = listed(f"{self._nodes[name]} (for {name})" for name in absent)
            raise Refused(f"the server has no node {nodes}", "monitor.nodes")
        self._has_read = True
        how = {"none": "neither signed nor encrypted", "sign": "signed"}.get(self._access.security)
        reason = f"connected to {self._access.url}, {how or 'signed and encrypted'}"
        self._tell(Link(True, reason + "; it is a simulation" * simulated))

    def _server_time(self, shown: Value, now: float) -> float:
        """Ages go by the server's clock. That may tick only now and then, or hang."""
        if shown.status == DATE and shown.stamp not in (None, self._shown):
            self._shown, self._ahead = shown.stamp, shown.stamp - now
        return now + self._ahead
