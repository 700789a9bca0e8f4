"""A connection to an OPC UA server that cannot write."""

from __future__ import annotations

import asyncio
import contextlib
import datetime
import logging
import math
import os
from collections.abc import Sequence
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies

from ftcopt.errors import InputError
from ftcopt.monitoring.live.access import PREFIX, Access
from ftcopt.monitoring.live.samples import DATE, Value
from ftcopt.monitoring.live.settings import NODE

# All that may be asked of the server. None of it changes a value or calls a method.
PERMITTED = (
    ua.OpenSecureChannelRequest,
    ua.CloseSecureChannelRequest,
    ua.GetEndpointsRequest,
    ua.CreateSessionRequest,
    ua.ActivateSessionRequest,
    ua.CloseSessionRequest,
    ua.ReadRequest,
)
THREAD = "ftcopt-opcua"
# Seconds: for an answer, and until the server drops the session of a monitor that was killed.
TIMEOUT, SESSION = 10.0, 60.0
MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_REFUSALS = ("BadUser", "BadIdentity", "BadCertificate", "BadSecurity", "BadApplicationSignature")


class Refused(InputError):
    """Trying again will not help until somebody changes something."""


class Forbidden(RuntimeError):
    """A request that is not among the ``PERMITTED``."""


def _from_elsewhere(record: logging.LogRecord) -> bool:
    return record.threadName != THREAD


def _silence() -> None:
    """At its debug level asyncua logs each request, with the user's name and password."""
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if name.startswith("asyncua") and isinstance(logger, logging.Logger):
            logger.addFilter(_from_elsewhere)


class ReadOnlyClient(Client):
    """Refuses all but the ``PERMITTED`` requests where they would be put on the wire."""

    def __init__(self, access: Access) -> None:
        super().__init__(access.url, TIMEOUT, watchdog_intervall=SESSION)
        self.name = self.description = "ftcopt monitor"
        self.application_uri, self.session_timeout = access.application, int(1000 * SESSION)
        self._signed_only = access.security == "sign"
        _silence()

    async def connect_socket(self) -> None:
        await super().connect_socket()
        _silence()
        protocol: Any = self.uaclient.protocol
        send = protocol._send_request

        def checked(request: Any, *more: Any, **named: Any) -> Any:
            if type(request) not in PERMITTED:
                raise Forbidden(f"the monitor only reads, and sends no {type(request).__name__}")
            token = getattr(getattr(request, "Parameters", None), "UserIdentityToken", None)
            readable = getattr(token, "Password", None) and not token.EncryptionAlgorithm  # type: ignore[union-attr]
            if readable and self._signed_only:
                raise Refused('the server wants the password readable; set security = "encrypt"')
            return send(request, *more, **named)

        protocol._send_request = checked


def node_id(text: str, namespaces: Sequence[str]) -> Any:
    """The node that a study names; the null node, which is Bad, in an unknown namespace."""
    index, uri, name = NODE.fullmatch(text).groups()  # type: ignore[union-attr]
    if uri is not None and uri not in namespaces:
        return ua.NodeId()
    number = int(index or 0) if uri is None else namespaces.index(uri)
    try:
        # A name may hold semicolons, at which asyncua would split it.
        found = ua.NodeId(name[2:], number) if name[0] == "s" else None
        found = found or ua.NodeId.from_string(f"ns={number};{name}")
        found.to_binary()
    except Exception:
        raise Refused(f"{text[:80]!r} is not a node", "monitor.nodes") from None
    return found


