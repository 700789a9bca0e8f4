"""On x' = x + inputs, an input limited to c recovers |x| < c, and x grows as e^t while idle."""

from math import exp, log

import pytest

from ftcopt import InputError, Study
from ftcopt.control.expression import Expression
from ftcopt.simulation import Observer
from ftcopt.simulation.protocol.recovery import Prospect


def law(name):
    return {"kind": "expression", "continuous": True, "command": {name: "-20 * x"}}


@pytest.fixture(scope="module")
def study():
    limits = {"a": 4, "b": 1, "c": 2, "dump": 50}
    return Study(
        {
            "sample_time": 0.05,
            "states": {"x": {"guess": 0, "min": -10, "max": 10, "scale": 1}},
            "inputs": {name: {"min": -most, "max": most} for name, most in limits.items()},
            "equations": {"x": "x + a + b + c + dump"},
            "controllers": dict(
                zip(("main", "weak", "strong", "trip"), map(law, limits), strict=True)
            ),
            "supervisor": {"kind": "switching", "shutdown": "trip", "delay": 0.5, "dwell": 1},
        }
    )


def run(study, x, faults, duration=8, **settings):
    changes = {f"supervisor.{key}": value for key, value in settings.items()}
    return study.simulate(
        {"start": {"x": x}, "faults": faults, "duration": duration, "set": changes}
    )


def switches(result):
    return [(round(event["time"], 6), event["to"]) for event in result.events("switch")]


def decisions(result):
    return result.summary["results"]["supervisor"]["decisions"]


def stuck(name, value=0, **times):
    return {"actuator": name, "stuck": value, "announced": True, **times}


MAIN = {"controller": "main"}


@pytest.mark.parametrize(("x", "taken"), [(0.5, "weak"), (0.8, "strong"), (1.5, "trip")])
def test_it_takes_the_first_fallback_that_holds_the_predicted_state(study, x, taken):
    result = run(study, x, [MAIN])
    (decision,) = decisions(result)
    assert switches(result) == [(0.5, taken)] and result.recovered
    assert len(result.events("no-fallback")) == (taken == "trip")
    assert decision["predicted"]["x"] == pytest.approx(x * exp(0.5))
    assert decision["fallbacks"]["strong"]["delays"] == [[0, pytest.approx(log(2 / x), abs=1e-3)]]


@pytest.mark.parametrize("setting", [{"ignore_delay": True}, {"force": "weak"}])
def test_overruling_it_loses_the_plant_and_is_marked(study, setting):
    result = run(study, 0.8, [MAIN], **setting)
    (event,) = result.events("switch")
    assert (event["to"], event["guaranteed"], result.verdict) == ("weak", False, "violated")
    assert "no guarantee" in event["reason"]


def test_a_fallback_that_fails_during_the_delay_is_never_switched_on(study):
    assert switches(run(study, 0.5, [MAIN, stuck("b", at=0.3)])) == [(0.8, "strong")]


def test_failures_at_one_moment_get_one_decision(study):
    result = run(study, 0.5, [MAIN | {"at": 1}, stuck("b", at=1)], delay=0)
    assert switches(result) == [(1, "strong")] and len(decisions(result)) == 1


def test_a_flickering_controller_is_trusted_later_each_time(study):
    faults = [MAIN | {"at": at, "until": at + 0.1} for at in (1, 1.7, 2.4)]
    assert switches(run(study, 0.1, faults[:1])) == [(1.5, "weak"), (2.6, "main")]
    assert switches(run(study, 0.1, faults)) == [(1.5, "weak"), (7, "main")]
    assert switches(run(study, 0.1, faults[:1], switch_back=False)) == [(1.5, "weak")]


def test_a_shutdown_is_final_but_without_one_a_repair_is_taken_up(study):
    faults = [MAIN | {"until": 0.1}]
    assert switches(run(study, 1.5, faults)) == [(0.5, "trip")]
    controllers = {name: study.tables["controllers"][name] for name in ("main", "weak")}
    supervisor = {"kind": "switching", "delay": 0.5}
    result = run(
        Study(study.tables | {"controllers": controllers, "supervisor": supervisor}), 1.5, faults
    )
    assert switches(result) == [(0.6, "main")] and result.recovered


def test_an_actuator_stuck_away_from_nominal_voids_the_regions(study):
    """The weak input's region holds the state, yet it cannot cancel the stuck one."""
    result = run(study, 0.0, [stuck("a", 1.2)], delay=0.1)
    (event,) = result.events("switch")
    assert (event["to"], event["evidence"], result.verdict) == ("strong", "simulated", "safe")


