"""Gholami Ahangarani, Salahshoor and Moshiri (2012), against a separate recomputation."""

import functools

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import ftcopt
from ftcopt.control import Situation
from ftcopt.control.flmpc.design import loop_poles, tune
from ftcopt.control.flmpc.equations import LinearMpc
from ftcopt.control.flmpc.kind import Flmpc
from ftcopt.plant.forms.lie import normal_form
from ftcopt.simulation import Context
from ftcopt.solvers.optimise.feasible_directions import feasible_directions
from tests.solvers.optimise.daqp import solve_qp

STUDY, TS, CS = "cstr-flmpc", 388.57096, 3.590804
OUTPUTS = {"Q": "CA", "TA0": "CA", "CA0": "T"}
# Reference borders (and their CA) from just below which the loop still converges.
DISPUTED = {385.2: 3, 380.4: 3.591}
PRINTED = {"kind": "flmpc", "coefficients": [1, 10, 2], "prediction_horizon": 20}
PRINTED |= {"output_weight": 1, "move_weight": 1, "offset_free": False}


def table(target, **changes):
    return PRINTED | {"inputs": [target], "output": OUTPUTS[target]} | changes


@functools.cache
def alone(target, step=0.05, **changes):
    tables = {"format": 1, "plant": "cstr", "sample_time": step}
    return ftcopt.Study(tables | {"controllers": {"c": table(target, **changes)}})


def run(study, T, CA, **scenario):
    scenario = {"duration": 20, "start": {"T": T, "CA": CA}} | scenario
    return study.simulate(scenario, detailed=False)


def figures(result):
    """Settling time, IAE of T and of CA as sums over samples, and peak T."""
    T, CA = np.abs(result["T"] - TS), np.abs(result["CA"] - CS)
    settled = result["t"][np.flatnonzero((T > 1) | (CA > 0.01))[-1]] + 0.05
    return settled, 0.05 * T.sum(), 0.05 * CA.sum(), result["T"].max()


def assert_figures(result, expected, share=0.02, kelvin=0.3):
    found = figures(result)
    assert found[0] == pytest.approx(expected[0], abs=0.5)
    assert found[1:3] == pytest.approx(expected[1:3], rel=share)
    assert found[3] == pytest.approx(expected[3], abs=kelvin)


def assert_state(result, time, T, CA):
    assert result["T"][round(time / 0.05)] == pytest.approx(T, abs=0.3)
    assert result["CA"][round(time / 0.05)] == pytest.approx(CA, abs=0.005)


@pytest.fixture(scope="module")
def plant(built_in):
    return built_in(STUDY).plant


@pytest.mark.parametrize("name", ["heat", "feed-temperature", "feed-concentration"])
def test_linear_model_gain_and_poles(built_in, name):
    found = built_in(STUDY).design().data["controllers"][name]
    assert found["relative_degrees"] == [2]
    assert found["predict_limits"]
    assert np.ravel(found["A"]) == pytest.approx(
        [0.999424, 0.044231, -0.022115, 0.778271], abs=1e-6
    )
    assert np.ravel(found["B"]) == pytest.approx([0.000576, 0.022115], abs=1e-6)
    assert found["K"][0] == pytest.approx([0.614696, 0.118129, 0.033965], abs=1e-5)
    poles = np.abs(found["poles"][:3]).ravel()
    assert poles == pytest.approx([0.9780, 0.0638, 0.9780, 0.0638, 0.7840, 0], abs=1e-4)
    assert found["radius"] == pytest.approx(0.9801, abs=1e-4)


def test_radius_of_other_tunings(plant):
    def radius(**changes):
        settings = Flmpc(**table("Q", **changes))
        form = normal_form(plant, ["CA"], ["Q"])
        linear = LinearMpc(
            settings, form, [np.array([1.0, 10, 2])], settings.every(plant) * plant.sample_time
        )
        return abs(loop_poles(settings, plant, linear)[0])

    assert radius(continuous=True) == pytest.approx(0.9808, abs=1e-4)
    assert radius(move_weight=0.1) == pytest.approx(0.902, abs=1e-3)
    assert radius(sample_time=0.3) < 1 < radius(sample_time=0.5)
    assert alone("Q", 0.3).design().data["controllers"]["c"]["radius"] < 1
    with pytest.raises(ftcopt.DesignError, match="not stable at the operating point"):
        alone("Q", 0.5).design()


def test_feasible_directions_on_the_hessian_of_the_paper(plant):
    linear = tune(Flmpc(**table("Q")), plant).linear
    sums = np.tri(3)
    root = np.linalg.solve(linear.T, sums)
    H, rng, iterations = root.T @ root, np.random.default_rng(0), []
    assert np.linalg.cond(H) == pytest.approx(1.09, abs=0.005)
    for _ in range(300):
        E, middle, room = rng.normal(size=3), rng.normal(size=3), rng.uniform(0.1, 2, 3)
        rows, bounds = np.vstack([sums, -sums]), np.append(middle + room, room - middle)
        found = feasible_directions(H, E, rows, bounds, np.linalg.solve(sums, middle))
        assert found.x == pytest.approx(solve_qp(H, E, rows, uba=bounds)["x"], abs=6e-9)
        iterations.append(found.record.iterations)
    assert max(iterations) <= 140


