"""Keeps Ctrl-C an interrupt.

CasADi turns one into SystemError or RuntimeError, into a failed solve, or into nothing at all,
depending on where it arrives. So it is noted as it arrives, and raised again afterwards.
"""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


class _Handler:
    """Stands in for a handler of SIGINT, and remembers what that has raised."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler = handler
        self.raised: BaseException | None = None

    def __call__(self, *arguments: Any) -> None:
        try:
            self.handler(*arguments)
        except BaseException as error:
            self.raised = error
            raise


class _Watch(threading.local):
    """Only the main thread gets signals, so any other has no ``handler``."""

    handler: _Handler | None = None


_watch = _Watch()


def raise_if_interrupted() -> None:
    """Inside :func:`interruptible`, raise an interrupt that a library has swallowed."""
    if (handler := _watch.handler) is not None and handler.raised is not None:
        raise handler.raised from None


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """An interrupt inside leaves as an interrupt, whatever became of it. Also a decorator."""
    outermost = _watch.handler is None and threading.current_thread() is threading.main_thread()
    before = signal.getsignal(signal.SIGINT) if outermost else None
    try:
        if callable(before):
            _watch.handler = _Handler(before)
            signal.signal(signal.SIGINT, _watch.handler)
        yield
    finally:
        try:
            raise_if_interrupted()
        finally:
            if callable(before):
                ours, _watch.handler = _watch.handler, None
                if signal.getsignal(signal.SIGINT) is ours:
                    signal.signal(signal.SIGINT, before)
