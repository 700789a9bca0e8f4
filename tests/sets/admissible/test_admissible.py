import numpy as np
import pytest
from pytest import approx

import ftcopt


def designed(plant, controllers=None, **settings):
    tables = {"controllers": controllers or {}, "sets": {"s": {"kind": "admissible", **settings}}}
    return ftcopt.Study(plant | tables).design().sets["s"]


def law(command, **more):
    return {"c": {"kind": "expression", "command": command, **more}}


def ends(found):
    return np.ravel(found.halfspaces.bounds())


@pytest.fixture
def spring():
    return {
        "sample_time": 0.1,
        "parameters": {"k": 1},
        "states": {"p": {"min": -1, "max": 2}, "v": {"min": -3, "max": 3}},
        "inputs": {"a": {"min": -2, "max": 2}, "b": {"min": -1, "max": 1}},
        "faults": {"f": {"min": -0.2, "max": 0.5}},
        "equations": {"p": "v + b", "v": "-k * p - 0.2 * v + a + f"},
    }


def test_the_kind_alone_gives_the_tank_a_set(tank):
    study = ftcopt.Study(tank | {"controllers": {"c": {"kind": "lqr"}}})
    found = designed(tank, {"c": {"kind": "lqr"}})
    K, h = study.design().data["controllers"]["c"]["K"][0][0], (70 / 0.3) ** 2 / 1962
    assert (found.status, found.evidence) == ("ok", "linear")
    assert ends(found) == approx([h + 80 / K, h - 70 / K])


def test_a_hold_makes_an_overshoot_that_a_continuous_law_lacks(lag):
    lag = lag | {"inputs": {"u": {"nominal": 1}}, "states": {"x": {"min": 0, "max": 10}}}
    calm = {"faults": {"f": 0}, "disturbances": {"w": 0}}
    command = "1 - 15 * (x - 1)"
    assert ends(designed(lag, law(command, continuous=True), **calm)) == approx([0, 10], abs=1e-9)
    pole = np.exp(-0.1) - 15 * (1 - np.exp(-0.1))
    assert ends(designed(lag, law(command), **calm)) == approx([0, 1 - 1 / pole], abs=1e-9)
    coarse = designed(lag, law(command), time_step=0.3, **calm)
    assert ends(coarse) == approx([0, 1 - 1 / pole**3], abs=1e-9)
    assert any("every 0.3" in line for line in coarse.assumptions)
    with pytest.raises(ftcopt.InputError, match="time_step: must be a multiple of 0.1"):
        designed(lag, law(command), time_step=0.25)


def test_it_is_exact_for_laws_with_states_and_sample_times_of_their_own(spring):
    controllers = {
        "slow": {"kind": "expression", "command": {"a": "-p - v"}, "sample_time": 0.3},
        "pi": {"kind": "pid", "inputs": "b", "variable": "p", "sample_time": 0.2}
        | {"gain": 0.5, "integral_time": 4},
    }
    study = ftcopt.Study(
        spring | {"controllers": controllers, "sets": {"s": {"kind": "admissible"}}}
    ).with_overrides({"sets.s.time_step": 0.6, "faults.f": {"min": 0, "max": 0.3}})
    found = study.design().sets["s"]
    assert list(found.variables) == ["p", "v", "pi.integral"]

    def worst(start):
        excess = []
        for f in (0, 0.3):
            faults = [{"fault": "f", "value": f}]
            r = study.simulate({"duration": 30, "start": start, "faults": faults}, detailed=False)
            rows = [r["p"] - 2, -1 - r["p"], abs(r["v"]) - 3]
            rows += [abs(r["a.command"]) - 2, abs(r["b.command"]) - 1]
            excess.append(np.array(rows)[:, ::6].max())
        return max(excess)

    for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        ray = np.array([np.cos(angle), np.sin(angle), 0])
        p, v, _ = ray / (found.A @ ray / found.b).max()
        assert worst({"p": 0.999 * p, "v": 0.999 * v}) < 0 < worst({"p": 1.001 * p, "v": 1.001 * v})


