"""On x' = -x + u + f + w within |x| <= 2, times and thresholds have closed forms."""

import numpy as np
import pytest
from pytest import approx

import ftcopt
from ftcopt.simulation import Controller

PLANT = {
    "sample_time": 0.01,
    "states": {"x": {"min": -2, "max": 2, "scale": 1}},
    "inputs": {"u": {"min": -20, "max": 20}},
    "faults": {"f": {"min": -4, "max": 5}},
    "disturbances": {"w": {"min": -0.5, "max": 0.25}},
    "equations": {"x": "-x + u + f + w"},
    "controllers": {"spare": {"kind": "expression", "command": "-9 * x", "active": False}},
    "supervisor": {"kind": "just-in-time"},
}
OBSERVER = {"observers.o": {"kind": "functional", "ignore": "w"}}


@pytest.fixture(scope="module")
def study():
    return ftcopt.Study(PLANT)


def design(study):
    return study.design().data["supervisor"]["supervisor"]


def fault(value, *others, **more):
    return {"duration": 6, "faults": [{"at": 1, "fault": "f", "value": value}, *others], **more}


def kinds(result):
    return [event["kind"] for event in result.events() if event["kind"] != "fault"]


def test_critical_faults_of_both_signs_under_the_worst_disturbance(study):
    up, down = design(study)["critical"]["f"]
    assert (up["bears"], down["bears"]) == approx((1.75, -1.5), abs=0.005)
    for curve, w in ((up, 0.25), (down, 0.5)):
        sizes, times = np.abs(curve["pairs"]).T
        assert times == approx(np.log(sizes / (sizes + w - 2)), abs=1e-3)


def test_a_sampled_nominal_law_holds_its_command(study):
    nominal = {"kind": "expression", "command": "-x", "sample_time": 1}
    changes = {"controllers.main": nominal, "supervisor.disturbances.w": 0}
    size, time = design(study.with_overrides(changes))["critical"]["f"][0]["pairs"][0]
    # The command stays 0 for the whole of the first hold.
    assert time == approx(np.log(size / (size - 2)), abs=1e-3)


@pytest.mark.parametrize("delay", [0, 0.205])
def test_the_threshold_covers_a_sample_and_the_delay(study, delay):
    study = study.with_overrides({"supervisor.delay": delay})
    least = 3.25 * (np.exp(0.01 + delay) - 1)
    assert least <= design(study)["threshold"] <= 1.25 * least
    result = study.simulate(fault(5, signals={"w": 0.25}))
    (switch,) = result.events("switch")
    assert result.verdict == "safe" and 2 - least < result.summary["peaks"]["x"]["max"]
    assert switch["to"] == "spare" and "the margin of safe is" in switch["reason"]
    if delay:
        assert switch["time"] - result.events("decision")[0]["time"] == approx(delay)


def test_a_fault_that_is_tolerated_never_arms_it(study):
    assert kinds(study.simulate(fault(1.7))) == []


def test_it_can_watch_without_acting(study):
    result = study.with_overrides({"supervisor.act": False}).simulate(fault(5))
    assert result.verdict == "violated" and kinds(result) == ["decision", "outside"]


def test_a_failed_backup(study):
    failed = fault(5, {"at": 0.5, "controller": "spare"})
    assert kinds(study.simulate(failed)) == ["no-fallback", "outside"]
    trip = {"kind": "expression", "command": "-5", "active": False}
    guarded = study.with_overrides({"controllers.trip": trip, "supervisor.shutdown": "trip"})
    result = guarded.simulate(failed)
    assert result.verdict == "safe" and result.events("switch")[0]["to"] == "trip"
    later = guarded.simulate(fault(5, {"at": 4, "controller": "spare"}))
    assert kinds(later) == ["switch", "no-fallback", "switch"] and later.verdict == "safe"


def test_a_failed_nominal_controller_is_replaced_at_once(study):
    both = study.with_overrides({"controllers.main": {"kind": "lqr"}, "supervisor.off": "main"})
    (switch,) = both.simulate(fault(0, {"at": 2, "controller": "main"})).events("switch")
    assert (switch["time"], switch["to"], switch["off"]) == (2, "spare", ["main"])


def test_onset_and_prediction(study):
    changes = OBSERVER | {"disturbances.w": {"min": 0, "max": 0}, "supervisor.act": False}
    watched = study.with_overrides(changes | {"supervisor.prediction_horizon": 0.5})
    assert watched.simulate(fault(-1)).events("onset")[0]["onset"] == 1
    result = watched.simulate(fault("0.5 * age"))
    assert result["supervisor.f.predicted"][-1] == approx(0.5 * 5.5, abs=1e-3)
    assert result.events("armed")[0]["time"] == approx(4.5, abs=0.02)
    passing = {"duration": 9, "faults": [{"at": 1, "until": 1.5, "fault": "f", "value": 3}]}
    assert kinds(watched.simulate(passing))[-1] == "disarmed"


