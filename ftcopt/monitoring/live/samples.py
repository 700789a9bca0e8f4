"""What comes from the server."""

from __future__ import annotations

from typing import NamedTuple

# The status of a value that is a date. Its stamp is that date.
DATE = "Bad: a date, not a number"


class Value(NamedTuple):
    """A node's value. ``status`` is empty if that is Good, and ``stamp`` is its POSIX time."""

    number: float
    status: str = ""
    stamp: float | None = None


class Sample(NamedTuple):
    """The values at the POSIX time ``seconds``, when the server's clock showed ``server``.

    The answer ``took`` so many seconds. ``simulated`` is the time that ``ftcopt serve`` gives.
    """

    values: dict[str, Value]
    seconds: float
    server: float
    took: float = 0.0
    simulated: float | None = None


class Link(NamedTuple):
    """The connection has been made, or cannot be."""

    connected: bool
    reason: str
