"""Small studies of every exportable kind, and exported C as a user would drive it."""

import copy
import ctypes
import re
import subprocess

import numpy as np

import ftcopt
from tests.real_plants import PH, wood_berry

STRICT = ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
HOSTILE = '*/ #error "x" /* ??/ \\ %s%n \n<a&b> \u202e é'
CORE = {
    "name": "core",
    "time_unit": "min",
    "sample_time": 0.05,
    "states": {
        "core": {"unit": "C", "guess": 60, "min": 0, "max": 80},
        "wall": {"unit": "C", "guess": 40, "min": 0, "max": 100},
    },
    "inputs": {"heat": {"unit": "kW", "nominal": 20, "min": 0, "max": 40}},
    "faults": {"hot": {"max": 18}},
    "equations": {
        "core": "(heat + hot - (core - wall)) / 2",
        "wall": "((core - wall) - (wall - 20)) / 10",
    },
    "outputs": {"wall": "wall"},
    "diagnosis": {"noise": {"wall": {"uniform": 0.1}}},
    "scenarios": {
        "hot": {
            "duration": 8,
            "noise": {"wall": {"uniform": 0.1}},
            "faults": [{"at": 1, "fault": "hot", "value": 18}],
        }
    },
}
PI = {"kind": "pid", "variable": "wall", "inputs": "heat", "gain": 0.2, "integral_time": 20}
CUT = {"kind": "expression", "command": "0", "active": False}
KALMAN = {"kind": "kalman", "estimate": ["hot"]}
BOTH = {"outputs": {"core": "core"}}
TIGHT = {"inputs": {"heat": {"min": 8}}}


def core_rates(t, x, heat, hot):
    return [(np.clip(heat, 0, 40) + hot - x[0] + x[1]) / 2, (x[0] - 2 * x[1] + 20) / 10]


def core(*changes, **tables):
    study = ftcopt.Study(CORE, **tables)
    for change in changes:
        study = ftcopt.Study(study.tables, **change)
    return study


def scenario(duration, *faults, **more):
    return {"scenarios": {"test": {"duration": duration, "faults": list(faults), **more}}}


def protected(kind, **settings):
    supervisor = {"kind": kind, "backup": "cut", "delay": 0.1, **settings}
    return {"controllers": {"main": PI, "cut": CUT}, "supervisor": supervisor}


ASSUMED = {"assumptions": {"noise": {"wall": 0.1}}}
STUDIES = {
    "pid": lambda: core(controllers={"main": PI}),
    "lqr": lambda: core(controllers={"main": {"kind": "lqr"}}, observers={"filter": KALMAN}),
    "certified": lambda: core(protected("certified"), ASSUMED),
    "just-in-time": lambda: core(protected("just-in-time"), BOTH),
    "trips": lambda: core(
        controllers={"main": PI, "cut": CUT},
        supervisor={"kind": "trips", "trips": [{"variable": "wall", "above": 42, "backup": "cut"}]},
    ),
    "nmpc": lambda: core(
        TIGHT,
        controllers={"main": {"kind": "nmpc", "backend": "realtime", "horizon": 6}},
        observers={"filter": KALMAN},
    ),
    "flmpc": lambda: core(TIGHT, BOTH, controllers={"main": {"kind": "flmpc", "output": "core"}}),
    "residuals": lambda: core(
        BOTH,
        {"scenarios": {"hot": {"faults": [{"at": 1, "sensor": "wall", "bias": 2}]}}},
        controllers={"main": PI},
        observers={"o": {"kind": "residuals"}},
    ),
    "bank": lambda: core(
        BOTH,
        controllers={"main": {"kind": "lqr", "observer": "o"}},
        observers={"o": {"kind": "bank", "suspects": {"hot": [0, 9, 18]}}},
    ),
    "functional": lambda: core(
        BOTH, controllers={"main": PI}, observers={"o": {"kind": "functional"}}
    ),
    "qlpv": lambda: core(BOTH, controllers={"main": PI}, observers={"o": {"kind": "qlpv"}}),
    "dead times": lambda: ftcopt.Study(
        wood_berry(rate=0.05, every=2, delay=1.2),
        observers={"filter": {"kind": "kalman"}},
        **scenario(60, {"at": 5, "fault": "fouling", "value": 1}),
    ),
    "rate limit": lambda: core(
        {"inputs": {"heat": {"rate": 3}}},
        controllers={"main": {"kind": "lqr"}},
        observers={"filter": KALMAN},
    ),
    "algebraic": lambda: ftcopt.Study(
        copy.deepcopy(PH),
        observers={"filter": {"kind": "kalman"}},
        **scenario(200, {"at": 20, "fault": "starved", "value": 0.5}),
    ),
}


class Compiled:
    """Exported C, built under strict warnings and called through its header's names alone."""

    def __init__(self, study, folder, **options):
        self.made = made = ftcopt.export(study, folder, **options)
        self.folder, name = folder, made["prefix"]
        (folder / "access.c").write_text(
            f'#include "{name}.h"\n'
            f"unsigned long size(void) {{ return sizeof({name}_state); }}\n"
            + "".join(
                f"double *{key}({name}_state *s) {{ return s->{key}; }}\n"
                for key in ("outputs", "signals", "settings")
            )
            + f"const char *kind({name}_state *s, int i) {{\n"
            f"  return i < s->event_count ? {name}_events[s->events[i]].kind : 0;\n}}\n"
        )
        self.run(*STRICT, "-shared", "-fPIC", f"{name}.c", "access.c", "-o", "lib.so", "-lm")
        self.library = library = ctypes.CDLL(str(folder / "lib.so"))
        library.kind.restype = ctypes.c_char_p
        self.state = (ctypes.c_double * (library.size() // 8))()
        self._init, self._step = (getattr(library, f"{name}_{verb}") for verb in ("init", "step"))
        for key in ("outputs", "signals", "settings"):
            getattr(library, key).restype = ctypes.POINTER(ctypes.c_double)
        self.outputs, self.signals, self.settings = (
            getattr(library, key)(self.state) for key in ("outputs", "signals", "settings")
        )
        self.reset()

    def run(self, *command):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    def labels(self, group, units=False):
        table = (ctypes.c_char_p * 1000).in_dll(self.library, f"{self.made['prefix']}_{group}")
        found = []
        while (name := table[2 * len(found)]) is not None:
            found.append((table[2 * len(found) + 1] if units else name).decode())
        return found

    def signal(self, name):
        return self.signals[self.labels("signals").index(name)]

    def reset(self):
        self._init(self.state)
        self.events, self.count = [], 0

    def read(self):
        return self.outputs[: len(self.made["outputs"])]

    def step(self, *inputs):
        self.status = self._step(self.state, (ctypes.c_double * (len(inputs) + 1))(*inputs))
        for i in range(100):
            if not (kind := self.library.kind(self.state, i)):
                break
            self.events.append((self.count, kind.decode()))
        self.count += 1
        return self.read()

    def sanitised_self_test(self):
        name, flags = self.made["prefix"], ["-fsanitize=address,undefined", "-fno-sanitize-recover"]
        self.run(*STRICT, *flags, f"{name}.c", f"{name}_selftest.c", "-o", "selftest", "-lm")
        return dict(re.findall(r"(?m)^([\w ]+):? ?(.*)$", self.run("./selftest")))
