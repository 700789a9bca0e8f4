import functools
from pathlib import Path

import pytest

import ftcopt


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
