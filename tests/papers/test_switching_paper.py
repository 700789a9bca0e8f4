"""The single reactor of El-Farra, Gani and Christofides (2005), against a separate calculation."""

import numpy as np
import pytest

STUDY = "cstr-switching"


def first_decision(result):
    return result.summary["results"]["supervisor"]["decisions"][0]


def level_share(entry):
    return (1 - entry["margin"]) ** 2


def test_the_operating_point_is_the_saddle(built_in):
    plant = built_in(STUDY).plant
    assert plant.operating_point.x == pytest.approx([388.57096, 3.590804, 0.409163], abs=1e-5)
    assert plant.linearise().poles[:2] == pytest.approx([12.0654, -4.998], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "level", "cold_start", "target", "command"),
    [
        ("heat", 0.01297, 0.981, "Q", 2.6098e6),
        ("feed-temperature", 0.2594, 0.978, "TA0", 300 + 55.226),
        ("feed-concentration", 0.1343, 28.1, "CA0", 4 + 2.6299),
    ],
)
def test_regions_and_laws(built_in, name, level, cold_start, target, command):
    study = built_in(STUDY)
    region = study.design().sets[name]
    assert (region.evidence, region.level) == ("proved", pytest.approx(level, rel=2e-3))
    assert (1 - region.margin(study.plant, [300, 4])) ** 2 == pytest.approx(cold_start, rel=3e-3)
    loop = study.parts.closed_loop([name], {})
    commands = loop.function(loop.commands)([385, 3.6, 0], []).full().ravel()
    assert commands[study.plant.inputs.index(target)] == pytest.approx(command, rel=3e-5)


def test_two_failures_are_met_by_the_two_fallbacks_in_turn(outcome):
    result = outcome(STUDY, "two-failures")
    taken = [(event["time"], event["to"]) for event in result.events("switch")]
    assert taken == [(2, "feed-temperature"), (15, "feed-concentration")]
    decision = first_decision(result)
    assert np.array([*decision["state"].values()][:2]) == pytest.approx([362.09, 3.8688], rel=2e-5)
    shares = [level_share(entry) for entry in decision["fallbacks"].values()]
    assert shares == pytest.approx([0.43, 4.96], abs=0.01)
    assert result.recovered and result["T"].max() < 400


def test_the_delay_rules_out_the_feed_concentration(outcome):
    result = outcome(STUDY, "delayed")
    decision = first_decision(result)
    assert [*decision["state"].values()][:2] == pytest.approx([384.61, 3.6478], rel=2e-5)
    assert [*decision["predicted"].values()][:2] == pytest.approx([374.44, 3.6759], rel=2e-5)
    shares = [level_share(entry) for entry in decision["fallbacks"].values()]
    assert shares == pytest.approx([0.196, 1.92], rel=5e-3)
    (delays,) = decision["fallbacks"]["feed-concentration"]["delays"]
    assert 60 * np.array(delays) == pytest.approx([0, 5.46], abs=0.01)
    assert decision["chosen"] == "feed-temperature" and decision["guaranteed"] and result.recovered


def test_the_wrong_backup_lets_the_reactor_go_cold(outcome):
    result = outcome(STUDY, "delayed-wrong-backup")
    assert (result["T"][-1], result["CA"][-1]) == pytest.approx((302.39, 7.989), rel=1e-4)
    assert not result.recovered and not first_decision(result)["guaranteed"]


@pytest.mark.parametrize(("minutes", "recovers"), [(6.30, True), (6.38, False)])
def test_the_forced_fallback_recovers_up_to_the_physical_limit(built_in, minutes, recovers):
    study = built_in(STUDY)
    scenario = study.scenarios["delayed-wrong-backup"]
    later = scenario.model_copy(update={"set": scenario.set | {"supervisor.delay": minutes / 60}})
    assert study.simulate(later, detailed=False).recovered == recovers


def test_a_failure_that_nobody_announces_is_found_and_its_detection_time_counted(outcome):
    result = outcome(STUDY, "unannounced")
    (event,), decision = result.events("switch"), first_decision(result)
    assert event["to"] == "feed-temperature" and result.recovered
    assert (
        decision["delay"] == pytest.approx(event["time"] - 2, abs=0.015) and decision["delay"] > 0
    )
