"""Where the server is, and the credentials for it. No message here repeats a value."""

from __future__ import annotations

import datetime
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError
from ftcopt.monitoring.live.settings import Monitoring

PREFIX = "FTCOPT_OPCUA_"
_ADDRESS = re.compile(r"opc\.tcp://([\w.-]+|\[[0-9a-fA-F:.]+\])(?::([0-9]{1,5}))?(/[\w./~%:-]*)?")


def checked_address(url: str) -> str:
    """``url`` with its port, if it is an address and nothing more."""
    if "@" in url:
        raise InputError(
            f"holds a user name or password, which every user of this machine can see there; take "
            f"it out, and set {PREFIX}USER and {PREFIX}PASSWORD_FILE",
            "URL",
        )
    found = _ADDRESS.fullmatch(url)
    if not found or not 0 < int(found[2] or 1) < 2**16:
        raise InputError("must look like opc.tcp://HOST:PORT or opc.tcp://HOST:PORT/PATH", "URL")
    return f"opc.tcp://{found[1]}:{found[2] or 4840}{found[3] or ''}"


@dataclass(frozen=True, repr=False)
class Access:
    """All that a connection needs. Certificates and the key are in DER."""

    url: str
    security: str = "none"
    policy: str = ""
    user: str = ""
    password: str = ""
    certificate: bytes = b""
    key: bytes = b""
    server_certificate: bytes = b""
    application: str = "urn:ftcopt:monitor"

    @classmethod
    def from_environment(cls, url: str, settings: Monitoring) -> Access:
        """Read the credentials. Where there are any, security is off only if the study says so."""
        user, password = _secret("USER"), _secret("PASSWORD")
        if password and not user:
            raise InputError("is not set, though a password is", PREFIX + "USER")
        files = ("CERTIFICATE", "KEY", "SERVER_CERTIFICATE")
        missing = [PREFIX + name for name in files if not os.environ.get(PREFIX + name)]
        security = settings.security or ("encrypt" if user or len(missing) < 3 else "none")
        if security == "none":
            return cls(url, user=user, password=password)
        if missing:
            raise InputError(
                f"a secure connection needs a file's name in {' and '.join(missing)}. To do "
                'without, which may send a password readably, set monitor.security = "none"'
            )
        from cryptography import x509
        from cryptography.hazmat.primitives import serialization as forms

        own, server, key = _certificate("CERTIFICATE"), _certificate("SERVER_CERTIFICATE"), _key()
        if key.public_key() != own.public_key():
            raise InputError(f"is not the key of {PREFIX}CERTIFICATE", PREFIX + "KEY")
        # A server expects the client to go by the name in its certificate.
        names = [
            name
            for extension in own.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
        ]
        der = forms.Encoding.DER
        secret = key.private_bytes(der, forms.PrivateFormat.PKCS8, forms.NoEncryption())
        keys = own.public_bytes(der), secret, server.public_bytes(der)
        application = names[0] if names else cls.application
        return cls(url, security, settings.policy, user, password, *keys, application)


def _file(name: str) -> bytes:
    try:
        return Path(os.environ[PREFIX + name]).read_bytes()
    except OSError as error:
        # What stands in place of a file's name may be the secret itself.
        cause = error.strerror
    raise InputError(f"must name a file that can be read ({cause})", PREFIX + name)


def _secret(name: str) -> str:
    """The variable ``name``, or the content of the file that ``name_FILE`` names."""
    value = os.environ.get(PREFIX + name, "")
    if os.environ.get(f"{PREFIX}{name}_FILE"):
        if value:
            raise InputError(f"is set, and so is {PREFIX}{name}_FILE; keep one", PREFIX + name)
        value = _file(f"{name}_FILE").decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
    if re.search("[\ud800-\udfff]", value):
        raise InputError("must be text in UTF-8", PREFIX + name)
    return value


def _certificate(name: str) -> Any:
    from cryptography import x509

    data = _file(name)
    load = x509.load_pem_x509_certificate if b"-----" in data else x509.load_der_x509_certificate
    try:
        found = load(data)
    except ValueError:
        raise InputError("must name a certificate in PEM or DER", PREFIX + name) from None
    first, last = found.not_valid_before_utc, found.not_valid_after_utc
    if not first <= datetime.datetime.now(datetime.UTC) <= last:
        raise InputError(f"is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}", PREFIX + name)
    return found


def _key() -> Any:
    from cryptography.hazmat.primitives import serialization as forms

    data, password = _file("KEY"), _secret("KEY_PASSWORD").encode() or None
    load = forms.load_pem_private_key if b"-----" in data else forms.load_der_private_key
    try:
        return load(data, password)
    except (ValueError, TypeError):
        cause = f"must name a private key in PEM or DER, with any password in {PREFIX}KEY_PASSWORD"
        raise InputError(cause, PREFIX + "KEY") from None
