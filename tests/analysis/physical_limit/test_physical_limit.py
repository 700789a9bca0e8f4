import math

import pytest

import ftcopt
from ftcopt.analysis.physical_limit import trial as physical_limit_trial
from ftcopt.errors import InputError


def study(tables, **settings):
    analysis = {"kind": "physical-limit", "elements": 20, **settings}
    return ftcopt.Study({"format": 1, **tables, "analyses": {"limit": analysis}})


def limits(tables, scenario, **settings):
    return study(tables, **settings).simulate(scenario).summary["results"]["limit"]


def unstable(size=1.0, rate=1.0):
    """x' = x + u + f with |u| <= 1, in other units of x and of time."""
    return {
        "sample_time": 0.1 / rate,
        "states": {"x": {"min": -10 * size, "max": 10 * size, "scale": size}},
        "inputs": {"u": {"nominal": 0, "min": -1, "max": 1}},
        "faults": {"f": {"max": 1}},
        "equations": {"x": f"{rate} * (x + {size} * (u + f))"},
    }


def step(value, at=1.03, duration=3.03):
    return {"duration": duration, "faults": [{"at": at, "fault": "f", "value": value}]}


def just_below(found, exact, share=0.01):
    return found["status"] == "found" and (1 - share) * exact <= found["delay"] <= exact


@pytest.mark.parametrize(("size", "rate"), [(1, 1), (1e5, 3600)])
def test_both_limits_match_the_closed_form_in_any_units(size, rate):
    # Unaided, x = (e^t - 1) / 2, which u = -1 holds only below 1/2, long before x reaches 10.
    # From there x = 1/2 - (1 - e^s / 2) e^(t - s), which must be 0.02 at t = 2.
    found = limits(unstable(size, rate), step(0.5, 1.03 / rate, 3.03 / rate))
    assert just_below(found["limits"], math.log(2) / rate)
    assert just_below(found["recovery"], -math.log(0.5 + 0.48 * math.exp(-2)) / rate)
    assert found["unaided"] is None


def test_a_cart_brakes_at_the_last_moment_and_the_switch_stands_beside_it():
    # Under a force of 1, x = t²/2 and v = t. Braking at 3 - 1 takes t²/4 more, so 3 s²/4 = 3.
    class Timer(ftcopt.simulation.Supervisor):
        def connect(self, context, loop):
            loop.on_start(
                lambda run: run.at(2.5, lambda r: ftcopt.simulation.switch(r, "brake", ""))
            )

    cart = {
        "sample_time": 0.1,
        "states": {"x": {"max": 3, "scale": 1}, "v": {"scale": 1}},
        "inputs": {"u": {"nominal": 0, "min": -3, "max": 3}},
        "faults": {"f": {"max": 1}},
        "equations": {"x": "v", "v": "u + f"},
        "recovery": {"band": {"x": 0.1}, "deadline": 0.5},
        "controllers": {
            "brake": {"kind": "expression", "active": False, "command": {"u": "-9 * x - 6 * v"}}
        },
        "supervisor": Timer(),
    }
    result = study(cart, elements=40).simulate(step(1, at=1, duration=6))
    found = result.summary["results"]["limit"]
    assert just_below(found["limits"], 2)
    assert just_below(found["recovery"], math.sqrt(0.1 / 0.75), 0.03)
    assert found["unaided"]["delay"] == pytest.approx(math.sqrt(6), rel=1e-4)
    assert found["switch"] == {"time": 2.5, "delay": 1.5, "to": "brake"}


def test_a_crossing_that_can_only_be_put_off_is_too_late(lag):
    # At best x tends to 11, but it would pass 10 only long after the run and the horizon.
    lag["equations"] = {"x": "0.001 * (-k * x + u + f + w)"}
    found = limits(lag, step(16), horizon=5)
    assert (found["limits"]["status"], found["limits"]["time"]) == ("too-late", None)
    assert "no steady state" in found["limits"]["reason"]


def test_a_start_beyond_the_point_of_no_return_is_too_late():
    found = limits(unstable(), step(0.5), since=2)
    assert found["limits"]["status"] == found["recovery"]["status"] == "too-late"
    assert "even for a takeover at once" in found["limits"]["reason"]


def test_a_harmless_fault_has_no_limit_even_where_the_plant_rests_on_one(lag):
    lag["states"]["x"]["min"] = lag["inputs"]["u"]["min"] = 0
    found = limits(lag, {"duration": 9, "faults": [{"at": 1, "actuator": "u", "stuck": 0}]})
    assert (found["limits"]["status"], found["limits"]["time"]) == ("no-limit", None)
    assert found["recovery"]["status"] == "too-late"


