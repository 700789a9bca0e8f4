"""Twelve rows of a filling tank, to be written in many ways, and a user who follows advice."""

import datetime
import re

import numpy as np
import pytest

from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.log import read_log
from ftcopt.logs.settings import Replay
from ftcopt.study.overrides import overridden, parse_override

TIMES = list(range(0, 120, 10))
LEVEL = [30.0, 31.25, 32.41, 33.49, 34.5, 35.43, 36.31, 37.12, 37.88, 38.6, 39.26, 39.89]
START = datetime.datetime(2025, 3, 14, 10, 4, 20)
UNIX = 1741946660
WANTED = [SoughtSignal("level", ["level"]), SoughtSignal("pump", ["pump"], role="input")]
UNITS = {"t": "s", "level": "cm", "pump": "mL/s"}


def rows(template, start=START, part=slice(None)):
    """``template`` is an f-string of the time t, the stamp s, the level y and the pump u."""
    lines = []
    for t, y in list(zip(TIMES, LEVEL, strict=True))[part]:
        s = start + datetime.timedelta(seconds=t)
        lines.append(eval(f"f{template!r}", {"UNIX": UNIX}, {"t": t, "y": y, "u": 90, "s": s}))
    return "".join(f"{line}\n" for line in lines)


def table(header, template, **how):
    return f"{header}\n{rows(template, **how)}".lstrip("\n")


def read(folder, text, ours=(), wanted=WANTED, **settings):
    (path := folder / "log.csv").write_text(text, encoding="utf-8")
    return read_log(path, wanted, UNITS | dict(ours), Replay(**settings), 10.0)


def advised(message):
    """The settings that a message spells out. Where it offers several, the first."""
    found = re.search(r"replay\.([\w.]+=\S+?)[.,;]?(?: |$)", message)
    columns = dict(re.findall(r"--column (\w+)=(#?\d+)", message))
    return {"columns": columns} if columns else overridden({}, dict([parse_override(found[1])]))


def assert_tank(log, level=LEVEL, warnings=0):
    assert log.times == pytest.approx(TIMES, abs=1e-3)
    assert log.values["level"] == pytest.approx(np.array(level), abs=1e-6, nan_ok=True)
    assert log.values["pump"] == pytest.approx([90] * 12)
    assert len(log.warnings) == warnings, log.warnings