@pytest.mark.parametrize(
    ("scenario", "target", "first", "expected"),
    [
        ("startup", "Q", 47000, (8.35, 72.84, 0.827, 399.2)),
        ("feed-temperature", "TA0", 40.709, (8.35, 72.84, 0.827, 399.2)),
        ("feed-concentration", "CA0", 1.1452, (10.90, 21.51, 2.350, 393.2)),
    ],
)
def test_each_configuration_alone(outcome, plant, scenario, target, first, expected):
    result = outcome(STUDY, scenario)
    assert result[target][0] - plant.operating_point.values[target] == pytest.approx(
        first, rel=1e-3
    )
    assert_figures(result, expected)


def test_a_continuous_law():
    assert_figures(run(alone("Q", continuous=True), 300, 4), (9.50, 72.07, 0.800, 396.7))


def test_one_failure(outcome):
    result = outcome(STUDY, "one-failure")
    assert [(e["time"], e["to"]) for e in result.events("switch")] == [(2, "feed-concentration")]
    assert_state(result, 2, 397.16, 3.4929)
    assert_figures(result, (15.10, 92.35, 4.69, 409.7), 0.03, 1)


def test_two_failures(outcome):
    result = outcome(STUDY, "two-failures")
    assert [e["to"] for e in result.events("switch")] == ["feed-temperature", "feed-concentration"]
    assert_state(result, 3, 396.40, 3.4436)
    assert_state(result, 6, 386.51, 3.6255)
    assert_figures(result, (16.45, 79.64, 1.951, 399.2), 0.03, 1)


def test_without_a_backup_it_ignites_or_goes_cold(outcome):
    hot, cold = outcome(STUDY, "one-failure-no-backup"), outcome(STUDY, "refused")
    assert hot.verdict == "violated"
    assert hot["T"][-1] == pytest.approx(1166, abs=1)
    assert cold["T"][-1] == pytest.approx(301.0987, abs=1e-3)
    assert cold["CA"][-1] == pytest.approx(3.99492, abs=1e-5)


def test_the_refused_switch_would_have_failed(outcome):
    refused, forced = outcome(STUDY, "refused"), outcome(STUDY, "forced")
    assert refused.events("no-fallback")
    assert not refused.events("switch")
    assert forced.summary["results"]["feed-concentration"]["failures"] == 0
    assert (forced["T"][-1], forced["CA"][-1]) == pytest.approx((302.39, 7.989), abs=0.005)
    assert forced.events("unreachable")


@pytest.mark.parametrize(
    ("target", "start", "settled", "iae"),
    [("Q", (300, 4), 2.00, 24.09), ("TA0", (300, 4), 2.00, 25.70), ("CA0", (385, 3.6), 2.25, 6.17)],
)
def test_the_recommended_move_weight(target, start, settled, iae):
    found = figures(run(alone(target, move_weight=0.1), *start, duration=6))
    assert found[0] == pytest.approx(settled, abs=0.2)
    assert found[1] == pytest.approx(iae, rel=0.02)


@pytest.mark.parametrize(
    ("scenario", "settled", "iae"), [("one-failure", 2.90, 25.79), ("two-failures", 2.00, 24.10)]
)
def test_failures_with_the_recommended_move_weight(built_in, scenario, settled, iae):
    names = ("heat", "feed-temperature", "feed-concentration")
    study = built_in(STUDY).with_overrides({f"controllers.{n}.move_weight": 0.1 for n in names})
    found = figures(study.simulate(scenario, detailed=False))
    assert found[0] == pytest.approx(settled, abs=0.2)
    assert found[1] == pytest.approx(iae, rel=0.03)


@functools.cache
def rehearsal(target, step=0.05, **changes):
    """The recovery test with the wide limits, 150 to 700 K, of the recomputation."""
    wide = {"states.T.min": 150, "states.T.max": 700, "states.CA.min": -1}
    study = alone(target, step, **changes).with_overrides(wide)
    context = Context(study.parts, "controllers", "c")
    test = context.controllers["c"].recovery_test(context)
    return lambda T, CA: test(Situation.healthy(study.plant, [T, CA, 0.41])).recovers


