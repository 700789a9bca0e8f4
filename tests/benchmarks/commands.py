"""What the user waits for: whole commands, each in a new process with an empty cache."""

import json
import statistics
import sys

import pandas as pd

import ftcopt
from tests.benchmarks.measure import FTCOPT, cost_of, faster, figure, same, span, table

LONGER = {"t2-reactor": "step-20", "t2-runaway": "noisy-small-6", "cstr-nmpc": "startup"}


def command(out, *arguments):
    return cost_of(*FTCOPT, *arguments, "--out", out, FTCOPT_CACHE=f"{out}-cache")


def report_size(out):
    return (out / "report.html").stat().st_size / 1e6


def start(folder):
    def median(*words):
        return statistics.median(cost_of(*words).seconds for _ in range(3))

    theirs, rows = median(sys.executable, "-c", "import do_mpc"), []
    for word in ("--help", "list"):
        ours = median(*FTCOPT, word)
        rows.append([f"`ftcopt {word}`", span(ours), span(theirs), faster(ours, theirs)])
    return table(["Command", "Time", "`import do_mpc`", "Faster by"], rows)


def studies(folder):
    rows = []
    for name in ftcopt.list_studies():
        out = folder / name
        cost = command(out, "run", name)
        count = len(ftcopt.load_study(name).scenarios)
        cells = [span(cost.seconds), f"{cost.megabytes:.0f} MB", f"{report_size(out):.2f} MB"]
        rows.append([f"`{name}`", count, *cells])
    return table(["Study", "Scenarios", "Time", "Memory", "Report"], rows)


def protect(folder):
    rows = []
    for name in ("quadruple-tank", "column-a"):
        cost = command(out := folder / name, "protect", name)
        found = json.loads((out / "protection.json").read_text())
        cells = [len(ftcopt.load_study(name).plant.states), len(found["modes"]), span(cost.seconds)]
        for scheme in (found["protection"], found["fixed_trips"]):
            held, lost = len(scheme["protected"]), len(scheme["unprotected"])
            cells += [
                f"{held} of {held + lost}",
                f"{scheme['needless_trips']} of {scheme['harmless_trials']}",
            ]
        rows.append([f"`{name}`", *cells])
    scores = ["Protected", "Needless trips", "Protected by fixed trips", "Their needless trips"]
    return table(["Study", "States", "Modes", "Time", *scores], rows)


def grown(label, sizes, costs, reports):
    """A row for one job at two sizes, the second ten times the first."""
    cells = [label, " → ".join(f"{size:,}" for size in sizes)]
    for (small, large), unit in zip(
        [*zip(*costs, strict=True), reports], ("s", "MB", "MB"), strict=True
    ):
        cells.append(f"{figure(small)} → {figure(large)} {unit} ({large / small:.1f}×)")
    return cells


GROWTH = ["Time", "Memory", "Report"]


def duration(folder):
    rows = []
    for name, scenario in LONGER.items():
        usual, found = ftcopt.load_study(name).scenarios[scenario].duration, []
        for factor in (1, 10):
            out, longer = folder / f"{name}-{factor}", f"scenarios.{scenario}.duration"
            arguments = ["--scenario", scenario, "--set", f"{longer}={factor * usual}"]
            cost = command(out, "run", name, *arguments)
            found.append((len(pd.read_csv(out / f"{scenario}.csv")), cost, report_size(out)))
        rows.append(grown(f"`{name}`, `{scenario}`", *zip(*found, strict=True)))
    return table(["Scenario", "Samples", *GROWTH], rows)


def replay(folder):
    """The log is a noisy run of t2-reactor whose feed overheats near the end."""
    study, found = ftcopt.load_study("t2-reactor"), []
    for count in (100_000, 1_000_000):
        end = (count - 1) * study.plant.sample_time
        faults = [{"at": end - 10, "fault": "f", "value": 20}]
        scenario = {"duration": end, "faults": faults, "noise": {"T": 0.002, "CA": 1e-4}}
        run = study.simulate(scenario, detailed=False)
        log, out = folder / f"{count}.csv", folder / f"replay-{count}"
        names = ("t", "CA.measured", "T.measured", "Q.command", "q.command")
        pd.DataFrame({name: run[name] for name in names}).to_csv(log, index=False)
        cost = command(out, "replay", "t2-reactor", log)
        events = json.loads((out / "summary.json").read_text())["scenarios"]["replay"]["events"]
        switch = next(event["time"] for event in events if event["kind"] == "switch")
        same("the time of the switch", switch, run.events("switch")[0]["time"], 0.011)
        found.append((count, cost, report_size(out)))
    return table(["Study", "Rows", *GROWTH], [grown("`t2-reactor`", *zip(*found, strict=True))])
