"""Replaces several files of a folder, either all of them or none."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ftcopt.errors import InputError

Content = bytes | Iterable[bytes]
STAGE = ".writing-"
# Where no lock can tell, a stage that is untouched for so many seconds has lost its writer.
ABANDONED = 86_400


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


def _is_free(stage: Path, stack: contextlib.ExitStack) -> bool | None:
    """Try to lock a stage for as long as ``stack`` lasts. None means that there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    stack.callback(os.close, handle := os.open(stage, os.O_RDONLY))
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _remove_abandoned(folder: Path) -> None:
    """Remove the stages of writers that were killed. A live writer holds the lock on its own."""
    for stage in folder.glob(STAGE + "*"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            free = stage.is_dir() and _is_free(stage, stack)
            if free or (free is None and time.time() - stage.stat().st_mtime > ABANDONED):
                shutil.rmtree(stage)


def _new_stage(folder: Path, stack: contextlib.ExitStack) -> Path:
    """A folder for temporary files, which is locked and lasts as long as ``stack``."""
    while True:
        stage = Path(tempfile.mkdtemp(prefix=STAGE, dir=folder))
        stack.callback(shutil.rmtree, stage, ignore_errors=True)
        # Until it is locked, another writer may take it for abandoned.
        with contextlib.suppress(FileNotFoundError):
            if _is_free(stage, stack) is not False and stage.exists():
                return stage


def replace_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write every file under a temporary name, then rename them in order; undo that on failure."""
    _remove_abandoned(folder)
    with contextlib.ExitStack() as stack:
        _replace(folder, files, _new_stage(folder, stack))


def _replace(folder: Path, files: Mapping[str, Content], stage: Path) -> None:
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


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path, copy)
    except OSError:
        shutil.copy2(path, copy)
