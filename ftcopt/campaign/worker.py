"""A process that makes runs, and the handle by which it is started, timed and replaced.

It is a fresh interpreter on two pipes. Unlike a child of :mod:`multiprocessing` it never imports
the user's script, and it can be started from inside a Dask worker.
"""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import IO, Any

from ftcopt.campaign.judge import Judge, Outcome, failure, hung
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.errors import FtcoptError, InputError
from ftcopt.study.tables import source_digest

THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS", "RAYON_NUM_THREADS"),
)
# A worker that is left without work ends, so that none lingers on a cluster. Both are in seconds.
IDLE = 600.0
START = 600.0
_PR_SET_PDEATHSIG = 1


class Job:
    """A campaign's cases and designed studies, packed for a worker.

    A ``remote`` worker must show that it has the same code before it unpacks them.
    """

    def __init__(self, plan: RunPlan, remote: bool) -> None:
        self.timeout, self._code = plan.settings.timeout, source_digest() if remote else None
        self._packed = pickle.dumps(Judge(plan.cases, plan.studies))

    def judge(self) -> Judge:
        """Build the studies, and let each take up the design that came with it."""
        if self._code not in (None, source_digest()):
            raise InputError("it has another version of ftcopt; install the same on every machine")
        judge = pickle.loads(self._packed)
        for study in itertools.chain(*judge.studies):
            study.design()
        return judge


class Worker:
    """The handle of a worker process. One thread uses it; any may ``close`` it."""

    def __init__(self, job: Job) -> None:
        self.job, self.closed = job, False
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def batch(self, tasks: Sequence[RunTask]) -> tuple[list[Outcome], float]:
        """As :meth:`Judge.batch`, whatever the runs do to their process.

        A run is called hung or crashed only if it fails again when it runs alone, so that neither
        its neighbours nor a process that was killed from outside can leave a mark on its row.
        """
        if not isinstance(answer := self._attempt(tasks), Outcome):
            return answer
        outcomes = []
        for task in tasks:
            answer = self._attempt([task])
            outcomes.append(answer if isinstance(answer, Outcome) else answer[0][0])
            if isinstance(answer, Outcome):
                break
        return outcomes, float("inf")

    def _attempt(self, tasks: Sequence[RunTask]) -> tuple[list[Outcome], float] | Outcome:
        if self._process is None or self._process.poll() is not None:
            self._start()
        return self._ask(tasks, self.job.timeout)

    def _start(self) -> None:
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        environment = os.environ | dict.fromkeys(THREAD_LIMITS, "1") | {"PYTHONPATH": paths}
        for _ in range(2):
            self._end()
            with self._lock:
                if self.closed:
                    raise InputError("the campaign was stopped")
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment,
                    start_new_session=True,
                )
            if (answer := self._ask(self.job, START)) is None:
                return
            if isinstance(answer, str):
                break
        self._end()
        reason = answer if isinstance(answer, str) else answer.note
        raise InputError(f"a worker could not start: {reason}")

    def _ask(self, message: Any, seconds: float) -> Any:
        """The worker's answer, or the outcome of a run that hung or crashed."""
        process: Any = self._process
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            _kill(process)

        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), expire)
        timer.daemon = True
        timer.start()
        try:
            _send(process.stdin, message)
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            # Its pipes close a moment before its exit status is set.
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._end()
        finally:
            timer.cancel()
        if expired.is_set():
            return hung(seconds)
        how = "on signal" if process.returncode < 0 else "with status"
        return failure("crashed", f"the process ended {how} {abs(process.returncode)}")

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            _kill(process)
            with contextlib.suppress(OSError), process:
                pass

    def close(self) -> None:
        """End the process, also in the middle of a run."""
        with self._lock:
            self.closed, process = True, self._process
        if process is not None:
            _kill(process)
            process.wait()

    def __del__(self) -> None:
        self._end()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End a worker, and any solver or compiler that it has started."""
    if process.poll() is None:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve() -> None:
    """The worker's side: take a job, then answer batches until the pipe closes."""
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever a method or a solver prints or reads must stay out of the pipes.
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    if sys.platform == "linux":
        # The kernel can end even a solver that never lets the thread below run.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                inbox.put(pickle.load(source))
        except (EOFError, OSError, pickle.UnpicklingError):
            pass
        except Exception:
            traceback.print_exc()
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # An interrupted worker ends without an answer, so its runs are made again.
    with contextlib.suppress(queue.Empty, BrokenPipeError, KeyboardInterrupt):
        try:
            judge = inbox.get().judge()
        except (FtcoptError, ImportError, AttributeError) as error:
            _send(sink, str(error))
        else:
            _send(sink, None)
            while True:
                _send(sink, judge.batch(inbox.get(timeout=IDLE)))
    os._exit(0)
