"""The gain that multipliers promise, against a second solve with the limit relaxed."""

import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.report.data.findings import findings

FLMPC = [
    {"kind": "flmpc", "solver": solver, "move_weight": 0.01}
    for solver in ("daqp", "feasible-directions")
]


def plant(u=2.0, rate=None, b=50.0):
    """b rushes ahead of a, which must come up to its set point of 0."""
    return {
        "sample_time": 0.1,
        "time_unit": "s",
        "states": {"a": {"scale": 2}, "b": {"max": b, "scale": 3, "unit": "K"}},
        "inputs": {
            "u": {"nominal": 0, "min": -9, "max": u, "rate": rate, "scale": 4, "unit": "kW"}
        },
        "equations": {"a": "b - a - 0.1 * a^3", "b": "2 * (u - b)"},
    }


def run(controller, duration, **limits):
    study = Study(plant(**limits), controllers={"mpc": controller})
    return study.simulate({"duration": duration, "start": {"a": -3}})


def check_price(controller, name, key, value, **others):
    """The run is shorter than the controller's sample, so it has one plan."""
    controller = controller | {"sample_time": 0.2}
    first, relaxed = (run(controller, 0.1, **{key: v}, **others) for v in (value, 1.002 * value))
    found = first.summary["results"]["mpc"]["binding"][name]
    saved = first["mpc.solve.cost"][0] - relaxed["mpc.solve.cost"][0]
    assert saved > 0 and found["priced"] == found["solves"] == 1
    assert found["price"] * 0.002 * value == approx(saved, rel=0.02)


@pytest.mark.parametrize("controller", [FLMPC[0], pytest.param(FLMPC[1], marks=pytest.mark.long)])
def test_flmpc_prices_the_limits_of_an_input_and_of_its_rate(controller):
    controller = controller | {"predict_limits": False, "time_constant": 1}
    check_price(controller, "u max", "u", 0.5)
    check_price(controller, "u rate", "rate", 1.0, u=9)


@pytest.mark.parametrize(
    "backend", ["realtime", *(pytest.param(b, marks=pytest.mark.long) for b in ("do-mpc", "pyomo"))]
)
@pytest.mark.parametrize(
    ("name", "key", "value", "others"),
    [
        ("b max", "b", 0.6, {"u": 9}),
        pytest.param("u max", "u", 0.5, {}, marks=pytest.mark.long),
        pytest.param("u rate", "rate", 1.0, {"u": 9}, marks=pytest.mark.long),
        pytest.param("u max", "u", 0.5, {"rate": 2.0}, marks=pytest.mark.long),
    ],
)
def test_nmpc_prices_each_sort_of_limit(backend, name, key, value, others):
    weights = {"Q": [5, 0.1], "R": 0.01, "move_weight": 0.01, "terminal_weight": [5, 0.1]}
    controller = {"kind": "nmpc", "backend": backend, "horizon": 10, "back_off": 0.01}
    check_price(controller | weights, name, key, value, **others)


@pytest.mark.long
def test_a_limit_that_cannot_be_kept_has_slack_and_no_price():
    study = Study(plant(b=0.6), controllers={"mpc": {"kind": "nmpc", "backend": "realtime"}})
    result = study.simulate({"duration": 0.1, "start": {"b": 9}})
    found = result.summary["results"]["mpc"]["binding"]["b max"]
    assert found["crossed"] == 2 and found["priced"] == found["price"] == 0
    # The default back-off is 1 % of the scale.
    assert result["mpc.solve.slack"] - result["mpc.solve.excess"] == approx(0.01)
    assert result.details["exhibits"][0]["rows"][0][2] == "2 plans could not keep it."


def test_the_words_say_when_a_limit_bound_and_what_room_would_gain():
    result = run(FLMPC[0], 10, u=0.5)
    own, at_limit = result.summary["results"]["mpc"], result["t"][result["u"] > 0.5 - 1e-6]
    [(name, found)] = own["binding"].items()
    assert name == "u max" and found["periods"] == [[0, approx(at_limit.max(), abs=0.21)]]
    [(_, when, gain)] = result.details["exhibits"][0]["rows"]
    assert when == f"from 0 to {found['periods'][0][1]:g} s: {found['solves']} of 101 plans"
    share = 100 * 0.04 * found["price"] / found["cost"]
    assert gain == f"Relaxing it by 0.04 kW would lower the cost of those plans by {share:.2g} %."
    assert "The limit u max binds" in findings(result.summary, result.design.data["plant"])[0]


@pytest.mark.long
def test_a_run_that_touches_no_limit_says_so():
    result = run({"kind": "flmpc"}, 1, u=90)
    assert result.summary["results"]["mpc"]["binding"] == {}
    assert "No plan touched a limit" in result.details["exhibits"][0]["caption"]
