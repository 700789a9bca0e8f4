"""Han et al. (2021). The paper prints no tuning, so the dynamic figures are those of a separate
implementation with the study's tuning."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.control.backstepping.equations import derive
from ftcopt.plant import find_steady_state

HP = 7597.5
NOISE = {"Tp": 0.05, "Tu": 0.05}
PAPER = {"observers.bank.isolation": "sign", "observers.bank.threshold": 0.025}


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    """These runs are too few to repay compiling their loops."""
    monkeypatch.setenv("FTCOPT_COMPILE", "never")


@pytest.fixture(scope="module")
def study(built_in):
    return built_in("hex-reactor")


@pytest.fixture(scope="module")
def at_rest(study):
    """For runs that start at the operating point, and so need no warm-up."""
    start = {"Tw": study.plant.operating_point.values["Tw"]}
    return study.with_overrides({"observers.bank.warm_up": 0, "observers.states.start": start})


def fault(name, value, at):
    return [{"at": at, "parameter": name, "value": value * (HP / 100 if name == "hp" else 1)}]


def short(study, name, value, **more):
    table = {"duration": 90, "faults": fault(name, value, 10), **more}
    return study.simulate(table, detailed=False)


def tracking(result):
    """The IAE from the fault on, and the offset just before the set point moves."""
    error, late = result["Tp"] - result["main.reference"], result["t"] >= 200
    return np.abs(error[late]).sum() * 0.1, error[result["t"] == 399][0]


@pytest.mark.parametrize(
    ("parameters", "flows"),
    [
        ({}, (72.835, 111.030)),
        ({"hp": 0.85 * HP}, (78.605, 125.019)),
        ({"Tpin": 72}, (61.489, 91.494)),
    ],
)
def test_steady_flows(study, parameters, flows):
    for wanted, flow in zip((27, 25), flows, strict=True):
        point = find_steady_state(
            study.plant, wanted={"Tp": wanted}, free=["Fu"], parameters=parameters
        )
        assert point.values["Fu"] == approx(flow, abs=0.01)


def test_steady_states_and_time_constants(study):
    plant = study.plant
    assert plant.operating_point.x == approx([27, 22.465, 24.145], abs=0.002)
    assert -1 / plant.linearise().poles.real == approx([73.8, 1.050, 0.511], rel=0.005)
    for flow, steady in ((62.2, 27.938), (150, 23.949)):
        assert find_steady_state(plant, u=np.array([flow])).x[0] == approx(steady, abs=0.002)
    for flow, slowest in ((0, 545), (111.03, 55.0), (150, 45.2)):
        assert -1 / plant.linearise(u=[flow]).poles[0].real == approx(slowest, rel=0.005)
    poles = study.design().data["observers"]
    assert poles["states"]["poles"] == approx([-0.77, -1.51, -2.64], abs=0.01)
    assert poles["bank"]["poles"][0] == approx(-0.053, abs=0.001)


def test_the_errors_of_the_law_obey_the_identity(study):
    plant, (k1, k2, k3), b, e = study.plant, (0.7, 1.3, 2.1), 1.814978, 0.0638564
    law = derive(plant, ["Tp", "Tw", "Tu"], "Fu", [k1, k2, k3], [1, 1, 1])[0]
    x, r = ca.SX.sym("x", 3), ca.SX.sym("r", 4)
    flow, z = law(x, 0, 0, 0, plant.parameter_vector(), r)
    rate = ca.jtimes(z, ca.vertcat(x, r[:3]), ca.vertcat(plant.derivative(x, flow), r[1:]))
    both, random = ca.Function("both", [x, r], [z, rate]), np.random.default_rng(0)
    for _ in range(20):
        z, rate = (v.full().ravel() for v in both(random.uniform(18, 60, 3), random.normal(size=4)))
        assert rate == approx(np.array([[-k1, b, 0], [-b, -k2, e], [0, -e, -k3]]) @ z, rel=1e-5)


def test_healthy_start_up(outcome):
    result = outcome("hex-reactor", "healthy")
    assert result["t"][np.argmax(result["Fu"] > 0)] == approx(71.5, abs=1)
    assert result["Tp"].min() == approx(20.29, abs=0.01)
    assert tracking(result)[0] < 0.05
    assert not result.events("alarm")


@pytest.mark.parametrize(
    ("scenario", "iae", "offset"), [("fouling", 130.8, 0.258), ("cold-feed", 87.6, -0.176)]
)
def test_accommodation_removes_the_offset(outcome, scenario, iae, offset):
    without = tracking(outcome("hex-reactor", f"{scenario}-no-accommodation"))
    assert without == (approx(iae, rel=0.05), approx(offset, abs=0.005))
    helped = tracking(outcome("hex-reactor", scenario))
    assert helped[0] < iae / 10
    assert helped[1] == approx(0, abs=0.005)


@pytest.mark.parametrize(
    ("name", "value", "midpoint", "alarm", "isolation", "iae", "offsets"),
    [
        ("hp", 85, 0.85 * HP, 0.8, 27.7, (8.6, 10.3), (0, 0.004)),
        ("Tpin", 72, 72, 1.1, 40.4, (6.4, 5.2), (0, 0)),
        ("hp", 81, 0.85 * HP, 0.7, 39.4, (52.9, 16.7), (0.081, 0.002)),
        ("Tpin", 72.9, 72, 1.3, 80.6, (18.3, 2.7), (0.032, 0)),
    ],
)
def test_the_sign_test(study, name, value, midpoint, alarm, isolation, iae, offsets):
    table = study.tables["scenarios"]["healthy"] | {"faults": fault(name, value, 200)}
    for interpolate in (False, True):
        changes = PAPER | {"observers.bank.interpolate": interpolate}
        result = study.simulate(table | {"set": changes}, detailed=False)
        found = result.summary["results"]["bank"]
        assert found["time_to_detect"] == approx(alarm, abs=0.3)
        assert found["time_to_isolate"] == approx(isolation, rel=0.2)
        assert np.mean(result.events("isolated")[-1]["interval"]) == approx(midpoint)
        assert tracking(result)[0] == approx(iae[interpolate], rel=0.25)
        assert tracking(result)[1] == approx(offsets[interpolate], abs=0.005)
        if not interpolate:
            assert found["estimates"] == {name: approx(midpoint)}
    if value == 72:
        assert [event["interval"] for event in result.events("isolated")][0] == [75, 77]


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("hp", 90, 0.1),
        ("hp", 40, 2.6),
        ("hp", 110, 1.4),
        ("Tpin", 73, 0.01),
        ("Tpin", 68, 0.01),
        ("Tpin", 84, 0.01),
    ],
)
def test_the_nearest_point_serves_on_a_bound_and_off_the_grid(at_rest, name, value, error):
    found = short(at_rest, name, value, duration=200).summary["results"]["bank"]
    assert found["diagnosis"] == f"parameter {name}"
    assert found["estimates"][name] * (100 / HP if name == "hp" else 1) == approx(value, abs=error)


def test_the_sign_test_fails_off_the_grid(at_rest):
    found = short(at_rest, "hp", 110, set=PAPER).summary["results"]["bank"]
    assert found["diagnosis"] == "detected, not isolated"


def test_random_faults_under_noise(at_rest):
    """The least sizes are 4 % of hp and 1 K."""
    random, right, errors = np.random.default_rng(1), 0, []
    for seed in range(100):
        name = "hp" if seed % 2 else "Tpin"
        colder = random.choice([-1, 1]) * random.uniform(1, 5)
        value = random.uniform(50, 96) if name == "hp" else 77 + colder
        result = short(at_rest, name, value, noise=NOISE, seed=seed)
        right += {event.get("parameter") for event in result.events("isolated")} - {None} == {name}
        if name == "hp":
            errors.append(result["bank.hp"][-1] * 100 / HP - value)
    assert right >= 99
    assert np.abs(errors).max() < 0.5


def test_set_point_changes_raise_no_alarm(at_rest):
    table = {
        "duration": 60,
        "noise": NOISE,
        "setpoints": [{"at": 5, "Tp": 25}, {"at": 30, "Tp": 30}],
    }
    for seed in range(100):
        result = at_rest.simulate(table | {"seed": seed}, detailed=False)
        assert not result.events("alarm")
    assert np.ptp(result["Fu"]) > 100


def test_a_set_point_out_of_reach_is_reported(outcome):
    (event,) = outcome("hex-reactor", "fouling-50").events("unreachable")
    assert event["time"] > 400
    assert "Tp = 25 needs Fu = 303" in event["reason"]
    assert not outcome("hex-reactor", "fouling-19").events("unreachable")


def test_the_designed_gain_names_small_faults_too(study):
    bank = {"kind": "bank", "suspects": study.tables["observers"]["bank"]["suspects"]}
    main = {"kind": "backstepping", "observer": "bank"}
    parts = {"observers": {"bank": bank}, "controllers": {"main": main}, "scenarios": {}}
    designed = Study(study.tables | parts)
    assert designed.check()["observers.bank"][0].rows[1][-1] < 1
    for seed, (name, value) in enumerate([("hp", 96), ("Tpin", 75.7), ("Tpin", 78.3)] * 2):
        result = short(designed, name, value, duration=130, noise=NOISE, seed=seed)
        assert result.summary["results"]["bank"]["diagnosis"] == f"parameter {name}"
