import numpy as np
import pytest
from scipy.optimize import minimize

import ftcopt
from ftcopt.errors import InputError
from ftcopt.simulation import Observer
from tests.control.nmpc import robust_reactor as reactor
from tests.control.nmpc.test_nmpc import BACKENDS, study

# A level that is filled by u and by a load that nothing measures; its set point is its limit.
LEVEL = {
    "sample_time": 0.5,
    "parameters": {"k": 1.0},
    "states": {"x": {"guess": 0, "max": 1}},
    "inputs": {"u": {"nominal": 0, "min": -5, "max": 5}},
    "disturbances": {"w": {"min": -0.6, "max": 0.6}},
    "faults": {"f": {"max": 0.6}},
    "equations": {"x": "k * u + w + f - 1e-4 * x"},
}
EAGER = {"Q": 100, "terminal_weight": 100, "R": 0, "move_weight": 1e-3, "horizon": 3}
AT_THE_LIMIT = {"duration": 4, "setpoints": [{"x": 1}]}


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_first_move_is_that_of_the_tree_solved_by_scipy(backend):
    gains, loads, h = np.repeat([1, 0.5, 2], 3), np.tile([0, -0.2, 0.4], 3), 0.5

    def paths(moves):
        u = np.column_stack([np.full(9, moves[0]), moves[1:].reshape(9, 2)])
        return u, np.cumsum(h * (gains[:, None] * u + loads[:, None]), axis=1)

    def cost(moves):
        u, x = paths(moves)
        return ((x - 0.9) ** 2).sum() + 0.05 * (np.diff(u, prepend=0) ** 2).sum()

    limit = {"type": "ineq", "fun": lambda moves: 1 - paths(moves)[1].ravel()}
    best = minimize(cost, np.zeros(19), constraints=limit, tol=1e-12)
    # The strongest branch decides: 0.5 (2 u + 0.4) = 1.
    assert best.x[0] == pytest.approx(0.8)
    own = {"Q": 1, "terminal_weight": 1, "R": 0, "move_weight": 0.05, "horizon": 3, "back_off": 0}
    own |= {"offset_free": False, "uncertain": {"k": [0.5, 2], "w": [-0.2, 0.4]}}
    mpc = study(LEVEL, backend=backend, **own)
    result = mpc.simulate({"duration": h, "setpoints": [{"x": 0.9}]})
    assert result["u"][0] == pytest.approx(best.x[0], abs=1e-3)
    assert result["mpc.solve.cost"][0] == pytest.approx(0.81 + best.fun / 9, rel=1e-3)
    assert result.summary["results"]["mpc"]["branches"] == 9


def test_it_leaves_just_the_room_that_the_worst_load_needs():
    scenario = AT_THE_LIMIT | {"signals": {"w": "where(t < 2, -0.6, 0.6)"}, "duration": 8}
    plain = study(LEVEL, **EAGER, back_off=0.01)
    robust = study(LEVEL, **EAGER, back_off=0.01, uncertain={"w": [-0.6, 0.6]})
    assert plain.simulate(scenario).verdict == "violated"
    # The load that was learned turns round, from one end of its range to the other.
    assert robust.simulate(scenario).verdict == "safe"
    limit = 1 - 0.01 * robust.plant.scales.x[0]
    calm = robust.simulate(scenario | {"signals": {"w": 0}})
    assert calm["x"][-1] == pytest.approx(limit - 0.6 * 0.5, abs=1e-3)


def test_away_from_limits_a_one_sided_range_leaves_no_offset():
    result = study(LEVEL, **EAGER, uncertain={"f": [0, 0.6]}).simulate({"duration": 10})
    # Equal weights on the two branches would hold it 0.15 too low.
    assert result["x"][-1] == pytest.approx(0, abs=0.005)
    assert result.summary["results"]["mpc"]["branches"] in (2, 3)