class Connection:
    """One session, which is not repaired: after any failure, make another."""

    def __init__(self, access: Access) -> None:
        self._access, self._client = access, ReadOnlyClient(access)
        self.namespaces: list[str] = []

    async def open(self) -> None:
        """Connect and log in. Only the server whose certificate was given is accepted."""
        access, client = self._access, self._client
        if access.user:
            client.set_user(access.user)
            client.set_password(access.password)
        if secure := access.security != "none":
            await _check_offer(access)
            await client.set_security(
                _policy(access),
                access.certificate,
                access.key,
                server_certificate=access.server_certificate,
                mode=MODES[access.security],
            )
        try:
            await client.connect()
        except Refused:
            raise
        except Exception as error:
            if not (secure or isinstance(error, ConnectionRefusedError)):
                await _check_offer(access)
            if cause(error).startswith(_REFUSALS):
                remedy = f"check the {PREFIX} variables, and that it trusts the certificate"
                raise Refused(f"the server refuses access ({cause(error)}); {remedy}") from None
            raise
        listing = await self._read([ua.NodeId(ua.ObjectIds.Server_NamespaceArray)])
        self.namespaces = list(listing[0].Value.Value or ())

    async def _read(self, nodes: Sequence[Any]) -> list[Any]:
        wanted = [ua.ReadValueId(NodeId=n, AttributeId=ua.AttributeIds.Value) for n in nodes]
        both = ua.TimestampsToReturn.Both
        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=both, NodesToRead=wanted)
        return await self._client.uaclient.read(request)

    async def read(self, nodes: Sequence[Any]) -> list[Value]:
        """The nodes' values with their quality, from one request."""
        return [_value(item) for _, item in zip(nodes, await self._read(nodes), strict=True)]

    async def close(self) -> None:
        """End the session, or leave it if the server does not answer."""
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), 2)
        with contextlib.suppress(Exception):
            self._client.disconnect_socket()


def _policy(access: Access) -> Any:
    name = "None" if access.security == "none" else access.policy
    return getattr(security_policies, f"SecurityPolicy{name}")


async def _check_offer(access: Access) -> None:
    """Refuse a server whose offer does not fit, since it would just not answer."""
    try:
        offered = await ReadOnlyClient(access).connect_and_get_server_endpoints()
    except Exception:
        return
    wanted = MODES.get(access.security, ua.MessageSecurityMode.None_), _policy(access).URI
    fitting = [each for each in offered if (each.SecurityMode, each.SecurityPolicyUri) == wanted]
    if offered and not fitting:
        asked = f"{access.security} {access.policy}".strip()
        raise Refused(f"the server does not offer the security '{asked}'; see [monitor] security")
    shown = [each.ServerCertificate or b"" for each in fitting]
    if shown and not any(each.startswith(access.server_certificate) for each in shown):
        raise Refused(f"the server's certificate is not the one in {PREFIX}SERVER_CERTIFICATE")


def _value(item: Any) -> Value:
    """Only Good counts. asyncua's own readers would let an Uncertain value through."""
    stamp = item.SourceTimestamp or item.ServerTimestamp
    seconds = stamp.timestamp() if stamp is not None and stamp.year > 1601 else None
    if item.StatusCode is not None and (severity := item.StatusCode.value >> 30):
        # The lower half holds flags, with which a code has no name.
        name = ua.StatusCode(item.StatusCode.value & 0xFFFF0000).name
        word = "Uncertain" if severity == 1 else "Bad"
        return Value(math.nan, name if name.startswith(word) else word, seconds)
    value = None if item.Value is None else item.Value.Value
    if isinstance(value, datetime.datetime):
        return Value(math.nan, DATE, value.timestamp())
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Value(math.nan, "Bad: not a finite number", seconds)
    return Value(float(value), "", seconds)


def cause(error: BaseException) -> str:
    """A failure in words that are ours or the system's, so that none repeats a credential."""
    if isinstance(error, Refused):
        return str(error)
    if isinstance(error, ua.UaStatusCodeError):
        return ua.StatusCode(error.code).name
    if isinstance(error, TimeoutError):
        return f"no answer within {TIMEOUT:g} s"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "the host is not known"
    return "it was closed" if isinstance(error, ConnectionError) else type(error).__name__
