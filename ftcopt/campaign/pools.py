"""Where runs are made: in this process, in workers on this machine, or on a Dask cluster."""

from __future__ import annotations

import collections
import contextlib
import copy
import itertools
import logging
import os
import queue
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from ftcopt.campaign.judge import Judge, Outcome
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.campaign.worker import Job, Worker
from ftcopt.errors import FtcoptError, InputError
from ftcopt.study.kinds import own_kinds

log = logging.getLogger(__name__)

# A batch should take about this many seconds: long against a message, short against patience.
BATCH_SECONDS = 0.2
MAX_BATCH = 500
# The seconds to wait for a scheduler to answer, and for a cluster without workers to get one.
CONNECT = 10.0
DESERTED = 300.0

_workers: dict[tuple[str, int], Worker] = {}


def work(token: str, job: Job, tasks: Sequence[RunTask]) -> tuple[list[Outcome], float]:
    """Run a batch in the worker process that the calling thread keeps for this campaign."""
    key = (token, threading.get_ident())
    if key not in _workers:
        _workers[key] = Worker(job)
    return _workers[key].batch(tasks)


def release(token: str) -> None:
    """End the worker processes of a campaign."""
    for key in list(_workers):
        if key[0] == token and (worker := _workers.pop(key, None)) is not None:
            worker.close()


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class Pool:
    """Makes runs in this process, with no protection from one that hangs or crashes."""

    slots = 1

    def __init__(self, plan: RunPlan) -> None:
        self._judge = Judge(plan.cases, plan.studies)
        self._batch = 1

    def submit(self, tasks: list[RunTask]) -> Any:
        """Start a batch; returns its future."""
        future: Future[Any] = Future()
        future.set_result(self._judge.batch(tasks))
        return future

    def result(self, future: Any) -> tuple[list[Outcome], float]:
        """What a finished batch gave."""
        return future.result()

    def prepare(self, count: int) -> None:
        """Get ready for so many runs, while the caller does other things."""

    def watch(self) -> None:
        """Called about once a second while batches are out."""

    def close(self) -> None:
        """Stop all work."""

    def map(self, tasks: Iterable[RunTask], count: int) -> Iterator[list[tuple[RunTask, Outcome]]]:
        """Yield the ``count`` tasks with their outcomes, in batches as they finish.

        Only a few batches are out at a time, so memory does not grow with ``count``.
        """
        source = iter(tasks)
        back: collections.deque[RunTask] = collections.deque()
        finished: queue.SimpleQueue[tuple[Any, list[RunTask]]] = queue.SimpleQueue()
        out: set[Any] = set()
        watched = time.monotonic()
        while True:
            while len(out) < self.slots:
                size = max(min(self._batch, count // self.slots), 1)
                batch = [back.popleft() for _ in range(min(size, len(back)))]
                batch += itertools.islice(source, size - len(batch))
                if not batch:
                    break
                count -= len(batch)
                out.add(future := self.submit(batch))
                future.add_done_callback(lambda done, sent=batch: finished.put((done, sent)))
            if not out:
                return
            if time.monotonic() - watched > 1:
                self.watch()
                watched = time.monotonic()
            try:
                future, batch = finished.get(timeout=1)
            except queue.Empty:
                yield []
                continue
            out.remove(future)
            outcomes, seconds = self.result(future)
            back.extend(batch[len(outcomes) :])
            count += len(batch) - len(outcomes)
            fitting = int(BATCH_SECONDS * len(outcomes) / max(seconds, 1e-9))
            self._batch = max(min(fitting, 4 * self._batch, MAX_BATCH), 1)
            yield list(zip(batch, outcomes, strict=False))


class Local(Pool):
    """Makes runs in worker processes on this machine, each tended by a thread."""

    def __init__(self, plan: RunPlan, workers: int) -> None:
        super().__init__(plan)
        self.slots = 2 * workers
        self._job, self._token = Job(plan, remote=False), uuid.uuid4().hex
        self._threads = ThreadPoolExecutor(workers, "campaign")
        self._open: set[Future[Any]] = set()

    def prepare(self, count: int) -> None:
        for _ in range(min(self.slots // 2, count)):
            self.submit([])

    def submit(self, tasks: list[RunTask]) -> Any:
        future = self._threads.submit(work, self._token, self._job, tasks)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return future

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        release(self._token)
        # A thread that had just taken a batch may start its worker after that.
        while self._open:
            time.sleep(0.01)
            release(self._token)
        self._threads.shutdown()
        release(self._token)


class Cluster(Pool):
    """Makes runs on a Dask cluster, where each thread of a Dask worker tends a worker process."""

    def __init__(self, plan: RunPlan, address: str) -> None:
        super().__init__(plan)
        try:
            import distributed
        except ImportError:
            raise InputError(
                "needs Dask; install it with pip install 'ftcopt[cluster]'", "--scheduler"
            ) from None
        job, self._token = Job(plan, remote=True), uuid.uuid4().hex
        try:
            self._client = distributed.Client(address, timeout=CONNECT, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address!r} ({error}); check the address, such as "
                "tcp://HOST:8786",
                "--scheduler",
            ) from None
        # As a task's result the job travels once, and Dask can make it again if it is lost.
        self._job = self._client.submit(copy.copy, job, key=f"job-{self._token}")
        self._manned = time.monotonic()
        self.watch()

    def submit(self, tasks: list[RunTask]) -> Any:
        with self._reachable():
            # Given as an argument, every list and tuple would be searched for Dask's own tasks.
            batch = partial(work, self._token, tasks=tasks)
            return self._client.submit(batch, self._job, key=f"runs-{uuid.uuid4().hex}")

    def result(self, future: Any) -> tuple[list[Outcome], float]:
        with self._reachable():
            return future.result()

    def watch(self) -> None:
        with self._reachable():
            threads = sum(self._client.nthreads().values())
        self.slots = 3 * max(threads, 1)
        if threads:
            self._manned = time.monotonic()
        elif time.monotonic() - self._manned > DESERTED:
            raise InputError(
                f"the cluster has had no worker for {DESERTED:g} s; start one, and run the same "
                "command to resume",
                "--scheduler",
            )

    @contextlib.contextmanager
    def _reachable(self) -> Iterator[None]:
        try:
            yield
        except FtcoptError:
            raise
        except (Exception, CancelledError) as error:  # Dask's failures share no base class
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            raise InputError(
                f"the cluster failed ({reason}); see that it is up and has ftcopt installed, and "
                "run the same command to resume",
                "--scheduler",
            ) from None

    def close(self) -> None:
        with contextlib.suppress(Exception):
            if self._client.status == "running":
                self._client.run(release, self._token, on_error="ignore")
        with contextlib.suppress(Exception):
            self._client.close(timeout=CONNECT)


def pool_for(plan: RunPlan, workers: int | None, scheduler: str | None) -> Pool:
    """The pool that the options ask for. With no workers, runs are made in this process."""
    if scheduler is not None and workers is not None:
        raise InputError("the cluster decides how many there are; leave it out", "--workers")
    if workers is not None and not (isinstance(workers, int) and 0 <= workers <= 4096):
        raise InputError(f"must be a whole number from 0 to 4096, not {workers!r}", "--workers")
    for method in own_kinds([study.tables for study in plan.distinct]).values():
        name = method.__qualname__
        if workers != 0 and (method.__module__ == "__main__" or "<locals>" in name):
            advice = f"workers cannot import the class {name}; move it to the top of a module"
            if scheduler is not None:
                raise InputError(advice, "--scheduler")
            log.warning("%s. Until then all runs are made in this process.", advice)
            return Pool(plan)
    if scheduler is not None:
        return Cluster(plan, scheduler)
    return Pool(plan) if workers == 0 else Local(plan, workers or cores())
