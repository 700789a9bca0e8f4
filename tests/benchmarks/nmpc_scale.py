"""The real-time iteration at its hardest: the worst step, a large plant, a tree, a lost limit.

All times are CPU times.
"""

import json
import os
import resource
import sys
import warnings

import numpy as np

import ftcopt
from tests.benchmarks import nmpc
from tests.benchmarks.measure import (
    compiling,
    cpu_clock,
    faster,
    figure,
    modes,
    output_of,
    same,
    span,
    table,
)
from tests.control.nmpc import robust_reactor as reactor

BEST = list(modes())[-1]
BOUND = 6
COLUMN_STEPS, REACTOR_STEPS = 15, 25
OVERFLOW = {
    "time_unit": "min",
    "sample_time": 0.5,
    "states": {"a": {"guess": 3, "min": 0, "max": 5}, "b": {"guess": 2, "min": 0, "max": 5}},
    "inputs": {
        "p1": {"nominal": 0.5, "min": 0, "max": 2.5},
        "p2": {"nominal": 0.914214, "min": 0, "max": 2.5},
    },
    "faults": {"clog": {"min": 0, "max": 0.3}},
    "definitions": {"q": "0.5 * sign(a - b) * sqrt(abs(a - b))"},
    "equations": {"a": "(p1 - q) / 5", "b": "(p2 + q - (1 - clog) * sqrt(max(b, 0))) / 5"},
    "diagnosis": {"noise": {"a": 0.005, "b": 0.005}},
    "controllers": {
        "left": {"kind": "pid", "inputs": ["p1"], "variable": "a"},
        "right": {"kind": "pid", "inputs": ["p2"], "variable": "b"},
    },
}


def cpu():
    """That of this process and of the compilers that it has run."""
    return sum(os.times()[:4])


def worst_step(folder):
    case = nmpc.CASES["Four tanks"]
    plant = case.study().plant
    with cpu_clock(), compiling(BEST), warnings.catch_warnings(action="ignore"):
        cost, times = nmpc.with_do_mpc(case, plant)
        peer = np.median(times), max(times)
        rows = [["do-mpc used directly", *map(span, peer), faster(*peer), "", "", ""]]
        for label, more in (("", {}), (f", `qp_iterations = {BOUND}`", {"qp_iterations": BOUND})):
            study = case.study("realtime", **more)
            results = [study.simulate(case.scenario(plant)) for _ in range(5)]
            found = [result.summary["results"]["mpc"] for result in results]
            own = np.median([[f["step_seconds"][k] for k in ("median", "worst")] for f in found], 0)
            excess = case.cost_of(plant, results[0]) / cost - 1
            same("the cost", excess, 0, 0.01)
            cells = [found[0]["failures"], f"{excess:+.3%}", faster(own[1], peer[1])]
            rows.append([f"`realtime`{label}", *map(span, own), faster(*own), *cells])
    columns = ["Controller", "Median", "Worst", "Worst over median", "Steps with no plan", "Cost"]
    return table([*columns, "Worst, faster by"], rows)


def column_case():
    """Both products start less pure, and then the feed's composition swings."""
    rest = ftcopt.Study({"plant": "column-a"}).plant.operating_point.x
    start, weights = rest + 0.05 * (0.5 - rest) * (np.arange(41) < 30), [1e4, *[0] * 39, 1e4]
    return nmpc.Case(
        "column-a", 2, ["L", "V"], weights, 1, list(start), "dz", -0.02, 0.2, COLUMN_STEPS
    )


def column_run():
    """Runs in a process of its own, so that its memory can be told."""
    began, case = cpu(), column_case()
    study = case.study("realtime")
    with cpu_clock():
        result = study.simulate(case.scenario(study.plant))
    peaks = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    size = max(usage.ru_maxrss for usage in peaks) * (1 if sys.platform == "darwin" else 1024)
    median = result.summary["results"]["mpc"]["step_seconds"]["median"]
    print(json.dumps([cpu() - began, size / 1e6, median, case.cost_of(study.plant, result)]))


def column(folder):
    command = [sys.executable, "-c", f"from {__name__} import column_run; column_run()"]
    ours = {how: json.loads(output_of(command, FTCOPT_COMPILE=k)) for k, how in modes().items()}
    began, case = cpu(), column_case()
    with cpu_clock(), warnings.catch_warnings(action="ignore"):
        cost, times = nmpc.with_do_mpc(case, case.study().plant)
    rows = [["do-mpc used directly", span(cpu() - began), "", span(np.median(times)), "", ""]]
    for how, (seconds, size, median, own) in ours.items():
        same("the cost", own / cost, 1, 0.01)
        cells = [span(median), f"{own / cost - 1:+.3%}", faster(median, np.median(times))]
        rows.append([f"`realtime`, {how}", span(seconds), f"{figure(size)} MB", *cells])
    return table(["Controller", "Whole run", "Memory", "Median step", "Cost", "Faster by"], rows)


def robust(folder):
    with cpu_clock():
        X, U, times = reactor.with_do_mpc(REACTOR_STEPS)
        rows = [["do-mpc used directly", span(np.median(times)), span(max(times)), "", "", ""]]
        for mode, how in modes().items():
            with compiling(mode):
                result = reactor.study().simulate(reactor.scenario(REACTOR_STEPS))
            (x, u), own = reactor.paths(result), result.summary["results"]["mpc"]["step_seconds"]
            excess = reactor.cost(x, u) / reactor.cost(X, U) - 1
            same("the cost", excess, 0, 0.01)
            gap = same("the states", x / X, 1, 0.003)
            cells = [f"{excess:+.3%}", f"{gap:.3%}", faster(own["median"], np.median(times))]
            rows.append([f"`realtime`, {how}", span(own["median"]), span(own["worst"]), *cells])
    return table(["Controller", "Median", "Worst", "Cost", "States differ by", "Faster by"], rows)


def overflow(folder):
    stuck = {"duration": 2900, "noise": OVERFLOW["diagnosis"]["noise"]}
    stuck["faults"] = [{"at": 20, "actuator": "p2", "stuck": 2.45}]
    mpc = {"kind": "nmpc", "backend": "realtime", "active": False, "observer": "mon"}
    guarded = {"controllers": OVERFLOW["controllers"] | {"mpc": mpc}}
    guarded |= {"supervisor": {"kind": "just-in-time"}, "observers": {"mon": {"kind": "residuals"}}}
    rows, first = [], None
    for label, more in (("PI alone", {}), ("The MPC takes over", guarded)):
        study = ftcopt.Study(OVERFLOW | more)
        study.design()
        began = cpu()
        result = study.simulate(stuck)
        seconds = cpu() - began
        first = first or seconds
        # With the first pump off, the outflow sqrt(b) must match the stuck one.
        same("the last level", result["b"][-1], 2.45**2, 1e-3)
        rows.append([label, result.verdict, span(seconds), faster(first, seconds)])
    return table(["Control", "Verdict", "Run", "Times that of PI"], rows)
