"""A process that makes runs, and the handle by which it is started, timed and replaced.

It is a fresh interpreter on two pipes. Unlike a child of :mod:`multiprocessing` it never imports
the user's script, and it can be started from inside a Dask worker.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

from ftcopt.campaign.cases import Case, study_key
from ftcopt.campaign.judge import Judge, Outcome, failure, hung
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.errors import FtcoptError, InputError
from ftcopt.report.results import Design
from ftcopt.study.kinds import KINDS, register_kind
from ftcopt.study.study import _PLANT_KEYS, Study
from ftcopt.study.tables import source_digest

THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS", "RAYON_NUM_THREADS"),
)
# A worker that is left without work ends, so that none lingers on a cluster. Both are in seconds.
IDLE = 600.0
START = 600.0
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Job:
    """A campaign as plain data, from which a worker builds its studies without designing them."""

    cases: list[Case]
    studies: list[dict[str, Any]]
    places: list[list[int]]
    kinds: dict[str, tuple[str, str]]
    timeout: float
    code: str | None

    @classmethod
    def of(cls, plan: RunPlan, remote: bool) -> Job:
        """The job of a plan. A ``remote`` worker must show that it has the same code."""
        distinct = list(dict.fromkeys(study for row in plan.studies for study in row))
        keys = [(study_key(key) or "").split(".")[0] for key in plan.axes]
        # Written-out tables need no file, but a change of the plant or its units needs the source.
        whole = not set(keys).intersection(_PLANT_KEYS)
        studies = [
            {
                "tables": study.tables if whole else study._source,
                "overrides": None if whole else study._changes,
                "folder": str(study.folder),
                "design": study.design().data,
            }
            for study in distinct
        ]
        places = [[distinct.index(study) for study in row] for row in plan.studies]
        code = source_digest() if remote else None
        return cls(plan.cases, studies, places, own_kinds(plan), plan.settings.timeout, code)

    def judge(self) -> Judge:
        """Build the studies."""
        if self.code not in (None, source_digest()):
            raise InputError("it has another version of ftcopt; install the same on every machine")
        for kind, (module, name) in self.kinds.items():
            found = functools.reduce(getattr, name.split("."), importlib.import_module(module))
            register_kind(kind, found)  # type: ignore[arg-type]
        studies = []
        for entry in self.studies:
            studies.append(Study(entry["tables"], entry["overrides"], folder=entry["folder"]))
            studies[-1].design(stored=[Design(entry["design"])])
        return Judge(self.cases, [[studies[i] for i in row] for row in self.places])


def own_kinds(plan: RunPlan) -> dict[str, tuple[str, str]]:
    """The module and the name of each class of the user's own that a campaign may need."""
    text = repr([plan.cases, [study.tables for row in plan.studies for study in set(row)]])
    return {
        kind: (method.__module__, method.__qualname__)
        for kinds in KINDS.values()
        for kind, method in kinds.items()
        if isinstance(method, type) and repr(kind) in text
    }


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
    with contextlib.suppress(queue.Empty, BrokenPipeError):
        try:
            judge = inbox.get().judge()
        except (FtcoptError, ImportError, AttributeError) as error:
            _send(sink, str(error))
        else:
            _send(sink, None)
            while True:
                _send(sink, judge.batch(inbox.get(timeout=IDLE)))
    os._exit(0)