@pytest.mark.parametrize(
    ("target", "CA", "low", "high", "within"),
    [
        ("Q", 3, 274, 482, 1),
        ("Q", 3.591, None, 475, 1),
        ("Q", 4, None, 471, 1),
        ("TA0", 3, None, 417.7, 0.1),
        ("TA0", 3.591, None, 412.4, 0.1),
        ("TA0", 4, None, 409.3, 0.1),
        ("CA0", 3, 385.2, 405.5, 0.1),
        ("CA0", 3.591, 380.4, 399.0, 0.1),
        ("CA0", 4, 377.6, 395.3, 0.1),
    ],
)
def test_starting_temperatures_that_converge(target, CA, low, high, within):
    recovers = rehearsal(target)
    assert recovers(high - within, CA)
    assert not recovers(high + within, CA)
    assert recovers(270 if low is None else low + within, CA)
    if low not in (None, *DISPUTED):
        assert not recovers(low - within, CA)


def converges_by_scipy(T, CA):
    """The feed-concentration loop written out anew, with the limits of the present state."""
    k0, E = np.array([3e6, 3e5, 3e5]), np.array([5e4, 7.53e4, 7.53e4]) / 8.314
    heat, D = np.array([5e4, 5.2e4, 5.4e4]) / 231, 4.998
    held = expm(0.05 * np.array([[0, 1, 0], [-0.5, -5, 0.5], [0, 0, 0]]))

    def rate(x, _, u):
        k = k0 * np.exp(-E / x[0])
        return np.array([D * (300 - x[0]) + heat @ k * x[1], D * (4 + u - x[1]) - k.sum() * x[1]])

    x, v = np.array([T, CA]), 0.0
    for _ in range(300):
        k, drift = k0 * np.exp(-E / x[0]), rate(x, 0, 0)
        slope = np.array([heat @ (k * E) / x[0] ** 2 * x[1] - D, heat @ k])
        c, a = x[0] - TS + 10 * drift[0] + 2 * slope @ drift, D * slope[1]
        # Each row of the cost is affine in the three moves; its first entry is the constant.
        errors, rows = np.c_[[x[0] - TS, drift[0]], np.zeros((2, 3))], []
        for j in range(20):
            errors = held[:2, :2] @ errors + np.outer(held[:2, 2], np.eye(4)[1 + min(j, 2)])
            rows.append(errors[0])
        rows = np.vstack([rows, (np.eye(4) - np.eye(4, k=-1))[1:] * [v, 1, 1, 1]])
        v = lsq_linear(rows[:, 1:], -rows[:, 0], (c - 8 * a, c + 8 * a), method="bvls").x[0]
        x = odeint(rate, x, [0, 0.05], ((v - c) / (2 * a),), rtol=1e-9, atol=1e-9)[-1]
    return abs(x[0] - TS) < 5


@pytest.mark.parametrize(("low", "CA"), DISPUTED.items())
def test_two_lower_borders_lie_below_their_reference_by_a_third_computation(low, CA):
    assert converges_by_scipy(low - 0.1, CA)
    lost, held = low - 1.0, low
    while held - lost > 0.02:
        middle = (lost + held) / 2
        lost, held = (lost, middle) if converges_by_scipy(middle, CA) else (middle, held)
    recovers = rehearsal("CA0", predict_limits=False)
    assert recovers(held + 0.02, CA) and not recovers(lost - 0.02, CA)


def test_five_updates_a_sample_lower_the_hottest_start():
    recovers = rehearsal("Q", 0.01, sample_time=0.05, updates=5)
    assert recovers(427, 3.591)
    assert not recovers(429, 3.591)


def test_too_small_a_move_weight_loses_the_startup():
    assert rehearsal("Q", move_weight=0.01)(300, 4)
    assert not rehearsal("Q", move_weight=0.001)(300, 4)


def test_when_the_feed_concentration_can_take_over_a_startup(outcome):
    path, recovers = outcome(STUDY, "feed-temperature"), rehearsal("CA0")
    tenths = [k for k in range(7, 32) if recovers(path["T"][2 * k], path["CA"][2 * k])]
    assert tenths == list(range(12, 32))


def test_the_coordinates_are_not_global(plant):
    form = normal_form(plant, ["CA"], ["Q"])
    both = plant.function([form.coordinates, form.gain])
    cold, steady = plant.call(both, [300, 4, 0]), plant.call(both, plant.operating_point.x)
    assert cold[2] / steady[2] == pytest.approx(0.02, abs=0.005)
    frozen = plant.call(both, [100, 4, 0]) - steady
    assert frozen[1] + 4.998 * frozen[0] == pytest.approx(2.045, abs=1e-3)


def test_both_solvers_give_the_same_run_with_a_limit_binding():
    daqp = run(alone("TA0", move_weight=0.01), 300, 4, duration=3)
    other = run(alone("TA0", move_weight=0.01, solver="feasible-directions"), 300, 4, duration=3)
    assert daqp["TA0"].max() == pytest.approx(400)
    assert other["TA0"] == pytest.approx(daqp["TA0"], abs=1e-6)


def test_frozen_limits_give_the_same_figures():
    frozen = run(alone("CA0", predict_limits=False), 385, 3.6)
    assert_figures(frozen, (10.90, 21.51, 2.350, 393.2))
