import copy
import functools

import pytest

import ftcopt

TABLES = {
    "name": "lag",
    "time_unit": "min",
    "sample_time": 0.1,
    "parameters": {"k": 1},
    "states": {"x": {"unit": "bar", "min": -2, "max": 3, "scale": 1}},
    "inputs": {"u": {"unit": "kg/s", "nominal": 1, "min": -5, "max": 5}},
    "faults": {"f": {"max": 10}},
    "equations": {"x": "-k * x + u + f"},
    "controllers": {"main": {"kind": "lqr"}},
    "scenarios": {
        "calm": {"duration": 8, "start": {"x": 2}, "noise": {"x": 0.01}},
        "burst": {
            "duration": 5,
            "faults": [{"at": 1, "fault": "f", "value": 10}],
            "expect": "violated",
        },
        "other": {"duration": 2, "set": {"controllers.main.kind": "pid"}},
    },
}


@pytest.fixture
def tables():
    return copy.deepcopy(TABLES)


@pytest.fixture(scope="session")
def lag_study():
    """A small study, or its variant with another k; each is built once."""
    return functools.cache(lambda k=1: ftcopt.Study(TABLES, {"parameters.k": k}))


@pytest.fixture(scope="session")
def results(lag_study):
    return lag_study().run()


@pytest.fixture
def saved(results, tmp_path):
    results.save(tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def contents():
    """Every file under a folder, with its bytes."""
    return lambda folder: {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
