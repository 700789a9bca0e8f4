"""The kind `invariant` beyond four states, held against closed forms and SciPy's trajectories."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ftcopt
from ftcopt.sets import SafeSet

GAIN, ERROR = 4, 0.05


def designed(tables, **settings):
    study = ftcopt.Study(tables, sets={"s": {"kind": "invariant", "trials": 10, **settings}})
    return study, SafeSet.from_json(study.design().data["sets"]["s"])


def chain(step=0.05, limit=1.0, push=1.0, **more):
    """An integrator of u + w under u = -4 x[1], which feeds nine lags, each with a gain of 1."""
    return {
        "sample_time": step,
        "states": {"x[i=1:10]": {"guess": 0, "scale": 1}, "x[10]": {"min": -limit, "max": limit}},
        "inputs": {"u": {"nominal": "-x[1]", "min": -50, "max": 50}},
        "disturbances": {"w": {"min": -push, "max": push}},
        "equations": {"x[1]": "u + w", "x[i=2:10]": "x[i-1] - x[i]"},
        "controllers": {"c": {"kind": "expression", "command": f"-{GAIN} * x[1]"}},
        **more,
    }


def noisy(**more):
    stated = {"diagnosis": {"noise": {"x[1]": 0.01}}}
    return chain(assumptions={"noise": {"x[1]": ERROR}}, **stated, **more)


def test_the_set_of_a_chain_lies_between_its_closed_forms():
    _, found = designed(noisy(), trials=200)
    assert (found.status, found.evidence, found.details["hold_covered"]) == ("ok", "proved", True)
    low, high = found.halfspaces.bounds()
    # A steady push and error hold x[1] at 1 / 4 + 0.05, and no lag may be narrower than its feed.
    for side in (high, -low):
        assert side[0] >= 1 / GAIN + ERROR
        assert (np.diff(side) >= -1e-12).all()
        assert 0.95 < side[-1] <= 1
    assert found.volume == pytest.approx(np.prod(high - low))


@pytest.mark.parametrize(("limit", "errors"), [(0.249, {}), (0.299, {"x[1]": ERROR})])
def test_there_is_no_set_where_a_steady_push_breaks_the_limit(limit, errors):
    tables = chain(0.001, limit, assumptions={"noise": errors})
    assert designed(tables)[1].status == "undecided"
    assert designed(chain(0.001, 1.05 * limit, assumptions={"noise": errors}))[1].status == "ok"


def test_no_held_and_misread_run_leaves_the_set():
    step = 0.08
    _, found = designed(noisy(step=step))
    low, high = found.halfspaces.bounds()
    rng = np.random.default_rng(0)

    def rates(_, x, net):
        return np.append(net, x[:-1] - x[1:])

    for _ in range(10):
        x = np.where(rng.random(10) < 0.5, low, high)
        for _ in range(15):
            side = np.sign(x[0]) * rng.choice([1, 1, -1])
            net = -GAIN * (x[0] - side * ERROR) + side
            path = solve_ivp(rates, (0, step), x, args=(net,), rtol=1e-9, max_step=step / 3).y.T
            assert found.halfspaces.margin(path).min() > -1e-8
            x = path[-1]


def test_an_unstable_hold_gets_the_sample_time_that_gives_a_set():
    # Each sample multiplies x[1] by 1 - 4 * 0.6, so no bounded set is invariant.
    _, found = designed(chain(0.6))
    assert found.status == "undecided"
    assert "w within" not in found.reason
    step = float(found.reason.partition("a sample time of ")[2].split()[0])
    assert step < 2 / GAIN
    assert designed(chain(step))[1].evidence == "proved"


def test_a_range_that_is_too_wide_is_named():
    # The limit of 1 allows a steady push of at most 4.
    _, found = designed(chain(0.001, push=6))
    assert "keeps x[10] m" in found.reason
    assert "gives a set: w within -3.6 to 3.6" in found.reason


def test_noise_without_a_bound_is_a_condition():
    _, found = designed(chain(diagnosis={"noise": {"x[1]": 0.01}}))
    assert (found.evidence, found.conditions) == ("conditional", ["x[1] is read without noise"])


def test_a_run_with_larger_errors_is_outside_the_assumptions():
    tables = noisy() | {"diagnosis": {"noise": {"x[1]": 0.2}}}
    study, _ = designed(tables)
    run = study.simulate({"duration": 2, "noise": {"x[1]": 0.2}})
    assert "the reading of x[1] is off by" in run.summary["outside_assumptions"][0]


def test_the_region_bounds_the_set():
    _, found = designed(chain(), region={"x[3]": [-0.6, 0.7]})
    low, high = found.halfspaces.bounds()
    assert -0.6 - 1e-12 <= low[2] < high[2] <= 0.7 + 1e-12


def test_a_law_with_a_state_may_command_anything():
    tables = chain(controllers={"c": {"kind": "pid", "variable": "x[1]"}})
    tables["equations"]["x[1]"] = "u + w - 100 * x[1]"
    _, found = designed(tables)
    assert (found.evidence, len(found.variables)) == ("proved", 10)
    assert found.halfspaces.bounds()[1][0] >= (50 + 1) / 100


def test_no_run_from_the_edge_leaves_the_set_of_five_reactors():
    tables = {
        "sample_time": 0.02,
        "states": {"C[i=1:5]": {"guess": 0.88}, "T[i=1:5]": {"guess": 322, "max": 350}},
        "inputs": {"Tc": {"nominal": 295, "min": 280, "max": 305}},
        "faults": {"d": {"max": 5}},
        "definitions": {"r[i=1:5]": "7.2e10 * exp(-8750 / T[i]) * C[i]"},
        "equations": {
            "C[1]": "1 - C[1] - r[1]",
            "C[i=2:5]": "(C[i-1] + 1) / 2 - C[i] - r[i]",
            "T[1]": "350 + d - T[1] + 209.2 * r[1] + 2.092 * (Tc - T[1])",
            "T[i=2:5]": "(T[i-1] + 350 + d) / 2 - T[i] + 209.2 * r[i] + 2.092 * (Tc - T[i])",
        },
        "controllers": {"c": {"kind": "expression", "command": "295 - 0.2 * (T[1] - 318)"}},
    }
    _, found = designed(tables | {"assumptions": {"noise": {"T[1]": 0.5}}})
    assert (found.evidence, found.details["noise_covered"]) == ("proved", {"T[1]": 0.5})

    def rates(_, x, coolant, d):
        C, T = x[:5], x[5:]
        r = 7.2e10 * np.exp(-8750 / T) * C
        feed, heat = (np.append(1, C[:-1]) + 1) / 2, (np.append(350 + d, T[:-1]) + 350 + d) / 2
        return np.append(feed - C - r, heat - T + 209.2 * r + 2.092 * (coolant - T))

    rng, shape = np.random.default_rng(0), found.halfspaces
    for x in shape.extremes(rng.normal(size=(30, 10)) / found.scale)[1]:
        for _ in range(5):
            coolant = np.clip(295 - 0.2 * (x[5] + rng.choice([-0.5, 0.5]) - 318), 280, 305)
            given = (coolant, rng.choice([0, 5]))
            path = solve_ivp(rates, (0, 0.02), x, args=given, rtol=1e-9, atol=1e-12).y.T
            assert shape.margin(path, found.scale).min() > -1e-8
            x = path[-1]


def test_a_supervisor_keeps_the_chain_in_the_set():
    tables = chain(0.02, supervisor={"kind": "just-in-time", "backup": "c", "set": "s"})
    tables["inputs"]["u"] |= {"min": -5, "max": 5}
    tables["controllers"] = {"bad": {"kind": "expression", "command": "x[1]"}} | tables[
        "controllers"
    ]
    study, found = designed(tables, controllers=["c"], trials=100)
    assert study.design().data["supervisor"]["supervisor"]["evidence"] == "proved"
    run = study.simulate({"duration": 10, "signals": {"w": 1}})
    states = np.column_stack([run[name] for name in found.variables])
    assert "switch" in [event["kind"] for event in run.events()]
    assert found.margin(study.plant, states).min() >= 0
