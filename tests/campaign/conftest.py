import csv
import importlib
from pathlib import Path

import pytest

from ftcopt.study.kinds import KINDS


@pytest.fixture(autouse=True)
def _methods(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    methods = importlib.import_module("campaign_methods")
    monkeypatch.setitem(KINDS["observers"], "threshold", methods.Threshold)
    monkeypatch.setitem(KINDS["supervisor"], "trip", methods.Trip)
    monkeypatch.setitem(KINDS["analyses"], "trouble", methods.Trouble)
    monkeypatch.setitem(KINDS["analyses"], "gate", methods.Gate)


@pytest.fixture
def bare(lag):
    """x' = 1 - x + f from x = 1, within -1 and 3: a step f passes 3 after -log(1 - 2 / f)."""
    return lag | {
        "states": {"x": {"min": -1, "max": 3, "scale": 1}},
        "faults": {"f": {"max": 10}},
        "recovery": {"band": 0.5},
        "campaign": {"duration": 12, "cases": {"step": {"fault": "f", "onset": 1}}},
    }


@pytest.fixture
def guarded(bare):
    """The same with a backup that starts at f > 0.3. At its limit, it leaves x = f - 5."""
    backup = {"kind": "expression", "command": "1 - 8 * (x - 1)", "active": False}
    return bare | {
        "controllers": {"backup": backup},
        "observers": {"high": {"kind": "threshold", "level": 1.3}},
        "supervisor": {"kind": "trip", "level": 1.3},
    }


@pytest.fixture
def rows():
    """Reads a CSV file as any other program would."""

    def read(path):
        with open(path, newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return read
