"""Clocks, checks and tables that the benchmarks share."""

import contextlib
import math
import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

FTCOPT = (sys.executable, "-c", "from ftcopt.cli import main; main()")
# A child's peak memory starts at that of its parent, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def timed(work, budget=1.0, clock=time.perf_counter):
    """The median time of ``work()``, repeated for ``budget`` seconds, and its last result."""
    times = []
    while not times or sum(times) < budget:
        began = clock()
        result = work()
        times.append(clock() - began)
    return statistics.median(times), result


def output_of(command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{command[-8:]} ended with {done.returncode}: {done.stderr}")
    return done.stdout


def cost_of(*command, **environment):
    """The wall time and peak memory of a command, which must succeed."""
    launched = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    seconds, peak = map(float, output_of(launched, **environment).split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


@contextlib.contextmanager
def compiling(mode):
    with mock.patch.dict(os.environ, FTCOPT_COMPILE=mode):
        yield


def cpu_clock():
    """Makes every step's stopwatch count CPU time, which other work on the machine cannot swell."""
    return mock.patch("time.perf_counter", time.process_time)


def modes():
    """The values of FTCOPT_COMPILE that this machine can show, with their labels."""
    from ftcopt.solvers.graphs.native import compiler

    return {"never": "no compiler"} | ({"always": "compiled"} if compiler() else {})


def same(what, ours, theirs, tolerance):
    """Refuse to compare the times of different answers. Returns the difference."""
    gap = float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))
    if not gap <= tolerance:
        raise RuntimeError(f"the answers differ in {what}: by {gap:.3g}, over {tolerance:g}")
    return gap


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0) if value else 0}f}"


def span(seconds):
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{figure(seconds / size)} {unit}"


def faster(ours, theirs):
    return f"{figure(theirs / ours)}×"


def table(columns, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])
