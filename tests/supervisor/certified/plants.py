"""The plants on which the certified supervisor is tried, each with a delay of two samples."""

import ftcopt


def law(command, active=False):
    return {"kind": "expression", "command": command, "active": active}


def certified(tables, noise, backup, **assumptions):
    delay = 2 * ftcopt.Study(tables).plant.sample_time
    return ftcopt.Study(
        tables,
        assumptions={"noise": noise, **assumptions},
        supervisor={"kind": "certified", "backup": backup, "delay": delay},
    )


def core_and_wall():
    tables = {
        "time_unit": "min",
        "sample_time": 0.05,
        "states": {
            "core": {"guess": 60, "min": 0, "max": 80},
            "wall": {"guess": 40, "min": 0, "max": 100},
        },
        "inputs": {"heat": {"nominal": 20, "min": 0, "max": 40}},
        "faults": {"hot": {"max": 18}},
        "equations": {
            "core": "(heat + hot - (core - wall)) / 2",
            "wall": "((core - wall) - (wall - 20)) / 10",
        },
        "outputs": {"wall": "wall"},
        "controllers": {"cut": law("0")},
    }
    return certified(tables, {"wall": 0.1}, "cut", start={"core": [55, 65]})


def t2(sensors=("CA", "T")):
    tables = ftcopt.load_study("t2-proved").tables
    kept = {
        k: v for k, v in tables.items() if k not in ("sets", "supervisor", "observers", "scenarios")
    }
    noise = {name: {"CA": 0.01, "T": 0.5}[name] for name in sensors}
    return certified(kept | {"outputs": {name: name for name in sensors}}, noise, "feed")


def five_tanks():
    tables = {
        "time_unit": "min",
        "sample_time": 0.02,
        "parameters": {"b": 1},
        "states": {"C[i=1:5]": {"guess": 0.88}, "T[i=1:5]": {"guess": 322, "max": 350}},
        "inputs": {"Tc": {"nominal": 300, "min": 280, "max": 305}},
        "faults": {"d": {"max": 15}},
        "definitions": {
            "r[i=1:5]": "7.2e10 * exp(-8750 / T[i]) * C[i]",
            "Cin[1]": "1",
            "Tin[1]": "350 + d",
            "Cin[i=2:5]": "C[i-1]",
            "Tin[i=2:5]": "T[i-1]",
        },
        "equations": {
            "C[i=1:5]": "(Cin[i] + 1) / 2 - C[i] - r[i]",
            "T[i=1:5]": "(Tin[i] + 350 + d) / 2 - T[i] + 209.2 * r[i] + 2.092 * b * (Tc - T[i])",
        },
        "outputs": {"T[i=1:5]": "T[i]"},
        "controllers": {"chill": law("280")},
    }
    return certified(tables, {"T[i=1:5]": 0.3}, "chill", parameters={"b": [0.8, 1]})


def column_a():
    tables = {
        "time_unit": "min",
        "sample_time": 0.1,
        "parameters": {"V": 3.20629},
        "states": {"x[i=1:41]": {"guess": "i / 42"}, "x[41]": {"min": 0.97}},
        "inputs": {"reflux": {"nominal": 2.70629, "min": 2.5, "max": 3.1}},
        "faults": {"lean": {"max": 0.15}, "weak": {"max": 0.03}},
        "definitions": {"L": "reflux * (1 - weak)", "y[i=1:40]": "1.5 * x[i] / (1 + 0.5 * x[i])"},
        "equations": {
            "x[1]": "((L + 1) * (x[2] - x[1]) - V * (y[1] - x[1])) / 0.5",
            "x[i=2:20]": "((L + 1) * (x[i+1] - x[i]) + V * (y[i-1] - y[i])) / 0.5",
            "x[21]": "(L * (x[22] - x[21]) + V * (y[20] - y[21]) + 0.5 - lean - x[21]) / 0.5",
            "x[i=22:40]": "(L * (x[i+1] - x[i]) + V * (y[i-1] - y[i])) / 0.5",
            "x[41]": "V * (y[40] - x[41]) / 0.5",
        },
        "outputs": {f"x[{i}]": f"x[{i}]" for i in (8, 16, 26, 34)},
        "controllers": {"more": law("3.0")},
    }
    return certified(tables, dict.fromkeys(tables["outputs"], 0.005), "more")


def steps(**sizes):
    return [
        {"parameter" if name == "b" else "fault": name, "value": size}
        for name, size in sizes.items()
    ]


# Each plant's study, its faults, further keys of its scenario, and the length of a run after them.
CASES = {
    "core and wall": (core_and_wall, steps(hot=18), {}, 30),
    "T2, both sensors": (t2, steps(f=30), {"signals": {"w": 0.05}}, 24),
    "T2, T alone": (lambda: t2(["T"]), steps(f=30), {"signals": {"w": 0.05}}, 24),
    "five tanks": (five_tanks, steps(d=15, b=0.8), {}, 2),
    "column A": (column_a, steps(lean=0.15, weak=0.03), {}, 40),
}
