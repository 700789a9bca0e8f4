"""A run or a switch is said to be covered by the certificate only if it is."""

import pytest

import ftcopt
from ftcopt.study.certified import recheck
from tests.supervisor.certified.plants import law
from tests.supervisor.certified.test_certified import SURGE, surge_tank


@pytest.fixture(scope="module")
def feedback():
    controllers = {"cut": law({"feed": "1 - 2 * (h - h.setpoint)"})}
    return surge_tank(controllers=controllers, supervisor={"delay": 0.2})


def run(study, *faults, **more):
    return study.simulate({"duration": 6, "faults": [*SURGE, *faults], **more})


def test_a_backup_whose_sensor_gives_no_number_is_not_relied_on(feedback):
    dead = {"at": 1, "sensor": "h", "bias": "sqrt(-1 - age)"}
    result = run(feedback, dead)
    [broken], [switch] = result.events("assumption-broken"), result.events("switch")
    assert (broken["time"], switch["time"], switch["guaranteed"]) == (1, pytest.approx(1.2), False)
    # A constant backup needs no reading, and the bounds go on without one.
    result = run(surge_tank(), dead)
    assert result.verdict == "safe" and result.events("switch")[0]["guaranteed"]


def test_an_assumption_that_breaks_during_the_delay_ends_the_guarantee(feedback):
    [switch] = run(feedback).events("switch")
    [late] = run(feedback, {"at": switch["time"] - 0.1, "sensor": "h", "bias": -1}).events("switch")
    assert (switch["guaranteed"], late["guaranteed"], late["time"]) == (True, False, switch["time"])


def test_a_backup_that_follows_a_moved_set_point_is_not_guaranteed(feedback):
    result = run(feedback, setpoints=[{"at": 1, "h": 1.9}])
    assert result.verdict == "violated" and not result.events("switch")[0]["guaranteed"]


def test_a_true_reading_with_a_false_correction_is_outside_the_assumptions(feedback):
    biases = [{"sensor": "h", "bias": 2, "announced": True}, {"sensor": "h", "bias": -2}]
    result = run(feedback, *biases)
    assert (result.verdict, result.summary["within_assumptions"]) == ("violated", False)


@pytest.mark.parametrize(("bias", "within"), [(0.01, True), (0.03, False)])
def test_a_sensor_of_an_input_is_judged_by_the_input_that_it_saw(bias, within):
    study = surge_tank(outputs={"h": "h", "flow": "feed"}, assumptions={"noise": {"flow": 0.02}})
    result = run(study, {"sensor": "flow", "bias": bias})
    assert result.events("switch") and result.summary["within_assumptions"] == within


def test_handing_back_starts_no_controller_that_was_off():
    more = {"off": ["spare"], "hand_back": 1}
    result = run(surge_tank(controllers={"spare": law({"feed": "2"})}, supervisor=more))
    assert result.events("switch-off") and not result["spare.active"].any()


def test_a_stored_coordinate_of_zeros_is_refused(feedback):
    stored = feedback.design().data | {"observers": {"bounds": {"coordinates": [[0.0]]}}}
    with pytest.raises(ftcopt.InputError, match="row of zeros"):
        recheck(feedback.parts, stored)