def test_the_simulated_plant_its_faults_and_the_remaining_inputs_count():
    # The simulated u is worth 3 * 0.5 at most, so x = (e^t - 1) / 2 may reach 1.
    tables = unstable() | {"parameters": {"b": 1}, "equations": {"x": "x + b * u + spare + f"}}
    tables["inputs"]["spare"] = {"nominal": 0, "min": -9, "max": 9}
    scenario = step(0.5) | {"parameters": {"b": 3}}
    scenario["faults"].append({"at": 1.5, "actuator": "u", "gain": 0.5})
    assert just_below(limits(tables, scenario, inputs="u")["limits"], math.log(3))


def test_a_growing_fault_is_foreseen_until_the_end_of_the_run():
    # With f = t/4 up to t = 2, x = (e^t - 1 - t)/4, and u = -1 from s on takes e^(2 - s) - 1 off
    # x(2), which must be at most 1/2.
    exact = 2 - math.log((math.exp(2) - 3) / 4 + 0.5)
    assert just_below(limits(unstable(), step("age / 4"))["limits"], exact)


def test_an_input_that_fails_in_simulation_gives_no_figure(monkeypatch):
    run = physical_limit_trial.Trial.run
    monkeypatch.setattr(
        physical_limit_trial.Trial, "run", lambda self, plan, start: run(self, plan, start + 1)
    )
    found = limits(unstable(), step(0.5), elements=8)["limits"]
    assert (found["status"], found["time"]) == ("unconfirmed", None)
    assert "crosses the limit of x" in found["reason"]


def test_it_is_skipped_where_nobody_reads_it():
    assert not study(unstable()).simulate(step(0.5), detailed=False).summary["results"]


def test_bad_settings_name_their_key():
    with pytest.raises(InputError, match=r"analyses\.limit\.inputs"):
        study(unstable(), inputs=["valve"]).check()
    with pytest.raises(InputError, match=r"analyses\.limit\.since"):
        limits(unstable(), step(0.5), since=9)


RAMP = [[0, 1, 4], [0, 0, 3]]


@pytest.mark.parametrize(
    "scenario",
    [
        step("min(age, 3)", at=1, duration=1.8),
        {"duration": 1.8, "signals": {"w": "clip(t - 1, 0, 3)"}},
        {
            "duration": 1.8,
            "signals": {"w": {"times": RAMP[0], "values": RAMP[1], "between": "line"}},
        },
    ],
)
def test_a_ramp_is_followed_beyond_the_end_of_the_run(scenario):
    # x is held only below 1 less the discounted ramp to come, which gives e^-s = 1 - e^-3.
    tables = unstable() | {"disturbances": {"w": {"max": 3}}, "equations": {"x": "x + u + f + w"}}
    summary = study(tables, since=1).simulate(scenario).summary
    found = summary["results"]["limit"]
    # The margin that the plan leaves in u costs as much time.
    exact = -math.log(1 - math.exp(-3))
    assert just_below(found["limits"], exact, 1.1 * found["limits"]["margin"] / exact)
    assert not found["frozen"]
    assert found["followed_until"] == pytest.approx(4, abs=0.11)
    assert any("still growing" in warning for warning in summary["warnings"])


def test_a_fault_that_never_settles_gives_no_bound_and_says_when_it_is_too_much():
    # At rest x = 1 - f at best, which passes -10 when f = 11, at t = 12.
    summary = study(unstable()).simulate(step("age", at=1, duration=1.8)).summary
    found = summary["results"]["limit"]
    assert found["frozen"] == ["the fault in f"] and "no bound" in found["limits"]["reason"]
    (warning,) = (warning for warning in summary["warnings"] if "freezes" in warning)
    assert float(warning.split("from about ")[1].split()[0]) == pytest.approx(12, abs=0.25)


@pytest.mark.parametrize("signal", [[[0, 1.03], [0, 0.5]], [0] * 10 + [0.5] * 30])
def test_a_step_given_by_numbers_has_the_limit_of_a_step(signal):
    tables = unstable() | {"disturbances": {"w": {"max": 1}}, "equations": {"x": "x + u + w"}}
    summary = study(tables).simulate({"duration": 3, "signals": {"w": signal}}).summary
    at = 1.03 if len(signal) == 2 else 1
    assert just_below(summary["results"]["limit"]["limits"], at + math.log(2), 0.005)
    assert not any("still growing" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("lowered", ["parameters", "faults"])
def test_a_limit_follows_its_parameter(lowered):
    # The cart above, with the wall at 0.75 instead of 3: 3 s²/4 = 0.75.
    cart = {
        "sample_time": 0.1,
        "parameters": {"wall": 3},
        "states": {"x": {"max": "wall", "scale": 1}, "v": {"scale": 1}},
        "inputs": {"u": {"nominal": 0, "min": -3, "max": 3}},
        "faults": {"f": {"max": 1}},
        "equations": {"x": "v", "v": "u + f"},
    }
    scenario = step(1, at=1, duration=4)
    if lowered == "parameters":
        scenario["parameters"] = {"wall": 0.75}
    else:
        scenario["faults"].append({"at": 1.2, "parameter": "wall", "value": 0.75})
    assert just_below(limits(cart, scenario, elements=40)["limits"], 1, 0.02)
