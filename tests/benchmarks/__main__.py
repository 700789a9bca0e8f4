"""Runs the benchmarks and prints their tables. docs/performance.md gives the method."""

import argparse
import importlib
import os
import platform
import re
import sys
import tempfile
import time
import traceback
from importlib.metadata import version
from pathlib import Path

# Set before NumPy is imported, for ftcopt and its peers alike.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
# Each is a module of this package, and a function in it that returns a Markdown table.
BENCHMARKS = {
    "sets": "sets.against_polytope",
    "set-growth": "sets.growth",
    "nmpc": "nmpc.against_do_mpc",
    "nmpc-worst": "nmpc_scale.worst_step",
    "nmpc-column": "nmpc_scale.column",
    "nmpc-robust": "nmpc_scale.robust",
    "nmpc-overflow": "nmpc_scale.overflow",
    "flmpc": "flmpc.against_cvxpy",
    "certified": "certified.shares",
    "loop": "loop.against_scipy",
    "campaign": "campaign.against_scipy",
    "start": "commands.start",
    "studies": "commands.studies",
    "protect": "commands.protect",
    "duration": "commands.duration",
    "replay": "commands.replay",
    "fit": "fitting.growth",
    "size": "size.growth",
    "campaign-scaling": "campaign_scaling.scaling",
}
ON_REQUEST = ("protect", "campaign-scaling")
LIBRARIES = ("casadi", "numpy", "scipy", "do-mpc", "cvxpy", "polytope", "control")


def machine():
    from ftcopt.solvers.graphs.native import compiler
    from tests.benchmarks.measure import output_of

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    parts = [
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {platform.system()}",
        output_of([*compiler(), "--version"]).splitlines()[0] if compiler() else "no C compiler",
        f"Python {platform.python_version()}",
        *(f"{name} {version(name)}" for name in LIBRARIES),
    ]
    return "; ".join(parts) + "."


def write(name, text):
    """Replace what stands between the markers of ``name`` in the page."""
    opening, closing = f"<!-- begin {name} -->\n", f"<!-- end {name} -->"
    before, rest = PAGE.read_text(encoding="utf-8").split(opening)
    after = rest.split(closing)[1]
    PAGE.write_text(f"{before}{opening}\n{text}\n\n{closing}{after}", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    known = f"any of {', '.join(BENCHMARKS)}; by default all but {', '.join(ON_REQUEST)}"
    parser.add_argument("names", nargs="*", help=known)
    parser.add_argument("--write", action="store_true", help="put the tables into the page too")
    options = parser.parse_args()
    if wrong := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {wrong[0]!r}; choose {known}")

    def show(name, text):
        print(f"## {name}\n\n{text}\n", flush=True)
        if options.write:
            write(name, text)

    show("machine", machine())
    failed = []
    for name in options.names or [name for name in BENCHMARKS if name not in ON_REQUEST]:
        module, function = BENCHMARKS[name].split(".")
        began, load = time.perf_counter(), os.getloadavg()[0]
        with tempfile.TemporaryDirectory() as folder:
            os.environ.update(FTCOPT_CACHE=f"{folder}/cache", FTCOPT_COMPILE="auto")
            try:
                run = getattr(importlib.import_module(f"tests.benchmarks.{module}"), function)
                show(name, run(Path(folder)))
            except Exception:
                traceback.print_exc()
                failed.append(name)
                show(name, "No figures: this benchmark failed, or its answers differed.")
        seconds = time.perf_counter() - began
        print(f"{name} took {seconds:.0f} s, from a load of {load:.1f}\n", file=sys.stderr)
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