def test_it_is_deaf_to_a_failure_that_nobody_announces(study):
    result = run(study, 0.1, [MAIN | {"announced": False}])
    assert not switches(result) and result.verdict == "violated"


class Alarmist(Observer):
    def connect(self, context, loop):
        def tell(run):
            run.event("isolated", "a has failed", observer=context.name, actuator="a", onset=0.0)

        loop.on_start(lambda run: run.at(0.3, tell))


def test_the_detection_time_counts_in_the_delay(study):
    watched = study.with_overrides({"observers.eye": Alarmist()})
    result = run(watched, 0.5, [{"actuator": "a", "stuck": 0}])
    (decision,) = decisions(result)
    assert switches(result) == [(0.8, "strong")] and decision["delay"] == pytest.approx(0.8)
    assert decision["fallbacks"]["weak"]["delays"][0] == pytest.approx([0.3, log(2)], abs=1e-3)
    assert not decision["guaranteed"] and "rest at its nominal" in decision["outcome"]


class Waverer(Observer):
    def connect(self, context, loop):
        def tell(**verdict):
            return lambda run: run.event("isolated", "", observer=context.name, **verdict)

        loop.on_start(lambda run: run.at(1, tell(candidates=["a", "b"])))
        loop.on_start(lambda run: run.at(2, tell(fault="other", revised=True)))


def test_a_suspicion_is_acted_on_only_with_a_way_out_and_can_be_withdrawn(study):
    watched = study.with_overrides({"observers.eye": Waverer()})
    assert switches(run(watched, 0.1, [])) == [(1.5, "strong"), (3.5, "main")]
    cornered = run(watched, 0.1, [stuck("c")])
    assert not switches(cornered) and not cornered.events("no-fallback")


class Choosy(Expression):
    def recovery_test(self, context):
        return lambda situation: Prospect(bool(0.7 < situation.x[0] < 0.9), "its own word")


def test_a_controllers_own_test_replaces_a_set_and_delays_need_not_start_at_zero(study):
    own = study.with_overrides({"controllers.weak": Choosy(command={"b": "-20 * x"})})
    result = run(own, 0.5, [MAIN, {"controller": "strong"}])
    assert switches(result) == [(0.5, "weak")] and "weak-region" not in own.design().sets
    (delays,) = decisions(result)[0]["fallbacks"]["weak"]["delays"]
    assert delays == pytest.approx([log(1.4), log(1.8)], abs=0.01)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("force", "trip", "unknown configuration"),
        ("shutdown", "tirp", "did you mean 'trip'"),
        ("configurations", [], "at least one"),
        ("regions", {"weak": "main-region"}, "is for other controllers|unknown set"),
        ("delay", -1, "greater than or equal to 0"),
    ],
)
def test_bad_settings_are_refused(study, key, value, message):
    with pytest.raises(InputError, match=f"supervisor.{key}.*({message})"):
        study.with_overrides({f"supervisor.{key}": value}).check()


def test_a_controller_that_stays_on_counts_in_the_region_with_its_present_integral():
    study = Study(
        {
            "sample_time": 0.05,
            "states": {name: {"guess": 0, "min": -5, "max": 5} for name in "xy"},
            "inputs": {name: {"min": -4, "max": 4} for name in "abc"},
            "equations": {"x": "x + 0.2 * y + a + b", "y": "c - y"},
            "outputs": {"x": "x", "y": "y"},
            "controllers": {
                "main": law("a"),
                "spare": law("b"),
                "side": {
                    "kind": "pid",
                    "inputs": "c",
                    "variable": "y",
                    "gain": 1,
                    "integral_time": 1,
                },
            },
            "sets": {
                name: {"kind": "lyapunov", "controllers": [name, "side"], "evidence": "sampled"}
                for name in ("main", "spare")
            },
            "supervisor": {"kind": "switching", "configurations": ["main", "spare"], "delay": 0.2},
        }
    )
    result = study.simulate({"start": {"y": 0.5}, "faults": [MAIN | {"at": 0.3}], "duration": 10})
    (event,) = result.events("switch")
    assert len(study.design().sets["spare"].variables) > 2 and result["side.running"].all()
    assert (event["guaranteed"], event["evidence"]) == (False, "sampled") and result.recovered
    assert event["margin"] == pytest.approx(result["spare.margin"][10], abs=1e-9)
