"""Serves a simulated scenario over OPC UA, to this machine only and for reading only."""

from __future__ import annotations

import asyncio
import datetime
import logging
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.interrupts import raise_if_interrupted
from ftcopt.monitoring.live.client import node_id
from ftcopt.monitoring.live.settings import CLOCK, NODE, SIMULATION, monitor_settings, nodes_of
from ftcopt.report.results import Result
from ftcopt.study.study import Study

HOST = "127.0.0.1"
# The seconds for which the last sample is served.
LINGER = 1.0


def served_columns(study: Study, result: Result) -> dict[str, Array]:
    """What a plant's server would show of a run, by node."""
    plant, times = study.plant, result["t"]
    point = plant.operating_point
    steady = dict(zip(plant.outputs, plant.measure(point.x), strict=True)) | point.values
    columns = {CLOCK: times}
    for name, node in nodes_of(study, monitor_settings(study)).items():
        found = [
            key for key in (f"{name}.measured", f"{name}.command", name) if key in result.columns
        ]
        resting = steady[name.partition(".")[0]] if "." in name else 0.0
        columns[node] = result[found[0]] if found else np.full(len(times), resting)
    return columns


class Stage:
    """Shows one row of ``columns`` at a time, from the first at or after ``start``."""

    def __init__(self, columns: Mapping[str, Array], start: float) -> None:
        self._times, self._columns = columns[CLOCK], columns
        self.row = int(np.searchsorted(self._times, start * (1 - 1e-12)))
        if self.row == len(self._times):
            raise InputError(f"is after the scenario's end, {self._times[-1]:g}", "--start")
        self._nodes: list[Any] = []
        self._ended = False

    async def open(self, port: int) -> str:
        """Listen, on a free port if it is 0. Returns the URL."""
        self._server = server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{HOST}:{port}")
        server.set_server_name("ftcopt simulation")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        uris = [found[2] for node in self._columns if (found := NODE.fullmatch(node)) and found[2]]
        for uri in (SIMULATION, *uris):
            await server.register_namespace(uri)
        namespaces = await server.get_namespace_array()
        for text in self._columns:
            self._nodes.append(node := node_id(text, namespaces))
            name = ua.QualifiedName(str(node.Identifier), node.NamespaceIndex)
            try:
                await server.nodes.objects.add_variable(node, name, 0.0)
            except ua.UaStatusCodeError:
                raise InputError(
                    f"{text} is a node of the server itself", "monitor.nodes"
                ) from None
        await self._show(self.row)
        try:
            await server.start()
        except OSError as error:
            cause = f"{port} cannot be used ({error.strerror}); choose another"
            raise InputError(cause, "--port") from None
        return f"opc.tcp://{HOST}:{server.bserver.port}"

    async def _show(self, row: int) -> None:
        # Nothing here waits, so no reader sees half a row.
        self.row, now = row, datetime.datetime.now(datetime.UTC)
        for node, column in zip(self._nodes, self._columns.values(), strict=True):
            good = math.isfinite(number := float(column[row]))
            status = ua.StatusCode(ua.StatusCodes.Good if good else ua.StatusCodes.BadSensorFailure)
            value = ua.DataValue(ua.Variant(number), status, now, ServerTimestamp=now)
            await self._server.write_attribute_value(node, value)

    async def _after_read(self, event: Any, _: Any) -> None:
        asked = (item.NodeId for item in event.request_params.NodesToRead)
        if event.is_external and self._nodes[0] in asked:
            self._ended = self.row + 1 == len(self._times)
            await self._show(min(self.row + 1, len(self._times) - 1))

    async def play(self, pace: float | None) -> None:
        """From the first client on, advance ``pace`` in a second; if None, a row for each read."""
        if pace is None:
            self._server.subscribe_server_callback(CallbackType.PostRead, self._after_read)
        first, begun = self._times[self.row], time.monotonic()
        playing = False
        while not self._ended:
            raise_if_interrupted()
            wait, playing = 0.05, playing or bool(self._server.iserver.asyncio_transports)
            if pace is None or not playing:
                begun = time.monotonic()
            else:
                now = first + (time.monotonic() - begun) * pace
                if (row := int(np.searchsorted(self._times, now, "right")) - 1) > self.row:
                    await self._show(row)
                self._ended = row + 1 == len(self._times)
                wait = 0 if self._ended else min((self._times[row + 1] - now) / pace, 0.5)
            await asyncio.sleep(wait)
        await asyncio.sleep(LINGER)

    async def close(self) -> None:
        """Stop listening."""
        await self._server.stop()


def serve(stage: Stage, port: int, pace: float | None, ready: Callable[[str], None]) -> None:
    """Play ``stage`` to its end. ``ready`` is called with the URL."""

    async def run() -> None:
        url = await stage.open(port)
        try:
            ready(url)
            await stage.play(pace)
        finally:
            await stage.close()

    # It would warn of a server without security, and print a traceback for a port in use.
    logger = logging.getLogger("asyncua")
    before = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        asyncio.run(run())
    finally:
        logger.setLevel(before)
