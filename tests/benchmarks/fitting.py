"""How the time of a fit grows with the rows of its log."""

import time

import pandas

import ftcopt
from tests.benchmarks.measure import same, table
from tests.fitting.plants import lag_log, lag_study


def growth(folder):
    study, rows = lag_study(fit={"starts": 6, "held_out": 0.25}), []
    # The first fit also imports the libraries.
    ftcopt.fit(study, lag_log(0), "K,tau")
    for size in (1000, 10_000, 100_000):
        pandas.DataFrame(lag_log(0, size)).to_csv(log := folder / "log.csv", index=False)
        began = time.process_time()
        result = ftcopt.fit(study, log, "K,tau")
        result.save(folder)
        seconds = time.process_time() - began
        same("the parameters", [e["value"] for e in result.parameters.values()], [2, 10], 0.2)
        rows.append([f"{size:,}", f"{seconds:.1f} s", f"{seconds / size * 1e3:.2f} ms"])
    return table(["Rows", "CPU time", "For each row"], rows)
