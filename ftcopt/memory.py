"""Refuses work that cannot fit in this machine's memory, before it begins."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path

from ftcopt.errors import InputError

# Where Linux gives a container's limit, in the two versions of its control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> float:
    """The most bytes that this process can have; infinite where the system does not say."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        with contextlib.suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, remedy: str, key: str = "") -> None:
    """Refuse ``what``, which is expected to take ``size`` bytes, if there are not so many."""
    if size > capacity():
        raise InputError(
            f"{what} would take about {size / 1e9:.3g} GB of memory, and there are "
            f"{capacity() / 1e9:.3g} GB; {remedy}",
            key,
        )


def release_memory() -> None:
    """Hand freed memory back to the system, where the C library would keep it for later."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
