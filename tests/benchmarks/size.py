"""How the cost of a whole study grows with the number of stages in the plant."""

import resource
import sys
import time

import ftcopt
from tests.benchmarks.measure import figure, output_of, same, span, table

SIZES = (40, 400)


def chain(stages):
    """Reactors in series with back-mixing, a PI loop at each end, and a valve that loses 20 %."""
    through = "feed * ({} - c[i]) + mixing * ({}) - k * c[i]^2 / (1 + c[i])"
    return {
        "sample_time": 0.1,
        "parameters": {"N": stages, "mixing": 0.5, "k": "1 / N", "feed": 1},
        "states": {"c[i=1:N]": {"guess": 1, "min": 0, "max": 3}},
        "inputs": {
            "inlet": {"nominal": 1, "min": 0, "max": 3},
            "dose": {"nominal": 0.2, "min": 0, "max": 1},
        },
        "equations": {
            "c[i=1:1]": through.format("inlet", "c[2] - c[1]"),
            "c[i=2:N-1]": through.format("c[i-1]", "c[i-1] - 2 * c[i] + c[i+1]"),
            "c[i=N:N]": through.format("c[i-1]", "c[i-1] - c[i]") + " + dose",
        },
        "controllers": {
            name: {"kind": "pid", "inputs": valve, "variable": f"c[{i}]", "gain": 1.0}
            | {"integral_time": 2.0}
            for name, valve, i in (("first", "inlet", 1), ("last", "dose", stages))
        },
        "scenarios": {
            "worn": {"duration": 50, "faults": [{"at": 5, "actuator": "inlet", "gain": 0.8}]}
        },
    }


def work(stages, folder):
    """From the tables to the stored result and its report."""
    results = ftcopt.Study(chain(stages)).run()
    results.save(f"{folder}/{stages}")
    inlet = results["worn"]["inlet.command"]
    same("the command that makes up for the fault", 0.8 * inlet[-1], inlet[0], 0.02)


def measured(stages, folder):
    """CPU seconds and added megabytes, after a small study has loaded every module."""

    def peak():
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1e3

    def clock():
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    work(3, folder)
    began, before = clock(), peak()
    work(stages, folder)
    return clock() - began, peak() - before, peak()


def growth(folder):
    costs = [
        [*map(float, output_of([sys.executable, "-m", __name__, str(n), str(folder)]).split())]
        for n in SIZES
    ]
    rows = [
        [n, span(seconds), f"{figure(added)} MB", f"{figure(peak)} MB"]
        for n, (seconds, added, peak) in zip(SIZES, costs, strict=True)
    ]
    rows.append(["Ratio", *(f"{figure(b / a)}×" for a, b in zip(*costs, strict=True))])
    return table(["Stages", "CPU time", "Memory added", "Peak memory"], rows)


if __name__ == "__main__":
    print(*measured(int(sys.argv[1]), sys.argv[2]))
