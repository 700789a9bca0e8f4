import casadi as ca
import numpy as np
import pytest

from ftcopt import InputError, Study
from ftcopt.sets.shapes.level import LevelSearch
from ftcopt.sets.shapes.level_shells import Coordinates

VAN_DER_POL = {"x1": "-x2", "x2": "x1 + (x1^2 - 1) * x2"}
P = [[1.5, -0.5], [-0.5, 1]]


def designed(equations, region=None, states=None, **tables):
    states = {name: {"guess": 0} | (states or {}).get(name, {}) for name in equations}
    sets = {"s": {"kind": "lyapunov", **(region or {})}}
    study = Study({"states": states, "equations": equations, "sets": sets, **tables})
    return study, study.design().sets["s"]


@pytest.mark.parametrize(("asked", "evidence"), [("auto", "proved"), ("sampled", "sampled")])
def test_van_der_pol_has_its_published_level(asked, evidence):
    found = designed(VAN_DER_POL, {"P": P, "evidence": asked})[1]
    assert (found.status, found.evidence) == ("ok", evidence)
    assert 0.999 * 2.3044776 < found.level <= 2.3044776
    assert found.volume == pytest.approx(np.pi * found.level / np.sqrt(1.25))


def test_a_proof_that_runs_out_of_budget_leaves_the_sampled_level():
    found = designed(VAN_DER_POL, {"P": P, "budget": 20})[1]
    assert (found.evidence, found.level) == ("sampled", pytest.approx(2.3044776, 1e-3))


def test_a_level_is_confirmed_or_refuted():
    assert designed(VAN_DER_POL, {"P": P, "level": 2.0})[1].evidence == "proved"
    found = designed(VAN_DER_POL, {"P": P, "level": 2.31})[1]
    x = np.array(list(found.counterexample["state"].values()))
    assert found.status == "refuted" and x @ P @ x <= 2.31
    assert x @ P @ [-x[1], x[0] + (x[0] ** 2 - 1) * x[1]] >= 0


@pytest.mark.parametrize("rest", [0, 2])
def test_the_cubic_attracts_within_one(rest):
    found = designed({"x": f"-(x - {rest}) + (x - {rest})^3"}, states={"x": {"guess": rest}})[1]
    assert found.centre == pytest.approx([rest])
    assert 0.999 < found.level / found.P[0, 0] < 1


def test_an_optimised_p_fills_the_limits():
    limits = {"a": {"min": -1e5, "max": 4e5}, "b": {"min": -9e-3, "max": 1e-3}}
    found = designed({"a": "-a", "b": "-2 * b"}, states=limits)[1]
    assert 0.97 * np.pi * 100 < found.volume <= np.pi * 100


def test_a_narrow_failure_is_found_in_eight_dimensions():
    x, axis = ca.SX.sym("x", 8), np.arange(1, 9) / np.linalg.norm(np.arange(1, 9))
    search = LevelSearch(
        Coordinates(x, x, np.zeros(8), np.ones(8)), ca.dot(x, axis) ** 8 - ca.sumsqr(x)
    )
    assert search.largest(np.eye(8)).level == pytest.approx(1, 2e-3)


def test_a_sliver_along_a_ridge_is_found_for_a_parameter_given_later():
    x, bound = ca.SX.sym("x", 3), ca.SX.sym("bound")
    singular = 1e7 * (x[0] - 2 * x[1])
    excess = x[2] ** 4 - bound * ca.sumsqr(x) - ca.fabs(singular)
    chart = Coordinates(x, x, np.zeros(3), np.ones(3))
    search = LevelSearch(chart, excess, singular=singular, parameters=bound)
    assert [search.largest(np.eye(3), b).level for b in (2, 5)] == pytest.approx([2, 5], 2e-3)


def test_a_lasting_disturbance_leaves_a_core():
    found = designed(
        {"x": "-x + x^3 + w"}, {"P": 1}, disturbances={"w": {"min": -0.1, "max": 0.1}}
    )[1]
    inner, outer = np.sort(np.roots([1, 0, -1, 0.1]))[1:]
    assert found.evidence == "proved" and 0.97 * outer**2 < found.level <= outer**2
    assert inner**2 <= found.details["core"] < 2 * inner**2


def test_ranges_that_no_set_covers_are_narrowed_only_on_request():
    tables = {"disturbances": {"w": {"min": -1, "max": 1}}}
    assert designed({"x": "-x + x^3 + w"}, **tables)[1].status == "empty"
    found = designed({"x": "-x + x^3 + w"}, {"narrow_ranges": True}, **tables)[1]
    assert found.ranges == {"w": [-0.25, 0.25]} and "25%" in found.assumptions[0]


def test_coordinates_that_fold_and_repeat_admit_no_far_states():
    study, found = designed(
        {"x": "-sin(x)"}, {"coordinates": ["sin(x)"], "P": 1, "evidence": "sampled"}
    )
    x = np.linspace(-20, 20, 4001)
    admitted = x[found.margin(study.plant, x[:, None]) > 0]
    # V falls only for |x| < pi / 2.
    assert 1 < np.abs(admitted).max() < np.pi / 2


def test_an_unstable_loop_has_no_set():
    assert designed({"x": "x + y", "y": "-y"})[1].status == "empty"
    assert designed({"x": "-x", "y": "y"}, {"variables": ["x"]})[1].status == "empty"


def test_a_hold_that_destabilises_the_loop_leaves_no_set():
    tables = {
        "inputs": {"u": {}},
        "controllers": {"c": {"kind": "expression", "command": "-30 * x"}},
    }
    statuses = [designed({"x": "x + u"}, sample_time=h, **tables)[1].status for h in (0.01, 0.1)]
    assert statuses == ["ok", "empty"]


def test_a_limited_state_that_the_law_ignores_is_bounded_too():
    law = {"kind": "bounded-lyapunov", "output": "x", "P": 1, "decay_rate": 2}
    study, found = designed(
        {"x": "u", "y": "-y + 5 * x"},
        {"evidence": "sampled"},
        {"y": {"max": 1}},
        inputs={"u": {"min": -1, "max": 1}},
        controllers={"c": law},
        sample_time=0.02,
    )
    assert list(found.variables) == ["x", "y"]
    for x, y in found.outlines[0]["points"][::12]:
        assert study.simulate({"start": {"x": x, "y": y}, "duration": 3}).verdict == "safe"


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"P": [[1, 2], [2, 1]]}, r"sets\.s\.P: .*indefinite"),
        ({"variables": ["x1"]}, "leave out x2"),
        ({"coordinates": ["x1 + x2", "2 * x1 + 2 * x2"]}, "do not fix the state"),
        ({"level": 1}, "without P"),
    ],
)
def test_bad_settings_are_refused(region, message):
    with pytest.raises(InputError, match=message):
        designed(VAN_DER_POL, region)