def test_the_intersection_lies_in_the_set_of_every_fault(spring):
    control = law({"a": "-p - v"})
    whole, varying = (designed(spring, control, over_faults=w) for w in ("intersection", "varying"))
    for f in (-0.2, 0.1, 0.5):
        one = designed(spring, control, faults={"f": f})
        assert one.margin(None, whole.halfspaces.vertices()).min() > -1e-9
    assert whole.margin(None, varying.halfspaces.vertices()).min() > -1e-9
    largest = designed(spring, control, over_faults="largest")
    assert largest.volume == approx(one.volume) and largest.ranges["f"] == [0.5, 0.5]


def test_both_back_ends_and_any_units_give_one_set(spring):
    found = designed(spring, {"c": {"kind": "lqr"}}, time_step=0.5)
    other = designed(spring, {"c": {"kind": "lqr"}}, time_step=0.5, backend="cvxpy")
    assert other.volume == approx(found.volume, rel=1e-6)
    assert any(r["status"] == "proved" for r in records(spring))
    rescaled = spring | {
        "sample_time": 360,
        "states": {"p": {"min": 9e5, "max": 12e5}, "v": {"min": -3e-4, "max": 3e-4}},
        "equations": {
            "p": "1e5 * (1e4 * v + b) / 3600",
            "v": "1e-4 * (-k * (p - 1e6) / 1e5 - 2e3 * v + a + f) / 3600",
        },
    }
    default = designed(spring, {"c": {"kind": "lqr"}}).volume
    assert designed(rescaled, {"c": {"kind": "lqr"}}).volume == approx(10 * default, rel=1e-6)


def records(plant):
    tables = {"controllers": {"c": {"kind": "lqr"}}, "sets": {"s": {"kind": "admissible"}}}
    return ftcopt.Study(plant | tables).design().data["records"]


def test_an_uncertain_parameter_is_covered_at_its_ends(spring):
    control, calm = law({"a": "-v"}), {"faults": {"f": 0}, "time_step": 0.3}
    robust = designed(spring, control, parameters={"k": [0.6, 1.5]}, **calm)
    for k in (0.6, 1, 1.5):
        one = designed(spring | {"parameters": {"k": k}}, control, **calm)
        assert one.margin(None, robust.halfspaces.vertices()).min() > -1e-9
        assert robust.volume < one.volume


def test_a_mixed_limit_allows_for_the_disturbance(lag):
    mixed = lag | {"constraints": {"sum": {"value": "x + 2 * w + u", "max": 9}}}
    assert ends(designed(mixed)) == approx([-10, 6])


def test_empty_says_which_range_would_do(lag):
    found = designed(lag, faults={"f": [0, 20]})
    assert (found.status, found.volume) == ("empty", 0)
    assert "beyond the limit x max" in found.reason
    assert found.details["widest_ranges"]["f"] == approx([0, 8], abs=0.01)
    found = designed(lag, disturbances={"w": [-16, 16]})
    assert found.details["widest_ranges"]["w"] == approx([-8, 8], abs=0.01)
    outside = lag | {"states": {"x": {"guess": 1, "min": 2, "max": 3}}}
    assert "operating point has no room to the limit x min" in designed(outside).reason


def test_unstable_flat_and_unbounded_are_told_apart(lag):
    calm = {"faults": {"f": 0}, "disturbances": {"w": 0}}
    unstable = lag | {"parameters": {"k": -1}}
    assert (found := designed(unstable, **calm)).status == "flat" and "unstable" in found.reason
    assert (found := designed(unstable)).status == "empty" and "real part 1)" in found.reason
    found = designed(lag | {"states": {"x": {"max": 10}}})
    assert (found.status, found.volume) == ("unbounded", None) and "leave x free" in found.reason


def test_a_state_that_no_limit_feels_is_left_out(lag):
    lag["states"]["product"], lag["equations"]["product"] = {}, "x - product"
    found = designed(lag)
    assert (found.status, list(found.variables), found.volume) == ("ok", ["x"], approx(20))


def test_not_converging_is_an_error(spring):
    with pytest.raises(ftcopt.ConvergenceError, match="sets.s.*still shrinking after 3 steps"):
        designed(spring, faults={"f": 0}, max_steps=3)
