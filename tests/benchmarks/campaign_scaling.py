"""How a campaign's time and memory grow with its runs, and its rate with its workers.

python tests/benchmarks/campaign_scaling.py [RUNS [FACTOR]]
"""

import filecmp
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

# Steps in the feed temperature of the T2 reactor, with its observer and supervisor, over 12 h.
CAMPAIGN = (
    "campaign={duration = 12, cases.step = {fault = 'f', onset = {min = 1, max = 3}},"
    " vary = {'signals.w' = {min = -0.05, max = 0.05}}}"
)


def measure(runs, workers, out):
    """The whole command, from start-up to report. Memory is the sum over all its processes."""
    command = [sys.executable, "-c", "from ftcopt.cli import main; main()", "campaign"]
    command += ["t2-reactor", "--set", CAMPAIGN, "--runs", str(runs), "--workers", str(workers)]
    command += ["--out", str(out), "--no-refine"]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                family = [process, *process.children()]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                process.wait(0.1)
            except psutil.Error:
                continue
    seconds = time.perf_counter() - began
    stored = json.loads((out / "campaign.json").read_text())
    if not stored["complete"] or stored["summary"]["statuses"]["ok"] != runs:
        raise RuntimeError(f"the campaign of {runs} runs did not finish cleanly")
    figures = {"seconds": seconds, "runs_per_second": runs / seconds, "peak_megabytes": peak / 1e6}
    return {"runs": runs, "workers": workers} | figures


def scaling(runs=10_000, factor=10):
    """Both sizes on one worker and on two, once the cache of compiled loops is full."""
    sizes = (runs, runs * factor)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure(min(runs, 2000), 1, folder / "warm")
        found = {(n, w): measure(n, w, folder / f"{n}-{w}") for n in sizes for w in (1, 2)}
        for n in sizes:
            files = (folder / f"{n}-{workers}" / "campaign.csv" for workers in (1, 2))
            if not filecmp.cmp(*files, shallow=False):
                raise RuntimeError(f"the rows of {n} runs depend on the number of workers")
    small, large = (found[n, 2] for n in sizes)
    return {
        "campaigns": list(found.values()),
        "time_ratio": large["seconds"] / small["seconds"],
        "memory_ratio": large["peak_megabytes"] / small["peak_megabytes"],
        "two_workers_over_one": {n: found[n, 1]["seconds"] / found[n, 2]["seconds"] for n in sizes},
    }


if __name__ == "__main__":
    print(json.dumps(scaling(*map(int, sys.argv[1:])), indent=1))
