"""Replaces several files of a folder, either all of them or none."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ftcopt.errors import InputError

Content = bytes | Iterable[bytes]


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, before the work and not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError("is not a folder; choose another place for results", file=str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("is not writable; choose another place for results", file=str(nearest))


def take_lock(handle: int, wait: bool = True) -> bool:
    """Lock an open file where the file system has locks; False if another process holds it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make ``folder``, and keep other writers waiting."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        # Windows cannot open a folder.
        with contextlib.suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            take_lock(handle)
        yield


def replace_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write every file under a temporary name, then rename them in order; undo that on failure."""
    stage = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    moves = [(stage / f"new{i}", folder / name, stage / f"old{i}") for i, name in enumerate(files)]
    begun, target = [], folder
    try:
        for (new, target, _), content in zip(moves, files.values(), strict=True):
            if target.is_dir():
                raise InputError("is a folder, where a file must go; move it", file=str(target))
            with new.open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
                file.flush()
                os.fsync(file.fileno())
        for new, target, old in moves:
            target.parent.mkdir(exist_ok=True)
            if existed := target.exists():
                _keep(target, old)
            begun.append((new, target, old if existed else None))
            os.replace(new, target)
    except BaseException as error:
        for new, changed, before in reversed(begun):
            if new.exists():
                continue
            if before is None:
                changed.unlink()
            else:
                os.replace(before, changed)
        if isinstance(error, OSError):
            error.filename, error.filename2 = str(target), None
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path, copy)
    except OSError:
        shutil.copy2(path, copy)
