"""The detector on plants with dead time, analysers, rate limits, equilibria, stages and batches."""

import numpy as np
import pytest

from ftcopt import InputError, Study
from tests.real_plants import BATCH, PH, PIPE, column_a, wood_berry

NOISE = {"top": 0.005, "bottom": 0.005}
STEP = {"duration": 70, "setpoints": [{"top": 1, "bottom": 0}], "noise": NOISE}
TRAYS = {f"tray{i}": 0.001 for i in (8, 16, 26, 34)}


def watched(tables, **settings):
    return Study(tables, observers={"watch": {"kind": "residuals", **settings}})


def diagnosed(study, scenario, **fault):
    """The detector's figures. The plant moves before the fault, and that must raise no alarm."""
    found = study.simulate({**scenario, "faults": [fault]}).summary["results"]["watch"]
    assert found["first_alarm"] >= fault["at"]
    return found


@pytest.mark.parametrize(
    ("fault", "named", "estimate"),
    [
        ({"actuator": "R", "gain": 0.6}, "actuator R", {"R.gain": 0.6}),
        ({"sensor": "bottom", "bias": 0.1}, "sensor bottom", {"bottom.bias": 0.1}),
        ({"fault": "fouling", "value": 0.5}, "fault fouling", {"fouling": 0.5}),
    ],
)
def test_a_fault_behind_dead_times_is_named_and_sized(fault, named, estimate):
    found = diagnosed(watched(wood_berry()), STEP | {"duration": 100}, at=40, **fault)
    assert (found["diagnosis"], found["alarms"]) == (named, 1)
    assert found["estimates"] == pytest.approx(estimate, rel=0.05)


@pytest.mark.parametrize("kind", ["kalman", "residuals"])
def test_without_noise_nothing_is_left_of_a_dead_time(kind):
    study = Study(wood_berry(0.1, delay=1.3), observers={"watch": {"kind": kind}})
    result = study.simulate(STEP | {"duration": 15, "noise": {}})
    assert result["watch.level"].max() < 1e-3


def test_stiction_is_laid_at_its_valve():
    found = diagnosed(watched(wood_berry()), STEP, at=10, actuator="S", stiction=0.02)
    assert found["diagnosis"] == "actuator S"


@pytest.mark.parametrize("constant", [False, True])
def test_an_analyser_counts_once_and_as_old_as_it_is(constant):
    study = watched(wood_berry(0.1, every=3, delay=3), constant_gain=constant, warm_up=0)
    fault = {"at": 31, "sensor": "bottom", "bias": 0.1}
    result = study.simulate(STEP | {"duration": 48, "faults": [fault]})
    found = result.summary["results"]["watch"]
    assert (found["first_alarm"], found["diagnosis"]) == (33, "sensor bottom")
    used = result["t"][np.isfinite(result["watch.bottom.residual"])]
    assert used == pytest.approx(np.arange(0, 49, 3))
    assert not [name for name in result.columns if "delay" in name]


def test_delayed_states_and_jumping_algebraic_variables_are_predicted_exactly():
    # The noise is small, so that any error of the approximations would show.
    noise = dict.fromkeys(PIPE["outputs"], 0.001)
    scenario = {"duration": 22, "signals": {"u": "1 + (t >= 2)"}, "noise": noise}
    found = diagnosed(watched(PIPE), scenario, at=14, actuator="u", gain=0.9)
    assert found["diagnosis"] == "actuator u"


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"actuator": "base", "gain": 0.9}, "actuator base"),
        ({"sensor": "pH", "bias": 0.3}, "sensor pH"),
        ({"fault": "starved", "value": 1}, "fault starved"),
    ],
)
def test_faults_of_the_ph_loop_are_named(fault, named):
    noise = {"pH": 0.01, "h": 0.01}
    scenario = {"duration": 600, "setpoints": [{"at": 20, "pH": 6.4}], "noise": noise}
    assert diagnosed(watched(PH), scenario, at=300, **fault)["diagnosis"] == named


def test_the_first_estimate_fits_the_algebraic_equation():
    scenario = {"duration": 60, "start": {"Wa": -5.6e-4}, "noise": {"pH": 0.01, "h": 0.01}}
    result = watched(PH).simulate(scenario)
    assert result["pH"][0] > 8.5 and result.summary["results"]["watch"]["alarms"] == 0
    assert np.abs(result["watch.pH"] - result["pH"]).max() < 0.05


def test_a_batch_is_watched_though_nobody_measures_its_product():
    scenario = {"duration": 15, "noise": {"V": 0.005, "conc": 0.005}}
    study = watched(BATCH)
    assert (
        diagnosed(study, scenario, at=7, fault="poison", value=0.5)["diagnosis"] == "fault poison"
    )
    result = study.simulate(scenario)
    assert result["watch.P"][-1] == pytest.approx(result["P"][-1], rel=0.02)


def test_a_column_of_many_stages_with_an_analyser():
    scenario = {"duration": 150, "signals": {"L": "2.70629 + 0.02 * (t > 20)"}}
    scenario["noise"] = TRAYS | {"top": 2e-4}
    study = watched(column_a(every=5, delay=5))
    found = diagnosed(study, scenario, at=120, sensor="top", bias=-0.004)
    assert found["diagnosis"] == "sensor top"


def test_a_gain_is_given_for_the_declared_states():
    gain = [[0.1, 0], [0.1, 0], [0, 0.1], [0, 0.1]]
    own = {"watch": {"kind": "kalman", "gain": gain}}
    study = Study(wood_berry(), observers=own)
    late = {"duration": 140, "setpoints": [{"at": 110, "top": 1, "bottom": 0}]}
    found = study.simulate(STEP | late).summary["results"]["watch"]
    assert found["alarms"] == 0 and found["start_up_ends"] < 110
    with pytest.raises(InputError, match="analyser"):
        Study(wood_berry(every=3), observers=own).design()


def test_what_breaks_the_false_alarm_rate_is_warned_of():
    def warnings(noise, **settings):
        scenario = {"duration": 15, "noise": {"V": 0.005, "conc": noise}}
        return " ".join(watched(BATCH, **settings).simulate(scenario).summary["warnings"])

    assert "false-alarm" not in warnings({"uniform": [-0.01, 0.01]})
    assert "conc is not centred on zero" in warnings({"uniform": [0, 0.01]})
    assert "constant_gain = false" in warnings(0.005, constant_gain=True)
