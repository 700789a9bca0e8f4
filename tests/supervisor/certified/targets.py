"""The plants of the hostile runs: each study, and its equations written again by hand."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import ftcopt
from tests.supervisor.certified.plants import (
    certified,
    column_a,
    core_and_wall,
    five_tanks,
    law,
    t2,
)


@dataclass
class Target:
    """``rates(x, t, u, d)`` clips the commands u itself, and d holds the uncertain terms.

    ``terms`` and ``wishes`` are pairs (mild, harmful), for d and for the nominal controller.
    ``sensors`` has each output's state, and its largest error with the sign that hides the danger.
    A run has at most ``samples``, and ends ``after`` so many from the last switch. ``weight``
    is its number of runs in a thousand.
    """

    study: Callable
    rates: Callable
    terms: list
    wishes: dict
    sensors: dict
    limits: dict
    samples: int
    after: int
    weight: int
    changes: dict = field(default_factory=dict)


def clip(value, low, high):
    return min(max(value, low), high)


def _core(x, t, u, d):
    core, wall = x
    return (clip(u[0], 0, 40) + d[0] - core + wall) / 2, (core - 2 * wall + 20) / 10


def _t2(x, t, u, d):
    CA, T, CS = x.tolist()
    Q, dilution = clip(u[0], 0, 25000 * 5.3 * (T - 300)), clip(u[1], 0, 1.5 * 274.2) / 5000
    main = (1 + d[1]) * 4e14 * np.exp(-1.28e5 / 8.314 / T) * CA * (CA + 150 / 274.2)
    side = 1e84 * np.exp(-8e5 / 8.314 / T) * CS
    heat = (45400 * main + 3.2e5 * side - Q / 5000) / (12.4 * 254)
    return (
        dilution * (1250 / 274.2 - CA) - main,
        dilution * (416 + d[0] - T) + heat,
        dilution * (750 / 274.2 - CS) - side,
    )


def _tanks(x, t, u, d):
    C, T, feed = x[:5], x[5:], 350 + d[0]
    r = 7.2e10 * np.exp(-8750 / T) * C
    cooling = 2.092 * d[1] * (clip(u[0], 280, 305) - T)
    mixed_C, mixed_T = (np.append(1, C[:-1]) + 1) / 2, (np.append(feed, T[:-1]) + feed) / 2
    return np.append(mixed_C - C - r, mixed_T - T + 209.2 * r + cooling)


def _column(x, t, u, d):
    """From the light component that passes up between each two stages."""
    reflux, boilup = clip(u[0], 2.5, 3.1) * (1 - d[1]), 3.20629
    liquid = np.where(np.arange(40) < 20, reflux + 1, reflux)
    up = boilup * 1.5 * x[:-1] / (1 + 0.5 * x[:-1]) - liquid * x[1:]
    gain = np.append(-(reflux + 1 - boilup) * x[0], up) - np.append(up, (boilup - reflux) * x[-1])
    gain[20] += 0.5 - d[0]
    return gain / 0.5


def stiff():
    """The film follows the heater 10,000 times faster than the bulk follows the film."""
    tables = {
        "sample_time": 0.05,
        "states": {"film": {"guess": 2, "max": 7.5}, "bulk": {"guess": 1, "max": 3}},
        "inputs": {"heat": {"nominal": 1, "min": 0, "max": 4}},
        "faults": {"hot": {"max": 1}},
        "equations": {
            "film": "1e4 * (heat + hot - (film - bulk))",
            "bulk": "film - bulk - bulk * (0.9 + 0.1 * bulk)",
        },
        "outputs": {"bulk": "bulk"},
        "controllers": {"cut": law("0.5")},
    }
    return certified(tables, {"bulk": 0.02}, "cut")


def _stiff(x, t, u, d):
    film, bulk = x.tolist()
    return 1e4 * (clip(u[0], 0, 4) + d[0] - film + bulk), film - 1.9 * bulk - 0.1 * bulk**2


def unstable():
    """The point of no return, at 1.5, lies well within the limit."""
    tables = {
        "sample_time": 0.05,
        "states": {"x": {"guess": 0, "scale": 1, "min": -2, "max": 2}},
        "inputs": {"u": {"nominal": 0, "min": -4, "max": 4}},
        "disturbances": {"w": {"min": -1, "max": 1}},
        "equations": {"x": "2 * x + u + w"},
        "controllers": {"catch": law("-8 * x")},
    }
    return certified(tables, {"x": 0.05}, "catch", start={"x": [-0.3, 0.3]})


def tank(backup, controllers, **assumptions):
    tables = {
        "sample_time": 0.1,
        "states": {"h": {"guess": 1, "min": 0.05, "max": 2}},
        "inputs": {"feed": {"nominal": 1, "min": 0.3, "max": 2}, "drain": {"min": 0, "max": 2}},
        "faults": {"surge": {"max": 0.8}},
        "equations": {"h": "(feed + surge - drain - sqrt(h)) / 2"},
        "controllers": {name: law(command) for name, command in controllers.items()},
    }
    return certified(tables, {"h": 0.02}, backup, start={"h": [0.9, 1.5]}, **assumptions)


def _tank(feed, drain, surge, h):
    return (clip(feed, 0.3, 2) + surge - clip(drain, 0, 2) - max(h, 0) ** 0.5) / 2


_T2 = {"rates": _t2, "terms": [(0, 30), (-0.05, 0.05)]}
_T2 |= {"limits": {0: (0, np.inf), 1: (-np.inf, 480), 2: (0, np.inf)}}
_TANK = {"sensors": {"h": (0, -0.02)}, "limits": {0: (0.05, 2)}}
TARGETS = {
    "core and wall": Target(
        core_and_wall,
        _core,
        terms=[(0, 18)],
        wishes={"heat": (0, 1e9)},
        sensors={"wall": (1, -0.1)},
        limits={0: (0, 80), 1: (0, 100)},
        samples=80,
        after=5,
        weight=120,
    ),
    # Here the nominal controller has the cooling too, and a backup of two laws takes both inputs.
    "T2, both sensors": Target(
        t2,
        wishes={"Q": (3e7, 0), "q": (0, 500)},
        sensors={"CA": (0, -0.01), "T": (1, -0.5)},
        samples=1200,
        after=150,
        weight=2,
        changes={"supervisor.backup": ["feed", "cooling"]},
        **_T2,
    ),
    # Here the cooling law stays on beside the backup, and both act on an estimate of CA.
    "T2, T alone": Target(
        lambda: t2(["T"]),
        wishes={"q": (0, 500)},
        sensors={"T": (1, -0.5)},
        samples=1200,
        after=150,
        weight=2,
        **_T2,
    ),
    "five tanks": Target(
        five_tanks,
        _tanks,
        terms=[(0, 15), (1, 0.8)],
        wishes={"Tc": (280, 305)},
        sensors={f"T[{i + 1}]": (5 + i, -0.3) for i in range(5)},
        limits=dict.fromkeys(range(5, 10), (-np.inf, 350)),
        samples=80,
        after=25,
        weight=10,
    ),
    "column A": Target(
        column_a,
        _column,
        terms=[(0, 0.15), (0, 0.03)],
        wishes={"reflux": (3.1, 2.5)},
        sensors={f"x[{i}]": (i - 1, 0.005) for i in (8, 16, 26, 34)},
        limits={40: (0.97, np.inf)},
        samples=200,
        after=40,
        weight=4,
    ),
    "stiff": Target(
        stiff,
        _stiff,
        terms=[(0, 1)],
        wishes={"heat": (0, 4)},
        sensors={"bulk": (1, -0.02)},
        limits={0: (-np.inf, 7.5), 1: (-np.inf, 3)},
        samples=50,
        after=5,
        weight=120,
    ),
    "unstable": Target(
        unstable,
        lambda x, t, u, d: 2 * x[0] + clip(u[0], -4, 4) + d[0],
        terms=[(-1, 1)],
        wishes={"u": (-4, 4)},
        sensors={"x": (0, -0.05)},
        limits={0: (-2, 2)},
        samples=50,
        after=12,
        weight=322,
    ),
    "lost actuator": Target(
        lambda: tank("dump", {"dump": {"drain": "4 * (h - 1)"}}, lost=["feed"]),
        lambda x, t, u, d: _tank(d[1], u[1], d[0], x[0]),
        terms=[(0, 0.8), (0.3, 2)],
        wishes={"drain": (2, 0)},
        samples=40,
        after=6,
        weight=300,
        **_TANK,
    ),
    "two backups, hand-back": Target(
        lambda: tank("cut", {"cut": {"feed": "where(h < 1.9, 0.5, 1)"}, "stop": {"feed": "0.3"}}),
        lambda x, t, u, d: _tank(u[0], u[1], d[0], x[0]),
        terms=[(0, 0.8)],
        wishes={"feed": (0.3, 2)},
        samples=40,
        after=40,
        weight=120,
        changes={"supervisor.stronger": ["stop"], "supervisor.hand_back": 0.2},
        **_TANK,
    ),
}


def study_of(target):
    """The study with a nominal controller `main`, whose commands a hostile run replaces."""
    main = law({name: str(ends[1]) for name, ends in target.wishes.items()}, active=True)
    study = target.study()
    controllers = {"main": main} | study.tables["controllers"]
    # The alarm has no say in a decision, and would double the observer's work.
    observers = {"bounds": {"kind": "bounds", "alarm": False}}
    tables = study.tables | {"controllers": controllers, "observers": observers}
    return ftcopt.Study(tables).with_overrides(target.changes)
