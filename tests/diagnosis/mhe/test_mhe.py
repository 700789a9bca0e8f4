"""The moving-horizon estimator against the Kalman filter and SciPy's least squares."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

import ftcopt
from ftcopt import Study
from ftcopt.errors import InputError

NOISE = {"x": 0.05}


@pytest.fixture
def plant(lag):
    return lag | {"disturbances": {"w": {}}, "diagnosis": {"noise": NOISE}}


def both(tables, own=None, **settings):
    observers = {
        "m": {"kind": "mhe", **settings, **(own or {})},
        "k": {"kind": "kalman", **settings},
    }
    return Study(tables | {"observers": observers})


@pytest.mark.parametrize(
    "change",
    [
        {"controllers": {"c": {"kind": "lqr", "continuous": True, "observer": "m"}}},
        {
            "equations": {"x": "-k * x + delay(u, 0.25) + f + w"},
            "outputs": {"x": {"value": "x", "every": 0.3, "delay": 0.2}},
        },
    ],
)
def test_a_linear_plant_with_no_bound_in_the_way_gets_the_kalman_filter(plant, change):
    study = both(plant | change, {"bounds": {"f": {}}, "horizon": 4}, estimate=["f"])
    faults = [{"at": 1, "fault": "f", "value": 0.5}]
    result = study.simulate({"duration": 3, "noise": NOISE, "faults": faults, "start": {"x": 2}})
    for name in ("x", "f"):
        assert result[f"m.{name}"] == approx(result[f"k.{name}"], abs=2e-4)
    assert result["m.f"][-1] == approx(0.5, abs=0.15)


def test_with_bounds_it_solves_the_bounded_least_squares_problem(plant):
    count, h, strays = 12, 0.1, np.array([0.1, 0.3])
    own = {"horizon": count, "bounds": {"f": [0, 0.4]}}
    noise = {"process_noise": dict(zip("xf", strays, strict=True)), "start": {"x": 1}}
    faults = [{"at": 0.3, "fault": "f", "value": 0.6}]
    result = both(plant, own, estimate=["f"], **noise).simulate(
        {"duration": h * (count - 1), "noise": NOISE, "faults": faults}
    )
    # The unknowns are (x - 1, f) at each sample. A first guess may be off by a quarter.
    F, Q = np.array([[np.exp(-h), 1 - np.exp(-h)], [0, 1]]), np.diag(strays**2)
    W = np.linalg.inv(np.linalg.cholesky(h / 2 * (F @ Q @ F.T + Q)))
    for n in (4, 8, count):
        steps = np.kron(np.eye(n - 1, n, 1), W) - np.kron(np.eye(n - 1, n), W @ F)
        rows = np.vstack([np.eye(2, 2 * n) / 0.25, steps, np.kron(np.eye(n), [1 / 0.05, 0])])
        wanted = np.append(np.zeros(2 * n), (result["x.measured"][:n] - 1) / 0.05)
        ends = np.tile([[-np.inf, 0], [np.inf, 0.4]], n)
        best = lsq_linear(rows, wanted, ends, method="bvls").x[-2:] + np.array([1, 0])
        assert [result["m.x"][n - 1], result["m.f"][n - 1]] == approx(best, abs=1e-4)
    assert result["k.f"][-1] > 0.45 and result["m.f"][-1] == approx(0.4, abs=1e-4)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 6), marks=pytest.mark.long)])
def test_its_bounds_beat_the_kalman_filter_on_the_batch_reactor(built_in, seeds):
    for seed in seeds:
        result = built_in("batch-reactor").simulate(
            {"duration": 10, "noise": {"P": 0.1}, "seed": seed}
        )
        exact = (3 / (1 + 2 * 0.16 * 3 * result["t"]))[20:]
        ours, theirs = (
            np.sqrt(np.mean((result[f"{o}.pA"][20:] - exact) ** 2)) for o in ("horizon", "filter")
        )
        assert result["horizon.pA"].min() >= 0 > result["filter.pA"].min()
        assert ours < min(0.3, theirs / 2)


def test_a_safety_limit_does_not_hide_that_the_plant_passes_it(plant):
    tables = plant | {"states": {"x": {"min": -10, "max": 1.5, "scale": 1}}}
    scenario = {"duration": 4, "noise": NOISE, "faults": [{"at": 0, "fault": "f", "value": 0.7}]}
    result = both(tables, estimate=["f"]).simulate(scenario)
    assert (result["m.x"] > 1.5)[result["x"] > 1.6].all() and result["x"][-1] > 1.65
    assert np.isclose(result["m.x"], 1.5, atol=1e-4).any()


def test_a_fault_beyond_its_range_is_held_there_with_a_warning(plant):
    faults = [{"at": 0.5, "fault": "f", "value": 2}]
    result = both(plant, estimate=["f"]).simulate({"duration": 3, "faults": faults})
    assert result["m.f"].min() >= 0 and 0.999 < result["m.f"].max() <= 1
    assert any("put f above its max" in text for text in result.summary["warnings"])
    assert result.summary["results"]["m"]["on_bound"]["f"] > 0.5 and result.events("alarm")


def test_a_parameter_keeps_its_assumed_range(plant):
    study = both(plant | {"assumptions": {"parameters": {"k": [0.9, 1.25]}}}, estimate=["k"])
    for value, expected in ((1.2, 1.2), (1.5, 1.25)):
        faults = [{"at": 0, "parameter": "k", "value": value}]
        assert study.simulate({"duration": 4, "faults": faults})["m.k"][-1] == approx(
            expected, abs=0.01
        )


def test_a_failed_solve_falls_back_on_the_filter_and_says_so(plant):
    study = both(plant, {"max_iterations": 1}, estimate=["f"])
    faults = [{"at": 0, "fault": "f", "value": 0.5}]
    result = study.simulate({"duration": 1, "faults": faults})
    assert result.summary["results"]["m"]["failed_solves"] == 11
    assert len(result.events("solver-failure")) == 1
    assert any("found no fit" in text for text in result.summary["warnings"])
    assert result["m.f"] == approx(result["k.f"], abs=1e-6)


def test_a_replay_with_uneven_times_and_missing_readings(plant, tmp_path):
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.05, 0.15, 30))
    readings = 1.5 - 0.5 * np.exp(-(times - times[0])) + 0.05 * random.normal(size=30)
    cells = ["" if k in (5, 6, 7, 8, 9, 20) else y for k, y in enumerate(readings)]
    log = tmp_path / "log.csv"
    log.write_text("t,x,u\n" + "".join(f"{t},{y},1\n" for t, y in zip(times, cells, strict=True)))
    result = ftcopt.replay(both(plant, {"bounds": {"f": {}}, "horizon": 3}, estimate=["f"]), log)
    result = result["replay"]
    assert result["m.f"] == approx(result["k.f"], abs=1e-4)
    assert result["m.f"][-1] == approx(0.5, abs=0.1)


@pytest.mark.long
def test_units_do_not_matter(plant):
    scaled = plant | {
        "states": {"x": {"guess": 1e6, "min": -1e7, "max": 1e7, "scale": 1e6}},
        "equations": {"x": "-k * x + 1e6 * (u + f + w)"},
        "diagnosis": {"noise": {"x": 5e4}},
    }
    first = both(plant, estimate=["f"]).simulate({"duration": 1, "noise": NOISE})
    second = both(scaled, estimate=["f"]).simulate({"duration": 1, "noise": {"x": 5e4}})
    assert second["m.f"] == approx(first["m.f"], abs=1e-5)


@pytest.mark.long
def test_a_supervisor_acts_on_it_as_on_the_filter():
    def switched(kind):
        changes = {"observers.overheat": {"kind": kind, "estimate": ["f"]}}
        study = ftcopt.load_study("t2-runaway", changes | {"supervisor.observer": "overheat"})
        faults = [{"at": 0.2, "fault": "f", "value": 28}]
        return study.simulate({"duration": 1.5, "faults": faults}).events("switch")[0]["time"]

    assert switched("mhe") == approx(switched("kalman"), abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "duration"),
    [("wood-berry", 5), ("ph-loop", 45), ("tennessee-eastman", 0.9)],
)
def test_on_real_plants_it_errs_about_as_the_filter_does(name, duration):
    study = ftcopt.load_study(name, {"observers.m.kind": "mhe", "observers.k.kind": "kalman"})
    noise = next(iter(study.scenarios.values())).noise
    result = study.simulate({"duration": duration, "noise": noise, "supervised": False})
    figures = result.summary["results"]["m"]
    assert (figures["failed_solves"], figures["alarms"]) == (0, 0)
    for state in study.plant.ode.declared:
        ours, theirs = (
            np.sqrt(np.mean((result[f"{o}.{state}"] - result[state]) ** 2)) for o in "mk"
        )
        assert ours < 3 * theirs + 1e-3 * study.plant.scales.named[state]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bounds": {"f": [0, 1]}}, "bounds.f: unknown state or estimated name"),
        ({"bounds": {"x": [2, 1]}}, "needs a min below its max"),
        ({"bounds": {"x": [0, 1]}, "start": {"x": 2}}, "start.x: is outside its bounds"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_refusals(plant, settings, words):
    with pytest.raises(InputError, match=words):
        both(plant, settings).design()
