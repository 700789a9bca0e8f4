import numpy as np
import pytest

from ftcopt.control.nmpc import realtime
from ftcopt.control.nmpc.step import NmpcStep
from ftcopt.errors import InputError
from tests.control.nmpc.test_nmpc import BACKENDS, CART, study

RIDE = {"duration": 3, "start": {"x": -4.5}}


@pytest.mark.parametrize("where", ["terminal_set", pytest.param("sets", marks=pytest.mark.long)])
def test_an_ellipsoid_costs_no_more_effort_than_under_ipopt(where):
    law = {"law": {"kind": "lqr", "Q": [100, 1], "R": 1, "active": False}}
    tables = CART | {"sets": {"end": {"kind": "lyapunov", "controllers": ["law"]}}}
    lazy = {"Q": 1e-4, "R": 1, "horizon": 2}
    lazy[where] = "end"
    start = {"x": -0.65} if where == "terminal_set" else {"x": 0.0, "v": 0.5}
    ours, theirs = (
        study(tables, law, backend=backend, **lazy).simulate({"duration": 2, "start": start})
        for backend in ("realtime", "do-mpc")
    )
    assert ours.summary["results"]["mpc"]["failures"] == 0 < np.abs(theirs["F"]).max() - 0.01
    assert (ours["F"] ** 2).sum() == pytest.approx((theirs["F"] ** 2).sum(), rel=0.01)
    assert ours["F"] == pytest.approx(theirs["F"], abs=2e-3)


@pytest.mark.parametrize(
    "more",
    [
        {},
        pytest.param(
            {"uncertain": {"k": [2.5, 3.5]}, "offset_free": False}, marks=pytest.mark.long
        ),
    ],
    ids=["one plan", "tree"],
)
def test_condensing_gives_the_plans_of_the_riccati_recursion(more, monkeypatch):
    # It grows 400-fold within a plan, and both its limits bind.
    tables = CART | {"parameters": {"k": 3}, "equations": {"x": "v", "v": "k * sin(x) + 6 * F"}}
    found = []
    for condensed in (False, True):
        monkeypatch.setattr(realtime, "is_condensed", lambda *_, answer=condensed: answer)
        mpc = study(tables, horizon=14, elements=1, Q=[10, 0.01], **more)
        found.append(mpc.simulate({"duration": 1.5, "start": {"x": -1.5}}))
    assert found[0]["F"].max() == 1 and found[0]["v"].max() > 0.9
    assert found[1]["F"] == pytest.approx(found[0]["F"], abs=1e-3)
    assert found[1].summary["results"]["mpc"]["failures"] == 0


@pytest.mark.long
def test_a_long_chain_is_controlled_as_by_ipopt():
    tables = {
        "sample_time": 0.5,
        "states": {"x[i=1:16]": {"guess": 1, "min": 0, "max": 1.6}},
        "inputs": {"u": {"nominal": 1, "min": 0, "max": 3}},
        "equations": {"x[1]": "4 * (u - x[1]^2)", "x[i=2:16]": "4 * (x[i-1]^2 - x[i]^2)"},
    }
    scenario = {"duration": 3, "setpoints": [{"x[16]": 1.5}]}
    own = {"horizon": 8, "Q": [0] * 15 + [1], "R": 0, "move_weight": 0.001}
    ours, theirs = (
        study(tables, backend=backend, **own).simulate(scenario)["u"]
        for backend in ("realtime", "do-mpc")
    )
    assert ours == pytest.approx(theirs, abs=0.01)


def test_no_step_does_more_work_than_it_is_allowed():
    free, bound, tight = (
        study(CART, Q=[100, 0], qp_iterations=n).simulate(RIDE) for n in (None, 24, 3)
    )
    assert bound["mpc.solve.work"].max() <= 24 < free["mpc.solve.work"].max()
    assert not bound.events("solver-failure") and bound["F"] == pytest.approx(free["F"], abs=0.02)
    assert tight["mpc.solve.work"].max() == 3
    assert tight.events("solver-failure")[0]["status"] == "limit"
    assert "ran mostly on its fallback" in tight.summary["warnings"][0]


def test_only_realtime_can_bound_its_work():
    with pytest.raises(InputError, match=r"mpc\.qp_iterations: needs backend"):
        study(CART, backend="do-mpc", qp_iterations=5).check()


def test_a_limit_that_is_crossed_for_good_takes_one_iteration_a_step(tank):
    faults = [{"actuator": "pump", "stuck": 150, "announced": True}]
    result = study(tank).simulate({"duration": 40, "start": {"h": 70}, "faults": faults})
    assert result["mpc.solve.excess"].min() > 0.5 and (result["mpc.solve.work"][2:] == 1).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_multiplier_is_the_slope_of_the_cost(backend, monkeypatch):
    prices, step = [], NmpcStep.__call__

    def noting(self, signals, memory):
        after, record = step(self, signals, memory)
        scaled = after[self.memory.at["prices"]] * self.problem.size
        prices.append(dict(zip(self.names, scaled, strict=True)))
        return after, record

    monkeypatch.setattr(NmpcStep, "__call__", noting)
    # One step of x+ = x + u from -3, at the cost x+² + u². At u = 1 its slope is -2.
    tables = {"sample_time": 1, "states": {"x": {"guess": 0, "scale": 1}}, "equations": {"x": "u"}}
    tables["inputs"] = {"u": {"nominal": 0, "min": -1, "max": 1}}
    own = {"horizon": 1, "Q": 1, "terminal_weight": 1, "R": 1, "move_weight": 0}
    study(tables, backend=backend, **own).simulate({"duration": 1, "start": {"x": -3}})
    assert prices[0] == pytest.approx({"u min": 0, "u max": 2}, abs=1e-3)
