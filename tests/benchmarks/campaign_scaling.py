"""How a campaign's time and memory grow with its runs, and its rate with its workers."""

import filecmp
import json
import subprocess
import time

import psutil

from tests.benchmarks.commands import GROWTH, grown, report_size
from tests.benchmarks.measure import FTCOPT, Cost, table

RUNS = 10_000
# Steps in the feed temperature of the T2 reactor, with its observer and supervisor, over 12 h.
CAMPAIGN = (
    "campaign={duration = 12, cases.step = {fault = 'f', onset = {min = 1, max = 3}},"
    " vary = {'signals.w' = {min = -0.05, max = 0.05}}}"
)


def measure(runs, workers, out):
    """The whole command, from start-up to report. Memory is the sum over all its processes."""
    command = [*FTCOPT, "campaign"]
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
    return Cost(seconds, peak / 1e6)


def scaling(folder):
    """Both sizes on two workers and the smaller on one, with the loops already compiled."""
    sizes = (RUNS, 10 * RUNS)
    measure(2000, 2, folder / "warm")
    alone = measure(RUNS, 1, folder / "alone")
    outs = [folder / str(runs) for runs in sizes]
    costs = [measure(runs, 2, out) for runs, out in zip(sizes, outs, strict=True)]
    if not filecmp.cmp(folder / "alone" / "campaign.csv", outs[0] / "campaign.csv", shallow=False):
        raise RuntimeError("the rows depend on the number of workers")
    row = grown("`t2-reactor`, two workers", sizes, costs, list(map(report_size, outs)))
    return table(["Campaign", "Runs", *GROWTH], [row]) + (
        f"\n\nOn {RUNS:,} runs two workers are {alone.seconds / costs[0].seconds:.2f} times as fast"
        " as one, and give the same rows."
    )