class Learner(Observer):
    """Knows from t = 2 on that w is below 0.2, and gives no number from t = 4 on."""

    def connect(self, context, loop):
        high = loop.setting(9, f"{context.name}.w.high")
        loop.write(f"{context.name}.w.low", -9)
        for time, value in ((2, 0.2), (4, np.nan)):
            loop.on_start(lambda run, t=time, v=value: run.at(t, lambda run: run.set(high, v)))


def test_an_observer_narrows_the_tree_but_never_widens_it():
    own = EAGER | {"back_off": 0, "uncertain": {"w": [-0.6, 0.6]}, "observer": "learner"}
    mpc = study(LEVEL | {"observers": {"learner": Learner()}}, **own)
    result = mpc.simulate(AT_THE_LIMIT | {"duration": 6})
    assert result["mpc.w.high"][[3, 7, 11]].tolist() == [0.6, 0.2, 0.6]
    assert result["x"][[4, 8, 12]] == pytest.approx([0.7, 0.9, 0.7], abs=1e-3)


@pytest.mark.parametrize("constant", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_kalman_filter_closes_in_on_the_fault(constant):
    tables = LEVEL | {"diagnosis": {"noise": {"x": 0.002}}}
    tables["disturbances"] = {"w": {"min": 0, "max": 0}}
    tables["observers"] = {"k": {"kind": "kalman", "estimate": ["f"], "constant_gain": constant}}
    mpc = study(tables, **EAGER, uncertain={"f": [0, 0.6]}, observer="k")
    result = mpc.simulate({"duration": 30, "faults": [{"fault": "f", "value": 0.25}]})
    low, high = result["mpc.f.low"], result["mpc.f.high"]
    assert (low <= 0.25).all() and (high >= 0.25).all()
    assert high[0] - low[0] > 0.5 > 0.1 > high[-1] - low[-1]


@pytest.mark.long
def test_an_input_limit_holds_for_every_value_of_its_parameter():
    tables = LEVEL | {"inputs": {"u": {"nominal": 0, "min": -5, "max": "0.4 * k"}}}
    result = study(tables, **EAGER, uncertain={"k": [0.5, 2]}).simulate(AT_THE_LIMIT)
    assert result["u.command"][0] == pytest.approx(0.2)


@pytest.mark.long
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_closed_loop_is_that_of_do_mpc_on_its_own_reactor(backend):
    true = {"alpha": 1.02, "beta": 0.93}
    x, u = reactor.paths(reactor.study(backend, horizon=6).simulate(reactor.scenario(10, **true)))
    X, U, _ = reactor.with_do_mpc(10, horizon=6, **true)
    assert reactor.cost(x, u) == pytest.approx(reactor.cost(X, U), rel=0.01)
    assert np.abs((u - U) / reactor.INPUT_SCALES).max() < 0.02
    assert x == pytest.approx(X, rel=0.003)


@pytest.mark.long
def test_the_built_in_study():
    mpc = ftcopt.load_study("robust-reactor")
    results = {name: mpc.simulate(name) for name in mpc.scenarios}
    assert [result.verdict for result in results.values()] == ["safe", "violated", "safe"]
    before = results["side-reaction"]["t"] < 0.15
    assert results["learning"]["T"][before][-1] > results["side-reaction"]["T"][before][-1] + 0.5


@pytest.mark.parametrize(
    ("uncertain", "words"),
    [
        ({"x": [0, 1]}, "mpc.uncertain: unknown parameter, fault or disturbance 'x'"),
        ({"k": [2, 1]}, r"mpc.uncertain.k: min \(2\) is above max"),
        ({"k": [1, 2, 3]}, "mpc.uncertain.k"),
        ({f"p{i}": [0, 1] for i in range(7)}, "mpc.uncertain: has 7 names"),
    ],
)
def test_bad_ranges_are_refused_by_name(uncertain, words):
    tables = LEVEL | {"parameters": {"k": 1} | {f"p{i}": 0 for i in range(7)}}
    with pytest.raises(InputError, match=words):
        study(tables, uncertain=uncertain).check()