def test_the_printed_rule_on_computed_pairs_of_either_sign(study):
    printed = study.with_overrides(OBSERVER | {"supervisor.rule": "printed"})
    for size in (5, -4):
        result = printed.simulate(fault(size))
        assert kinds(result)[-2:] == ["armed", "switch"] and result.verdict == "safe"
    assert printed.simulate(fault("0.1 * age", duration=25)).verdict == "violated"


@pytest.mark.parametrize("changes, noise", [({}, 0.1), ({}, 0.6), (OBSERVER, 0.6)])
def test_noise_neither_trips_it_nor_hides_a_fault(study, changes, noise):
    study = study.with_overrides(changes)
    for seed in range(20):
        noisy = {"noise": {"x": noise}, "seed": seed}
        assert not study.simulate(fault(0.5, **noisy), detailed=False).events("switch")
        result = study.simulate(fault("0.7 * age", **noisy), detailed=False)
        assert result.events("switch")
        assert result.summary["peaks"]["x"]["max"] < 2 + 0.1 * (noise > 0.1)


def test_a_proved_set_is_preferred_and_gives_a_proved_threshold(study):
    box = {"kind": "polytope", "A": [[1], [-1]], "b": [1.5, 1.5]}
    found = design(study.with_overrides({"sets.a": {"kind": "admissible"}, "sets.b": box}))
    assert (found["set"], found["threshold_source"], found["evidence"]) == ("b", *["proved"] * 2)
    assert 3.75 * (np.exp(0.01) - 1) <= found["threshold"] < 0.05


def test_a_level_set(study):
    level = study.with_overrides({"sets.v": {"kind": "lyapunov"}})
    result = level.simulate(fault(5, noise={"x": 0.02}))
    assert design(level)["set"] == "v" and kinds(result) == ["switch"] and result.verdict == "safe"


def test_a_set_for_another_loop_is_not_trusted(study):
    other = {"sets.open": {"kind": "admissible", "controllers": [], "faults": {"f": 0}}}
    assert design(study.with_overrides(other))["set"] == "safe"
    notes = design(study.with_overrides(other | {"supervisor.set": "open"}))["notes"]
    assert "designed for the open loop" in notes[0] and "declared range of f" in notes[1]


class Relay(Controller):
    def connect(self, context, loop):
        loop.write(f"{context.name}.u", loop.hold(-9 * loop.read("x.measured")), record=False)


def test_controllers_without_a_law():
    controllers = {"main": Relay(), "spare": Relay(active=False)}
    study = ftcopt.Study(PLANT | {"controllers": controllers})
    found = design(study)
    assert found["backup"] == ["spare"] and found["critical"] == {}
    assert found["threshold"] >= 23.25 * (np.exp(0.01) - 1) and "approximates" in found["notes"][0]
    assert study.simulate(fault(40)).events("switch")[0]["to"] == "spare"


def test_kind_alone_with_a_hidden_state():
    tables = PLANT | {
        "states": PLANT["states"] | {"z": {"min": -3, "max": 3}},
        "equations": {"x": "-x + u + f", "z": "2 * (x - z)"},
        "outputs": {"z": "z"},
        "controllers": {},
        "faults": {"f": {"max": 2.5}},
    }
    result = ftcopt.Study(tables).simulate(fault("min(0.5 * age, 2.5)", duration=12))
    assert result.events("switch")[0]["to"] == "backup" and result.verdict == "safe"


def test_the_report_gets_the_curve_the_prediction_and_the_margin(study):
    study = study.with_overrides(OBSERVER)
    result = study.simulate(fault(5))
    chart = next(e for e in result.details["exhibits"] if e["title"] == "Just-in-time supervisor")
    labels = {series["label"] for panel in chart["panels"] for series in panel["series"]}
    assert labels >= {"estimate", "predicted", "critical fault", "margin", "threshold"}


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"supervisor.backup": "spar"}, ftcopt.InputError, "did you mean 'spare'"),
        ({"supervisor.set": "none"}, ftcopt.InputError, "unknown set"),
        ({"supervisor.off": "spare"}, ftcopt.InputError, "also under off"),
        ({"supervisor.critical_pairs": {"f": [[1, 1]]}}, ftcopt.InputError, "only for rule"),
        ({"supervisor.threshold": 3}, ftcopt.DesignError, "would start at once"),
        ({"faults.f.max": 40}, ftcopt.DesignError, "which is empty.*the most for which"),
    ],
)
def test_what_cannot_work_is_refused(study, changes, error, message):
    with pytest.raises(error, match=message):
        study.with_overrides(changes).design()
