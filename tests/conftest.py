import functools
import os
from pathlib import Path

import pytest

import ftcopt


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark what long.txt lists: single cases, and files whose tests share costly runs."""
    listed = set(Path(__file__).with_name("long.txt").read_text(encoding="utf-8").splitlines())
    for item in items:
        if listed & {item.nodeid, item.nodeid.partition("::")[0]}:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def built_in():
    """Built-in studies by name, each loaded and designed at most once."""
    return functools.cache(ftcopt.load_study)


@pytest.fixture(scope="session")
def outcome(built_in):
    """The result of a built-in study's scenario, simulated at most once."""
    return functools.cache(lambda study, scenario: built_in(study).simulate(scenario))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no reference data beside the checkout")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Keep compiled loops out of the user's cache."""
    os.environ["FTCOPT_CACHE"] = str(tmp_path_factory.mktemp("compiled"))


@pytest.fixture
def tank():
    """The tables of a tank that rests at h = (70 / 0.3)^2 / 1962, to be changed by each test."""
    return {
        "name": "tank",
        "time_unit": "s",
        "sample_time": 1.0,
        "parameters": {"area": 154, "outlet": "0.6 * 0.5"},
        "states": {"h": {"unit": "cm", "guess": 30, "min": 5, "max": 60, "scale": 10}},
        "inputs": {"pump": {"unit": "mL/s", "nominal": 70, "min": 0, "max": 150}},
        "faults": {"leak": {"min": 0, "max": 0.1}},
        "disturbances": {"inflow": {"min": -2, "max": 2}},
        "definitions": {"speed": "sqrt(2 * 981 * h)"},
        "equations": {"h": "(pump + inflow - (outlet + leak) * speed) / area"},
        "constraints": {"drain": {"value": "outlet * speed", "max": 110}},
        "outputs": {"level": "h"},
    }


@pytest.fixture
def lag():
    """The tables of x' = -k x + u + f + w, which has a closed form for every scenario."""
    return {
        "sample_time": 0.1,
        "parameters": {"k": 1},
        "states": {"x": {"min": -10, "max": 10, "scale": 1}},
        "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
        "faults": {"f": {"max": 1}},
        "disturbances": {"w": {"min": -1, "max": 1}},
        "equations": {"x": "-k * x + u + f + w"},
    }
