"""Spreads a batch of runs over the cores.

A loop takes seconds to build and cannot be pickled, so a campaign's workers would each build every
loop of the search again. A fork has them already. Where forking is not safe, the work stays here.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from ftcopt.campaign.pools import cores

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST = 16


def is_fork() -> bool:
    """Whether this process is a worker, which shows no progress and starts no others."""
    return multiprocessing.current_process().daemon


def spread(
    work: Callable[[Item], Result], items: Sequence[Item], tick: Callable[[], None]
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in their order. The work ends when the iterator is closed."""
    count = min(cores(), len(items), MOST) if sys.platform == "linux" and not is_fork() else 1
    done: dict[int, Result] = {}
    with _workers(work, items, count if count > 1 else 0) as pipes:
        for i, item in enumerate(items):
            while i not in done and pipes:
                for pipe in (pipe for pipe in wait(pipes) if isinstance(pipe, Connection)):
                    try:
                        done.update([pipe.recv()])
                        tick()
                    except (EOFError, OSError):
                        pipes.remove(pipe)
            # What a worker failed at is done here, where its error can be raised.
            yield item, done.pop(i) if i in done else work(item)


@contextlib.contextmanager
def _workers(work: Callable[[Any], Any], items: Sequence[Any], count: int) -> Iterator[list[Any]]:
    if not count:
        yield []
        return
    context = multiprocessing.get_context("fork")
    taken, pipes, workers = context.Value("l", 0), list[Connection](), []

    def serve(pipe: Connection) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # With these closed, a worker whose parent is killed fails at its next result, and ends.
        for other in pipes:
            other.close()
        with contextlib.suppress(Exception):
            while True:
                with taken.get_lock():
                    i, taken.value = taken.value, taken.value + 1
                if i >= len(items):
                    return
                pipe.send((i, work(items[i])))

    try:
        with warnings.catch_warnings(), contextlib.suppress(OSError):
            # The only other thread is that of the progress bar, which no worker touches.
            warnings.simplefilter("ignore", DeprecationWarning)
            for _ in range(count):
                reading, writing = context.Pipe(duplex=False)
                pipes.append(reading)
                with writing:
                    (worker := context.Process(target=serve, args=(writing,), daemon=True)).start()
                workers.append(worker)
        yield list(pipes)
    finally:
        for worker in workers:
            worker.kill()
            worker.join()
        for pipe in pipes:
            pipe.close()


def fill(
    known: dict[Item, Result],
    work: Callable[[Item], Result],
    items: Sequence[Item],
    tick: Callable[[], None],
) -> None:
    """Add the results that ``known`` lacks."""
    known.update(spread(work, [item for item in dict.fromkeys(items) if item not in known], tick))
