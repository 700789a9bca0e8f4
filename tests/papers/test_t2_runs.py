"""The T2 reactor in closed loop, after Ranjan and Kravaris, J. Process Control (2024) 103329.

The expected values were recomputed independently; docs/studies/t2.md has the printed ones.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import CubicSpline

FAULTS = {
    "step-20": "20",
    "fast-ramp-16": "min(10 + 6 * age, 16)",
    "slow-ramp-16": "min(4 + 4 * age, 16)",
    "small-6": "min(2 + 4 * age, 6)",
}
THREE = "t2-three-state"


@pytest.fixture(autouse=True)
def _too_few_runs_to_compile(monkeypatch):
    monkeypatch.setenv("FTCOPT_COMPILE", "never")


@pytest.fixture(scope="module")
def study(built_in):
    return built_in("t2-reactor")


@pytest.fixture(scope="module")
def unaided(study):
    return study.with_overrides({"supervisor": False})


def run(study, value, w=0.05, duration=12, **more):
    faults = [{"at": 2, "fault": "f", "value": value}]
    scenario = {"duration": duration, "signals": {"w": w}, "faults": faults, **more}
    return study.simulate(scenario, detailed=False)


def figures(result):
    return result.summary["results"]["supervisor"]


def peak(result):
    return result.summary["peaks"]["T"]["max"]


def margins(study, result):
    return study.design().sets["sos"].margin(study.plant, np.c_[result["CA"], result["T"]])


def first(result, condition):
    return result["t"][condition][0] if condition.any() else None


@pytest.mark.parametrize(
    "scenario, armed, backup, hottest",
    [
        ("step-20", 2.17, 3.08, 469.54),
        ("fast-ramp-16", 3.11, 3.74, 469.40),
        ("slow-ramp-16", 3.76, 4.97, 469.40),
        ("small-6", None, None, 468.68),
    ],
)
def test_the_four_scenarios(outcome, scenario, armed, backup, hottest):
    result = outcome("t2-reactor", scenario)
    found = figures(result)
    assert (found["onset"], found["armed"], found["backup"]) == approx((2, armed, backup), abs=1e-3)
    assert peak(result) == approx(hottest, abs=0.01)
    assert found["least_margin"] > 0


def test_the_prediction_for_three_hours(outcome):
    result = outcome("t2-reactor", "slow-ramp-16")
    assert np.interp(2.75, result["t"], result["supervisor.f.predicted"]) == approx(8.00, abs=0.05)


def test_activation_without_the_disturbance(study):
    found = [figures(run(study, value, w=0))["backup"] for value in FAULTS.values()]
    assert found == approx([2.90, 3.44, 4.62, None], abs=0.011)


@pytest.mark.parametrize(
    "w, times, bears",
    [
        (0.05, {20: 1.118, 18: 1.310, 15: 1.776}, 9.91),
        (0, {20: 0.932, 18: 1.078, 15: 1.420, 10: 3.32}, 8.64),
    ],
)
def test_critical_times(study, w, times, bears):
    design = study.with_overrides({"supervisor.disturbances.w": w}).design()
    (curve,) = design.data["supervisor"]["supervisor"]["critical"]["f"]
    sizes, found = np.transpose(curve["pairs"][::-1])
    assert CubicSpline(sizes, found)(list(times)) == approx(list(times.values()), abs=0.02)
    assert curve["bears"] == approx(bears, abs=0.02)


def test_ten_kelvin_almost_touches_at_the_printed_time(unaided):
    result = run(unaided, 10)
    margin = margins(unaided, result)
    assert np.interp(8.5, result["t"], margin) == approx(0.0045, abs=2e-4)
    assert first(result, margin < 0) - 2 == approx(7.84, abs=0.02)


def test_when_the_cooling_saturates(unaided):
    results = [run(unaided, size, w=0, duration=30) for size in (18, 20, 25, 16)]
    times = [first(result, result["Q"] < result["Q.command"]) for result in results]
    assert times == approx([6.13, 4.99, 3.91, None], abs=0.011)


def test_the_observer_is_exact_under_saturation(outcome):
    result = outcome("t2-reactor", "observer-saturated")
    age = np.maximum(result["t"] - 2, 0)

    def ramp(age):
        return 5 * (np.maximum(age, 0) - 1 + np.exp(-np.maximum(age, 0)))

    exact = 5 * (1 - np.exp(-age)) + ramp(age) - ramp(age - 4)
    assert (result["Q"] < result["Q.command"]).any()
    assert result["overheat.f"] == approx(exact, abs=1e-5)


def test_the_observer_in_open_loop_and_under_noise(outcome):
    result = outcome("t2-reactor", "observer-open-loop")
    assert np.ptp(result["Q"]) == 0
    assert np.interp(12, result["t"], result["overheat.f"]) == approx(17 + np.exp(-6), abs=1e-5)
    noisy = outcome("t2-reactor", "observer-noise")
    assert np.abs(noisy["overheat.f"] - 16)[noisy["t"] > 10].max() < 0.5


def test_with_the_backup_on_its_rate_follows_the_feed(study):
    result = run(study, 20, w="0.05 * sin(3 * t)")
    t, flow = result["t"][200:], result["q"][200:] / 274.2
    # The feed jumps at the switch, so each interval takes the mean of its own two ends.
    ends = np.where(np.diff(result["feed.active"][200:]) > 0, flow[:-1], flow[1:])
    exposure = np.append(0, np.cumsum(np.diff(t) * (flow[:-1] + ends) / 2))
    assert flow.min() < 0.8
    assert result["overheat.f"][200:] == approx(20 * (1 - np.exp(-exposure)), abs=1e-4)


def test_the_printed_observer_misreads_in_saturation_and_with_the_backup(study, unaided):
    constant = {"observers.overheat.form": "constant"}
    saturated = run(unaided.with_overrides(constant), "min(5 + 5 * age, 25)", duration=100)
    # At rest it reads beta1 . x', which is the fault only while the law is obeyed.
    reading = 15.5724 * (saturated["CA"][-1] - 0.163983) + 9.10541 * (saturated["T"][-1] - 468.0065)
    assert saturated["overheat.f"][-1] == approx(reading, abs=0.1) and reading > 84
    aided = run(study.with_overrides(constant), 20, duration=20)
    assert aided["overheat.f"][-1] == approx(11, abs=0.5)


def test_the_printed_pairs_miss_nine_kelvin_without_the_disturbance(study):
    result = run(study, 9, w=0)
    assert figures(result)["armed"] is None
    assert result.events("outside")[0]["time"] - 2 == approx(5.4, abs=0.05)


def test_the_printed_rule_misses_a_creep_and_the_default_does_not(study, built_in):
    missed = run(study, "min(age, 30)", duration=45, plant=THREE)
    assert figures(missed)["armed"] is None and missed.verdict == "violated"
    assert missed.events("outside")[0]["time"] == approx(13.6, abs=0.05)
    assert missed.violations[0]["time"] == approx(44.6, abs=0.05)
    default = built_in("t2-runaway").with_overrides({"supervisor.threshold": 0.01})
    caught = run(default, "min(age, 30)", duration=45)
    assert (figures(caught)["backup"], peak(caught)) == approx((13.31, 469.68), abs=0.011)


def test_faults_beyond_the_design(study):
    assert figures(run(study, 25))["least_margin"] > 0
    results = [run(study, size, duration=24) for size in (30, 40, 60)]
    assert all(result.events("outside") for result in results)
    assert [peak(result) for result in results] == approx([469.9, 470.3, 471.0], abs=0.06)


def test_the_printed_rule_trips_on_noise(study):
    unfiltered = study.with_overrides({"observers.overheat.filter_time": 0})
    for seed in range(10):
        slight = run(unfiltered, FAULTS["small-6"], noise={"CA": 0.001, "T": 0.05}, seed=seed)
        strong = run(unfiltered, FAULTS["small-6"], noise={"CA": 0.005, "T": 0.2}, seed=seed)
        assert slight.events("armed") and strong.events("switch")


def test_the_default_rule_does_not(built_in):
    study, noise = built_in("t2-runaway"), {"T": 0.2, "CA": 0.005}
    for seed in range(30):
        assert not run(study, FAULTS["small-6"], 0, 12, noise=noise, seed=seed).events("switch")
    for seed in range(5):
        for value, duration in (("30", 8), ("min(age, 30)", 16)):
            result = run(study, value, 0, duration, noise=noise, seed=seed)
            assert result.events("switch") and peak(result) < 470.5


def test_twenty_kelvin_with_the_side_reaction_and_no_backup(unaided):
    result = run(unaided, 20, w=0, duration=150, plant=THREE)
    assert np.interp(40, result["t"], result["overheat.f"]) == approx(20.24, abs=0.01)
    assert peak(result) == approx(473.65, abs=0.02)


def test_nor_do_the_other_scenarios_need_the_backup(unaided):
    peaks = [peak(run(unaided, value, 0, 20, plant=THREE)) for value in [*FAULTS.values()][1:]]
    assert peaks == approx([469.80, 469.80, 468.68], abs=0.02)


@pytest.mark.parametrize("size, time", [(26, 39.1), (30, 20.42), (40, 9.76), (60, 4.88)])
def test_runaway_without_the_backup(unaided, size, time):
    result = run(unaided, size, 0, time + 2.5, plant=THREE)
    assert result.violations[0]["time"] - 2 == approx(time, rel=2e-3)


def test_the_latest_start_of_the_backup(unaided):
    law = "where(t < 2 + {}, 0, 100 * (CA - CA.setpoint) - 60 * (T - T.setpoint)) + q.setpoint"
    for start, verdict in ((19.62, "safe"), (19.72, "violated")):
        feed = {"active": True, "command": {"q": law.format(start)}}
        timed = unaided.with_overrides({"sets.sos": False, "controllers.feed": feed})
        assert run(timed, 30, 0, 24, plant=THREE).verdict == verdict


def test_a_large_set_leaves_the_backup_off_for_longer(built_in):
    g = 45400 / 3149.6
    band = {
        "kind": "polytope",
        "A": [[1, 0], [-1, 0], [g, 1], [-g, -1]],
        "b": [0.7, 0, 479.9, -456],
    }
    changes = {"sets.sos": False, "sets.band": band, "supervisor.threshold": 0.01}
    study = built_in("t2-runaway").with_overrides(changes)
    assert study.design().sets["band"].volume == approx(16.73, abs=0.005)
    assert not any(run(study, value).events("switch") for value in FAULTS.values())
    result = run(study, 30, duration=30)
    assert (figures(result)["backup"] - 2, peak(result)) == approx((17.03, 478.94), abs=0.011)
